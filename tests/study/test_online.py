"""`[online]`: its tables against independent sums, its report, and its messages."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import stjax
from stjax.io import InputError, load_config, load_result, load_study, with_values
from stjax.study.features.online.feature import OnlineFeature
from tests.cli.studies import write_study
from tests.oracles import primal_lp, ruled_arrays
from tests.study.test_interface import BOOKED, BOOKINGS, CONFIG, SCENARIOS

DRAWN = {"online.draws": 3, "online.rounds": 3, "online.policies": ["first_come", "prices"]}
OFFERS = {"online.policies": [], "online.rounds": 3, "online.offers": 12}
ROWS = [("a0", "young", 1, 30), ("a3", "old", 1, 25), ("a5", "old", 2, 60), ("a1", "young", 4, 90)]


def table(rows=ROWS, third="time"):
    headings = "area", "type", third, "count"
    return {"online.rows": [dict(zip(headings, row, strict=True)) for row in rows]}


def positions(rows):
    """The area, type, station and period of each row, as numbers."""
    return (
        rows["area"].str[1:].astype(int).to_numpy(),
        (rows["type"] == "young").astype(int).to_numpy(),
        rows["station"].str[1:].astype(int).to_numpy(),
        rows["period"].astype(int).to_numpy() - 1,
    )


def test_policies_are_compared_on_the_same_draws_and_reported(tmp_path):
    settings = DRAWN | {"online.forecast_error": {"old": 0.4}, "types.old.name": "<i>$a^$"}
    outcome = stjax.run(CONFIG, settings)
    draws, overall = outcome.tables["online_draws"], outcome.tables["online"].set_index("policy")
    assert draws.groupby("draw")["hindsight"].nunique().tolist() == [1, 1, 1]
    assert draws["requests"].nunique() > 1
    for policy, own in draws.groupby("policy"):
        loss = 1 - own["welfare"] / own["hindsight"]
        low, high = stats.t.interval(0.95, 2, loss.mean(), stats.sem(loss))
        found = overall.loc[policy, ["loss", "loss_low", "loss_high"]].to_numpy(float)
        assert_allclose(found, [loss.mean(), max(low, 0), high])
        refused = 1 - own["booked"].sum() / own["requests"].sum()
        assert overall.loc[policy, "refused_share"] == pytest.approx(refused)
    assert overall.loc["prices", "loss"] < overall.loc["first_come", "loss"]
    fewer = stjax.run(CONFIG, settings | {"online.draws": 1}).tables["online_draws"]
    assert fewer["welfare"].tolist() == draws.loc[draws["draw"] == 1, "welfare"].tolist()

    outcome.write(tmp_path / "plan")
    page = (tmp_path / "plan/report.html").read_text("utf-8")
    assert "{:.2%} to {:.2%}".format(*overall.loc["prices", ["loss_low", "loss_high"]]) in page
    assert "<i>" not in page and (tmp_path / "plan/figures/online.png").exists()
    stored = load_result(tmp_path / "plan")
    assert stored.summary["online"]["policies"]["prices"]["loss"] == overall.loc["prices", "loss"]
    pd.testing.assert_frame_equal(
        stored.tables["offers"], outcome.tables["offers"], check_dtype=False
    )

    swept = stjax.sweep(with_values(CONFIG, settings), {"online.seed": [0]})
    assert swept["loss[online=prices]"][0] == pytest.approx(overall.loc["prices", "loss"], rel=1e-3)


@pytest.mark.parametrize("booked", [{}, BOOKED], ids=["alone", "booked"])
def test_the_offers_are_the_best_places_at_the_prices_of_what_is_left(booked):
    outcome = stjax.run(CONFIG, OFFERS | booked)
    offers, problem = outcome.tables["offers"], outcome.solution.problem
    assert "online" not in outcome.tables
    _, _, trips, waiting, reward, _ = ruled_arrays(problem)
    room = np.array(load_study(CONFIG).problem.capacity)
    for _, _, i, t, count in BOOKINGS * bool(booked):
        room[i, t] -= count
    surplus = reward[:, None, None] - trips[..., None] - waiting.swapaxes(0, 1)
    surplus = np.where(room > 0, surplus - np.asarray(outcome.solution.prices), -np.inf)
    x, j, i, t = positions(offers)
    assert_allclose(offers["surplus"], surplus[x, j, i, t], atol=1e-3)
    assert_allclose(offers["surplus"], 12 - offers.filter(regex="_cost|price").sum(axis=1))
    assert offers["free"].tolist() == room[i, t].tolist()
    ranked = -np.sort(-surplus.reshape(6, 2, -1))
    assert_allclose(offers["surplus"], ranked[x, j, offers["rank"] - 1], atol=0.01)
    assert (surplus > 0.01).sum() <= len(offers) <= (surplus > -0.01).sum()
    best = stjax.run(CONFIG, OFFERS | booked | {"online.offers": 2}).tables["offers"]
    assert_allclose(best["surplus"], offers.loc[offers["rank"] <= 2, "surplus"], atol=0.01)


def test_an_area_is_offered_its_mean_trip_and_no_period_that_has_passed(tmp_path):
    window = {"online.opens": "2025-03-04", "online.closes": "2025-03-07", "online.rounds": 2}
    rules = {"types.old.travel_limit": 1.5, "solver.method": "simplex", "compare_policies": False}
    rules |= {"reward": 40, "capacity.scale": 2}
    outcome = stjax.run(write_study(tmp_path), OFFERS | window | rules)
    offers, study = outcome.tables["offers"], outcome.study
    assert set(offers["period"]) == {"2025-03-04", "2025-03-06", "2025-03-07"}
    demand, _, trips, *_ = ruled_arrays(study.problem)
    for offer in offers.itertuples():
        j, i = study.type_ids.index(offer.type), study.station_ids.index(offer.station)
        people = demand[:, j] * (study.area_of_point == study.area_ids.index(offer.area))
        near = np.isfinite(trips[:, j, i])
        assert offer.reach == pytest.approx(people[near].sum() / people.sum())
        assert offer.spatial_cost == pytest.approx(np.average(trips[near, j, i], 0, people[near]))
    firsts = offers[offers["rank"] == 1]
    assert offers["reach"].min() < 0.01 and firsts["reach"].min() > 0.3


def test_a_table_is_replayed_and_nobody_is_booked_before_asking():
    settings = {"online.rounds": 4, "online.policies": ["first_come"], "solver.method": "simplex"}
    outcome = stjax.run(CONFIG, table() | settings)
    people, problem = outcome.tables["online_requests"], outcome.solution.problem
    assert people.groupby("row").size().tolist() == [30, 25, 60, 90]
    made = people[people["station"] != ""]
    x, j, i, t = positions(made)
    assert (t + 1 >= np.array([row[2] for row in ROWS])[made["row"] - 1]).all()
    assert (made["row"] == 4).sum() <= 18 + 22 + 26
    _, _, trips, waiting, _, _ = ruled_arrays(problem)
    draw = outcome.tables["online_draws"].iloc[0]
    assert draw["welfare"] == pytest.approx(np.sum(12 - trips[x, j, i] - waiting[i, j, t]))
    demand, late = np.zeros((6, 4)), np.zeros((4, 4))
    for k, (area, kind, time, count) in enumerate(ROWS):
        demand[int(area[1]), k] = count
        late[k] = np.where(np.arange(4) + 1 < time, np.inf, waiting[0, int(kind == "young")])
    known = problem.replace(demand=demand, temporal_cost=late)
    assert draw["hindsight"] == pytest.approx(primal_lp(known).welfare)


def test_a_replayed_request_comes_from_its_area_as_the_demand_does(tmp_path):
    rows = table([("03", "old", 1, 4000), ("01", "young", 1, 5)])
    study = load_study(with_values(load_config(write_study(tmp_path)), rows))
    (feature,) = (each for each in study.features if isinstance(each, OnlineFeature))
    (requests,) = feature.arrivals.lists(study, None)
    point = np.asarray(requests.point)
    assert study.area_of_point[point].tolist() == [2] * 4000 + [0] * 5
    people = np.asarray(study.problem.demand)[:, 0] * (study.area_of_point == 2)
    expected = 4000 * people / people.sum()
    assert (
        abs(np.bincount(point[:4000], minlength=len(people)) - expected) <= 4 * expected**0.5
    ).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (table([*ROWS, ("a9", "old", 4, 1)]), "row 5, column 'area': there is no area 'a9'"),
        (table([("a0", "olde", 1, 1)]), "row 1, column 'type': there is no type 'olde'"),
        (table([*ROWS, ("a0", "old", 3, 1)]), "row 5, column 'time': '3' is earlier than '4' in"),
        (table(ROWS[::-1], "round"), "row 2, column 'round': '2' is earlier than '4' in row 1"),
        (table(third="round") | {"online.rounds": 3}, "row 4, column 'round': '4' is not a round"),
        (table([("a0", "old", 1, 1.5)]), "row 1, column 'count': '1.5' is not a whole number"),
        (table() | {"online.closes": 3}, "row 4, column 'time': '4' is not before online.closes"),
        (table() | {"online.draws": 2}, "'draws' goes with drawn requests"),
        ({"online.draws": 2, "solver.noise": 1}, "cannot be used with solver.noise"),
        ({"online.area": "zone"}, "'area' goes with a table"),
        ({"online.opens": 1}, "online.opens needs online.closes"),
        ({"online.closes": 0}, "online.closes must be after online.opens"),
        ({"online.forecast_error": {"olde": 0.1}}, "there is no type 'olde'. Did you mean 'old'?"),
        ({"online.draws": 2, "demand.scale": 1e12}, "Scale demand and capacity down"),
    ],
)
def test_a_fault_names_its_row_or_key(settings, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_study(with_values(CONFIG, settings))


@pytest.mark.stress
@pytest.mark.parametrize(
    "other",
    [
        BOOKED | {"budget.total": 2.0},
        SCENARIOS | {"solver.smoothing": 0.1},
        {"siting.count": 2},
        {"bookings.one_station": "area_and_type"},
        {"types.old.visits": [0, 2], "types.old.travel_limit": 4.0}
        | {"resources.doses.per_period": 25},
    ],
    ids=["budget", "scenarios", "siting", "one_station", "rules"],
)
def test_it_books_the_capacity_that_another_feature_leaves(other):
    outcome = stjax.run(CONFIG, table(third="round") | other | {"online.policies": ["prices"]})
    problem, people = outcome.solution.problem, outcome.tables["online_requests"]
    x, j, i, t = positions(people[people["station"] != ""])
    load = np.zeros(problem.capacity.shape)
    np.add.at(load, (i, t), 1)
    if problem.visits:
        np.add.at(load, (i[j == 0], t[j == 0] + 2), 1)
        assert (load.sum(0).cumsum() <= [25, 50, 75, 100]).all() and load[:, 0].sum() == 25
    assert load.sum() > 50 and (load <= np.asarray(problem.capacity) + 1e-6).all()
    if "bookings.one_station" in other:
        assert len({*zip(x, j, i, strict=True)}) == len({*zip(x, j, strict=True)})
    else:
        assert np.isfinite(ruled_arrays(problem)[2][x, j, i]).all()
