"""The plain pass: every point against all of its options, a chunk of points at a time.

It solves small problems and those with listed costs, checks the tiled pass, and is what JAX
differentiates.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from stjax.kernels import choice
from stjax.kernels.choice import Blur, Pairs, Scalar, TwoPart
from stjax.kernels.devices import Devices, blocks, even_size
from stjax.kernels.neighbours import Table
from stjax.kernels.space import (
    AbstractSpace,
    CostGradient,
    CostSummary,
    PartialSums,
    Resolution,
    SpaceSums,
    tangent_of,
)
from stjax.kernels.trips import Trips
from stjax.model import spatial
from stjax.model.demand import DemandSide
from stjax.model.ranges import CostRange
from stjax.model.spatial import SpatialCost
from stjax.model.travel import Travel

T = TypeVar("T")
Demand = Float[Array, "types points"]
Chunk = tuple[Array, Array]  # demand, and the points' part of the cost

_MIN_CHUNK = 64  # points; fewer would not fill the vector units
_RIVALS = 5  # of each point, in a sampled Hessian; a point's own list holds few that are tied


def _surplus(_: Demand, trips: Trips, net_reward: Pairs, smoothing: Blur | None) -> Demand:
    if smoothing is None:
        return choice.best(trips.scores(net_reward))
    return trips.choose(TwoPart.of(net_reward), smoothing).value


class Dense(AbstractSpace):
    """Passes that skip nothing. Derivatives recompute each chunk rather than store it.

    Each pass calls `visit(demand, trips, *shared)` on chunks of points. On a mesh, every array that
    `visit` needs must come through `shared`.
    """

    demand_side: DemandSide
    devices: Devices = eqx.field(static=True)
    sparse: bool = eqx.field(static=True, default=False)  # whether the curvature is a graph

    @property
    def terms_by_level(self) -> list[int]:
        return [self.demand_side.terms // self.devices.count]

    @property
    def always_exact(self) -> bool:
        return True

    def sums(
        self, net_reward: TwoPart, smoothing: Blur, probe: Pairs, resolution: Resolution
    ) -> SpaceSums:
        parts = self.partial_sums(net_reward, smoothing, probe, resolution.samples)
        return SpaceSums.of(parts, self.devices, tangent_of(net_reward, probe, smoothing))

    def partial_sums(
        self, net_reward: TwoPart, smoothing: Blur, probe: Pairs, samples: Array | int = 1
    ) -> PartialSums:
        """Each device's part of `sums`, stacked."""
        sparse = self.sparse

        def visit(
            demand: Demand,
            trips: Trips,
            net_reward: TwoPart,
            smoothing: Blur,
            probe: Pairs,
            samples: Array,
        ) -> PartialSums:
            chosen, table = trips.choose(net_reward, smoothing), None
            if sparse:
                seed = jnp.arange(demand.size, dtype=jnp.uint32).reshape(demand.shape)
                kind = jnp.arange(len(demand), dtype=jnp.uint32)
                table = Table.empty(net_reward)
                table = table.add(chosen, demand, kind, trips.station, seed, _RIVALS, samples)
                chosen = chosen.along(trips.spread(tangent_of(net_reward, probe, smoothing)))
            return PartialSums(
                *trips.sums(chosen, demand, probe, diagonal=sparse),
                coupling=None if sparse else trips.coupling(chosen, demand),
                table=table,
            )

        def merge(total: Array, part: Array) -> Array:
            """A table's keys and its salt are the only integers, and the highest of them stands."""
            return jnp.maximum(total, part) if total.dtype == jnp.uint32 else total + part

        def on_shard(*args: PyTree) -> PartialSums:
            return _scan(*self._chunked(visit, *args), merge)

        return self.devices.each(on_shard, *self._shards(), (net_reward, smoothing, probe, samples))

    def value(self, net_reward: Pairs, smoothing: Blur | None = None) -> Scalar:
        return self.fold(
            lambda demand, *rest: jnp.sum(demand * _surplus(demand, *rest)), net_reward, smoothing
        )

    def surplus(self, net_reward: Pairs, smoothing: Blur | None) -> Float[Array, "points types"]:
        return self.per_point(_surplus, net_reward, smoothing)

    def cells(self, net_reward: Pairs) -> Int[Array, "points types"]:
        def winner(_: Demand, trips: Trips, net_reward: Pairs) -> Array:
            score = trips.scores(net_reward)
            station = trips.station(score.argmax(axis=1, keepdims=True))[:, 0].astype(jnp.int32)
            return jnp.where(score.max(axis=1) > 0, station, -1)

        return self.per_point(winner, net_reward)

    def cost_gradient(self, net_reward: TwoPart, smoothing: Blur, scale: Pairs) -> CostGradient:
        def visit(
            demand: Demand, trips: Trips, net_reward: TwoPart, smoothing: Blur, scale: Pairs
        ) -> Scalar:
            fixed = trips._replace(cost=jax.lax.stop_gradient(trips.cost))
            share = fixed.choose(net_reward, smoothing).share
            return choice.charge(demand[:, None] * trips.spread(scale) * share, trips.cost).sum()

        return self.gradient(lambda dense: dense.fold(visit, net_reward, smoothing, scale))

    def gradient(self, function: Callable[["Dense"], Scalar]) -> CostGradient:
        """The gradient of a function of these passes in the spatial cost and the travel weights."""
        side = self.demand_side

        def of_costs(costs: CostGradient) -> Scalar:
            cost, travel = costs[0], side.travel._replace(weight=costs[1])
            return function(Dense(DemandSide(side.demand, cost, side.reward, travel), self.devices))

        return eqx.filter_grad(of_costs)((side.spatial_cost, side.travel.weight))

    def flows(self, net_reward: Pairs, smoothing: Blur) -> tuple[Pairs, Scalar]:
        """The mass that takes each pair, and the spatial cost of it all."""

        def visit(demand: Demand, trips: Trips, net_reward: TwoPart, smoothing: Blur) -> tuple:
            mass = demand[:, None] * trips.choose(net_reward, smoothing).share
            return trips.collect(mass), choice.charge(mass, trips.cost).sum()

        return self.fold(visit, TwoPart.of(net_reward), smoothing)

    def summary(self, ceiling: Scalar | float) -> CostSummary:
        """The extremes of the spatial costs. Those from `ceiling` up count as forbidden."""

        def visit(demand: Demand, trips: Trips, ceiling: Scalar) -> CostSummary:
            closeness = jnp.where(demand[:, None] > 0, -trips.length[None], -jnp.inf)
            nearest, lengths = (
                -trips.collect(closeness, jnp.maximum),
                CostRange.of(trips.length, ceiling),
            )
            if trips.stations is not None:
                lengths = lengths._replace(forbids=jnp.asarray(True))
            return CostSummary(nearest, lengths, jnp.zeros(0, nearest.dtype))

        return self._stack(visit, ceiling).merged().merged()

    def fold(
        self, visit: Callable[..., T], *shared: PyTree, merge: Callable = jnp.add, start: float = 0
    ) -> T:
        """Merge `visit` over all chunks: by default, sum it."""

        def on_shard(*args: PyTree) -> T:
            return _scan(*self._chunked(visit, *args), merge, start)

        return self.devices.merge(self.devices.each(on_shard, *self._shards(), shared), merge)

    def per_point(self, visit: Callable[..., Demand], *shared: PyTree) -> Array:
        """Gather a (types, points) result of each chunk into one (points, types) array."""
        points, types = self.demand_side.demand.shape
        results = self._stack(visit, *shared).mT.reshape(self.devices.count, -1, types)
        return results[:, : -(-points // self.devices.count)].reshape(-1, types)[:points]

    def _stack(self, visit: Callable[..., T], *shared: PyTree) -> T:
        """Stack `visit` of every chunk along two leading axes: (devices, chunks)."""
        return self.devices.each(
            lambda *args: jax.lax.map(*self._chunked(visit, *args)), *self._shards(), shared
        )

    def _shards(self) -> tuple[Chunk, tuple[SpatialCost, Travel]]:
        shard, side = self.devices.shard, self.demand_side
        points = (
            shard(side.demand, "constant"),
            shard(spatial.point_data(side.spatial_cost), "edge"),
        )
        return points, (spatial.without_points(side.spatial_cost), side.travel)

    def _chunked(
        self, visit: Callable[..., T], shard: Chunk, cost: tuple[SpatialCost, Travel], shared: tuple
    ) -> tuple[Callable[[Chunk], T], Chunk]:
        demand, data = shard
        terms = demand.shape[1] * spatial.options(cost[0])
        size = even_size(len(demand), max(self.devices.dense_terms // terms, _MIN_CHUNK))
        chunks = blocks(demand, size, "constant"), blocks(data, size, "edge")

        def on_chunk(chunk: Chunk) -> T:
            return visit(chunk[0].T, Trips.of(*cost, chunk[1].T), *shared)

        if len(chunks[0]) == 1:
            return on_chunk, chunks
        return jax.checkpoint(on_chunk, prevent_cse=False), chunks


def _scan(on_chunk: Callable[[Chunk], T], chunks: Chunk, merge: Callable, start: float = 0) -> T:
    """Merge the results of all chunks."""
    first = jax.tree.map(lambda x: x[0], chunks)
    if len(chunks[0]) == 1:
        return on_chunk(first)

    def step(total: PyTree, chunk: Chunk) -> tuple:
        return jax.tree.map(merge, total, on_chunk(chunk)), None

    shapes = jax.eval_shape(on_chunk, first)
    total = jax.tree.map(lambda x: jnp.full(x.shape, start, x.dtype), shapes)
    return jax.lax.scan(step, total, chunks)[0]
