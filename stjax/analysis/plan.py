"""A plan that did not come from the solver, for the structure checks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from stjax.analysis import host
from stjax.analysis.lots import cheapest_lots, taken
from stjax.analysis.trips import Terms, TripChunk, possible_trips
from stjax.model.problem import Problem

_SLACK = 1e-5  # of the mass served: room for a plan stored in float32


@dataclass(frozen=True, eq=False, init=False)
class Plan:
    """A feasible plan of your own, such as current practice, to pass to the checks.

    A plan that exceeds a demand, a capacity or a resource, or uses a forbidden pair, raises
    `ValueError`.

    Args:
        problem: The problem that it is a plan for.
        assignment: The mass served, by point, type and station.
        schedule: The mass served, by station, type and period. It must have the same flows.

    Examples:
        Here routine demand fills the first period at station 0, so the urgent type has to wait.

        >>> plan = analysis.Plan(
        ...     problem,
        ...     assignment=[[[1, 0], [3, 0]], [[0, 1], [0, 0]]],
        ...     schedule=[[[0, 1], [2, 1]], [[1, 0], [0, 0]]],
        ... )
        >>> check = analysis.check_priority(plan, sensitivity=[3, 1], times=[0, 1])
        >>> check.holds, check.where
        (False, 'station 0')
    """

    problem: Problem
    schedule: Float[np.ndarray, "stations types periods"]
    _assignment: Float[np.ndarray, "points types stations"]

    def __init__(self, problem: Problem, *, assignment: ArrayLike, schedule: ArrayLike) -> None:
        points, types, stations, periods = problem.shape
        assignment = _masses("assignment", assignment, (points, types, stations))
        schedule = _masses("schedule", schedule, (stations, types, periods))
        forbidden = np.ones(assignment.shape, bool)
        for chunk in possible_trips(problem):
            x, j, k = np.nonzero(np.isfinite(chunk.cost))
            forbidden[chunk.rows][x, j, chunk.station[x, k]] = False
        used, late = host.load(problem, schedule), np.zeros(schedule.shape, bool)
        for j, lags in enumerate(problem.visits or ()):
            late[:, j, periods - lags[-1] :] = True
        i, j, t = np.nonzero(schedule)
        _, uses = taken(problem, i, j, t, schedule[i, j, t])
        drawn = zip(problem.resources or (), uses, strict=True)
        short = [use - cheapest_lots(each, use).sum(axis=0) for each, use in drawn]
        excesses = {
            "assignment exceeds the demand": assignment.sum(-1) - np.asarray(problem.demand),
            "schedule exceeds the capacity": used - np.asarray(problem.capacity),
            "assignment and schedule differ in flow": abs(assignment.sum(0).T - schedule.sum(-1)),
            "assignment uses a forbidden pair": np.where(forbidden & (assignment > 0), np.inf, 0),
            "schedule uses a forbidden period": np.where(
                (np.isinf(problem.temporal_cost) | late) & (schedule > 0), np.inf, 0
            ),
            "schedule overdraws a resource": np.reshape(short, uses.shape),
        }
        for fault, excess in excesses.items():
            if np.maximum(excess, 0).sum() > _SLACK * schedule.sum():
                place = [int(k) for k in np.unravel_index(excess.argmax(), excess.shape)]
                raise ValueError(f"The {fault} (see index {place}).")
        object.__setattr__(self, "problem", problem)
        object.__setattr__(self, "schedule", schedule)
        object.__setattr__(self, "_assignment", assignment)

    def assignment_chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The assignment in the form that `Solution` gives it."""
        yield slice(0, len(self._assignment)), self._assignment

    def _trips(self) -> Iterator[tuple[TripChunk, Terms]]:
        """The trips in the form that `planned_trips` gives those of a solution."""
        for chunk in possible_trips(self.problem):
            mass = np.take_along_axis(self._assignment[chunk.rows], chunk.station[:, None], axis=2)
            yield chunk, np.where(np.isfinite(chunk.cost), mass, 0)


def _masses(name: str, value: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(value, float)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}.")
    if not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError(f"{name} must be finite and zero or more.")
    return array
