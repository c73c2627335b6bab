"""Marginal values against differences of HiGHS optima."""

import numpy as np
import pytest

import stjax
from stjax.analysis.sensitivity import sensitivities
from tests.oracles import primal_lp, random_problem

STEP = 1e-5


def town(seed, kind="sensitivities"):
    problem = random_problem(seed, kind, matrix=True)
    return problem.replace(reward=np.broadcast_to(problem.reward, 3))  # one compilation for all


def slope(problem, field, direction):
    moved = problem.replace(**{field: np.asarray(getattr(problem, field)) + STEP * direction})
    return pytest.approx((primal_lp(moved).welfare - primal_lp(problem).welfare) / STEP, abs=2e-3)


def unit_within(mass, place):
    direction = np.zeros(mass.shape)
    direction[place] = mass[place] if mass[place].any() else 1.0
    return direction / direction.sum()


@pytest.fixture(scope="module", params=["sensitivities", "scarce", "reward_by_type"])
def case(request):
    problem = town(7, request.param)
    return problem, sensitivities(stjax.solve(problem, tolerance=1e-8))


def test_reward(case):
    problem, marginal = case
    assert marginal.reward == slope(problem, "reward", 1.0)
    for j in range(3):
        assert marginal.reward_by_type[j] == slope(problem, "reward", np.eye(3)[j])
    assert marginal.budget is None


def test_capacity(case):
    problem, marginal = case
    capacity = np.asarray(problem.capacity)
    for i in range(4):
        by_station = unit_within(capacity, np.s_[i])
        assert marginal.capacity_by_station[i] == slope(problem, "capacity", by_station)
        assert marginal.capacity[i, i] == slope(problem, "capacity", unit_within(capacity, (i, i)))
    for t in range(6):
        by_period = unit_within(capacity, np.s_[:, t])
        assert marginal.capacity_by_period[t] == slope(problem, "capacity", by_period)


def test_demand(case):
    problem, marginal = case
    demand = np.asarray(problem.demand)
    for j in range(3):
        by_type = unit_within(demand, np.s_[:, j])
        assert marginal.demand_by_type[j] == slope(problem, "demand", by_type)
        assert marginal.demand[5, j] == slope(problem, "demand", unit_within(demand, (5, j)))


def test_the_first_unit_of_a_closed_station_and_of_an_absent_type():
    problem = town(8)
    capacity, demand = np.array(problem.capacity), np.array(problem.demand)
    capacity[1], demand[:, 2] = 0, 0
    problem = problem.replace(capacity=capacity, demand=demand)
    marginal = sensitivities(stjax.solve(problem, tolerance=1e-8))
    assert marginal.capacity_by_station[1] == slope(problem, "capacity", unit_within(capacity, 1))
    assert marginal.demand_by_type[2] == slope(problem, "demand", unit_within(demand, np.s_[:, 2]))


def test_budget():
    problem, unit_cost = random_problem(9, matrix=True), np.array([1.0, 2.0, 0.5, 1.5])
    marginal = sensitivities(stjax.allocate(problem, budget=3.0, unit_cost=unit_cost))
    low, high = (primal_lp(problem, budget=b, unit_cost=unit_cost).welfare for b in (3, 3 + STEP))
    assert marginal.budget == pytest.approx((high - low) / STEP, rel=1e-3)


def test_a_problem_is_not_a_result():
    with pytest.raises(TypeError, match="result of solve or allocate, not a Problem"):
        sensitivities(random_problem(0))
