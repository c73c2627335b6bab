"""The release's configs and results, which every later version must still read."""

import json
import shutil
import typing
from pathlib import Path

import numpy as np
import pytest

from stjax.io import Config, InputError, load_config, load_result, load_study, with_values
from tests.release import STORED


def keys_of(annotation, prefix=""):
    """The dotted keys below a config section, with `*` for a name that the user chooses."""
    for name, field in getattr(annotation, "model_fields", {}).items():
        key = prefix + (field.alias or name)
        yield key
        yield from keys_of(field.annotation, f"{key}.")
    named = "*." if typing.get_origin(annotation) is dict else ""
    for argument in typing.get_args(annotation):
        yield from keys_of(argument, prefix + named)


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(STORED / "result", tmp_path / "result")


def test_no_config_key_has_gone():
    released = Path(__file__).with_name("config_keys.txt").read_text().split()
    assert set(released) <= set(keys_of(Config))


def test_a_config_takes_overrides_and_values():
    config = load_config(STORED / "config.toml", ["capacity.scale=2", "budget="])
    assert (config.capacity.scale, config.budget) == (2, None)
    assert with_values(config, {"types.old.reward": 8}).types["old"].reward == 8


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
    (copy / "summary.json").write_text(json.dumps(summary | {"format_version": 999}))
    with pytest.raises(InputError, match=r"format_version 999.*Upgrade"):
        load_result(copy)


@pytest.mark.parametrize("name", ["summary.json", "config.toml", "arrays.npz", "flows.csv"])
def test_a_damaged_or_missing_file_is_named(copy, name):
    (copy / name).write_bytes(b"PK\x03\x04\xff")
    with pytest.raises(InputError, match=name):
        load_result(copy).tables["flows"]
    (copy / name).unlink()
    with pytest.raises(InputError, match=name):
        load_result(copy)
