"""Marks for no route, and the exports of routing tools."""

import numpy as np
import pytest

from stjax.io.tables.ids import Index
from stjax.io.tables.reading import Reader
from stjax.study.inputs.travel import read_travel_table, read_trips
from stjax.study.sections import TravelTableSection
from tests.io.small_study import load, notes, refusal

TRAVEL = "spatial_cost.table.file=t.csv"
MINUTES = np.array([[4, 9.5], [np.inf, 6], [12, 0]])
AREAS, STATIONS = ["007", "012", "103"], ["01", "02"]


def export(header, line, none=None):
    """A row for each pair. The pair with no route has the value `none`, or else no row."""
    rows = [
        line.format(a=a, s=s, x=x + 1, i=i + 1, n=2 * x + i, v=none if np.isinf(v) else f"{v:g}")
        for x, a in enumerate(AREAS)
        for i, s in enumerate(STATIONS)
        if np.isfinite(v := MINUTES[x, i]) or none is not None
    ]
    return "\n".join([header, *rows, ""])


EXPORTS = {
    "r5py": export(",from_id,to_id,travel_time", "{n},{a},{s},{v}", ""),
    "r5r": export('"","from_id","to_id","travel_time_p50"', '"{n}","{a}","{s}",{v}'),
    "r5r percentiles": export(
        "from_id,to_id,travel_time_p25,travel_time_p50", "{a},{s},1,{v}", "NA"
    ),
    "from the stations": export("from_id,to_id,travel_time", "{s},{a},{v}"),
    "QGIS": export("InputID,TargetID,Distance", "{a},{s},{v}"),
    "QGIS wide": "ID,01,02\n007,4,9.5\n012,,6\n103,12,0\n",
    "QNEAT3": export(
        "origin_id;destination_id;entry_cost;network_cost;exit_cost;total_cost",
        "{a};{s};0.1;1;0.2;{v}",
        "NULL",
    ),
    "ArcGIS layer": export(
        "ObjectID,Name,OriginID,DestinationID,DestinationRank,Total_Kilometers,Total_TravelTime",
        "{n},{a} - {s},1{x},{i},1,3.5,{v}",
    ),
    "ArcGIS service": export(
        "OID_,OriginOID,DestinationOID,Total_Time,Total_Distance,OriginName,DestinationName",
        "{n},{x},{i},{v},3.5,{a},{s}",
    ),
}


@pytest.mark.parametrize("tool", EXPORTS)
def test_an_export_is_read_as_it_comes(tmp_path, tool):
    study = load(tmp_path, TRAVEL, t_csv=EXPORTS[tool])
    np.testing.assert_array_equal(study.problem.spatial_rows(slice(None)), MINUTES)


def test_arcgis_is_recognised_whatever_the_case_of_its_headings(tmp_path):
    study = load(tmp_path, TRAVEL, t_csv=EXPORTS["ArcGIS layer"].upper())
    np.testing.assert_array_equal(study.problem.spatial_rows(slice(None)), MINUTES)


def test_arcgis_s_own_numbers_are_not_taken_for_ids_in_another_order(tmp_path):
    header = "Name,OriginID,DestinationID,DestinationRank,Total_Minutes"
    table = export(header, "{a} - Location {i},{x},{i},1,{v}")
    study = load(tmp_path, TRAVEL, t_csv=table)
    np.testing.assert_array_equal(study.problem.spatial_rows(slice(None)), MINUTES)
    assert "numbers of its own" in notes(study)
    message = refusal(tmp_path, TRAVEL, t_csv=table, stations_csv="id,capacity\n2,5\n1,5\n")
    assert "numbers of its own" in message and "spatial_cost.table.station" in message


@pytest.mark.parametrize("mark", ["2147483647", "4294967295", "2147483647.0", "3.4028235e+38"])
def test_the_largest_number_of_a_type_means_no_route(tmp_path, mark):
    study = load(tmp_path, TRAVEL, t_csv=export("area,station,minutes", "{a},{s},{v}", mark))
    np.testing.assert_array_equal(study.problem.spatial_rows(slice(None)), MINUTES)
    assert f"{mark.removesuffix('.0')!r} is taken to mean no route" in notes(study)


@pytest.mark.parametrize(("mark", "key"), [("9999.0", "9999"), ("-1", "-1"), ("Far", "'far'")])
def test_no_route_lists_other_marks(tmp_path, mark, key):
    table = export("area,station,minutes", "{a},{s},{v}", mark)
    study = load(tmp_path, TRAVEL, f"spatial_cost.table.no_route=[{key}]", t_csv=table)
    np.testing.assert_array_equal(study.problem.spatial_rows(slice(None)), MINUTES)
    assert "no_route" not in notes(study)


@pytest.mark.parametrize(
    ("largest", "other", "suspect"),
    [(999999, 999999, True), (9999, 7, True), (999, 950, False), (60, 60, False)],
)
def test_a_suspect_value_is_read_as_given_with_a_note(tmp_path, largest, other, suspect):
    study = load(tmp_path, TRAVEL, t_csv=f"area,01,02\n007,1,{largest}\n012,{other},4\n103,5,6\n")
    assert study.problem.spatial_rows(slice(None))[0, 1] == largest
    assert (f"no_route = [{largest}]" in notes(study)) == suspect


def test_a_long_table_yields_only_the_pairs_that_have_a_route(tmp_path):
    (tmp_path / "t.csv").write_text(EXPORTS["r5py"])
    table = read_travel_table(TravelTableSection(file=str(tmp_path / "t.csv")), Reader())
    trips = read_trips(table, Index("area", AREAS), Index("station", STATIONS))
    assert list(zip(*trips[:3], strict=True)) == [
        (0, 0, 4),
        (0, 1, 9.5),
        (1, 1, 6),
        (2, 0, 12),
        (2, 1, 0),
    ]
