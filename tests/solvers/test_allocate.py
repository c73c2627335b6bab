"""Capacity under a budget, against the joint LP over plan and scales."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax
from experiments.benchmarks.cities import city
from tests.certificates import assert_bounds
from tests.oracles import KINDS, arrays, primal_lp, random_problem


def case(seed, kind, limits, dtype=np.float64):
    problem = random_problem(seed, kind, matrix=True, dtype=dtype)
    problem = problem.replace(reward=np.broadcast_to(problem.reward, 3))
    rng = np.random.default_rng(seed)
    unit_cost = rng.uniform(0.5, 2, 4)
    unit_cost[seed % 4] *= 1 + 20 * (seed % 2)  # not worth funding
    lower, upper = np.zeros(4), np.full(4, np.inf)
    if limits:
        lower = rng.uniform(0, 0.3, 4) * (rng.random(4) < 0.6)
        upper = np.where(rng.random(4) < 0.6, lower + rng.uniform(0, 1, 4), np.inf)
    budget = unit_cost @ lower + rng.uniform(0.5, 6)
    return problem, {"budget": budget, "unit_cost": unit_cost, "lower": lower, "upper": upper}


def assert_optimal(design, problem, terms, tolerance):
    optimum, scale = primal_lp(problem, **terms), np.float64(design.scale)
    rounding = 20 * np.finfo(design.scale.dtype).eps
    assert design.converged and design.gap <= tolerance
    assert_allclose(design.solution.welfare, optimum.welfare, rtol=tolerance)
    assert design.upper_bound >= optimum.welfare * (1 - max(rounding, 1e-9))
    assert scale @ terms["unit_cost"] <= terms["budget"] * (1 + rounding)
    assert np.all(scale >= terms["lower"] * (1 - rounding))
    assert np.all(scale <= terms["upper"] * (1 + rounding))
    assert_allclose(design.solution.problem.capacity, scale[:, None] * problem.capacity, rounding)
    assert_bounds(design.solution)
    return optimum


@pytest.mark.core
@pytest.mark.parametrize("limits", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_allocation_is_the_optimum_of_the_joint_lp(kind, limits):
    for seed in range(6):
        problem, terms = case(seed, kind, limits)
        design = stjax.allocate(problem, **terms)
        optimum = assert_optimal(design, problem, terms, 1e-6)
        if design.budget_value > 1e-3:
            assert np.all(np.asarray(design.scale)[optimum.scale == 0] == 0)


@pytest.mark.stress
def test_a_budget_that_only_just_covers_the_demand():
    """Few prices are then free to make the yields equal, and they must move a long way."""
    problem, rng = city(2500, 4, 21, 30), np.random.default_rng(0)
    places = problem.capacity.sum(axis=1)
    for _ in range(12):
        turnout = problem.replace(demand=problem.demand * rng.lognormal(0, 0.2, (1, 4)))
        design = stjax.allocate(turnout, budget=places.sum(), unit_cost=places, max_steps=150)
        assert_bounds(design.solution)


def test_float32_allocation():
    for seed in range(6):
        problem, terms = case(seed, "sensitivities", seed > 2, np.float32)
        assert_optimal(stjax.allocate(problem, **terms), problem, terms, 1e-4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_budget_buys_nothing_and_is_valued_at_its_first_unit(dtype):
    problem, terms = case(0, "sensitivities", False, dtype)
    design = stjax.allocate(problem, **terms | {"budget": 0})
    assert not design.scale.any() and design.solution.served == design.upper_bound == 0
    gain = primal_lp(problem, **terms | {"budget": 1e-4}).welfare / 1e-4
    assert_allclose(design.budget_value, gain, rtol=1e-5)


def test_an_enormous_budget_serves_everyone_at_their_best():
    problem, terms = case(0, "sensitivities", False)
    design = stjax.allocate(problem, **terms | {"budget": 1e6})
    demand, _, spatial, temporal, reward = arrays(problem)
    best = reward - temporal.min(1) - spatial.min(1)[:, None]
    assert_allclose(design.solution.welfare, np.sum(demand * best), rtol=1e-6)
    assert design.budget_value < 1e-6


def test_capacity_goes_in_proportion_to_voronoi_mass():
    """Prop:Opt_c: one type, constant rates, equal unit costs and a reward that serves everyone."""
    rng = np.random.default_rng(0)
    points, stations = rng.uniform(0, 10, (24, 2)), rng.uniform(0, 10, (4, 2))
    demand, distance = rng.uniform(0.1, 1, 24), np.linalg.norm(points[:, None] - stations, axis=-1)
    # The budget runs out inside a period, so the optimum is unique on this time grid.
    delay = np.tile(np.arange(6.0), (3, 1))
    problem = stjax.Problem(np.outer(demand, [1, 0, 0]), np.ones((4, 6)), distance, delay, [50] * 3)
    design = stjax.allocate(problem, budget=demand.sum() / 4, tolerance=1e-8)
    mass = np.bincount(distance.argmin(1), demand, 4)
    assert_allclose(design.scale, mass / 4, atol=1e-5)


def test_gradients_are_differences_of_the_joint_lp():
    def welfare(problem, terms):
        design = stjax.allocate(problem, **terms, tolerance=1e-9)
        return design.solution.welfare, design.budget_value

    gradient, rng = jax.jit(jax.grad(welfare, (0, 1), has_aux=True)), np.random.default_rng(0)
    for seed in range(4):
        inputs = case(seed, "scarce", seed > 1)
        found, budget_value = gradient(*inputs)
        assert_allclose(found[1]["budget"], budget_value, rtol=1e-12)
        leaves, structure = jax.tree.flatten(inputs)
        for k, slope in enumerate(jax.tree.leaves(found)):
            change = rng.normal(size=slope.shape) * (leaves[k] != 0) * np.isfinite(leaves[k])
            ends = []
            for step in 1e-5, -1e-5:
                moved = [*leaves[:k], leaves[k] + step * change, *leaves[k + 1 :]]
                problem, terms = jax.tree.unflatten(structure, moved)
                ends.append(primal_lp(problem, **terms).welfare)
            assert_allclose(np.sum(slope * change), (ends[0] - ends[1]) / 2e-5, 1e-4, 1e-4)


def test_smoothed_allocation_has_the_derivatives_of_its_numbers():
    problem, terms = case(2, "scarce", True)

    def results(step):
        changed = {
            name: value * (1 + step) ** k for k, (name, value) in enumerate(terms.items(), 1)
        }
        changed["upper"] = terms["upper"] + step
        design = stjax.allocate(
            problem.replace(reward=problem.reward + step), **changed, smoothing=0.3
        )
        return design.scale, design.budget_value, design.solution.welfare, design.solution.prices

    both = jax.jit(lambda step: jax.jvp(results, (step,), (1.0,)))
    for slope, high, low in zip(both(0.0)[1], both(1e-4)[0], both(-1e-4)[0], strict=True):
        assert_allclose(slope, (high - low) / 2e-4, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"budget": -1}, "budget is -1"),
        ({"unit_cost": [1, 0, 1, 1]}, r"unit_cost\[1\] is 0"),
        ({"unit_cost": [1, 1]}, "each of the 4 stations"),
        ({"lower": 1}, "lower limits"),
        ({"lower": 0.2, "upper": 0.1}, "upper - lower"),
    ],
)
def test_bad_terms_are_named(terms, message):
    with pytest.raises(ValueError, match=message):
        stjax.allocate(random_problem(0), **{"budget": 2} | terms)


def test_an_allocation_is_a_warm_start():
    problem, terms = case(0, "scarce", limits=False)
    first = stjax.allocate(problem, **terms)
    again = stjax.allocate(problem, **terms, init=first)
    assert_optimal(again, problem, terms, 1e-6)
    assert again.steps == stjax.allocate(problem, **terms, init=first.solution).steps != first.steps
