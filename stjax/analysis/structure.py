"""Checks of the structure that the paper proves for optimal plans."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from stjax.analysis import host
from stjax.analysis.barycenter import ot_space
from stjax.analysis.continuous import in_slots, require_periods
from stjax.analysis.plan import Plan
from stjax.analysis.trips import Terms, TripChunk, planned_trips
from stjax.model.problem import Problem
from stjax.solvers.solution import Solution
from stjax.theory.linear import LinearSolution


@dataclass(frozen=True)
class Check:
    """The verdict of a check, which counts as true if the rule holds.

    A computed plan keeps a trace of mass in the wrong places, so a check does not count single
    entries. It weighs the mass that breaks its rule by how badly that mass does so.

    Attributes:
        holds: Whether `breach` is within the tolerance.
        breach: A number without units. It is 0 if the rule holds exactly, and about 0.1 or more if
            the plan ignores the rule.
        where: The type or station that contributes most to the breach.

    Examples:
        >>> check = analysis.check_order(solution, preferred=[1, 0])
        >>> bool(check), check.where
        (False, 'station 0')
    """

    holds: bool
    breach: float
    where: str

    def __bool__(self) -> bool:
        return self.holds


def check_laguerre(plan: Solution | LinearSolution | Plan, *, tolerance: float = 1e-4) -> Check:
    """Check that each type's service regions are Laguerre cells (the paper's Proposition 2).

    The cell of station i for type j holds the points at which δ[x,i] + η[i,j] is least, and below
    the reward. Here δ is what the type pays, with its travel weight and limit. The breach is what
    demand would gain by moving to its own cell, divided by the plan's total cost.

    Args:
        plan: A solution, whose weights are its `eta`, or a `Plan`, for which one solve finds the
            best weights.
        tolerance: The largest breach that passes.

    Examples:
        >>> analysis.check_laguerre(solution).holds
        True
    """
    plan = plan if isinstance(plan, Plan) else in_slots(plan)
    schedule, problem = _schedule(plan), plan.problem
    demand, reward = np.asarray(problem.demand, float), host.rewards(problem)
    flow = schedule.sum(-1)
    travel = travel_by_type(plan)
    if isinstance(plan, Plan):
        best = ot_space(problem, flow).solution
        loss = travel - travel_by_type(best)
    else:
        eta = np.where(flow > 0, np.asarray(plan.eta, float), 0)
        attained = (flow * (reward - eta)).sum(0) - travel
        loss = (demand * np.asarray(plan.surplus())).sum(0) - attained
        loss -= 100 * np.finfo(plan.flow.dtype).eps * abs(reward) * demand.sum(0)
    waiting = schedule * host.payable(problem.temporal_cost)
    scale = abs(travel).sum() + abs(waiting).sum()
    return _verdict(np.maximum(loss, 0), scale, tolerance, "type")


def check_priority(
    plan: Solution | Plan, *, sensitivity: ArrayLike, times: ArrayLike, tolerance: float = 1e-4
) -> Check:
    """Check that more sensitive types are served nearer to time 0 (the paper's Proposition 3).

    The rule applies within each station and on each side of time 0. An optimal plan obeys it if all
    types prefer time 0 and a higher sensitivity means a steeper cost. Unequal durations, or
    temporal costs whose shape differs by station, void the proposition and raise `ValueError`.

    Args:
        plan: A solution or a `Plan`.
        sensitivity: One number for each type.
        times: The middle of each period, less the preferred time.
        tolerance: The largest breach that passes.

    Examples:
        >>> analysis.check_priority(solution, sensitivity=[3, 1], times=[0, 1]).holds
        True
    """
    schedule = _schedule(plan)
    _require_assumptions(plan.problem, "Sorting by urgency (Proposition 3)")
    rank = -_normalised("sensitivity", sensitivity, plan.problem.shape.types)
    times = vector("times", times, plan.problem.shape.periods)
    sides = (times <= 0, times >= 0)
    inversions = sum(_inversions(schedule[..., side], rank, abs(times[side])) for side in sides)
    return _verdict(np.asarray(inversions), _duration(schedule, times), tolerance, "station")


def check_order(plan: Solution | Plan, *, preferred: ArrayLike, tolerance: float = 1e-4) -> Check:
    """Check that each station serves types in order of preferred time (the paper's Proposition 5).

    An optimal plan obeys the rule if the types' costs are shifts of one strictly convex function.
    With a cost such as |t − τ|, some optimal plans keep the order, and `keep_order` gives one.
    Unequal durations, or temporal costs whose shape differs by station, raise `ValueError`.

    Args:
        plan: A solution or a `Plan`.
        preferred: The preferred time of each type.
        tolerance: The largest breach that passes.

    Examples:
        >>> analysis.check_order(solution, preferred=[0, 1]).holds
        True
    """
    schedule = _schedule(plan)
    _require_assumptions(plan.problem, "Sorting by preferred time (Proposition 5)")
    rank = _normalised("preferred", preferred, plan.problem.shape.types)
    times = np.arange(float(plan.problem.shape.periods))
    inversions = _inversions(schedule, rank, times)
    return _verdict(inversions, _duration(schedule, times), tolerance, "station")


def check_coverage(
    plan: Solution | Plan, *, sensitivity: ArrayLike, tolerance: float = 1e-4
) -> Check:
    """Check that less sensitive types are covered more widely (the paper's Proposition 4).

    Wherever a type is served, all the less sensitive demand there should be served too.

    An optimal plan obeys the rule if the types share one reward and cost rises with sensitivity.
    The rule is about all stations together, as the regions of a single station need not be nested.
    Types that differ in travel weight, travel limit or duration raise `ValueError`, and so do
    temporal costs that differ by station.

    Args:
        plan: A solution or a `Plan`.
        sensitivity: One number for each type.
        tolerance: The largest breach that passes.

    Examples:
        >>> analysis.check_coverage(solution, sensitivity=[3, 1]).holds
        True
    """
    served = _schedule(plan).sum()
    _require_assumptions(plan.problem, "Nested coverage (Proposition 4)", in_space=True)
    rank = _normalised("sensitivity", sensitivity, plan.problem.shape.types)
    above = np.maximum(rank[:, None] - rank[None, :], 0)
    demand = np.asarray(plan.problem.demand, float)
    skipped = np.zeros(len(rank))
    for chunk, sent in _trips(plan):
        rows, mass = chunk.rows, sent.sum(-1)
        total = demand[rows].sum(-1, keepdims=True)
        left = host.ratio(np.maximum(demand[rows] - mass, 0), total)
        skipped += (mass @ above * left).sum(0)
    # A plan that serves only a trace of the demand breaks nothing.
    return _verdict(skipped, max(served, tolerance * demand.sum()), tolerance, "type")


def _require_assumptions(problem: Problem, result: str, *, in_space: bool = False) -> None:
    """Refuse a problem with a rule under which an optimal plan need not obey `result`."""
    host.require_plain(problem, result)
    for name in ("duration", "travel_weight", "travel_limit") if in_space else ("duration",):
        values = host.by_type(problem, getattr(problem, name))
        if (values != values[0]).any():
            raise ValueError(
                f"{result} assumes that all types have the same {name}, but here it is "
                f"{values.tolist()}. An optimal plan need not obey it."
            )
    if problem.temporal_cost.ndim == 2:
        return
    cost = host.temporal_costs(problem)
    noise = 100 * np.finfo(problem.temporal_cost.dtype).eps * abs(host.payable(cost)).max()
    # Within a station, the order ignores a constant of each type, and the types that never come.
    compared = np.isfinite(cost).any(-1) | in_space
    if not in_space:
        cost = cost - host.payable(cost.min(-1, keepdims=True))
    first = cost[compared.argmax(0), np.arange(problem.shape.types)]
    if not np.isclose(cost, first, rtol=0, atol=noise)[compared].all():
        raise ValueError(
            f"{result} assumes that waiting costs the same at every station, but here "
            "temporal_cost differs by station. An optimal plan need not obey it."
        )


def _inversions(
    schedule: Float[np.ndarray, "stations types periods"],
    rank: Float[np.ndarray, " types"],
    times: Float[np.ndarray, " periods"],
) -> Float[np.ndarray, " stations"]:
    """Σ Δrank·Δtime over pairs of units with the lower rank served later, per unit served."""
    order = np.argsort(times)
    schedule, steps = schedule[..., order], np.diff(times[order])
    # lead[i,k,t]: the mass of type k that is served before period t, times how long before.
    lead = np.cumsum(np.cumsum(schedule, axis=-1)[..., :-1] * steps, axis=-1)
    pairs = schedule[..., 1:] @ lead.swapaxes(1, 2)
    volume = schedule.sum((1, 2))
    overtaken = np.maximum(rank[None, :] - rank[:, None], 0)
    return host.ratio((pairs * overtaken).sum((1, 2)), volume)


def _duration(
    schedule: Float[np.ndarray, "stations types periods"], times: Float[np.ndarray, " periods"]
) -> float:
    """The mass served times the spread of its service times, which is at least one period."""
    mass = schedule.sum((0, 1))
    if len(times) == 1 or not mass.any():
        return 0.0
    spread = np.average(abs(times - np.average(times, weights=mass)), weights=mass)
    return float(mass.sum() * max(spread, np.diff(np.sort(times)).min()))


def travel_by_type(plan: Solution | Plan) -> Float[np.ndarray, " types"]:
    travel = np.zeros(plan.problem.shape.types)
    for chunk, mass in _trips(plan):
        travel += np.einsum("xjk,xjk->j", mass, host.payable(chunk.cost))
    return travel


def _trips(plan: Solution | Plan) -> Iterator[tuple[TripChunk, Terms]]:
    return plan._trips() if isinstance(plan, Plan) else planned_trips(plan)


def _verdict(parts: np.ndarray, scale: float, tolerance: float, axis: str) -> Check:
    if not tolerance >= 0:
        raise ValueError(f"tolerance must be zero or more, not {tolerance}.")
    total = float(parts.sum())
    breach = total / scale if scale > 0 else (np.inf if total > 0 else 0.0)
    return Check(bool(breach <= tolerance), float(breach), f"{axis} {parts.argmax()}")


def _schedule(plan: Solution | Plan) -> Float[np.ndarray, "stations types periods"]:
    if not isinstance(plan, Plan):
        require_periods(plan)
        host.require_plan(plan, "check")
    return np.asarray(plan.schedule, float)


def vector(name: str, value: ArrayLike, size: int) -> np.ndarray:
    array = np.asarray(value, float)
    if array.shape != (size,) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be {size} finite numbers, not {np.array2string(array)}.")
    return array


def _normalised(name: str, value: ArrayLike, size: int) -> np.ndarray:
    """The values, shifted and scaled to run from 0 to 1."""
    array = vector(name, value, size)
    return (array - array.min()) / (np.ptp(array) or 1.0)
