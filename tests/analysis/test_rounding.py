import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import stjax
from stjax.analysis import host, rounding, rounding_network
from stjax.analysis.areas import catchments
from stjax.analysis.rounding import whole_bookings
from tests.oracles import KINDS, arrays, primal_lp, random_problem

AREAS = np.arange(24) % 5


def crowd(seed, kind, people=9.0):
    problem = random_problem(seed, kind, matrix=True)
    return problem.replace(
        demand=people * problem.demand,
        capacity=people * problem.capacity,
        reward=np.broadcast_to(problem.reward, 3),  # so that all kinds share one compilation
    )


def floored(problem):
    return problem.replace(demand=np.floor(problem.demand), capacity=np.floor(problem.capacity))


def as_array(bookings, problem, areas):
    counts = np.zeros((areas.max() + 1, *problem.shape[1:]), int)
    np.add.at(
        counts, (bookings.area, bookings.type, bookings.station, bookings.period), bookings.count
    )
    demand = np.zeros(counts.shape[:2])
    np.add.at(demand, areas, np.asarray(problem.demand))
    assert bookings.count.dtype.kind == "i"
    assert (bookings.count > 0).all()
    assert np.count_nonzero(counts) == len(bookings.count)
    assert (counts.sum((2, 3)) <= demand + 1e-9).all()
    assert (counts.sum((0, 1)) <= np.asarray(problem.capacity)).all()
    return counts


def welfare_of(counts, problem):
    _, _, spatial, temporal, reward = arrays(problem)
    x, j, i, t = np.nonzero(counts)
    return counts[x, j, i, t] @ (reward[j] - spatial[x, i] - temporal[j, t])


def best_way_to_honour(counts, problem, areas):
    """The greatest welfare of a plan over points whose totals by area are `counts`."""
    demand, _, spatial, temporal, reward = arrays(problem)
    _, types, stations, _ = problem.shape
    x, j, i = np.nonzero(np.isfinite(spatial)[:, None, :] & np.ones((1, types, 1), bool))
    ones, columns, totals = np.ones(len(x)), np.arange(len(x)), counts.sum(3)
    travel = linprog(
        spatial[x, i],
        A_ub=sparse.coo_array((ones, (x * types + j, columns)), (demand.size, len(x))),
        b_ub=demand.ravel(),
        A_eq=sparse.coo_array(
            (ones, ((areas[x] * types + j) * stations + i, columns)), (totals.size, len(x))
        ),
        b_eq=totals.ravel(),
    )
    assert travel.status == 0, travel.message
    a, j, i, t = np.nonzero(counts)
    return counts[a, j, i, t] @ (reward[j] - temporal[j, t]) - travel.fun


@pytest.mark.parametrize("people", [1.7, 9.0, 5000.0])
@pytest.mark.parametrize("kind", KINDS)
def test_bookings_reach_the_integer_optimum(kind, people):
    problem = crowd(1, kind, people)
    solution = stjax.solve(problem)
    bookings = whole_bookings(solution)
    counts = as_array(bookings, problem, np.arange(24))
    best = primal_lp(floored(problem)).welfare
    assert bookings.welfare == pytest.approx(welfare_of(counts, problem), rel=1e-12)
    assert bookings.welfare == pytest.approx(best, rel=1e-6)
    assert best * (1 - 1e-9) <= bookings.whole_bound <= best * (1 + 1e-5)
    assert bookings.loss == pytest.approx(float(solution.upper_bound) - best, abs=1e-6 * best)


@pytest.mark.parametrize("kind", KINDS)
def test_bookings_by_area_can_be_honoured_at_the_stated_welfare(kind):
    problem = crowd(2, kind, people=300.0)
    bookings = whole_bookings(stjax.solve(problem), areas=AREAS)
    honoured = best_way_to_honour(as_array(bookings, problem, AREAS), problem, AREAS)
    assert bookings.welfare * (1 - 1e-9) <= honoured <= bookings.whole_bound * (1 + 1e-9)
    # Under one person is lost per area and type, and per station if part of an area is cut off.
    groups = 5 * 3 * (4 if kind == "forbidden" else 1)
    assert bookings.whole_bound - bookings.welfare < groups * np.mean(problem.reward)


def test_a_plan_that_is_all_ties_loses_nobody():
    problem = crowd(0, "sensitivities").replace(
        demand=np.ones((24, 3)),
        capacity=np.full((4, 6), 3.0),
        spatial_cost=np.ones((24, 4)),
        temporal_cost=np.ones((3, 6)),
    )
    bookings = whole_bookings(stjax.solve(problem))
    assert as_array(bookings, problem, np.arange(24)).sum() == 72


def test_people_spread_over_points_are_not_lost_to_rounding_error():
    problem = crowd(0, "sensitivities", 100.0).replace(demand=np.full((24, 3), 0.1))
    areas = np.arange(24) // 10
    assert sum([0.1] * 10) < 1
    assert whole_bookings(stjax.solve(problem), areas=areas).count.sum() == 6


@pytest.mark.parametrize("options", [{"max_steps": 1}, {"tolerance": 0.05}])
@pytest.mark.parametrize("spare", [0, 200_000])
@pytest.mark.parametrize("kind", ["scarce", "balanced", "forbidden"])
def test_a_rough_solve_still_gives_a_feasible_list(kind, spare, options, monkeypatch):
    monkeypatch.setattr(rounding_network, "_SPARE_ARCS", spare)
    problem = crowd(3, kind)
    bookings = whole_bookings(stjax.solve(problem, throw=False, **options), **options)
    counts = as_array(bookings, problem, np.arange(24))
    assert bookings.welfare == pytest.approx(welfare_of(counts, problem))
    assert bookings.whole_bound >= primal_lp(floored(problem)).welfare * (1 - 1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_pruning_the_network_as_for_a_large_input_keeps_the_optimum(kind, monkeypatch):
    monkeypatch.setattr(rounding_network, "_SPARE_ARCS", 10)
    monkeypatch.setattr(host, "CHUNK", 64)
    problem = crowd(4, kind)
    bookings = whole_bookings(stjax.solve(problem))
    counts = as_array(bookings, problem, np.arange(24))
    assert welfare_of(counts, problem) == pytest.approx(primal_lp(floored(problem)).welfare, 1e-6)


@pytest.mark.parametrize("change", [{"reward": np.zeros(3)}, {"capacity": np.full((4, 6), 0.9)}])
def test_nobody_booked(change):
    solution = stjax.solve(crowd(0, "sensitivities").replace(**change))
    bookings = whole_bookings(solution)
    assert (len(bookings.count), bookings.welfare) == (0, 0)
    assert bookings.loss == pytest.approx(float(solution.upper_bound))


@pytest.mark.parametrize("areas", [np.arange(23), np.arange(24) - 1, np.zeros(24)])
def test_bad_areas_are_named(areas):
    with pytest.raises(ValueError, match="areas must be 24 integers"):
        whole_bookings(stjax.solve(crowd(0, "scarce")), areas=areas)


def test_catchments_sum_the_plan_over_areas():
    problem = crowd(5, "scarce")
    solution = stjax.solve(problem, tolerance=1e-8)
    flows = catchments(solution, AREAS)
    found, summed, best = np.zeros((3, 5, 3, 4))
    found[flows.area, flows.type, flows.station] = flows.served
    np.add.at(summed, AREAS, solution.assignment())
    np.testing.assert_allclose(found, summed, atol=1e-6)
    # Two types from one point can swap stations at no cost, so only their sum is unique.
    plan = primal_lp(problem).plan.sum(3)
    np.add.at(best, AREAS, plan)
    np.testing.assert_allclose(found.sum(1), best.sum(1), atol=1e-3)
    travel = np.vdot(plan.sum(1), problem.spatial_cost)
    assert flows.spatial_cost.sum() == pytest.approx(travel, rel=1e-5)


def in_a_queue(demand, capacity, length=1.0, waiting=1.0, **rules):
    """Areas that are all equally far from each station, with types that mind waiting alike."""
    demand, capacity = np.array(demand, float), np.array(capacity, float)
    lengths = np.broadcast_to(length, (len(demand), len(capacity)))
    cost = np.outer(np.broadcast_to(waiting, demand.shape[1]), np.arange(capacity.shape[1]))
    return stjax.Problem(demand, capacity, lengths, cost, reward=1000.0, **rules)


def listed(problem):
    solution = stjax.solve(problem)
    return as_array(whole_bookings(solution), problem, np.arange(len(problem.demand))), solution


@pytest.mark.parametrize("seed", range(30))
def test_each_area_has_its_share_of_the_places_by_every_date(seed):
    rng = np.random.default_rng(seed)
    hub = rng.integers(0, 3, 200)
    travel = (rng.lognormal(0, rng.uniform(0, 3), 200) * 10 ** rng.uniform(0, seed % 8)).astype(int)
    arrivals = np.bincount(hub, travel).astype(int)
    visits = rng.multinomial(arrivals, rng.dirichlet(np.full(41, 0.5), 3))[:, :40]
    arc, period, count = rounding._share_periods(hub, travel, visits[None])
    booked = np.zeros((200, 40), int)
    booked[arc, period] = count
    assert (count > 0).all() and (booked.sum(1) <= travel).all()
    np.testing.assert_array_equal(np.eye(3, dtype=int)[:, hub] @ booked, visits)
    due = travel[:, None] * (visits / arrivals[:, None])[hub]
    assert abs((booked - due).cumsum(1)).max() < 2


@pytest.mark.parametrize("places", [4, 10], ids=["scarce", "ample"])
def test_no_pattern_of_rows_decides_which_single_people_come_first_or_at_all(places):
    counts, _ = listed(in_a_queue(np.ones((400, 1)), np.full((2, 20), places)))
    row, served = np.arange(400), counts.sum((1, 2, 3))
    assert served.sum() == 40 * places
    for group in (row < 200, row % 2 == 0, row % 4 < 2):
        assert served[group].mean() == pytest.approx(places / 10, abs=0.08)
        by_period = counts[group].sum((0, 1, 2))
        assert np.average(np.arange(20), weights=by_period) == pytest.approx(9.5, abs=1.2)
        assert counts[group, :, 0].sum() / by_period.sum() == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("waiting", [0, 1])
def test_areas_that_tie_share_a_shortage_and_the_stations_to_within_one_person(waiting):
    demand = np.random.default_rng(0).integers(1, 12, (400, 1))
    capacity = np.array([[21], [40]]) * np.ones(20)
    counts, _ = listed(in_a_queue(demand, capacity, waiting=waiting))
    assert counts.sum() == capacity.sum()
    assert abs(counts.sum((1, 3)) - demand * capacity.sum(1) / demand.sum()).max() < 1.01


def test_periods_that_tie_are_used_as_planned():
    problem = in_a_queue(np.eye(400, 1) * 12, np.full((2, 20), 5), waiting=0)
    counts, solution = listed(problem)
    planned = np.asarray(solution.schedule)[:, 0]
    assert planned.max() < 0.5
    assert abs((counts[0, 0] - planned).cumsum(1)).max() <= 1


def test_long_and_short_appointments_are_paired_to_fill_the_periods():
    counts, _ = listed(in_a_queue([[8, 8]], np.full((1, 8), 3), duration=[2.0, 1.0]))
    np.testing.assert_array_equal(counts[0, :, 0], np.ones((2, 8)))


def test_areas_that_tie_share_the_places_that_packing_loses():
    problem = in_a_queue(np.tile([40, 0], (8, 1)), np.full((1, 80), 7), duration=[2.0, 1.0])
    counts, solution = listed(problem)
    assert float(solution.served) == pytest.approx(280, abs=0.01)
    assert abs(counts.sum((1, 2, 3)) - 30).max() <= 1


@pytest.mark.parametrize("seed", range(12))
def test_unequal_durations_are_packed_as_well_as_an_integer_program_does(seed):
    rng = np.random.default_rng(seed)
    duration = rng.permutation([[1, 2, 3], [2, 3, 5], [1, 1.5, 2.5]][seed % 3]).astype(float)
    demand, capacity = rng.integers(0, 4, (4, 3)), rng.integers(3, 8, (2, 5))
    length, waiting = rng.uniform(0, 3, (4, 2)), rng.uniform(0, 1, 3)
    problem = in_a_queue(demand, capacity, length, waiting, duration=duration)
    counts, _ = listed(problem)
    assert (np.einsum("xjit,j->it", counts, duration) <= capacity).all()
    x, j, i, t = np.indices(counts.shape).reshape(4, -1)
    rows = np.vstack([np.eye(12)[:, x * 3 + j], np.eye(10)[:, i * 5 + t] * duration[j]])
    value, limits = 1000 - length[x, i] - waiting[j] * t, np.r_[demand.ravel(), capacity.ravel()]
    best = linprog(-value, rows, limits, integrality=1, options={"mip_rel_gap": 1e-5})
    assert counts.sum() == round(best.x.sum())
    assert counts.ravel() @ value == pytest.approx(-best.fun, rel=5e-4)
