"""The one way in which the analyses read trips: on the host, a chunk of points at a time.

A point's options are all the stations, or only those that a `SparseCost` lists for it. Costs obey
the travel weights and limits, and masses count demand, whatever its duration.
"""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from stjax.analysis import host
from stjax.kernels.trips import Trips
from stjax.model import spatial
from stjax.model.demand import DemandSide
from stjax.model.problem import Problem, demand_side_of
from stjax.solvers.solution import Found, Solution, planned

Terms = Float[np.ndarray, "rows types options"]


class TripChunk(NamedTuple):
    """The trips that some points could make. Lists are padded with trips of infinite length."""

    rows: slice
    listed: Int[np.ndarray, "rows options"] | None  # None if the options are all stations, in order
    length: Float[np.ndarray, "rows options"]  # the spatial cost, before any weight or limit
    cost: Terms  # what a unit pays, or inf if it may not go

    @property
    def station(self) -> Int[np.ndarray, "rows options"]:
        if self.listed is None:
            return np.broadcast_to(np.arange(self.length.shape[1]), self.length.shape)
        return self.listed

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A value of each (station, type) pair, at each trip to that station."""
        return values.T[None] if self.listed is None else values[self.listed].swapaxes(1, 2)

    def add_to(self, totals: Float[np.ndarray, "stations types"], values: Terms) -> None:
        """Add the values of the trips to the totals of their stations."""
        if self.listed is None:
            totals += values.sum(0).T
        else:
            np.add.at(totals, self.listed, values.swapaxes(1, 2))


def possible_trips(problem: Problem) -> Iterator[TripChunk]:
    """The trips of every point."""
    return (chunk for chunk, _ in _read(problem, None))


def planned_trips(solution: Solution) -> Iterator[tuple[TripChunk, Terms]]:
    """The trips of every point, each chunk with the mass that the plan sends on them."""
    duration = host.durations(solution.problem)[:, None]
    for chunk, capacity_used in _read(solution.problem, solution._result):
        yield chunk, capacity_used / duration


def trips_between(
    problem: Problem,
    areas: Int[np.ndarray, " points"],
    area: Int[np.ndarray, " pairs"],
    station: Int[np.ndarray, " pairs"],
) -> Iterator[tuple[TripChunk, np.ndarray, np.ndarray, np.ndarray]]:
    """The trips that join some distinct pairs of an area and a station, which must be sorted.

    Each chunk comes with the row, the option and the pair of each such trip in it.
    """
    stations = problem.shape.stations
    keys = np.append(area * stations + station, np.iinfo(np.int64).max)
    for chunk in possible_trips(problem):
        key = areas[chunk.rows, None] * stations + chunk.station
        pair = np.searchsorted(keys, key)
        x, k = np.nonzero((keys[pair] == key) & np.isfinite(chunk.length))
        yield chunk, x, k, pair[x, k]


def _read(problem: Problem, result: Found | None) -> Iterator[tuple[TripChunk, np.ndarray]]:
    side, (points, types, _, _) = demand_side_of(problem), problem.shape
    size = min(max(host.CHUNK * points // side.terms, 1), points)
    weight = host.by_type(problem, problem.travel_weight)[:, None]
    for start in range(0, points, size):
        # The last window overlaps the one before it, so that all have one shape and one program.
        first = min(start, points - size)
        window = jax.device_get(_window(side, result, np.arange(first, first + size)))
        listed, length, allowed, mass = jax.tree.map(lambda x, at=start - first: x[at:], window)
        length = np.asarray(length, float)
        cost = length[:, None]
        if problem.travel_weight is not None or problem.travel_limit is not None:
            cost = np.where(allowed, weight * host.payable(cost), np.inf)
        cost = np.broadcast_to(cost, (len(length), types, length.shape[1]))
        yield TripChunk(slice(start, first + size), listed, length, cost), mass


@eqx.filter_jit
def _window(
    side: DemandSide, result: Found | None, rows: Int[Array | np.ndarray, " rows"]
) -> tuple:
    """The stations, lengths, permissions and planned capacity of some points' trips, by point."""
    side = side.rows(rows)
    if result is None:
        data = spatial.point_data(side.spatial_cost).T
        trips, mass = Trips.of(side.spatial_cost, side.travel, data), None
    else:
        trips, mass = planned(side, result.rows(rows))
    stations = None if trips.stations is None else trips.stations.astype(jnp.int32)
    arrays = stations, trips.length, trips.cost < jnp.inf, mass
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), arrays)
