"""What belongs to a load as a whole: its notes, its list of faults, and what it imports."""

import subprocess
import sys

import pytest

from stjax.io import InputError
from tests.io.small_study import DEMAND, STATIONS, load, notes


def test_notes_belong_to_the_load_that_gave_rise_to_them(tmp_path):
    files = {"stations_csv": STATIONS.replace("capacity", "daily_capacity")}
    for _ in range(2):
        assert "taken as the capacity" in notes(load(tmp_path, **files))
        assert load(tmp_path, "capacity.per_period=5", **files).notes == ()


def test_a_cached_file_repeats_its_notes(tmp_path):
    files = {"demand_csv": (DEMAND + "Total,,,,2150,16680.75\n").encode("cp1252")}
    first = load(tmp_path, **files).notes
    assert len(first) == 2 and load(tmp_path, "demand.scale=2", **files).notes == first


def test_faults_in_every_file_and_column_come_together(tmp_path):
    keys = ("capacity.profile.file=absent.csv", "capacity.closed=['Someday']", "budget.total=5")
    keys += ("budget.unit_cost=price", "temporal_cost.table.file=w.csv")
    files = {
        "demand_csv": DEMAND.replace("950", "-1").replace("12500", "?").replace("43.688", "north"),
        "stations_csv": STATIONS.replace("02,", "01,").replace("1500", "many"),
        "w_csv": "period,older,younger\n1,1,1\n2,soon,1\n",
    }
    with pytest.raises(InputError) as caught:
        load(tmp_path, *keys, **files)
    expected = ["'-1'", "'?'", "'north'", "duplicate id", "'many'", "'soon'"]
    expected += ["absent.csv", "'Someday'", "'price'"]
    assert len(caught.value.faults) == len(expected)
    assert all(text in str(caught.value) for text in expected)


def test_a_faulty_id_does_not_hide_the_faults_of_joined_tables(tmp_path):
    files = {
        "stations_csv": STATIONS.replace("02,", "01,"),
        "t_csv": "area,01,02\n007,-4,1\n012,1,1\n103,1,1\n",
        "c_csv": "station,period,capacity\n01,1,few\n02,1,5\n",
    }
    with pytest.raises(InputError) as caught:
        load(tmp_path, "spatial_cost.table.file=t.csv", "capacity.table.file=c.csv", **files)
    assert [fault.partition(",")[0] for fault in caught.value.faults] == [
        "stations.csv",
        "c.csv",
        "t.csv",
    ]


def test_configs_results_and_drafts_need_no_jax():
    script = """
import sys
from stjax.io import load_config
import stjax.cli.init
assert not {"jax", "pandas", "shapely", "pyproj"} & sys.modules.keys()
from stjax.io import load_result
import stjax.study.inputs.draft
assert not {"jax", "openpyxl", "pyogrio", "rasterio"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
