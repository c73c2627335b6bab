"""Answers that owe nothing to the solver: linear programs, and formulas written in NumPy."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import logsumexp

import stjax
from stjax.model.spatial import power_of


class Optimum(NamedTuple):
    welfare: float
    plan: np.ndarray  # (points, types, stations, periods)
    cost: float
    scale: np.ndarray


def arrays(problem):
    """Demand, capacity, spatial cost, temporal cost and reward by type, in float64."""
    cost = problem.spatial_cost
    if isinstance(cost, stjax.Distance):
        offsets = np.float64(cost.points)[:, None] - np.float64(cost.stations)[None]
        cost = float(cost.scale) * np.linalg.norm(offsets, axis=-1) ** float(power_of(cost))
    elif isinstance(cost, stjax.PairCost):
        cost = problem.spatial_rows(slice(None))
    elif isinstance(cost, stjax.SparseCost):
        cost, listed = np.full(cost.shape, np.inf), cost
        cost[listed.points, listed.stations] = listed.costs
    reward = np.broadcast_to(problem.reward, problem.shape.types)
    fields = problem.demand, problem.capacity, cost, problem.temporal_cost, reward
    return [np.array(field, dtype=float) for field in fields]


def ruled_arrays(problem):
    """As `arrays`, with the costs that are paid, by type and station; and then the durations."""
    demand, capacity, spatial, temporal, reward = arrays(problem)
    _, types, stations, periods = problem.shape
    weight, limit, duration = (
        np.broadcast_to(np.float64(default if rule is None else rule), types)
        for rule, default in [
            (problem.travel_weight, 1),
            (problem.travel_limit, np.inf),
            (problem.duration, 1),
        ]
    )
    allowed = np.isfinite(spatial[:, None]) & (spatial[:, None] <= limit[:, None])
    paid = np.where(allowed, weight[:, None] * np.where(allowed, spatial[:, None], 0), np.inf)
    temporal = np.broadcast_to(temporal, (stations, types, periods))
    return demand, capacity, paid, temporal, reward, duration


def primal_lp(problem, *, budget=None, unit_cost=1.0, lower=0.0, upper=np.inf):
    """(STM) by HiGHS, one variable per point, type, station and period; with a budget, (CA)."""
    demand, capacity, spatial, temporal, reward, duration = ruled_arrays(problem)
    points, types, stations, periods = problem.shape
    cost = spatial[..., None] + temporal.swapaxes(0, 1)[None]
    value = reward[None, :, None, None] - cost
    x, j, i, t = np.nonzero(value > 0)
    ones, columns = np.ones(len(x)), np.arange(len(x))
    by_demand = sparse.coo_array((ones, (x * types + j, columns)), (points * types, len(x)))
    by_slot = sparse.coo_array(
        (duration[j], (i * periods + t, columns)), (stations * periods, len(x))
    )
    slots = np.arange(stations * periods)
    profile = sparse.coo_array((capacity.ravel(), (slots, slots // periods)))
    if budget is None:
        budget, lower, upper = stations, 1.0, 1.0
    unit_cost, lower, upper = (np.broadcast_to(v, stations) for v in (unit_cost, lower, upper))
    unit = max(value.max(initial=0) / 1e4, 1)  # HiGHS's tolerances are absolute
    result = linprog(
        np.r_[-value[x, j, i, t] / unit, np.zeros(stations)],
        A_ub=sparse.block_array([[by_demand, None], [by_slot, -profile], [None, unit_cost[None]]]),
        b_ub=np.r_[demand.ravel(), np.zeros(stations * periods), budget],
        bounds=np.c_[np.r_[0 * ones, lower], np.r_[np.inf * ones, upper]],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    assert result.status == 0, result.message
    plan = np.zeros(value.shape)
    plan[x, j, i, t] = result.x[: len(x)]
    return Optimum(
        -result.fun * unit, plan, plan[x, j, i, t] @ cost[x, j, i, t], result.x[len(x) :]
    )


def dual_objective(problem, eta, smoothing=None):
    """(STB-D), or its smoothed form."""
    demand, capacity, spatial, temporal, reward, duration = ruled_arrays(problem)
    eta = np.float64(eta)

    def best(scores):
        scores = np.concatenate([scores, np.zeros((*scores.shape[:-1], 1))], axis=-1)
        return (
            scores.max(-1) if smoothing is None else smoothing * logsumexp(scores / smoothing, -1)
        )

    prices = best((eta[:, None, :] - temporal.mT) / duration)
    surplus = duration * best(((reward - eta).T[None] - spatial) / duration[:, None])
    return np.sum(capacity * prices) + np.sum(demand * surplus)


KINDS = (
    "sensitivities",
    "preferred",
    "table",
    "scarce",
    "balanced",
    "low_reward",
    "reward_by_type",
    "forbidden",
    "closed",
)


def random_problem(
    seed, kind="sensitivities", *, shape=(24, 3, 4, 6), matrix=False, dtype=np.float64
):
    """A seeded problem on a 10 by 10 square. `shape` is (points, types, stations, periods)."""
    rng = np.random.default_rng(seed)
    points, types, stations, periods = shape
    places, sites = rng.uniform(0, 10, (points, 2)), rng.uniform(0, 10, (stations, 2))
    demand = rng.uniform(0.1, 1, (points, types))
    capacity = rng.uniform(0.2, 1, (stations, periods)) * rng.uniform(0.3, 1, (stations, 1))
    capacity *= {"scarce": 0.5, "balanced": 1.0}.get(kind, 1.3) * demand.sum() / capacity.sum()
    times = (np.arange(periods) + 0.5) * 6 / periods
    temporal = rng.uniform(0.1, 2, (types, 1)) * times
    spatial = np.linalg.norm(places[:, None] - sites[None], axis=-1)
    reward = 4.0 if kind == "low_reward" else 30.0
    if kind == "preferred":
        temporal = 0.3 * (times - rng.uniform(0, 6, (types, 1))) ** 2
    if kind == "table":
        temporal = rng.uniform(-1, 8, (types, periods))
        spatial = rng.uniform(0, 10, (points, stations))
    if kind == "reward_by_type":
        reward = rng.uniform(3, 20, types).astype(dtype)
    if kind == "forbidden":
        temporal[rng.random(temporal.shape) < 0.3] = np.inf
        spatial[rng.random(spatial.shape) < 0.4] = np.inf
    if kind == "closed":
        capacity[rng.random(capacity.shape) < 0.3] = 0
        demand[rng.random(demand.shape) < 0.3] = 0
    cost = stjax.Distance(places.astype(dtype), sites.astype(dtype))
    return stjax.Problem(
        demand=demand.astype(dtype),
        capacity=capacity.astype(dtype),
        spatial_cost=spatial.astype(dtype) if matrix else cost,
        temporal_cost=temporal.astype(dtype),
        reward=reward,
    )
