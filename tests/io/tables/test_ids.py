"""Which column is the id, and how one table is joined to another."""

import json

import numpy as np
import pytest

from stjax.io.tables.ids import Index
from tests.io.small_study import STATIONS, load, notes, refusal

TRAVEL, ROTA = "spatial_cost.table.file=t.csv", "capacity.table.file=c.csv"
WIDE = "area,01,02\n007,1,2\n012,3,4\n103,5,6\n"
COSTS = [[1, 2], [3, 4], [5, 6]]


@pytest.mark.parametrize(
    ("ids", "cell", "row"),
    [
        (["007", "8"], "7.0", 0),
        (["ab", "c"], "AB", 0),
        (["1", "2"], "1,000", None),
        (["1", "2"], "1.000", None),
        (["01", "1"], "001", None),
        (["ab", "AB"], "Ab", None),
        (["1400000US01001020100"], "1001020100", 0),
        (["01001020100"], "1400000US01001020100", 0),
        (["0500000US10001"], "8600000US10001", None),
    ],
)
def test_ids_match_loosely_only_where_that_cannot_be_wrong(ids, cell, row):
    assert Index("area", ids).get(cell) == row


@pytest.mark.parametrize(
    "table",
    [
        "area,09,01,02\n007,0,1,2\n012,0,3,4\n555,0,0,0\n103,0,5,6\n",
        "from_id,to_id,minutes\n555,01,bad\n007,09,0\n"
        + "".join(
            f"{a},{s},{COSTS[x][i]}\n"
            for x, a in enumerate(["007", "012", "103"])
            for i, s in enumerate(["01", "02"])
        ),
    ],
)
def test_a_table_may_cover_more_than_the_study(tmp_path, table):
    study = load(tmp_path, TRAVEL, t_csv=table)
    np.testing.assert_array_equal(study.problem.spatial_cost, COSTS)
    assert "left out station '09'" in notes(study) and "left out area '555'" in notes(study)


def test_a_misspelling_is_named_among_many_other_ids(tmp_path):
    others = "".join(f"Clinic {k},1,5\n" for k in range(40))
    table = f"station,period,capacity\n{others}North,1,5\nEats,1,5\n"
    message = refusal(tmp_path, ROTA, c_csv=table)
    assert "row 43" in message and "Did you mean 'East'?" in message and "Clinic" not in message
    study = load(tmp_path, ROTA, c_csv=table.replace("Eats", "East"))
    assert study.problem.capacity.sum() == 10


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            "area,station,cost\n007,01,1\n007,02,1\n012,01,1\n012,20,1\n",
            "'012' has no row for '02'",
        ),
        (
            "area,station,cost\n007,01,1\n070,02,1\n012,01,1\n012,02,1\n",
            "'02' has no row for '007'",
        ),
        ("area,01,,02\n007,1,2\n012,3,4\n103,5,6\n", "column 3: the values have no heading"),
    ],
)
def test_a_slip_in_one_row_is_not_taken_for_another_place(tmp_path, table, message):
    table += "103,01,1\n103,02,1\n" * ("cost" in table)
    assert message in refusal(tmp_path, TRAVEL, t_csv=table)


def test_the_id_of_a_filtered_row_is_not_taken_for_a_similar_one(tmp_path):
    stations = STATIONS + "1,Far,-79.3,43.6,5,van\n"
    keys = (ROTA, "stations.where.kind=['city', 'hospital']")
    study = load(
        tmp_path, *keys, stations_csv=stations, c_csv="station,period,capacity\n1,1,9\n02,1,4\n"
    )
    np.testing.assert_array_equal(study.problem.capacity[:, 0], [0, 4])


def layer(outer, **properties):
    features = [
        {
            "type": "Feature",
            "id": number,
            "properties": {key: values[k] for key, values in properties.items()},
            "geometry": {"type": "Point", "coordinates": [-79.39 + k / 100, 43.69]},
        }
        for k, number in enumerate(outer)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


@pytest.mark.parametrize(
    ("stations", "heading", "expected"),
    [
        (layer([1, 2], site_id=[2, 1]), "site_id", [20, 10]),
        (layer([1, 2], code=[2, 1]), "id", [20, 10]),
        (layer([2, 1], site=["same", "same"]), "id", [20, 10]),
        (layer([2, 1], site_id=["a", "b"]), "id", [20, 10]),
        ("id,station_id,lon,lat\n1,2,-79.39,43.69\n2,1,-79.32,43.68\n", "station_id", [20, 10]),
        ("id,name,lon,lat\n1,2,-79.39,43.69\n2,1,-79.32,43.68\n", "name", [20, 10]),
    ],
)
def test_a_row_number_is_not_mistaken_for_the_planner_s_id(tmp_path, stations, heading, expected):
    table = f"{heading},period,capacity\n1,1,10\n2,1,20\n"
    study = load(tmp_path, ROTA, stations_csv=stations, c_csv=table)
    np.testing.assert_array_equal(study.problem.capacity[:, 0], expected)


def test_repeated_names_give_way_to_positions(tmp_path):
    stations = "name,lon,lat,capacity\nDrugstore,-79.39,43.69,7\nDrugstore,-79.32,43.68,8\n"
    study = load(tmp_path, stations_csv=stations)
    assert study.station_ids == ("1", "2") and study.station_names == ("Drugstore",) * 2
    by_name = "station,period,capacity\nDrugstore,1,5\n"
    assert "fits each of" in refusal(tmp_path, ROTA, stations_csv=stations, c_csv=by_name)


def test_positions_do_not_shift_when_a_row_is_left_out(tmp_path):
    stations = "lon,lat,capacity\n,,1\n-79.39,43.69,7\n-79.32,43.68,8\n"
    table = "area,1,2,3\n007,0,1,2\n012,0,3,4\n103,0,5,6\n"
    study = load(tmp_path, TRAVEL, "stations.incomplete=skip", stations_csv=stations, t_csv=table)
    np.testing.assert_array_equal(study.problem.spatial_cost, COSTS)
