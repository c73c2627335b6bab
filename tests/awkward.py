"""Seeded problems of the kinds that are hardest on a solver: ties, extremes and exact balance."""

import jax
import numpy as np

import stjax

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
