"""Prices, subsidies, slot menus and their audits, against a search over every option."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax
from stjax import analysis, theory
from tests.analysis.plans import COSTS, PERIODS, STATIONS, TYPES, problem_of, solved
from tests.oracles import KINDS, arrays


def utilities(problem, prices):
    """By (points, types, stations, periods); −inf where nothing is on offer."""
    _, capacity, spatial, temporal, reward = arrays(problem)
    value = reward[:, None, None] - spatial[:, None, :, None] - temporal[:, None]
    return np.where(capacity > 0, value - np.asarray(prices), -np.inf)


def audit_by_search(solution, prices):
    utility, plan = utilities(solution.problem, prices), np.asarray(analysis.full_plan(solution))
    demand = np.asarray(solution.problem.demand)
    best, left = utility.max((2, 3)), demand - plan.sum((2, 3))
    worst = np.where(plan > 1e-6, utility, np.inf).min((2, 3))
    envy = max((best - worst).max(), best.max(where=left > 1e-4, initial=0))
    regret = (demand * np.maximum(best, 0)).sum() - plan[plan > 0] @ utility[plan > 0]
    return envy, max(-worst.min(), 0), regret / demand.sum()


@pytest.mark.parametrize("kind", KINDS)
def test_the_prices_are_envy_free_and_individually_rational(kind):
    solution = solved(kind)
    audit = analysis.audit_prices(solution)
    assert max(audit.envy, audit.shortfall) < 1e-5 and audit.mean_regret < 1e-8
    assert max(audit_by_search(solution, solution.prices)) < 1e-5


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])
def test_the_certificate_bounds_the_regret(tolerance):
    solution = stjax.solve(problem_of("scarce"), tolerance=tolerance)
    regret = analysis.audit_prices(solution).mean_regret * solution.problem.demand.sum()
    assert 0 < regret <= solution.upper_bound - solution.welfare + 1e-10


@pytest.mark.parametrize("kind", KINDS)
def test_the_audit_finds_what_other_prices_break(kind):
    solution = solved(kind)
    prices = np.random.default_rng(0).uniform(0, 30, (STATIONS, PERIODS))
    audit = analysis.audit_prices(solution, prices, negligible=1e-5)
    assert_allclose(dataclasses.astuple(audit), audit_by_search(solution, prices), 1e-6)
    assert audit.envy > 1 and audit.shortfall > 1


def test_a_flat_surcharge_breaks_only_individual_rationality():
    solution = solved("sensitivities")  # everyone is served
    audit = analysis.audit_prices(solution, solution.prices + 40)
    assert audit.envy < 1e-3
    assert_allclose(audit.shortfall, 40 - solution.surplus().min(), atol=1e-3)


@pytest.mark.parametrize("kind", ["scarce", "closed"])
def test_subsidies_charge_nobody_and_change_no_choice(kind):
    solution = solved(kind)
    booked, unserved = map(np.asarray, analysis.subsidies(solution))
    assert booked[np.asarray(solution.problem.capacity) > 0].min() == 0 < unserved
    paid, charged = (utilities(solution.problem, price) for price in (-booked, solution.prices))
    assert_allclose(paid - unserved, charged, atol=1e-12)


def laid_out(menu, capacity):
    """The capacity that each slot takes from each period."""
    periods = np.arange(PERIODS)
    overlap = np.minimum(menu.end[:, None], periods + 1) - np.maximum(menu.start[:, None], periods)
    return np.maximum(overlap, 0) * capacity[menu.station]


@pytest.mark.parametrize("kind", [*KINDS, *COSTS])
def test_the_slots_carry_the_plan_without_envy(kind):
    for seed in range(3):
        solution = solved(kind, seed)
        _, capacity, _, temporal, _ = arrays(solution.problem)
        menu = analysis.slot_menu(solution)
        assert (menu.start[1:] >= menu.end[:-1] - 1e-9)[np.diff(menu.station) == 0].all()

        mass = laid_out(menu, capacity)
        flow = np.zeros((STATIONS, TYPES))
        np.add.at(flow, (menu.station, menu.type), menu.volume)
        assert_allclose(mass.sum(1), menu.volume, atol=1e-4)
        assert_allclose(flow, solution.flow, atol=1e-4)
        used = mass > 1e-9
        assert_allclose(mass[used] @ temporal[menu.type][used], solution.temporal_cost, 1e-4)
        mean_price = (mass * np.asarray(solution.prices)[menu.station]).sum(1) / mass.sum(1)
        assert_allclose(menu.price, mean_price, atol=1e-3)
        audit = analysis.audit_slots(solution, menu)
        assert max(dataclasses.astuple(audit)) < 1e-3


@pytest.mark.parametrize("tolerance", [1e-6, 1e-10])
@pytest.mark.parametrize(("kind", "crossings"), [("delay", 1), ("shifted", 1), ("two_sided", 2)])
def test_the_slot_bounds_hold_and_are_reached(kind, crossings, tolerance):
    plans = (stjax.solve(problem_of(kind, seed), tolerance=tolerance) for seed in range(25))
    most = [np.bincount(analysis.slot_menu(plan).station).max() for plan in plans]
    assert max(most) == theory.slot_bound(TYPES, crossings=crossings)


def test_a_period_shared_by_two_types_is_split():
    demand, capacity = np.zeros((24, TYPES)), np.zeros((STATIONS, PERIODS))
    demand[0], capacity[2] = (2.0, 3.0, 0.0), 2.0
    problem = problem_of("delay").replace(demand=demand, capacity=capacity)
    menu = analysis.slot_menu(stjax.solve(problem), edges=8 + np.arange(PERIODS + 1) / 2)
    assert menu.station.tolist() == [2, 2] and menu.type.tolist() == [1, 0]
    assert_allclose([menu.start, menu.end, menu.volume], [[8, 8.75], [8.75, 9.25], [3, 2]], 1e-5)


def test_the_slot_audit_finds_a_wrong_price():
    solution = solved("delay")
    menu = analysis.slot_menu(solution)
    free = analysis.audit_slots(solution, dataclasses.replace(menu, price=0 * menu.price))
    dear = analysis.audit_slots(solution, dataclasses.replace(menu, price=menu.price + 40))
    assert free.envy > 1 and free.shortfall == 0 and dear.envy < 1e-3
    assert_allclose(dear.shortfall, 40 - solution.surplus().min(), atol=1e-3)


def test_a_plan_that_serves_nobody_has_no_slots():
    solution = stjax.solve(problem_of("delay").replace(reward=np.zeros(3)))
    menu = analysis.slot_menu(solution)
    assert len(menu) == 0
    assert dataclasses.astuple(analysis.audit_slots(solution, menu)) == (0, 0, 0)


def test_bad_prices_and_edges_are_named():
    solution = solved("delay")
    with pytest.raises(ValueError, match=r"prices must have shape \(4, 18\)"):
        analysis.audit_prices(solution, solution.prices.T)
    with pytest.raises(ValueError, match="prices must be finite"):
        analysis.audit_prices(solution, np.nan * solution.prices)
    with pytest.raises(ValueError, match="negligible must be a share"):
        analysis.audit_prices(solution, negligible=1)
    with pytest.raises(ValueError, match="edges must be 19 finite, increasing times"):
        analysis.slot_menu(solution, edges=-np.arange(PERIODS + 1))
