"""The release's flags, exit codes, result files and columns."""

import json
import re
import shutil
from importlib.metadata import entry_points

import numpy as np
import openpyxl
import pandas as pd
import pytest

from stjax.io import load_result
from tests.release import STORED

SOLVING = "--out --set --overwrite --device --shard --distributed --coordinator --processes"
FLAGS = {
    "init": "",
    "check": "--set",
    "run": f"{SOLVING} --process-id",
    "sweep": f"{SOLVING} --process-id",
}
TOWN = STORED / "town" / "config.toml"


def stjax(*arguments):
    [script] = entry_points(group="console_scripts", name="stjax")
    try:
        return script.load()([str(argument) for argument in arguments])
    except SystemExit as stop:
        return stop.code


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    out = tmp_path_factory.mktemp("release") / "out"
    assert stjax("run", TOWN, "--out", out, "--device", "auto", "--overwrite") == 0
    return load_result(out)


@pytest.fixture(scope="module")
def stored():
    return load_result(STORED / "result")


@pytest.mark.parametrize("command", FLAGS)
def test_a_command_keeps_its_flags(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    assert stjax(command, "--help") == 0
    shown = capsys.readouterr().out
    assert command in shown
    assert set(FLAGS[command].split()) <= set(re.findall(r"--[a-z-]+", shown))


def test_the_starter_study_passes_its_check(tmp_path):
    assert stjax("--version") == 0
    assert stjax("init", tmp_path / "study") == 0
    assert stjax("check", tmp_path / "study/config.toml", "--set", "capacity.scale=2") == 0


@pytest.mark.parametrize(
    ("more", "code"),
    [
        (["--set", "solver.max_steps=1"], 1),
        (["--set", "no_such_key=1"], 2),
        (["--set", "stations.file=absent.csv"], 2),
        (["--no-such-flag"], 2),
    ],
)
def test_a_failed_run_keeps_its_exit_code_and_writes_nothing(tmp_path, more, code):
    assert stjax("run", TOWN, "--out", tmp_path / "out", *more) == code
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_is_exit_code_3(tmp_path):
    assert stjax("run", TOWN, "--out", tmp_path / ("x" * 300) / "out") == 3


def test_a_result_keeps_its_files_keys_and_arrays(result, stored):
    assert set(stored.summary["files"]) <= set(result.summary["files"])
    assert all((result.folder / name).stat().st_size for name in stored.summary["files"])
    for key, value in stored.summary.items():
        assert key in result.summary
        assert not isinstance(value, dict) or set(value) <= set(result.summary[key])
    for key in ("format", "name", "synthetic", "units", "converged", "inputs"):
        assert result.summary[key] == stored.summary[key]
    for key in ("welfare", "upper_bound", "demand", "served", "capacity", "spatial_cost"):
        assert result.summary[key] == pytest.approx(stored.summary[key], rel=1e-4)
    for name, array in stored.arrays.items():
        assert result.arrays[name].shape == array.shape


def test_a_result_keeps_its_columns(result, stored):
    for name, table in stored.tables.items():
        assert set(table) <= set(pd.read_csv(result.folder / f"{name}.csv")), name
    book = openpyxl.load_workbook(result.folder / "plan.xlsx")
    for name in ("bookings", "stations", "types", "slots", "unserved", "policies"):
        assert set(stored.tables[name]) <= {cell.value for cell in book[name][1]}, name
    areas = json.loads((result.folder / "service_areas.geojson").read_text("utf-8"))
    properties = {"type", "type_name", "station", "station_name", "amount"}
    assert properties <= set(areas["features"][0]["properties"])


def test_a_half_finished_sweep_resumes(tmp_path):
    study = shutil.copytree(STORED / "sweep", tmp_path / "study")
    out = study / "format_1"
    finished = [json.loads(line)[1] for line in (out / "journal.jsonl").read_text().split("\n")[:3]]
    assert stjax("sweep", study / "config.toml", "--out", out) == 0

    files = "sweep.csv sweep.png derivatives.png config.toml sweep.json journal.jsonl"
    assert all((out / name).stat().st_size for name in files.split())
    table = pd.read_csv(out / "sweep.csv")
    assert {*finished[0], "reward", "capacity.scale", "message"} <= set(table)
    assert table["point"].tolist() == list(range(6))
    assert table["reward"].tolist() == [3, 3, 6, 6, 9, 9]
    assert set(table["status"]) == {"converged"}
    for row in finished:  # kept as they were, and so not solved again
        numbers = {key: value for key, value in row.items() if key != "status"}
        assert table.loc[row["point"], list(numbers)].to_dict() == pytest.approx(numbers, rel=1e-12)
    np.testing.assert_allclose(table["welfare"][2], 1009.923525655166, rtol=2e-6)
