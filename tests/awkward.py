"""Seeded problems of the kinds that are hardest on a solver: ties, extremes and exact balance."""

import jax
import numpy as np

import stjax
from tests.oracles import arrays

FAMILIES = (
    "whole_numbers",
    "reward_equals_cost",
    "equal_costs",
    "heavy_tails",
    "forbidden",
    "exact_balance",
    "unequal_rewards",
    "mixed",
)


def awkward_problem(seed, family, shape, dtype=np.float64):
    """One problem of a family. `shape` is (points, types, stations, periods)."""
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    points, types, stations, periods = shape
    traits = {family}
    if family == "mixed":
        traits = {name for name in FAMILIES if rng.random() < 0.35}

    demand = rng.uniform(0, 10, (points, types))
    capacity = rng.uniform(0, 1, (stations, periods))
    spatial, temporal = rng.uniform(0, 10, (points, stations)), rng.uniform(0, 5, (types, periods))
    reward = np.full(types, rng.choice([4.0, 8.0, 30.0]))
    if "heavy_tails" in traits:
        demand, capacity = (rng.lognormal(0, 3, x.shape) for x in (demand, capacity))
        spatial, temporal = (rng.lognormal(0, 2.5, x.shape) for x in (spatial, temporal))
        reward = np.full(types, rng.lognormal(2, 2))
    capacity *= rng.choice([0.3, 0.8, 1.2, 3.0]) * demand.sum() / capacity.sum()
    if traits & {"whole_numbers", "reward_equals_cost"}:
        top = rng.integers(2, 6)
        spatial, temporal = (rng.integers(0, top, x.shape) for x in (spatial, temporal))
        demand, capacity = (
            10 * np.round(x * (rng.random(x.shape) < 0.8)) for x in (demand, capacity)
        )
        reward = np.full(types, rng.integers(1, 2 * top))
    if "equal_costs" in traits:
        spatial = np.full(spatial.shape, rng.choice([0.0, 1.0, 0.1]))
        if rng.random() < 0.7:
            temporal = np.full(temporal.shape, rng.choice([0.0, 2.0]))
    if "reward_equals_cost" in traits:
        reward = np.full(types, rng.choice(spatial.ravel()) + rng.choice(temporal.ravel()))
    if "unequal_rewards" in traits:
        reward = np.maximum(reward, 1) * 10.0 ** rng.integers(0, 7, types)
    if "forbidden" in traits:
        share = rng.uniform(0.2, 0.8)
        spatial = np.where(rng.random(spatial.shape) < share, np.inf, spatial)
        temporal = np.where(rng.random(temporal.shape) < share / 2, np.inf, temporal)
    if "exact_balance" in traits and capacity.any():
        capacity *= demand.sum() / capacity.sum()
        reward = reward + 30
    return stjax.Problem(*(x.astype(dtype) for x in (demand, capacity, spatial, temporal, reward)))


def stacked(problems):
    """The problems as one, with a leading axis for `vmap`."""
    return jax.tree.map(lambda *rows: np.stack(rows), *problems)


RULES = ("travel_weight", "travel_limit", "by_station", "duration")


def with_rules(problem, seed, rules):
    """The problem with random values of some rules. The others get values that change nothing."""
    rng, (_, types, stations, periods) = np.random.default_rng(seed), problem.shape
    extra = rng.uniform(0, 2, (stations, types, periods))
    extra[rng.random((stations, types)) < 0.3] = np.inf
    weight = rng.uniform(0.3, 3, types) * (rng.random(types) > 0.1)
    limit = rng.choice([2.0, 3.0, 5.0, np.inf], types)
    duration = rng.choice([0.5, 1.0, 1.7, 3.0], types)
    return problem.replace(
        temporal_cost=np.asarray(problem.temporal_cost) + np.where("by_station" in rules, extra, 0),
        travel_weight=np.where("travel_weight" in rules, weight, 1),
        travel_limit=np.where("travel_limit" in rules, limit, np.inf),
        duration=np.where("duration" in rules, duration, 1),
    )


def listed(problem, width):
    """The problem with only each point's nearest stations: `width` of them, or one fewer."""
    costs = arrays(problem)[2]
    stations = np.argsort(costs, axis=1)[:, :width].ravel()
    points = np.repeat(np.arange(len(costs)), width)
    kept = np.random.default_rng(0).permutation(np.flatnonzero(np.arange(len(points)) % 7 != 5))
    points, stations = points[kept], stations[kept]
    return problem.replace(
        spatial_cost=stjax.SparseCost(points, stations, costs[points, stations], costs.shape)
    )
