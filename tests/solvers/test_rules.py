"""Travel weights and limits, costs by station, durations and listed costs, against HiGHS."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stjax
from tests.awkward import RULES, listed, with_rules
from tests.certificates import assert_certified
from tests.oracles import arrays, dual_objective, primal_lp, random_problem, ruled_arrays

SHAPE = 60, 3, 13, 4


@pytest.fixture(params=["dense", "tiled", "listed"])
def build(request):
    """Makes a seeded problem that takes one kind of pass."""
    if request.param == "tiled":
        request.getfixturevalue("small_tiles")

    def build(seed, rules, kind="sensitivities"):
        problem = with_rules(random_problem(seed, kind, shape=SHAPE), seed, rules)
        return listed(problem, 3) if request.param == "listed" else problem

    return build


@pytest.mark.parametrize("rules", [*([rule] for rule in RULES), RULES], ids="+".join)
def test_welfare_is_the_optimum_of_the_lp(rules, build):
    for seed, kind in enumerate(["sensitivities", "scarce", "low_reward", "closed"]):
        problem = build(seed, rules, kind)
        solution = stjax.solve(problem, tolerance=1e-8)
        assert_certified(solution, 1e-8)
        assert_allclose(solution.welfare, primal_lp(problem).welfare, rtol=1e-7)


def test_a_rule_may_be_one_number_or_the_only_one():
    plain = random_problem(0, shape=(9, 2, 3, 2), matrix=True)
    for rule in {"travel_weight": 2.0}, {"travel_limit": 4.0}, {"duration": 0.5}:
        problem = plain.replace(**rule)
        assert_allclose(stjax.solve(problem).welfare, primal_lp(problem).welfare, rtol=1e-6)
    assert len(jax.tree.leaves(plain)) == 5


def test_a_trip_just_at_the_limit_is_allowed():
    costs = [[3.0], [np.nextafter(3, 2)], [3.000001]] + [[9.0]] * 6
    problem = random_problem(0, shape=(9, 2, 3, 2), matrix=True)
    problem = problem.replace(spatial_cost=np.tile(costs, 3), travel_limit=3.0)
    assert_array_equal(stjax.solve(problem).cells()[:, 0] >= 0, [True, True] + [False] * 7)


def test_prices_surplus_and_cells_are_in_the_users_units(build):
    problem = build(0, RULES, "scarce")
    solution = stjax.solve(problem, tolerance=1e-8)
    demand, capacity, spatial, temporal, reward, duration = ruled_arrays(problem)
    prices, surplus = np.asarray(solution.prices), np.asarray(solution.surplus())
    asked = (temporal + duration[:, None] * prices[:, None]).min(axis=-1).T
    assert np.all(reward[:, None] - spatial - asked <= surplus[..., None] + 1e-9)
    assert_allclose((prices * capacity).sum() + (surplus * demand).sum(), solution.welfare, 1e-7)
    assignment = np.asarray(solution.assignment())
    unserved = (demand - assignment.sum(2))[..., None]
    assert_array_equal(solution.cells(), np.concatenate([unserved, assignment], 2).argmax(2) - 1)
    assert stjax.solve(problem, init=solution.eta, tolerance=1e-8).steps < solution.steps


def test_the_objective_is_the_formula():
    problem, eta = with_rules(random_problem(0), 0, RULES), np.full((4, 3), 7.0)
    for smoothing in None, 0.3:
        found = jax.jit(stjax.objective)(problem, eta, smoothing)
        assert_allclose(found, dual_objective(problem, eta, smoothing), rtol=1e-12)


def test_derivatives_of_welfare_match_finite_differences(build):
    problem = build(1, RULES, "scarce")
    gradient = jax.jit(jax.grad(lambda problem: stjax.welfare(problem, tolerance=1e-10)))(problem)
    assert not gradient.travel_limit.any()
    sparse = isinstance(problem.spatial_cost, stjax.SparseCost)
    for part in (
        lambda p: p.travel_weight,
        lambda p: p.duration,
        lambda p: p.temporal_cost,
        lambda p: p.demand,
        lambda p: p.spatial_cost.costs if sparse else p.spatial_cost.stations,
    ):
        step = 1e-6 * np.random.default_rng(0).uniform(size=part(problem).shape)
        up, down = (
            primal_lp(eqx.tree_at(part, problem, part(problem) + change)).welfare
            for change in (step, -step)
        )
        assert_allclose(np.sum(part(gradient) * step), (up - down) / 2, rtol=2e-4)


def test_a_smoothed_allocation_has_derivatives_in_the_rules():
    problem = listed(with_rules(random_problem(2, "closed", shape=SHAPE), 2, RULES), 3)

    def served(factor):
        rules = {name: factor * getattr(problem, name) for name in ("travel_weight", "duration")}
        return stjax.allocate(problem.replace(**rules), budget=6.0, smoothing=0.2).solution.served

    both = jax.jit(lambda factor: jax.jvp(served, (factor,), (1.0,)))
    rise = both(1 + 1e-5)[0] - both(1 - 1e-5)[0]
    assert_allclose(both(1.0)[1], rise / 2e-5, rtol=1e-5)


def test_allocation_is_the_optimum_of_the_joint_lp():
    for seed in range(4):
        problem = with_rules(random_problem(seed, shape=SHAPE), seed, RULES)
        design = stjax.allocate(problem, budget=8.0, tolerance=1e-8)
        assert_certified(design.solution, 1e-8)
        assert_allclose(design.solution.welfare, primal_lp(problem, budget=8.0).welfare, rtol=1e-7)


def test_the_full_service_reward_serves_as_many_as_can_be():
    for seed in range(4):
        problem = listed(with_rules(random_problem(seed, "scarce", shape=SHAPE), seed, RULES), 3)
        found = primal_lp(problem.replace(reward=problem.full_service_reward())).plan.sum()
        most = primal_lp(problem.replace(reward=1e7)).plan.sum()
        assert_allclose(found, most, rtol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"travel_limit": -1.0}, "travel_limit is -1.0, but travel_limit must be zero or more"),
        ({"duration": [1.0, 0.0, 1.0]}, r"duration\[1\] is 0.0"),
        ({"travel_weight": [1.0, np.inf, 1.0]}, r"travel_weight\[1\] is inf"),
        ({"travel_weight": [1.0, 2.0]}, "one value for each of the 3 types"),
        (
            {"temporal_cost": np.zeros((5, 3, 6))},
            "capacity has 4 stations, but temporal_cost has 5",
        ),
    ],
)
def test_a_bad_rule_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        random_problem(0).replace(**change)


def test_a_bad_rule_under_a_transform_spoils_only_its_row():
    problem = random_problem(0, shape=(9, 2, 3, 2), matrix=True)

    def status(duration, limit):
        return stjax.solve(problem.replace(duration=duration, travel_limit=limit)).status

    found = jax.vmap(status)(np.array([1.0, 0.0, -1.0, 1.0]), np.array([5.0, 5.0, 5.0, -1.0]))
    assert found.tolist() == [0, 3, 3, 3]


def test_a_sparse_cost_keeps_its_pairs_in_their_order():
    cost = stjax.SparseCost([1, 0, 1], [8, 3, 2], [5.0, 6.0, np.inf], shape=(3, 9))
    assert (cost.points.tolist(), cost.stations.tolist()) == ([1, 0, 1], [8, 3, 2])
    problem = stjax.Problem(np.ones((3, 1)), np.ones((9, 1)), cost, [[0.0]], 10.0)
    assert_array_equal(problem.spatial_rows(slice(None)), arrays(problem)[2])
    nothing = problem.replace(spatial_cost=stjax.SparseCost([], [], [], shape=(3, 9)))
    assert stjax.solve(nothing).welfare == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2], [0, 0], [1, 1], (2, 2)), r"points\[1\] is 2, but must be a whole number from 0"),
        (([0, 1], [0, -1], [1, 1], (2, 2)), r"stations\[1\] is -1"),
        (([0.5], [0], [1], (2, 2)), r"points\[0\] is 0.5"),
        (([1, 0, 1], [1, 0, 1], [1, 2, 3], (2, 2)), "Pairs 0 and 2 both join point 1 to station 1"),
        (([0], [0], [np.nan], (2, 2)), r"costs\[0\] is nan"),
        (([0], [0, 1], [1], (2, 2)), "one entry for each pair"),
        (([0], [0], [1], 2), r"shape must be \(points, stations\)"),
    ],
)
def test_a_bad_sparse_cost_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        stjax.SparseCost(*arguments)
