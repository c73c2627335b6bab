"""A whole position in one cell, and map files with awkward names, text or systems."""

import json

import numpy as np
import pytest

from tests.io.small_study import STATION_LONLAT, assert_reads_as_clean, load, notes, refusal
from tests.io.tables.test_formats import write_layer


def stations(heading, cell):
    rows = (f"s{k}|5|{cell.format(x=x, y=y, w=-x)}\n" for k, (x, y) in enumerate(STATION_LONLAT))
    return f"id|capacity|{heading}\n" + "".join(rows)


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("at", "{y}, {x}"),
        ("at", "{y},{x}"),
        ("at", "({y} {x})"),
        ("at", "{y}° N {w}° W"),
        ("at", "1 Main St, Toronto ({y}, {x})"),
        ("lon_lat", "[{x}, {y}]"),
        ("at", "SRID=4326;POINT({x} {y})"),
        ("at", '{{"coordinates": [{x}, {y}], "type": "Point"}}'),
    ],
)
def test_a_position_in_one_cell(tmp_path, heading, cell):
    study = load(tmp_path, f"stations.geometry={heading}", stations_csv=stations(heading, cell))
    np.testing.assert_allclose(study.station_lonlat, STATION_LONLAT, atol=1e-7)


def test_a_position_with_decimal_commas(tmp_path):
    table = stations("at", "{y}; {x}").replace(".", ",")
    study = load(tmp_path, "stations.geometry=3", stations_csv=table)
    np.testing.assert_allclose(study.station_lonlat, STATION_LONLAT, atol=1e-7)


def test_faulty_positions_are_named(tmp_path):
    key = "stations.geometry=at"
    assert "stations.geometry" in refusal(tmp_path, stations_csv=stations("at", "{y}, {x}"))
    assert "swapped" in refusal(tmp_path, key, stations_csv=stations("at", "{x}, {y}"))
    assert "row 3, column 'at'" in refusal(tmp_path, key, stations_csv=stations("at", "43,69"))


def test_wkt_is_found_under_any_heading(tmp_path):
    study = load(tmp_path, stations_csv=stations("the_geom", "POINT ({x} {y})"))
    np.testing.assert_allclose(study.station_lonlat, STATION_LONLAT, atol=1e-7)
    assert "taken as degrees" in notes(study)
    plane = "id,capacity,shape\na,1,POINT (0 0)\nb,1,POINT (30 40)\n"
    assert "Set stations.crs" in refusal(tmp_path, stations_csv=plane)


def test_a_null_crs_is_a_plane(tmp_path):
    def layer(x, y, **properties):
        point = {"type": "Point", "coordinates": [x, y]}
        return json.dumps(
            {"crs": None, "features": [{"geometry": point, "properties": properties}]}
        )

    files = {"demand_csv": layer(0, 0, older=1, younger=1), "stations_csv": layer(3, 4, capacity=1)}
    study = load(tmp_path, **files)
    assert study.map_crs is None and np.linalg.norm(study.station_xy - study.point_xy) == 5


@pytest.mark.parametrize("name", ["d.shp", "d.gpkg"])
def test_a_map_file_is_found_whatever_its_path_holds(tmp_path, name):
    (tmp_path / "plain").mkdir()
    write_layer(tmp_path / "plain" / name)
    (tmp_path / "plain").rename(tmp_path / "new!.zip #1")
    assert_reads_as_clean(load(tmp_path, f"demand.file=new!.zip #1/{name}"))


@pytest.mark.parametrize("encoding", ["UTF-8", "ISO-8859-1"])
def test_a_shapefile_without_its_code_page_keeps_its_accents(tmp_path, encoding):
    write_layer(tmp_path / "d.shp", encoding=encoding)
    (tmp_path / "d.cpg").unlink(missing_ok=True)
    assert_reads_as_clean(load(tmp_path, "demand.file=d.shp"))
