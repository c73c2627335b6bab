"""`stjax init --from`."""

import re

import numpy as np
import pytest

from stjax.cli import main
from stjax.io import InputError, load_config, load_study
from tests.io.geo.test_raster import PEOPLE, write_raster
from tests.io.small_study import DEMAND, MASS, STATION_LONLAT, STATIONS
from tests.study.inputs.test_demand import LONG
from tests.study.inputs.test_travel import EXPORTS, MINUTES, export


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def draft(folder, *tables):
    names = ["d.csv", "s.csv", "t.csv"][: len(tables)]
    for name, text in zip(names, tables, strict=True):
        (folder / name).write_text(text, encoding="utf-8")
    assert main(["init", "plan", "--from", *names]) == 0
    return folder / "plan" / "config.toml"


def study_of(path, *, accept=False):
    if accept:
        path.write_text(re.sub(r"(?m)^# (?=\w+ = .*DECIDE)", "", path.read_text("utf-8")), "utf-8")
    return load_study(load_config(path))


def test_plain_files_give_a_config_that_loads(tmp_path, capsys):
    path = draft(tmp_path, DEMAND, STATIONS)
    study = study_of(path)
    np.testing.assert_array_equal(study.problem.demand, MASS)
    assert study.type_ids == ("older", "younger") and study.problem.capacity.shape == (2, 10)
    assert 'file = "../d.csv"' in path.read_text() and "GUESSED" in path.read_text()
    assert "types.older.column" in capsys.readouterr().out


def test_unusual_columns_are_found_by_their_content(tmp_path):
    demand = 'Tract,"Aged ""65+""",Rest,Total,Area (km2)\n007,1,2,3,9\n012,3,4,7,9\n103,5,6,11,9\n'
    stations = "Zip;Ref;Geo point;Beds\n555;01;43.69, -79.39;7\n556;02;43.68, -79.32;8\n"
    trips = export("depot,km,home,drive time", "{s},3,{a},{v}", "99999")
    path = draft(tmp_path, demand, stations, trips)
    assert study_of(path).problem.spatial_rows(slice(None))[1, 0] == 99999
    problem = study_of(path, accept=True).problem
    np.testing.assert_array_equal(problem.demand, [[1, 2], [3, 4], [5, 6]])
    np.testing.assert_array_equal(problem.capacity[:, 0], [7, 8])
    np.testing.assert_array_equal(problem.spatial_rows(slice(None)), MINUTES)
    assert load_config(path).stations.geometry == "Geo point"


def test_a_long_table_is_recognised_and_its_total_not_counted_twice(tmp_path):
    study = study_of(draft(tmp_path, LONG, STATIONS, EXPORTS["ArcGIS layer"]), accept=True)
    np.testing.assert_array_equal(study.problem.demand.sum(axis=1), np.sum(MASS, axis=1))
    np.testing.assert_array_equal(study.problem.spatial_rows(slice(None)), MINUTES)


def test_what_would_change_the_data_is_left_to_the_planner(tmp_path):
    stations = STATIONS.replace("lon,lat", "x,y") + "03,Unplaced,,,5,city\n"
    path = draft(tmp_path, DEMAND.replace(",0,", ",<5,"), stations)
    with pytest.raises(InputError, match="<5"):
        study_of(path)
    study = study_of(path, accept=True)
    np.testing.assert_array_equal(study.problem.demand, MASS)
    np.testing.assert_allclose(study.station_lonlat, STATION_LONLAT, atol=1e-7)


def test_a_raster_is_drafted_into_the_current_folder_and_never_twice(tmp_path):
    write_raster(tmp_path / "p.tif", PEOPLE)
    (tmp_path / "s.csv").write_text(STATIONS)
    assert [main(["init", "--from", "p.tif", "s.csv"]) for _ in range(2)] == [0, 2]
    assert study_of(tmp_path / "config.toml").problem.demand.sum() == PEOPLE.sum()


@pytest.mark.parametrize("words", [[], ["--from", "a.csv"], ["--from", "a.csv", "b.csv"]])
def test_a_mistaken_command_writes_nothing(tmp_path, words):
    assert main(["init", *words]) == 2 and not list(tmp_path.iterdir())
