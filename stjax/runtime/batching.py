"""Many problems, or many sizes of one, served by one compiled program.

Under `vmap`, JAX's own rule would put all rows in one loop, which runs as long as the slowest row
and needs memory for all of them at once. Groups bound both, and on a CPU they stay in cache.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Array, PyTree

from stjax.kernels.devices import Devices, blocks, even_size
from stjax.model import spatial
from stjax.model.demand import DemandSide
from stjax.runtime import memory

Row = TypeVar("Row")
T = TypeVar("T")

_FEWEST_POINTS = 32  # below this, a pass takes no time worth saving
_MOST_PADDED = 2**25  # bytes; beyond this, a padded copy would add noticeably to the peak memory


class Groups(eqx.Module):
    """How rows are divided: each device takes a share, and goes through it a group at a time."""

    devices: Devices = eqx.field(static=True)
    count: int = eqx.field(static=True)  # of the groups on each device
    size: int = eqx.field(static=True)  # of a group, in rows

    @staticmethod
    def of(rows: int, limit: int, devices: Devices) -> "Groups":
        """The fewest equal groups, none above `limit`, that hold the rows."""
        share = -(-rows // devices.count)
        size = even_size(max(share, 1), limit)
        return Groups(devices, -(-share // size), size)

    @property
    def places(self) -> int:
        """The number of rows, padding included."""
        return self.devices.count * self.count * self.size

    def each(self, function: Callable[..., T], groups: PyTree, *shared: PyTree) -> T:
        """`function(group, *shared)` along two leading axes: (devices, groups)."""

        def on_device(groups: PyTree, *shared: PyTree) -> T:
            apply = over_rows if self.count == 1 else jax.lax.map
            return apply(lambda group: function(group, *shared), groups)

        return self.devices.each(on_device, groups, *shared)

    def map(self, function: Callable[..., T], rows: PyTree, *shared: PyTree) -> T:
        """`function(row, *shared)` along a leading axis. The last row fills the spare places."""
        count, shape = len(jax.tree.leaves(rows)[0]), (self.devices.count, self.count, self.size)

        def cut(leaf: Array) -> Array:
            return blocks(leaf, self.places, "edge", 1).reshape(*shape, *leaf.shape[1:])

        def on_group(group: PyTree, *shared: PyTree) -> T:
            return over_rows(lambda row: function(row, *shared), group)

        results = self.each(on_group, jax.tree.map(cut, rows), *shared)
        return jax.tree.map(lambda x: x.reshape(self.places, *x.shape[3:])[:count], results)


def over_rows(function: Callable[[Row], T], rows: Row) -> T:
    """`vmap`, which a single row is spared, as it would only take longer to compile and to run."""
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.vmap(function)(rows)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], rows)))


def differentiable_cond(needed: Array, work: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`lax.cond` for use in a derivative's rule, where JAX cannot transpose one whose predicate is
    batched. Under `vmap`, all rows do the work if any needs it."""

    def either() -> T:
        return jax.tree.map(partial(jnp.where, needed), work(), otherwise())

    return jax.lax.cond(unvmap_any(needed), either, otherwise)


def in_batches(function: Callable[[Row], T], rows: Sequence[Row], size: int) -> list[T]:
    """The result for each row, on the host, from a `function` of `size` stacked rows.

    The last batch is padded with copies of a row, so that the function is compiled only once.
    """
    results = []
    for start in range(0, len(rows), size):
        batch = list(rows[start : start + size])
        padded = batch + batch[-1:] * (size - len(batch))
        stacked = jax.device_get(function(jax.tree.map(lambda *x: np.stack(x), *padded)))
        leaves, structure = jax.tree.flatten(stacked)
        results += [structure.unflatten([x[row] for x in leaves]) for row in range(len(batch))]
    return results


def group_size(work: memory.Workload, devices: Devices) -> int:
    """How many problems of this size a device solves side by side. Tiled ones go one by one."""
    points, types, stations, periods = work.shape
    terms, pairs = points * types * (work.listed or stations), stations * types
    if terms > devices.dense_terms:
        return 1
    return max(devices.batch_terms // (terms + pairs * (periods + pairs)), 1)


def in_groups(
    function: Callable[..., T], work: memory.Workload, devices: Devices, axes: int = 0
) -> Callable[..., T]:
    """`function(devices, *args)` as a function of `args`, whose rows under `vmap` go in groups.

    Nested maps are merged into one list of rows. Every array of the arguments then has `axes`
    leading axes, of length 1 where it is shared, so that nothing is copied for each row.
    """

    @jax.custom_batching.custom_vmap
    def mapped(*args: PyTree) -> T:
        if not axes:
            return function(devices, *args)
        shape = jnp.broadcast_shapes(*(leaf.shape[:axes] for leaf in jax.tree.leaves(args)))
        rows = int(math.prod(shape))
        # Whole problems need no exchange between devices, so a mesh takes those wherever it can.
        groups, own = Groups.of(rows, group_size(work, devices), devices), devices.alone
        if devices.mesh is not None and not (rows >= devices.count and _fit_apart(work, devices)):
            groups, own = Groups.of(rows, 1, devices.alone), devices

        def one(row: Array, args: PyTree) -> T:
            place = jnp.unravel_index(row, shape)

            def pick(leaf: Array) -> Array:
                return leaf[tuple(0 if leaf.shape[k] == 1 else place[k] for k in range(axes))]

            return function(own, *jax.tree.map(pick, args))

        results = groups.map(one, jnp.arange(rows), args)
        return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), results)

    @mapped.def_vmap
    def _(_rows: int, batched: list, *args: PyTree) -> tuple[T, Any]:
        args = jax.tree.map(lambda x, own: x if own else x[None], args, tuple(batched))
        results = in_groups(function, work, devices, axes + 1)(*args)
        return results, jax.tree.map(lambda _: True, results)

    return mapped


def _fit_apart(work: memory.Workload, devices: Devices) -> bool:
    """Whether every device has room for a problem of its own."""
    each = memory.memory_needed(work, devices) - memory.RUNTIME
    return devices.count * each <= memory.memory_available(devices)


def ladder_size(points: int) -> int:
    """The next size of the form 4, 5, 6 or 7 times a power of two: under a quarter more."""
    points = max(points, _FEWEST_POINTS)
    step = 2 ** (points.bit_length() - 3)
    return -(-points // step) * step


def padded(side: DemandSide, devices: Devices) -> DemandSide:
    """The demand with empty copies of its last point, so that nearby sizes share one program."""
    demand, data = side.demand, spatial.point_data(side.spatial_cost)
    extra = ladder_size(len(demand)) - len(demand)
    spread = any(isinstance(x, jax.Array) and len(x.devices()) > 1 for x in (demand, data))
    is_laid_out = getattr(side.spatial_cost, "layout", None) is not None  # and so of its own shape
    if (
        not extra
        or spread
        or is_laid_out
        or devices.mesh
        or demand.nbytes + data.nbytes > _MOST_PADDED
    ):
        return side

    def pad(rows: Array, mode: str) -> Array:  # on the host, where nothing has to be compiled
        longer = np.pad(np.asarray(rows), ((0, extra), (0, 0)), mode)  # pyright: ignore
        return jax.device_put(longer, rows.device if getattr(rows, "committed", False) else None)

    cost = spatial.with_point_data(side.spatial_cost, pad(data, "edge"))
    return dataclasses.replace(side, demand=pad(demand, "constant"), spatial_cost=cost)
