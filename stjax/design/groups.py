"""Work on many scenarios: each device takes a share of them, and goes through it in groups.

Within a group, the scenarios' types lie side by side, as the types of one problem. They then share
one tiling of the points and one evaluation of each cost.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from stjax.kernels import tiled
from stjax.kernels.choice import Pairs, Scalar, TwoPart
from stjax.kernels.curvature import Blocks, Curvature, Edges, Graph
from stjax.kernels.space import AbstractSpace, CostGradient, CostSummary, Resolution, SpaceSums
from stjax.model.demand import DemandSide
from stjax.runtime.batching import Groups

T = TypeVar("T")


def _split(groups: Groups, by_type: T) -> T:
    """Cut a last axis of all scenarios' types into leading axes for `Groups.each`."""

    def cut(leaf: Array) -> Array:
        leaf = leaf.reshape(*leaf.shape[:-1], groups.devices.count, groups.count, -1)
        return jnp.moveaxis(leaf, (-3, -2), (0, 1))

    return jax.tree.map(cut, by_type)


def _join(by_group: T) -> T:
    """The inverse of `_split`."""
    return jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, (0, 1), (-3, -2)).reshape(*leaf.shape[2:-1], -1), by_group
    )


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
            return tiled.prepare(group, ceiling, groups.devices.alone, **options)

        own = _split(groups, (side.demand, side.rewards[0], side.travel))
        spaces, costs = groups.each(on_group, own, side.spatial_cost, ceiling)
        error = jnp.nanmean(costs.coarsening_error, axis=(0, 1))  # NaN for a group with no demand
        summary = CostSummary(_join(costs.nearest), costs.range.merged(), error)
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
        own = self.spaces, *_split(self.groups, pairs)
        return self.groups.each(lambda own, *shared: method(*own, *shared), own, *shared)

    def sums(
        self, net_reward: TwoPart, smoothing: Scalar, probe: Pairs, resolution: Resolution
    ) -> SpaceSums:
        def on_group(
            space: AbstractSpace, net: TwoPart, probe: Pairs, smoothing: Scalar, at: Resolution
        ) -> SpaceSums:
            return space.sums(net, smoothing, probe, at)

        parts = self._each(on_group, (net_reward, probe), smoothing, resolution)
        moments, curvature = _join(parts.moments), self._joined(parts.curvature)
        return SpaceSums(moments, parts.value.sum(), parts.probed.sum(), curvature)

    def value(self, net_reward: Pairs) -> Scalar:
        return self._each(type(self.spaces).value, (net_reward,)).sum()

    def surplus(self, net_reward: Pairs, smoothing: Scalar | None) -> Float[Array, "points types"]:
        return _join(self._each(type(self.spaces).surplus, (net_reward,), smoothing))

    def cells(self, net_reward: Pairs) -> Int[Array, "points types"]:
        return _join(self._each(type(self.spaces).cells, (net_reward,)))

    def cost_gradient(self, net_reward: TwoPart, smoothing: Scalar, scale: Pairs) -> CostGradient:
        def on_group(space: AbstractSpace, net: TwoPart, scale: Pairs, at: Scalar) -> CostGradient:
            return space.cost_gradient(net, at, scale)

        by_cost, by_weight = self._each(on_group, (net_reward, scale), smoothing)
        return jax.tree.map(lambda x: x.sum(axis=(0, 1)), by_cost), _join(by_weight)

    def _joined(self, parts: Curvature) -> Curvature:
        if isinstance(parts, Blocks):
            return Blocks(parts.matrix.reshape(-1, *parts.matrix.shape[-2:]))
        assert isinstance(parts, Graph)  # only a single problem has a layout
        # Edges name their ends by station and type, so they are numbered anew among all types.
        types = parts.diagonal.shape[-1]
        ends = parts.edges.ends.reshape(-1, *parts.edges.ends.shape[2:])
        group = jnp.arange(len(ends), dtype=ends.dtype)[:, None, None]
        ends = (ends // types * len(ends) + group) * types + ends % types
        edges = Edges(ends.reshape(-1, 2), parts.edges.weight.ravel())
        return Graph(edges, *_join(parts[1:]))
