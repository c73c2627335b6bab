"""Constant rates with linear costs: the paper's example, a primal QP, and finite differences."""

from unittest import mock

import equinox as eqx
import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from stjax import analysis, plot, theory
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


def bounds_with_a_budget(given, solution):
    """The plan's welfare and the paper's (CA) at its η, with A and its inverse written out."""
    beta = 2 / (1 / given["early"] + 1 / given["late"])
    ladder = np.minimum.outer(given["sensitivity"], given["sensitivity"])
    sent, rate, eta = map(np.asarray, (solution.assignment(), solution.rate, solution.eta))
    assert (sent.sum(-1) <= given["demand"] * (1 + 1e-12)).all()
    assert given["unit_cost"] @ (rate / given["rate"]) <= given["budget"] * (1 + 1e-12)
    gain, flow = given["reward"] - given["spatial_cost"][:, None], sent.sum(0).T
    waiting = beta * (flow @ ladder * flow).sum(1) / (4 * np.maximum(rate, 1e-300))
    earned = given["rate"] / beta * (eta @ np.linalg.inv(ladder) * eta).sum(1)
    surplus = (given["demand"] * (gain - eta.T).max(-1).clip(0)).sum()
    lower = (sent * np.where(sent > 0, gain, 0)).sum() - waiting.sum()
    return lower, surplus + given["budget"] * (earned / given["unit_cost"]).max()


def funded(seed, **changes):
    rng = np.random.default_rng(seed)
    money = {"budget": 10 ** rng.uniform(-1, 2), "unit_cost": 10 ** rng.uniform(-1, 1, STATIONS)}
    return town(seed, *SIDES[seed % 3], reward=10 ** rng.uniform(0, 3)) | money | changes


def test_a_budget_buys_rates_that_no_others_beat():
    closed = 0
    for seed in range(24):
        given = funded(seed)
        if seed % 4 == 0:
            given["demand"][:, 1], given["spatial_cost"][:2, 0] = 0, np.inf
        solution = theory.solve_linear(**given, tolerance=1e-10)
        bounds = bounds_with_a_budget(given, solution)
        assert_allclose([*bounds, solution.upper_bound], solution.welfare, 1e-9, err_msg=str(seed))
        assert_allclose(solution.slots.volume.sum(1), solution.flow.sum(1), atol=1e-12)
        assert analysis.audit_prices(solution).envy < 1e-3
        closed += solution.rate.min() < 1e-6 * solution.rate.max()
    assert 0 < closed < 20


def test_for_one_type_a_budget_follows_the_voronoi_mass():
    given = funded(3, reward=1e3, rate=np.ones(STATIONS), unit_cost=np.ones(STATIONS), budget=5.0)
    given["demand"][:, 1:] = 0
    mass = np.bincount(given["spatial_cost"].argmin(1), given["demand"][:, 0], STATIONS)
    assert mass.all()
    assert_allclose(theory.solve_linear(**given, tolerance=1e-12).rate, 5 * mass / mass.sum(), 1e-5)


@pytest.mark.parametrize("smoothing", [None, pytest.param(0.1, marks=pytest.mark.stress)])
def test_derivatives_with_a_budget_match_differences(smoothing):
    """Of welfare; and with smoothing of the rates and the slots too."""

    def output(given):
        solution = theory.solve_linear(**given, smoothing=smoothing, tolerance=1e-12)
        if smoothing is None:
            return solution.welfare
        return solution.welfare + solution.rate[0] + solution.slots.end.sum()

    given, step = funded(3, reward=4.0, budget=3.0, unit_cost=np.array([1.0, 1.2])), 1e-5
    slopes = jax.grad(output)(given)
    for name, value in given.items():
        way = np.random.default_rng(0).uniform(0.5, 1, np.shape(value))
        above, below = (output(given | {name: value + h * way}) for h in (step, -step))
        expected = (above - below) / (2 * step)
        assert_allclose(np.sum(slopes[name] * way), expected, 2e-4, err_msg=name)
    if smoothing is None:
        assert_allclose(theory.solve_linear(**given).budget_value, slopes["budget"], 1e-3)


def test_the_checks_and_audits_take_a_plan_in_continuous_time():
    solution = example()
    assert analysis.check_laguerre(solution) and analysis.audit_prices(solution).envy < 1e-6
    # If slots were free, the last type would move from the outer slot to a mean wait of 1/2.
    free = analysis.audit_prices(solution, np.zeros((STATIONS, 5)))
    assert free.envy == pytest.approx(0.5 * ((9 / 4 + 23 / 6) / 2 - 1 / 2))
    other = solve(town(5))
    assert analysis.check_laguerre(other)
    eta = other.eta + np.array([[1.0], [0.0]])
    duals = other._result.duals._replace(eta=eta, net_reward=4.0 - eta)
    assert not analysis.check_laguerre(eqx.tree_at(lambda s: s._result.duals, other, duals))
    for function in (
        analysis.slot_menu,
        analysis.subsidies,
        analysis.potentials,
        analysis.full_plan,
    ):
        with pytest.raises(TypeError, match="no periods"):
            function(solution)
    with pytest.raises(TypeError, match="no periods"):
        analysis.check_coverage(solution, sensitivity=[1, 2, 3])
    with pytest.raises(ValueError, match="batch of solutions"):
        analysis.check_laguerre(jax.tree.map(lambda x: np.stack([x, x]), solution))


def test_the_plots_take_a_plan_in_continuous_time():
    solution, axes = example(), Figure().subplots(5)
    with mock.patch("stjax.plot.schedules.draw_schedule") as draw:
        plot.schedule(solution, 0, edges=[-2, -1 / 2, 1, 4], ax=axes[0])
    served, capacity = draw.call_args.args[2:4]
    assert_allclose(
        served * [1.5, 1.5, 3], [[0, 12, 0], [5, 0, 10], [19 / 3, 0, 38 / 3]], atol=1e-6
    )
    assert_allclose(capacity, [8, 8, 8])
    price, times, _ = plot.prices(solution, ax=axes[1]).patches[0].get_data()
    assert_allclose([times[0], times[-1], price.max()], [-23 / 12, 23 / 6, 8 / 3], atol=0.03)
    assert plot.schedule(solution, ax=axes[2]).get_xlabel() == "Time"
    assert plot.convergence(solution, ax=axes[3]).lines
    assert plot.cells(solution, points=range(POINTS), stations=[0, 4], ax=axes[4]).has_data()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rate": [1.0, 0.0]}, "rate"),
        ({"rate": [1.0, 1.0, 1.0]}, "rate"),
        ({"sensitivity": [1.0, 0.5, 0.0]}, "sensitivity"),
        ({"sensitivity": [1.0, 0.5, 1.0]}, "merge types of equal sensitivity"),
        ({"budget": 0.0}, "budget"),
        ({"budget": 1.0, "unit_cost": [1.0, -1.0]}, "unit_cost"),
        ({"rate": None}, "needs a rate or a budget"),
        ({"unit_cost": 2.0}, "goes with a budget"),
        ({"early": 0.0}, "early"),
        ({"late": np.nan}, "late"),
        ({"early": np.inf, "late": np.inf}, "one side of time 0 must be allowed"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(town(0) | change)
