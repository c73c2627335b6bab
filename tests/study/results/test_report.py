"""The report, the workbook and a comparison, for a road whose plans are worked out by hand.

West has 40 urgent and 60 routine people, 1 km from the Hall. East has 20 and 50, and is 2 km from
the School. Each station takes 20 a day for four days, so 10 of the 170 go without. The Hall serves
West's urgent on two days and 40 of its routine on two more. The School serves East's urgent on the
first day, and then East's 50 routine and 10 from West, who travel 8 km.
"""

import datetime as dt
import re

import openpyxl
import pandas as pd
import pytest
from markupsafe import Markup

import stjax
from stjax.cli import main
from stjax.io import Config
from stjax.report.scene import Scene

AREAS = [("West", 0, 40, 60, "Old <town>"), ("East", 10, 20, 50, "Harbour")]
CONFIG = Config(
    name="=Road",
    time={"start": "2027-03-01", "periods": 4},
    demand={
        "rows": [
            {"id": name, "x": x, "y": 0, "urgent": urgent, "routine": routine, "ward": ward}
            for name, x, urgent, routine, ward in AREAS
        ],
        "crs": "plane",
    },
    types={
        "urgent": {"name": "Urgent", "sensitivity": 2, "travel_weight": 2, "reward": 500},
        "routine": {"name": "Routine", "sensitivity": 0.1},
    },
    stations={
        "rows": [{"id": "Hall", "x": 1, "y": 0}, {"id": "School", "x": 8, "y": 0}],
        "crs": "plane",
    },
    capacity={"per_period": 20},
    access={"group": "ward"},
    solver={"method": "simplex"},
)


def write(folder, changes):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Scene, "pictures", lambda scene: [])
        stjax.run(CONFIG, changes).write(folder)
    return folder


def opening(path):
    page = path.read_text("utf-8")
    return Markup(re.search('<div class="opening">(.*?)</div>', page, re.DOTALL)[1]).striptags()


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    return write(tmp_path_factory.mktemp("road") / "short", {})


@pytest.fixture(scope="module")
def ample(short):
    changes = {"capacity.per_period": 200, "reward": 100, "access.group": None}
    return write(short.with_name("ample"), changes)


def test_the_opening_says_what_the_plan_does_in_plain_words(short):
    text = opening(short / "report.html")
    for sentence in (
        "The plan serves 160 of 170 people (94.1%).",
        "Half of all are served by 3 Mar 2027, and the last by 4 Mar 2027.",
        "They travel 1.9 km on average, and 8 km at most.",
        "They wait 1.5 days on average, and 3 days at most.",
        "from 8 hours for “Urgent” to 2.2 days for “Routine”.",
        "10 go unserved because there is no capacity left",
        "All of them are “Routine”, of whom 9.1% go without. Those left out are all in West.",
        "Every place is taken.",
        "no plan does better by more than 0.0001%.",
    ):
        assert sentence in text
    assert not re.search("welfare|price|reward|gap|cost|e-0", text)


def test_welfare_leads_only_with_real_rewards(ample):
    text = opening(ample / "report.html")
    assert "serves all 170 people" in text and "Nobody has to wait. No station is ever full" in text
    worth, cost = (60 * 500 + 110 * 100) / 170, (140 + 2 * 90 + 0.5 * (2 * 60 + 0.1 * 110)) / 170
    assert f"worth {worth:.0f} and costs {cost:.1f}" in text


def test_coverage_and_the_longest_trip_and_wait(short):
    coverage, access = (
        pd.read_csv(short / f"{name}.csv") for name in ("coverage", "access_by_type")
    )
    assert coverage["served_so_far"].tolist() == pytest.approx([40, 60, 60, 60, 0, 20, 60, 100])
    assert coverage["share_so_far"][[0, 7]].tolist() == pytest.approx([40 / 60, 100 / 110])
    assert access[["travel_max", "waiting_max"]].to_numpy().tolist() == [[2, 1], [8, 3]]


def test_the_map_has_a_view_for_each_type_and_figures_for_each_place(short):
    page = (short / "report.html").read_text("utf-8")
    views = re.findall("<label.*?>(.*?)</label>", page)
    assert views == ["Urgent", "Routine", "Mean trip", "Mean wait", "Unserved"]
    tips = [re.findall(">([^<]+)", tip) for tip in re.findall('<p role="tooltip".*?</p>', page)]
    assert [tip[0] for tip in tips] == [
        "West (Old &lt;town&gt;)",
        "East (Harbour)",
        "Hall",
        "School",
    ]
    assert tips[0][1] == "100 people, 90.0% served"
    assert tips[0][-1] == "Routine: 67% to Hall and 17% to School"
    assert tips[3][1:] == [
        "Serves 80 people",
        "Uses 100.0% of 80 places",
        "Urgent: 20",
        "Routine: 60",
    ]


def test_a_map_of_very_many_areas_has_figures_only_for_stations(tmp_path, monkeypatch):
    monkeypatch.setattr("stjax.report.maps.MOST_AREAS", 1)
    page = (write(tmp_path / "out", {}) / "report.html").read_text("utf-8")
    assert re.findall("<label.*?>(.*?)</label>", page) == ["Urgent", "Routine"]
    assert re.findall('role="tooltip".*?<b>(.*?)</b>', page) == ["Hall", "School"]


def test_the_workbook_reads_well_and_keeps_its_columns(short):
    book = openpyxl.load_workbook(short / "plan.xlsx")
    assert (book.sheetnames[0], book.active.title) == ("bookings", "summary")
    summary = list(book.active.values)
    assert (summary[0][0], book["summary"]["A1"].data_type) == ("=Road", "s")
    assert " ".join(row[0] for row in summary[1:-5]) == opening(short / "report.html")
    assert summary[-4][3:6] == ("Share served", "Mean trip (km)", "Longest trip (km)")
    assert summary[-1][:6] == pytest.approx(("Everyone", 170, 160, 160 / 170, 300 / 160, 8))
    assert {sheet.freeze_panes for sheet in book} == {"A2"}
    heading, first = book["bookings"]["D1"], book["bookings"]["D2"]
    assert (heading.value, first.value) == ("period", dt.datetime(2027, 3, 1))
    heading, first = book["stations"]["D1"], book["stations"]["D2"]
    assert (heading.value, heading.number_format) == ("used_share", ';;;"Share of places used"')
    assert first.number_format == "0.0%"


def test_the_workbooks_bookings_can_be_planned_around(short):
    booked = {"booked": {"file": str(short / "plan.xlsx"), "sheet": "bookings"}}
    assert stjax.run(CONFIG, booked).summary["replanning"]["standing"]["served"] == 160


def test_a_comparison_goes_by_the_groups_of_either_plan(short, ample, tmp_path):
    assert main(["compare", str(ample), str(short), "--out", str(tmp_path / "out")]) == 0
    groups = pd.read_csv(tmp_path / "out" / "groups.csv", index_col="group")
    assert groups["served_share_change"].to_dict() == pytest.approx(
        {"Harbour": 0, "Old <town>": -0.1}
    )
    assert groups["travel_change"].tolist() == pytest.approx([0, 160 / 90 - 1])
    assert groups["waiting_change"].tolist() == pytest.approx([100 / 70, 140 / 90])
    assert groups[["verdict", "losing_share"]].to_numpy().tolist() == [["loses", 1]] * 2
    text = opening(tmp_path / "out" / "comparison.html")
    assert "“short” has 10 fewer people served, a mean trip 460 m longer" in text
    assert "By ward, Old <town> loses most" in text
