"""Reading, overriding and writing configs."""

import datetime as dt
import re
from pathlib import Path

import numpy as np
import pytest

from stjax.io import InputError, load_config, with_values
from stjax.study.config_file import config_keys, dump_config
from tests.io.small_study import CONFIG, refusal, write

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("typed", "nearest"),
    [
        ("rewrad=1", "reward"),
        ("solver.tolerence=1e-3", "solver.tolerance"),
        ("solvr.tolerance=1e-3", "solver.tolerance"),
        ("tolerance=1e-3", "solver.tolerance"),
        ("Capacity.total=5", "capacity.total"),
        ("types.older.sensitivty=1", "types.older.sensitivity"),
        ("types.oldr.sensitivity=1", "older"),
        ("capacity.totl=", "capacity.total"),
    ],
)
def test_an_unknown_key_is_answered_with_the_nearest(tmp_path, typed, nearest):
    assert re.search(rf"nearest (valid key )?is '{nearest}'", refusal(tmp_path, typed))


@pytest.mark.parametrize(
    ("typed", "fault"),
    [
        ("reward=nan", "'reward': Input should be a finite number or 'serve_all'"),
        ("reward=true", "'reward'"),
        ("reward", "key=value"),
        ("time.periods=0", "'time.periods'"),
        ("time.periods=2.5", "'time.periods'"),
        ("time.periods=1000000", "limit of 100,000"),
        ("time.periods=", "'time.periods' is required"),
        ("time.start=01/03/2027", "a date such as"),
        ("time.step=1e9", "year 9999"),
        ("time=3", "should be a section"),
        ("capacity.per_period=-1", "greater than or equal to 0, not -1"),
        ("capacity.share_by=kind", "go together"),
        ("demand.file=", "either 'file' or 'rows'"),
        ("demand.file=demnd.csv", "Did you mean 'demand.csv'?"),
        ("demand.file=.", "not a file"),
        ("demand.file=dataset:areas.csv", "needs a [dataset]"),
        ("demand.scale=1e307", "too large"),
        ("reward.older=1", "is a value, not a section"),
        ("temporal_cost.power=0.5", "greater than or equal to 1"),
        ("types.older.name=younger", "same name"),
        ("solver.precision=double", "'float64' or 'float32'"),
        ("format_version=2", "Upgrade stjax"),
    ],
)
def test_a_bad_value_names_its_key(tmp_path, typed, fault):
    assert fault in refusal(tmp_path, typed)


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("name = “City”", "straight quotes"),
        ('name = "C:\\Users\\plan"', "Windows path"),
        ("synthetic = True", "lower case"),
        ("name = City", "inside quotes"),
        ("name = 1,5", "decimal point"),
    ],
)
def test_broken_toml_shows_the_line_and_a_hint(tmp_path, line, hint):
    message = refusal(tmp_path, config_toml=f"{line}\n{CONFIG}")
    assert "line 1" in message and line in message and hint in message


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_saved_on_windows_is_read(tmp_path, encoding):
    text = f'name = "Café"\n{CONFIG}'.replace("\n", "\r\n")
    assert load_config(write(tmp_path, config_toml=text.encode(encoding))).name == "Café"


def test_overrides_set_values_of_every_kind(tmp_path):
    overrides = [
        "reward=serve_all",
        "name=Plan = B",
        "budget.total=1e3",
        "time.start=2027-04-01T08:00:00",
        "capacity.closed=['sunday', 2027-04-02]",
        "types.older.sensitivity=",
        "stations.file=data\\sites.csv",
    ]
    config = load_config(write(tmp_path), overrides)
    assert (config.reward, config.name, config.budget.total) == ("serve_all", "Plan = B", 1000)
    assert config.time.start == dt.datetime(2027, 4, 1, 8)
    assert config.capacity.closed == ["sunday", dt.date(2027, 4, 2)]
    assert config.types["older"].sensitivity == 1
    assert config.stations.file == str(tmp_path / "data" / "sites.csv")


def test_with_values_changes_a_copy_down_to_inline_rows():
    config = load_config(ROOT / "configs/hotelling.toml")
    changed = with_values(config, {"stations.rows.1.capacity": np.float64(2), "time.periods": 7.0})
    assert (changed.stations.rows[1]["capacity"], changed.time.periods) == (2, 7)
    assert config == load_config(ROOT / "configs/hotelling.toml")
    for key in ("stations.rows.2.capacity", "stations.rows.0.capcity"):
        with pytest.raises(InputError, match="Cannot set"):
            with_values(config, {key: 1})


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.name)
def test_a_dumped_config_loads_back_equal_from_another_folder(tmp_path, path):
    config = load_config(path, ["temporal_cost.early=inf"])
    (tmp_path / "copy.toml").write_text(dump_config(config), encoding="utf-8")
    assert load_config(tmp_path / "copy.toml") == config


def test_the_reference_names_every_key_in_its_section():
    page = (ROOT / "docs/config.md").read_text(encoding="utf-8")
    sections = {text.partition("\n")[0]: text for text in re.split(r"\n#+ ", page)}
    shared = "".join(text for title, text in sections.items() if title.startswith("Keys of every"))
    keys = [
        key.replace("*", "NAME") for key in config_keys() if not key.startswith("sweep.values.")
    ]
    assert {"reward", "types.NAME.sensitivity", "capacity.profile.smoothing"} <= set(keys)
    for key in keys:
        section, _, name = key.rpartition(".")
        text = sections.get(f"`[{section}]`" if section else "Top level", "")
        text += shared * ("keys of every table" in text)
        assert f"| `{name}` |" in text or {f"`[{key}]`", f"`[{key}.NAME]`"} & sections.keys(), key


@pytest.mark.parametrize("key", ["capacity.scale", '"capacity.scale"', "types.older.reward"])
def test_a_bad_value_in_a_sweep_names_its_key(tmp_path, key):
    message = refusal(tmp_path, config_toml=f'{CONFIG}[sweep.values]\n{key} = [0.8, "1.0"]\n')
    assert "'sweep.values." + key.strip('"') + ".1'" in message


@pytest.mark.parametrize(
    "line",
    [
        "name = " + "[" * 5000 + "]" * 5000,
        "name = " + "[" * 100 + "]" * 100,
        "name = " + "{a=" * 5000 + "1" + "}" * 5000,
        "a." * 5000 + "a = 1",
        "reward = " + "9" * 5000,
        "time.start = " + "9" * 400,
    ],
    ids=["lists", "fewer lists", "sections", "dotted key", "digits", "huge start"],
)
def test_a_monstrous_config_gets_a_short_refusal(tmp_path, line):
    for message in (refusal(tmp_path, config_toml=line), refusal(tmp_path, line)):
        assert len(message) < 600


def test_a_column_called_file_is_not_a_path(tmp_path):
    config = load_config(write(tmp_path), ["stations.where={file='a', open=true, day=2027-03-01}"])
    assert config.stations.where == {"file": ["a"], "open": ["True"], "day": ["2027-03-01"]}
