"""Dispersion against concentration, capacity by Voronoi mass, and the slot bounds."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import stjax
from stjax import theory


@pytest.mark.parametrize(
    ("rate", "waiting_cost", "cost", "threshold"),
    [
        ((3, 1), 10, 143 / 92, 72 / 97),
        ((1, 2.5), 4, 65 / 76, 115 / 54),
        ((1, 2), 2, 0.6, 7),
        ((3, 2), 2, 5 / 11, np.inf),
        ((2, 2), 2, 0.5, np.inf),
    ],
)
def test_bonus_threshold(rate, waiting_cost, cost, threshold):
    def compare(bonus):
        return theory.hotelling_consolidation(rate=rate, waiting_cost=waiting_cost, bonus=bonus)

    assert_allclose(
        [compare(0.0).dispersion_cost, compare(0.0).threshold], [cost, threshold], 1e-12
    )
    assert compare(min(0.999 * threshold, 1e9)).concentration_cost > cost
    if np.isfinite(threshold):
        assert_allclose(compare(threshold).concentration_cost, cost, 1e-12)


def test_concentration_wins_below_the_printed_threshold():
    found = theory.hotelling_consolidation(rate=(3, 1), waiting_cost=10, bonus=0.9)
    assert_allclose([found.concentration_cost, found.dispersion_cost], [1.520408, 1.554348], 1e-6)


def test_the_conditions_never_give_a_wrong_verdict():
    """Solve both designs by trying every split of the points, sorted by their preference."""
    rng = np.random.default_rng(0)
    verdicts = []
    for _ in range(200):
        rate, slope = 10 ** rng.uniform(-1, 1, 2), 10 ** rng.uniform(-1, 1)
        cost = np.abs(rng.uniform(0, 1, (2000, 1)) - rng.uniform(0, 1, 2))
        # The conditions allow any costs, so station 1 may be the farther from everyone.
        cost[:, 1] += rng.uniform(0, 1)
        extra = np.sort(cost[:, 1] - cost[:, 0])
        second = np.linspace(0, 1, 2001)
        volumes = np.stack([1 - second, second], axis=1)
        totals = np.r_[0, extra.cumsum()] / 2000 + (slope * volumes**2 / (2 * rate)).sum(1)
        eta = slope * volumes[totals.argmin()] / rate
        saving = totals.min() - slope / (2 * rate.sum())
        found = theory.consolidation_conditions(eta[:, None], rate=rate, spread=abs(extra).max())
        assert not (found.dispersion and saving > 1e-6)
        assert not (found.concentration and saving < -1e-6)
        verdicts.append([found.dispersion, found.concentration, not any(found)])
    assert (np.sum(verdicts, axis=0) >= 10).all()


def test_conditions_need_two_stations_and_one_type():
    with pytest.raises(ValueError, match="two stations and one type"):
        theory.consolidation_conditions(np.ones((2, 2)), rate=(1, 1), spread=1)


def test_voronoi_capacity_is_the_joint_optimum():
    rng = np.random.default_rng(1)
    points, sites = rng.uniform(size=(12, 2)), rng.uniform(size=(3, 2))
    demand, budget = rng.uniform(0.2, 1, (12, 1)), 5.0
    cost = np.linalg.norm(points[:, None] - sites, axis=-1)

    def total(x):
        mass, rate = demand * x[:36].reshape(12, 3), x[36:]
        return (mass * cost).sum() + (mass.sum(0) ** 2 / (2 * rate)).sum()

    best = minimize(
        total,
        np.r_[np.full(36, 1 / 3), np.full(3, budget / 3)],
        method="SLSQP",
        bounds=[(0, 1)] * 36 + [(1e-6, budget)] * 3,
        constraints={
            "type": "eq",
            "fun": lambda x: np.r_[x[:36].reshape(12, 3).sum(1) - 1, x[36:].sum() - budget],
        },
        options={"ftol": 1e-14, "maxiter": 500},
    )
    for spatial_cost in (cost, stjax.Distance(points, sites)):
        rate = theory.voronoi_capacity(demand=demand, spatial_cost=spatial_cost, budget=budget)
        assert_allclose(rate, best.x[36:], atol=1e-4)


def test_voronoi_capacity_with_ties_forbidden_points_and_many_chunks():
    cost = np.tile([[1.0, 1.0, 2.0], [3.0, np.inf, 0.0], [np.inf] * 3], (700, 1))
    demand = np.tile([[2.0], [6.0], [9.0]], (700, 1))
    rate, slope = jax.jvp(
        lambda budget: theory.voronoi_capacity(demand=demand, spatial_cost=cost, budget=budget),
        (16.0,),
        (1.0,),
    )
    assert_allclose([rate, 16 * slope], [[2, 2, 12]] * 2)
    with pytest.raises(ValueError, match="one type"):
        theory.voronoi_capacity(demand=np.tile(demand, 2), spatial_cost=cost, budget=1.0)
    with pytest.raises(ValueError, match="some mass"):
        theory.voronoi_capacity(demand=0 * demand, spatial_cost=cost, budget=1.0)


def test_slot_bounds():
    assert [theory.slot_bound(4, crossings=s) for s in range(3)] == [1, 4, 7]
    with pytest.raises(ValueError, match="crossings must be 0, 1 or 2"):
        theory.slot_bound(4, crossings=3)
