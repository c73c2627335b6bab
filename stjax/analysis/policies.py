"""Benchmark policies, which decide where first and when afterwards.

Where, blind to time:
    capacity: the least travel within each station's total capacity.
    distance: the nearest station that ever opens, however full. Ties are split evenly.
When, station by station, everyone in turn taking their cheapest period that has room:
    priority: in order of urgency.
    random: in random order, taken in expectation.

Each step sees only its own cost, and declines a trip or a period that alone costs more than the
reward. Whoever finds no room is unserved, and is drawn evenly from those of their type sent there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from stjax.model.problem import Problem
from stjax.solvers.solution import Solution
from stjax.solvers.solve import solve

_CHUNK = 2**21  # entries of the cost matrix held at once


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a policy achieves. Where coverage differs, compare `welfare`, not costs per head.

    Attributes:
        policy: Its name.
        spatial_cost: Per head served; NaN if nobody is. So are `temporal_cost` and `total_cost`.
        uncovered_share: The share of all demand that is unserved.
        uncovered_by_type: The part of that share which each type makes up.
        served: The mass served.
        welfare: Reward less costs, in total.
        flow: Mass served by station and type.
        schedule: Mass served by station, type and period.
    """

    policy: str
    spatial_cost: float
    temporal_cost: float
    total_cost: float
    uncovered_share: float
    uncovered_by_type: Float[np.ndarray, " types"]
    served: float
    welfare: float
    flow: Float[np.ndarray, "stations types"]
    schedule: Float[np.ndarray, "stations types periods"]


class _Sent(NamedTuple):
    """The mass that a spatial rule sends to each station, and its total travel cost."""

    mass: Float[np.ndarray, "stations types"]
    travel: Float[np.ndarray, "stations types"]


def compare_policies(
    solution: Solution, *, urgency: ArrayLike | None = None, tolerance: float | None = None
) -> tuple[Outcome, ...]:
    """The joint plan, `spatiotemporal`, followed by the four policies on the same problem.

    They are `capacity_priority`, `capacity_random`, `distance_priority` and `distance_random`.

    Args:
        solution: A solved problem, outside any JAX transform.
        urgency: One number per type; the highest books first. By default it is the mean change in
            the type's cost from one period it would accept to the next. Ties go to the type that
            accepts fewer periods, and then to the lower index.
        tolerance: That of the capacity rule's transport problem.
    """
    problem = solution.problem
    if not np.isfinite(solution.welfare):
        raise ValueError(f"The solution has no plan to compare. {solution.message}")
    cost = np.asarray(problem.temporal_cost, float)
    cost = np.where(cost <= _rewards(problem)[:, None], cost, np.inf)
    queue = _by_urgency(cost, urgency)
    capacity = np.asarray(problem.capacity, float)

    joint = np.asarray(solution.schedule, float)
    outcomes = [_outcome("spatiotemporal", problem, joint, float(solution.spatial_cost))]
    rules = {"capacity": _within_capacity(problem, tolerance), "distance": _to_nearest(problem)}
    for where, sent in rules.items():
        trip = sent.travel / np.where(sent.mass > 0, sent.mass, 1)
        schedules = {
            "priority": _book_in_turn(sent.mass, capacity, cost, queue),
            "random": _book_at_random(sent.mass, capacity, cost),
        }
        for when, schedule in schedules.items():
            travel = float((trip * schedule.sum(-1)).sum())
            outcomes.append(_outcome(f"{where}_{when}", problem, schedule, travel))
    return tuple(outcomes)


def _within_capacity(problem: Problem, tolerance: float | None) -> _Sent:
    # With time ignored, types of equal reward are one type.
    rewards, group = np.unique(_rewards(problem), return_inverse=True)
    members = group[:, None] == np.arange(len(rewards))
    demand, dtype = np.asarray(problem.demand), problem.demand.dtype
    pooled = demand @ members.astype(dtype)
    timeless = problem.replace(
        demand=pooled,
        capacity=problem.capacity.sum(1, keepdims=True),
        temporal_cost=np.zeros((len(rewards), 1), dtype),
        reward=rewards.astype(dtype),
    )
    sent = _Sent(*np.zeros((2, problem.shape.stations, problem.shape.types)))
    for rows, chunk in solve(timeless, tolerance=tolerance).assignment_chunks():
        share = np.asarray(chunk, float) / np.where(pooled[rows] > 0, pooled[rows], 1)[..., None]
        cost = np.asarray(problem.spatial_rows(rows), float)
        cost = np.where(np.isinf(cost), 0, cost)
        for pool, kinds in enumerate(members.T):
            mass = demand[rows][:, kinds]
            sent.mass[:, kinds] += share[:, pool].T @ mass
            sent.travel[:, kinds] += (share[:, pool] * cost).T @ mass
    return sent


def _to_nearest(problem: Problem) -> _Sent:
    demand, reward = np.asarray(problem.demand), _rewards(problem)
    opens = np.asarray(problem.capacity).any(1)
    sent = _Sent(*np.zeros((2, problem.shape.stations, problem.shape.types)))
    for rows in _chunks(problem):
        cost = np.where(opens, np.asarray(problem.spatial_rows(rows), float), np.inf)
        least = cost.min(1, keepdims=True)
        nearest = cost == least
        share = nearest / nearest.sum(1, keepdims=True)
        mass = np.where(least <= reward, demand[rows], 0)
        sent.mass[:] += share.T @ mass
        sent.travel[:] += share.T @ (mass * np.where(np.isinf(least), 0, least))
    return sent


def _book_in_turn(
    waiting: Float[np.ndarray, "stations types"],
    capacity: Float[np.ndarray, "stations periods"],
    cost: Float[np.ndarray, "types periods"],
    queue: Int[np.ndarray, " types"],
) -> Float[np.ndarray, "stations types periods"]:
    schedule = np.zeros((*waiting.shape, capacity.shape[1]))
    room = capacity.copy()
    for j in queue:
        wishes = np.argsort(cost[j], kind="stable")[: np.isfinite(cost[j]).sum()]
        free = room[:, wishes]
        booked = np.clip(waiting[:, j, None] - (free.cumsum(1) - free), 0, free)
        schedule[:, j, wishes] = booked
        room[:, wishes] -= booked
    return schedule


def _book_at_random(
    waiting: Float[np.ndarray, "stations types"],
    capacity: Float[np.ndarray, "stations periods"],
    cost: Float[np.ndarray, "types periods"],
) -> Float[np.ndarray, "stations types periods"]:
    """A random queue of many people: each type arrives at a steady rate over one unit of time."""
    (stations, types), periods = waiting.shape, capacity.shape[1]
    # An extra period, which never fills, takes those who accept none of the periods left.
    order = np.argsort(cost, axis=1, kind="stable")
    wishes = np.where(np.isinf(np.take_along_axis(cost, order, axis=1)), periods, order)
    wishes = np.pad(wishes, ((0, 0), (0, 1)), constant_values=periods)
    room = np.pad(capacity, ((0, 0), (0, 1)), constant_values=np.inf)
    schedule = np.zeros((stations, types, periods + 1))
    i, j = np.indices(waiting.shape)
    rank = np.zeros(waiting.shape, int)
    remaining = np.ones((stations, 1))
    # Each round runs every station until one of its periods fills or its queue ends.
    while remaining.any():
        while (full := room[i, wishes[j, rank]] <= 0).any():
            rank += full
        choice = wishes[j, rank]
        pace = np.zeros(room.shape)
        np.add.at(pace, (i, choice), waiting)
        with np.errstate(over="ignore"):
            lasts = np.divide(room, pace, out=np.full(room.shape, np.inf), where=pace > 0)
        step = np.minimum(lasts.min(1, keepdims=True), remaining)
        schedule[i, j, choice] += step * waiting
        room = np.where(lasts <= step, 0, room - step * pace)
        remaining -= step
    return schedule[..., :periods]


def _by_urgency(
    cost: Float[np.ndarray, "types periods"], urgency: ArrayLike | None
) -> Int[np.ndarray, " types"]:
    accepted = [row[np.isfinite(row)] for row in cost]
    if urgency is None:
        slopes = [abs(np.diff(row)).mean() if len(row) > 1 else np.inf for row in accepted]
        # Slopes that differ only by rounding are ties.
        urgency = [float(f"{slope:.5e}") for slope in slopes]
    urgency = np.asarray(urgency, float)
    if urgency.shape != (len(cost),) or np.isnan(urgency).any():
        raise ValueError(f"urgency must be {len(cost)} numbers, one per type.")
    return np.lexsort((np.array([len(row) for row in accepted]), -urgency))


def _outcome(policy: str, problem: Problem, schedule: np.ndarray, travel: float) -> Outcome:
    demand = np.asarray(problem.demand).sum(0, dtype=float)
    cost = np.asarray(problem.temporal_cost, float)
    waiting = float((schedule.sum(0) * np.where(np.isinf(cost), 0, cost)).sum())
    flow = schedule.sum(-1)
    served = float(flow.sum())
    uncovered = np.maximum(demand - flow.sum(0), 0) / (demand.sum() or 1.0)
    heads = served if served > 0 else np.nan
    return Outcome(
        policy=policy,
        spatial_cost=travel / heads,
        temporal_cost=waiting / heads,
        total_cost=(travel + waiting) / heads,
        uncovered_share=float(uncovered.sum()),
        uncovered_by_type=uncovered,
        served=served,
        welfare=float(_rewards(problem) @ flow.sum(0)) - travel - waiting,
        flow=flow,
        schedule=schedule,
    )


def _rewards(problem: Problem) -> Float[np.ndarray, " types"]:
    return np.broadcast_to(np.asarray(problem.reward, float), problem.shape.types)


def _chunks(problem: Problem) -> Iterator[slice]:
    points, _, stations, _ = problem.shape
    size = max(_CHUNK // stations, 1)
    return (slice(start, min(start + size, points)) for start in range(0, points, size))
