"""The benchmark policies, against a worked example, an LP and a simulated queue."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax
from stjax import analysis
from tests.analysis.plans import PERIODS, POINTS, STATIONS, TYPES, problem_of, solved
from tests.oracles import KINDS, arrays, primal_lp


def outcomes(solution, **options):
    return {row.policy: row for row in analysis.compare_policies(solution, **options)}


@pytest.fixture(scope="module")
def crowded():
    """Two calm and two urgent people, with two places at distance 1 and four at distance 3."""
    demand, capacity = np.zeros((POINTS, TYPES)), np.zeros((STATIONS, PERIODS))
    demand[0], capacity[0, :2], capacity[1, :4] = (2, 2, 0), 1, 1
    spatial_cost = np.tile([1.0, 3.0, 0.0, 0.0], (POINTS, 1))  # the nearest two never open
    temporal_cost = np.outer([1.0, 4.0, 1.0], np.arange(PERIODS))
    return stjax.solve(stjax.Problem(demand, capacity, spatial_cost, temporal_cost, [100.0] * 3))


def test_a_worked_example(crowded):
    expected = {  # spatial and temporal cost per head, then the share uncovered by type
        "spatiotemporal": (2, 2 / 4, 0, 0, 0),
        "capacity_priority": (2, 2 / 4, 0, 0, 0),
        "capacity_random": (2, 5 / 4, 0, 0, 0),
        "distance_priority": (1, 4 / 2, 1 / 2, 0, 0),
        "distance_random": (1, 2.5 / 2, 1 / 4, 1 / 4, 0),
    }
    found = outcomes(crowded)
    assert list(found) == list(expected)
    for name, row in found.items():
        figures = row.spatial_cost, row.temporal_cost, *row.uncovered_by_type
        assert_allclose(figures, expected[name], atol=1e-5, err_msg=name)
        assert_allclose(row.total_cost, sum(expected[name][:2]), atol=1e-5)
        assert_allclose(row.uncovered_share, sum(expected[name][2:]), atol=1e-5)
        assert_allclose(row.welfare, row.served * (100 - row.total_cost))


def test_urgency_sets_the_queue(crowded):
    calm_first = outcomes(crowded, urgency=[2, 1, 0])["distance_priority"]
    assert_allclose([calm_first.temporal_cost, *calm_first.uncovered_by_type], [0.5, 0, 0.5, 0])
    with pytest.raises(ValueError, match="urgency must be 3 numbers"):
        outcomes(crowded, urgency=[1, 2])


@pytest.mark.parametrize("kind", KINDS)
def test_every_policy_is_feasible_and_none_beats_the_joint_plan(kind):
    solution = solved(kind)
    demand, capacity, _, temporal, _ = arrays(solution.problem)
    best = primal_lp(solution.problem).welfare
    joint, *others = analysis.compare_policies(solution)
    assert_allclose(joint.welfare, best, 1e-6)
    for row in others:
        assert 0 < row.welfare < best and row.schedule.min() >= 0
        assert (row.schedule.sum(1) <= capacity + 1e-12).all()
        assert (row.flow.sum(0) <= demand.sum(0) + 1e-12).all()
        assert not row.schedule[:, np.isinf(temporal)].any()


@pytest.mark.parametrize("kind", ["sensitivities", "scarce"])
def test_the_capacity_rule_is_the_least_travel_and_priority_its_best_schedule(kind):
    problem = problem_of(kind)
    timeless = primal_lp(problem.replace(temporal_cost=0 * problem.temporal_cost))
    row = outcomes(solved(kind))["capacity_priority"]
    assert_allclose(
        [row.served, row.served * row.spatial_cost], [timeless.plan.sum(), timeless.cost], 1e-5
    )
    assert_allclose(row.served * row.temporal_cost, analysis.ot_time(problem, row.flow).cost, 1e-5)


@pytest.mark.parametrize("kind", ["preferred", "forbidden"])
def test_random_order_is_the_limit_of_a_shuffled_queue(kind):
    demand, capacity, spatial, temporal, reward = arrays(problem_of(kind))
    rng, unit = np.random.default_rng(0), 1e-3
    schedule = np.zeros((STATIONS, TYPES, PERIODS))
    for i in range(STATIONS):
        sent = demand[(spatial.argmin(1) == i) & (spatial[:, i] < np.inf)].sum(0)
        room = np.round(capacity[i] / unit)
        for j in rng.permutation(np.repeat(range(TYPES), np.round(sent / unit).astype(int))):
            cost = np.where(room > 0, temporal[j], np.inf)
            if cost.min() <= reward[j]:
                room[cost.argmin()] -= 1
                schedule[i, j, cost.argmin()] += unit
    assert_allclose(outcomes(solved(kind))["distance_random"].schedule, schedule, atol=0.1)


def test_with_nobody_served_there_is_no_cost_per_head():
    problem = problem_of("delay")
    for row in analysis.compare_policies(
        stjax.solve(problem.replace(capacity=0 * problem.capacity))
    ):
        assert np.isnan(row.total_cost) and row.welfare == 0
        assert row.uncovered_share == pytest.approx(1)
