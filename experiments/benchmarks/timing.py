"""The clock for calls into JAX, which return before their work is done."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax

# A call is made five times if they fit in the first, or three times if they fit in the second.
REPEAT_SECONDS, _LONG_SECONDS = 3.0, 40.0


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - began


def repeated(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The last result, and the median time."""
    result, times = None, []
    while len(times) < 5 and sum(times) < (_LONG_SECONDS if len(times) < 3 else REPEAT_SECONDS):
        result = None  # or this call's peak memory would include the last one's
        result, seconds = timed(function, *arguments)
        times.append(seconds)
    return result, statistics.median(times)
