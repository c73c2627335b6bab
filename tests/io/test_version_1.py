"""Files in the first format, which every later version must still read.

`version_1/result` is a run of the study in `tests/cli/studies.py`, less the files that are only
for reading: figures, report, workbook and service areas.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from stjax.io import InputError, load_config, load_result, load_study
from stjax.io.config import config_keys

STORED = Path(__file__).with_name("version_1")


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(STORED / "result", tmp_path / "result")


def test_no_config_key_has_gone():
    assert set((STORED / "keys.txt").read_text().split()) <= set(config_keys())


def test_a_config_keeps_its_meaning():
    study = load_study(load_config(STORED / "config.toml"))
    problem, budget = study.problem, study.allocation
    np.testing.assert_allclose(problem.demand, [[20, 40], [60, 80]])
    np.testing.assert_allclose(problem.capacity, [[5, 15, 0], [0, 30, 0]])
    np.testing.assert_allclose(problem.spatial_rows(slice(None)), [[1.6, 2.5], [2.5, 1.6]])
    np.testing.assert_allclose(problem.temporal_cost, [[3, 9, 15], [6, 2, 1.5]])
    np.testing.assert_allclose(problem.reward, [70, 50])
    assert {key: np.asarray(value).tolist() for key, value in budget.items()} == {
        "budget": 12,
        "unit_cost": [2, 3],
        "lower": [1, 1],
        "upper": [5, 5],
    }


def test_a_result_loads_without_its_inputs():
    result = load_result(STORED / "result")
    assert result.summary["welfare"] == pytest.approx(5752.2762)
    assert (result.config.reward, result.config.time.periods) == (9, 5)
    assert result.tables["stations"]["station"].tolist() == ["007", "../up", "NA"]
    assert result.tables["types"]["type_name"].tolist() == ["$a^$ & <b>", "@young"]
    assert result.tables["bookings"]["count"].sum() == 896
    assert result.arrays["schedule"].sum() == pytest.approx(900)
    assert len(result.tables) == 11 and not any(table.empty for table in result.tables.values())


def test_a_newer_result_is_refused(copy):
    summary = json.loads((copy / "summary.json").read_text())
    (copy / "summary.json").write_text(json.dumps(summary | {"format_version": 2}))
    with pytest.raises(InputError, match=r"format_version 2.*Upgrade"):
        load_result(copy)


@pytest.mark.parametrize("name", ["summary.json", "config.toml", "arrays.npz", "flows.csv"])
def test_a_damaged_or_missing_file_is_named(copy, name):
    (copy / name).write_bytes(b"PK\x03\x04\xff")
    with pytest.raises(InputError, match=name):
        load_result(copy).tables["flows"]
    (copy / name).unlink()
    with pytest.raises(InputError, match=name):
        load_result(copy)
