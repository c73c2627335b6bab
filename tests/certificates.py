"""Check a solution's certificate from its arrays alone, in NumPy."""

import numpy as np
from numpy.testing import assert_allclose

from tests.oracles import dual_objective, ruled_arrays


def paid(mass, cost):
    """The cost of a plan, which must put nothing on a forbidden pair."""
    cost = np.broadcast_to(cost, mass.shape)
    assert not mass[np.isinf(cost)].any()
    return mass[mass > 0] @ cost[mass > 0]


def assert_feasible(solution):
    """The plan respects demand and capacity, its three forms agree, and its totals are its own."""
    demand, capacity, spatial, temporal, reward, duration = ruled_arrays(solution.problem)
    slack = 1e-11 if solution.flow.dtype == np.float64 else 2e-5
    assignment, schedule = np.float64(solution.assignment()), np.float64(solution.schedule)
    assert assignment.min() >= 0 and schedule.min() >= 0
    assert np.all(assignment.sum(2) <= demand * (1 + slack))
    assert np.all(duration @ schedule <= capacity * (1 + slack))
    for flow in assignment.sum(0).T, schedule.sum(2):
        assert_allclose(solution.flow, flow, rtol=0, atol=slack * demand.sum())
    in_space, in_time = paid(assignment, spatial), paid(schedule, temporal)
    gross = schedule.sum((0, 2)) @ reward
    found = solution.served, solution.spatial_cost, solution.temporal_cost
    assert_allclose(found[0], schedule.sum(), rtol=slack)
    assert_allclose(found[1:], [in_space, in_time], atol=slack * (abs(in_space) + abs(in_time)))
    assert_allclose(solution.welfare, gross - in_space - in_time, atol=slack * abs(gross))


def assert_bounds(solution):
    """Both bounds and the gap are what the returned arrays give. Holds for failed solves too."""
    assert_feasible(solution)
    eps = np.finfo(solution.flow.dtype).eps
    upper, lower = float(solution.upper_bound), float(solution.welfare)
    # Where nobody gains, each surplus is zero up to the rounding of reward − η − cost.
    noise = eps * float(solution.problem.demand.sum() * abs(solution.problem.reward).max())
    expected = dual_objective(solution.problem, solution.eta)
    assert_allclose(upper, expected, rtol=50 * eps, atol=noise * (lower == 0))
    rounding = 16 * eps * abs(upper)
    cost = abs(float(solution.spatial_cost + solution.temporal_cost))
    # A cost that is lost in the rounding of the rewards counts as none, and leaves only welfare.
    free = cost <= 8 * eps * float(abs(solution.problem.reward).max() * solution.served)
    base = lower if free else min(lower, cost)
    assert -rounding <= upper - lower
    assert base <= 0 or upper - lower <= float(solution.gap) * base * 1.001 + rounding


def assert_certified(solution, tolerance):
    assert solution.converged, solution.message
    assert solution.gap <= tolerance
    assert_bounds(solution)
