"""The solver converges on awkward problems, and its certificates agree with HiGHS."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax
from tests.awkward import FAMILIES, RULES, awkward_problem, listed, stacked, with_rules
from tests.certificates import assert_certified
from tests.oracles import arrays, primal_lp, random_problem

pytestmark = pytest.mark.usefixtures("optimised")

TINY, SMALL, WIDE = (3, 1, 2, 2), (16, 3, 5, 4), (60, 8, 40, 6)


def assert_optimal(solution, tolerance=1e-6):
    """The solve converged, its certificate holds in NumPy, and HiGHS lands between its bounds."""
    assert_certified(solution, tolerance)
    best, upper = primal_lp(solution.problem).welfare, float(solution.upper_bound)
    rounding = max(1e-9, 16 * np.finfo(solution.welfare.dtype).eps) * upper + 1e-9
    assert solution.welfare - rounding <= best <= upper + rounding


def assert_all_optimal(problems, tolerance=1e-6):
    for number, problem in enumerate(problems):
        try:
            assert_optimal(stjax.solve(problem, throw=False), tolerance)
        except AssertionError as error:
            raise AssertionError(f"Problem {number} fails.") from error


@pytest.mark.parametrize(
    ("demand", "capacity", "spatial_cost", "welfare"),
    [
        ([[50], [40], [30]], [[30, 0], [80, 0]], [[2, 0], [1, 0], [0, 0]], 110),
        ([[80], [60], [50]], [[20, 60], [10, 0]], [[2, 0], [2, 1], [1, 1]], 10),
        ([[80], [60], [40]], [[50, 0], [70, 40]], [[0, 1], [1, 2], [1, 2]], 50),
    ],
)
def test_costs_that_equal_the_reward(demand, capacity, spatial_cost, welfare):
    solution = stjax.solve(stjax.Problem(demand, capacity, spatial_cost, [[0, 1]], [1]))
    assert_certified(solution, 1e-6)
    assert_allclose(solution.welfare, welfare, rtol=1e-6)


@pytest.mark.core
@pytest.mark.parametrize("shape", [TINY, SMALL], ids=str)
@pytest.mark.parametrize("family", FAMILIES)
def test_awkward_problems(family, shape):
    assert_all_optimal(awkward_problem(seed, family, shape) for seed in range(25))


def test_float32_with_very_unequal_rewards():
    problems = (awkward_problem(seed, "unequal_rewards", SMALL, np.float32) for seed in range(40))
    assert_all_optimal(problems, 1e-4)


def test_awkward_problems_side_by_side():
    problems = [awkward_problem(seed, family, SMALL) for family in FAMILIES for seed in range(5)]
    solutions = jax.device_get(jax.jit(jax.vmap(stjax.solve))(stacked(problems)))
    for row in range(len(problems)):
        assert_optimal(jax.device_put(jax.tree.map(lambda x, row=row: x[row], solutions)))


@pytest.mark.stress
@pytest.mark.parametrize(("shape", "count"), [(TINY, 500), (SMALL, 725), (WIDE, 25)], ids=str)
@pytest.mark.parametrize("family", FAMILIES)
def test_ten_thousand_awkward_problems(family, shape, count):
    assert_all_optimal(awkward_problem(100 + seed, family, shape) for seed in range(count))


@pytest.mark.stress
def test_heavy_tails_among_many_stations():
    assert_all_optimal(awkward_problem(1000 + seed, "heavy_tails", WIDE) for seed in range(100))


@pytest.mark.stress
@pytest.mark.parametrize("tiled", [False, True], ids=["dense", "tiled"])
@pytest.mark.parametrize("rules", [*([rule] for rule in RULES), RULES], ids="+".join)
def test_awkward_problems_under_rules(rules, tiled, request):
    if tiled:
        request.getfixturevalue("small_tiles")
    assert_all_optimal(
        with_rules(awkward_problem(seed, family, (40, 3, 5, 4)), seed, rules)
        for family in FAMILIES
        for seed in range(10)
    )


@pytest.mark.stress
def test_a_coarse_level_that_misleads_is_not_tried_again(small_tiles):
    problem = awkward_problem(3, "heavy_tails", (40, 3, 5, 4))
    assert_optimal(stjax.solve(with_rules(problem, 3, ["travel_limit"]), max_steps=150))


@pytest.mark.stress
@pytest.mark.parametrize("kind", ["dense", "tiled", "listed"])
def test_awkward_problems_with_a_list_of_edges(kind, request):
    if kind == "tiled":
        request.getfixturevalue("small_tiles")
    request.getfixturevalue("few_are_many")

    def problem(seed, family):
        problem = awkward_problem(seed, family, (200, 2, 200, 3))
        places = arrays(random_problem(seed, shape=(200, 2, 200, 3)))[2]
        # Costs grow with distance, as they do wherever stations are that many.
        problem = problem.replace(spatial_cost=problem.spatial_cost + np.round(places))
        return listed(problem, 8) if kind == "listed" else problem

    assert_all_optimal(problem(seed, family) for family in FAMILIES for seed in range(3))
