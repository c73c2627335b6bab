"""The general solver approaches the closed forms as its grids are refined.

Every grid is padded with empty points, types and periods to one shape, which is compiled once.
"""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax
from stjax import analysis, theory
from tests.theory import reference

SIZE, TYPES = 320, 16
REGIMES = {
    "homogeneous-partial": (theory.hotelling, 2.0),
    "homogeneous-complete": (theory.hotelling, 5.0),
    "uniform-apart": (theory.hotelling_uniform, 0.45),
    "uniform-touching": (theory.hotelling_uniform, 0.65),
    "uniform-complete": (theory.hotelling_uniform, 2.0),
}


def midpoints(count, length):
    """The middles of `count` equal parts of [0, 1], and their widths, padded to `length`."""
    index = np.arange(length)
    return (np.minimum(index, count - 1) + 0.5) / count, (index < count) / count


def city(parameters, closed_form, size=SIZE):
    """The linear city with (c_0, c_1, w, r), on `size` points and periods."""
    places, widths = midpoints(size, SIZE)
    if closed_form is theory.hotelling:
        sensitivity, shares = np.ones(TYPES), np.eye(TYPES)[0]
    else:
        sensitivity, shares = midpoints(size * TYPES // SIZE, TYPES)
    horizon = 0.4
    return stjax.Problem(
        demand=np.outer(widths, shares),
        capacity=jnp.outer(parameters[:2], horizon * widths),
        spatial_cost=stjax.Distance(places, [0.0, 1.0]),
        temporal_cost=parameters[2] * np.outer(sensitivity, horizon * places),
        reward=parameters[3],
    )


def exactly(parameters, closed_form):
    return closed_form(rate=parameters[:2], waiting_cost=parameters[2], reward=parameters[3])


def assert_shrinks(errors, *, to):
    assert all(fine < coarse / 2 for coarse, fine in pairwise(errors)), errors
    assert errors[-1] < to, errors


@pytest.mark.parametrize("regime", REGIMES)
def test_hotelling(regime):
    closed_form, reward = REGIMES[regime]
    parameters = np.array([3.0, 1.0, 10.0, reward])
    exact = exactly(parameters, closed_form)
    errors = []
    for size in (20, 80, SIZE):
        solution = stjax.solve(city(parameters, closed_form, size), tolerance=1e-8)
        errors.append(abs(float(solution.welfare / exact.welfare) - 1))
    assert_shrinks(errors, to=2e-5 if closed_form is theory.hotelling else 3e-3)

    flow = np.asarray(solution.flow).T
    if closed_form is theory.hotelling:
        assert_allclose(flow[0], exact.reach, atol=1 / SIZE)
    else:
        assert_allclose(TYPES * flow, exact.reach(midpoints(TYPES, TYPES)[0]), atol=0.01)


@pytest.mark.parametrize("regime", REGIMES)
def test_the_derivatives_of_hotelling_welfare(regime):
    """In both rates, the waiting cost and the reward."""
    closed_form, reward = REGIMES[regime]
    parameters = np.array([3.0, 1.0, 10.0, reward])
    found = jax.grad(lambda x: stjax.welfare(city(x, closed_form)))(parameters)
    above, below = (
        np.array([exactly(x, closed_form).welfare for x in parameters + step * np.eye(4)])
        for step in (1e-5, -1e-5)
    )
    assert_allclose(found, (above - below) / 2e-5, rtol=0.01)


def test_the_pricing_example():
    volume, sensitivity = np.zeros((SIZE, TYPES)), np.ones(TYPES)
    volume[0, :3], sensitivity[:3] = (12, 15, 19), (1, 0.7, 0.5)
    errors = []
    for periods in (19, 79, 319):  # odd counts, so that no slot ends with a period
        middles, widths = midpoints(periods, SIZE)
        times = 8 * middles - 3
        problem = stjax.Problem(
            demand=volume,
            capacity=np.outer([8.0, 0.0], 8 * widths),
            spatial_cost=stjax.Distance(np.zeros(SIZE), [0.0, 1.0]),
            temporal_cost=np.outer(sensitivity, np.maximum(-2 * times, times)),
            reward=10.0,
        )
        solution = stjax.solve(problem, tolerance=1e-8)
        errors.append(abs(float(solution.temporal_cost) / reference.PRICING_COST - 1))
        # Half a period's cost at the steepest slope.
        assert_allclose(solution.eta[0, :3], reference.PRICING_ETA, rtol=0, atol=8 / periods)
    assert_shrinks(errors, to=2e-5)

    menu = analysis.slot_menu(solution, edges=np.arange(SIZE + 1) * 8 / periods - 3)
    found = np.transpose([menu.start, menu.end, menu.type, menu.volume, menu.price])
    known = np.array(reference.PRICING_SLOTS)
    assert_allclose(found[:, [0, 1, 2, 4]], known[:, [0, 1, 2, 4]], atol=8 / periods)
    assert_allclose(menu.volume, known[:, 3], atol=64 / periods)


@pytest.mark.parametrize("bonus", [0.6, 0.9])
def test_closing_a_station_agrees_with_the_threshold(bonus):
    """The threshold is 72/97 here. The misprinted one, 1.02, would keep both stations at 0.9."""
    problem = city(np.array([3.0, 1.0, 10.0, 9.0]), theory.hotelling)
    closure = analysis.close_station(problem, 1, into=0, bonus=bonus * 0.4 / SIZE)
    exact = theory.hotelling_consolidation(rate=(3, 1), waiting_cost=10, bonus=bonus)
    assert_allclose(closure.gain, exact.dispersion_cost - exact.concentration_cost, atol=5e-5)
    assert ((np.asarray(closure.bounds) > 0) == (bonus > 72 / 97)).all()
