"""Checks of the structure that an optimal plan has.

A computed plan keeps a trace of mass in the wrong places, so no check counts single entries. Each
weighs the mass that breaks its rule by how badly it does, and compares that with a tolerance.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from stjax.analysis.barycenter import ot_space
from stjax.analysis.plan import Plan
from stjax.solvers.solution import Solution


@dataclass(frozen=True)
class Check:
    """The verdict of a check. It is true if the rule holds.

    Attributes:
        holds: Whether `breach` is within the tolerance.
        breach: A number without units: 0 if the rule is exact, and near 0.1 or more if ignored.
        where: The type or station that contributes most.
    """

    holds: bool
    breach: float
    where: str

    def __bool__(self) -> bool:
        return self.holds


def check_laguerre(plan: Solution | Plan, *, tolerance: float = 1e-4) -> Check:
    """Whether each type's service regions are generalised Laguerre cells.

    The breach is what demand would gain by moving to its own cell, over the plan's total cost.
    A solution's cells are those of its `eta`. For a `Plan`, one solve finds the best weights.
    """
    problem = plan.problem
    demand, schedule = np.asarray(problem.demand, float), _schedule(plan)
    reward = np.broadcast_to(np.asarray(problem.reward, float), problem.shape.types)
    flow = schedule.sum(-1)
    travel = _travel_by_type(plan)
    if isinstance(plan, Plan):
        best = ot_space(problem, flow).solution
        loss = travel - _travel_by_type(best)
    else:
        eta = np.where(flow > 0, np.asarray(plan.eta, float), 0)
        attained = (flow * (reward - eta)).sum(0) - travel
        loss = (demand * np.asarray(plan.surplus())).sum(0) - attained
        loss -= 100 * np.finfo(plan.flow.dtype).eps * abs(reward) * demand.sum(0)
    waiting = schedule * np.where(schedule > 0, np.asarray(problem.temporal_cost), 0)
    scale = abs(travel).sum() + abs(waiting).sum()
    return _verdict(np.maximum(loss, 0), scale, tolerance, "type")


def check_priority(
    plan: Solution | Plan, *, sensitivity: ArrayLike, times: ArrayLike, tolerance: float = 1e-4
) -> Check:
    """Whether, at each station and on each side of time 0, the more sensitive are nearer to it.

    This is optimal if all types prefer time 0 and a higher sensitivity means a steeper cost.

    Args:
        plan: A solution or a `Plan`.
        sensitivity: One number per type.
        times: The middle of each period, less the preferred time.
        tolerance: The largest breach that passes.
    """
    rank = -_spread_over_unit("sensitivity", sensitivity, plan.problem.shape.types)
    times = _vector("times", times, plan.problem.shape.periods)
    schedule = _schedule(plan)
    sides = (times <= 0, times >= 0)
    disorder = sum(_disorder(schedule[..., side], rank, abs(times[side])) for side in sides)
    return _verdict(np.asarray(disorder), _duration(schedule, times), tolerance, "station")


def check_order(plan: Solution | Plan, *, preferred: ArrayLike, tolerance: float = 1e-4) -> Check:
    """Whether each station serves the types in order of their `preferred` times.

    This is optimal if their costs are one strictly convex function, shifted. With a cost such as
    |t − τ| some optimal plans keep the order and others do not.
    """
    rank = _spread_over_unit("preferred", preferred, plan.problem.shape.types)
    times = np.arange(float(plan.problem.shape.periods))
    schedule = _schedule(plan)
    disorder = _disorder(schedule, rank, times)
    return _verdict(disorder, _duration(schedule, times), tolerance, "station")


def check_coverage(
    plan: Solution | Plan, *, sensitivity: ArrayLike, tolerance: float = 1e-4
) -> Check:
    """Whether, wherever a type is served, all less sensitive demand there is served too.

    This is optimal if the types share one reward and cost rises with sensitivity. It holds for all
    stations together: one station's regions need not be nested.
    """
    rank = _spread_over_unit("sensitivity", sensitivity, plan.problem.shape.types)
    above = np.maximum(rank[:, None] - rank[None, :], 0)
    demand = np.asarray(plan.problem.demand, float)
    served = _schedule(plan).sum()
    skipped = np.zeros(len(rank))
    for rows, chunk in plan.assignment_chunks():
        mass = np.asarray(chunk, float).sum(-1)
        total = demand[rows].sum(-1, keepdims=True)
        left = np.maximum(demand[rows] - mass, 0) / np.where(total > 0, total, 1)
        skipped += (mass @ above * left).sum(0)
    # A plan that serves only a trace of the demand breaks nothing.
    return _verdict(skipped, max(served, tolerance * demand.sum()), tolerance, "type")


def _disorder(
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
    return (pairs * overtaken).sum((1, 2)) / np.where(volume > 0, volume, 1)


def _duration(
    schedule: Float[np.ndarray, "stations types periods"], times: Float[np.ndarray, " periods"]
) -> float:
    """The mass served times the spread of its service times, which is at least one period."""
    mass = schedule.sum((0, 1))
    if len(times) == 1 or not mass.any():
        return 0.0
    spread = np.average(abs(times - np.average(times, weights=mass)), weights=mass)
    return float(mass.sum() * max(spread, np.diff(np.sort(times)).min()))


def _travel_by_type(plan: Solution | Plan) -> Float[np.ndarray, " types"]:
    travel = np.zeros(plan.problem.shape.types)
    for rows, chunk in plan.assignment_chunks():
        cost = np.asarray(plan.problem.spatial_rows(rows), float)
        travel += np.einsum("xji,xi->j", np.asarray(chunk), np.where(np.isinf(cost), 0, cost))
    return travel


def _verdict(parts: np.ndarray, scale: float, tolerance: float, axis: str) -> Check:
    if not tolerance >= 0:
        raise ValueError(f"tolerance must be zero or more, not {tolerance}.")
    total = float(parts.sum())
    breach = total / scale if scale > 0 else (np.inf if total > 0 else 0.0)
    return Check(bool(breach <= tolerance), float(breach), f"{axis} {parts.argmax()}")


def _schedule(plan: Solution | Plan) -> Float[np.ndarray, "stations types periods"]:
    schedule = np.asarray(plan.schedule, float)
    if not np.isfinite(schedule).all():
        raise ValueError("The solution has no plan to check: its solve failed.")
    return schedule


def _vector(name: str, value: ArrayLike, size: int) -> np.ndarray:
    array = np.asarray(value, float)
    if array.shape != (size,) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be {size} finite numbers, not {np.array2string(array)}.")
    return array


def _spread_over_unit(name: str, value: ArrayLike, size: int) -> np.ndarray:
    array = _vector(name, value, size)
    return (array - array.min()) / (np.ptp(array) or 1.0)
