"""The plain pass: every point against every station, a chunk of points at a time.

It solves small problems, checks the tiled pass, and is what JAX differentiates.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from stjax.kernels import choice
from stjax.kernels.choice import Choice, Pairs, Scalar, TwoPart
from stjax.kernels.devices import Devices, blocks, even_size
from stjax.kernels.space import AbstractSpace, CostSummary, Resolution, SpaceSums
from stjax.model import spatial
from stjax.model.problem import DemandSide
from stjax.model.ranges import CostRange
from stjax.model.spatial import SpatialCost

T = TypeVar("T")
Demand = Float[Array, "types points"]
Costs = Float[Array, "stations points"]
Chunk = tuple[Array, Array]  # demand, and the points' part of the cost

_MIN_CHUNK = 64  # points; fewer would not fill the vector units


def scores(net_reward: Pairs, cost: Costs) -> Float[Array, "types stations points"]:
    return net_reward.T[:, :, None] - cost[None]


def choose(net_reward: TwoPart, cost: Costs, smoothing: Scalar) -> Choice:
    return choice.choose(scores(net_reward.hi, cost), net_reward.lo.T, smoothing)


def _surplus(_: Demand, cost: Costs, net_reward: Pairs, smoothing: Scalar | None) -> Demand:
    if smoothing is None:
        return choice.best(scores(net_reward, cost))
    return choose(TwoPart.of(net_reward), cost, smoothing).value


class Dense(AbstractSpace):
    """Passes that skip nothing. Derivatives recompute each chunk rather than store it.

    Each pass calls `visit(demand, cost, *shared)` on chunks of points. On a mesh, every array that
    `visit` needs must come through `shared`.
    """

    demand_side: DemandSide
    devices: Devices = eqx.field(static=True)

    @property
    def terms_by_level(self) -> list[int]:
        return [self.demand_side.terms // self.devices.count]

    @property
    def always_exact(self) -> bool:
        return True

    def sums(
        self, net_reward: TwoPart, smoothing: Scalar, probe: Pairs, resolution: Resolution
    ) -> SpaceSums:
        def visit(
            demand: Demand, cost: Costs, net_reward: TwoPart, smoothing: Scalar, probe: Pairs
        ) -> SpaceSums:
            chosen = choose(net_reward, cost, smoothing)
            return SpaceSums(
                moments=choice.moments(chosen, demand, cost[None]),
                value=jnp.sum(demand * chosen.value),
                probed=jnp.sum(demand * choice.best(scores(probe, cost))),
            )

        return self.fold(visit, net_reward, smoothing, probe)

    def value(self, net_reward: Pairs, smoothing: Scalar | None = None) -> Scalar:
        return self.fold(
            lambda demand, *rest: jnp.sum(demand * _surplus(demand, *rest)), net_reward, smoothing
        )

    def surplus(self, net_reward: Pairs, smoothing: Scalar | None) -> Float[Array, "points types"]:
        return self.per_point(_surplus, net_reward, smoothing)

    def cost_gradient(self, net_reward: TwoPart, smoothing: Scalar, scale: Pairs) -> SpatialCost:
        def visit(
            demand: Demand, cost: Costs, net_reward: TwoPart, smoothing: Scalar, scale: Pairs
        ) -> Scalar:
            share = choose(net_reward, jax.lax.stop_gradient(cost), smoothing).share
            return choice.charge(demand[:, None] * scale.T[..., None] * share, cost[None]).sum()

        def total(cost: SpatialCost) -> Scalar:
            dense = eqx.tree_at(lambda dense: dense.demand_side.spatial_cost, self, cost)
            return dense.fold(visit, net_reward, smoothing, scale)

        return eqx.filter_grad(total)(self.demand_side.spatial_cost)

    def flows(self, net_reward: Pairs, smoothing: Scalar) -> tuple[Pairs, Scalar]:
        """The mass that takes each pair, and the spatial cost of it all."""

        def visit(demand: Demand, cost: Costs, net_reward: TwoPart, smoothing: Scalar) -> tuple:
            mass = demand[:, None] * choose(net_reward, cost, smoothing).share
            return mass.sum(axis=-1).T, choice.charge(mass, cost[None]).sum()

        return self.fold(visit, TwoPart.of(net_reward), smoothing)

    def summary(self, ceiling: Scalar | float) -> CostSummary:
        """The extremes of the costs. Those from `ceiling` up count as forbidden."""

        def visit(demand: Demand, cost: Costs, ceiling: Scalar) -> CostSummary:
            nearest = jnp.where(demand[None] > 0, cost[:, None], jnp.inf).min(axis=-1)
            return CostSummary(nearest, CostRange.of(cost, ceiling), jnp.zeros(0, cost.dtype))

        return self._stack(visit, ceiling).merged().merged()

    def fold(
        self, visit: Callable[..., T], *shared: PyTree, merge: Callable = jnp.add, start: float = 0
    ) -> T:
        """Merge `visit` over all chunks: by default, sum it."""

        def on_shard(*args: PyTree) -> T:
            on_chunk, chunks = self._chunked(visit, *args)
            first = jax.tree.map(lambda x: x[0], chunks)
            if len(chunks[0]) == 1:
                return on_chunk(first)

            def step(total: T, chunk: Chunk) -> tuple[T, None]:
                return jax.tree.map(merge, total, on_chunk(chunk)), None

            shapes = jax.eval_shape(on_chunk, first)
            total = jax.tree.map(lambda x: jnp.full(x.shape, start, x.dtype), shapes)
            return jax.lax.scan(step, total, chunks)[0]

        return self.devices.total(on_shard, *self._shards(), shared, merge=merge)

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

    def _shards(self) -> tuple[Chunk, SpatialCost]:
        shard, cost = self.devices.shard, self.demand_side.spatial_cost
        demand, data = self.demand_side.demand, spatial.point_data(cost)
        return (shard(demand, "constant"), shard(data, "edge")), spatial.without_points(cost)

    def _chunked(
        self, visit: Callable[..., T], shard: Chunk, cost: SpatialCost, shared: tuple
    ) -> tuple[Callable[[Chunk], T], Chunk]:
        demand, data = shard
        pairs = demand.shape[1] * cost.shape[1]
        size = even_size(len(demand), max(self.devices.dense_terms // pairs, _MIN_CHUNK))
        chunks = blocks(demand, size, "constant"), blocks(data, size, "edge")

        def on_chunk(chunk: Chunk) -> T:
            return visit(chunk[0].T, spatial.evaluate(cost, chunk[1].T), *shared)

        if len(chunks[0]) == 1:
            return on_chunk, chunks
        return jax.checkpoint(on_chunk, prevent_cse=False), chunks
