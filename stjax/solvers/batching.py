"""How a solve behaves under `vmap`: its rows advance together, in groups sized for the platform.

JAX's own rule would put all rows in one loop, which runs as long as the slowest row and needs
memory for all of them at once. Groups bound both, and on a CPU they stay in cache.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from stjax.kernels.devices import Devices, even_size
from stjax.solvers.dual import Inputs

T = TypeVar("T")


def group_size(inputs: Inputs, devices: Devices) -> int:
    """How many problems of this size to solve side by side. Tiled ones go one by one."""
    demand_side = inputs.demand_side
    if demand_side.terms > devices.dense_terms or devices.count > 1:
        return 1
    pairs = demand_side.spatial_cost.shape[1] * demand_side.demand.shape[1]
    terms = demand_side.terms + pairs * (inputs.supply.periods + pairs)
    return max(devices.batch_terms // terms, 1)


def in_groups(function: Callable[..., T], size: int, axes: int = 0) -> Callable[..., T]:
    """`function`, with a rule for `vmap` that applies it to `size` rows at a time.

    Nested maps are merged into one list of rows. Every array of the arguments then has `axes`
    leading axes, of length 1 where it is shared, so that nothing is copied for each row.
    """

    @jax.custom_batching.custom_vmap
    def mapped(*args: PyTree) -> T:
        return _over_rows(function, size, axes, args) if axes else function(*args)

    @mapped.def_vmap
    def _(_rows: int, batched: list, *args: PyTree) -> tuple[T, Any]:
        args = jax.tree.map(lambda x, own: x if own else x[None], args, tuple(batched))
        results = in_groups(function, size, axes + 1)(*args)
        return results, jax.tree.map(lambda _: True, results)

    return mapped


def _over_rows(function: Callable[..., T], size: int, axes: int, args: PyTree) -> T:
    leaves, structure = jax.tree.flatten(args)
    shape = jnp.broadcast_shapes(*(leaf.shape[:axes] for leaf in leaves))
    rows = int(math.prod(shape))

    def one(row: Array) -> T:
        place = jnp.unravel_index(row, shape)

        def pick(leaf: Array) -> Array:
            lengths = leaf.shape[:axes]
            return leaf[tuple(0 if n == 1 else i for i, n in zip(place, lengths, strict=True))]

        return function(*jax.tree.unflatten(structure, map(pick, leaves)))

    if size == 1 or rows <= 1:
        results = jax.lax.map(one, jnp.arange(rows))
    elif rows <= size:
        results = jax.vmap(one)(jnp.arange(rows))
    else:
        # The last group repeats the last row, so that the program is compiled for one size only.
        size = even_size(rows, size)
        groups = jnp.minimum(jnp.arange(-(-rows // size) * size), rows - 1).reshape(-1, size)
        results = jax.lax.map(jax.vmap(one), groups)
        results = jax.tree.map(lambda x: x.reshape(groups.size, *x.shape[2:])[:rows], results)
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), results)
