"""The fast pass: the sums of `dense`, over only the terms that can matter."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from stjax.kernels import choice, tiles, worklist
from stjax.kernels.choice import Moments, Pairs, Scalar, Split
from stjax.kernels.dense import Dense, Detail, Survey
from stjax.kernels.devices import Devices
from stjax.kernels.tiles import Tiles
from stjax.kernels.worklist import MANY_WIDTHS, Batch
from stjax.model import spatial
from stjax.model.problem import Market
from stjax.model.spatial import SpatialCost

T = TypeVar("T")

_SKETCH = 7.0  # a sketch drops stations that trail by this many ε: shares under 0.1%


class Tiled(eqx.Module):
    """Passes over tiles. Not differentiable: derivatives come from `Dense`."""

    cost: SpatialCost
    shards: Tiles
    devices: Devices = eqx.field(static=True)

    @property
    def points_by_level(self) -> list[int]:
        """How many points each device holds, padding included."""
        size = self.shards.demand.shape[-1]
        return [size * (end - start) for start, end in itertools.pairwise(self.shards.starts)]

    def value(self, worth: Pairs) -> Scalar:
        """The unsmoothed space sum of (STB-D). Exact: a skipped station is never the best."""
        return self.devices.total(*self._on_shards(_Shard.value, worth))

    def moments(self, worth: Split, smoothing: Scalar, detail: Detail, *, valued: bool) -> Moments:
        method = partial(_Shard.moments, valued=valued)
        return self.devices.total(*self._on_shards(method, worth, smoothing, detail))

    def surplus(self, worth: Pairs, smoothing: Scalar | None) -> Float[Array, "points types"]:
        return self._joined(self.devices.each(*self._on_shards(_Shard.surplus, worth, smoothing)))

    def cost_gradient(self, worth: Split, smoothing: Scalar, keep: Pairs) -> SpatialCost:
        """The gradient of the plan's spatial cost in the cost's own arrays, the plan held fixed."""
        call = self._on_shards(_Shard.cost_gradient, worth, smoothing, keep)
        by_cost, by_point = self.devices.each(*call)
        by_cost = jax.tree.map(lambda x: x.sum(axis=0), by_cost)
        return spatial.with_point_data(by_cost, self._joined(by_point))

    def _on_shards(self, method: Callable[..., T], *args: PyTree) -> tuple:
        """What `Devices.each` and `Devices.total` take to run a method of `_Shard`."""
        points = -(-self.cost.shape[0] // self.devices.count)

        def on_shard(tiles: Tiles, cost: SpatialCost, args: tuple) -> T:
            return method(_Shard(tiles, cost, points, self.devices), *args)

        return on_shard, self.shards, spatial.without_points(self.cost), args

    def _joined(self, rows: Float[Array, "devices rows n"]) -> Float[Array, "points n"]:
        return rows.reshape(-1, rows.shape[-1])[: self.cost.shape[0]]


class _Shard(NamedTuple):
    """One device's part of each pass."""

    tiles: Tiles
    cost: SpatialCost  # without its points, which are in the tiles
    points: int
    devices: Devices

    def value(self, worth: Pairs) -> Scalar:
        def visit(total: Array, batch: Batch, _: bool) -> Array:
            return total.at[batch.tiles].add(jnp.sum(batch.demand * choice.best(batch.score), -1))

        zero = jnp.zeros(self.tiles.starts[1], worth.dtype)
        return self.fold(visit, zero, Split.of(worth), margin=0.0).sum()

    def moments(self, worth: Split, smoothing: Scalar, detail: Detail, *, valued: bool) -> Moments:
        stations, types = worth.anchor.shape
        # Long runs of additions lose digits, so sums are spread over lanes and added up at the end.
        lanes = min(max(2**14 // (stations * types), 1), 256)

        def visit(total: tuple[Array, Array], batch: Batch, decided: bool) -> tuple[Array, Array]:
            sums, coupling = total
            pair = batch.types[:, None] * stations + batch.stations
            slot = (batch.tiles % lanes)[:, None] * (types * stations) + pair
            if decided:
                terms = [jnp.ones_like(batch.cost), batch.cost]
                terms += [batch.score + batch.nudge[..., None]] if valued else []
                found = jnp.stack([(batch.demand[:, None] * x).sum(axis=-1) for x in terms], -1)
                return sums.at[slot, : len(terms)].add(found), coupling
            chosen = choice.choose(batch.score, batch.nudge, smoothing)
            *found, products = choice.moments(chosen, batch.demand, batch.cost, valued=valued)
            sums = sums.at[slot].add(jnp.stack(found, axis=-1))
            if batch.stations.shape[1] == stations:
                blocks = coupling.reshape(types, stations, stations)
                return sums, blocks.at[batch.types].add(products).ravel()
            entry = pair[:, :, None] * stations + batch.stations[:, None]
            return sums, coupling.at[entry].add(products)

        zero = (
            jnp.zeros((lanes * types * stations, 5), smoothing.dtype),
            jnp.zeros(types * stations**2, smoothing.dtype),
        )
        margin = jnp.where(detail.exact, _margin(smoothing), _SKETCH * smoothing)
        sums, coupling = self.fold(
            visit, zero, worth, margin=margin, widths=MANY_WIDTHS, level=detail.level
        )
        sums = sums.reshape(lanes, types, stations, 5).sum(axis=0)
        return Moments._make([*jnp.unstack(sums, axis=-1), coupling.reshape(types, stations, -1)])

    def surplus(self, worth: Pairs, smoothing: Scalar | None) -> Float[Array, "rows types"]:
        def visit(total: Array, batch: Batch, _: bool) -> Array:
            if smoothing is None:
                surplus = choice.best(batch.score)
            else:
                surplus = choice.choose(batch.score, batch.nudge, smoothing).value
            # Padding repeats real points and items, so it writes the same value again.
            return total.at[self.tiles.rows[batch.tiles], batch.types[:, None]].set(surplus)

        zero = jnp.zeros((self.points, worth.shape[1]), worth.dtype)
        margin = 0.0 if smoothing is None else _margin(smoothing)
        return self.fold(visit, zero, Split.of(worth), margin=margin, skip_empty=False)

    def cost_gradient(
        self, worth: Split, smoothing: Scalar, keep: Pairs
    ) -> tuple[SpatialCost, Float[Array, "rows features"]]:
        def visit(total: tuple, batch: Batch, decided: bool) -> tuple:
            by_cost, by_point = total
            mass = batch.demand[:, None] * keep[batch.stations, batch.types[:, None], None]
            if not decided:
                mass *= choice.choose(batch.score, batch.nudge, smoothing).share
            if not isinstance(self.cost, spatial.AbstractPairCost):
                return by_cost, by_point.at[batch.tiles[:, None], batch.stations].add(mass)

            def charged(inputs: tuple[SpatialCost, Array]) -> Scalar:
                cost = jax.vmap(spatial.evaluate, (None, 0, 0))(*inputs, batch.stations)
                return choice.charge(mass, cost).sum()

            in_cost, in_data = eqx.filter_grad(charged)((self.cost, self.tiles.data[batch.tiles]))
            return jax.tree.map(jnp.add, by_cost, in_cost), by_point.at[batch.tiles].add(in_data)

        data = self.tiles.data[: self.tiles.starts[1]]
        zero = jax.tree.map(jnp.zeros_like, (eqx.filter(self.cost, eqx.is_inexact_array), data))
        by_cost, by_point = self.fold(visit, zero, worth, margin=_margin(smoothing))
        unsorted = jnp.zeros((self.points, data.shape[1]), data.dtype)
        return by_cost, unsorted.at[self.tiles.rows].add(by_point.mT)

    def fold(
        self, visit: Callable[[T, Batch, bool], T], total: T, worth: Split, **options: Any
    ) -> T:
        return worklist.fold(visit, total, self.tiles, self.cost, worth, self.devices, **options)


def _margin(smoothing: Scalar) -> Scalar:
    """A station that trails by this much has a share below any tolerance that can be met.

    That is 1e-11 in float64 and 2e-6 in float32, with two more ε to allow for the nudges.
    """
    return (2 + math.log(1e11 if smoothing.dtype == jnp.float64 else 5e5)) * smoothing


Space = Dense | Tiled


def prepare(
    market: Market, ceiling: Scalar, devices: Devices, *, coarsen: bool = True
) -> tuple[Space, Survey]:
    """The quicker pass for a market of this size, and its survey."""
    cost = market.spatial_cost
    if market.demand.size * cost.shape[1] <= devices.dense_terms * devices.count:
        dense = Dense(market, devices)
        return dense, dense.survey(ceiling)

    def build(shard: tuple[Array, Array], cost: SpatialCost, ceiling: Scalar) -> tuple:
        return tiles.build(cost, *shard, ceiling, devices, coarsen=coarsen)

    dealt = devices.deal(market.demand, "constant"), devices.deal(spatial.point_data(cost), "edge")
    shards, surveys = devices.each(build, dealt, spatial.without_points(cost), ceiling)
    return Tiled(cost, shards, devices), surveys.merged()
