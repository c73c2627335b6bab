"""`stjax compare`, on a result of the release and on copies of it with known changes."""

import json
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import shapely

from stjax.cli import main
from stjax.io import load_result
from stjax.io.spreadsheets import read_csv, write_csv
from stjax.study.results.folder import TEXT_COLUMNS
from stjax.study.results.map import read_map, write_map
from tests.release import STORED

AREAS = ("01", "02", "03", "04")
SQUARES = [shapely.box(k, 0, k + 1, 1) for k in range(4)]


def table(folder, stem):
    return read_csv(folder / f"{stem}.csv", text=(*TEXT_COLUMNS, "plan", "verdict", "key"))


def edit(folder, stem, where, column, factor):
    rows = table(folder, stem)
    rows.loc[rows.eval(where), column] *= factor
    write_csv(rows, folder / f"{stem}.csv")


def replace(path, old, new):
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")


@pytest.fixture
def plans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return [shutil.copytree(STORED / "result", tmp_path / name) for name in ("base", "<b>new")]


def compare(plans, *flags):
    return main(["compare", *map(str, plans), "--out", "out", *flags])


def test_changes_are_found_where_they_were_made(plans, tmp_path, capsys):
    base, other = plans
    edit(other, "catchments", "area == '01'", "spatial_cost_per_head", 2)
    edit(other, "catchments", "area == '02'", "spatial_cost_per_head", 0.5)
    edit(other, "stations", "station == '007'", "served", 0.5)
    replace(other / "config.toml", "periods = 5", "periods = 6")
    replace(other / "config.toml", "/tmp/town", "/moved")
    replace(other / "summary.json", '"welfare": 5752.', '"welfare": 5652.')
    centres = shapely.get_coordinates(shapely.centroid(SQUARES))
    places = {"point_xy": centres, "station_xy": centres[:3], "area_shapes": SQUARES}
    names = {"area_ids": AREAS, "area_of_point": np.arange(4)}
    write_map(SimpleNamespace(**places, **names, spacing=None, map_crs=None), other / "map.npz")
    assert compare(plans) == 0
    out = tmp_path / "out"
    first, second, last = capsys.readouterr().out.splitlines()
    assert first.startswith("base: ") and first.endswith("welfare 5,752")
    assert second.startswith("<b>new: ") and "100" in second.partition("(")[2]
    assert last.startswith("Report: ") and last.endswith("comparison.html")

    areas = table(out, "areas").set_index("area")
    assert areas["verdict"].tolist() == ["loses", "gains", "same", "same"]
    flows = table(base, "catchments").query("area == '01'")
    travel = np.average(flows["spatial_cost_per_head"], weights=flows["served"])
    assert areas.loc["01", "travel_change"] == pytest.approx(travel)
    assert areas["demand"].tolist() == pytest.approx([220, 240, 260, 280])
    totals, schedule = table(out, "totals"), table(base, "schedule")
    days = pd.to_datetime(schedule["period"]).dt.day - 3
    assert totals["waiting"][0] == pytest.approx(np.average(days, weights=schedule["served"]))
    assert totals["welfare_change"].tolist() == pytest.approx([0, -100])
    assert table(out, "config").to_numpy().tolist() == [["<b>new", "time.periods", 5, 6]]
    assert table(out, "stations")["served_change"].tolist() == pytest.approx([-121, 0, 0])

    page = (out / "comparison.html").read_text("utf-8")
    assert "Change in the mean trip" in page and (out / "map-1.png").exists()
    assert "&lt;script&gt;" in page
    assert not any(tag in page for tag in ("<script", "<b>new", "<i>", "not comparable"))
    assert "'=HYPERLINK" in (out / "stations.csv").read_text("utf-8")


@pytest.mark.parametrize(
    ("file", "old", "new", "reason"),
    [
        ("types.csv", ",9.0,", ",8.0,", "the rewards differ"),
        ("types.csv", "old,400.0", "old,500.0", "the demand differs"),
        ("config.toml", "late = 1.0", "late = 2.0", "temporal_cost.late differs"),
        ("config.toml", 'unit = "day"', 'unit = "day"\n[types.more]\npreferred = 1', "preferred"),
    ],
)
def test_welfare_is_not_compared_under_other_values(plans, tmp_path, file, old, new, reason):
    replace(plans[1] / file, old, new.replace("preferred = 1", "preferred = 2025-03-04"))
    assert compare(plans) == 0
    row = table(tmp_path / "out", "totals").iloc[1]
    assert np.isnan(row["welfare_change"])
    assert reason in row["not_comparable"]
    assert reason in (tmp_path / "out" / "comparison.html").read_text("utf-8")


@pytest.mark.parametrize(("points", "verdict"), [(4, "loses"), (40, "same")])
def test_a_standing_trip_changes_only_if_its_own_cost_does(plans, tmp_path, points, verdict):
    """A station has moved, or else the cost is a mean over the points of a large area."""
    for folder in plans:
        summary = json.loads((folder / "summary.json").read_text("utf-8"))
        summary["shape"]["points"] = points
        (folder / "summary.json").write_text(json.dumps(summary), "utf-8")
    replace(plans[1] / "config.toml", "[time]", '[booked]\nfile = "bookings.csv"\n[time]')
    edit(plans[1], "catchments", "area == '01'", "spatial_cost_per_head", 2)
    assert compare(plans) == 0
    assert table(tmp_path / "out", "areas")["verdict"].tolist() == [verdict, *["same"] * 3]


def test_a_result_without_its_areas_positions_is_mapped_by_service_region(plans):
    features = [
        {"properties": {"type": "young", "station": station}, "geometry": square.__geo_interface__}
        for station, square in zip(("007", "NA"), SQUARES, strict=False)
    ]
    (plans[0] / "service_areas.geojson").write_text(json.dumps({"features": features}))
    members = read_map([load_result(plans[0])]).members
    flows = table(plans[0], "catchments").query("type == 'young' and station == '007'")
    demand = dict(zip(AREAS, [220, 240, 260, 280], strict=True))
    first = members[members["place"] == 0]
    assert (first["weight"] * first["area"].map(demand)).sum() == pytest.approx(
        flows["served"].sum()
    )


def test_results_that_do_not_list_their_groups_members_are_compared_by_group(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plans = [shutil.copytree(STORED.parent / "second/stored/booked", name) for name in "ab"]
    edit(tmp_path / "b", "access_by_group", "group == 'west'", "travel_mean", 0.5)
    assert compare(plans) == 0
    assert table(tmp_path / "out", "groups")["verdict"].tolist() == ["same", "gains"]


def test_only_an_earlier_comparison_is_replaced(plans, tmp_path, capsys):
    assert [compare(plans), compare(plans), compare(plans, "--overwrite")] == [0, 2, 0]
    (tmp_path / "out" / "mine.txt").write_text("notes")
    assert compare(plans, "--overwrite") == 2
    assert main(["compare", *map(str, plans), "--out", "base", "--overwrite"]) == 2
    assert load_result(plans[0]).summary["converged"]
    assert "mine.txt" in capsys.readouterr().err


def test_a_mistake_is_named_and_nothing_is_written(plans, tmp_path, capsys):
    replace(plans[1] / "catchments.csv", "served", "other")
    faults = {
        "at least two": plans[:1],
        "named twice": plans[:1] * 2,
        "not a result": [plans[0], tmp_path],
        "damaged": plans,
    }
    for message, folders in faults.items():
        assert compare(folders) == 2
        assert message in capsys.readouterr().err
    assert sorted(tmp_path.iterdir()) == sorted(plans)


def test_comparing_does_not_load_jax():
    script = "import sys, stjax.study.compare.page; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("stem", "change"),
    [
        ("types", lambda rows: rows.rename(columns={"reward": "Reward"})),
        ("stations", lambda rows: rows.reindex([*rows.index, 99]).fillna({"station": "Total"})),
        ("schedule", lambda rows: rows[:-3]),
        ("catchments", lambda rows: rows.assign(served="many")),
    ],
)
def test_an_edited_table_is_named(plans, capsys, stem, change):
    write_csv(change(table(plans[1], stem)), plans[1] / f"{stem}.csv")
    assert compare(plans) == 2
    assert f"{stem}.csv is damaged or has been edited" in capsys.readouterr().err
