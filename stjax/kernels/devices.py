"""Where a pass runs: chunk sizes for the platform, and the sharding of points over a mesh."""

import dataclasses
import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

T = TypeVar("T")

_AXIS = "points"


class PassTuning(NamedTuple):
    """The constants of the passes that do not depend on the hardware."""

    exact_stations: int = 2048  # up to here, an exact Hessian saves more steps than its size costs
    stored_bounds: int = 2**23  # of tiles × stations; beyond this, a distance's are not stored


@dataclasses.dataclass(frozen=True)
class Devices:
    """The static facts about the hardware that shape a compiled solve."""

    mesh: Mesh | None
    chunk_terms: int  # (point, type, station) terms in one step of the tiled pass
    slab_terms: int  # (tile, type, station) bounds screened at once
    dense_terms: int  # terms in one step of the dense pass; larger problems are tiled
    batch_terms: int  # terms in a group of problems that are solved side by side
    waits: bool = False  # whether each trip of a loop waits for the host, as on a GPU
    tuning: PassTuning = PassTuning()  # noqa: RUF009

    @staticmethod
    def of(mesh: Mesh | None = None) -> "Devices":
        if mesh is None:
            platform = default_device().platform
        elif isinstance(mesh, Mesh):
            platform = mesh.devices.flat[0].platform
            mesh = Mesh(mesh.devices.ravel(), (_AXIS,))
        else:
            raise ValueError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
        return Devices.for_platform(platform, mesh)

    @staticmethod
    def for_platform(platform: str, mesh: Mesh | None = None) -> "Devices":
        """A CPU wants its temporaries in cache, and a GPU wants enough work to hide a launch."""
        if platform == "cpu":
            return Devices(mesh, 2**15, slab_terms=2**20, dense_terms=2**18, batch_terms=2**15)
        return Devices(mesh, 2**20, 2**25, dense_terms=2**24, batch_terms=2**24, waits=True)

    @property
    def count(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def alone(self) -> "Devices":
        """The hardware as one device of the mesh sees it."""
        return dataclasses.replace(self, mesh=None)

    def shard(self, rows: Array, mode: str) -> Array:
        """Split the leading axis into one equal shard per device: (devices, rows, ...)."""
        return blocks(rows, -(-len(rows) // self.count), mode, count=self.count)

    def each(self, function: Callable[..., T], shards: PyTree, *shared: PyTree) -> T:
        """Apply `function(shard, *shared)` on each device, and stack the results.

        `function` must close over no array: one that it did would keep the type of the outer mesh.
        """

        def apply(shard: PyTree, shared: tuple) -> T:
            result = function(jax.tree.map(lambda x: x[0], shard), *shared)
            return jax.tree.map(lambda x: x[None], result)

        if self.mesh is None:
            return apply(shards, shared)
        split, whole = PartitionSpec(_AXIS), PartitionSpec()
        sharded = jax.shard_map(
            apply, mesh=self.mesh, in_specs=(split, whole), out_specs=split, check_vma=False
        )
        return sharded(shards, shared)

    def merge(self, stacked: PyTree, merge: Callable = jnp.add) -> PyTree:
        """Sum, or otherwise merge, the results of `each`. Only they cross devices."""

        def reduce(leaf: Array) -> Array:
            if merge is jnp.add:
                return self.replicate(leaf.sum(axis=0))
            return functools.reduce(merge, self.replicate(leaf))

        return jax.tree.map(reduce, stacked)

    def agreed(self, tree: T) -> T:
        """The first device's copy of some replicated arrays, on all devices.

        A GPU's scatters differ in their last digits. A device that acted on its own copy could
        leave a loop while the others wait for it.
        """
        if self.mesh is None:
            return tree

        def first(leaf: Array) -> Array:
            own = jnp.where(jax.lax.axis_index(_AXIS) == 0, leaf, jnp.zeros_like(leaf))
            return jax.lax.psum(own, _AXIS).astype(leaf.dtype)

        whole, each = PartitionSpec(), functools.partial(jax.tree.map, first)
        share = jax.shard_map(
            each, mesh=self.mesh, in_specs=whole, out_specs=whole, check_vma=False
        )
        return share(tree)

    def replicate(self, tree: T) -> T:
        if self.mesh is None:
            return tree
        return jax.lax.with_sharding_constraint(tree, NamedSharding(self.mesh, PartitionSpec()))


def default_device() -> Any:
    """The device on which JAX would place a new array."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


def following(inputs: PyTree) -> AbstractContextManager:
    """A block whose default device is on the platform to which the inputs are committed."""
    for leaf in jax.tree.leaves(inputs):
        if not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "committed", False):
            device = next(iter(leaf.sharding.addressable_devices))
            if device.platform != default_device().platform:
                return jax.default_device(device)
    return nullcontext()


def blocks(rows: Array, size: int, mode: str, count: int | None = None) -> Array:
    """Cut the leading axis into blocks of `size`, padding with zeros ("constant") or "edge"."""
    count = -(-len(rows) // size) if count is None else count
    padding = [(0, count * size - len(rows))] + [(0, 0)] * (rows.ndim - 1)
    padded = rows if count * size == len(rows) else jnp.pad(rows, padding, mode=mode)
    return padded.reshape(count, size, *rows.shape[1:])


def even_size(count: int, limit: int) -> int:
    """The size of the fewest equal blocks, none above `limit`, that hold `count` rows."""
    return -(-count // -(-count // max(limit, 1)))
