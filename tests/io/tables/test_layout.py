"""Headers, rows that are not data, and the keys that choose rows and columns."""

import numpy as np
import pytest

from tests.io.small_study import DEMAND, MASS, STATIONS, assert_reads_as_clean, load, notes, refusal

HEADER, _, BODY = DEMAND.partition("\n")


@pytest.mark.parametrize(
    "second",
    [
        ",,degrees,degrees,persons,persons",
        ",,-,-,-,-",
        ",,,,2021,2021",
        "Geography,Area name,Longitude,Latitude,Estimate!!Older,Estimate!!Younger",
        "#code,#name,#geo+lon,#geo+lat,#population+old,#population+young",
        "Code,Name,East,North,Over 65,Under 65\n,,(deg),(deg),(n),(n)",
    ],
)
def test_labels_and_units_under_the_header_are_no_area(tmp_path, second):
    study = load(tmp_path, demand_csv=f"{HEADER}\n{second}\n{BODY}")
    assert_reads_as_clean(study)
    assert "row 2: taken as labels or units" in notes(study) and "first_row" in notes(study)


def test_a_label_in_the_second_row_names_its_column(tmp_path):
    table = f"id,name,lon,lat,B01,B02\nGeography,Name,Lon,Lat,Aged 65+,Under 65\n{BODY}"
    keys = ("types.older.column=Aged 65+", "types.younger.column=B02")
    assert_reads_as_clean(load(tmp_path, *keys, demand_csv=table))


@pytest.mark.parametrize(
    "row", ["001,Moor,,,x,x", "001,Moor,-79.4,43.6,some,many", "001,Moor,?,?,?,?"]
)
def test_a_faulty_first_row_is_not_taken_for_labels(tmp_path, row):
    table = f"{HEADER}\n{row}\n{BODY}"
    assert "demand.csv, row 2" in refusal(tmp_path, demand_csv=table)
    assert_reads_as_clean(load(tmp_path, "demand.first_row=3", demand_csv=table))


def test_columns_without_headings_are_given_by_number(tmp_path):
    numbered = ("demand.id=1", "demand.name=2")
    assert_reads_as_clean(load(tmp_path, *numbered, demand_csv=DEMAND.replace("id,name", ",")))
    numbered += ("demand.x=3", "demand.y=4", "demand.crs=4326")
    numbered += ("types.older.column=5", "types.younger.column=6")
    assert "demand.header_row" in refusal(tmp_path, *numbered, demand_csv=BODY)
    assert_reads_as_clean(load(tmp_path, *numbered, "demand.header_row=0", demand_csv=BODY))


def test_a_heading_that_is_a_number_wins_over_a_position(tmp_path):
    table = DEMAND.replace("older,younger", "6,5")
    keys = ("types.older.column=6", "types.younger.column=5")
    assert_reads_as_clean(load(tmp_path, *keys, demand_csv=table))


@pytest.mark.parametrize(
    ("row", "kept"),
    [
        ("SUM,Summit,-79.35,43.66,700,city", True),
        ("Total,Total,-79.35,43.66,9000,city", True),
        ("Total,,,,2000,", False),
        ("Sum,,-158.71,87.37,2000,", False),
    ],
)
def test_a_last_row_is_a_total_only_if_it_behaves_as_one(tmp_path, row, kept):
    study = load(tmp_path, stations_csv=f"{STATIONS}{row}\n")
    assert len(study.station_ids) == 2 + kept
    assert ("kept" if kept else "left out") in notes(study)


def test_a_station_called_sum_survives_in_every_table(tmp_path):
    files = {
        "stations_csv": "id,capacity\n01,5\n02,6\nSUM,30\n",
        "t_csv": "station,007,012,103\n01,1,2,3\n02,1,2,3\nSUM,2,4,6\n",
        "c_csv": "station,period,capacity\n01,1,5\n02,1,5\nSUM,1,10\nTotal,,20\n",
    }
    study = load(tmp_path, "spatial_cost.table.file=t.csv", "capacity.table.file=c.csv", **files)
    assert study.problem.spatial_cost[:, 2].tolist() == [2, 4, 6]
    assert study.problem.capacity[:, 0].tolist() == [5, 5, 10]


def test_a_total_under_another_name_is_pointed_out(tmp_path):
    study = load(tmp_path, demand_csv=DEMAND + "TO,Toronto,-79.4,43.7,2150,16680.75\n")
    assert len(
        study.area_ids
    ) == 4 and "row 5: the demand of 'Toronto' is that of other areas" in notes(study)


def test_a_filter_points_out_a_near_miss(tmp_path):
    study = load(
        tmp_path, "stations.where.kind=city", stations_csv=STATIONS.replace("hospital", "City.")
    )
    assert study.station_ids == ("01",) and "leaves out 'City.'" in notes(study)


@pytest.mark.parametrize(
    "key", ["budget={total=5, unit_cost='kind'}", "capacity={share_by='kind', shares={1=1}}"]
)
def test_a_station_needs_every_value_that_the_config_reads(tmp_path, key):
    stations = STATIONS.replace(",city", ",").replace("hospital", "1")
    assert "stations.incomplete" in refusal(tmp_path, key, stations_csv=stations)
    assert load(tmp_path, key, "stations.incomplete=skip", stations_csv=stations).station_ids == (
        "02",
    )


NATIONAL = """\
id,state,year,lon,lat,capacity
01,ON,2027,-79.39,43.69,1500
77,BC,2027,none,none,lots
02,on,2027,-79.32,43.68,500
03,ON,2026,-79.33,43.67,9
04,QC,2027,-79.34,43.66,40
"""


def test_where_keeps_rows_before_they_are_checked(tmp_path):
    study = load(tmp_path, "stations.where={state='ON', year=2027}", stations_csv=NATIONAL)
    assert study.station_ids == ("01", "02") and "keeps 2 of 5 rows" in notes(study)
    assert load(tmp_path, "stations.where.2=['QC', 'ON']", stations_csv=NATIONAL).station_ids == (
        *("01", "02", "03", "04"),
    )


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("{state='ONN'}", "Did you mean 'on'?"),
        ("{stat='ON'}", "The key 'stations.where' names"),
        ("{state='QC', year=2026}", "all of these values together"),
    ],
)
def test_a_filter_that_fits_nothing_is_refused(tmp_path, where, message):
    assert message in refusal(tmp_path, f"stations.where={where}", stations_csv=NATIONAL)


@pytest.mark.parametrize(("old", "new"), [("43.702", ""), ("950", ""), ("950", "NA"), ("012", "")])
def test_incomplete_rows_are_left_out_only_on_request(tmp_path, old, new):
    table = DEMAND.replace(old, new)
    assert "demand.incomplete = 'skip'" in refusal(tmp_path, demand_csv=table)
    study = load(tmp_path, "demand.incomplete=skip", demand_csv=table)
    np.testing.assert_array_equal(study.problem.demand, [MASS[0], MASS[2]])
    assert "left out row 3" in notes(study)


@pytest.mark.parametrize("mark", ["..", "x", "<5", "-", "(D)", "*"])
def test_a_suppressed_count_is_never_guessed(tmp_path, mark):
    table = DEMAND.replace(",0,", f",{mark},")
    for keys in ([], ["demand.incomplete=skip"]):
        assert f"demand.zero = [{mark!r}]" in refusal(tmp_path, *keys, demand_csv=table)
    assert_reads_as_clean(load(tmp_path, f"demand.zero=[{mark!r}]", demand_csv=table))


@pytest.mark.parametrize(("cell", "key"), [("None", "'NONE'"), ("", "''"), ("-99.0", "-99")])
def test_words_and_numbers_may_stand_for_zero(tmp_path, cell, key):
    table = DEMAND.replace(",0,", f",{cell},")
    keys = (f"demand.zero=[{key}]", "demand.incomplete=skip")
    assert_reads_as_clean(load(tmp_path, *keys, demand_csv=table))
