"""A plan summed over areas, which are groups of demand points such as neighbourhoods."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from stjax.analysis.trips import planned_trips
from stjax.solvers.solution import Solution

# A plan has mass on every allowed pair; a share below this is only due to smoothing.
NEGLIGIBLE = 1e-9


class Catchments(NamedTuple):
    """Who goes where: one entry per (area, type, station) in use, in that order."""

    area: Int[np.ndarray, " entries"]
    type: Int[np.ndarray, " entries"]
    station: Int[np.ndarray, " entries"]
    served: Float[np.ndarray, " entries"]
    spatial_cost: Float[np.ndarray, " entries"]
    """The total over those served, with the travel weights."""
    served_at_point: Float[np.ndarray, "points types"]
    station_of_point: Int[np.ndarray, "points types"]
    """Where most go: -1 if most are unserved, -2 if there is no demand."""


def catchments(solution: Solution, areas: Int[np.ndarray, " points"]) -> Catchments:
    """Sum the plan over each area's points, a chunk of points at a time."""
    problem = solution.problem
    _, types, stations, _ = problem.shape
    demand = np.asarray(problem.demand)
    served_at_point = np.zeros(demand.shape)
    station_of_point = np.zeros(demand.shape, np.int32)
    parts = []
    for chunk, mass in planned_trips(solution):
        rows, station = chunk.rows, chunk.station
        served_at_point[rows] = mass.sum(-1)
        station_of_point[rows] = np.take_along_axis(station, mass.argmax(-1), axis=1)
        x, j, k = np.nonzero(mass > NEGLIGIBLE * demand[rows, :, None])
        key, sent = (areas[rows][x] * types + j) * stations + station[x, k], mass[x, j, k]
        parts.append(merge([(key, sent, sent * chunk.cost[x, j, k])]))
    key, mass, cost = merge(parts)
    group, station = np.divmod(key, stations)
    station_of_point[served_at_point < demand / 2] = -1
    station_of_point[demand == 0] = -2
    area, kind = np.divmod(group, types)
    return Catchments(area, kind, station, mass, cost, served_at_point, station_of_point)


def area_numbers(areas: ArrayLike | None, points: int) -> Int[np.ndarray, " points"]:
    """The checked area of each point. By default each point is an area of its own."""
    numbers = np.arange(points) if areas is None else np.asarray(areas)
    if numbers.shape != (points,) or numbers.dtype.kind not in "iu" or numbers.min() < 0:
        raise ValueError(f"areas must be {points} integers from 0 upwards, one for each point.")
    return numbers.astype(np.int64)


def by_area(
    values: Float[np.ndarray, "points types"], areas: Int[np.ndarray, " points"], count: int
) -> Float[np.ndarray, "areas types"]:
    """Sum `values` over the points of each of `count` areas."""
    return np.stack([np.bincount(areas, column, count) for column in values.T], axis=1)


def merge(
    parts: Sequence[Sequence[np.ndarray]], how: Sequence[np.ufunc] = (np.add, np.add)
) -> tuple[np.ndarray, ...]:
    """Join tables of (key, *columns) into one with sorted keys, reducing columns by `how`."""
    key, *columns = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.argsort(key, kind="stable")
    first = np.flatnonzero(np.diff(key[order], prepend=-1))
    reduced = (f.reduceat(column[order], first) for f, column in zip(how, columns, strict=True))
    return key[order[first]], *reduced
