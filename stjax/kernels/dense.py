"""The plain pass: every point against every station, a chunk of points at a time.

It solves small problems, checks the tiled pass, and is what JAX differentiates. `worth` is always
reward − η, with −inf where a (station, type) pair is shut.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from stjax.kernels import choice
from stjax.kernels.choice import Choice, Moments, Pairs, Scalar, Split
from stjax.kernels.devices import Devices, blocks, even_size
from stjax.model import spatial
from stjax.model.problem import Market, Span
from stjax.model.spatial import SpatialCost

T = TypeVar("T")
Demand = Float[Array, "types points"]
Costs = Float[Array, "stations points"]


class Survey(NamedTuple):
    """What the solver must know of the space side before it starts."""

    nearest: Pairs  # at most the cost of reaching any demand of the type; inf if none is in reach
    span: Span
    valid: Bool[Array, ""]  # no cost is NaN or −inf
    grain: Float[Array, " levels"]  # the cost across one point of each coarse level

    def merged(self) -> "Survey":
        """Combine the surveys that are stacked along the leading axis."""
        nearest, valid, grain = self.nearest.min(axis=0), self.valid.all(), self.grain.mean(axis=0)
        return Survey(nearest, self.span.merged(), valid, grain)


class Detail(NamedTuple):
    """How closely a pass follows the demand. Only an exact pass, at level 0, gives a plan."""

    level: Int[Array, ""]
    exact: Bool[Array, ""]


def scores(worth: Pairs, cost: Costs) -> Float[Array, "types stations points"]:
    return worth.T[:, :, None] - cost[None]


def choose(worth: Split, cost: Costs, smoothing: Scalar) -> Choice:
    return choice.choose(scores(worth.anchor, cost), worth.nudge.T, smoothing)


def surplus(worth: Pairs, cost: Costs, smoothing: Scalar | None) -> Demand:
    """What a unit of demand gains from its best station, or zero."""
    if smoothing is None:
        return choice.best(scores(worth, cost))
    return choose(Split.of(worth), cost, smoothing).value


class Dense(eqx.Module):
    """Passes over a market that skip nothing. Derivatives recompute each chunk, not store it."""

    market: Market
    devices: Devices = eqx.field(static=True)

    def fold(
        self, function: Callable[[Demand, Costs], T], merge: Callable = jnp.add, start: float = 0
    ) -> T:
        """Merge `function` over all chunks: by default, sum it."""

        def on_shard(shard: tuple[Array, Array]) -> T:
            visit, chunks = self._chunked(function, shard)
            first = jax.tree.map(lambda x: x[0], chunks)
            if len(chunks[0]) == 1:
                return visit(first)

            def step(total: T, chunk: tuple[Array, Array]) -> tuple[T, None]:
                return jax.tree.map(merge, total, visit(chunk)), None

            total = jax.tree.map(lambda x: jnp.full_like(x, start), jax.eval_shape(visit, first))
            return jax.lax.scan(step, total, chunks)[0]

        return self.devices.total(on_shard, self._shards(), merge)

    def stack(self, function: Callable[[Demand, Costs], T]) -> T:
        """Stack `function` of every chunk along two leading axes: (devices, chunks)."""
        return self.devices.each(
            lambda shard: jax.lax.map(*self._chunked(function, shard)), self._shards()
        )

    def per_point(self, function: Callable[[Demand, Costs], Demand]) -> Array:
        """Gather a (types, points) result of each chunk into one (points, types) array."""
        points, types = self.market.demand.shape
        results = self.stack(function).mT.reshape(self.devices.count, -1, types)
        return results[:, : -(-points // self.devices.count)].reshape(-1, types)[:points]

    def _shards(self) -> tuple[Array, Array]:
        data = spatial.point_data(self.market.spatial_cost)
        return self.devices.deal(self.market.demand, "constant"), self.devices.deal(data, "edge")

    def _chunked(
        self, function: Callable[[Demand, Costs], T], shard: tuple[Array, Array]
    ) -> tuple[Callable[[tuple[Array, Array]], T], tuple[Array, Array]]:
        demand, data = shard
        cost = self.market.spatial_cost
        pairs = demand.shape[1] * cost.shape[1]
        size = even_size(len(demand), max(self.devices.dense_terms // pairs, 64))
        chunks = blocks(demand, size, "constant"), blocks(data, size, "edge")

        def visit(chunk: tuple[Array, Array]) -> T:
            return function(chunk[0].T, spatial.evaluate(cost, chunk[1].T))

        return visit if len(chunks[0]) == 1 else jax.checkpoint(visit, prevent_cse=False), chunks

    def survey(self, ceiling: Scalar) -> Survey:
        def visit(demand: Demand, cost: Costs) -> Survey:
            nearest = jnp.where(demand[None] > 0, cost[:, None], jnp.inf).min(axis=-1)
            span = Span.of(cost, ceiling)
            return Survey(nearest, span, jnp.all(cost > -jnp.inf), jnp.zeros(0, cost.dtype))

        return self.stack(visit).merged().merged()

    def value(self, worth: Pairs, smoothing: Scalar | None = None) -> Scalar:
        """The space sum of (STB-D)."""
        return self.fold(lambda demand, cost: jnp.sum(demand * surplus(worth, cost, smoothing)))

    def surplus(self, worth: Pairs, smoothing: Scalar | None) -> Float[Array, "points types"]:
        return self.per_point(lambda _, cost: surplus(worth, cost, smoothing))

    def moments(self, worth: Split, smoothing: Scalar, detail: Detail, *, valued: bool) -> Moments:
        del detail  # this pass is always exact

        def visit(demand: Demand, cost: Costs) -> Moments:
            return choice.moments(choose(worth, cost, smoothing), demand, cost[None], valued=valued)

        return self.fold(visit)

    def flows(self, worth: Pairs, smoothing: Scalar) -> tuple[Pairs, Scalar]:
        """The mass that takes each pair, and the spatial cost of it all."""

        def visit(demand: Demand, cost: Costs) -> tuple[Pairs, Scalar]:
            mass = demand[:, None] * choose(Split.of(worth), cost, smoothing).share
            return mass.sum(axis=-1).T, choice.charge(mass, cost[None]).sum()

        return self.fold(visit)

    def cost_gradient(self, worth: Split, smoothing: Scalar, keep: Pairs) -> SpatialCost:
        """The gradient of the plan's spatial cost in the cost's own arrays, the plan held fixed."""

        def visit(demand: Demand, cost: Costs) -> Scalar:
            share = choose(worth, jax.lax.stop_gradient(cost), smoothing).share
            return choice.charge(demand[:, None] * keep.T[..., None] * share, cost[None]).sum()

        def total(cost: SpatialCost) -> Scalar:
            return eqx.tree_at(lambda d: d.market.spatial_cost, self, cost).fold(visit)

        return eqx.filter_grad(total)(self.market.spatial_cost)
