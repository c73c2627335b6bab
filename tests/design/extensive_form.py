"""The two-stage problem as one linear program, with a copy of the plan for each scenario."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import linprog

import stjax
from tests.certificates import assert_feasible
from tests.oracles import dual_objective, ruled_arrays


def uncertain(problem, seed, count):
    """The problem, and seeded arguments of `allocate`: turnouts, outages, weights and limits."""
    rng, (points, types, stations, _) = np.random.default_rng(seed), problem.shape
    turnout = rng.lognormal(0, 0.4, (count, 1, types)) * rng.uniform(0.5, 1.5, (count, points, 1))
    working = rng.choice([0, 0.5, 1, 1, 1, 1], (count, stations, 1))
    futures = stjax.Scenarios(
        turnout * np.asarray(problem.demand),
        working * np.asarray(problem.capacity),
        rng.dirichlet(np.ones(count)),
    )
    unit_cost, lower, upper = rng.uniform(0.5, 2, stations), np.zeros(stations), np.inf
    if seed % 2:
        lower = rng.uniform(0, 0.3, stations) * (rng.random(stations) < 0.6)
        upper = np.where(rng.random(stations) < 0.6, lower + rng.uniform(0, 2, stations), np.inf)
    budget = unit_cost @ lower + rng.uniform(0.2, 2) * stations
    terms = {"budget": budget, "unit_cost": unit_cost, "lower": lower, "upper": upper}
    return problem, terms | {"scenarios": futures}


def extensive_form(problem, *, scenarios, budget, unit_cost=1, lower=0, upper=np.inf, reserved=0):
    """The best expected welfare, by HiGHS."""
    demand, capacity, spatial, temporal, reward, duration = ruled_arrays(problem)
    (points, types, stations, periods), count = problem.shape, len(scenarios)
    demand, capacity = (
        np.broadcast_to(np.float64(own if given is None else given), (count, *own.shape))
        for own, given in [(demand, scenarios.demand), (capacity, scenarios.capacity)]
    )
    weights = np.float64(scenarios.weights) / np.float64(scenarios.weights).sum()
    gain = reward[None, :, None, None] - spatial[..., None] - temporal.swapaxes(0, 1)[None]
    x, j, i, t = np.nonzero(gain > 0)
    columns, each, slots = np.arange(len(x)), sparse.eye_array(count), np.arange(capacity.size)
    by_demand = sparse.coo_array(
        (np.ones(len(x)), (x * types + j, columns)), (points * types, len(x))
    )
    by_slot = sparse.coo_array(
        (duration[j], (i * periods + t, columns)), (stations * periods, len(x))
    )
    bought = sparse.coo_array((capacity.ravel(), (slots, slots // periods % stations)))
    unit_cost, lower, upper = (np.broadcast_to(v, stations) for v in (unit_cost, lower, upper))
    rows = [
        [sparse.kron(each, by_demand), None],
        [sparse.kron(each, by_slot), -bought],
        [None, unit_cost[None]],
    ]
    plans, unit = np.zeros(count * len(x)), np.sqrt(gain.max(initial=1))  # tolerances are absolute
    result = linprog(
        np.r_[-np.kron(weights, gain[x, j, i, t] / unit), np.zeros(stations)],
        A_ub=sparse.block_array(rows),
        b_ub=np.r_[demand.ravel(), -np.broadcast_to(reserved, capacity.shape).ravel(), budget],
        bounds=np.c_[np.r_[plans, lower], np.r_[plans + np.inf, upper]],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    assert result.status == 0, result.message
    return -result.fun * unit


def assert_optimal(design, problem, terms, tolerance=1e-6):
    """The bounds enclose the LP's optimum, and belong to affordable scales and certified plans."""
    futures, optimum = terms["scenarios"], extensive_form(problem, **terms)
    scale, rounding = np.float64(design.scale), 20 * np.finfo(design.scale.dtype).eps
    assert design.converged and design.gap <= tolerance
    assert_allclose(design.expected_welfare, optimum, rtol=tolerance, atol=1e-12)
    assert design.upper_bound >= optimum * (1 - max(rounding, 1e-9))
    assert_allclose(design.upper_bound, optimum, rtol=tolerance + rounding, atol=1e-12)
    assert np.sum(scale * terms["unit_cost"]) <= terms["budget"] * (1 + rounding)
    assert np.all(scale >= terms["lower"] * (1 - rounding))
    assert np.all(scale <= terms["upper"] * (1 + rounding))
    mean = np.float64(futures.weights) @ np.float64(design.solution.welfare)
    assert_allclose(design.expected_welfare, mean, rtol=rounding)
    for index in range(len(futures)):
        solution = design.scenario(index)
        demand = problem.demand if futures.demand is None else futures.demand[index]
        capacity = problem.capacity if futures.capacity is None else futures.capacity[index]
        assert_allclose(solution.problem.demand, demand, rounding)
        reserved = terms.get("reserved", 0)
        assert_allclose(solution.problem.capacity + reserved, scale[:, None] * capacity, rounding)
        assert solution.converged and solution.gap <= tolerance
        assert_feasible(solution)
        bound = dual_objective(solution.problem, solution.eta)
        assert_allclose(
            [solution.welfare, solution.upper_bound], bound, tolerance + rounding, 1e-12
        )


def lopsided(seed, shape=(24, 3, 4, 6), count=5, dtype=np.float64):
    """A town whose stations and weights differ by orders of magnitude, and `allocate`'s terms."""
    rng, (points, types, stations, periods) = np.random.default_rng(seed), shape
    places, sites = rng.uniform(0, 30, (points, 2)), rng.uniform(0, 30, (stations, 2))
    distance = np.linalg.norm(places[:, None] - sites[None], axis=-1)
    demand = np.ceil(rng.lognormal(3.5, 0.8, (points, types)))
    sizes = rng.lognormal(0, rng.choice([1, 2, 3]), stations)
    sizes *= rng.choice([0.6, 1.3, 3]) * demand.sum() / (periods * sizes.sum())
    capacity = np.ceil(sizes)[:, None] * np.ones(periods)
    waiting = rng.choice([0.005, 0.05, 1], (types, 1)) * np.arange(1, periods + 1)[None]
    barred = rng.random((1, types, periods)) < rng.choice([0, 0.3])
    turnout = rng.lognormal(0, 0.2, (count, 1, types)) * rng.uniform(0.7, 1.3, (count, points, 1))
    working = rng.random((count, stations, 1)) > rng.choice([0, 0.15])
    weights = rng.lognormal(0, rng.choice([0, 2, 5]), count)
    reach = np.where(distance < rng.choice([12, 20, 50]), distance, np.inf)
    reward = rng.choice([5, 20, 100, 1e4]) * np.ones(types)
    arrays = demand, capacity, reach, np.where(barred[0], np.inf, waiting), reward
    futures = turnout * demand[None], working * capacity[None], weights
    unit_cost = [np.ones(stations), rng.uniform(0.5, 2, stations), capacity[:, 0]][seed % 3]
    terms = {
        "budget": rng.choice([0.3, 1, 1.3, 3]) * unit_cost.sum(),
        "unit_cost": unit_cost,
        "lower": np.zeros(stations),
        "upper": np.full(stations, rng.choice([3, np.inf, np.inf])),
        "scenarios": stjax.Scenarios(*(each.astype(dtype) for each in futures)),
    }
    return stjax.Problem(*(each.astype(dtype) for each in arrays)), terms
