import base64
import errno
import hashlib
import json
import os
import re
import resource
import shutil
from html.parser import HTMLParser
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import openpyxl
import pyproj
import pytest
import shapely
from PIL import Image

from stjax.cli import commands
from stjax.io import load_config, load_result, load_study
from stjax.io.spreadsheets import write_csv
from stjax.study.compare.tables import compare
from tests.cli.studies import AREAS, STATIONS, TYPES, stjax_command, write_study
from tests.oracles import primal_lp


def command(*arguments):
    return stjax_command("run", *arguments)


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="module")
def first(config):
    done = command(config, "--out", config.parent / "out")
    assert done.code == 0, done.err
    return done


@pytest.fixture(scope="module")
def result(config, first):
    return load_result(config.parent / "out")


@pytest.fixture
def earlier(result, tmp_path):
    return shutil.copytree(result.folder, tmp_path / "out")


def test_summary_brackets_the_optimum(config, result):
    summary, best = result.summary, primal_lp(load_study(load_config(config)).problem)
    assert summary["welfare"] <= best.welfare * (1 + 1e-9) <= summary["upper_bound"] * (1 + 2e-9)
    assert summary["gap"] <= 1e-6
    assert summary["served"] == pytest.approx(best.plan.sum(), rel=1e-5)
    assert summary["spatial_cost"] + summary["temporal_cost"] == pytest.approx(best.cost, rel=1e-5)
    assert (summary["demand"], summary["capacity"]) == pytest.approx((1000, 900))
    assert (summary["format_version"], summary["device"]) == (1, jax.default_backend())


def test_terminal_shows_the_gap_as_it_falls_and_a_summary(first, result):
    assert re.search(r"Solving: step \d+, .* gap \d", first.err)
    assert "<i>Test</i> [bold]town (synthetic data)" in first.out
    assert "of 1,000 people" in first.out
    assert str(result.folder / "report.html") in first.out


def test_config_and_inputs_are_recorded(config, result):
    assert result.config == load_config(config)
    digest = hashlib.sha256((config.parent / "stations.csv").read_bytes()).hexdigest()
    assert result.summary["inputs"]["stations.csv"] == digest
    assert result.summary["versions"]["jax"] == jax.__version__


def test_tables_agree_and_use_the_users_own_labels(result):
    tables, served = result.tables, result.summary["served"]
    for name in ("flows", "schedule", "prices", "catchments", "stations", "types"):
        assert tables[name]["served"].sum() == pytest.approx(served, rel=1e-6), name
    assert tables["slots"]["volume"].sum() == pytest.approx(served, rel=1e-4)
    assert tables["unserved"]["unserved"].sum() == pytest.approx(1000 - served, rel=1e-4)
    for axis, names in (("station", STATIONS), ("type", TYPES), ("area", AREAS)):
        bookings = tables["bookings"]
        assert dict(zip(bookings[axis], bookings[f"{axis}_name"], strict=True)) == names
    assert set(tables["bookings"]["period"]) == {f"2025-03-0{day}" for day in (3, 4, 6, 7)}
    assert tables["slots"]["start"][0] == "2025-03-03T00:00"
    prices = tables["prices"].set_index(["station", "period"])["price"]
    assert prices["NA", "2025-03-04"] == pytest.approx(result.arrays["prices"][2, 1])
    types = tables["types"]
    for side in ("spatial", "temporal"):
        total = types["served"] @ types[f"{side}_cost_per_head"]
        assert total == pytest.approx(result.summary[f"{side}_cost"], rel=1e-6)


def test_the_longest_trip_and_wait_pass_over_the_solvers_traces(config, result):
    study = load_study(load_config(config))
    used = primal_lp(study.problem).plan > 1e-9
    lengths = np.linalg.norm(study.point_xy[:, None] - study.station_xy, axis=-1)
    for j, row in result.tables["access_by_type"].iterrows():
        assert row["travel_max"] == pytest.approx(lengths[used[:, j].any(-1)].max(), rel=1e-3)
        assert row["waiting_max"] == np.flatnonzero(used[:, j].any((0, 1)))[-1]


def test_bookings_exceed_nothing(result):
    bookings, stated = result.tables["bookings"], result.summary["bookings"]
    capacity = {"007": 60.5, "../up": 80, "NA": 84.5}
    for (station, _), count in bookings.groupby(["station", "period"])["count"].sum().items():
        assert count <= capacity[station]
    for (area, kind), count in bookings.groupby(["area", "type"])["count"].sum().items():
        assert count <= (150 if kind == "young" else 50 + 20 * int(area))
    assert bookings["count"].sum() == stated["booked"] == 4 * (60 + 80 + 84)
    assert stated["loss"] == pytest.approx(result.summary["upper_bound"] - stated["welfare"])
    assert 0 < stated["loss"] < 0.01 * result.summary["welfare"]


def assert_totals_agree(result):
    tables, summary = result.tables, result.summary
    summed = ("flows", "schedule", "prices", "catchments", "stations", "types", "access_by_area")
    for name in summed:
        assert tables[name]["served"].sum() == pytest.approx(summary["served"], rel=1e-6), name
    assert result.arrays["schedule"].sum() == pytest.approx(summary["served"])
    types = tables["types"]
    assert (types["served"] + types["unserved"]).tolist() == pytest.approx(list(types["demand"]))
    costs = [types["served"] @ types[f"{side}_cost_per_head"] for side in ("spatial", "temporal")]
    assert costs == pytest.approx([summary["spatial_cost"], summary["temporal_cost"]], rel=1e-6)
    assert summary["welfare"] == pytest.approx(9 * summary["served"] - sum(costs), rel=1e-6)


def test_access_is_in_km_and_days(config, tmp_path, no_figures):
    keys = "spatial_cost.scale=0.5", "access={travel=[99], waiting=[0, 1], group='young'}"
    done = command(config, "--out", tmp_path / "out", *(f"--set={key}" for key in keys))
    assert done.code == 0, done.err
    result = load_result(tmp_path / "out")
    types, access = result.tables["types"], result.tables["access_by_type"]
    np.testing.assert_allclose(access["travel_mean"], 2 * types["spatial_cost_per_head"], 1e-5)
    np.testing.assert_allclose(
        access["waiting_mean"], types["temporal_cost_per_head"] / [2, 0.5] - 0.5, 1e-5
    )
    by_day = result.arrays["schedule"].sum(0).cumsum(1)
    np.testing.assert_allclose(access["waiting_within_1"], by_day[:, 1] / by_day[:, -1], atol=1e-6)
    (group,) = result.tables["access_by_group"].to_dict("records")
    assert group == pytest.approx({"group": "150", **result.summary["access"]})
    assert group["travel_within_99"] == pytest.approx(1)


def test_a_plan_is_made_again_around_its_bookings(config, result, tmp_path, no_figures):
    """A day later, and with Thursday closed."""
    booked = f"booked.file={result.folder / 'bookings.csv'}"
    keys = booked, "time.start=2025-03-04", "capacity.closed=[2025-03-06]"
    done = command(config, "--out", tmp_path / "out", *(f"--set={key}" for key in keys))
    assert done.code == 0, done.err
    again, earlier = load_result(tmp_path / "out"), result.tables["bookings"]
    assert_totals_agree(again)
    parts, columns = again.summary["replanning"], list(earlier)
    assert (parts["past"], parts["standing"]["served"], parts["conflicts"]) == (224, 448, 224)
    assert (again.summary["demand"], parts["held"]) == pytest.approx((776, 224))
    assert parts["new"]["served"] == pytest.approx(104, rel=1e-5)
    lost, bookings = earlier["period"] == "2025-03-06", again.tables["bookings"]
    assert again.tables["conflicts"][columns].values.tolist() == earlier[lost].values.tolist()
    carried = bookings.loc[bookings["status"] != "new", columns]
    assert sorted(carried.values.tolist()) == sorted(earlier[~lost].values.tolist())
    assert "224 whose bookings no longer fit" in done.out
    assert "station closed" in (again.folder / "report.html").read_text("utf-8")


def test_an_area_whose_bookings_all_stand_neither_gains_nor_loses(
    config, result, tmp_path, no_figures
):
    earlier = result.tables["bookings"]
    first = (earlier["area"] == "01") & (earlier["period"] == "2025-03-03")
    write_csv(
        earlier.assign(period=earlier["period"].mask(first, "2025-04-01")), tmp_path / "b.csv"
    )
    keys = f"booked.file={tmp_path / 'b.csv'}", "compare_policies=false"
    assert command(config, "--out", tmp_path / "out", *(f"--set={key}" for key in keys)).code == 0
    tables = compare([result, load_result(tmp_path / "out")]).tables
    areas = tables["areas"].set_index("area")
    assert areas["verdict"][["01", "02"]].tolist() == ["loses", "same"]
    rows = earlier[earlier["area"] == "02"]
    days = np.average(rows["period"].str[-1].astype(int) - 3, weights=rows["count"])
    assert areas.loc["02", ["base_waiting", "waiting"]].tolist() == pytest.approx([days, days])
    assert tables["totals"]["standing"].tolist() == [0, earlier["count"][~first].sum()]
    assert set(tables["config"]["key"]) == {"booked.file", "compare_policies", "contents of b.csv"}


def test_a_report_of_many_stations_shows_those_that_matter(config, tmp_path, monkeypatch):
    page = "study.results.page"
    for name in ("report.scene", "report.figures", page, f"{page}_map"):
        monkeypatch.setattr(f"stjax.{name}.CROWDED", 2)
    monkeypatch.setattr(f"stjax.{page}.MOST_STATIONS", 2)
    for name in ("report.scene._CHOSEN", f"{page}.LEADING"):
        monkeypatch.setattr(f"stjax.{name}", 1)
    assert command(config, "--out", tmp_path / "out").code == 0
    page, stations = (
        Page(tmp_path / "out" / "report.html"),
        load_result(tmp_path / "out").tables["stations"],
    )
    shown = [attributes["alt"] for tag, attributes in page.tags if tag == "img"]
    dearest = stations["capacity_value"].idxmax()
    assert [alt for alt in shown if alt[0].isdigit()] == [
        f"{dearest + 1}. {stations['station_name'][dearest]}"
    ]
    assert "Service areas:" not in page.text and "Mean trip of those served" in page.text
    assert "All 3 stations are in" in page.text


def test_rules_hold_in_every_table(config, tmp_path, no_figures):
    rules = "duration=2", "travel_weight=1.5", "travel_limit=1.6"
    keys = [*(f"types.old.{rule}" for rule in rules), "compare_policies=false"]
    keys.append("booked.rows=[{area='01', type='old', station='007', period=1, count=20}]")
    done = command(config, "--out", tmp_path / "out", *(f"--set={key}" for key in keys))
    assert done.code == 0, done.err
    result = load_result(tmp_path / "out")
    assert_totals_agree(result)
    best = primal_lp(load_study(result.config).problem)
    assert result.summary["replanning"]["new"]["welfare"] == pytest.approx(best.welfare, rel=2e-6)
    old, young = result.tables["types"]["served"]
    assert result.tables["stations"]["used"].sum() == pytest.approx(2 * old + young)
    assert result.tables["access_by_type"]["travel_p90"][0] <= 1.6
    bookings = result.tables["bookings"]
    places = bookings["count"] * bookings["type"].map({"old": 2, "young": 1})
    load = places.groupby([bookings["station"], bookings["period"]]).sum()
    capacity = result.tables["prices"].set_index(["station", "period"])["capacity"]
    assert (load <= capacity[load.index]).all()
    report = (result.folder / "report.html").read_text("utf-8")
    assert "No menu of slots is shown" in report and "Nobody can expect to gain" not in report


def test_policies_start_with_the_joint_plan(result):
    policies = result.tables["policies"]
    columns = ["policy", "spatial_cost", "temporal_cost", "total_cost", "uncovered_share"]
    assert list(policies)[:7] == [*columns, "uncovered_share_old", "uncovered_share_young"]
    assert policies["policy"][0] == "spatiotemporal"
    assert policies["welfare"].idxmax() == 0
    per_head = result.summary["spatial_cost"] / result.summary["served"]
    assert policies["spatial_cost"][0] == pytest.approx(per_head)


def test_service_areas_tile_the_town(result):
    features = json.loads((result.folder / "service_areas.geojson").read_text("utf-8"))["features"]
    town, globe = shapely.box(10, 50, 10.06, 50.04), pyproj.Geod(ellps="WGS84")
    for kind in TYPES:
        own = [feature for feature in features if feature["properties"]["type"] == kind]
        regions = [shapely.geometry.shape(feature["geometry"]) for feature in own]
        assert all(region.is_valid for region in regions)
        assert shapely.union_all(regions).symmetric_difference(town).area < 1e-3 * town.area
        # The signed sum also checks that rings run anticlockwise, as GeoJSON asks.
        area = sum(globe.geometry_area_perimeter(region)[0] for region in regions)
        assert area == pytest.approx(globe.geometry_area_perimeter(town)[0], rel=1e-3)
    at_first_station = [
        feature["properties"]["station"]
        for feature in features
        if shapely.geometry.shape(feature["geometry"]).contains(shapely.Point(10.011, 50.008))
    ]
    assert at_first_station == ["007", "007"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_report_is_self_contained_and_names_stay_text(result):
    page = Page(result.folder / "report.html")
    assert not {tag for tag, _ in page.tags} & {"script", "link", "iframe", "i"}
    for name in (*STATIONS.values(), *TYPES.values(), "<i>Test</i>", "Synthetic data"):
        assert name in page.text
    assert not re.search(r"\b(nan|None|inf)\b", page.text)
    targets = [f"#{attributes['id']}" for _, attributes in page.tags if "id" in attributes]
    assert {each["href"] for _, each in page.tags if "href" in each} <= set(targets)
    sections = {f"#{attributes['id']}" for tag, attributes in page.tags if tag == "h2"}
    assert {attributes["href"] for tag, attributes in page.tags if tag == "a"} == sections
    assert len(set(targets)) == len(targets)
    sources = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    embedded = {base64.b64decode(s.removeprefix("data:image/png;base64,")) for s in sources}
    maps = ("map-", "overview", "travel", "waiting", "unserved")  # the page draws these itself
    charts = (
        path for path in (result.folder / "figures").iterdir() if not path.name.startswith(maps)
    )
    assert embedded == set(map(Path.read_bytes, charts))


def test_report_and_terminal_say_why_demand_goes_unserved(first, result):
    sentence = "Of 1,000 people, 100 go unserved because there is no capacity left"
    assert sentence in first.out
    assert sentence in Page(result.folder / "report.html").text


def test_each_type_has_a_map_and_each_station_a_schedule(result):
    figures = sorted((result.folder / "figures").glob("[ms]*.png"))
    stems = ["map-1-old", "map-2-young", "schedule-1-007", "schedule-2-up", "schedule-3-na"]
    assert [path.stem for path in figures] == stems
    with Image.open(figures[-1]) as image:
        pixels = np.asarray(image.convert("RGB"), int)
    for colour in ((0, 0x72, 0xB2), (0xE6, 0x9F, 0)):
        assert (np.abs(pixels - colour).max(-1) < 16).mean() > 0.02


def test_workbook_holds_no_formula(result):
    book = openpyxl.load_workbook(result.folder / "plan.xlsx")
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"s", "n", "d"}
    assert [cell.value for cell in book["stations"]["A"]] == ["station", *STATIONS]
    assert book["bookings"].max_row == len(result.tables["bookings"]) + 1


def test_a_budget_is_allocated_and_valued(config, tmp_path, no_figures):
    changes = ("budget.total=2.4", "compare_policies=false")
    done = command(config, "--out", tmp_path / "o", "--set", changes[0], "--set", changes[1])
    assert done.code == 0, done.err
    result, problem = load_result(tmp_path / "o"), load_study(load_config(config)).problem
    low, high = (primal_lp(problem, budget=budget) for budget in (2.4, 2.4 + 1e-5))
    assert result.summary["welfare"] == pytest.approx(low.welfare, rel=2e-6)
    np.testing.assert_allclose(result.tables["stations"]["scale"], low.scale, atol=1e-3)
    marginal = result.tables["sensitivities"].set_index("quantity")["marginal_welfare"]
    assert marginal["budget"] == pytest.approx((high.welfare - low.welfare) / 1e-5, rel=1e-3)
    assert "policies" not in result.tables
    even = primal_lp(problem.replace(capacity=0.8 * problem.capacity)).plan.sum()
    assert result.summary["budget"]["even_spread"]["served"] == pytest.approx(even, rel=1e-4)
    more = f"gives {result.summary['served'] - even:.1f} more people served"
    assert more in Page(result.folder / "report.html").text


def test_a_plan_that_serves_nobody_is_still_reported(config, tmp_path):
    done = command(config, "--out", tmp_path / "o", "--set", "reward=0")
    assert done.code == 0, done.err
    result = load_result(tmp_path / "o")
    assert result.summary["served"] == pytest.approx(0, abs=1e-6)
    assert result.tables["bookings"].empty
    text = Page(result.folder / "report.html").text
    assert not re.search(r"\b(nan|None|inf)\b", text)
    assert "1,000 go unserved because even their best trip and wait would cost" in text


def test_a_failed_solve_gives_its_gap_and_writes_nothing(config, earlier):
    before = snapshot(earlier.parent)
    done = command(config, "--out", earlier, "--overwrite", "--set", "solver.max_steps=1")
    assert done.code == 1
    low, high = map(float, re.search(r"between (\S+) and (\S+)\.\n", done.err).groups())
    assert low < load_result(earlier).summary["welfare"] < high
    assert float(re.search(r"gap is (\S+)", done.err)[1]) > 1e-6
    assert snapshot(earlier.parent) == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "rewrad=1"], "'reward'"),
        (["--set", "stations.file=absent.csv"], "absent.csv"),
        (["--device", "quantum"], "quantum"),
        (["--processes", "2"], "go together"),
        (["--coordinator", "localhost", "--processes", "2", "--process-id", "0"], "HOST:PORT"),
        (["--coordinator", "localhost:1", "--processes", "2", "--process-id", "2"], "from 0"),
        (["--distributed"], "srun"),
        pytest.param(
            ["--device", "gpu"],
            "finds no GPU",
            marks=pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU"),
        ),
    ],
)
def test_mistakes_are_named(config, tmp_path, monkeypatch, arguments, message):
    monkeypatch.delenv("SLURM_STEP_NODELIST", raising=False)
    done = command(config, "--out", tmp_path / "o", *arguments)
    assert done.code == 2
    assert message in done.err
    assert not list(tmp_path.iterdir())


def test_an_earlier_result_is_replaced_only_with_the_flag(config, earlier, no_figures):
    before = snapshot(earlier.parent)
    done = command(config, "--out", earlier)
    assert (done.code, "--overwrite" in done.err) == (2, True)
    assert snapshot(earlier.parent) == before
    again = earlier / "config.toml"
    assert command(again, "--out", earlier, "--overwrite", "--set", "reward=12").code == 0
    assert load_result(earlier).config.reward == 12
    assert list(earlier.parent.iterdir()) == [earlier]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("figures/mine.png", "", "would delete 'figures/mine.png'"),
        ("summary.json", '{"format_version": 1, "files": []}', "is not a result"),
        ("summary.json", "[", "is not a result"),
    ],
)
def test_other_peoples_files_are_never_deleted(config, earlier, name, text, message):
    (earlier / name).write_text(text)
    before = snapshot(earlier.parent)
    done = command(config, "--out", earlier, "--overwrite")
    assert (done.code, message in done.err) == (2, True)
    assert snapshot(earlier.parent) == before


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (KeyboardInterrupt(), 130, "Interrupted."),
        (MemoryError(), 3, "Out of memory"),
        (jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 8 GiB"), 3, "Out of memory"),
        (jax.errors.JaxRuntimeError("INTERNAL: Out of memory allocating"), 3, "Out of memory"),
        (ValueError("RESOURCE_EXHAUSTED: Out of memory"), 3, "Out of memory"),
    ],
)
def test_a_stopped_solve_says_why_and_costs_no_earlier_result(
    config, earlier, monkeypatch, error, code, message
):
    monkeypatch.setattr("stjax.sweeps.decisions.solve", mock.Mock(side_effect=error))
    before = snapshot(earlier.parent)
    done = command(config, "--out", earlier, "--overwrite")
    assert (done.code, message in done.err) == (code, True)
    assert snapshot(earlier.parent) == before


def test_out_is_neither_a_file_nor_the_working_folder(config, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "Name a folder inside it" in command(config, "--out", ".", "--overwrite").err
    assert "is a file" in command(config, "--out", config, "--overwrite").err


@pytest.mark.parametrize("room", [200, 5_000, 30_000])
def test_a_disk_that_fills_up_costs_no_earlier_result(config, earlier, room):
    """A limit on file size makes real writes fail, in the tables, the workbook or the figures."""
    before, limits = snapshot(earlier.parent), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        done = command(config, "--out", earlier, "--overwrite")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert done.code == 3
    assert f"{earlier}: cannot write the result: {os.strerror(errno.EFBIG)}" in done.err
    assert snapshot(earlier.parent) == before


def test_an_unwritable_folder_is_found_before_solving(config, tmp_path, monkeypatch):
    def as_ordinary_user(folder, check=commands.check_writable, user=os.geteuid()):  # noqa: B008
        os.seteuid(user or 65534)  # permissions do not bind root
        try:
            check(folder)
        finally:
            os.seteuid(user)

    monkeypatch.setattr(commands, "check_writable", as_ordinary_user)
    (tmp_path / "locked").mkdir(mode=0o555)
    done = command(config, "--out", tmp_path / "locked" / "out")
    assert done.code == 3
    assert "cannot write the result: Permission denied" in done.err
    assert "Solving" not in done.err
