"""The plain pass: every point against every station, a chunk of points at a time.

It solves small problems, checks the tiled pass, and is what JAX differentiates. `worth` is always
reward − η, with −inf where a (station, type) pair is shut.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from stjax.kernels import choice
from stjax.kernels.choice import Choice, Moments, Pairs, Scalar, Split
from stjax.kernels.devices import Devices, blocks, even_size
from stjax.model import spatial
from stjax.model.problem import Market, Span
from stjax.model.spatial import SpatialCost

T = TypeVar("T")
Demand = Float[Array, "types points"]
Costs = Float[Array, "stations points"]
Chunk = tuple[Array, Array]  # demand, and the points' part of the cost


class Survey(NamedTuple):
    """What the solver must know of the space side before it starts."""

    nearest: Pairs  # at most the cost of reaching any demand of the type; inf if none is in reach
    span: Span
    valid: Bool[Array, ""]  # no cost is NaN or −inf
    grain: Float[Array, " levels"]  # the error in cost that each coarse level brings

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


def _surplus(_: Demand, cost: Costs, worth: Pairs, smoothing: Scalar | None) -> Demand:
    if smoothing is None:
        return choice.best(scores(worth, cost))
    return choose(Split.of(worth), cost, smoothing).value


class Dense(eqx.Module):
    """Passes over a market that skip nothing. Derivatives recompute each chunk, not store it.

    Each pass calls `visit(demand, cost, *shared)` on chunks of points. On a mesh, every array that
    `visit` needs must come through `shared`.
    """

    market: Market
    devices: Devices = eqx.field(static=True)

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

        return self.devices.total(on_shard, *self._dealt(), shared, merge=merge)

    def stack(self, visit: Callable[..., T], *shared: PyTree) -> T:
        """Stack `visit` of every chunk along two leading axes: (devices, chunks)."""
        return self.devices.each(
            lambda *args: jax.lax.map(*self._chunked(visit, *args)), *self._dealt(), shared
        )

    def per_point(self, visit: Callable[..., Demand], *shared: PyTree) -> Array:
        """Gather a (types, points) result of each chunk into one (points, types) array."""
        points, types = self.market.demand.shape
        results = self.stack(visit, *shared).mT.reshape(self.devices.count, -1, types)
        return results[:, : -(-points // self.devices.count)].reshape(-1, types)[:points]

    def _dealt(self) -> tuple[Chunk, SpatialCost]:
        deal, cost = self.devices.deal, self.market.spatial_cost
        shards = deal(self.market.demand, "constant"), deal(spatial.point_data(cost), "edge")
        return shards, spatial.without_points(cost)

    def _chunked(
        self, visit: Callable[..., T], shard: Chunk, cost: SpatialCost, shared: tuple
    ) -> tuple[Callable[[Chunk], T], Chunk]:
        demand, data = shard
        pairs = demand.shape[1] * cost.shape[1]
        size = even_size(len(demand), max(self.devices.dense_terms // pairs, 64))
        chunks = blocks(demand, size, "constant"), blocks(data, size, "edge")

        def on_chunk(chunk: Chunk) -> T:
            return visit(chunk[0].T, spatial.evaluate(cost, chunk[1].T), *shared)

        if len(chunks[0]) == 1:
            return on_chunk, chunks
        return jax.checkpoint(on_chunk, prevent_cse=False), chunks

    def survey(self, ceiling: Scalar) -> Survey:
        def visit(demand: Demand, cost: Costs, ceiling: Scalar) -> Survey:
            nearest = jnp.where(demand[None] > 0, cost[:, None], jnp.inf).min(axis=-1)
            span = Span.of(cost, ceiling)
            return Survey(nearest, span, jnp.all(cost > -jnp.inf), jnp.zeros(0, cost.dtype))

        return self.stack(visit, ceiling).merged().merged()

    def value(self, worth: Pairs, smoothing: Scalar | None = None) -> Scalar:
        """The space sum of (STB-D)."""
        return self.fold(
            lambda demand, *rest: jnp.sum(demand * _surplus(demand, *rest)), worth, smoothing
        )

    def surplus(self, worth: Pairs, smoothing: Scalar | None) -> Float[Array, "points types"]:
        """What a unit of demand gains from its best station, or zero."""
        return self.per_point(_surplus, worth, smoothing)

    def moments(self, worth: Split, smoothing: Scalar, detail: Detail, *, valued: bool) -> Moments:
        del detail  # this pass is always exact

        def visit(demand: Demand, cost: Costs, worth: Split, smoothing: Scalar) -> Moments:
            return choice.moments(choose(worth, cost, smoothing), demand, cost[None], valued=valued)

        return self.fold(visit, worth, smoothing)

    def flows(self, worth: Pairs, smoothing: Scalar) -> tuple[Pairs, Scalar]:
        """The mass that takes each pair, and the spatial cost of it all."""

        def visit(demand: Demand, cost: Costs, worth: Split, smoothing: Scalar) -> tuple:
            mass = demand[:, None] * choose(worth, cost, smoothing).share
            return mass.sum(axis=-1).T, choice.charge(mass, cost[None]).sum()

        return self.fold(visit, Split.of(worth), smoothing)

    def cost_gradient(self, worth: Split, smoothing: Scalar, keep: Pairs) -> SpatialCost:
        """The gradient of the plan's spatial cost in the cost's own arrays, the plan held fixed."""

        def visit(
            demand: Demand, cost: Costs, worth: Split, smoothing: Scalar, keep: Pairs
        ) -> Scalar:
            share = choose(worth, jax.lax.stop_gradient(cost), smoothing).share
            return choice.charge(demand[:, None] * keep.T[..., None] * share, cost[None]).sum()

        def total(cost: SpatialCost) -> Scalar:
            dense = eqx.tree_at(lambda dense: dense.market.spatial_cost, self, cost)
            return dense.fold(visit, worth, smoothing, keep)

        return eqx.filter_grad(total)(self.market.spatial_cost)
