"""Seeded random inputs: known studies come back whole, and garbage gives no traceback."""

import contextlib
import csv
import datetime as dt
import io
import random

import numpy as np
import pytest

from stjax.io import InputError
from stjax.io.tables import dates, delimited
from stjax.io.tables.cells import degrees, number_readings
from tests.io.small_study import DEMAND, STATIONS, load, refusal
from tests.oracles import arrays
from tests.study.inputs.test_demand import BANDS, LONG
from tests.study.inputs.test_travel import EXPORTS

TRAVEL = "spatial_cost.table.file=t.csv"


def saved(rng, header, rows):
    """A table in a random dialect, with random things around it that are not data."""
    delimiter = rng.choice(",;\t|")
    marks = rng.choice([".", ".,", ". ", ",", ",.", ", "])

    def spell(cell):
        if not isinstance(cell, float):
            return cell
        return f"{cell:{',' * (len(marks) - 1)}.2f}".translate(
            str.maketrans(".,"[: len(marks)], marks)
        )

    lines = [[rng.choice([str, str.upper, str.title])(name) for name in header]]
    for row in rows:
        lines += [[spell(cell) for cell in row]] + [[]] * (rng.random() < 0.05)
    if rng.random() < 0.3:
        lines = [[*line, ""] if line else line for line in lines]
    if rng.random() < 0.3:
        lines = [["Table 7: a made-up survey"], [], *lines]
    if rng.random() < 0.3:
        lines += [[], ["Source: nobody, 2027"]]
    text, quoting = io.StringIO(), rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    ending = rng.choice(["\n", "\r\n", "\r"])
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending).writerows(lines)
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def pairs(rng, headings, downs, acrosses, values):
    """A matrix in long form or wide, either way round, with its rows in any order."""
    if rng.random() < 0.5:
        headings, downs, acrosses, values = headings[::-1], acrosses, downs, values.T
    header = [headings[0], *acrosses]
    rows = [[down, *row] for down, row in zip(downs, values.tolist(), strict=True)]
    if rng.random() < 0.5:
        header = [*headings, "value"]
        rows = [[row[0], *pair] for row in rows for pair in zip(acrosses, row[1:], strict=True)]
    return saved(rng, header, rng.sample(rows, len(rows)))


@pytest.mark.parametrize("seed", range(80))
def test_a_study_in_any_dialect_and_layout_reads_back(tmp_path, monkeypatch, seed):
    rng, draw = random.Random(seed), np.random.default_rng(seed)
    count = rng.choice([3, 7, 200])
    if count == 200:  # the route of large files
        monkeypatch.setattr(delimited, "SMALLEST_FILE", 0)
        monkeypatch.setattr(delimited, "SAMPLE_ROWS", 100)
    spelling = rng.choice(["{:05}", "Zone {}", "é-{}", "a,{};b"])
    areas, sites = [spelling.format(100 + k) for k in range(count)], ["N", "S", "W2"]
    demand, travel, capacity = (
        draw.uniform(0, 3000, shape).round(2) for shape in ((count, 2), (count, 3), (3, 4))
    )
    keys = [TRAVEL, "capacity.table.file=c.csv"]
    header, rows = (
        ["id", "older", "younger"],
        [[a, *d] for a, d in zip(areas, demand.tolist(), strict=True)],
    )
    if rng.random() < 0.4:
        rows = [[row[0], header[k], row[k]] for k in (1, 2) for row in rows]
        header, keys = ["id", "band", "count"], [*keys, "demand.type=band"]
    elif rng.random() < 0.3:
        rows.insert(0, ["", "persons", "persons"])
    elif rng.random() < 0.3:
        rows.append(["Total", *demand.sum(axis=0).tolist()])
    date = rng.choice(["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%y", "%d %b %Y"])
    days = [f"{dt.date(2027, 3, day):{date}}" for day in range(1, 5)]
    spare = rng.randrange(2)
    wider = np.pad(travel, ((0, spare), (0, spare)))
    study = load(
        tmp_path,
        *keys,
        demand_csv=saved(rng, header, rows),
        stations_csv=saved(rng, ["id", "name"], [[site, f"Clinic {site}"] for site in sites]),
        t_csv=pairs(rng, ["area", "station"], areas + ["Z9"] * spare, sites + ["Q"] * spare, wider),
        c_csv=pairs(rng, ["station", "date"], sites, days, capacity),
    )
    assert study.area_ids == tuple(areas)
    np.testing.assert_allclose(study.problem.demand, demand, rtol=1e-14)
    np.testing.assert_allclose(study.problem.spatial_cost, travel, rtol=1e-14)
    np.testing.assert_allclose(study.problem.capacity, capacity, rtol=1e-14)


PIECES = [
    *"0123456789.,;:-+/'\"\t\n\r |eE%$()°TZ#=\x00\ufeff²٣１é−",
    *("2027", "03", "99999999999", "1e999", "nan", "inf", "March", "pm", "Total", "Sun", "N", "W"),
    *("id", "lon", "POINT (", "sep=", "\n\n", ",,", "9" * 5000, "0001-01-01", "9999-12-31"),
]


def garbage(rng, most):
    return "".join(rng.choices(PIECES, k=rng.randrange(most)))


def test_any_cell_gives_readings_or_none():
    rng = random.Random(0)
    for _ in range(5000):
        text = garbage(rng, 9)
        assert all(value == value for value in number_readings(text).values())
        assert isinstance(degrees(text, "ew"), float | None)
        assert all(isinstance(moment, dt.datetime) for moment in dates.readings(text).values())


def mutated(rng, text):
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(text) + 1)
        text = text[:start] + garbage(rng, 4) + text[start + rng.choice([0, 0, 1, 3, 30]) :]
    return text


SAMPLES = [
    ("demand_csv", DEMAND, ()),
    ("demand_csv", DEMAND, ("demand.incomplete=skip", "demand.id=1", "demand.zero='-'")),
    ("demand_csv", LONG, BANDS),
    (
        "stations_csv",
        STATIONS.replace("city", "2027-03-02").replace("hospital", "Tue"),
        ("capacity.closed_column=kind",),
    ),
    (
        "stations_csv",
        "id;capacity;at\n1;5;43.6, -79.3\n2;5;43.7, -79.4\n",
        ("stations.geometry=at",),
    ),
    ("stations_csv", "id,capacity,at\n1,5,POINT (-79.3 43.6)\n2,5,POINT (-79.4 43.7)\n", ()),
    ("c_csv", "date,01,02\n2027-03-01,1,2\n02/03/2027,3,closed\n", ("capacity.table.file=c.csv",)),
    *(("t_csv", EXPORTS[tool], (TRAVEL,)) for tool in ("r5r", "QGIS wide", "ArcGIS layer")),
]


@pytest.mark.parametrize("rounds", [40, pytest.param(2000, marks=pytest.mark.stress)])
@pytest.mark.parametrize("sample", range(len(SAMPLES)))
def test_a_damaged_table_gives_a_study_or_an_input_error(tmp_path, sample, rounds):
    name, text, keys = SAMPLES[sample]
    rng = random.Random(sample)
    for _ in range(rounds):
        with contextlib.suppress(InputError):
            problem = load(tmp_path, *keys, **{name: mutated(rng, text)}).problem
            assert np.isfinite(problem.demand).all() and np.isfinite(problem.capacity).all()


@pytest.mark.parametrize("rounds", [40, pytest.param(1500, marks=pytest.mark.stress)])
def test_large_files_are_read_as_small_ones_are_even_when_damaged(tmp_path, monkeypatch, rounds):
    rng = random.Random(0)
    demand = "id,older,younger\n" + "".join(f"a{k},1,1\n" for k in range(100))
    lines = [f"a{k},0{i},{rng.uniform(0, 99):.2f}\n" for k in range(100) for i in (1, 2)]
    monkeypatch.setattr(delimited, "SAMPLE_ROWS", 100)

    def outcome(table, smallest):
        monkeypatch.setattr(delimited, "SMALLEST_FILE", smallest)
        files = {"demand_csv": demand, f"t{smallest}_csv": table}
        try:
            study = load(tmp_path, f"spatial_cost.table.file=t{smallest}.csv", **files)
        except InputError:
            return None
        return arrays(study.problem)[2].astype("float32").tolist()

    for _ in range(rounds):
        row = rng.randrange(105, 145)
        table = "".join(
            ["area,station,minutes\n", *lines[:row], mutated(rng, lines[row]), *lines[row + 1 :]]
        )
        assert outcome(table, 0) == outcome(table, 10**9), table.split("\n")[row : row + 4]


@pytest.mark.parametrize("late", ["a1é", "a1234567", "a12345678", "a" * 70])
def test_a_long_id_deep_in_a_large_file_is_not_cut_short(tmp_path, monkeypatch, late):
    monkeypatch.setattr(delimited, "SMALLEST_FILE", 0)
    monkeypatch.setattr(delimited, "SAMPLE_ROWS", 100)
    ids = [f"a{k}" for k in range(200)]
    ids[120:122] = late + "x", late + "y"
    demand = "id,older,younger\n" + "".join(f"{text},1,1\n" for text in ids)
    stations = "id,capacity\n01,5\n"
    table = "area,station,minutes\n" + "".join(f"{text},01,{k}\n" for k, text in enumerate(ids))
    study = load(tmp_path, TRAVEL, demand_csv=demand, stations_csv=stations, t_csv=table)
    assert study.area_ids == tuple(ids)
    np.testing.assert_array_equal(study.problem.spatial_cost[:, 0], range(200))


def test_a_fault_deep_in_a_large_file_names_its_row(tmp_path):
    rows = [f"{k // 200:03},{k % 200:02},{k % 97}.125\n" for k in range(80_000)]
    rows[2402], rows[60_000], rows[9] = "\n", "012,02,-3\n", "\n"
    table = "from_id,to_id,travel_time\n" + "".join(rows)
    assert len(table) > delimited.SMALLEST_FILE
    assert "row 60002, column 'travel_time': '-3'" in refusal(tmp_path, TRAVEL, t_csv=table)
