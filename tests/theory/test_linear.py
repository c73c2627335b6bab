"""Constant rates with linear costs: the paper's example, a primal QP, and finite differences."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from stjax import theory
from tests.theory import reference

POINTS, STATIONS = 5, 2
SIDES = [(2.0, 1.0), (np.inf, 1.5), (0.7, np.inf)]


def town(seed, early=2.0, late=1.0, reward=4.0):
    """Five points, two stations and three types in no particular order."""
    rng = np.random.default_rng(seed)
    return {
        "demand": rng.uniform(0.2, 2, (POINTS, 3)),
        "spatial_cost": rng.uniform(0, 3, (POINTS, STATIONS)),
        "reward": reward,
        "rate": rng.uniform(0.5, 3, STATIONS),
        "sensitivity": rng.uniform(0.2, 2, 3),
        "early": early,
        "late": late,
    }


def solve(given):
    return theory.solve_linear(**given, tolerance=1e-13)


def example(**changes):
    """The pricing example at station 0, in the shape of `town` so that it needs no compiling."""
    given = {
        "demand": np.tile(np.array([12.0, 15.0, 19.0]) / POINTS, (POINTS, 1)),
        "spatial_cost": np.tile([0.0, np.inf], (POINTS, 1)),
        "reward": 10.0,
        "rate": np.array([8.0, 8.0]),
        "sensitivity": np.array([1.0, 0.7, 0.5]),
        "early": 2.0,
        "late": 1.0,
    }
    return solve(given | changes)


def primal_qp(demand, spatial_cost, reward, rate, sensitivity, early, late):
    """The best welfare and flows, with the temporal cost β·qᵀAq/(4c) written out.

    Accelerated projected gradient on each point's shares of the stations and of opting out.
    """
    beta, ladder = 2 / (1 / early + 1 / late), np.minimum.outer(sensitivity, sensitivity)
    gain = reward - np.minimum(spatial_cost, 1e3)[:, None, :]
    step = 2 * rate.min() / (beta * POINTS * np.linalg.norm(ladder, 2))

    def slope(mass):
        return beta * ladder @ mass.sum(0) / (2 * rate)

    mass = ahead = np.zeros((POINTS, 3, STATIONS))
    count = 0
    for _ in range(50_000):
        free = ahead + step * (gain - slope(ahead))
        level = np.maximum(free.max(-1) - demand, (free.sum(-1) - demand) / 2).clip(0)
        new = (free - level[..., None]).clip(0)
        if abs(new - ahead).max() < 1e-13:
            return (new * (gain - slope(new) / 2)).sum(), new.sum(0).T
        count = 0 if np.vdot(ahead - new, new - mass) > 0 else count + 1
        mass, ahead = new, new + count / (count + 3) * (new - mass)
    raise AssertionError("The reference did not converge.")


def test_the_pricing_example():
    solution = example()
    assert_allclose(solution.eta[0], reference.PRICING_ETA, rtol=0, atol=1e-9)
    assert_allclose(solution.temporal_cost, reference.PRICING_COST, rtol=0, atol=1e-9)
    assert_allclose(np.array(solution.slots)[:, 0].T, reference.PRICING_SLOTS, rtol=0, atol=1e-9)
    prices = solution.price(np.array([-9, 0, 1, 9 / 4, 23 / 6, 9]))
    assert_allclose(prices[0], [0, 8 / 3, 5 / 3, 19 / 24, 0, 0], rtol=0, atol=1e-9)
    assert_allclose([*solution.slots.volume[1], *prices[1]], 0, atol=1e-9)


@pytest.mark.parametrize(("early", "late", "sign"), [(np.inf, 1.0, 1), (1.0, np.inf, -1)])
def test_one_sided_costs_make_a_queue(early, late, sign):
    solution = example(early=early, late=late)
    ends = np.array([0, 12, 27, 46]) / 8
    assert_allclose(solution.temporal_cost, 4 * np.diff(ends**2) @ [1, 0.7, 0.5], 1e-9)
    start, end, kind, volume, _ = np.array(solution.slots)[:, 0]
    used = volume > 0
    assert kind[used][::sign].tolist() == [0, 1, 2]
    assert_allclose(sign * np.r_[start[used], end[used][-1]][::sign], ends, atol=1e-9)
    closed, first = solution.price(np.array([-sign * 0.1, 0.0]))[0]
    assert closed == 0 and first == pytest.approx(np.diff(ends) @ [1, 0.7, 0.5])


@pytest.mark.parametrize("reward", [0.0, 2.5, 40.0])
@pytest.mark.parametrize("sides", SIDES, ids=str)
def test_matches_the_primal_qp(sides, reward):
    for seed in range(3):
        given = town(seed, *sides, reward)
        if seed == 2:
            given["demand"][:, 1], given["spatial_cost"][:2, 0] = 0, np.inf
        solution, (welfare, flow) = solve(given), primal_qp(**given)
        assert_allclose([solution.welfare, solution.upper_bound], welfare, 1e-9, 1e-9)
        assert_allclose(solution.flow, flow, atol=1e-5)
        assert_allclose(solution.assignment().sum(0).T, solution.flow, atol=1e-12)


@pytest.mark.parametrize("sides", SIDES, ids=str)
def test_exact_slots_carry_the_plan_without_envy(sides):
    given = town(5, *sides)
    solution = solve(given)
    start, end, kind, volume, price = map(np.asarray, solution.slots)
    assert kind.shape == (STATIONS, theory.slot_bound(3, crossings=2))
    assert_allclose(start[:, 1:], end[:, :-1])
    assert_allclose((volume[..., None] * np.eye(3)[kind]).sum(1), solution.flow, atol=1e-12)

    times = start[..., None] + (end - start)[..., None] * (np.arange(20_000) + 0.5) / 20_000
    unit = np.maximum(-times * min(sides[0], 1e9), times * min(sides[1], 1e9)).mean(-1)
    cost = unit[..., None] * given["sensitivity"]
    assert_allclose(
        (volume * given["sensitivity"][kind] * unit).sum(), solution.temporal_cost, 1e-7
    )
    excess = (cost + price[..., None] - np.asarray(solution.eta)[:, None])[volume > 1e-6]
    assert excess.min() > -1e-7
    assert_allclose(excess[np.arange(len(excess)), kind[volume > 1e-6]], 0, atol=1e-7)


@pytest.mark.parametrize("smoothing", [None, 0.1])
def test_derivatives_match_differences(smoothing):
    """Of welfare; and with smoothing of the slots too, which need the implicit derivative."""

    def output(given):
        solution = theory.solve_linear(**given, smoothing=smoothing, tolerance=1e-11)
        if smoothing is None:
            return solution.welfare
        return solution.welfare + (solution.slots.price * solution.slots.end).sum()

    given, rng, step = jax.tree.map(np.asarray, town(1)), np.random.default_rng(0), 1e-5
    both = jax.jit(jax.value_and_grad(output))
    slopes = both(given)[1]
    for name, value in given.items():
        way = rng.uniform(0.5, 1, value.shape)
        above, below = (both(given | {name: np.asarray(value + h * way)})[0] for h in (step, -step))
        assert_allclose(
            np.sum(slopes[name] * way), (above - below) / (2 * step), 2e-4, err_msg=name
        )

    one_sided = both(given | {"early": np.asarray(np.inf)})[1]
    assert one_sided["early"] == 0 and all(np.isfinite(x).all() for x in one_sided.values())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rate": [1.0, 0.0]}, "rate"),
        ({"rate": [1.0, 1.0, 1.0]}, "rate"),
        ({"sensitivity": [1.0, 0.5, 0.0]}, "sensitivity"),
        ({"sensitivity": [1.0, 0.5, 1.0]}, "merge types of equal sensitivity"),
        ({"early": 0.0}, "early"),
        ({"late": np.nan}, "late"),
        ({"early": np.inf, "late": np.inf}, "one side of time 0 must be allowed"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        solve(town(0) | change)
