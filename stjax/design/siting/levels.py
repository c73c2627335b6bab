"""The demand as the bound passes over it: in chunks, and coarsened where there is much of it."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from stjax.kernels import ordering
from stjax.kernels.devices import Devices, even_size
from stjax.kernels.trips import Trips
from stjax.model import spatial
from stjax.model.demand import DemandSide
from stjax.model.sparse import Lists
from stjax.model.spatial import SpatialCost
from stjax.model.travel import Travel
from stjax.runtime import compiling

T = TypeVar("T")
ByPoint = Float[Array | np.ndarray, "chunks types size"]

_MERGED = 8  # points in one point of the next level; each level has to be compiled
_POINTS_PER_STATION = 3  # a level with fewer no longer tells the stations apart
_MIN_CHUNK = 64  # points; fewer would not fill the vector units
_SAMPLE = 256  # points that estimate a level's error


class Level(NamedTuple):
    """Some points that stand for the demand, in chunks that are padded with empty points."""

    demand: ByPoint
    data: Float[Array, "chunks features size"]  # the points' part of the spatial cost
    cost: SpatialCost  # the rest of it
    travel: Travel

    def map(self, visit: Callable[..., T], *by_point: ByPoint) -> T:
        """Stack `visit(demand, trips, *by_point)` of every chunk."""

        def on_chunk(chunk: tuple) -> T:
            demand, data, *rest = chunk
            return visit(demand, Trips.of(self.cost, self.travel, data), *rest)

        return jax.lax.map(on_chunk, (self.demand, self.data, *by_point))

    def refined(self, coarse: ByPoint) -> ByPoint:
        """Values on the next coarser level, repeated for the points of this one."""
        chunks, types, size = self.demand.shape
        rows = np.repeat(np.asarray(coarse).mT.reshape(-1, types), _MERGED, axis=0)
        return _chunked(rows[: chunks * size], size, "edge", chunks)


def levels_of(side: DemandSide, devices: Devices) -> tuple[list[Level], list[float]]:
    """The demand itself and ever coarser copies, with the error of each in units of cost.

    A coarse point has the demand of a run of neighbours, and the place of the middle one.
    """
    cost, (points, types) = side.spatial_cost, side.demand.shape
    demand, data = np.asarray(side.demand), np.asarray(spatial.point_data(cost))
    terms, shared = types * spatial.options(cost), spatial.without_points(cost)

    def level(demand: np.ndarray, data: np.ndarray) -> Level:
        size = even_size(len(demand), max(devices.chunk_terms // terms, _MIN_CHUNK))
        chunks = _chunked(demand, size, "constant"), _chunked(data, size, "edge")
        return Level(jax.device_put(chunks[0]), jax.device_put(chunks[1]), shared, side.travel)

    def worth_coarsening(points: int) -> bool:
        enough = points >= _MERGED * _POINTS_PER_STATION * cost.shape[1]
        return enough and points * terms > devices.dense_terms

    # Lists have few terms already, and their rows do not say which points are neighbours.
    if isinstance(cost, Lists) or not worth_coarsening(points):
        return [level(demand, data)], [0.0]
    order = np.asarray(_neighbourly_order(side))
    demand, data = demand[order], data[order]
    levels, errors, run = [level(demand, data)], [0.0], 1
    sample = np.linspace(0, points - 1, _SAMPLE).astype(int)
    while worth_coarsening(len(demand)):
        run *= _MERGED
        demand = np.add.reduceat(demand, np.arange(0, len(demand), _MERGED))
        middles = data[np.minimum(np.arange(len(demand)) * run + run // 2, points - 1)]
        levels.append(level(demand, middles))
        pairs = jax.device_put((data[sample], middles[sample // run]))
        errors.append(float(_typical_change(shared, side.travel, *pairs)))
    return levels, errors


def _chunked(rows: np.ndarray, size: int, mode: str, count: int | None = None) -> np.ndarray:
    """Rows as (chunks, columns, size), on the host so that nothing has to be compiled."""
    count = count or -(-len(rows) // size)
    padded = np.pad(rows, ((0, count * size - len(rows)), (0, 0)), mode)  # pyright: ignore
    return np.ascontiguousarray(padded.reshape(count, size, -1).mT)


@compiling.jit
def _neighbourly_order(side: DemandSide) -> Int[Array, " points"]:
    cost = side.spatial_cost
    ceiling = side.travel.ceiling(side.reward.max())
    return ordering.order(ordering.locate(cost, spatial.point_data(cost), ceiling))


@compiling.jit
def _typical_change(cost: SpatialCost, travel: Travel, before: Array, after: Array) -> Array:
    """The median change in the cost of a trip, which a huge stand-in for inf cannot upset."""
    change = abs(Trips.of(cost, travel, before.T).cost - Trips.of(cost, travel, after.T).cost)
    return jnp.nan_to_num(jnp.nanmedian(jnp.where(change < jnp.inf, change, jnp.nan)))
