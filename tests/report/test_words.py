import math

import numpy as np
import pytest

from stjax.report import maps, words

UNITS = {"mass": "voters", "travel": "km", "waiting": "days"}


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (10.24, "km", "10.2 km"),
        (0.168, "km", "170 m"),
        (0.036, "days", "52 minutes"),
        (1.0002, "days", "1 day"),
        (0.42, "minutes", "0.42 minutes"),
        (3e-7, "days", "0 days"),
        (1234.5, "km", "1,234 km"),
    ],
)
def test_a_measure_reads_as_it_is_said(value, unit, text):
    assert words.measure(value, unit) == text


def test_a_gap_in_words_is_still_a_bound():
    for gap in 10 ** np.random.default_rng(0).uniform(-6, 0, 200):
        assert gap <= float(words.within(gap)[:-1]) / 100 < 2 * gap
    assert [words.within(gap) for gap in (0, 2e-7, 1e-3)] == ["0.0001%", "0.0001%", "0.1%"]


def test_a_contrast_leaves_out_traces_and_what_is_unknown():
    base = {"demand": 5000, "served": 4000, "travel_mean": 3.0, "waiting_mean": 5.0}
    other = {"served": 3800, "travel_mean": 1.5, "waiting_mean": 7.0}
    assert words.contrast(other, base, UNITS) == (
        "200 fewer voters served, a mean trip 1.5 km shorter and a mean wait 2 days longer"
    )
    same = {"served": 4000.01, "travel_mean": math.nan, "waiting_mean": 5.00001}
    assert words.contrast(same, base, UNITS) == ""


@pytest.mark.parametrize("seed", range(6))
def test_the_key_of_a_map_holds_each_value(seed):
    rng = np.random.default_rng(seed)
    values = (rng.lognormal(size=80) * (seed > 0) + seed % 3) * 10.0 ** (seed - 3)
    fills = maps.graded(np.r_[values, -1], np.r_[values, np.nan], "")
    assert sorted(np.concatenate([fill.shapes for fill in fills])) == sorted(values)
    assert len({fill.colour for fill in fills}) == len(fills) <= 6
    for fill in fills:
        span = fill.meaning.replace(",", "")
        low, high = map(float, (span[5:], "inf") if "Over" in span else span.split(" to "))
        assert ((low - 1e-5 <= fill.shapes) & (fill.shapes <= high + 1e-5)).all()
