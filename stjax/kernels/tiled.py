"""The fast pass: the sums of `dense`, over only the terms that can matter."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from stjax.kernels import choice, tiles, worklist
from stjax.kernels.choice import Choice, Moments, Pairs, Scalar, Split
from stjax.kernels.dense import Dense, Survey
from stjax.kernels.devices import Devices
from stjax.kernels.tiles import Tiles, tile_costs
from stjax.kernels.worklist import Batch
from stjax.model import spatial
from stjax.model.problem import Market
from stjax.model.spatial import SpatialCost

# Each width is compiled separately, so passes that run rarely get few.
_NEWTON_WIDTHS = (2, 4, 8, 24, 128)
_OTHER_WIDTHS = (4, 24)


class Tiled(eqx.Module):
    """Passes over tiles. Not differentiable: derivatives come from `Dense`."""

    cost: SpatialCost
    shards: Tiles
    devices: Devices = eqx.field(static=True)

    def value(self, worth: Pairs) -> Scalar:
        """The unsmoothed space sum of (STB-D). Exact: a skipped station is never the best."""

        def on_shard(shard: Tiles) -> Scalar:
            def visit(total: Array, batch: Batch) -> Array:
                surplus = choice.best(self._scores(shard, batch, worth)[0])
                gain = jnp.sum(batch.demand(shard) * surplus, axis=-1)
                return total.at[batch.tiles].add(gain)

            zero = jnp.zeros(shard.starts[1], worth.dtype)
            return self._fold(visit, zero, shard, worth, None).sum()

        return self.devices.total(on_shard, self.shards)

    def moments(self, worth: Split, smoothing: Scalar, level: Array, *, valued: bool) -> Moments:
        stations, types = worth.anchor.shape
        # Long runs of additions lose digits, so sums are spread over lanes and added up at the end.
        lanes = min(max(2**14 // (stations * types), 1), 256)

        def on_shard(shard: Tiles) -> Moments:
            def visit(total: tuple[Array, Array], batch: Batch) -> tuple[Array, Array]:
                sums, coupling = total
                lane, demand = batch.tiles % lanes, batch.demand(shard)
                if batch.stations is not None and batch.stations.shape[1] == 1:
                    score, cost = self._scores(shard, batch, worth.anchor)
                    terms = [demand, demand * cost[:, 0], *[0 * demand] * 3]
                    if valued:
                        terms[-1] = demand * (score[:, 0] + batch.take(worth.nudge))
                    found = jnp.stack([term.sum(axis=-1) for term in terms], axis=-1)
                    return sums.at[lane, batch.types, batch.stations[:, 0]].add(found), coupling
                chosen, cost = self._choose(shard, batch, worth, smoothing)
                *found, pairs = choice.moments(chosen, demand, cost, valued=valued)
                found = jnp.stack(found, axis=-1)
                if batch.stations is None:
                    return sums.at[lane, batch.types].add(found), coupling.at[batch.types].add(
                        pairs
                    )
                kind, at = batch.types[:, None], batch.stations
                return (
                    sums.at[lane[:, None], kind, at].add(found),
                    coupling.at[kind[..., None], at[:, :, None], at[:, None]].add(pairs),
                )

            zero = (
                jnp.zeros((lanes, types, stations, 5), smoothing.dtype),
                jnp.zeros((types, stations, stations), smoothing.dtype),
            )
            sums, coupling = self._fold(
                visit, zero, shard, worth.anchor, smoothing, widths=_NEWTON_WIDTHS, level=level
            )
            return Moments(*jnp.moveaxis(sums.sum(axis=0), -1, 0), coupling)

        return self.devices.total(on_shard, self.shards)

    def surplus(self, worth: Pairs, smoothing: Scalar | None) -> Float[Array, "points types"]:
        points = self.cost.shape[0]

        def on_shard(shard: Tiles) -> Array:
            def visit(total: Array, batch: Batch) -> Array:
                if smoothing is None:
                    surplus = choice.best(self._scores(shard, batch, worth)[0])
                else:
                    surplus = self._choose(shard, batch, Split.of(worth), smoothing)[0].value
                # Padding repeats real points and items, so it writes the same value again.
                return total.at[shard.rows[batch.tiles], batch.types[:, None]].set(surplus)

            zero = jnp.zeros((-(-points // self.devices.count), worth.shape[1]), worth.dtype)
            return self._fold(visit, zero, shard, worth, smoothing, skip_empty=False)

        return self.devices.each(on_shard, self.shards).reshape(-1, worth.shape[1])[:points]

    def cost_gradient(self, worth: Split, smoothing: Scalar, keep: Pairs) -> SpatialCost:
        """The gradient of the plan's spatial cost in the cost's own arrays, the plan held fixed."""
        points, features = spatial.point_data(self.cost).shape
        by_pair = isinstance(self.cost, spatial.AbstractPairCost)
        shared = spatial.with_point_data(self.cost, jnp.zeros((0, features), keep.dtype))

        def on_shard(shard: Tiles) -> tuple[SpatialCost, Array]:
            def visit(total: tuple, batch: Batch) -> tuple:
                share = self._choose(shard, batch, worth, smoothing)[0].share
                mass = batch.demand(shard)[:, None] * batch.take(keep)[..., None] * share
                if not by_pair:
                    columns = () if batch.stations is None else (batch.stations,)
                    rows = batch.tiles[:, None] if columns else batch.tiles
                    return total[0], total[1].at[rows, *columns].add(mass)

                def charged(inputs: tuple[SpatialCost, Array]) -> Scalar:
                    cost = jax.vmap(spatial.evaluate, (None, 0, 0))(*inputs, batch.stations)
                    return choice.charge(mass, cost).sum()

                by_cost, by_point = eqx.filter_grad(charged)((shared, shard.data[batch.tiles]))
                by_cost = jax.tree.map(jnp.add, total[0], by_cost)
                return by_cost, total[1].at[batch.tiles].add(by_point)

            zero = jax.tree.map(jnp.zeros_like, eqx.filter(shared, eqx.is_inexact_array))
            total = zero, jnp.zeros_like(shard.data[: shard.starts[1]])
            by_cost, by_point = self._fold(visit, total, shard, worth.anchor, smoothing)
            unsorted = jnp.zeros((-(-points // self.devices.count), features), keep.dtype)
            return by_cost, unsorted.at[shard.rows].add(by_point.mT)

        by_cost, by_point = self.devices.each(on_shard, self.shards)
        by_cost = jax.tree.map(lambda x: x.sum(axis=0), by_cost)
        return spatial.with_point_data(by_cost, by_point.reshape(-1, features)[:points])

    def _fold(self, visit, total, shard, worth, smoothing, *, widths=_OTHER_WIDTHS, **options):
        # A share below exp(-reach) is dropped. Two more ε allow for the nudges.
        reach = 2 - 0.7 * math.log(jnp.finfo(worth.dtype).eps) + 2 * (worth.dtype == jnp.float32)
        margin = 0.0 if smoothing is None else reach * smoothing
        return worklist.fold(
            visit, total, shard, worth, self.devices, widths=widths, margin=margin, **options
        )

    def _scores(self, shard: Tiles, batch: Batch, worth: Pairs) -> tuple[Array, Array]:
        cost = tile_costs(self.cost, shard.data, batch.tiles, batch.stations)
        return batch.take(worth)[..., None] - cost, cost

    def _choose(
        self, shard: Tiles, batch: Batch, worth: Split, smoothing: Scalar
    ) -> tuple[Choice, Array]:
        score, cost = self._scores(shard, batch, worth.anchor)
        return choice.choose(score, batch.take(worth.nudge), smoothing), cost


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
