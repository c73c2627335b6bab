"""The row of a config's sweep holds what a run of the same point reports."""

import numpy as np
import pandas as pd
import pytest

import stjax
from stjax.io import load_study, with_values
from stjax.study.sweeping import sweep_study
from stjax.sweeps.table import parts_of
from tests.oracles import primal_lp
from tests.study.test_interface import BOOKED, BUDGET, CONFIG, FACTORS, SCENARIOS, WEIGHTS

WARDS = {
    "demand.rows": [row | {"ward": "EW"[k % 2]} for k, row in enumerate(CONFIG.demand.rows)],
    "access": {"group": "ward", "travel": [2.5]},
}
TABLES = {
    "type": ("types", "access_by_type"),
    "group": ("access_by_group",),
    "station": ("stations",),
    "policy": ("policies",),
}
DERIVED = {"coverage", "extra_cost", "welfare_loss"}


@pytest.fixture(autouse=True)
def no_page(monkeypatch):
    monkeypatch.setattr("stjax.study.sweeping._draw", lambda *_: None)


def sweep(config, values, **options):
    return pd.DataFrame(stjax.sweep(config, values, derivatives=False, **options))


@pytest.mark.parametrize(
    "more",
    [{"compare_policies": True}, BOOKED, BOOKED | BUDGET],
    ids=["policies", "booked", "budget"],
)
def test_a_row_has_the_figures_of_a_run(more):
    config = with_values(CONFIG, WARDS | more | {"demand.scale": 1.4})
    row, outcome = sweep(config, {"reward": [12.0]}).iloc[0], stjax.run(config)
    compared = set()
    for column, value in row.items():
        quantity, axis, member = parts_of(column)
        if axis and quantity not in DERIVED:
            table = next(t for name in TABLES[axis] if quantity in (t := outcome.tables[name]))
            expected = table.set_index(axis)[quantity][member]
            assert value == pytest.approx(expected, rel=1e-4, abs=1e-4, nan_ok=True), column
            compared.add(f"{axis} {quantity}")
    for name in ("travel_mean", "travel_within_2.5", "waiting_p90"):
        assert row[name] == pytest.approx(outcome.summary["access"][name], rel=1e-4)
    assert {"type served", "type spatial_cost_per_head", "type waiting_mean"} <= compared
    assert {"group demand", "group travel_p90", "station used_share"} <= compared
    assert ("station scale" in compared) == ("budget.total" in more)
    assert ("policy uncovered_share_old" in compared) == ("compare_policies" in more)
    for member in ("[type=old]", "[group=W]"):
        share = row[f"served{member}"] / row[f"demand{member}"]
        assert row[f"coverage{member}"] == pytest.approx(share)


def test_scenarios_give_the_expectation_of_each_column():
    row = sweep(with_values(CONFIG, SCENARIOS | BUDGET), {"reward": [12.0]}).iloc[0]
    demand = np.sum(load_study(CONFIG).problem.demand, 0) * (WEIGHTS @ FACTORS)
    assert [row["demand[type=old]"], row["demand[type=young]"]] == pytest.approx(demand)
    for axis in ("type", "station"):
        assert row.filter(like=f"served[{axis}=").sum() == pytest.approx(row["served"])
    assert row.filter(like="scale[").sum() == pytest.approx(2.2, rel=1e-5)


def test_scenarios_give_expected_values_however_python_passes_them():
    problem = load_study(CONFIG).problem

    def futures(spread):
        factors = np.array([1 - spread, 1, 1 + spread])[:, None, None]
        return stjax.Scenarios(factors * np.asarray(problem.demand), weights=WEIGHTS)

    def expected(spread, scale=1.0):
        each = (primal_lp(problem.replace(demand=scale * d)) for d in futures(spread).demand)
        return np.dot(WEIGHTS, [best.welfare for best in each])

    options = {"derivatives": False, "metrics": lambda solution: {"own": solution.welfare}}
    tables = [
        stjax.sweep(problem, {"demand_scale": [0.8]}, scenarios=futures(0.5), **options),
        stjax.sweep(problem, {"scenarios": [futures(0.1), futures(0.5)]}, **options),
        stjax.sweep(lambda spread: (problem, futures(spread)), {"spread": [0.3]}, **options),
    ]
    optima = [expected(0.5, 0.8), expected(0.1), expected(0.5), expected(0.3)]
    for name in ("welfare", "own"):
        np.testing.assert_allclose(np.concatenate([t[name] for t in tables]), optima, rtol=1e-5)
    assert tables[0]["demand"] == pytest.approx(0.8 * 0.85 * float(problem.demand.sum()))
    with pytest.raises(ValueError, match="takes no others"):
        stjax.sweep(
            lambda spread: (problem, futures(spread)), {"spread": [0]}, scenarios=futures(0)
        )


def test_policies_or_other_metrics_are_added_to_a_finished_sweep(tmp_path):
    def again(config, metrics=None):
        config = with_values(
            config, {"sweep": {"values": {"reward": [12.0]}, "derivatives": False}}
        )
        swept = sweep_study(config, metrics=metrics, out=tmp_path)
        return pd.DataFrame(swept.table).iloc[0], swept.resumed

    def first(solution):
        return {"mine": 1.0}

    def second(solution):
        return {"mine": 2.0}

    assert not again(CONFIG)[0].filter(like="policy").size
    row, resumed = again(with_values(CONFIG, {"compare_policies": True}))
    loss = row["welfare"] - row["welfare[policy=distance_random]"]
    assert not resumed and row["welfare_loss[policy=distance_random]"] == pytest.approx(loss)
    found = [
        (row["mine"], kept) for row, kept in (again(CONFIG, f) for f in (first, first, second))
    ]
    assert found == [(1, 0), (1, 1), (2, 0)]
    assert again(CONFIG)[1] == 1


def test_a_method_a_boolean_and_a_date_can_be_swept():
    values = {
        "solver.method": ["newton", "simplex"],
        "synthetic": [True],
        "time.start": ["2027-03-01"],
    }
    table = sweep(CONFIG, values)
    best = primal_lp(load_study(CONFIG).problem).welfare
    assert table["welfare"].tolist() == pytest.approx([best] * 2, rel=1e-6)
    assert table["steps"][0] > table["steps"][1] and table["synthetic"].dtype == bool


@pytest.mark.stress
def test_a_precision_can_be_swept_from_either():
    config = with_values(CONFIG, {"solver.precision": "float32"})
    table = sweep(
        config,
        {"solver.precision": ["float32", "float64"]},
        metrics=lambda solution: {"bytes": solution.welfare.dtype.itemsize},
    )
    assert table["bytes"].tolist() == [4, 8] and table["gap"][1] <= 1e-6
    assert table["welfare"][0] == pytest.approx(table["welfare"][1], rel=2e-4)


def test_policies_are_left_out_of_a_problem_with_several_visits():
    config = with_values(CONFIG, {"compare_policies": True, "types.old.visits": [0, 2]})
    study = load_study(config)
    assert any("simpler policies are left out" in note for note in study.notes)
    assert not any(feature.labels for feature in study.features)
