"""The fast pass: the sums of `dense`, over only the terms that can matter."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from stjax.kernels import choice, curvature, heavy, tiles, worklist
from stjax.kernels.choice import Blur, Choice, Moments, Pairs, Scalar, TwoPart
from stjax.kernels.dense import Dense
from stjax.kernels.devices import Devices
from stjax.kernels.grouped import Grouped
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
from stjax.kernels.tiles import Tiles
from stjax.kernels.worklist import MANY_WIDTHS, Chunk
from stjax.model import spatial
from stjax.model.demand import DemandSide
from stjax.model.sparse import Lists
from stjax.model.spatial import SpatialCost
from stjax.model.travel import Travel

T = TypeVar("T")

_MANY_STATIONS = 256
_COUPLINGS_PER_STATION = 100  # on the coarsest level, so that a sampled Hessian connects them all
_COARSE_SAMPLES = 2  # times as many on a coarse level, whose few points average out less noise
_TYPICAL_CANDIDATES = 2  # for each point and type, in the passes that take the time


class Tiled(AbstractSpace):
    """Passes over tiles. They are not differentiable: derivatives come from `Dense`."""

    cost: SpatialCost
    travel: Travel
    shards: Tiles
    devices: Devices = eqx.field(static=True)
    valued: bool = eqx.field(static=True)  # whether `sums` takes the logarithms for its value
    sparse: bool = eqx.field(static=True)  # whether the curvature is a graph

    @property
    def terms_by_level(self) -> list[int]:
        *_, types, size = self.shards.demand.shape
        tiles = [end - start for start, end in itertools.pairwise(self.shards.starts)]
        return [count * size * types * _TYPICAL_CANDIDATES for count in tiles]

    @property
    def always_exact(self) -> bool:
        return False

    def sums(
        self, net_reward: TwoPart, smoothing: Blur, probe: Pairs, resolution: Resolution
    ) -> SpaceSums:
        parts = self._each(_Shard.sums, net_reward, smoothing, probe, resolution)
        return SpaceSums.of(parts, self.devices, tangent_of(net_reward, probe, smoothing))

    def value(self, net_reward: Pairs) -> Scalar:
        return self.devices.merge(self._each(_Shard.value, net_reward))

    def surplus(self, net_reward: Pairs, smoothing: Blur | None) -> Float[Array, "points types"]:
        return self._joined(self._each(_Shard.surplus, net_reward, smoothing))

    def cells(self, net_reward: Pairs) -> Int[Array, "points types"]:
        return self._joined(self._each(_Shard.cells, net_reward))

    def cost_gradient(self, net_reward: TwoPart, smoothing: Blur, scale: Pairs) -> CostGradient:
        *shared, by_point = self._each(_Shard.cost_gradient, net_reward, smoothing, scale)
        by_cost, by_weight = jax.tree.map(lambda x: x.sum(axis=0), shared)
        return spatial.with_point_data(by_cost, self._joined(by_point)), by_weight

    def _each(self, method: Callable[..., T], *args: PyTree) -> T:
        """Run a method of `_Shard` on each device, and stack the results."""
        points = -(-self.cost.shape[0] // self.devices.count)
        settings = points, self.devices, self.valued, self.sparse

        def on_shard(tiles: Tiles, cost: SpatialCost, travel: Travel, args: tuple) -> T:
            return method(_Shard(tiles, cost, travel, *settings), *args)

        cost = spatial.without_points(self.cost)
        return self.devices.each(on_shard, self.shards, cost, self.travel, args)

    def _joined(self, rows: Float[Array, "devices rows n"]) -> Float[Array, "points n"]:
        return rows.reshape(-1, rows.shape[-1])[: self.cost.shape[0]]


class _Shard(NamedTuple):
    """One device's part of each pass."""

    tiles: Tiles
    cost: SpatialCost  # without its points, which are in the tiles
    travel: Travel
    points: int
    devices: Devices
    valued: bool
    sparse: bool

    def value(self, net_reward: Pairs) -> Scalar:
        def visit(total: Array, chunk: Chunk, _: bool) -> Array:
            return total.at[chunk.tiles].add(jnp.sum(chunk.demand * choice.best(chunk.scores), -1))

        zero = jnp.zeros(self.tiles.starts[1], net_reward.dtype)
        return self.fold(visit, zero, TwoPart.of(net_reward), margin=0.0).sum()

    def sums(
        self, net_reward: TwoPart, smoothing: Blur, probe: Pairs, resolution: Resolution
    ) -> PartialSums:
        def screened() -> PartialSums:
            return self._screened_sums(net_reward, smoothing, probe, resolution)

        def plain() -> PartialSums:
            demand, data = (
                x[self.tiles.starts[-2] :].mT.reshape(-1, x.shape[1])
                for x in (self.tiles.demand, self.tiles.data)
            )
            side = DemandSide(demand, spatial.with_point_data(self.cost, data), probe, self.travel)
            dense = Dense(side, dataclasses.replace(self.devices, mesh=None, dense_terms=2**22))
            return jax.tree.map(lambda x: x[0], dense.partial_sums(net_reward, smoothing, probe))

        # On the coarsest level all stations compete. Among hundreds, their coupling is then formed
        # far sooner by one large product than tile by tile.
        top = len(self.tiles.starts) - 2
        if self.sparse or len(probe) <= _MANY_STATIONS or not top:
            return screened()
        return jax.lax.cond(resolution.level == top, plain, screened)

    def _screened_sums(
        self, net_reward: TwoPart, smoothing: Blur, probe: Pairs, resolution: Resolution
    ) -> PartialSums:
        stations, types = probe.shape
        # Long runs of additions lose digits, so sums are spread over lanes and added up at the end.
        lanes = min(max(2**14 // (stations * types), 1), 256)
        samples = resolution.samples * jnp.where(resolution.level > 0, _COARSE_SAMPLES, 1)

        def visit(total: tuple[Array, PyTree], chunk: Chunk, decided: bool) -> tuple[Array, PyTree]:
            sums, coupling = total
            if decided:
                flow = chunk.demand.sum(axis=-1, keepdims=True)
                cost = choice.charge(chunk.demand[:, None], chunk.cost).sum(axis=-1)
                found = Moments(flow, cost, 0 * flow, 0 * flow, 0 * flow if self.sparse else None)
                value, probed = (flow * net - cost for net in (chunk.hi + chunk.lo, chunk.probe))
            else:
                chosen = chunk.choose(smoothing)
                if self.sparse:
                    own = choice.of_types(smoothing, chunk.types, None)
                    tangent = tangent_of(TwoPart(chunk.hi, chunk.lo), chunk.probe, own)
                    chosen = chosen.along(tangent[..., None])
                found = choice.moments(chosen, chunk.demand, chunk.cost, diagonal=self.sparse)
                first = (np.arange(chunk.hi.shape[1]) == 0)[None]  # takes all of an item's gain
                value, probed = (
                    jnp.where(first, jnp.sum(chunk.demand * gain, axis=-1, keepdims=True), 0)
                    for gain in (chosen.value, choice.best(chunk.probe[..., None] - chunk.cost))
                )
                if self.sparse:
                    coupling = _add_neighbours(coupling, chunk, chosen, samples)
                else:
                    coupling = _add_products(coupling, chunk, chosen, stations, self.devices)
            lane = jax.lax.rem(chunk.tiles, np.uint32(lanes))
            slot = (lane[:, None] * stations + chunk.stations) * types + chunk.types[:, None]
            columns = jax.tree.leaves((found, probed, value if self.valued else None))
            if self.devices.waits:
                slot = jnp.where(_is_real(chunk), slot, len(sums))
            return sums.at[slot].add(jnp.stack(columns, axis=-1), mode="drop"), coupling

        sums = jnp.zeros((lanes * stations * types, 5 + self.sparse + self.valued), probe.dtype)
        if self.sparse:
            coupling = Table.empty(net_reward)
        else:
            coupling = jnp.zeros(types * stations**2, probe.dtype)
        inexact = _inexact_margin(stations) * smoothing.max()
        margin = jnp.where(resolution.exact, _margin(smoothing), inexact)
        options = {"probe": probe, "widths": MANY_WIDTHS, "level": resolution.level}
        options["products"] = not self.sparse
        sums, coupling = self.fold(visit, (sums, coupling), net_reward, margin=margin, **options)

        columns = iter(jnp.unstack(sums.reshape(lanes, stations, types, -1).sum(axis=0), axis=-1))
        moments = Moments._make(
            [*itertools.islice(columns, 4), next(columns) if self.sparse else None]
        )
        probed, value = next(columns).sum(), next(columns, 0 * probe).sum()
        if isinstance(coupling, Table):
            return PartialSums(moments, value, probed, None, coupling)
        return PartialSums(
            moments, value, probed, coupling.reshape(types, stations, stations), None
        )

    def surplus(self, net_reward: Pairs, smoothing: Blur | None) -> Float[Array, "rows types"]:
        zero = jnp.zeros((), net_reward.dtype)
        if smoothing is None:
            return self.per_point(lambda chunk: choice.best(chunk.scores), zero, net_reward, 0.0)
        margin = _margin(smoothing)
        return self.per_point(lambda chunk: chunk.choose(smoothing).value, zero, net_reward, margin)

    def cells(self, net_reward: Pairs) -> Int[Array, "rows types"]:
        def winner(chunk: Chunk) -> Array:
            station = jnp.take_along_axis(chunk.stations, chunk.scores.argmax(axis=1), axis=1)
            return jnp.where(choice.best(chunk.scores) > 0, station.astype(jnp.int32), -1)

        return self.per_point(winner, jnp.int32(-1), net_reward, 0.0)

    def per_point(
        self, find: Callable[[Chunk], Array], fill: Array, net_reward: Pairs, margin: Scalar | float
    ) -> Array:
        """What `find` gives for each point and type, or `fill` where no station is a candidate."""

        def visit(total: Array, chunk: Chunk, _: bool) -> Array:
            # Padding repeats real points and items, so it writes the same value again.
            return total.at[self.tiles.rows[chunk.tiles], chunk.types[:, None]].set(find(chunk))

        start = jnp.full((self.points, net_reward.shape[1]), fill)
        return self.fold(visit, start, TwoPart.of(net_reward), margin=margin, skip_empty=False)

    def cost_gradient(
        self, net_reward: TwoPart, smoothing: Blur, scale: Pairs
    ) -> tuple[SpatialCost, Float[Array, " types"] | None, Float[Array, "rows features"]]:
        def visit(total: tuple, chunk: Chunk, decided: bool) -> tuple:
            by_cost, by_weight, by_point = total
            mass = chunk.demand[:, None] * scale[chunk.stations, chunk.types[:, None], None]
            if not decided:
                mass *= chunk.choose(smoothing).share
            if self.travel.weight is not None:
                by_weight = by_weight.at[chunk.types].add(
                    choice.charge(mass, chunk.length).sum((1, 2))
                )
                mass *= self.travel.weight[chunk.types, None, None]
            if not isinstance(self.cost, spatial.AbstractPairCost):
                return (
                    by_cost,
                    by_weight,
                    by_point.at[chunk.tiles[:, None], chunk.stations].add(mass),
                )

            def charged(inputs: tuple[SpatialCost, Array]) -> Scalar:
                cost = jax.vmap(spatial.evaluate, (None, 0, 0))(*inputs, chunk.stations)
                return choice.charge(mass, cost).sum()

            in_cost, in_data = eqx.filter_grad(charged)((self.cost, self.tiles.data[chunk.tiles]))
            by_cost = jax.tree.map(jnp.add, by_cost, in_cost)
            return by_cost, by_weight, by_point.at[chunk.tiles].add(in_data)

        data = self.tiles.data[: self.tiles.starts[1]]
        inputs = eqx.filter(self.cost, eqx.is_inexact_array), self.travel.weight, data
        zero = jax.tree.map(jnp.zeros_like, inputs)
        by_cost, by_weight, by_point = self.fold(visit, zero, net_reward, margin=_margin(smoothing))
        unsorted = jnp.zeros((self.points, data.shape[1]), data.dtype)
        return by_cost, by_weight, unsorted.at[self.tiles.rows].add(by_point.mT)

    def fold(
        self, visit: Callable[[T, Chunk, bool], T], total: T, net_reward: TwoPart, **options: Any
    ) -> T:
        return worklist.fold(
            visit, total, self.tiles, self.cost, self.travel, net_reward, self.devices, **options
        )


def _add_products(
    coupling: Float[Array, " entries"],
    chunk: Chunk,
    chosen: Choice,
    stations: int,
    devices: Devices,
) -> Float[Array, " entries"]:
    """Add a chunk's Σ μ p pᵀ to the flattened blocks of all types."""
    products = choice.coupling(chosen, chunk.demand)
    if chunk.stations.shape[1] == stations:
        return coupling.reshape(-1, stations, stations).at[chunk.types].add(products).ravel()
    row = chunk.types[:, None] * stations + chunk.stations
    entry = row[:, :, None] * stations + chunk.stations[:, None]
    for axis in (1, 2) if devices.waits else ():
        entry = jnp.where(jnp.expand_dims(_is_real(chunk), axis), entry, len(coupling))
    return coupling.at[entry].add(products, mode="drop")


def _is_real(chunk: Chunk) -> Bool[Array, "items width"]:
    """Padding repeats one place, so on a GPU its atomic adds would collide. Scatters drop it.

    A CPU adds the padding's zeros sooner than it can test for them. An item's first candidate
    always stays, since it carries the item's value.
    """
    is_first = (np.arange(chunk.hi.shape[1]) == 0)[None]
    return chunk.real[:, None] & (is_first | (chunk.hi > -jnp.inf))


def _add_neighbours(table: Table, chunk: Chunk, chosen: Choice, samples: Array | int) -> Table:
    size = chunk.demand.shape[-1]
    item = chunk.tiles * table.key.shape[1] + chunk.types
    seed = item[:, None] * size + jnp.arange(size, dtype=jnp.uint32)[None]

    def station_of(option: Array) -> Array:
        return jnp.take_along_axis(chunk.stations[..., None], option, axis=1, mode="clip")

    rivals = _rivals(len(table.key))
    return table.add(chosen, chunk.demand, chunk.types, station_of, seed, rivals, samples)


def _rivals(stations: int) -> int:
    """How many of a point's stations enter a sampled Hessian.

    All the stations on a line from a point are nearly tied. With too few of them in the sample,
    Newton's steps overshoot: among 2,500 stations, 4 fail and 6 suffice, and among 10,000, 8 barely
    do. Their cost grows with their square.
    """
    return min(max(math.isqrt(stations) // 16 + 3, 6), 12)


def _margin(smoothing: Blur) -> Scalar:
    """A station that trails by this much has a share below any tolerance that can be met.

    That is 1e-11 in float64 and 2e-6 in float32, with two more ε to allow for the low part of η.
    """
    return (2 + math.log(1e11 if smoothing.dtype == jnp.float64 else 5e5)) * smoothing.max()


def _inexact_margin(stations: int) -> float:
    """An inexact pass drops the stations that trail by this many ε.

    Each has a share under 0.1%, and all of them together under 5%. The total counts where thousands
    trail opting out by about as much: flows would jump as they are dropped, and mislead the steps.
    """
    return max(7.0, math.log(stations) + 3)


def prepare(
    demand_side: DemandSide,
    ceiling: Scalar,
    devices: Devices,
    *,
    coarsen: bool = True,
    valued: bool = False,
) -> tuple[AbstractSpace, CostSummary]:
    """The quicker pass for a problem of this size, and a summary of what the types pay to travel.

    A trip that costs `ceiling` or more can never pay.
    """
    cost, travel = demand_side.spatial_cost, demand_side.travel
    if isinstance(cost, Lists) and cost.layout is not None:
        plain = Dense(demand_side, devices)
        return Grouped.of(plain, cost.layout), plain.summary(travel.ceiling(ceiling)).paid(travel)
    points, stations = cost.shape
    if not curvature.is_sparse(points, stations, devices.tuning):
        return _prepare(demand_side, ceiling, devices, coarsen, valued, sparse=False)
    rest, excess, rows = heavy.split(demand_side, devices)
    space, summary = _prepare(rest, ceiling, devices, coarsen, valued, sparse=True)
    return heavy.WithHeavy(space, excess, rows), summary


def _prepare(
    demand_side: DemandSide,
    ceiling: Scalar,
    devices: Devices,
    coarsen: bool,
    valued: bool,
    *,
    sparse: bool,
) -> tuple[AbstractSpace, CostSummary]:
    cost, travel = demand_side.spatial_cost, demand_side.travel
    ceiling, listed = travel.ceiling(ceiling), isinstance(cost, Lists)
    if listed or demand_side.terms <= devices.dense_terms * devices.count:
        dense = Dense(demand_side, devices, sparse)
        return dense, dense.summary(ceiling).paid(travel)

    fewest = _COUPLINGS_PER_STATION / _rivals(cost.shape[1]) ** 2 if sparse else 0.5

    def build(shard: tuple[Array, Array], cost: SpatialCost, ceiling: Scalar) -> tuple:
        return tiles.build(cost, *shard, ceiling, devices, fewest=fewest if coarsen else math.inf)

    shard = devices.shard
    points = shard(demand_side.demand, "constant"), shard(spatial.point_data(cost), "edge")
    shards, summaries = devices.each(build, points, spatial.without_points(cost), ceiling)
    return Tiled(cost, travel, shards, devices, valued, sparse), summaries.merged().paid(travel)
