"""Resources, targets and visits in configs, against a linear program of the planner's own terms."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import stjax
from stjax.io import Config, InputError, load_study, with_values
from stjax.io.spreadsheets import write_csv

stress = pytest.mark.stress
DAYS = [f"2027-03-0{day}" for day in range(1, 7)]
RNG = np.random.default_rng(0)
PEOPLE, HOMES = RNG.integers(20, 60, (6, 2)), RNG.uniform(0, 10, (6, 2))
SITES, PLACES = np.array([[1.0, 2.0], [3.0, 8.0], [6.0, 4.0]]), [45, 30, 40]
WARD, SLOPES, LAGS, USE = [0, 1, 0, 1, 1, 0], [0.3, 1.0], [[0, 2], [0]], [1, 0.5]
DELIVERIES, REWARD = {0: 90, 2: 140, 4: 70}, 15
TARGETS = {
    "all": {"share": 0.3, "types": "old", "by": DAYS[1]},
    "group": {"share": 0.45, "within": "group"},
    "area": {"share": 0.25, "types": ["old"], "within": "area", "by": 3},
}


def town(*targets, **changes):
    areas = [
        {"id": f"a{k}", "x": x, "y": y, "old": int(old), "young": int(young), "ward": f"w{ward}"}
        for k, ((x, y), (old, young), ward) in enumerate(
            zip(HOMES.tolist(), PEOPLE, WARD, strict=True)
        )
    ]
    sites = [
        {"id": f"s{i}", "x": x, "y": y, "capacity": PLACES[i], "shared": "yes" if i else "no"}
        for i, (x, y) in enumerate(SITES.tolist())
    ]
    rows = [{"date": DAYS[t], "doses": amount} for t, amount in DELIVERIES.items()]
    staff = {"per_period": 30, "keeps": 1, "stations": "shared", "overtime": 10, "overtime_cost": 2}
    config = Config(
        reward=REWARD,
        time={"start": DAYS[0], "periods": 6},
        demand={"rows": areas, "crs": "plane"},
        stations={"rows": sites, "crs": "plane"},
        types={"old": {"sensitivity": 0.3, "visits": [0, 2]}, "young": {}},
        access={"group": "ward"},
        resources={
            "doses": {
                "rows": rows,
                "keeps": 3,
                "use": {"old": 1, "young": 0.5},
                "holding_cost": 0.1,
            },
            "staff": staff | {"name": "<b>$nurses$"},
        },
        targets={name: TARGETS[name] for name in targets},
    )
    return with_values(config, changes)


def optimum(targets, reward=REWARD, people=PEOPLE):
    """The least total shortfall, and the best welfare with it."""
    trips = [(a, j, i, t) for a, j, i, t in np.ndindex(6, 2, 3, 6) if t + LAGS[j][-1] < 6]
    a, j, i, t = np.array(trips).T
    visits = np.array(
        [[day - when in LAGS[kind] for kind, when in zip(j, t, strict=True)] for day in range(6)]
    )
    lot, day = np.array([(d, t) for d in DELIVERIES for t in range(d, min(d + 3, 6))]).T
    needs = []
    for each in targets:
        kinds, last = (
            (0,) if "types" in each else (0, 1),
            {DAYS[1]: 1, 3: 2, None: 5}[each.get("by")],
        )
        units = {"all": [0] * 6, "group": WARD, "area": range(6)}[each.get("within", "all")]
        for inside in np.unique(units)[:, None] == np.array(units):
            counts = inside[a] & np.isin(j, kinds) & (t <= last)
            needs.append((counts, each["share"] * people[inside][:, kinds].sum()))
    sizes = len(trips), len(lot), 6, len(needs)

    def row(trips=0, draws=0, overtime=0, short=0):
        parts = zip((trips, draws, overtime, short), sizes, strict=True)
        return np.concatenate([np.broadcast_to(part, size) for part, size in parts]).astype(float)

    limits = [(row((a == x) & (j == k)), people[x, k]) for x, k in np.ndindex(6, 2)]
    limits += [(row(visits[d] & (i == s)), PLACES[s]) for s, d in np.ndindex(3, 6)]
    limits += [(row(draws=lot == d), amount) for d, amount in DELIVERIES.items()]
    limits += [(row(visits[d] * np.take(USE, j), -1.0 * (day == d)), 0) for d in range(6)]
    limits += [(row(visits[d] & (i > 0), overtime=-np.eye(6)[d]), 30) for d in range(6)]
    limits += [(row(overtime=np.eye(6)[d]), 10) for d in range(6)]
    limits += [(-row(n, short=np.eye(len(needs))[k]), -need) for k, (n, need) in enumerate(needs)]
    matrix, bounds = map(np.array, zip(*limits, strict=True))
    shortfall = linprog(row(short=1), matrix, bounds).fun
    cost = np.linalg.norm(HOMES[a] - SITES[i], axis=1) + np.take(SLOPES, j) * (t + 0.5)
    cost = row(cost - reward, 0.1 * (day - lot), 2)
    best = linprog(cost, np.vstack([matrix, row(short=1)]), np.r_[bounds, shortfall + 1e-10])
    return shortfall, -best.fun


def assert_list_keeps_the_limits(outcome):
    listed = outcome.tables["bookings"]
    day = listed["period"].map(DAYS.index)
    old = listed[listed["type"] == "old"].assign(day=day - 2 * (listed["visit"] - 1))
    doses = old.pivot_table("count", ["area", "station", "day"], "visit", "sum")
    assert (doses[1] == doses[2]).all()
    assert (
        (listed.groupby(["station", day])["count"].sum().unstack().T.fillna(0) <= PLACES)
        .all()
        .all()
    )
    assert listed[listed["station"] != "s0"].groupby(day)["count"].sum().max() <= 40
    used = np.bincount(day, listed["count"] * np.where(listed["type"] == "old", 1, 0.5), 6)
    for first, last in itertools.combinations_with_replacement(range(6), 2):  # Hall's condition
        usable = sum(amount for d, amount in DELIVERIES.items() if first - 3 < d <= last)
        assert used[first : last + 1].sum() <= usable


@pytest.fixture(scope="module")
def planned():
    return stjax.run(town(*TARGETS))


def test_targets_come_first_and_welfare_leaves_their_bonuses_out(planned):
    summary, (shortfall, welfare) = planned.summary, optimum(TARGETS.values())
    assert shortfall < 1e-9 and all(each["met"] for each in summary["targets"].values())
    assert_allclose([summary["welfare"], summary["upper_bound"]], welfare, rtol=3e-6)
    free = summary["price_of_fairness"]["without_targets"]
    assert_allclose(free["welfare"], optimum([])[1], rtol=2e-6)
    assert free["welfare"] > 1.01 * welfare
    assert list(planned.tables["types"]["type"]) == ["old", "young"]
    costs = [summary["spatial_cost"], summary["temporal_cost"]]
    costs += [each["cost"] for each in summary["resources"].values()]
    assert_allclose(REWARD * summary["served"] - sum(costs), welfare, rtol=3e-6)


def test_the_tables_balance_and_the_list_keeps_every_limit(planned):
    assert_list_keeps_the_limits(planned)
    tables, served = planned.tables, planned.summary["served"]
    assert served - 4 <= planned.summary["bookings"]["booked"] <= served + 2
    doses = tables["resources"].set_index("resource").loc["doses"]
    assert_allclose(doses["used"].sum(), tables["types"]["served"] @ [2, 0.5])
    assert_allclose(doses[["used", "expired"]].sum().sum() + doses["stock"].iloc[-1], 300)
    staff = tables["resource_use"].set_index("resource").loc["staff"]
    assert set(staff["station"]) == {"s1", "s2"}
    assert_allclose(staff["used"].sum(), planned.summary["resources"]["staff"]["used"], rtol=1e-5)
    assert_allclose(tables["catchments"]["served"].sum(), served)
    assert_allclose(tables["access_by_area"]["served"].sum(), served)
    assert tables["slots"].empty and planned.summary["slots"]["envy"] is None


def test_the_report_says_what_binds_and_what_fairness_costs(planned, tmp_path):
    planned.write(tmp_path / "plan")
    page = (tmp_path / "plan" / "report.html").read_text("utf-8")
    for text in ("The price of fairness", "More doses would help", "25% of old in each area"):
        assert text in page
    assert "&lt;b&gt;$nurses$" in page and "<b>$nurses" not in page
    assert {"limits.png", "resource_2.png"} <= {
        f.name for f in (tmp_path / "plan/figures").iterdir()
    }


def test_a_target_out_of_reach_is_met_as_nearly_as_it_can_be():
    outcome = stjax.run(town(*TARGETS, **{"targets.all.share": 0.9, "targets.area.share": 0.6}))
    wanted = [TARGETS["all"] | {"share": 0.9}, TARGETS["group"], TARGETS["area"] | {"share": 0.6}]
    shortfall, welfare = optimum(wanted)
    assert shortfall > 50 and not outcome.summary["targets"]["all"]["met"]
    assert_allclose(outcome.tables["targets"]["shortfall"].sum(), shortfall, rtol=1e-5)
    assert_allclose(outcome.summary["welfare"], welfare, rtol=1e-5)


def test_the_marginal_value_of_demand_brings_its_share_of_the_targets(planned):
    marginal = planned.tables["sensitivities"].query("quantity == 'demand'")["marginal_welfare"]
    more = optimum(TARGETS.values(), people=PEOPLE * [1 + 1e-5, 1])[1]
    gain = (more - optimum(TARGETS.values())[1]) / (1e-5 * PEOPLE[:, 0].sum())
    assert_allclose(marginal.iloc[0], gain, rtol=1e-2)


def again(outcome, folder, **changes):
    write_csv(outcome.tables["bookings"], folder / "booked.csv")
    return town(*TARGETS, **{"booked.file": str(folder / "booked.csv")}, **changes)


def test_standing_bookings_use_the_resources_up(planned, tmp_path):
    listed = planned.tables["bookings"]
    study = load_study(again(planned, tmp_path))
    assert not len(study.standing.conflicts.people)
    assert study.standing.kept.people.sum() == planned.summary["bookings"]["booked"]
    used = listed["count"] @ np.where(listed["type"] == "old", 1, 0.5)
    assert_allclose(study.problem.resources[0].amount.sum(), 300 - used, atol=1e-9)
    assert_allclose(study.standing.places.sum(), listed["count"].sum())

    halved = load_study(again(planned, tmp_path, **{"resources.doses.scale": 0.5})).standing
    assert set(halved.reasons) == {"too little of a shared resource"}
    assert halved.kept.people @ np.take([2, 0.5], halved.kept.type) <= 150

    late = [{"date": DAYS[2], "doses": 500}]
    changes = {"time.start": DAYS[2], "time.periods": 4, "resources.doses.rows": late}
    changes |= {"targets.all.by": DAYS[3], "resources.doses.keeps": 4}
    later = load_study(again(planned, tmp_path, **changes)).standing
    assert later.due.people.sum() > 0
    assert_allclose(later.places.sum(), listed["count"][listed["period"] >= DAYS[2]].sum())

    listed = listed.assign(period=listed["period"].where(listed["visit"] == 1, DAYS[0]))
    write_csv(listed, tmp_path / "booked.csv")
    with pytest.raises(InputError, match=r"booked.csv, row \d+: no first visit in the list"):
        load_study(town(**{"booked.file": str(tmp_path / "booked.csv")}))


@stress
def test_planning_again_around_half_of_the_list(planned, tmp_path):
    listed = planned.tables["bookings"]
    write_csv(listed[listed["area"] < "a3"], tmp_path / "booked.csv")
    outcome = stjax.run(town(*TARGETS, **{"booked.file": str(tmp_path / "booked.csv")}))
    assert_list_keeps_the_limits(outcome)
    assert all(each["met"] for each in outcome.summary["targets"].values())
    assert planned.summary["bookings"]["welfare"] - 20 <= outcome.summary["welfare"]
    assert outcome.summary["welfare"] <= planned.summary["upper_bound"]


@stress
@pytest.mark.parametrize("names", [(), ("all",), ("group",), ("area",)], ids=str)
def test_each_target_alone_when_the_reward_serves_all(names):
    outcome = stjax.run(town(*names, reward="serve_all", compare_policies=True))
    reward = outcome.tables["types"]["reward"][0]
    welfare = optimum([TARGETS[name] for name in names], reward)[1]
    assert_allclose(outcome.summary["welfare"], welfare, rtol=1e-8)
    assert "policies" not in outcome.tables and "simpler policies" in str(outcome.summary["notes"])
    assert_list_keeps_the_limits(outcome)


@stress
def test_a_sweep_of_a_share_and_of_the_deliveries():
    values = {"targets.all.share": [0.3, 0.33], "resources.doses.scale": [1]}
    table = stjax.sweep(town(*TARGETS, sweep={"values": values}))
    for k, share in enumerate(values["targets.all.share"]):
        best = [
            optimum([TARGETS["all"] | {"share": share + h}, TARGETS["group"], TARGETS["area"]])[1]
            for h in (0, 1e-6)
        ]
        assert_allclose(table["welfare"][k], best[0], rtol=3e-6)
        assert_allclose(
            table["d_welfare/d_targets.all.share"][k], np.diff(best) / 1e-6, rtol=1e-2, atol=0.1
        )
    assert not table["shortfall[target=all]"].any()


@stress
@pytest.mark.parametrize(
    "budget", [None, {"total": 3, "lower": 1, "upper": 1}], ids=["given", "bought"]
)
def test_each_scenario_has_its_own_share_to_serve(budget):
    rows = [{"scenario": "low", "factor": 0.8}, {"scenario": "high", "factor": 1.1}]
    outcome = stjax.run(
        town(*TARGETS, scenarios={"rows": rows}, **({"budget": budget} if budget else {}))
    )
    best = [optimum(TARGETS.values(), people=factor * PEOPLE)[1] for factor in (0.8, 1.1)]
    assert_allclose(outcome.tables["scenarios"]["welfare"], best, rtol=1e-5)
    assert_allclose(outcome.summary["scenarios"]["welfare"]["mean"], np.mean(best), rtol=1e-5)


@stress
def test_a_budget_keeps_the_targets():
    outcome = stjax.run(town(*TARGETS, budget={"total": 3}))
    assert all(each["met"] for each in outcome.summary["targets"].values())
    assert outcome.summary["welfare"] > optimum(TARGETS.values())[1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"resources.doses.rows": [{"date": DAYS[0], "amount": -5}]}, "row 1, column 'amount'"),
        (
            {"resources.doses.rows": [{"date": "2027-04-01", "amount": 5}]},
            "row 1.*outside the study",
        ),
        ({"resources.doses.rows": [{"date": DAYS[0], "a": 5, "b": 6}]}, "resources.doses.amount"),
        ({"resources.doses.use": {"old": 1}}, "use has no value for 'young'"),
        ({"resources.doses.use": {"odl": 1}}, "'odl', which is no type"),
        ({"resources.doses.use": [1]}, "1 values, but there are 2 types"),
        ({"resources.doses.per_period": 3}, "one of 'file', 'rows' and 'per_period'"),
        ({"resources.doses.overtime": 3}, "go together"),
        ({"targets.all.share": 1.2}, "targets.all.share"),
        ({"targets.all.by": "2027-04-01"}, "targets.all.by is 2027-04-01, which is outside"),
        ({"targets.all.by": 0}, "targets.all.by is 0, which is outside"),
        ({"targets.all.types": "odl"}, "targets.all.types names 'odl'"),
        ({"targets.all.within": "group", "access": {}}, "access.group"),
        ({"types.old.visits": [0, 6]}, "types.old.visits"),
        ({"siting": {"count": 2}}, r"\[siting\].*cannot take resources"),
        ({"solver.method": "simplex"}, "cannot state resources"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        load_study(town("all", **changes))


def test_deliveries_of_one_period_add_up():
    rows = pd.DataFrame({"week": [1, 3, 3, "Total"], "qty": [5, 6, 7, 18], "lorry": [*"abc", ""]})
    study = load_study(town(**{"resources.doses.rows": rows.to_dict("records")}))
    assert study.problem.resources[0].amount.tolist() == [5, 13] and "add up" in str(study.notes)
