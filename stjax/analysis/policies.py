"""Benchmark policies, which first route demand to stations and then book it into periods."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from stjax.analysis import host
from stjax.analysis.trips import planned_trips, possible_trips
from stjax.model.problem import Problem
from stjax.solvers.solution import Solution
from stjax.solvers.solve import solve


@dataclass(frozen=True, eq=False)
class PolicyOutcome:
    """What a policy achieves.

    The costs per head leave out the unserved. Where coverage differs, compare `welfare`.

    Attributes:
        policy: The name of the policy.
        spatial_cost: The spatial cost per head served, or NaN if nobody is served.
        temporal_cost: The temporal cost per head served.
        total_cost: The sum of those two costs.
        uncovered_share: The share of all demand that is unserved.
        uncovered_by_type: The part of that share which each type makes up.
        served: The mass served.
        welfare: The total reward less the total cost.
        flow: The mass served, by station and type.
        schedule: The mass served, by station, type and period.

    Examples:
        >>> joint = analysis.compare_policies(solution)[0]
        >>> print(joint.policy, f"{joint.total_cost:.2f}")
        spatiotemporal 0.40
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


class _Routing(NamedTuple):
    """The mass that a spatial rule sends to each station, and its total travel cost."""

    mass: Float[np.ndarray, "stations types"]
    travel: Float[np.ndarray, "stations types"]


def compare_policies(
    solution: Solution, *, urgency: ArrayLike | None = None, tolerance: float | None = None
) -> tuple[PolicyOutcome, ...]:
    """Compare the optimal plan with four policies that decide where first and when afterwards.

    | Decision | Rule | Meaning |
    |---|---|---|
    | Where | `capacity` | The least travel that keeps each station within its total capacity. |
    | Where | `distance` | The nearest station that ever opens, however full. Ties are split. |
    | When | `priority` | The most urgent book first, each taking the cheapest period with room. |
    | When | `random` | People book in random order, and the result is the expected schedule. |

    Each step sees only its own cost, and declines a trip or a period that alone costs more than the
    reward. Those who find no room are unserved, and are drawn evenly from their type at that
    station. Every policy keeps to the travel limits and durations, and sends nobody to a station
    that does not serve their type.

    Args:
        solution: A solved problem.
        urgency: One number for each type, of which the highest books first. By default it is the
            mean change in the type's cost from one period that it would accept to the next. Ties go
            to the type that accepts fewer periods, and then to the lower index.
        tolerance: The tolerance of the `capacity` rule's transport problem, as in `solve`.

    Returns:
        Five outcomes. The optimal plan comes first, under the name `spatiotemporal`.

    Examples:
        >>> for outcome in analysis.compare_policies(solution):
        ...     print(f"{outcome.policy:18} {outcome.welfare:.1f}")
        spatiotemporal     23.0
        capacity_priority  23.0
        capacity_random    22.0
        distance_priority  23.0
        distance_random    22.0
    """
    host.require_plan(solution, "compare")
    host.require_plain(problem := solution.problem, "The comparison with simpler policies")
    cost, duration = host.temporal_costs(problem), host.durations(problem)
    cost = np.where(cost <= host.rewards(problem)[:, None], cost, np.inf)
    queue = _by_urgency(cost, urgency)
    capacity = np.asarray(problem.capacity, float)

    joint = np.asarray(solution.schedule, float)
    outcomes = [_outcome("spatiotemporal", problem, joint, float(solution.spatial_cost))]
    rules = {"capacity": _within_capacity(problem, tolerance), "distance": _to_nearest(problem)}
    for where, routing in rules.items():
        trip = host.ratio(routing.travel, routing.mass)
        schedules = {
            "priority": _book_in_turn(routing.mass * duration, capacity, cost, queue),
            "random": _book_at_random(routing.mass * duration, capacity, cost),
        }
        for when, capacity_used in schedules.items():
            schedule = capacity_used / duration[:, None]
            travel = float((trip * schedule.sum(-1)).sum())
            outcomes.append(_outcome(f"{where}_{when}", problem, schedule, travel))
    return tuple(outcomes)


def _serves(problem: Problem) -> Bool[np.ndarray, "stations types"]:
    """Whether a station ever opens, and, if costs differ by station, does so for the type."""
    allowed = np.isfinite(host.temporal_costs(problem)) | (problem.temporal_cost.ndim == 2)
    return np.asarray((allowed & (np.asarray(problem.capacity) > 0)[:, None]).any(-1))


def _within_capacity(problem: Problem, tolerance: float | None) -> _Routing:
    """The routing of least travel that keeps each station within its total capacity."""
    # With time ignored, types with the same reward and rules are alike, and are pooled into one.
    names = ("reward", "travel_weight", "travel_limit", "duration")
    fields = {n: host.by_type(problem, v) for n in names if (v := getattr(problem, n)) is not None}
    serves = _serves(problem)
    traits = np.vstack([*fields.values(), serves])
    _, first, pool = np.unique(traits, axis=1, return_index=True, return_inverse=True)
    pool, demand, dtype = pool.ravel(), np.asarray(problem.demand), problem.demand.dtype
    pooled = demand @ (pool[:, None] == np.arange(len(first))).astype(dtype)
    barred = np.where(serves[:, first, None], 0, np.inf).astype(dtype)
    spatial_only = problem.replace(
        demand=pooled,
        capacity=problem.capacity.sum(1, keepdims=True),
        temporal_cost=barred if problem.temporal_cost.ndim == 3 else np.zeros_like(barred[0]),
        **{name: values[first].astype(dtype) for name, values in fields.items()},
    )
    routing = _Routing(np.zeros(serves.shape), np.zeros(serves.shape))
    for chunk, sent in planned_trips(solve(spatial_only, tolerance=tolerance)):
        mass = (
            sent[:, pool] * host.ratio(demand[chunk.rows], pooled[chunk.rows][:, pool])[..., None]
        )
        chunk.add_to(routing.mass, mass)
        chunk.add_to(routing.travel, mass * host.payable(chunk.cost)[:, pool])
    return routing


def _to_nearest(problem: Problem) -> _Routing:
    """The routing to the nearest station that serves the type, with ties split evenly."""
    demand, reward, serves = np.asarray(problem.demand), host.rewards(problem), _serves(problem)
    routing = _Routing(np.zeros(serves.shape), np.zeros(serves.shape))
    for chunk in possible_trips(problem):
        length = np.where(chunk.spread(serves), chunk.length[:, None], np.inf)
        nearest = (length == length.min(-1, keepdims=True)) & np.isfinite(length)
        nearest &= chunk.cost <= reward[:, None]
        mass = nearest * host.ratio(demand[chunk.rows], nearest.sum(-1))[..., None]
        chunk.add_to(routing.mass, mass)
        chunk.add_to(routing.travel, mass * np.where(nearest, chunk.cost, 0))
    return routing


def _book_in_turn(
    waiting: Float[np.ndarray, "stations types"],
    capacity: Float[np.ndarray, "stations periods"],
    cost: Float[np.ndarray, "stations types periods"],
    queue: Int[np.ndarray, " types"],
) -> Float[np.ndarray, "stations types periods"]:
    """The schedule if each type in `queue` takes its cheapest periods that still have room."""
    schedule = np.zeros((*waiting.shape, capacity.shape[1]))
    room, i = capacity.copy(), np.arange(len(capacity))[:, None]
    for j in queue:
        preferences = np.argsort(cost[:, j], kind="stable")
        free = np.where(np.isfinite(cost[i, j, preferences]), room[i, preferences], 0)
        booked = np.clip(waiting[:, j, None] - (free.cumsum(1) - free), 0, free)
        schedule[i, j, preferences] = booked
        room[i, preferences] -= booked
    return schedule


def _book_at_random(
    waiting: Float[np.ndarray, "stations types"],
    capacity: Float[np.ndarray, "stations periods"],
    cost: Float[np.ndarray, "stations types periods"],
) -> Float[np.ndarray, "stations types periods"]:
    """The fluid limit of a queue in random order, in which each type arrives at a steady rate."""
    (stations, types), periods = waiting.shape, capacity.shape[1]
    # An extra period, which never fills, takes those who accept none of the periods left.
    order = np.argsort(cost, axis=2, kind="stable")
    preferences = np.where(np.isinf(np.take_along_axis(cost, order, axis=2)), periods, order)
    preferences = np.pad(preferences, ((0, 0), (0, 0), (0, 1)), constant_values=periods)
    room = np.pad(capacity, ((0, 0), (0, 1)), constant_values=np.inf)
    schedule = np.zeros((stations, types, periods + 1))
    i, j = np.indices(waiting.shape)
    rank = np.zeros(waiting.shape, int)
    remaining = np.ones((stations, 1))
    # Each round runs every station until one of its periods fills or its queue ends.
    while remaining.any():
        while (full := room[i, preferences[i, j, rank]] <= 0).any():
            rank += full
        choice = preferences[i, j, rank]
        arrival_rate = np.zeros(room.shape)
        np.add.at(arrival_rate, (i, choice), waiting)
        with np.errstate(over="ignore"):
            time_to_fill = np.divide(
                room, arrival_rate, out=np.full(room.shape, np.inf), where=arrival_rate > 0
            )
        step = np.minimum(time_to_fill.min(1, keepdims=True), remaining)
        schedule[i, j, choice] += step * waiting
        room = np.where(time_to_fill <= step, 0, room - step * arrival_rate)
        remaining -= step
    return schedule[..., :periods]


def _by_urgency(
    cost: Float[np.ndarray, "stations types periods"], urgency: ArrayLike | None
) -> Int[np.ndarray, " types"]:
    """The types in the order in which they book."""
    accepted = np.isfinite(cost)
    if urgency is None:
        slopes = []
        for j in range(cost.shape[1]):
            station, period = np.nonzero(accepted[:, j])
            steps = np.diff(cost[station, j, period])[np.diff(station) == 0]
            slopes.append(abs(steps).mean() if steps.size else np.inf)
        # Slopes that differ only by rounding are ties.
        urgency = [float(f"{slope:.5e}") for slope in slopes]
    urgency = np.asarray(urgency, float)
    if urgency.shape != (cost.shape[1],) or np.isnan(urgency).any():
        raise ValueError(f"urgency must be {cost.shape[1]} numbers, one per type.")
    return np.lexsort((accepted.any(0).sum(-1), -urgency))


def _outcome(policy: str, problem: Problem, schedule: np.ndarray, travel: float) -> PolicyOutcome:
    demand = np.asarray(problem.demand).sum(0, dtype=float)
    waiting = float((schedule * host.payable(problem.temporal_cost)).sum())
    flow = schedule.sum(-1)
    served = float(flow.sum())
    uncovered = np.maximum(demand - flow.sum(0), 0) / (demand.sum() or 1.0)
    served_or_nan = served if served > 0 else np.nan
    return PolicyOutcome(
        policy=policy,
        spatial_cost=travel / served_or_nan,
        temporal_cost=waiting / served_or_nan,
        total_cost=(travel + waiting) / served_or_nan,
        uncovered_share=float(uncovered.sum()),
        uncovered_by_type=uncovered,
        served=served,
        welfare=float(host.rewards(problem) @ flow.sum(0)) - travel - waiting,
        flow=flow,
        schedule=schedule,
    )
