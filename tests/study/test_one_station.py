"""`[bookings] one_station`, against a mixed-integer program over every flow."""

from pathlib import Path

import numpy as np
import pytest

import stjax
from stjax.io import InputError
from stjax.study.check import check_study
from stjax.study.features.bookings.options import find_options
from stjax.study.features.bookings.program import Model
from stjax.study.features.bookings.search import Ending, choose
from stjax.study.study import pose_study
from stjax.sweeps.decisions import Purchase
from tests.study.polling import AREAS, Morning
from tests.study.test_everyday_rules import hours, two_tables, window

ONE = {"bookings.one_station": "area"}
NEWTON = {"solver.method": "newton", "solver.tolerance": 1e-8}


def longer(case):
    case.duration[1] = 1.5
    return {"types.bus.duration": 1.5}


def planned(config):
    """The plan alone, without the tables."""
    study = pose_study(config)
    decision = study.decision.search(study.problem, lambda _: None)
    return decision.solve(study.problem, **study.settings)


def assert_one_station(outcome, keys=("area",)):
    tables, keys = outcome.tables, list(keys)
    given = tables["assignments"].set_index(keys)["station"]
    for name in ("bookings", "catchments"):
        rows = tables[name].set_index(keys)["station"]
        assert rows.tolist() == given[rows.index].tolist()


@pytest.mark.parametrize("by", ["area", "area_and_type"])
@pytest.mark.parametrize(
    ("seed", "spare", "rule"),
    [
        (7, 1.25, None),
        (1, 1.02, None),
        (2, 0.8, None),
        (3, 1.6, hours),
        (4, 1.3, window),
        (5, 1.2, two_tables),
        (6, 1.3, longer),
    ],
)
def test_the_plan_is_the_best_with_one_station(by, seed, spare, rule):
    case = Morning(seed, spare)
    values = {"bookings.one_station": by} | (rule(case) if rule else {})
    best = case.best(by)
    assert planned(case.config(values)).welfare == pytest.approx(best)
    assert best < case.best() - 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_serve_all_puts_one_person_before_any_cost(seed):
    case = Morning(seed, 1.0)
    plan = planned(case.config(ONE | {"reward": "serve_all"}))
    found = plan.served, plan.spatial_cost + plan.temporal_cost
    assert found == pytest.approx(case.best("area", reward=None))


@pytest.mark.parametrize("by", ["area", "area_and_type"])
def test_every_table_and_total_describes_that_plan(by):
    case = Morning(7)
    outcome = stjax.run(case.config({"bookings.one_station": by}))
    summary, best = outcome.summary, case.best(by)
    assert_one_station(outcome, by.split("_and_"))
    assert (summary["welfare"], summary["bookings"]["welfare"]) == pytest.approx((best, best))
    assert summary["upper_bound"] == pytest.approx(case.best())
    loss = case.best() - best
    assert (summary["one_station"]["loss"], summary["bookings"]["loss"]) == pytest.approx(
        (loss, loss)
    )
    assert summary["gap"] == pytest.approx(loss / (40 * summary["served"] - best))
    assert f"gap {summary['gap']:.1e}" in repr(outcome)
    booked = outcome.tables["bookings"].groupby("station")["count"].sum()
    assert booked.tolist() == outcome.tables["stations"]["served"].tolist()


def test_an_area_that_fits_no_station_is_named():
    case = Morning(0, 2.2)
    case.demand[4, 0] = large = 6 * case.capacity.max() + 10
    config = case.config(ONE | {"demand.rows.4.car": large, "reward": "serve_all"})
    assert "Area 'A4' is too large for any one station." in check_study(config)[1].cautions
    outcome = stjax.run(config)
    assert outcome.summary["one_station"]["split"]["served"] == case.demand.sum()
    assert outcome.summary["served"] == case.best("area", reward=None)[0] < case.demand.sum()
    assert outcome.summary["one_station"]["unfit"] == ["A4"]
    assert "these areas do not fit: 'A4'" in repr(outcome)


def test_an_area_without_people_or_without_a_route_is_still_listed():
    case = Morning(7)
    values = ONE | {"demand.rows.0.car": 0, "demand.rows.0.bus": 0}
    case.travel[1] = np.inf
    table = stjax.run(case.config(values | {"spatial_cost.table": case.table(0)})).tables[
        "assignments"
    ]
    assert table["station"][:2].tolist() == [f"S{case.travel[0, 0].argmin()}", ""]
    assert table["fits"].tolist() == [True, False] + [True] * (AREAS - 2)


def test_standing_bookings_keep_their_area_at_their_station():
    case = Morning(7)
    far = int(case.travel[0, 0].argmax())
    rows = [{"area": "A0", "type": "car", "station": f"S{far}", "period": 1, "count": 3}]
    outcome = stjax.run(case.config(ONE | {"booked.rows": rows}))
    assert_one_station(outcome)
    case.demand[0, 0] -= 3
    case.capacity[far, 0] -= 3
    settled = 3 * (40 - case.travel[0, 0, far] - case.waiting[0, 0])
    assert outcome.summary["welfare"] == pytest.approx(
        case.best("area", given=[(0, far)]) + settled
    )


def test_a_search_that_runs_out_of_time_still_gives_a_plan_and_a_true_gap():
    case = Morning(1, 1.02)
    outcome = stjax.run(case.config(ONE | {"bookings.time_limit": 1e-9}))
    assert_one_station(outcome)
    assert outcome.summary["one_station"]["status"] == "time_limit"
    assert outcome.summary["welfare"] <= case.best("area") + 1e-6 < outcome.summary["upper_bound"]


def test_a_sweep_chooses_at_each_point_and_has_derivatives():
    case = Morning(7)
    table = stjax.sweep(case.config(ONE), {"spatial_cost.scale": [1.0]})
    best, bound = case.best("area"), case.best()
    assert (table["welfare"][0], table["upper_bound"][0]) == pytest.approx((best, bound))
    case.travel *= 1.001
    slope = (case.best("area") - best) / 0.001
    assert table["d_welfare/d_spatial_cost.scale"][0] == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("spare", [1.03, 0.95])
def test_exchanges_alone_fit_many_areas_into_full_stations(spare):
    rng = np.random.default_rng(0)
    demand = rng.integers(20, 200, (400, 2)).astype(float)
    km = np.linalg.norm(rng.uniform(0, 10, (400, 1, 2)) - rng.uniform(0, 10, (8, 2)), axis=-1)
    capacity = np.full((8, 3), np.ceil(spare * demand.sum() / 24))
    problem = stjax.Problem(demand, capacity, km, [[0, 1, np.inf], [0, 0.5, 1]], 1e4)
    split = stjax.solve(problem, solver=stjax.Simplex())
    net_reward, never = 1e4 - np.asarray(split.eta), pytest.fail
    options = find_options(problem, net_reward, np.arange(400), np.full(400, -1))
    chosen, ending = choose(
        Model(problem, None, options, np.full(2, 1e4)), net_reward, 0.005, np.inf, never
    )
    own = np.where(options.station[chosen][:, None] == np.arange(8), km, np.inf)
    plan = stjax.solve(problem.replace(spatial_cost=own), solver=stjax.Simplex())
    assert ending is Ending.CONVERGED and plan.served == min(demand.sum(), capacity.sum())
    assert split.welfare - plan.welfare < 0.005 * (split.spatial_cost + split.temporal_cost)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({"bookings.one_station": "ward"}, "'area' or 'area_and_type'"),
        ({"bookings.time_limit": 0}, "'bookings.time_limit'"),
        (NEWTON | {"solver.smoothing": 0.1}, "solver.smoothing"),
        (
            NEWTON | {"budget.total": 3, "scenarios": {"draws": 2, "spread": 0.1}},
            "two of the three",
        ),
    ],
)
def test_what_cannot_be_done_is_refused(values, expected):
    with pytest.raises(InputError, match=expected):
        pose_study(Morning(7).config(ONE | values))


@pytest.mark.parametrize("budget", [None, 1.7])
def test_the_search_counts_later_visits_and_stock_or_a_budget(budget):
    case = Morning(7, 2.0)
    problem, unaware = pose_study(case.config({})).problem, case.best("area")
    if budget is None:
        case.visits[0], case.stock = [0, 2], [100, 0, 150, 0, 400, 0]
        stock = stjax.build.stock([100, 150, 400], [0, 2, 4], 6)
        problem = problem.replace(visits=case.visits, resources=(stock,))
    no_prices = np.full((3, 2), 40.0)
    options = find_options(problem, no_prices, np.arange(AREAS), np.full(AREAS, -1))
    model = Model(problem, budget and Purchase(budget), options, no_prices[0])
    chosen, _ = choose(model, no_prices, 0.0, np.inf, lambda _: None)
    plan, _ = model.solve(chosen, options.mass > 0)
    best = case.best("area", budget=budget)
    assert 40 * plan.served.sum() - plan.cost == pytest.approx(best) and best < unaware - 1


def test_the_shipped_polling_day_keeps_its_rules_and_shows_each_district_once(tmp_path):
    values = {
        "solver.method": "simplex",
        "demand.spacing": 2,
        "bookings.one_station": "area_and_type",
    }
    outcome = stjax.run(Path(__file__).parents[2] / "configs" / "polling.toml", values)
    assert_one_station(outcome, ["area", "type"])
    booked = outcome.tables["bookings"]
    hour = booked["period"].str[11:13].astype(int)
    assert booked["count"].sum() == pytest.approx(outcome.summary["demand"])
    assert (hour[booked["type"] == "early"].max(), hour[booked["station"] == "LI"].min()) == (10, 9)
    assert hour[booked["type"] == "evening"].min() >= 16 and "DP" not in set(booked["station"])
    outcome.write(tmp_path / "plan")
    assert "goes to <b>one station</b>" in (tmp_path / "plan" / "report.html").read_text("utf-8")
    points = np.load(tmp_path / "plan" / "map.npz")["points"]
    assert len(np.unique(points, axis=0)) == len(points) == len(outcome.study.point_xy) / 3


@pytest.mark.stress
def test_a_budget_is_spent_together_with_the_choice():
    case = Morning(7)
    outcome = stjax.run(case.config(ONE | NEWTON | {"budget.total": 2.7}))
    assert_one_station(outcome)
    assert outcome.summary["welfare"] == pytest.approx(case.best("area", budget=2.7))
    assert outcome.summary["upper_bound"] == pytest.approx(case.best(budget=2.7))


@pytest.mark.stress
def test_areas_are_assigned_to_the_chosen_sites_and_stay_there_in_every_scenario():
    case = Morning(0, 1.9)
    factors = [{"scenario": "high", "factor": 1.2}, {"scenario": "low", "factor": 0.8}]
    outcome = stjax.run(case.config(ONE | NEWTON | {"siting.count": 2, "scenarios.rows": factors}))
    assert_one_station(outcome)
    case.capacity[[f"S{i}" not in outcome.summary["siting"]["open"] for i in range(3)]] = 0
    assert outcome.summary["welfare"] == pytest.approx(case.best("area"))
    given = list(enumerate(outcome.tables["assignments"]["station"].str[1].astype(int)))
    case.demand *= 1.2
    assert outcome.tables["scenarios"]["welfare"][0] == pytest.approx(
        case.best("area", given=given)
    )
