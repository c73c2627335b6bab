"""Run a compiled function on any number of rows, in batches of one size so as to compile once."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from stjax.kernels.devices import Devices

Row = TypeVar("Row")
T = TypeVar("T")

_BATCH = 4  # a search seldom has more nodes or choices at once that are all worth the work


def batch_size(terms: int, stations: int) -> int:
    """How many rows of this size to run side by side. A shorter batch would not repay compiling."""
    return _BATCH if stations > _BATCH and _BATCH * terms <= Devices.of().batch_terms else 1


def in_batches(function: Callable[[Row], T], rows: Sequence[Row], size: int) -> list[T]:
    """The result for each row, on the host. The last batch is padded with copies of a row."""
    results = []
    for start in range(0, len(rows), size):
        batch = list(rows[start : start + size])
        padded = batch + batch[-1:] * (size - len(batch))
        stacked = jax.device_get(function(jax.tree.map(lambda *x: np.stack(x), *padded)))
        leaves, structure = jax.tree.flatten(stacked)
        results += [structure.unflatten([x[row] for x in leaves]) for row in range(len(batch))]
    return results


def over_rows(function: Callable[[Row], T], batch: Row) -> T:
    """`vmap`, which a batch of one row is spared, as it would only take longer to compile."""
    if len(jax.tree.leaves(batch)[0]) > 1:
        return jax.vmap(function)(batch)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], batch)))
