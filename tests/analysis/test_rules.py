"""The analyses under the planner's rules and with listed costs, against independent answers."""

from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure

import stjax
from stjax import analysis
from stjax.analysis import host
from stjax.analysis.areas import catchments
from stjax.study.results.unserved import find_reasons
from tests.analysis.plans import plan_of
from tests.awkward import RULES, listed, with_rules
from tests.oracles import primal_lp, random_problem, ruled_arrays

SHAPE = POINTS, TYPES, STATIONS, PERIODS = 30, 3, 14, 4
AREAS = np.arange(POINTS) % 7
CASES = [(0, RULES), (1, RULES), (2, RULES[:3]), (3, ("duration",))]
each_case = pytest.mark.parametrize("case", CASES, ids=str)


@cache
def solved(seed, rules):
    """Whole demand and capacity, with lists of three stations. All share one compiled solver."""
    problem = random_problem(seed, shape=SHAPE, matrix=True)
    problem = problem.replace(
        demand=np.ceil(6 * problem.demand), capacity=np.ceil(5 * problem.capacity), reward=9.0
    )
    return stjax.solve(listed(with_rules(problem, seed, rules), 3), tolerance=1e-10)


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr(host, "CHUNK", 100)


def weighted(values, mass, limit):
    values, mass = values[mass > 1e-9], mass[mass > 1e-9]
    quantiles = np.quantile(values, [0.5 - 1e-6, 0.9 - 1e-6], weights=mass, method="inverted_cdf")
    return [np.average(values, weights=mass), *quantiles, mass[values <= limit].sum() / mass.sum()]


@each_case
@pytest.mark.parametrize("by", [None, np.arange(7), np.array([0, 0, 2, 2, 2, 0, 0])])
def test_access_is_the_distribution_of_the_full_plan(case, by):
    solution = solved(*case)
    plan = np.array(analysis.full_plan(solution))
    length = np.asarray(solution.problem.spatial_rows(slice(None)))
    waits = np.array([[0.5, 1.5, 2.5, 3.5], [2, 1, 0, 1], [0, 7, 14, 21]])
    station = length[3].argmin()
    booked = [3], [1], [station], [2], [5], [length[3, station]]
    plan[3, 1, station, 2] += 5
    reach = analysis.access(solution, areas=AREAS, waiting=waits, booked=booked)
    table = reach.table(by, travel_within=[1.5], waiting_within=[1.5])
    group = np.arange(TYPES)[None] if by is None else by[AREAS, None]
    for g in range(group.max() + 1):
        mass = plan * (group == g)[..., None, None]
        assert table["served"][g] == pytest.approx(mass.sum(), abs=1e-6)
        for kind, values in [("travel", length[:, None, :, None]), ("waiting", waits[:, None])]:
            found = [table[f"{kind}_{name}"][g] for name in ("mean", "median", "p90", "within_1.5")]
            values = np.broadcast_to(values, plan.shape)
            expected = weighted(values, mass, 1.5) if mass.sum() > 1e-4 else [np.nan] * 4
            np.testing.assert_allclose(found, expected, atol=1e-6)
    assert table["demand"].sum() == solution.problem.demand.sum() + 5


def test_access_of_many_trips_is_pooled_to_three_digits(monkeypatch):
    solution = solved(*CASES[0])
    exact = analysis.access(solution).table()
    monkeypatch.setitem(analysis.access.__globals__, "_MOST_TRIPS", 5)
    for name, column in analysis.access(solution).table().items():
        np.testing.assert_allclose(column, exact[name], rtol=1e-3)


def test_a_standing_booking_travels_the_mean_of_its_area():
    solution = solved(*CASES[0])
    length = np.asarray(solution.problem.spatial_rows(slice(None)))[AREAS == 0]
    station, unlisted = np.isfinite(length).sum(0).argmax(), np.isinf(length).all(0).argmax()
    routes = np.isfinite(length[:, station])
    weights = np.asarray(solution.problem.demand)[AREAS == 0, 1][routes]
    table = analysis.access(solution, areas=AREAS, booked=([0], [1], [station], [0], [1e9])).table()
    mean = np.average(length[routes, station], weights=weights)
    assert table["travel_mean"][1] == pytest.approx(mean)
    for booking, fault in [((0, 1, unlisted, 0, 1), "no route"), ((7, 1, 0, 0, 1), "Each area")]:
        with pytest.raises(ValueError, match=fault):
            analysis.access(solution, areas=AREAS, booked=np.array(booking)[:, None])


@each_case
def test_catchments_and_reasons_follow_the_costs_that_are_paid(case):
    solution = solved(*case)
    demand, _, paid, temporal, reward, _ = ruled_arrays(solution.problem)
    mass, found = np.asarray(solution.assignment()), catchments(solution, np.arange(POINTS))
    at = found.area, found.type, found.station
    np.testing.assert_allclose(found.served, mass[at])
    np.testing.assert_allclose(found.spatial_cost, mass[at] * paid[at])
    assert found.spatial_cost.sum() == pytest.approx(solution.spatial_cost)
    cheapest = (paid[..., None] + temporal.swapaxes(0, 1)).min((2, 3))
    reasons = find_reasons(solution.problem, demand)
    assert reasons.out_of_reach == demand[np.isinf(cheapest)].sum()
    assert reasons.no_capacity == demand[cheapest < reward].sum()


@each_case
def test_prices_and_slots_are_envy_free_and_free_service_is_not(case):
    solution = solved(*case)
    demand, capacity, paid, temporal, reward, duration = ruled_arrays(solution.problem)
    menu = analysis.slot_menu(solution)
    assert analysis.audit_prices(solution).envy < 1e-5
    assert analysis.audit_slots(solution, menu).envy < 1e-4
    assert menu.volume.sum() == pytest.approx(float(solution.served), rel=1e-5)
    assert menu.volume @ menu.price == pytest.approx(np.vdot(solution.prices, capacity), rel=1e-5)
    value = reward[:, None, None] - paid[..., None] - temporal.swapaxes(0, 1)
    regret = (demand * value.max((2, 3)).clip(min=0)).sum() - solution.welfare
    free = analysis.audit_prices(solution, 0 * capacity)
    assert free.mean_regret == pytest.approx(regret / demand.sum())
    marginal = stjax.sensitivities(solution)
    dual = (marginal.demand * demand).sum() + (marginal.capacity * capacity).sum()
    assert dual == pytest.approx(primal_lp(solution.problem).welfare)
    charged = duration[:, None, None] * np.asarray(marginal.capacity)
    assert (np.asarray(marginal.demand)[..., None, None] + charged >= value - 1e-8).all()


@each_case
@pytest.mark.parametrize("areas", [np.arange(POINTS), AREAS], ids=["points", "areas"])
def test_whole_bookings_keep_the_rules_and_report_their_loss(case, areas):
    solution = solved(*case)
    demand, capacity, paid, temporal, reward, duration = ruled_arrays(solution.problem)
    b = analysis.whole_bookings(solution, areas=areas)
    used, booked = np.zeros(capacity.shape), np.zeros(demand.shape)
    np.add.at(used, (b.station, b.period), b.count * duration[b.type])
    np.add.at(booked, (b.area, b.type), b.count)
    np.subtract.at(booked, areas, demand)
    assert (used <= capacity + 1e-9).all()
    assert (booked <= 0).all()
    best = primal_lp(solution.problem).welfare
    assert 0.85 * best < b.welfare <= b.whole_bound + 1e-6
    assert b.loss == pytest.approx(best - b.welfare, abs=1e-5)
    if areas is not AREAS:
        value = reward[b.type] - paid[b.area, b.type, b.station]
        assert b.welfare == pytest.approx(b.count @ (value - temporal[b.station, b.type, b.period]))
        assert np.ptp(duration) or b.loss < 1e-5


def test_one_duration_for_all_rounds_to_the_best_list():
    problem = solved(*CASES[2]).problem.replace(duration=np.full(TYPES, 2.0))
    bookings = analysis.whole_bookings(stjax.solve(problem, tolerance=1e-10), tolerance=1e-10)
    best = primal_lp(problem.replace(capacity=problem.capacity // 2 * 2)).welfare
    assert bookings.welfare == pytest.approx(best)


def test_policies_keep_the_rules():
    solution = solved(*CASES[0])
    problem = solution.problem
    demand, capacity, paid, temporal, reward, duration = ruled_arrays(problem)
    _, *others = outcomes = analysis.compare_policies(solution, urgency=[3, 2, 1])
    assert outcomes[0].welfare == pytest.approx(solution.welfare)
    for outcome in others:
        assert (duration @ outcome.schedule <= capacity + 1e-8).all()
        assert not outcome.schedule[np.isinf(temporal)].any()
        assert outcome.welfare < solution.welfare
    # The nearest station and the most urgent first, written out.
    length = np.asarray(problem.spatial_rows(slice(None)))
    room, schedule = capacity.copy(), np.zeros(temporal.shape)
    for j, x in np.ndindex(TYPES, POINTS):
        serving = np.where(np.isfinite(temporal[:, j]).any(-1), length[x], np.inf)
        i = serving.argmin()
        left = demand[x, j] * (np.isfinite(serving[i]) and paid[x, j, i] <= reward[j])
        for t in np.argsort(temporal[i, j]):
            taken = min(left, room[i, t] / duration[j]) * (temporal[i, j, t] <= reward[j])
            schedule[i, j, t] += taken
            room[i, t], left = room[i, t] - taken * duration[j], left - taken
    np.testing.assert_allclose(outcomes[3].schedule, schedule, atol=1e-9)


@pytest.mark.stress
def test_the_barycenter_form_and_a_closure_equal_the_lp():
    problem = solved(*CASES[0]).problem
    best = primal_lp(problem)
    flow = best.plan.sum((0, 3)).T
    assert analysis.barycenter_objective(problem, flow) == pytest.approx(best.welfare, rel=1e-5)
    closure = analysis.close_station(problem, 0, into=1, tolerance=1e-10)
    after = primal_lp(closure.after.problem).welfare
    assert closure.gain == pytest.approx(after - best.welfare, abs=1e-5)
    assert analysis.check_laguerre(solved(*CASES[0]))
    assert analysis.check_laguerre(plan_of(problem, best.plan))


def test_a_plan_that_breaks_a_rule_is_refused():
    problem = solved(*CASES[0]).problem
    plan = primal_lp(problem).plan
    with pytest.raises(ValueError, match="exceeds the capacity"):
        plan_of(problem.replace(duration=2 * problem.duration), plan)
    with pytest.raises(ValueError, match="forbidden pair"):
        plan_of(problem.replace(travel_limit=np.full(TYPES, 0.5)), plan)


def test_checks_name_the_assumption_that_a_rule_breaks():
    unequal, by_station = solved(*CASES[3]), solved(*CASES[2])
    with pytest.raises(ValueError, match="same duration"):
        analysis.check_priority(unequal, sensitivity=[1, 2, 3], times=range(PERIODS))
    with pytest.raises(ValueError, match="differs by station"):
        analysis.check_order(by_station, preferred=[1, 2, 3])
    with pytest.raises(ValueError, match="same travel_weight"):
        analysis.check_coverage(by_station, sensitivity=[1, 2, 3])
    # Rules of travel, and stations that bar a type, leave the order within a station alone.
    cost = np.where(
        np.isinf(by_station.problem.temporal_cost), np.inf, np.outer([1, 2, 3], range(4))
    )
    barred = stjax.solve(by_station.problem.replace(temporal_cost=cost), tolerance=1e-10)
    assert analysis.check_priority(barred, sensitivity=[1, 2, 3], times=range(PERIODS))


def test_rules_and_listed_costs_are_swept_with_the_slopes_of_the_lp():
    problem = solved(*CASES[0]).problem

    def build(weight=1.0, length=1.1, limit=3.0):
        rules = {"travel_weight": weight * problem.travel_weight, "travel_limit": [limit, 9, 9]}
        return problem.replace(duration=problem.duration**length, **rules)

    table = stjax.sweep(build, {"weight": [1.0], "length": [1.1], "limit": [3.0]}, tolerance=1e-10)
    for name in ("weight", "length"):
        low, high = (primal_lp(build(**{name: table[name][0] + h})).welfare for h in (-1e-5, 1e-5))
        assert table[f"d_welfare/d_{name}"][0] == pytest.approx((high - low) / 2e-5, rel=1e-4)
    assert np.isnan(table["d_welfare/d_limit"][0])
    assert table["message"][0].endswith("no derivative in limit.")
    table = stjax.sweep(problem, {"spatial_cost_scale": [1.0]}, tolerance=1e-10)
    travel = float(solved(*CASES[0]).spatial_cost)
    assert table["d_welfare/d_spatial_cost_scale"][0] == pytest.approx(-travel, rel=1e-5)


def test_listed_costs_reach_the_closed_forms_and_the_plots():
    solution = solved(*CASES[0])
    demand = np.asarray(solution.problem.demand)
    nearest = np.asarray(solution.problem.spatial_rows(slice(None))).argmin(1)
    cost, mass = solution.problem.spatial_cost, demand[:, :1]
    rates = stjax.theory.voronoi_capacity(demand=mass, spatial_cost=cost, budget=mass.sum())
    np.testing.assert_allclose(rates, np.bincount(nearest, mass[:, 0], STATIONS))
    ax = Figure().subplots()
    with pytest.raises(ValueError, match="SparseCost has no coordinates"):
        stjax.plot.cells(solution, ax=ax)
    top = stjax.plot.schedule(solution, ax=ax).collections[-1].get_paths()[0].vertices[:, 1].max()
    used = np.einsum("ijt,j->t", solution.schedule, solution.problem.duration)
    assert top == pytest.approx(used.max())
