"""Time and peak memory. Calls into JAX return before their work is done, so the clock waits."""

import resource
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax

# A call is repeated until it has taken this long, but no more than this often.
REPEAT_SECONDS, MOST_REPEATS = 3.0, 9


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - began


def repeated(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The last result, and the median time."""
    result, times = None, []
    while len(times) < MOST_REPEATS and sum(times) < REPEAT_SECONDS:
        result = None  # or this call's peak memory would include the last one's
        result, seconds = timed(function, *arguments)
        times.append(seconds)
    return result, statistics.median(times)


def in_turns(calls: Sequence[Callable[[], Any]], rounds: int) -> list[tuple[Any, float]]:
    """Each call's result and median time. A slow spell of the machine falls on all alike."""
    taken = zip(*([timed(call) for call in calls] for _ in range(rounds)), strict=True)
    return [(runs[0][0], statistics.median(seconds for _, seconds in runs)) for runs in taken]


def peak_bytes() -> int:
    """The peak on the accelerator if there is one; otherwise of the whole process."""
    if memory := jax.devices()[0].memory_stats():
        return memory["peak_bytes_in_use"]
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage counts the parent's memory before the fork too
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
