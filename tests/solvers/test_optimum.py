"""The solver against HiGHS on the primal LP, and the fields of a solution."""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stjax
from tests.certificates import assert_certified, assert_feasible
from tests.oracles import KINDS, arrays, dual_objective, primal_lp, random_problem


def by_type(problem):
    """One shape of reward, and so one compilation, for every kind."""
    return problem.replace(reward=np.broadcast_to(problem.reward, problem.shape.types))


@pytest.mark.core
@pytest.mark.parametrize("kind", KINDS)
def test_welfare_is_the_optimum_of_the_lp(kind):
    for seed in range(12):
        problem = by_type(random_problem(seed, kind, matrix=True))
        solution = stjax.solve(problem, tolerance=1e-8)
        assert_certified(solution, 1e-8)
        assert_allclose(solution.welfare, primal_lp(problem).welfare, rtol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_tiled_solve_of_a_matrix_is_the_optimum_of_the_lp(kind, small_tiles):
    for seed in range(3):
        problem = by_type(random_problem(seed, kind, shape=(150, 3, 7, 4), matrix=True))
        solution = stjax.solve(problem, tolerance=1e-8)
        assert_certified(solution, 1e-8)
        assert_allclose(solution.welfare, primal_lp(problem).welfare, rtol=1e-7)


@pytest.mark.core
@pytest.mark.parametrize("kind", ["sensitivities", "preferred", "scarce", "low_reward", "closed"])
def test_large_problems_prove_their_answer(kind):
    # Tiles, coarse levels and conjugate gradients, all at their default sizes.
    problem = random_problem(0, kind, shape=(3001, 6, 45, 8))
    assert_certified(stjax.solve(problem, tolerance=1e-8), 1e-8)


def test_a_failed_tiled_solve_still_returns_a_true_plan():
    problem = random_problem(0, shape=(3001, 6, 45, 8))
    for steps in (1, 2, 7, 20):
        solution = stjax.solve(problem, max_steps=steps, throw=False)
        assert solution.status == stjax.Status.MAX_STEPS and solution.steps == steps
        assert_feasible(solution)
        assert_allclose(solution.upper_bound, dual_objective(problem, solution.eta), rtol=1e-12)


def test_cost_functions_give_the_optimum_of_their_matrix():
    problem = random_problem(1)
    points, stations = np.asarray(problem.spatial_cost.points), problem.spatial_cost.stations
    blocks = np.abs(points[:, None] - np.asarray(stations)[None]).sum(-1)
    cost = stjax.PairCost(lambda x, y: abs(x - y).sum(), points, stations)
    solution = stjax.solve(problem.replace(spatial_cost=cost), tolerance=1e-8)
    assert_allclose(solution.welfare, primal_lp(problem.replace(spatial_cost=blocks))[0], rtol=1e-7)


@pytest.mark.parametrize("smoothing", [None, 0.3])
def test_objective_is_the_formula(smoothing):
    problem = random_problem(2, "forbidden", matrix=True)
    eta = np.random.default_rng(0).uniform(0, 25, (4, 3))
    found = jax.jit(stjax.objective)(problem, eta, smoothing)
    assert_allclose(found, dual_objective(problem, eta, smoothing), rtol=1e-13)


@pytest.mark.parametrize("kind", ["sensitivities", "scarce", "low_reward", "forbidden", "closed"])
def test_smoothed_solution_minimises_the_smoothed_objective(kind):
    problem = by_type(random_problem(3, kind, matrix=True))
    solution = stjax.solve(problem, smoothing=0.2)
    assert_feasible(solution)
    least = dual_objective(problem, solution.eta, 0.2)
    for step in np.random.default_rng(0).normal(size=(10, 4, 3)) * 1e-3:
        for moved in solution.eta + step, solution.eta - step:
            assert dual_objective(problem, moved, 0.2) >= least * (1 - 1e-9)


@pytest.mark.parametrize("solver", [optax.adam(0.3), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_optax_optimisers_stand_in_for_newton(solver):
    for seed in range(3):
        problem = random_problem(seed, matrix=True)
        solution = stjax.solve(problem, solver=solver, tolerance=1e-4)
        assert_certified(solution, 1e-4)
        assert_allclose(solution.welfare, primal_lp(problem).welfare, rtol=1e-4)


def test_cells_chunks_and_prices_describe_the_plan():
    problem = by_type(random_problem(4, "scarce", matrix=True))
    solution = stjax.solve(problem, tolerance=1e-8)
    demand, capacity, spatial, temporal, reward = arrays(problem)
    assignment, schedule = np.asarray(solution.assignment()), np.asarray(solution.schedule)

    chunks = list(solution.assignment_chunks(10))
    assert [rows for rows, _ in chunks] == [slice(0, 10), slice(10, 20), slice(20, 24)]
    assert_allclose(np.concatenate([part for _, part in chunks]), assignment, atol=1e-12)

    unserved = (demand - assignment.sum(2))[..., None]
    assert_array_equal(solution.cells(), np.concatenate([unserved, assignment], 2).argmax(2) - 1)
    idle = (capacity - schedule.sum(1))[:, None]
    assert_array_equal(solution.time_cells(), np.concatenate([idle, schedule], 1).argmax(1) - 1)

    # Prices and surpluses are a solution of the dual LP: no envy, and no money left over.
    prices, surplus = np.asarray(solution.prices), np.asarray(solution.surplus())
    gain = reward[:, None, None] - spatial[:, None, :, None] - temporal[:, None] - prices
    assert np.all(gain.max((2, 3)) <= surplus + 1e-9)
    assert_allclose((prices * capacity).sum() + (surplus * demand).sum(), solution.welfare, 1e-8)


def test_progress_reports_each_stage_and_changes_nothing():
    problem, seen = by_type(random_problem(5, matrix=True)), []
    solution = stjax.solve(problem, progress=seen.append)
    assert_allclose(solution.welfare, primal_lp(problem).welfare, rtol=1e-6)
    assert len(seen) > 3 and seen[-1].gap <= 1e-6 < seen[0].gap
    assert seen[-1].steps == solution.steps and seen[-1].smoothing < seen[0].smoothing
