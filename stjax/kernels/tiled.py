"""The fast pass: the sums of `dense`, over only the terms that can matter."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from stjax.kernels import choice, tiles, worklist
from stjax.kernels.choice import Moments, Pairs, Scalar, TwoPart
from stjax.kernels.dense import Dense
from stjax.kernels.devices import Devices
from stjax.kernels.space import AbstractSpace, CostSummary, Resolution, SpaceSums
from stjax.kernels.tiles import Tiles
from stjax.kernels.worklist import MANY_WIDTHS, Chunk
from stjax.model import spatial
from stjax.model.problem import DemandSide
from stjax.model.spatial import SpatialCost

T = TypeVar("T")

_INEXACT_MARGIN = 7.0  # such a pass drops stations that trail by this many ε: shares under 0.1%
_TYPICAL_CANDIDATES = 2  # for each point and type, in the passes that take the time


class Tiled(AbstractSpace):
    """Passes over tiles. They are not differentiable: derivatives come from `Dense`."""

    cost: SpatialCost
    shards: Tiles
    devices: Devices = eqx.field(static=True)
    valued: bool = eqx.field(static=True)  # whether `sums` takes the logarithms for its value

    @property
    def terms_by_level(self) -> list[int]:
        *_, types, size = self.shards.demand.shape
        tiles = [end - start for start, end in itertools.pairwise(self.shards.starts)]
        return [count * size * types * _TYPICAL_CANDIDATES for count in tiles]

    @property
    def always_exact(self) -> bool:
        return False

    def sums(
        self, net_reward: TwoPart, smoothing: Scalar, probe: Pairs, resolution: Resolution
    ) -> SpaceSums:
        call = self._on_shards(_Shard.sums, net_reward, smoothing, probe, resolution)
        return self.devices.total(*call)

    def value(self, net_reward: Pairs) -> Scalar:
        return self.devices.total(*self._on_shards(_Shard.value, net_reward))

    def surplus(self, net_reward: Pairs, smoothing: Scalar | None) -> Float[Array, "points types"]:
        return self._joined(
            self.devices.each(*self._on_shards(_Shard.surplus, net_reward, smoothing))
        )

    def cost_gradient(self, net_reward: TwoPart, smoothing: Scalar, scale: Pairs) -> SpatialCost:
        call = self._on_shards(_Shard.cost_gradient, net_reward, smoothing, scale)
        by_cost, by_point = self.devices.each(*call)
        by_cost = jax.tree.map(lambda x: x.sum(axis=0), by_cost)
        return spatial.with_point_data(by_cost, self._joined(by_point))

    def _on_shards(self, method: Callable[..., T], *args: PyTree) -> tuple:
        """What `Devices.each` and `Devices.total` take to run a method of `_Shard`."""
        points = -(-self.cost.shape[0] // self.devices.count)

        def on_shard(tiles: Tiles, cost: SpatialCost, args: tuple) -> T:
            return method(_Shard(tiles, cost, points, self.devices, self.valued), *args)

        return on_shard, self.shards, spatial.without_points(self.cost), args

    def _joined(self, rows: Float[Array, "devices rows n"]) -> Float[Array, "points n"]:
        return rows.reshape(-1, rows.shape[-1])[: self.cost.shape[0]]


class _Shard(NamedTuple):
    """One device's part of each pass."""

    tiles: Tiles
    cost: SpatialCost  # without its points, which are in the tiles
    points: int
    devices: Devices
    valued: bool

    def value(self, net_reward: Pairs) -> Scalar:
        def visit(total: Array, chunk: Chunk, _: bool) -> Array:
            return total.at[chunk.tiles].add(jnp.sum(chunk.demand * choice.best(chunk.scores), -1))

        zero = jnp.zeros(self.tiles.starts[1], net_reward.dtype)
        return self.fold(visit, zero, TwoPart.of(net_reward), margin=0.0).sum()

    def sums(
        self, net_reward: TwoPart, smoothing: Scalar, probe: Pairs, resolution: Resolution
    ) -> SpaceSums:
        stations, types = probe.shape
        # Long runs of additions lose digits, so sums are spread over lanes and added up at the end.
        lanes = min(max(2**14 // (stations * types), 1), 256)

        def visit(total: tuple[Array, Array], chunk: Chunk, decided: bool) -> tuple[Array, Array]:
            sums, coupling = total
            pair = chunk.types[:, None] * stations + chunk.stations
            lane = jax.lax.rem(chunk.tiles, np.uint32(lanes))
            slot = lane[:, None] * (types * stations) + pair
            if decided:
                flow = chunk.demand.sum(axis=-1, keepdims=True)
                cost = choice.charge(chunk.demand[:, None], chunk.cost).sum(axis=-1)
                gains = [flow * net - cost for net in (chunk.hi + chunk.lo, chunk.probe)]
                found = [flow, cost, 0 * flow, 0 * flow, *gains[not self.valued :]]
                return sums.at[slot].add(jnp.stack(found, axis=-1)), coupling
            chosen = choice.choose(chunk.scores, chunk.lo, smoothing)
            *found, products = choice.moments(chosen, chunk.demand, chunk.cost)
            gains = [chosen.value, choice.best(chunk.probe[..., None] - chunk.cost)]
            first = (np.arange(pair.shape[1]) == 0)[None]  # an item's gain goes to one of its rows
            for gain in gains[not self.valued :]:
                found.append(jnp.where(first, jnp.sum(chunk.demand * gain, -1, keepdims=True), 0))
            sums = sums.at[slot].add(jnp.stack(found, axis=-1))
            if chunk.stations.shape[1] == stations:
                blocks = coupling.reshape(types, stations, stations)
                return sums, blocks.at[chunk.types].add(products).ravel()
            entry = pair[:, :, None] * stations + chunk.stations[:, None]
            return sums, coupling.at[entry].add(products)

        zero = (
            jnp.zeros((lanes * types * stations, 5 + self.valued), smoothing.dtype),
            jnp.zeros(types * stations**2, smoothing.dtype),
        )
        margin = jnp.where(resolution.exact, _margin(smoothing), _INEXACT_MARGIN * smoothing)
        options = {"probe": probe, "widths": MANY_WIDTHS, "level": resolution.level}
        sums, coupling = self.fold(visit, zero, net_reward, margin=margin, **options)
        sums = jnp.unstack(sums.reshape(lanes, types, stations, -1).sum(axis=0), axis=-1)
        moments = Moments._make([*sums[:4], coupling.reshape(types, stations, stations)])
        return SpaceSums(moments, sums[4].sum() * self.valued, sums[-1].sum())

    def surplus(self, net_reward: Pairs, smoothing: Scalar | None) -> Float[Array, "rows types"]:
        def visit(total: Array, chunk: Chunk, _: bool) -> Array:
            if smoothing is None:
                surplus = choice.best(chunk.scores)
            else:
                surplus = choice.choose(chunk.scores, chunk.lo, smoothing).value
            # Padding repeats real points and items, so it writes the same value again.
            return total.at[self.tiles.rows[chunk.tiles], chunk.types[:, None]].set(surplus)

        zero = jnp.zeros((self.points, net_reward.shape[1]), net_reward.dtype)
        margin = 0.0 if smoothing is None else _margin(smoothing)
        return self.fold(visit, zero, TwoPart.of(net_reward), margin=margin, skip_empty=False)

    def cost_gradient(
        self, net_reward: TwoPart, smoothing: Scalar, scale: Pairs
    ) -> tuple[SpatialCost, Float[Array, "rows features"]]:
        def visit(total: tuple, chunk: Chunk, decided: bool) -> tuple:
            by_cost, by_point = total
            mass = chunk.demand[:, None] * scale[chunk.stations, chunk.types[:, None], None]
            if not decided:
                mass *= choice.choose(chunk.scores, chunk.lo, smoothing).share
            if not isinstance(self.cost, spatial.AbstractPairCost):
                return by_cost, by_point.at[chunk.tiles[:, None], chunk.stations].add(mass)

            def charged(inputs: tuple[SpatialCost, Array]) -> Scalar:
                cost = jax.vmap(spatial.evaluate, (None, 0, 0))(*inputs, chunk.stations)
                return choice.charge(mass, cost).sum()

            in_cost, in_data = eqx.filter_grad(charged)((self.cost, self.tiles.data[chunk.tiles]))
            return jax.tree.map(jnp.add, by_cost, in_cost), by_point.at[chunk.tiles].add(in_data)

        data = self.tiles.data[: self.tiles.starts[1]]
        zero = jax.tree.map(jnp.zeros_like, (eqx.filter(self.cost, eqx.is_inexact_array), data))
        by_cost, by_point = self.fold(visit, zero, net_reward, margin=_margin(smoothing))
        unsorted = jnp.zeros((self.points, data.shape[1]), data.dtype)
        return by_cost, unsorted.at[self.tiles.rows].add(by_point.mT)

    def fold(
        self, visit: Callable[[T, Chunk, bool], T], total: T, net_reward: TwoPart, **options: Any
    ) -> T:
        return worklist.fold(
            visit, total, self.tiles, self.cost, net_reward, self.devices, **options
        )


def _margin(smoothing: Scalar) -> Scalar:
    """A station that trails by this much has a share below any tolerance that can be met.

    That is 1e-11 in float64 and 2e-6 in float32, with two more ε to allow for the low part of η.
    """
    return (2 + math.log(1e11 if smoothing.dtype == jnp.float64 else 5e5)) * smoothing


def prepare(
    demand_side: DemandSide,
    ceiling: Scalar,
    devices: Devices,
    *,
    coarsen: bool = True,
    valued: bool = False,
) -> tuple[AbstractSpace, CostSummary]:
    """The quicker pass for a problem of this size, and a summary of its costs."""
    if demand_side.terms <= devices.dense_terms * devices.count:
        dense = Dense(demand_side, devices)
        return dense, dense.summary(ceiling)

    def build(shard: tuple[Array, Array], cost: SpatialCost, ceiling: Scalar) -> tuple:
        return tiles.build(cost, *shard, ceiling, devices, coarsen=coarsen)

    cost, shard = demand_side.spatial_cost, devices.shard
    points = shard(demand_side.demand, "constant"), shard(spatial.point_data(cost), "edge")
    shards, summaries = devices.each(build, points, spatial.without_points(cost), ceiling)
    return Tiled(cost, shards, devices, valued), summaries.merged()
