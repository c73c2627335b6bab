"""A config that extends another equals the one that is written out in full."""

import pytest

from stjax.io import InputError, load_config, with_values

BASE = """
name = "Base"
time.periods = 3
demand = { file = "demand.csv", scale = 2, where = { file = "a" } }
stations.rows = [{ id = "N", x = 0, y = 0 }]
capacity = { closed = [1, 2], share_by = "kind", shares = { a = 1 } }
types.b = { sensitivity = 2, raster = ["b.tif"] }
types.a = { reward = 5 }
[sweep.values]
capacity.scale = { start = 1, stop = 9, count = 3, spacing = "log" }
"demand.scale" = [1, 2]
"""


def load(folder, overrides=(), **files):
    for name, text in files.items():
        path = folder / f"{name.replace('__', '/')}.toml"
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
    return load_config(folder / "config.toml", overrides)


def test_each_config_of_a_chain_keeps_its_own_folder(tmp_path):
    middle = """
    extends = '..\\first\\base.toml'
    unset = ["capacity.share_by", "capacity.shares", "sweep.values.demand.scale"]
    stations.file = "stations.csv"
    types.a.sensitivity = 3
    types.c = {}
    """
    last = """
    extends = "second/middle.toml"
    capacity = { closed = [3], profile = { file = "ramp.csv" } }
    sweep.values."capacity.scale" = { start = 0, stop = 1, count = 2 }
    """
    whole = """
    name = "Base"
    time.periods = 3
    demand = { file = "second/../first/demand.csv", scale = 2, where = { file = "a" } }
    stations.file = "second/stations.csv"
    capacity = { closed = [3], profile = { file = "ramp.csv" } }
    types.b = { sensitivity = 4, raster = ["second/../first/b.tif"] }
    types.a = { reward = 5, sensitivity = 3 }
    types.c = {}
    sweep.values.capacity.scale = { start = 0, stop = 1, count = 2 }
    """
    change = ["types.b.sensitivity=4"]
    config = load(tmp_path, change, first__base=BASE, second__middle=middle, config=last)
    assert config == load(tmp_path, config=whole)
    assert list(config.types) == ["b", "a", "c"]


def test_the_base_can_be_chosen_by_an_override_but_only_for_a_file(tmp_path):
    config = load(tmp_path, ["extends=base.toml"], base=BASE, config="extends = 'gone.toml'")
    assert config == load_config(tmp_path / "base.toml")
    with pytest.raises(InputError, match="read from a file"):
        with_values(config, {"extends": "base.toml"})


@pytest.mark.parametrize(
    ("own", "base", "fault"),
    [
        ("extends = 'config.toml'", "", "cycle: .*config.toml extends .*config.toml"),
        ("extends = 'a/b.toml'", "extends = '../config.toml'", "cycle: .*g.toml .*b.toml .*g.toml"),
        ("extends = 'gone.toml'", "", "config.toml extends .*gone.toml, but there is no such"),
        ("extends = ['a/b.toml']", BASE, "'extends': Input should be a valid string"),
        ("extend = 'a/b.toml'", BASE, "nearest valid key is 'extends'"),
        ("extends = 'a/b.toml'", "name = City", "b.toml is not valid TOML"),
        ("extends = 'a/b.toml'", f"rewad = 1\n{BASE}", r"extends .*b.toml\): Unknown key 'rewad'"),
        ("extends = 'a/b.toml'\nformat_version = 1", "format_version = 2", "Upgrade stjax"),
        ("extends = 'a/b.toml'\nunset = 'swep'", BASE, "'unset': Unknown key 'swep'"),
        ("unset = 'sweep'", BASE, "goes with 'extends'"),
    ],
)
def test_a_fault_names_its_file(tmp_path, own, base, fault):
    with pytest.raises(InputError, match=fault):
        load(tmp_path, config=own, a__b=base)
