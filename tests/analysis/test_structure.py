"""Each check passes on optimal plans, the solver's and an LP's, and fails on one that breaks it."""

from functools import partial

import equinox as eqx
import jax
import numpy as np
import pytest

import stjax
from stjax import analysis
from tests.analysis.plans import PREFERRED, SENSITIVITY, TIMES, plan_of, problem_of, solved
from tests.oracles import KINDS, primal_lp


def optimal_plans(problem):
    return stjax.solve(problem), plan_of(problem, primal_lp(problem).plan)


def best_for_another(problem, **changes):
    """A feasible plan for `problem` that was made for other costs."""
    return plan_of(problem, primal_lp(problem.replace(**changes)).plan)


@pytest.mark.parametrize("kind", KINDS)
def test_optimal_regions_are_laguerre_cells(kind):
    for plan in optimal_plans(problem_of(kind)):
        assert analysis.check_laguerre(plan)


def test_laguerre_fails_when_two_places_trade_stations():
    solution = solved("delay")
    assignment = np.array(solution.assignment())
    first, second = assignment[:, 2, :2].argmax(0)
    traded = assignment[[first, second], 2, [0, 1]].min()
    assignment[[first, second], 2, [0, 1]] -= traded
    assignment[[first, second], 2, [1, 0]] += traded
    plan = analysis.Plan(solution.problem, assignment=assignment, schedule=solution.schedule)
    check = analysis.check_laguerre(plan)
    assert not check and check.where == "type 2"
    cost = np.asarray(solution.problem.spatial_cost)[[first, second], :2]
    extra = traded * (cost.sum() - 2 * cost.trace())
    total = float(solution.spatial_cost + solution.temporal_cost) + extra
    assert check.breach == pytest.approx(extra / total, rel=1e-3)


def test_laguerre_fails_on_an_unfinished_solve():
    assert not analysis.check_laguerre(stjax.solve(problem_of("delay"), max_steps=3, throw=False))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("kind", "times"), [("two_sided", TIMES), ("delay", TIMES + 2)])
def test_priority_by_sensitivity(kind, times, seed):
    problem, rule = problem_of(kind, seed), {"sensitivity": SENSITIVITY, "times": times}
    for plan in optimal_plans(problem):
        assert analysis.check_priority(plan, **rule)
    upside_down = best_for_another(problem, temporal_cost=problem.temporal_cost[np.r_[0, 2, 1]])
    assert analysis.check_priority(upside_down, **rule).breach > 0.05


def test_priority_names_the_station_that_breaks_it():
    solution = solved("delay")
    schedule, capacity = np.array(solution.schedule), np.asarray(solution.problem.capacity)
    schedule[3] = np.outer(schedule[3].sum(1), capacity[3] / capacity[3].sum())
    plan = analysis.Plan(solution.problem, assignment=solution.assignment(), schedule=schedule)
    check = analysis.check_priority(plan, sensitivity=SENSITIVITY, times=TIMES + 2)
    assert not check and check.where == "station 3"


@pytest.mark.parametrize("seed", range(3))
def test_order_is_kept_by_convex_costs_and_broken_by_concave_ones(seed):
    for plan in optimal_plans(problem_of("shifted", seed)):
        assert analysis.check_order(plan, preferred=PREFERRED)
    for plan in optimal_plans(problem_of("concave", seed)):
        assert not analysis.check_order(plan, preferred=PREFERRED)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("early", [1.0, 2.5, np.inf])
def test_of_the_schedules_that_tie_one_keeps_the_order(seed, early):
    lateness = TIMES - (PREFERRED - 1.5)[:, None]
    cost = np.where(lateness < 0, early, 1) * abs(lateness)
    problem = problem_of("delay", seed).replace(temporal_cost=cost)
    blend = stjax.solve(problem, tolerance=1e-10)
    ordered = analysis.keep_order(blend, preferred=PREFERRED)
    assert not analysis.check_order(blend, preferred=PREFERRED)
    assert analysis.check_order(ordered, preferred=PREFERRED).breach < 1e-12
    analysis.Plan(problem, assignment=ordered.assignment(), schedule=ordered.schedule)  # feasible
    waiting = np.sum(np.asarray(ordered.schedule) * np.nan_to_num(cost, posinf=0))
    welfare = problem.reward @ ordered.flow.sum(0) - ordered.spatial_cost - waiting
    assert [welfare, ordered.welfare] == pytest.approx([primal_lp(problem).welfare] * 2, rel=1e-9)
    assert ordered.temporal_cost == pytest.approx(waiting, rel=1e-12)
    assert analysis.audit_prices(ordered).envy < 1e-4
    assert np.bincount(analysis.slot_menu(ordered).station).max() <= 3


def test_an_order_that_would_cost_more_is_refused():
    with pytest.raises(ValueError, match="shifts of one convex function"):
        analysis.keep_order(solved("concave"), preferred=PREFERRED)
    same = analysis.keep_order(solved("delay"), preferred=np.zeros(3))
    np.testing.assert_allclose(same.schedule, solved("delay").schedule, atol=1e-5)


def test_only_the_results_about_space_hold_with_resources():
    plain = solved("delay")
    stock = stjax.Resource([1.0], np.zeros((1, len(TIMES))))
    solution = eqx.tree_at(lambda s: s.problem, plain, plain.problem.replace(resources=(stock,)))
    travel = analysis.ot_space(solution.problem, plain.flow).cost
    assert travel == pytest.approx(float(plain.spatial_cost), rel=1e-5)
    for refused in (
        partial(analysis.check_priority, sensitivity=SENSITIVITY, times=TIMES),
        partial(analysis.check_coverage, sensitivity=SENSITIVITY),
        partial(analysis.check_order, preferred=PREFERRED),
        partial(analysis.keep_order, preferred=PREFERRED),
        partial(analysis.audit_slots, menu=analysis.slot_menu(plain)),
        *(analysis.audit_prices, analysis.subsidies, analysis.slot_menu, analysis.potentials),
        lambda solution: analysis.barycenter_objective(solution.problem, plain.flow),
    ):
        with pytest.raises(ValueError, match="does not hold for a problem with resources"):
            refused(solution)


@pytest.mark.parametrize(
    "function",
    [analysis.access, analysis.audit_prices, analysis.slot_menu, analysis.check_laguerre],
)
def test_an_analysis_under_jit_says_what_to_pass(function):
    with pytest.raises(ValueError, match="pass it in outside"):
        jax.jit(function)(solved("delay"))


@pytest.mark.parametrize("seed", range(3))
def test_monotone_coverage(seed):
    problem = problem_of("delay", seed).replace(reward=np.full(3, 4.0))
    solution, exact = optimal_plans(problem)
    assert 0.1 < solution.served / problem.demand.sum() < 0.9
    assert analysis.check_coverage(solution, sensitivity=SENSITIVITY)
    assert analysis.check_coverage(exact, sensitivity=SENSITIVITY)
    favoured = best_for_another(problem, reward=np.array([4.0, 9.0, 2.0]))
    check = analysis.check_coverage(favoured, sensitivity=SENSITIVITY)
    assert not check and check.where == "type 2"


def test_a_plan_that_serves_nobody_breaks_nothing():
    problem = problem_of("delay").replace(reward=np.zeros(3))
    for plan in (stjax.solve(problem), plan_of(problem, np.zeros(problem.shape))):
        assert analysis.check_laguerre(plan)
        assert analysis.check_priority(plan, sensitivity=SENSITIVITY, times=TIMES + 2)
        assert analysis.check_order(plan, preferred=PREFERRED)
        assert analysis.check_coverage(plan, sensitivity=SENSITIVITY)


@pytest.mark.parametrize(
    ("field", "factor", "message"),
    [
        ("demand", 0.5, "assignment exceeds the demand"),
        ("capacity", 0.5, "schedule exceeds the capacity"),
        ("spatial_cost", np.inf, "assignment uses a forbidden pair"),
        ("temporal_cost", np.inf, "schedule uses a forbidden period"),
    ],
)
def test_an_infeasible_plan_is_refused(field, factor, message):
    solution = solved("delay")
    problem = solution.problem.replace(**{field: factor * getattr(solution.problem, field)})
    with pytest.raises(ValueError, match=message):
        analysis.Plan(problem, assignment=solution.assignment(), schedule=solution.schedule)


def test_bad_arguments_are_named():
    solution = solved("delay")
    problem, assignment, schedule = solution.problem, solution.assignment(), solution.schedule
    with pytest.raises(ValueError, match="differ in flow"):
        analysis.Plan(problem, assignment=assignment, schedule=schedule / 2)
    with pytest.raises(ValueError, match="assignment must have shape"):
        analysis.Plan(problem, assignment=schedule, schedule=schedule)
    with pytest.raises(ValueError, match="preferred must be 3 finite numbers"):
        analysis.check_order(solution, preferred=[1, 2])
    with pytest.raises(ValueError, match="tolerance must be zero or more"):
        analysis.check_laguerre(solution, tolerance=-1)
