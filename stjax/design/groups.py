"""Work on many scenarios: each device takes a share of them, and goes through it in groups.

Within a group, the scenarios' types lie side by side, as the types of one problem. They then share
one tiling of the points and one evaluation of each cost.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int, PyTree

from stjax.kernels import tiled
from stjax.kernels.choice import Pairs, Scalar, TwoPart
from stjax.kernels.curvature import Blocks, Curvature, Edges, Graph
from stjax.kernels.devices import Devices, blocks, even_size
from stjax.kernels.space import AbstractSpace, CostGradient, CostSummary, Resolution, SpaceSums
from stjax.model.demand import DemandSide

T = TypeVar("T")


class Groups(eqx.Module):
    """How scenarios are divided. It is a pytree with no leaves."""

    devices: Devices = eqx.field(static=True)
    count: int = eqx.field(static=True)  # of the groups on each device
    size: int = eqx.field(static=True)  # of a group, in scenarios

    @staticmethod
    def of(scenarios: int, limit: int, devices: Devices) -> "Groups":
        """The fewest equal groups, none above `limit`, that hold the scenarios."""
        share = -(-scenarios // devices.count)
        size = even_size(share, limit)
        return Groups(devices, -(-share // size), size)

    @property
    def places(self) -> int:
        """The number of scenarios, padding included."""
        return self.devices.count * self.count * self.size

    @property
    def one_device(self) -> Devices:
        """The hardware as the work on one group sees it."""
        return dataclasses.replace(self.devices, mesh=None)

    def each(self, function: Callable[..., T], groups: PyTree, *shared: PyTree) -> T:
        """`function(group, *shared)` along two leading axes: (devices, groups)."""

        def on_device(groups: PyTree, *shared: PyTree) -> T:
            return jax.lax.map(lambda group: function(group, *shared), groups)

        return self.devices.each(on_device, groups, *shared)

    def map(self, function: Callable[..., T], rows: PyTree, *shared: PyTree) -> T:
        """`function(row, *shared)` along a leading axis of scenarios."""
        count, shape = len(jax.tree.leaves(rows)[0]), (self.devices.count, self.count)

        def cut(leaf: Array) -> Array:
            padded = blocks(leaf, self.places, "edge")
            return padded.reshape(*shape, *[self.size] * (self.size > 1), *leaf.shape[1:])

        def on_group(group: PyTree, *shared: PyTree) -> T:
            if self.size == 1:
                return function(group, *shared)
            return jax.vmap(lambda row: function(row, *shared))(group)

        def join(leaf: Array) -> Array:
            return leaf.reshape(self.places, *leaf.shape[2 + (self.size > 1) :])[:count]

        return jax.tree.map(join, self.each(on_group, jax.tree.map(cut, rows), *shared))

    def split(self, by_type: T) -> T:
        """Cut a last axis of all scenarios' types into leading axes for `each`."""

        def cut(leaf: Array) -> Array:
            leaf = leaf.reshape(*leaf.shape[:-1], self.devices.count, self.count, -1)
            return jnp.moveaxis(leaf, (-3, -2), (0, 1))

        return jax.tree.map(cut, by_type)

    def join(self, by_group: T) -> T:
        """The inverse of `split`."""
        return jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf, (0, 1), (-3, -2)).reshape(*leaf.shape[2:-1], -1),
            by_group,
        )

    def spread(self, values: Float[Array, "stations scenarios ..."]) -> Array:
        """Keep on each device only its own scenarios' part, and so the work that follows."""
        mesh = self.devices.mesh
        if mesh is None:
            return values
        sharding = NamedSharding(mesh, PartitionSpec(None, *mesh.axis_names))
        return jax.lax.with_sharding_constraint(values, sharding)


class GroupedSpace(AbstractSpace):
    """A pass over the demand of all scenarios, made of an ordinary pass for each group."""

    spaces: AbstractSpace  # stacked: (devices, groups)
    groups: Groups

    @staticmethod
    def prepare(
        side: DemandSide, ceiling: Scalar, groups: Groups, **options: bool
    ) -> tuple["GroupedSpace", CostSummary]:
        """As `tiled.prepare`."""

        def on_group(own: tuple, cost: PyTree, ceiling: Scalar) -> tuple:
            demand, reward, travel = own
            group = DemandSide(demand, cost, reward, travel)
            return tiled.prepare(group, ceiling, groups.one_device, **options)

        own = groups.split((side.demand, side.rewards[0], side.travel))
        spaces, costs = groups.each(on_group, own, side.spatial_cost, ceiling)
        error = jnp.nanmean(costs.coarsening_error, axis=(0, 1))  # NaN for a group with no demand
        summary = CostSummary(groups.join(costs.nearest), costs.range.merged(), error)
        return GroupedSpace(spaces, groups), summary

    @property
    def _first(self) -> AbstractSpace:
        return jax.tree.map(lambda leaf: leaf[0, 0], self.spaces)

    @property
    def terms_by_level(self) -> list[int]:
        return [terms * self.groups.count for terms in self._first.terms_by_level]

    @property
    def always_exact(self) -> bool:
        return self.spaces.always_exact

    def _each(self, method: Callable[..., T], pairs: tuple, *shared: PyTree) -> T:
        own = self.spaces, *self.groups.split(pairs)
        return self.groups.each(lambda own, *shared: method(*own, *shared), own, *shared)

    def sums(
        self, net_reward: TwoPart, smoothing: Scalar, probe: Pairs, resolution: Resolution
    ) -> SpaceSums:
        def on_group(
            space: AbstractSpace, net: TwoPart, probe: Pairs, smoothing: Scalar, at: Resolution
        ) -> SpaceSums:
            return space.sums(net, smoothing, probe, at)

        parts = self._each(on_group, (net_reward, probe), smoothing, resolution)
        moments, curvature = self.groups.join(parts.moments), self._joined(parts.curvature)
        return SpaceSums(moments, parts.value.sum(), parts.probed.sum(), curvature)

    def value(self, net_reward: Pairs) -> Scalar:
        return self._each(type(self.spaces).value, (net_reward,)).sum()

    def surplus(self, net_reward: Pairs, smoothing: Scalar | None) -> Float[Array, "points types"]:
        return self.groups.join(self._each(type(self.spaces).surplus, (net_reward,), smoothing))

    def cells(self, net_reward: Pairs) -> Int[Array, "points types"]:
        return self.groups.join(self._each(type(self.spaces).cells, (net_reward,)))

    def cost_gradient(self, net_reward: TwoPart, smoothing: Scalar, scale: Pairs) -> CostGradient:
        def on_group(space: AbstractSpace, net: TwoPart, scale: Pairs, at: Scalar) -> CostGradient:
            return space.cost_gradient(net, at, scale)

        by_cost, by_weight = self._each(on_group, (net_reward, scale), smoothing)
        return jax.tree.map(lambda x: x.sum(axis=(0, 1)), by_cost), self.groups.join(by_weight)

    def _joined(self, parts: Curvature) -> Curvature:
        if isinstance(parts, Blocks):
            return Blocks(parts.matrix.reshape(-1, *parts.matrix.shape[-2:]))
        # Edges name their ends by station and type, so they are numbered anew among all types.
        types = parts.diagonal.shape[-1]
        ends = parts.edges.ends.reshape(-1, *parts.edges.ends.shape[2:])
        group = jnp.arange(len(ends), dtype=ends.dtype)[:, None, None]
        ends = (ends // types * len(ends) + group) * types + ends % types
        edges = Edges(ends.reshape(-1, 2), parts.edges.weight.ravel())
        return Graph(edges, *self.groups.join(parts[1:]))
