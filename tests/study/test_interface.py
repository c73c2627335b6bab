"""`stjax.run` and `stjax.sweep` on configs, and features in combination, against HiGHS."""

import itertools
import re

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linprog

import stjax
from stjax.io import Config, InputError, load_result, load_study, with_values
from stjax.report import words
from stjax.study.config import CONFLICTS, FeatureKeys
from stjax.study.feature import feature_of
from stjax.study.results.files import FILES
from tests.oracles import arrays, primal_lp

_RANDOM = np.random.default_rng(3)
CONFIG = Config(
    reward=12.0,
    time={"periods": 4},
    demand={
        "crs": "plane",
        "rows": [
            {"id": f"a{k}", "x": x, "y": y, "old": 10 + 3 * k, "young": 30 - 2 * k}
            for k, (x, y) in enumerate(_RANDOM.uniform(0, 8, (6, 2)).tolist())
        ],
    },
    types={"old": {"sensitivity": 2}, "young": {"sensitivity": 0.5}},
    stations={
        "crs": "plane",
        "rows": [
            {"id": f"s{k}", "x": x, "y": y, "capacity": 18 + 4 * k}
            for k, (x, y) in enumerate(_RANDOM.uniform(0, 8, (3, 2)).tolist())
        ],
    },
)
# Area, type, station, period and count. They are not where the best plan would have them.
BOOKINGS = [(0, 0, 2, 3, 9), (1, 1, 0, 0, 15), (4, 1, 1, 2, 18), (5, 0, 0, 1, 6)]
BOOKED = {
    "booked.rows": [
        {
            "area": f"a{x}",
            "type": ("old", "young")[j],
            "station": f"s{i}",
            "period": t + 1,
            "count": n,
        }
        for x, j, i, t, n in BOOKINGS
    ]
}
WEIGHTS, FACTORS = np.array([0.5, 0.3, 0.2]), np.array([[1.0, 1.0], [1.6, 0.9], [1.1, 1.5]])
SCENARIOS = {
    "scenarios.rows": [
        {"scenario": f"c{s}", "weight": WEIGHTS[s], "old": old, "young": young}
        for s, (old, young) in enumerate(FACTORS.tolist())
    ]
}
BUDGET = {"budget.total": 2.2}


def extensive_form(factors=((1, 1),), weights=(1,), bookings=(), budget=None):
    """The best expected welfare. Each booking is a lower bound on one variable of each scenario."""
    demand, capacity, spatial, temporal, reward = arrays(load_study(CONFIG).problem)
    value = reward[:, None, None] - spatial[:, None, :, None] - temporal[:, None]
    least = np.zeros(value.shape)
    for *where, count in bookings:
        least[tuple(where)] = count
    each, stations = sparse.eye(len(weights)), len(capacity)
    by_demand = sparse.kron(sparse.eye(demand.size), np.ones((1, capacity.size)))
    by_slot = sparse.kron(np.ones((1, demand.size)), sparse.eye(capacity.size))
    profile = np.tile(sparse.block_diag(list(capacity[:, :, None])).toarray(), (len(weights), 1))
    rows = [
        [sparse.kron(each, by_demand), None],
        [sparse.kron(each, by_slot), sparse.coo_array(-profile)],
        [None, sparse.coo_array(np.ones((1, stations)))],
    ]
    demands = np.concatenate([(demand * factor).ravel() for factor in factors])
    found = linprog(
        np.r_[-np.kron(weights, value.ravel()), np.zeros(stations)],
        A_ub=sparse.block_array(rows),
        b_ub=np.r_[demands, np.zeros(len(profile)), budget or stations],
        bounds=[(low, None) for low in np.tile(least.ravel(), len(weights))]
        + [(0, None) if budget else (1, 1)] * stations,
    )
    assert found.status == 0
    return -found.fun


def test_an_outcome_is_what_its_folder_holds(tmp_path):
    said = []
    outcome = stjax.run(CONFIG, {"capacity.scale": 0.8}, progress=said.append)
    best = primal_lp(load_study(with_values(CONFIG, {"capacity.scale": 0.8})).problem).welfare
    assert outcome.summary["welfare"] == outcome.solution.welfare == pytest.approx(best, rel=1e-6)
    assert said[0] == "Reading the study"
    assert "Served" in repr(outcome) and "<pre" in outcome._repr_html_()
    outcome.write(tmp_path / "plan")
    result = load_result(tmp_path / "plan")
    assert result.summary == outcome.summary
    assert result.tables.keys() == outcome.tables.keys()
    for name, table in outcome.tables.items():
        pd.testing.assert_frame_equal(result.tables[name], table, check_dtype=False, obj=name)
    with pytest.raises(InputError, match="earlier result"):
        outcome.write(tmp_path / "plan")


def test_a_run_has_the_precision_of_its_config_and_changes_no_setting():
    with jax.enable_x64(False):
        before = dict(jax.config.values)
        outcome = stjax.run(CONFIG)
        table = stjax.sweep(CONFIG, {"reward": [11.0, 12.0]})
        assert dict(jax.config.values) == before and not jax.config.jax_enable_x64
        assert outcome.solution.eta.dtype == np.float32
        assert stjax.analysis.check_laguerre(outcome.solution)
        served = np.asarray(outcome.solution.assignment()).sum()
    assert outcome.summary["welfare"] == pytest.approx(extensive_form(), rel=1e-6)
    assert table["welfare"][1] == pytest.approx(extensive_form(), rel=1e-6)
    assert table["gap"].max() <= 1e-6
    assert served == pytest.approx(outcome.summary["served"], rel=1e-4)


def test_a_station_without_capacity_leaves_a_rounded_solution_usable():
    rows = [row | {"capacity": 40 * (row["id"] != "s1")} for row in CONFIG.stations.rows]
    with jax.enable_x64(False):
        outcome = stjax.run(CONFIG, {"stations.rows": rows})
        served = np.asarray(outcome.solution.assignment()).sum()
    assert served == pytest.approx(outcome.summary["served"], rel=1e-4)


def test_bookings_with_a_budget():
    outcome = stjax.run(CONFIG, BOOKED | BUDGET)
    best = extensive_form(bookings=BOOKINGS, budget=2.2)
    assert best < extensive_form(budget=2.2) - 1
    assert outcome.summary["welfare"] == pytest.approx(best, rel=1e-6)
    assert outcome.summary["upper_bound"] >= best * (1 - 1e-9)
    assert outcome.tables["stations"]["scale"].sum() <= 2.2 + 1e-9
    assert (outcome.tables["prices"].eval("used - capacity") <= 1e-9).all()


@pytest.mark.parametrize("budget", [{}, BUDGET], ids=["given", "bought"])
def test_bookings_with_scenarios(budget):
    summary = stjax.run(CONFIG, BOOKED | SCENARIOS | budget).summary["scenarios"]
    best = extensive_form(FACTORS, WEIGHTS, BOOKINGS, budget.get("budget.total"))
    assert summary["expected_welfare"] == pytest.approx(best, rel=2e-6)
    assert summary["upper_bound"] >= best * (1 - 1e-9)


def test_stations_are_chosen_for_the_mean_and_tested_on_the_scenarios(tmp_path):
    problem = load_study(CONFIG).problem

    def welfare(pair, factor):
        capacity = np.isin(range(3), pair)[:, None] * problem.capacity
        return primal_lp(
            problem.replace(capacity=capacity, demand=problem.demand * factor[None])
        ).welfare

    best = max(itertools.combinations(range(3), 2), key=lambda p: welfare(p, WEIGHTS @ FACTORS))
    outcome = stjax.run(CONFIG, SCENARIOS | {"siting.count": 2, "siting.tolerance": 1e-5})
    siting = outcome.summary["siting"]
    assert siting["open"] == [f"s{i}" for i in best]
    assert siting["net_welfare"] == pytest.approx(welfare(best, WEIGHTS @ FACTORS), rel=1e-5)
    each = [welfare(best, factor) for factor in FACTORS]
    assert outcome.tables["scenarios"]["welfare"].tolist() == pytest.approx(each, rel=1e-6)
    assert "mean demand" in repr(outcome)
    outcome.write(tmp_path / "plan")
    assert "the mean demand of the scenarios" in (tmp_path / "plan/report.html").read_text("utf-8")


def test_a_sweep_of_a_config_with_scenarios_and_bookings():
    config = with_values(CONFIG, BOOKED | SCENARIOS | BUDGET)
    table = stjax.sweep(config, {"budget.total": [2.2, 2.6]})
    fixed = stjax.run(config).summary["replanning"]["standing"]["welfare"]
    best = [extensive_form(FACTORS, WEIGHTS, BOOKINGS, total) - fixed for total in (2.2, 2.6)]
    assert table["welfare"] == pytest.approx(best, rel=2e-6)
    with pytest.raises(ValueError, match="not 'tolerance'"):
        stjax.sweep(config, {"reward": [1.0]}, tolerance=1e-3)


@pytest.mark.parametrize(
    ("keys", "settings"),
    [
        (("siting", "budget"), {"siting.count": 1} | BUDGET),
        (("siting", "solver.smoothing"), {"siting.count": 1, "solver.smoothing": 0.1}),
    ],
)
def test_a_conflict_is_refused_with_its_reason(keys, settings):
    with pytest.raises(InputError) as error:
        stjax.run(CONFIG, settings)
    assert CONFLICTS[keys] in str(error.value)


@pytest.mark.parametrize(
    "settings",
    [
        BOOKED | SCENARIOS | BUDGET | {"compare_policies": True, "access.travel": [3]},
        {"siting.count": 2, "access.group": "id", "access.waiting": [1]},
    ],
    ids=["most", "siting"],
)
def test_every_column_and_key_of_a_result_is_declared(settings):
    files = [*FILES, *(file for key in FeatureKeys.model_fields for file in feature_of(key).files)]
    outcome = stjax.run(CONFIG, settings)

    def is_declared(file, name):
        file = re.sub("access_by_[a-z]+", "access_by_type", file)
        names = ", ".join(key for each in files if each.name == file for key in each.entries)
        patterns = (re.sub("[A-Z]+", ".+", re.escape(each)) for each in names.split(", "))
        return any(re.fullmatch(rf"{pattern}(\..*)?", name) for pattern in patterns)

    labels = "(area|type|station|period|group|scenario|policy)(_name)?"
    found = [
        (f"{stem}.csv", column)
        for stem, table in outcome.tables.items()
        for column in table.columns
        if not re.fullmatch(labels, column)
    ]
    keys = pd.json_normalize({k: v for k, v in outcome.summary.items() if v is not None}).columns
    found += [("summary.json", key) for key in keys]
    assert [each for each in found if not is_declared(*each)] == []


def test_the_headline_has_real_travel_and_waiting_and_true_sentences(tmp_path):
    """Each type's cheapest period is the third, and travel costs ten times its length."""
    costs = [{"type": name, "1": 4, "2": 2, "3": 0, "4": 1} for name in ("old", "young")]
    rewards = {"reward": "serve_all", "types.old.reward": 99, "types.young.reward": 90}
    outcome = stjax.run(
        CONFIG, rewards | {"temporal_cost.table.rows": costs, "spatial_cost.scale": 10}
    )
    summary, schedule = outcome.summary, outcome.tables["schedule"]
    late = schedule.loc[schedule["period"] == "4", "served"].sum() / summary["served"]
    assert summary["access"]["waiting_mean"] == pytest.approx(late) and late > 0.1
    km = summary["spatial_cost"] / summary["served"] / 10
    outcome.write(tmp_path / "plan")
    page = (tmp_path / "plan/report.html").read_text("utf-8")
    assert f"<b>{words.measure(km, 'km')}</b>" in page and f"a trip of {km:.4g} km" in repr(outcome)
    assert "was set high enough" not in page
