"""A plan summed over areas, which are groups of demand points such as neighbourhoods."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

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
    for rows, chunk in solution.assignment_chunks():
        chunk = np.asarray(chunk)
        served_at_point[rows] = chunk.sum(-1)
        station_of_point[rows] = chunk.argmax(-1)
        x, j, i = np.nonzero(chunk > NEGLIGIBLE * demand[rows, :, None])
        mass = chunk[x, j, i].astype(float)
        cost = mass * np.asarray(problem.spatial_rows(rows))[x, i]
        parts.append(merge([((areas[rows][x] * types + j) * stations + i, mass, cost)]))
    key, mass, cost = merge(parts)
    group, station = np.divmod(key, stations)
    station_of_point[served_at_point < demand / 2] = -1
    station_of_point[demand == 0] = -2
    area, kind = np.divmod(group, types)
    return Catchments(area, kind, station, mass, cost, served_at_point, station_of_point)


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
