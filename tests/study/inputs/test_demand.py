"""Demand in long form, and types that add up several columns."""

import numpy as np
import pytest

from tests.io.small_study import DEMAND, MASS, assert_reads_as_clean, load, notes, refusal

LONG = """\
age,id,name,lon,lat,year,persons
Total,007,Café Quarter,-79.412,43.651,2027,4600.5
0-64,007,Café Quarter,-79.412,43.651,2027,3400.5
65-79,007,Café Quarter,-79.412,43.651,2027,1000
80+,007,Café Quarter,-79.412,43.651,2027,200
80+,012,Hill,-79.385,43.702,2027,50
0-64,012,Hill,-79.385,43.702,2027,12500
65-79,012,Hill,-79.385,43.702,2027,900
unknown,012,Hill,-79.385,43.702,2027,x
Total,012,Hill,-79.385,43.702,2027,13450
0-64,103,Rivière,-79.301,43.688,2027,780.25
Total,103,Rivière,-79.301,43.688,2027,780.25
"""
BANDS = ("demand.type=age", "types.older.column=['65-79', '80+']", "types.younger.column='0-64'")


def test_bands_of_a_long_table_add_up_into_types(tmp_path):
    study = load(tmp_path, *BANDS, demand_csv=LONG)
    assert_reads_as_clean(study)
    assert "'Total', 'unknown'" in notes(study) and "does not list 2 pairs" in notes(study)


def test_a_band_called_total_is_not_a_row_of_totals(tmp_path):
    study = load(tmp_path, *BANDS, "types.older.column=Total", demand_csv=LONG)
    np.testing.assert_array_equal(study.problem.demand[:, 0], np.sum(MASS, axis=1))


def test_without_ids_the_areas_of_a_long_table_are_told_apart_by_position(tmp_path):
    study = load(tmp_path, *BANDS, demand_csv=LONG.replace("id,name", "a,b"))
    assert study.area_ids == ("1", "2", "3")
    np.testing.assert_array_equal(study.problem.demand, MASS)


def test_a_second_year_needs_a_filter(tmp_path):
    table = LONG + "80+,012,Hill,-79.385,43.702,2026,45\n"
    message = refusal(tmp_path, *BANDS, demand_csv=table)
    assert "row 13" in message and "also on row 6" in message and "demand.where" in message
    assert_reads_as_clean(load(tmp_path, *BANDS, "demand.where.year=2027", demand_csv=table))


@pytest.mark.parametrize(
    ("key", "table", "message"),
    [
        ("types.older.column='65-80'", LONG, "Did you mean '65-79'?"),
        ("types.older.column=['80+', '80+']", LONG, "twice"),
        ("types.older.column=unknown", LONG, "row 9, column 'persons': 'x' is not a number"),
        (
            "demand.value=persons",
            LONG.replace("43.702,2027,900", "43.9,2027,900"),
            "row 8: the area",
        ),
        ("demand.type=", LONG, "set demand.type"),
    ],
)
def test_faults_in_a_long_table(tmp_path, key, table, message):
    assert message in refusal(tmp_path, *BANDS, key, demand_csv=table)


def test_a_list_of_columns_is_summed(tmp_path):
    study = load(tmp_path, "types.older.column=['older', 6]", demand_csv=DEMAND)
    np.testing.assert_array_equal(study.problem.demand[:, 0], np.sum(MASS, axis=1))
    assert "twice" in refusal(tmp_path, "types.older.column=['older', 5]")
