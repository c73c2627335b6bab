"""Numbers, angles and dates in single cells."""

import datetime as dt

import numpy as np
import pytest

from stjax.io.tables import dates
from stjax.io.tables.cells import degrees, number_readings


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("12", {".": 12, ",": 12}),
        ("1.5", {".": 1.5}),
        ("0,125", {",": 0.125}),
        ("1,234", {".": 1234, ",": 1.234}),
        ("1.234,5", {",": 1234.5}),
        ("1,234,567", {".": 1234567}),
        ("12,34,567", {".": 1234567}),
        ("1\u202f234,5", {",": 1234.5}),
        ("1'234.5", {".": 1234.5}),
        ("1,5E-3", {",": 0.0015}),
        ("−2.5", {".": -2.5}),
        ("(2.5)", {".": -2.5}),
        ("2.5-", {".": -2.5}),
        ("$1,200.50", {".": 1200.5}),
        ("12,5 €", {",": 12.5}),
        ("12.5%", {".": 0.125}),
        ("１２．５", {".": 12.5}),
        *((text, {}) for text in ["", "-", "n/a", "1.2.3", "12 34", "10²", "5-7", "--5", "0:12"]),
    ],
)
def test_readings_of_a_number(text, expected):
    assert number_readings(text) == expected


def test_any_formatted_number_is_read_back():
    rng = np.random.default_rng(0)
    for value in rng.normal(size=200) * 10.0 ** rng.integers(-2, 10, 200):
        text = f"{value:,.{rng.integers(0, 5)}f}"
        for decimal, grouping in [".,", ",.", ", ", ".'"]:
            spelled = text.translate(str.maketrans(".,", decimal + grouping))
            assert number_readings(spelled)[decimal] == float(text.replace(",", ""))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-79,375", -79.375),
        ("79.375° W", -79.375),
        ("W 79°22'30\"", -79.375),
        ("-0°30'", -0.5),
        ("43.6 N", None),
        ("-79 W", None),
        ("79°75'", None),
    ],
)
def test_longitudes(text, expected):
    assert degrees(text, "ew") == expected


@pytest.mark.parametrize(
    "cell",
    [
        "2027-03-14",
        "2027/3/14",
        "20270314",
        "14.03.2027",
        "14/03/2027",
        "3/14/2027",
        "3/14/27 12:00 AM",
        "14-Mar-27",
        "March 14th, 2027",
        "Sun, 14 Mar 2027",
        "2027-03-14T00:00:00+01:00",
        "46460",
        46460.0,
        dt.date(2027, 3, 14),
    ],
)
def test_spellings_of_a_date(cell):
    found = dates.readings(cell)
    assert {found[order] for order in found if order != "ymd"} == {dt.datetime(2027, 3, 14)}


@pytest.mark.parametrize("cell", ["March 2027", "14 March", "2027-13-01", "31/02/2027", "12", ""])
def test_a_partial_or_impossible_date_is_not_completed(cell):
    assert dates.readings(cell) == {}
