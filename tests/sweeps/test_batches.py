"""Long sweeps of small problems, which are solved in batches, against the LP."""

from unittest import mock

import jax
import numpy as np
import pytest

import stjax
from stjax.sweeps import cases, parallel, rows
from stjax.sweeps.decisions import Decision
from tests.oracles import primal_lp, random_problem

PROBLEM = random_problem(0)
REWARDS = np.linspace(3, 9, 40).tolist()  # one full batch and one that is padded


@pytest.fixture(autouse=True)
def calls(monkeypatch):
    """Lets a short sweep use batches, and records the calls that solve a batch or one point."""
    monkeypatch.setattr(parallel, "_FEWEST_FOR_BATCHES", 4)
    spy = mock.Mock(batch=mock.Mock(wraps=cases.solve_batch), one=mock.Mock(wraps=cases.solve_case))
    monkeypatch.setattr(rows, "solve_batch", spy.batch)
    monkeypatch.setattr(rows, "solve_case", spy.one)
    return spy


def with_reward(reward):
    return PROBLEM.replace(reward=float(reward))


def assert_optimal(table, chosen):
    for k in chosen:
        best = primal_lp(with_reward(table["reward"][k]))
        assert table["status"][k] == "converged"
        assert table["welfare"][k] == pytest.approx(best.welfare, rel=1e-6)
        assert table["served"][k] == pytest.approx(best.plan.sum(), rel=1e-3)
        assert table["d_welfare/d_reward"][k] == pytest.approx(best.plan.sum(), rel=1e-3)


def test_batches_match_the_lp_row_by_row(calls):
    table = stjax.sweep(with_reward, {"reward": REWARDS}, max_steps=500)
    assert [len(call.args[0]) for call in calls.batch.call_args_list] == [32, 8]
    assert not calls.one.called
    assert_optimal(table, range(40))


def test_metrics_get_each_solution_of_a_batch_with_its_cost_function(calls):
    cost = stjax.PairCost(lambda x, y: (x - y) @ (x - y), [0.0], [1.0])
    problem = stjax.Problem([[3.0]], [[2.0, 2.0]], cost, [[0.0, 1.0]], reward=5.0)

    def metrics(solution):
        return {"sent": float(solution.assignment().sum())}

    table = stjax.sweep(problem, {"reward": [0.5, 1.5, 3, 4]}, derivatives=False, metrics=metrics)
    assert not calls.one.called
    np.testing.assert_allclose(table["sent"], [0, 2, 3, 3], atol=1e-4)


def test_a_failure_in_a_batch_marks_only_its_row(calls):
    values = {"reward": [5, np.nan, 6, 7, 8, 9], "max_steps": [500, 500, 1, 500, 0, 500]}
    table = stjax.sweep(with_reward, values, mode="list")
    assert list(table["status"][[1, 2, 4]]) == ["invalid_input", "max_steps", "invalid_input"]
    assert "reward" in table["message"][1]
    assert "max_steps must be" in table["message"][4]
    assert {call.args[0].settings["max_steps"] for call in calls.one.call_args_list} == {0, 1}
    assert_optimal(table, [0, 3, 5])


def test_resuming_solves_only_the_missing_points(calls):
    found = {}
    parallel.solve_points(
        lambda point: cases.Case(with_reward(**point), Decision(), {"max_steps": 500}),
        {"reward": REWARDS},
        "grid",
        derivatives=True,
        record=found.__setitem__,
        skip=range(0, 40, 2),
    )
    assert list(found) == list(range(1, 40, 2))
    assert calls.batch.call_count == 1
    assert found[7]["welfare"] == pytest.approx(primal_lp(with_reward(REWARDS[7])).welfare)


def test_problems_that_differ_in_more_than_values_are_solved_one_by_one(calls):
    def build(reward):
        return PROBLEM.replace(reward=[reward] * 3 if reward > 4 else reward)

    table = stjax.sweep(build, {"reward": REWARDS})
    assert (calls.batch.call_count, calls.one.call_count) == (1, 40)
    assert_optimal(table, [0, 20, 39])


def test_different_cost_functions_never_share_a_batch():
    costs = [stjax.PairCost(f, [0.0], [1.0]) for f in (lambda x, y: x @ y, lambda x, y: y @ y)]
    batch = [
        cases.Case(stjax.Problem([[1]], [[1]], cost, [[0]], 2), Decision(), {}) for cost in costs
    ]
    with pytest.raises(ValueError, match="one cost function"):
        cases.solve_batch(batch, frozenset(), False)


@pytest.mark.parametrize(("count", "most_terms"), [(3, 2**13), (4, 10)])
def test_short_sweeps_and_large_problems_start_warm(calls, monkeypatch, count, most_terms):
    monkeypatch.setattr(cases, "_MOST_TERMS", most_terms)
    stjax.sweep(with_reward, {"reward": REWARDS[:count]})
    assert not calls.batch.called
    assert calls.one.call_args.args[1] is not None


def test_running_out_of_memory_in_a_batch_stops_the_sweep(calls):
    calls.batch.side_effect = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
    with pytest.raises(jax.errors.JaxRuntimeError):
        stjax.sweep(with_reward, {"reward": REWARDS})


@pytest.mark.stress
def test_budgets_are_allocated_in_batches(calls):
    def welfare(budget):
        return primal_lp(PROBLEM, budget=budget, unit_cost=np.ones(4)).welfare

    budgets = np.array([1.3, 2.1, 3.3, 4.2])
    table = stjax.sweep(PROBLEM, {"budget": budgets}, tolerance=1e-9)
    assert not calls.one.called
    np.testing.assert_allclose(table["welfare"], list(map(welfare, budgets)), rtol=1e-8)
    slopes = [(welfare(budget + 1e-5) - welfare(budget - 1e-5)) / 2e-5 for budget in budgets]
    np.testing.assert_allclose(table["d_welfare/d_budget"], slopes, rtol=1e-4)
