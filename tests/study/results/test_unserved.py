import numpy as np
import pytest

import stjax
from stjax.study.results.unserved import Reasons, explain, find_reasons
from tests.oracles import primal_lp, random_problem


def test_each_point_and_type_gets_its_own_reason():
    # One station has 4 places for the 10 next door. The 20 are too far, the 30 have no route,
    # and the second type has no period at all.
    problem = stjax.Problem(
        demand=[[10.0, 1.0], [20.0, 0.0], [30.0, 0.0]],
        capacity=[[4.0]],
        spatial_cost=[[1.0], [4.0], [np.inf]],
        temporal_cost=[[1.0], [np.inf]],
        reward=5.0,
    )
    unserved = np.array([[6.0, 1.0], [20.0, 0.0], [30.0, 0.0]])
    assert find_reasons(problem, unserved) == Reasons(31, 20, 6)


@pytest.mark.parametrize("kind", ["scarce", "reward_by_type", "forbidden"])
def test_unlimited_capacity_would_serve_just_those_said_to_lack_it(kind):
    problem = random_problem(0, kind, matrix=True)
    ample = problem.replace(capacity=np.full(problem.capacity.shape, problem.demand.sum()))
    served, at_most = (primal_lp(each).plan.sum((2, 3)) for each in (problem, ample))
    reasons = find_reasons(problem, np.asarray(problem.demand) - served)
    assert reasons.no_capacity == pytest.approx(at_most.sum() - served.sum(), abs=1e-6)
    assert sum(reasons) == pytest.approx(problem.demand.sum() - served.sum())


def test_the_sentence_puts_the_largest_reason_first_and_omits_the_solvers_traces():
    sentence = explain(Reasons(30, 1e-7, 1200), demand=5000, unit="people", gap=1e-6)
    assert sentence.startswith("Of 5,000 people, 1,200 go unserved because there is no capacity")
    assert sentence.endswith("; 30 because they are out of reach of every station.")
    assert (
        explain(Reasons(0, 0, 1e-4), demand=5000, unit="people", gap=1e-6)
        == "All demand is served."
    )
    assert explain(Reasons(0, 0, 0), demand=0, unit="people", gap=1e-6) == "There is no demand."


def test_a_share_as_small_as_the_gap_is_not_blamed_on_capacity_alone():
    few, many = (explain(Reasons(0, 0, n), demand=1e6, unit="people", gap=1e-4) for n in (40, 4e4))
    assert "or the solver stopped within its tolerance" in few
    assert "tolerance" not in many


def test_a_first_visit_is_out_of_reach_if_the_last_cannot_follow():
    costs = [[np.inf, 0.0], [np.inf, 0.0]]
    problem = stjax.Problem([[1.0, 2.0]], [[0.0, 0.0]], [[1.0]], costs, 5.0, visits=((0, 1), (0,)))
    assert find_reasons(problem, np.array([[1.0, 2.0]])) == Reasons(1, 0, 2)
