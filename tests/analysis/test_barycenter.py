"""The barycenter view, against linear programs."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from stjax import analysis
from tests.analysis.plans import PERIODS, POINTS, STATIONS, TYPES, problem_of, solved
from tests.oracles import KINDS, arrays, primal_lp


def transport(cost, wanted, room):
    """The least cost of drawing each row's `wanted` mass from columns with limited `room`."""
    rows, columns = cost.shape
    allowed = np.isfinite(cost).ravel()
    result = linprog(
        cost.ravel()[allowed],
        A_ub=np.kron(np.ones(rows), np.eye(columns))[:, allowed],
        b_ub=room,
        A_eq=np.kron(np.eye(rows), np.ones(columns))[:, allowed],
        b_eq=wanted,
    )
    return result.fun if result.success else np.inf


def sides_by_lp(problem, flow):
    demand, capacity, spatial, temporal, _ = arrays(problem)
    time = sum(transport(temporal, *pair) for pair in zip(flow, capacity, strict=True))
    return time, sum(transport(spatial.T, *pair) for pair in zip(flow.T, demand.T, strict=True))


def some_flow(kind):
    """Flows that can be carried but are not optimal."""
    shrink = np.random.default_rng(0).uniform(0.2, 0.9, (STATIONS, TYPES))
    return np.asarray(solved(kind).flow) * shrink


@pytest.mark.parametrize("shift", [0.0, -50.0])
@pytest.mark.parametrize("kind", KINDS)
def test_each_side_matches_its_lp(kind, shift):
    problem, flow = problem_of(kind), some_flow(kind)
    problem = problem.replace(temporal_cost=problem.temporal_cost + shift)
    time, space = analysis.ot_time(problem, flow), analysis.ot_space(problem, flow)
    assert_allclose([time.cost, space.cost], sides_by_lp(problem, flow), 2e-6)
    assert_allclose([time.solution.flow, space.solution.flow], [flow, flow], atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_best_flows_attain_the_optimum(kind):
    problem, best, other = problem_of(kind), np.asarray(solved(kind).flow), some_flow(kind)
    top, middle, low, empty = (
        analysis.barycenter_objective(problem, flow)
        for flow in (best, (best + other) / 2, other, 0 * best)
    )
    assert_allclose([top, empty], [primal_lp(problem).welfare, 0], 1e-5, 1e-12)
    assert top > middle > (top + low) / 2


def test_flows_that_cannot_be_carried_cost_infinity():
    scarce, ample = problem_of("scarce"), problem_of("sensitivities")
    too_many = 1.001 * np.asarray(solved("scarce").flow)
    assert analysis.ot_time(scarce, too_many).cost == np.inf
    assert analysis.barycenter_objective(scarce, too_many) == -np.inf
    assert analysis.ot_space(ample, 1.001 * solved("sensitivities").flow).cost == np.inf


def test_the_slope_in_the_flows_matches_differences_of_the_lp():
    problem, flow = problem_of("sensitivities"), some_flow("sensitivities")
    slope = jax.jit(jax.grad(lambda flow: analysis.ot_time(problem, flow).cost))(flow)
    way = 1e-4 * np.random.default_rng(1).normal(size=flow.shape)
    change = sides_by_lp(problem, flow + way)[0] - sides_by_lp(problem, flow - way)[0]
    assert_allclose((slope * way).sum(), change / 2, 1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_the_full_plan_is_feasible_and_optimal(kind):
    solution = solved(kind)
    problem = solution.problem
    demand, capacity, spatial, temporal, reward = arrays(problem)
    value = reward[:, None, None] - spatial[:, None, :, None] - temporal[:, None]
    sides = analysis.ot_space(problem, solution.flow), analysis.ot_time(problem, solution.flow)
    for plan in map(np.asarray, (analysis.full_plan(solution), analysis.full_plan(*sides))):
        assert plan.shape == (POINTS, TYPES, STATIONS, PERIODS) and plan.min() >= 0
        assert (plan.sum((2, 3)) <= demand + 1e-12).all()
        assert (plan.sum((0, 1)) <= capacity + 1e-5).all()
        assert_allclose(plan[plan > 0] @ value[plan > 0], primal_lp(problem).welfare, 1e-5)


def test_the_full_plan_of_some_rows():
    solution = solved("scarce")
    some = analysis.full_plan(solution, rows=slice(3, 7))
    assert_allclose(some, analysis.full_plan(solution)[3:7], atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_the_potentials_solve_the_dual_lp(kind):
    demand, capacity, spatial, temporal, reward = arrays(solved(kind).problem)
    surplus, prices = map(np.asarray, analysis.potentials(solved(kind)))
    value = reward[:, None, None] - spatial[:, None, :, None] - temporal[:, None]
    assert min(surplus.min(), prices.min()) >= 0
    assert (surplus[..., None, None] + prices >= value - 1e-9).all()
    total = (demand * surplus).sum() + (capacity * prices).sum()
    assert_allclose(total, primal_lp(solved(kind).problem).welfare, 1e-6)


def test_bad_flows_and_unmatched_sides_are_named():
    problem, flow = problem_of("scarce"), some_flow("scarce")
    with pytest.raises(ValueError, match=r"shape \(stations, types\) = \(4, 3\)"):
        analysis.ot_time(problem, flow.T)
    with pytest.raises(ValueError, match="flow must be finite and zero or more"):
        analysis.ot_space(problem, -flow)
    space = analysis.ot_space(problem, flow)
    with pytest.raises(ValueError, match="needs that of ot_time"):
        analysis.full_plan(space)
    with pytest.raises(ValueError, match="the same flows"):
        analysis.full_plan(space, analysis.ot_time(problem, flow / 2))
