"""The booking list is the plan, and planning again keeps its promises, for every kind of area."""

import numpy as np
import pandas as pd
import pytest

import stjax
from stjax.io import Config, load_study, with_values
from stjax.io.spreadsheets import write_csv
from tests.io.geo.test_raster import CELL, NORTH, WEST, write_raster

KINDS = ("points", "polygons", "raster", "table")
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.stress) for seed in range(1, 25))]
TRIP = ["area", "type", "station"]


def study(kind, seed, folder, *, order=0):
    """Twelve areas with scarce capacity and the planner's rules. `order` shuffles every table."""
    rng, shuffled = np.random.default_rng(seed), np.random.default_rng(order).permutation
    people = rng.integers(40, 160, (12, 2))
    areas = [
        {"id": f"a{k}", "x": 2 * (k % 4), "y": 2 * (k // 4), "old": int(old), "young": int(young)}
        for k, (old, young) in enumerate(people)
    ]
    sites = [
        {"id": f"s{i}", "name": f"Site {i}", "x": x, "y": y, "capacity": int(rng.integers(50, 90))}
        for i, (x, y) in enumerate(rng.uniform(0, [8, 6], (5, 2)).tolist())
    ]
    types = {
        "old": {"sensitivity": 0.8, "reward": 14, "travel_limit": 5, "travel_weight": 1.5},
        "young": {"sensitivity": 0.2, "reward": 7, "duration": 1 + seed % 2},
    }
    more, demand, crs = {}, {"crs": "plane"}, "plane"
    if kind == "polygons":
        demand["spacing"] = 1
        for area in areas:
            x, y = area.pop("x"), area.pop("y")
            area["wkt"] = f"POLYGON (({x} {y},{x + 2} {y},{x + 2} {y + 2},{x} {y + 2},{x} {y}))"
    if kind == "table":
        trips = [
            {"area": area["id"], "station": sites[i]["id"], "minutes": rng.uniform(1, 5.5)}
            for area in areas
            for i in rng.choice(5, 3, replace=False)
        ]
        more["spatial_cost"] = {"table": {"rows": [trips[k] for k in shuffled(len(trips))]}}
    demand["rows"] = [areas[k] for k in shuffled(12)]
    if kind == "raster":
        demand, crs = {"spacing": 0.2}, "EPSG:32617"
        for name, mean in (("old", 25), ("young", 30)):
            write_raster(folder / f"{name}.tif", rng.poisson(mean, (6, 8)).astype("float32"))
            types[name]["raster"] = str(folder / f"{name}.tif")
        for site in sites:
            site["x"], site["y"] = WEST + 5 * CELL * site["x"], NORTH - 5 * CELL * site["y"]
    stations = {"crs": crs, "rows": [sites[i] for i in shuffled(5)]}
    time = {"start": "2027-03-01", "periods": 5}
    return Config(time=time, demand=demand, types=types, stations=stations, **more)


def again(config, first, folder, **changes):
    write_csv(first.tables["bookings"], folder / "booked.csv")
    booked = {"booked.file": str(folder / "booked.csv"), "booked.replan": True}
    return stjax.run(config, booked | changes)


def mean_by_area(rows, values):
    return (values * rows["count"]).groupby(rows["area"]).sum() / rows.groupby("area")[
        "count"
    ].sum()


def waits(outcome):
    rows = outcome.tables["bookings"]
    return mean_by_area(rows, pd.to_datetime(rows["period"]).dt.day - 1)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_list_is_the_plan_in_any_order_of_rows(kind, seed, tmp_path):
    one, other = (stjax.run(study(kind, seed, tmp_path, order=order)) for order in (0, 1))
    rows, report = one.tables["bookings"], one.tables["access_by_area"].set_index("area")
    booked = rows.groupby("area")["count"].sum()
    # Rounding moves a few people of an area, each by at most the four days of the study.
    assert (abs(booked - report["served"]).dropna() <= 12).all()
    assert (abs(waits(one) - report["waiting_mean"]) * booked).max() <= 4 * 6
    weight = rows["type"].map({"old": 1.5, "young": 1})
    costs = one.tables["catchments"].set_index(TRIP)["spatial_cost_per_head"]
    travel = mean_by_area(rows, rows.join(costs, TRIP)["spatial_cost_per_head"] / weight)
    assert (abs(travel - report["travel_mean"]) * booked).max() <= 6 * 6
    shuffled = other.tables["access_by_area"].set_index("area").reindex(report.index)
    assert abs(shuffled["served"] - report["served"]).max() < 0.1
    assert (abs(waits(other) - waits(one)) * booked).max() <= 4 * 6


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
def test_planning_again_keeps_promises(kind, seed, tmp_path):
    config = study(kind, seed, tmp_path)
    first = stjax.run(config)
    same = again(config, first, tmp_path)
    assert same.tables["conflicts"].empty and same.tables["displaced"].empty
    pd.testing.assert_frame_equal(
        same.tables["bookings"].drop(columns="status"), first.tables["bookings"], check_dtype=False
    )
    travel = [each.summary["access"]["travel_mean"] for each in (same, first)]
    assert travel[0] == pytest.approx(travel[1], rel=0.01)

    # One station closes, and the others get too few new places for all who were booked there.
    busiest = first.tables["stations"].nlargest(1, "booked").iloc[0]
    changes = {"stations.exclude": {"id": busiest["station"]}, "capacity.scale": 1.15}
    closed = again(config, first, tmp_path, **changes)
    displaced, rows = closed.tables["displaced"], closed.tables["bookings"]
    assert displaced["count"].sum() == busiest["booked"]
    assert set(displaced["station_name"]) == {busiest["station_name"]}
    placed, left_out = displaced[displaced["placed"]], displaced[~displaced["placed"]]
    assert placed["count"].sum() == closed.summary["replanning"]["placed"] > 0
    new = rows[rows["status"] == "new"].groupby([*TRIP, "period"])["count"].sum()
    theirs = placed.groupby(["area", "type", "new_station", "new_period"])["count"].sum()
    others = new.sub(theirs.rename_axis(new.index.names), fill_value=0)
    assert (others >= 0).all()
    problem, ids = closed.study.problem, closed.study
    for _, kind_of, station, _ in others.index[others > 0]:
        for area in left_out.loc[left_out["type"] == kind_of, "area"]:
            points = np.flatnonzero(ids.area_of_point == ids.area_ids.index(area))
            length = problem.spatial_rows(points)[:, ids.station_ids.index(station)].max()
            assert length > (5 if kind_of == "old" else 1e9)  # or they could have had that place
    assert (closed.tables["prices"].eval("used - capacity") <= 1e-6).all()
    assert rows["count"].sum() == closed.summary["bookings"]["booked"]


STRIP = Config(
    reward=4,
    time={"periods": 1},
    demand={
        "rows": [{"id": "A", "people": 1000, "wkt": "POLYGON ((0 0,10 0,10 1,0 1,0 0))"}],
        "crs": "plane",
        "spacing": 1,
    },
    types={"people": {"sensitivity": 0}},
    stations={"rows": [{"id": "S", "x": 0, "y": 0.5, "capacity": 2000}], "crs": "plane"},
)


def test_those_booked_from_a_polygon_are_its_nearest(tmp_path):
    (tmp_path / "b.csv").write_text("area,station,period\n" + "A,S,1\n" * 400)
    study = load_study(with_values(STRIP, {"booked.file": str(tmp_path / "b.csv")}))
    left = np.asarray(study.problem.demand)[study.point_xy[:, 0].argsort(), 0]
    np.testing.assert_allclose(left, [0] * 4 + [100] * 6, atol=1e-6)
    assert study.standing.kept.people.tolist() == [400]
    assert study.standing.travel == pytest.approx(400 * 2.0)
