"""What a problem accepts, and what it says about the rest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import stjax
from tests.oracles import primal_lp, random_problem


def spoil(array, index, value):
    array = np.array(array)
    array[index] = value
    return array


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("demand", np.nan),
        ("demand", -1),
        ("demand", np.inf),
        ("capacity", np.nan),
        ("capacity", -1),
        ("spatial_cost", np.nan),
        ("spatial_cost", -np.inf),
        ("temporal_cost", np.nan),
    ],
)
def test_a_bad_entry_is_named_with_its_place(name, value, dtype):
    problem = random_problem(0, matrix=True, dtype=dtype)
    with pytest.raises(ValueError, match=rf"{name}\[2, 1\] is {value}"):
        problem.replace(**{name: spoil(getattr(problem, name), (2, 1), value)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"demand": np.ones((100, 3))}, "demand has 100 points, but spatial_cost has 101"),
        ({"demand": np.ones(101)}, r"demand must have shape \(points, types\)"),
        ({"demand": [[1, 2], [3]]}, "demand must be a rectangular array"),
        ({"capacity": np.ones((5, 6))}, "capacity has 5 stations, but spatial_cost has 4"),
        ({"capacity": np.ones((4, 0))}, "no empty axis"),
        ({"temporal_cost": np.ones((3, 7))}, "capacity has 6 periods, but temporal_cost has 7"),
        ({"temporal_cost": np.ones((2, 6))}, "demand has 3 types, but temporal_cost has 2"),
        ({"reward": [1, 2]}, "each of the 3 types"),
        ({"reward": np.inf}, "reward is inf"),
        ({"reward": "high"}, "reward must hold real numbers"),
    ],
)
def test_a_bad_shape_or_type_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        random_problem(0, shape=(101, 3, 4, 6)).replace(**change)


def test_bad_coordinates_are_named():
    points = np.ones((5, 2))
    with pytest.raises(ValueError, match=r"points\[3, 0\] is nan"):
        stjax.Distance(spoil(points, (3, 0), np.nan), points)
    with pytest.raises(ValueError, match="2 coordinates each"):
        stjax.Distance(points, np.ones((2, 3)))
    with pytest.raises(ValueError, match="one scalar"):
        stjax.PairCost(lambda x, y: x - y, points, points)


@pytest.mark.parametrize(("dims", "power"), [(1, 1), (2, 2), (3, 0.5), (11, 1)])
def test_distance_in_any_dimension_and_power(dims, power):
    points = np.random.default_rng(0).normal(size=(5, dims))
    cost = stjax.Distance(points, points[:2], power=power, scale=3)
    problem = stjax.Problem(np.ones((5, 1)), np.ones((2, 1)), cost, [[0]], 1)
    assert_allclose(problem.spatial_rows(slice(None)), 3 * cdist(points, points[:2]) ** power)


@pytest.mark.parametrize("kind", ["sensitivities", "scarce", "forbidden"])
def test_the_full_service_reward_serves_all_that_can_be(kind):
    problem = random_problem(0, kind, matrix=True)
    enough, most = (
        primal_lp(problem.replace(reward=reward)).plan.sum()
        for reward in (problem.full_service_reward(), 1e5)
    )
    assert_allclose(enough, most)
