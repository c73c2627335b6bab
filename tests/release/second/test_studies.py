"""Studies with standing bookings, siting and scenarios: their results, sweeps and comparison."""

import datetime as dt
import json
import re
import shutil

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stjax import Siting, Status, allocate, locate
from stjax.cli import main
from stjax.io import load_config, load_result, load_study
from tests.release.second import STORED, STUDIES

TOWN = STORED / "town"
TABLES = json.loads((STORED / "tables.json").read_text())
TOTALS = "welfare upper_bound demand served capacity capacity_used spatial_cost temporal_cost"
NUMBERS = {
    "booked": "replanning.standing replanning.new replanning.past replanning.conflicts "
    "replanning.held access.travel_mean",
    "siting": "siting.opening_cost siting.net_welfare siting.upper_bound",
    "scenarios": "budget.total scenarios.count scenarios.expected_welfare scenarios.upper_bound "
    "scenarios.demand scenarios.welfare scenarios.fresh.count scenarios.fresh.welfare",
}


def stjax(*arguments):
    try:
        return main([str(argument) for argument in arguments])
    except SystemExit as stop:
        return stop.code


def flat(tree, prefix=""):
    """The values of nested dictionaries by their dotted keys."""
    found = {}
    for key, value in tree.items():
        found |= (
            flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return found


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("second")
    for name in STUDIES:
        assert stjax("run", TOWN / f"{name}.toml", "--out", folder / name) == 0
    return {name: load_result(folder / name) for name in STUDIES}


@pytest.mark.parametrize(
    ("command", "flags"), [("init", "--from"), ("compare", "--out --overwrite")]
)
def test_a_command_keeps_its_flags(command, flags, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    assert stjax(command, "--help") == 0
    assert set(flags.split()) <= set(re.findall(r"--[a-z-]+", capsys.readouterr().out))


def test_a_config_is_drafted_from_two_tables(tmp_path):
    assert stjax("init", tmp_path, "--from", TOWN / "areas.csv", TOWN / "stations.csv") == 0
    assert "areas.csv" in (tmp_path / "config.toml").read_text("utf-8")


def test_a_study_keeps_its_attributes():
    booked, siting, scenarios = (load_study(load_config(TOWN / f"{name}.toml")) for name in STUDIES)
    assert booked.area_ids == ("01", "02", "03", "04", "05") and booked.area_names[0] == "Mill"
    assert booked.station_ids == ("007", "B", "NA") and booked.station_names[0] == "Hall"
    assert booked.type_ids == booked.type_names == ("old", "young")
    assert booked.area_groups == ("east", "east", "west", "west", "west")
    assert booked.area_of_point.tolist() == booked.period_edges.tolist() == [0, 1, 2, 3, 4]
    assert booked.period_labels[0] == "2025-03-03"
    assert booked.period_dates[-1] == dt.datetime(2025, 3, 7)
    assert_allclose(siting.point_lonlat[0], [10.002, 50.004])
    assert_allclose(siting.station_lonlat[0], [10.011, 50.008])
    assert np.linalg.norm(siting.point_xy[0] - siting.station_xy[0]) == pytest.approx(0.784, 0.01)
    assert siting.map_crs and siting.area_shapes is None and siting.area_groups is None
    assert siting.synthetic and set(siting.inputs) == {"areas.csv", "stations.csv"}

    assert booked.standing is not None
    assert booked.allocation is booked.siting is booked.uncertainty is siting.standing is None
    left = booked.problem
    assert_allclose(left.demand, [[14, 34], [17, 25], [26, 11], [12, 38], [30, 23]])
    assert_allclose(left.capacity[:, 0], [38.75 - 5 * 1.5, 33.75, 45])
    assert_allclose(left.spatial_rows(slice(1)), [[3.1, 11.7, np.inf]])
    rules = left.travel_weight, left.travel_limit, left.duration
    assert_allclose(rules, [[1.4, 1], [np.inf, 10], [1.5, 1]])
    assert left.temporal_cost.shape == (3, 2, 4) and np.isinf(left.temporal_cost[1, 0]).all()

    assert (siting.siting["count"], siting.siting["tolerance"]) == (2, 1e-5)
    assert_allclose(siting.siting["opening_cost"], [41, 23, 58])
    assert scenarios.allocation["budget"] == 2.4
    assert scenarios.uncertainty.names == ("1", "2", "3")
    drawn = load_result(STORED / "scenarios").tables["scenarios"]["demand"]
    assert_allclose(scenarios.uncertainty.scenarios.demand.sum((1, 2)), drawn, rtol=1e-6)


@pytest.mark.parametrize("name", STUDIES)
def test_a_stored_result_opens_whole(name):
    folder, result = STORED / name, load_result(STORED / name)
    assert result.folder == folder.absolute() and result.config.reward == 30
    assert getattr(result.config, name) is not None
    summary = flat(json.loads((folder / "summary.json").read_text("utf-8")))
    assert summary.items() <= flat(result.summary).items()
    for path in folder.glob("*.csv"):
        table, raw = result.tables[path.stem], pd.read_csv(path)
        assert len(table) == len(raw) and set(raw) <= set(table), path.name
    assert result.tables["stations"]["station"].tolist() == ["007", "B", "NA"]
    with np.load(folder / "arrays.npz") as arrays:
        for key, array in arrays.items():
            np.testing.assert_array_equal(result.arrays[key], array)


@pytest.mark.parametrize("name", STUDIES)
def test_the_defaults_are_those_that_a_stored_config_holds(name):
    stored = flat(load_result(STORED / name).config.model_dump())
    given = flat(load_config(TOWN / f"{name}.toml").model_dump())
    different = {key for key in stored if stored[key] != given[key]}
    assert all(key.endswith(".file") for key in different), different


@pytest.mark.parametrize("name", STUDIES)
def test_a_result_keeps_its_files_keys_and_numbers(name, results):
    result, stored = results[name], load_result(STORED / name)
    assert set(stored.summary["files"]) <= set(result.summary["files"])
    assert all((result.folder / file).stat().st_size for file in stored.summary["files"])
    found, expected = flat(result.summary), flat(stored.summary)
    for key in expected:
        assert key in found or any(other.startswith(f"{key}.") for other in found), key
    for start in f"{TOTALS} {NUMBERS[name]}".split():
        keys = [key for key in expected if f"{key}.".startswith(f"{start}.")]
        assert keys, start
        for key in keys:
            assert found[key] == pytest.approx(expected[key], rel=1e-3, abs=1e-2), key
    for key in ("converged", "siting.open", "siting.status", "siting.converged"):
        assert key not in expected or found[key] == expected[key]
    for key, array in stored.arrays.items():
        assert result.arrays[key].shape == array.shape


@pytest.mark.parametrize("name", STUDIES)
def test_a_result_keeps_its_columns_and_sheets(name, results):
    folder = results[name].folder
    for path in (STORED / name).glob("*.csv"):
        assert set(pd.read_csv(path)) <= set(pd.read_csv(folder / path.name)), path.name
    book = openpyxl.load_workbook(folder / "plan.xlsx")
    for sheet, columns in TABLES[name].items():
        assert set(columns.split()) <= {cell.value for cell in book[sheet][1]}, sheet


def test_the_tables_of_each_feature_keep_their_meanings(results):
    booked = results["booked"].tables
    counts = booked["bookings"].groupby("status")["count"].sum()
    assert (counts["past"], counts["standing"]) == (2, 16) and counts["new"] > 0
    assert booked["conflicts"][["area", "count"]].to_numpy().tolist() == [["04", 3]]
    assert booked["access_by_group"]["group"].tolist() == ["east", "west"]
    for name, table, columns in [
        ("booked", "stations", "capacity standing"),
        ("siting", "candidates", "open kept opening_cost capacity served"),
        ("scenarios", "scenarios", "weight demand welfare welfare_if_known"),
        ("scenarios", "stations", "scale"),
    ]:
        both = results[name], load_result(STORED / name)
        found, expected = (each.tables[table][columns.split()].astype(float) for each in both)
        assert_allclose(found, expected, rtol=1e-3, atol=1e-2, err_msg=f"{name}: {table}")


def test_a_siting_keeps_its_meanings():
    study, stored, seen = load_study(load_config(TOWN / "siting.toml")), STORED / "siting", []
    expected = load_result(stored).summary["siting"]
    siting = locate(study.problem, **study.siting, progress=seen.append)
    assert siting.open.tolist() == [True, False, True] and siting.proved.tolist()[0]
    assert siting.converged and siting.status == Siting.Status.CONVERGED
    assert siting.gap <= 1e-5 and siting.message
    assert_allclose([siting.net_welfare, siting.upper_bound], expected["net_welfare"], rtol=1e-5)
    assert_allclose(siting.solution.welfare, siting.net_welfare + 99, rtol=1e-5)
    assert_allclose(siting.total_cost, 30 * 251 - siting.net_welfare, rtol=1e-4)
    assert not np.any(siting.solution.problem.capacity[1])
    for name in ("open", "net_welfare", "upper_bound", "gap", "nodes", "solves"):
        assert all(hasattr(state, name) for state in seen)
    swaps, gain = siting.swaps(), load_result(stored).tables["candidates"]["swap_gain"]
    assert swaps.partner[1:].tolist() == [2, 1]
    assert_allclose(swaps.gain, gain, rtol=1e-3)  # NaN for the station that is kept
    assert np.all(swaps.bound[1:] >= swaps.gain[1:] - 1e-6)
    names = "CONVERGED", "TIME_LIMIT", "INTERRUPTED", "EXHAUSTED"
    assert [Siting.Status[name] for name in names] == [0, 10, 11, 12]


def test_an_allocation_over_scenarios_keeps_its_meanings():
    study = load_study(load_config(TOWN / "scenarios.toml"))
    stored, futures, stages = load_result(STORED / "scenarios"), study.uncertainty.scenarios, []
    design = allocate(study.problem, **study.allocation, progress=stages.append)
    assert design.converged and design.status == Status.CONVERGED and design.gap <= 1e-6
    assert stages and design.steps > 0
    welfare = stored.tables["scenarios"]["welfare"]
    assert_allclose(design.scale, stored.tables["stations"]["scale"], atol=1e-3)
    assert_allclose(design.solution.welfare, welfare, rtol=1e-4)
    assert_allclose([design.expected_welfare, design.upper_bound], welfare.mean(), rtol=1e-5)
    assert_allclose(design.budget_value, stored.summary["budget"]["marginal_value"], rtol=1e-2)
    assert_allclose(design.scenario(2).problem.demand, futures.demand[2])


def test_stored_results_can_be_compared_with_each_other_and_with_new_ones(results, tmp_path):
    stored = [STORED / name for name in STUDIES]
    assert stjax("compare", *stored, "--out", tmp_path / "old") == 0
    for file, columns in TABLES["compare"].items():
        assert (tmp_path / "old" / file).stat().st_size
        assert not columns or set(columns.split()) <= set(pd.read_csv(tmp_path / "old" / file))
    welfare = [load_result(folder).summary["welfare"] for folder in stored]
    assert_allclose(pd.read_csv(tmp_path / "old/totals.csv")["welfare"], welfare, rtol=1e-6)

    assert stjax("compare", stored[0], results["booked"].folder, "--out", tmp_path / "new") == 0
    change = pd.read_csv(tmp_path / "new/totals.csv")["welfare_change"][1]
    assert abs(change) <= 1e-4 * welfare[0]


@pytest.mark.parametrize("name", STUDIES)
def test_a_stored_sweep_resumes(name, tmp_path):
    out = shutil.copytree(STORED / f"{name}-sweep", tmp_path / "out")
    expected = pd.read_csv(out / "finished.csv")
    (out / "finished.csv").unlink()
    _, kept = json.loads((out / "journal.jsonl").read_text().splitlines()[0])
    assert stjax("sweep", TOWN / f"{name}.toml", "--out", out) == 0

    table = pd.read_csv(out / "sweep.csv")
    assert set(expected) <= set(table) and set(table["status"]) == {"converged"}
    assert_allclose(table["welfare"], expected["welfare"], rtol=1e-4)
    for key in ("welfare", "upper_bound", "gap"):  # kept as it was, and so not solved again
        assert table[key][kept["point"]] == pytest.approx(kept[key], rel=1e-12, abs=0)
