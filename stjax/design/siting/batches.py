"""Run a compiled function on any number of rows, in batches of one size so that it compiles once."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

Row = TypeVar("Row")
T = TypeVar("T")


def in_batches(function: Callable[[Row], T], rows: Sequence[Row], size: int) -> list[T]:
    """The result for each row, on the host. The last batch is filled with copies of its last row."""
    results = []
    for start in range(0, len(rows), size):
        batch = list(rows[start : start + size])
        padded = batch + batch[-1:] * (size - len(batch))
        stacked = jax.device_get(function(jax.tree.map(lambda *x: np.stack(x), *padded)))
        leaves, structure = jax.tree.flatten(stacked)
        results += [structure.unflatten([x[row] for x in leaves]) for row in range(len(batch))]
    return results
