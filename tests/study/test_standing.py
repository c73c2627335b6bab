"""Bookings that stand, and the problem that they leave."""

import numpy as np
import pytest

from stjax.io import load_config, load_result, load_study
from tests.cli.studies import write_study
from tests.io.small_study import MASS, load, notes, refusal
from tests.release import STORED

BOOKED = "booked.file=b.csv"
HEAD = "area,type,station,period,count\n"


def test_bookings_use_up_demand_and_capacity(tmp_path):
    rows = "007,older,01,2027-03-02,100\n7,older,North,2027-03-02,20\n012,younger,02,2027-03-04,7\n"
    rows += "012,older,01,2027-02-20,50\n"
    study = load(tmp_path, BOOKED, "types.older.duration=2", b_csv=HEAD + rows)
    np.testing.assert_allclose(MASS - np.asarray(study.problem.demand), [[120, 0], [50, 7], [0, 0]])
    assert study.problem.capacity.tolist() == [[1500, 1260, 1500, 1500], [500, 500, 500, 493]]
    assert "Bookings for 50 lie before the first period" in notes(study)


@pytest.mark.parametrize("replan", [False, True])
def test_bookings_that_no_longer_fit_are_listed(tmp_path, replan):
    rows = [
        "012,younger,02,1,400",
        "007,younger,02,1,130",
        "012,younger,01,2,5",
        "012,younger,01,9,6",
        "103,older,01,1,1",
        "012,older,02,3,8",
        "103,younger,01,3,9",
    ]
    sites = "id,lon,lat,capacity,lift\n01,-79.39,43.69,1500,y\n02,-79.32,43.68,500,n\n"
    study = load(
        tmp_path,
        *(BOOKED, f"booked.replan={str(replan).lower()}", "capacity.closed=[2]"),
        *("types.older.stations=lift", "types.younger.travel_limit=7.1"),
        b_csv=HEAD + "\n".join(rows),
        stations_csv=sites,
    )
    assert study.problem.spatial_rows(slice(None))[0, 1] > 7.1
    standing = study.standing
    found = zip(standing.conflicts.row, standing.conflicts.people, standing.reasons, strict=True)
    assert list(found) == [
        (3, 130, "trip not allowed"),
        (4, 5, "station closed"),
        (5, 6, "after the last period"),
        (6, 1, "more than the area's demand"),
        (7, 8, "type not served there or then"),
        (8, 9, "trip not allowed"),
    ]
    held = np.array([[0, 130], [8, 11], [0, 9]]) * (not replan)
    np.testing.assert_allclose(study.problem.demand, MASS - held - [[0, 0], [0, 400], [0, 0]])
    assert ("booked.replan" in notes(study)) != replan


def test_earlier_rows_keep_their_places(tmp_path):
    rows = "012,younger,02,1,400\n007,older,02,1,40\n007,younger,02,1,2\n"
    study = load(tmp_path, BOOKED, "types.older.duration=3", b_csv=HEAD + rows)
    assert study.standing.kept.people.tolist() == [400, 33, 1]
    assert study.standing.conflicts.people.tolist() == [7, 1]
    assert set(study.standing.reasons) == {"over capacity"}
    assert study.problem.capacity[1, 0] == 0


def test_the_booking_list_of_the_release_stands_as_it_is(tmp_path):
    config = write_study(tmp_path)
    study = load_study(load_config(config, [f"booked.file={STORED / 'result/bookings.csv'}"]))
    earlier = load_result(STORED / "result").tables["bookings"]
    assert study.standing.kept.people.tolist() == earlier["count"].tolist()
    assert [study.station_ids[i] for i in study.standing.kept.station] == list(earlier["station"])
    assert float(study.problem.demand.sum()) == pytest.approx(1000 - 896)
    assert float(study.problem.capacity.sum()) == pytest.approx(900 - 896)


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("008,older,01,1,1", "b.csv, row 3, column 'area': there is no area '008'"),
        ("007,elder,01,1,1", "b.csv, row 3, column 'type': there is no type 'elder'"),
        ("007,older,03,1,1", "must stay in its table"),
        ("007,older,01,1,1.5", "row 3, column 'count': '1.5' is not a whole number"),
        ("007,older,01,1,-1", "row 3, column 'count'"),
        ("007,older,01,,1", "row 3, column 'period'"),
    ],
)
def test_a_bad_booking_is_named(tmp_path, row, expected):
    assert expected in refusal(tmp_path, BOOKED, b_csv=f"{HEAD}012,older,01,1,1\n{row}\n")


@pytest.mark.parametrize("code", ["#DIV/0!", "#NAME?", "#WERT!", "#N/A", "####"])
def test_a_spreadsheet_error_in_the_first_row_is_not_taken_for_a_unit(tmp_path, code):
    rows = f"area,type,station,period,count\nHill,older,North,2027-03-01,{code}\n"
    rows += "Hill,older,North,2027-03-02,5\n" * 3
    assert "row 2, column 'count'" in refusal(tmp_path, "booked.file=b.csv", b_csv=rows)


def test_a_list_without_bookings_leaves_everything_to_plan(tmp_path):
    study = load(tmp_path, "booked.file=b.csv", b_csv="area,type,station,period,count\n")
    assert study.problem.demand.tolist() == MASS
    assert "No booking stands" in notes(study)
    assert "no rows" in refusal(tmp_path, "booked.file=b.csv", b_csv="007,older,01,1,5\n")


def test_a_budget_too_small_for_the_standing_bookings_is_refused(tmp_path):
    message = refusal(tmp_path, BOOKED, "budget.total=0.001", b_csv=HEAD + "007,older,01,1,5\n")
    assert "the capacity that holds the standing bookings costs" in message
