"""What a plan means for people, in the units of the inputs, and what limits it."""

import contextlib
import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stjax.analysis import host
from stjax.analysis.access import Access, access
from stjax.analysis.areas import by_area
from stjax.io.tables.timeline import Timeline
from stjax.model.problem import Problem
from stjax.solvers.run import SolveError
from stjax.solvers.solution import Solution
from stjax.study.inputs.costs import trip_lengths
from stjax.study.inputs.timing import waiting_starts
from stjax.study.results.solved import SolvedStudy
from stjax.study.study import PosedStudy
from stjax.sweeps.decisions import Decision, solution_of

_FULL = 0.999
BRIEF = "`demand`, `served`, `travel_mean` and `waiting_mean`"


def starts_of_waiting(study: PosedStudy) -> Float[np.ndarray, "types periods"]:
    """With a table of costs, a type prefers the first of its cheapest periods."""
    preferred = None
    if study.config.temporal_cost.table is not None:
        cheapest = host.temporal_costs(study.whole).min(axis=0).argmin(axis=1)
        preferred = study.period_edges[cheapest, None]
    return waiting_starts(study.config, Timeline(study.config.time), preferred)


def measure_access(study: PosedStudy, solution: Solution) -> Access:
    """The travel and waiting in a solution of the study, and in any standing bookings."""
    booked, demand, areas = None, np.asarray(solution.problem.demand, float), study.area_of_point
    if (standing := study.standing) is not None:
        booked = (*standing.kept[:5], standing.travel / standing.kept.people)
        demand = demand + standing.at_points + standing.held
    waiting = study.period_edges[:-1] - starts_of_waiting(study)
    found = access(solution, areas=areas, waiting=waiting.clip(min=0), booked=booked)
    cost, journeys = study.config.spatial_cost, found._journeys
    length = trip_lengths(cost, journeys.length)
    return dataclasses.replace(
        found,
        demand=by_area(demand, areas, len(study.area_ids)),
        _journeys=journeys._replace(length=length, total=length * journeys.mass),
        _longest=np.array([trip_lengths(cost, found._longest[0]), found._longest[1]]),
    )


def in_brief(study: PosedStudy, solution: Solution) -> dict[str, float]:
    """The figures by which `words.contrast` tells two plans apart."""
    table = measure_access(study, solution).table(np.zeros(1, int))
    if study.config.spatial_cost.scale == 0:
        table["travel_mean"] *= np.nan
    return {
        key: float(table[key][0]) for key in ("demand", "served", "travel_mean", "waiting_mean")
    }


def what_if(plan: SolvedStudy, problem: Problem, capacity: np.ndarray) -> dict[str, float] | None:
    """The best plan at another capacity `in_brief`. A solve that fails costs only this answer."""
    other = problem.replace(capacity=jnp.asarray(capacity, problem.capacity.dtype))
    with contextlib.suppress(SolveError):
        return in_brief(
            plan.study, solution_of(plan.runner.solve(plan.study.keeping(Decision()), other))
        )
    return None


class Limits(NamedTuple):
    """Where and when the stations' capacity runs out. Only open stations and periods count."""

    stations: int
    ever_full: int
    always_full: list[str]
    periods: int
    all_full: int
    """The number of periods in which every station is full."""
    until: int | None
    """The last of those, if all periods before it are among them."""
    scarcest: int | None
    """The station where one more place is worth most, if it stands out."""


def find_limits(plan: SolvedStudy) -> Limits:
    is_open = plan.capacity > 1e-6 * plan.capacity.clip(max=plan.demand.sum()).max()
    has_room = is_open & (plan.used < _FULL * plan.capacity)
    stations, periods = np.flatnonzero(is_open.any(axis=1)), np.flatnonzero(is_open.any(axis=0))
    full = periods[~has_room.any(axis=0)[periods]]
    worth = np.asarray(plan.marginal.capacity_by_station)[stations]
    stands_out = len(worth) > 1 and worth.max() > 1.01 * np.median(worth)
    return Limits(
        stations=len(stations),
        ever_full=int((is_open & ~has_room).any(axis=1).sum()),
        always_full=[plan.study.station_names[i] for i in stations if not has_room[i].any()],
        periods=len(periods),
        all_full=len(full),
        until=int(full[-1]) if len(full) and full[-1] == periods[len(full) - 1] else None,
        scarcest=int(stations[worth.argmax()]) if stands_out else None,
    )
