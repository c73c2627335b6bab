"""The linear city's closed forms, against reference values and their own optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from stjax import theory
from tests.theory.reference import SENSITIVITIES, UNIFORM

CITY = {"rate": (3.0, 1.0), "waiting_cost": 10.0}


def welfare(solver, x):
    return solver(rate=x[:2], waiting_cost=x[2], reward=x[3]).welfare


@pytest.mark.parametrize(
    ("rate", "waiting_cost", "reward", "threshold", "reach", "value"),
    [
        ((3, 1), 10, 2, 143 / 46, (6 / 13, 2 / 11), 92 / 143),
        ((3, 1), 10, 5, 143 / 46, (33 / 46, 13 / 46), 317 / 92),
        ((1, 2.5), 4, 1, 65 / 38, (1 / 5, 5 / 13), 19 / 65),
        ((1, 2.5), 4, 3, 65 / 38, (13 / 38, 25 / 38), 163 / 76),
    ],
)
def test_homogeneous_reference_values(rate, waiting_cost, reward, threshold, reach, value):
    city = theory.hotelling(rate=rate, waiting_cost=waiting_cost, reward=reward)
    assert_allclose(
        [city.complete_reward, *city.reach, city.welfare], [threshold, *reach, value], 1e-12
    )
    assert city.complete == (reward > threshold)
    assert_allclose(city.eta, min(reward, threshold) - np.array(reach), 1e-12)
    ratio = (rate[1] + waiting_cost) / (rate[0] + waiting_cost)
    assert_allclose(city.duration[0] / city.duration[1], ratio, 1e-12)


@pytest.mark.parametrize("reward", [2.0, 5.0])
def test_capacity_is_worth_more_at_the_smaller_station(reward):
    def city(rate):
        return theory.hotelling(rate=rate, waiting_cost=10.0, reward=reward)

    rate = jnp.array([3.0, 1.0])
    larger, smaller = jax.jit(jax.grad(lambda rate: city(rate).welfare))(rate)
    assert smaller > larger > 0
    reach = [city((first, 1.0)).reach[0] for first in (2.0, 3.0, 4.0)]
    assert (np.diff(reach) > 0).all() and np.diff(reach, 2) < 0


@pytest.mark.parametrize("known", UNIFORM, ids=lambda k: f"{k.rate}-{k.reward}")
def test_uniform_reference_values(known):
    city = theory.hotelling_uniform(
        rate=known.rate, waiting_cost=known.waiting_cost, reward=known.reward
    )
    assert city.case == known.case
    found = [city.welfare, city.complete_reward, *city.volume, *city.reach(SENSITIVITIES).T.ravel()]
    wanted = [known.welfare, known.complete_reward, *known.volume, *known.first, *known.second]
    assert_allclose(found, wanted, rtol=0, atol=1e-11)
    if known.case == 2:
        assert_allclose([city.contact, city.split], [known.contact, known.split], 0, 1e-11)
    else:
        assert city.contact == (known.case == 3)


@pytest.mark.parametrize("seed", range(12))
def test_uniform_regions_are_optimal(seed):
    """Integrate the paper's objective and multipliers directly from the boundaries."""
    rng = np.random.default_rng(seed)
    rate, waiting_cost = 10 ** rng.uniform(-0.5, 0.7, 2), 10 ** rng.uniform(-1.5, 1.5)
    city = {"rate": tuple(rate.tolist()), "waiting_cost": float(waiting_cost)}
    top = float(theory.hotelling_uniform(**city, reward=0.0).complete_reward)
    reward = float(np.interp(seed % 3 + rng.uniform(), range(4), [0, 0.5, top, 2 * top]))
    solution = theory.hotelling_uniform(**city, reward=reward)
    assert solution.case == seed % 3 + 1

    step = 1 / 20_000
    reach = np.asarray(solution.reach(np.arange(step / 2, 1, step)))
    ahead = (reach[::-1].cumsum(0)[::-1] - reach / 2) * step
    value = reward * reach - reach**2 / 2 - waiting_cost / (2 * rate) * ahead**2
    assert_allclose(solution.welfare, value.sum() * step, atol=1e-7)
    surplus = reward - reach - waiting_cost / rate * (ahead.cumsum(0) - ahead / 2) * step
    assert_allclose(surplus[:, 0], surplus[:, 1], atol=1e-6)
    assert surplus.min() > -1e-6 and reach.sum(1).max() < 1 + 1e-12
    assert_allclose(surplus[:, 0] * (1 - reach.sum(1)), 0, atol=1e-6)


@pytest.fixture(scope="module")
def uniform_slopes():
    """Welfare and its gradient in (c_0, c_1, w, r), for nine cities at a time."""
    return jax.jit(jax.vmap(jax.value_and_grad(lambda x: welfare(theory.hotelling_uniform, x))))


@pytest.mark.parametrize("reward", [0.45, 0.65, 1.8, 2.0])
def test_uniform_derivatives_match_differences(uniform_slopes, reward):
    x, step = np.array([3.0, 1.0, 10.0, reward]), 1e-5
    batch = np.vstack([x, x + step * np.eye(4), x - step * np.eye(4)])
    values, slopes = map(np.asarray, uniform_slopes(batch))
    assert_allclose(slopes[0], (values[1:5] - values[5:]) / (2 * step), atol=1e-8)


def test_uniform_derivatives_at_the_edges_of_each_case(uniform_slopes):
    top = float(theory.hotelling_uniform(**CITY, reward=0.0).complete_reward)
    cities = [(10.0, r) for r in (0.0, 0.5, 0.5 + 1e-13, top - 1e-9, top)]
    cities += [(0.0, 0.3), (0.0, 2.0), (1e8, 3.0), (1e8, 1e9)]
    _, slopes = uniform_slopes(np.array([[3.0, 1.0, *city] for city in cities]))
    assert np.isfinite(slopes).all()
    served = [
        theory.hotelling_uniform(rate=(3.0, 1.0), waiting_cost=w, reward=r).volume.sum()
        for w, r in cities
    ]
    assert_allclose(slopes[:, 3], served, atol=1e-8)
    # At w = 0 each station serves a strip of width f, whose waiting costs w·f²/(6c).
    assert_allclose(slopes[5:7, 2], -(np.array([0.3, 0.5]) ** 2) / 6 * (1 / 3 + 1), 1e-12)


def test_boundary_moves_from_the_middle_to_the_share_of_capacity():
    boundary = [
        theory.hotelling_uniform(rate=(3.0, 1.0), waiting_cost=w, reward=1e9).reach(SENSITIVITIES)
        for w in (0.0, 0.1, 1.0, 10.0, 100.0, 1e8)
    ]
    boundary = np.array(boundary)[..., 0]
    assert_allclose(boundary[0], 0.5)
    assert_allclose(boundary[-1], [0.5, 0.75, 0.75, 0.75, 0.75])
    assert (np.diff(boundary[:, 1:], axis=0) > 0).all()


def test_a_customer_switches_station():
    customer = np.full(600, 0.545), np.full(600, 0.1)  # the shape that the next test compiles
    plans = [theory.hotelling_uniform(**CITY, reward=reward) for reward in (0.45, 0.65, 2.0)]
    assert [plan.station(*customer)[0] for plan in plans] == [-1, 1, 0]
    rewards = np.array(theory.switching_rewards(*customer, **CITY))[:, 0]
    assert_allclose(rewards, [0.62165504903, 0.93242704029], 1e-10)


@pytest.mark.parametrize("rate", [(3.0, 1.0), (1.0, 2.5), (2.0, 2.0)])
def test_switching_agrees_with_a_scan_over_rewards(rate):
    city = {"rate": rate, "waiting_cost": 10.0}
    position, sensitivity = np.random.default_rng(0).uniform(size=(2, 600))
    rewards = np.linspace(0, 2.5, 101)
    plans = (theory.hotelling_uniform(**city, reward=reward) for reward in rewards.tolist())
    scan = np.array([plan.station(position, sensitivity) for plan in plans])
    served, switched = map(np.asarray, theory.switching_rewards(position, sensitivity, **city))
    assert ((scan >= 0) == (rewards[:, None] >= served)).all()
    first = scan[(scan >= 0).argmax(0), np.arange(600)]
    seen = np.searchsorted(rewards, served) < np.searchsorted(rewards, switched)
    moved = (scan >= 0) & (scan != first)
    assert (moved == (rewards[:, None] >= switched))[:, seen].all()

    lower, upper = np.asarray(theory.switching_region(sensitivity, **city)).T
    inside = (lower < position) & (position < upper)
    assert (inside == np.isfinite(switched)).all()
    assert inside.any() == (rate[0] != rate[1])
    assert (scan[-1, inside] == np.argmax(rate)).all()


@pytest.mark.parametrize("solver", [theory.hotelling, theory.hotelling_uniform])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rate": (3.0, 0.0)}, "rate must be positive"),
        ({"rate": (1.0, 2.0, 3.0)}, r"rate must have shape \(2,\)"),
        ({"waiting_cost": -1.0}, "waiting_cost must be at least 0"),
        ({"reward": np.nan}, "reward must be at least 0 and finite"),
    ],
)
def test_bad_parameters_are_named(solver, change, message):
    with pytest.raises(ValueError, match=message):
        solver(**{**CITY, "reward": 1.0, **change})


def test_bad_traced_parameters_give_nan(uniform_slopes):
    batch = np.tile([3.0, 1.0, 10.0, 2.0], (9, 1))
    batch[np.arange(4), np.arange(4)] = -1
    for values in (
        uniform_slopes(batch)[0],
        jax.vmap(lambda x: welfare(theory.hotelling, x))(batch),
    ):
        assert np.isnan(values).tolist() == [True] * 4 + [False] * 5


def test_uniform_in_float32():
    known = UNIFORM[1]
    city = theory.hotelling_uniform(
        rate=np.float32(known.rate), waiting_cost=np.float32(10), reward=np.float32(known.reward)
    )
    assert city.welfare.dtype == jnp.float32
    assert_allclose([city.welfare, city.contact], [known.welfare, known.contact], 1e-5)
