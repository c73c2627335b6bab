"""Where a pass runs: chunk sizes for the platform, and the sharding of points over a mesh."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

T = TypeVar("T")

_AXIS = "points"


@dataclasses.dataclass(frozen=True)
class Devices:
    """The static facts about the hardware that shape a compiled solve."""

    mesh: Mesh | None
    chunk_terms: int  # (point, type, station) terms in one step of the tiled pass
    slab_terms: int  # (tile, type, station) bounds screened at once
    dense_terms: int  # terms in one step of the dense pass; larger problems are tiled
    batch_terms: int  # terms in a group of problems that are solved side by side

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
        return Devices(mesh, 2**23, slab_terms=2**25, dense_terms=2**24, batch_terms=2**24)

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

    def replicate(self, tree: T) -> T:
        if self.mesh is None:
            return tree
        return jax.lax.with_sharding_constraint(tree, NamedSharding(self.mesh, PartitionSpec()))


def default_device() -> Any:
    """The device on which JAX would place a new array."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


def blocks(rows: Array, size: int, mode: str, count: int | None = None) -> Array:
    """Cut the leading axis into blocks of `size`, padding with zeros ("constant") or "edge"."""
    count = -(-len(rows) // size) if count is None else count
    padding = [(0, count * size - len(rows))] + [(0, 0)] * (rows.ndim - 1)
    padded = rows if count * size == len(rows) else jnp.pad(rows, padding, mode=mode)
    return padded.reshape(count, size, *rows.shape[1:])


def even_size(count: int, limit: int) -> int:
    """The size of the fewest equal blocks, none above `limit`, that hold `count` rows."""
    return -(-count // -(-count // max(limit, 1)))
