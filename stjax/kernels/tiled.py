"""The fast pass: the sums of `dense`, over only the terms that can matter."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from stjax.kernels import choice, tiles, worklist
from stjax.kernels.choice import Moments, Pairs, Scalar, Split
from stjax.kernels.dense import Dense, Detail, Survey
from stjax.kernels.devices import Devices, entered
from stjax.kernels.tiles import Tiles
from stjax.kernels.worklist import FEW_WIDTHS, MANY_WIDTHS, Batch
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

    def value(self, worth: Pairs) -> Scalar:
        """The unsmoothed space sum of (STB-D). Exact: a skipped station is never the best."""

        def visit(total: Array, batch: Batch, _: bool) -> Array:
            return total.at[batch.tiles].add(jnp.sum(batch.demand * choice.best(batch.score), -1))

        def on_shard(shard: Tiles) -> Scalar:
            zero = jnp.zeros(shard.starts[1], worth.dtype)
            return self._fold(visit, zero, shard, Split.of(entered(worth)), 0.0).sum()

        return self.devices.total(on_shard, self.shards)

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

        def on_shard(shard: Tiles) -> Moments:
            sums = jnp.zeros((lanes * types * stations, 5), smoothing.dtype)
            coupling = jnp.zeros(types * stations**2, smoothing.dtype)
            margin = jnp.where(detail.exact, _margin(smoothing), _SKETCH * smoothing)
            sums, coupling = self._fold(
                visit, (sums, coupling), shard, worth, margin, MANY_WIDTHS, level=detail.level
            )
            sums = sums.reshape(lanes, types, stations, 5).sum(axis=0)
            return Moments(*jnp.unstack(sums, axis=-1), coupling.reshape(types, stations, -1))

        return self.devices.total(on_shard, self.shards)

    def surplus(self, worth: Pairs, smoothing: Scalar | None) -> Float[Array, "points types"]:
        points, types = self.cost.shape[0], worth.shape[1]

        def on_shard(shard: Tiles) -> Array:
            def visit(total: Array, batch: Batch, _: bool) -> Array:
                if smoothing is None:
                    surplus = choice.best(batch.score)
                else:
                    surplus = choice.choose(batch.score, batch.nudge, smoothing).value
                # Padding repeats real points and items, so it writes the same value again.
                return total.at[shard.rows[batch.tiles], batch.types[:, None]].set(surplus)

            zero = jnp.zeros((-(-points // self.devices.count), types), worth.dtype)
            margin = 0.0 if smoothing is None else _margin(smoothing)
            split = Split.of(entered(worth))
            return self._fold(visit, zero, shard, split, margin, skip_empty=False)

        return self.devices.each(on_shard, self.shards).reshape(-1, types)[:points]

    def cost_gradient(self, worth: Split, smoothing: Scalar, keep: Pairs) -> SpatialCost:
        """The gradient of the plan's spatial cost in the cost's own arrays, the plan held fixed."""
        points, features = spatial.point_data(self.cost).shape
        shared = spatial.with_point_data(self.cost, jnp.zeros((0, features), keep.dtype))

        def on_shard(shard: Tiles) -> tuple[SpatialCost, Array]:
            def visit(total: tuple, batch: Batch, decided: bool) -> tuple:
                by_cost, by_point = total
                kept = entered(keep)[batch.stations, batch.types[:, None], None]
                mass = batch.demand[:, None] * kept
                if not decided:
                    mass *= choice.choose(batch.score, batch.nudge, smoothing).share
                if not isinstance(self.cost, spatial.AbstractPairCost):
                    return by_cost, by_point.at[batch.tiles[:, None], batch.stations].add(mass)

                def charged(inputs: tuple[SpatialCost, Array]) -> Scalar:
                    cost = jax.vmap(spatial.evaluate, (None, 0, 0))(*inputs, batch.stations)
                    return choice.charge(mass, cost).sum()

                more = eqx.filter_grad(charged)((entered(shared), shard.data[batch.tiles]))
                return jax.tree.map(jnp.add, by_cost, more[0]), by_point.at[batch.tiles].add(
                    more[1]
                )

            zero = jax.tree.map(jnp.zeros_like, eqx.filter(shared, eqx.is_inexact_array))
            total = zero, jnp.zeros_like(shard.data[: shard.starts[1]])
            by_cost, by_point = self._fold(visit, total, shard, worth, _margin(smoothing))
            unsorted = jnp.zeros((-(-points // self.devices.count), features), keep.dtype)
            return by_cost, unsorted.at[shard.rows].add(by_point.mT)

        by_cost, by_point = self.devices.each(on_shard, self.shards)
        by_cost = jax.tree.map(lambda x: x.sum(axis=0), by_cost)
        return spatial.with_point_data(by_cost, by_point.reshape(-1, features)[:points])

    def _fold(
        self,
        visit: Callable[[T, Batch, bool], T],
        total: T,
        shard: Tiles,
        worth: Split,
        margin: Scalar | float,
        widths: tuple[int, ...] = FEW_WIDTHS,
        **options: Any,
    ) -> T:
        options |= {"widths": widths, "margin": margin}
        return worklist.fold(visit, total, shard, self.cost, worth, self.devices, **options)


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
    shards, surveys = devices.each(
        lambda shard: tiles.build(cost, *shard, ceiling, devices, coarsen=coarsen),
        (devices.deal(market.demand, "constant"), devices.deal(spatial.point_data(cost), "edge")),
    )
    return Tiled(cost, shards, devices), surveys.merged()
