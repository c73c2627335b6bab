"""Closed hours, and closed days within longer periods."""

import numpy as np
import pytest

from tests.io.small_study import STATIONS, load, refusal

HOURS = ("time.unit=hour", "time.start=2027-03-01T22:00:00", "capacity.per_period=1")


@pytest.mark.parametrize(
    ("closed", "expected"),
    [
        ("'2027-03-01 23:00'", [1, 0, 1, 1]),
        ("2027-03-02T01:00:00", [1, 1, 1, 0]),
        ("'2027-03-02 00:00'", [1, 1, 0, 1]),
        ("'1 March 2027, 10:30 pm'", [0, 1, 1, 1]),
        ("'2027-03-01 20:00', '2027-03-02 02:00'", [1, 1, 1, 1]),
        ("2027-03-02", [1, 1, 0, 0]),
    ],
)
def test_a_time_closes_its_period_and_a_date_its_day(tmp_path, closed, expected):
    study = load(tmp_path, *HOURS, f"capacity.closed=[{closed}]")
    np.testing.assert_array_equal(study.problem.capacity, [expected] * 2)


def test_a_station_closes_for_its_own_hours(tmp_path):
    stations = STATIONS.replace(",city", ',"March 1, 2027 23:00, 2027-03-02 01:00"').replace(
        "hospital", ""
    )
    study = load(tmp_path, *HOURS, "capacity.closed_column=kind", stations_csv=stations)
    np.testing.assert_array_equal(study.problem.capacity, [[1, 0, 1, 0], [1, 1, 1, 1]])


@pytest.mark.parametrize("unit", ["day", "week"])
def test_an_hour_never_closes_a_day(tmp_path, unit):
    closed = "capacity.closed=['2027-03-02 12:00']"
    assert "has a time of day" in refusal(tmp_path, f"time.unit={unit}", closed)


@pytest.mark.parametrize("days", range(1, 7))
def test_sevenths_of_a_week_lose_no_whole_place(tmp_path, days):
    closed = ["Sun", "Sat", "Fri", "Thu", "Wed", "Tue"][:days]
    study = load(tmp_path, "time.unit=week", "capacity.per_period=700", f"capacity.closed={closed}")
    np.testing.assert_allclose(study.problem.capacity, 100 * (7 - days), rtol=1e-15)
