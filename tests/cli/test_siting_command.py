"""`[siting]` from the config to the report, against the linear program of every choice."""

import itertools
import threading
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from stjax.design.locate import Siting
from stjax.io import load_config, load_study
from stjax.study.features.siting import selection
from stjax.study.running import Runner
from tests.cli.studies import STATIONS, run, stjax_command, write_study
from tests.oracles import primal_lp

IDS = list(STATIONS)
RENT = 40.0


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = write_study(tmp_path_factory.mktemp("study"))
    sections = f"""
[siting]
count = 2
opening_cost = {RENT}
tolerance = 1e-5

[sweep.values]
"siting.count" = [1, 2, 3]
"siting.opening_cost" = [{RENT}]
"""
    path.write_text(path.read_text() + sections)
    return path


@pytest.fixture(scope="module")
def welfare(config):
    """That of each set of stations, before opening costs."""
    problem = load_study(load_config(config)).problem
    return {
        chosen: primal_lp(problem.replace(capacity=problem.capacity * mask)).welfare
        for count in range(4)
        for chosen in itertools.combinations(range(3), count)
        for mask in [np.isin(range(3), chosen)[:, None]]
    }


def best(welfare, count):
    net = {chosen: w - RENT * len(chosen) for chosen, w in welfare.items() if len(chosen) <= count}
    return max(net, key=net.get), net


@pytest.fixture(scope="module")
def first(config):
    return run(config, config.parent / "out")


def test_the_choice_and_its_swaps_are_those_of_enumeration(first, welfare):
    (done, result), (chosen, net) = first, best(welfare, 2)
    siting, table = result.summary["siting"], result.tables["candidates"]
    assert (done.code, siting["status"]) == (0, "converged")
    assert siting["open"] == [IDS[i] for i in chosen] == list(table["station"][table["open"]])
    assert siting["net_welfare"] == pytest.approx(net[chosen], rel=1e-6)
    assert net[chosen] <= siting["upper_bound"] <= net[chosen] * (1 + 1e-5)
    assert result.summary["welfare"] == pytest.approx(welfare[chosen], rel=1e-6)
    assert set(result.tables["bookings"]["station"]) == set(siting["open"])
    assert table["proved"].all() and (table["capacity"] > 0).all()
    for i, row in table.iterrows():
        moves = {
            tuple(set(other) ^ set(chosen) ^ {i}): value - net[chosen]
            for other, value in net.items()
            if i in set(other) ^ set(chosen) and len(set(chosen) - set(other)) == 1
        }
        partner = max(moves, key=moves.get)
        assert row["swap_station"] == "".join(IDS[k] for k in partner)
        assert row["swap_gain"] == pytest.approx(moves[partner], abs=0.02)
        assert row["swap_bound"] >= moves[partner]


@pytest.mark.usefixtures("no_figures")
def test_the_choice_is_set_against_today_and_the_runner_up(config, first, welfare, tmp_path):
    _, result = run(config, tmp_path / "out", "siting.today=['007']")
    siting, (chosen, net) = result.summary["siting"], best(welfare, 2)
    second = max(net.keys() - {chosen}, key=net.get)
    assert siting["runner_up"]["open"] == [IDS[i] for i in second]
    problem = load_study(result.config).problem
    others = {"chosen": chosen, "today": (0,), "runner_up": second, "all_open": (0, 1, 2)}
    for name, stations in others.items():
        mask = np.isin(range(3), stations)[:, None]
        plan = primal_lp(problem.replace(capacity=problem.capacity * mask)).plan
        found = siting[name] or first[1].summary["siting"][name]
        wait = plan.sum((0, 1, 2)) @ np.arange(5) / plan.sum()
        assert [found["served"], found["waiting_mean"]] == pytest.approx(
            [plan.sum(), wait], rel=1e-4
        )
    page = (result.folder / "report.html").read_text("utf-8")
    more = siting["chosen"]["served"] - siting["today"]["served"]
    assert f"today's 1 station, that gives <b>{more:.0f} more people served" in page
    assert "<b>close &lt;script&gt;" in page and page.count('<circle class="new"') > 2


def test_the_terminal_and_the_report_show_the_choice(first):
    done, result = first
    assert "Choosing stations: " in done.err
    assert "2 of 3 stations, at an opening cost of 80: ../up, NA" in done.out
    page = (result.folder / "report.html").read_text("utf-8")
    assert "Which stations open" in page and page.count('<rect class="closed"') > 2
    assert "3. &lt;script&gt;" in page and "<script" not in page
    schedules = [name for name in result.summary["files"] if "/schedule-" in name]
    assert schedules == ["figures/schedule-1-up.png", "figures/schedule-2-na.png"]


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("status", ["interrupted", "exhausted"])
def test_a_search_that_misses_its_tolerance_is_still_written(
    config, welfare, tmp_path, monkeypatch, status
):
    def interrupt(_, text):
        if "Ctrl-C keeps" in text:
            raise KeyboardInterrupt

    if status == "interrupted":
        monkeypatch.setattr(Runner, "tick", interrupt)
    done, result = run(config, tmp_path / "out", "siting.tolerance=1e-14")
    siting, (chosen, net) = result.summary["siting"], best(welfare, 2)
    assert done.code == (130 if status == "interrupted" else 0)
    assert (siting["status"], siting["converged"]) == (status, False)
    found = tuple(map(IDS.index, siting["open"]))
    assert siting["net_welfare"] == pytest.approx(net[found], rel=1e-6)
    assert siting["upper_bound"] >= net[chosen]
    assert siting["message"] in done.out
    assert siting["message"] in (result.folder / "report.html").read_text("utf-8")


@pytest.mark.usefixtures("no_figures")
def test_ctrl_c_during_the_swaps_keeps_the_choice(config, first, tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(Siting, "swaps", interrupt)
    done, result = run(config, tmp_path / "out")
    skipped = dict.fromkeys(("chosen", "all_open", "runner_up"))
    assert (done.code, result.summary["siting"]) == (130, first[1].summary["siting"] | skipped)
    assert result.tables["candidates"]["swap_gain"].isna().all()


@pytest.mark.usefixtures("no_figures")
def test_bookings_stand_at_a_kept_station(config, first, tmp_path):
    booked = "booked.rows=[{area='01', type='old', station='007', period=2025-03-03, count=9}]"
    _, result = run(config, tmp_path / "out", booked, "siting.keep=['007']")
    summary, stations = result.summary, result.tables["stations"]
    assert summary["siting"]["open"][0] == "007" and stations["standing"][0] == 9
    assert summary["siting"]["net_welfare"] == pytest.approx(summary["welfare"] - 2 * RENT)
    assert list(stations["capacity"] > 0) == list(result.tables["candidates"]["open"])

    out = tmp_path / "changes"
    assert stjax_command("compare", first[1].folder, result.folder, "--out", out).code == 0
    assert list(pd.read_csv(out / "totals.csv")["opening_cost"]) == [2 * RENT] * 2


def test_it_may_be_best_to_open_nothing(config, tmp_path):
    done, result = run(config, tmp_path / "out", "siting.opening_cost=1e6")
    assert (done.code, result.summary["siting"]["open"], result.summary["served"]) == (0, [], 0)


def test_check_describes_the_request_and_names_an_impossible_one(config):
    done = stjax_command("check", config, "--set", "siting.keep=['007']")
    assert "at most 2 of the 3 stations open, 1 of them kept" in done.out
    assert "at least 420 people go unserved" in done.out  # 1,000 less 4 days of 60.5 + 84.5
    done = stjax_command("check", config, "--set", f"siting.keep={IDS}")
    assert done.code == 2 and "count allows only 2" in done.err


def test_a_sweep_of_the_count_gives_the_best_choice_of_each_size(config, welfare, tmp_path):
    done = stjax_command("sweep", config, "--out", tmp_path)
    assert done.code == 0, done.out
    table = pd.read_csv(tmp_path / "sweep.csv", keep_default_na=False)
    for count, (_, row) in enumerate(table.iterrows(), 1):
        chosen, net = best(welfare, count)
        assert row["stations"] == "; ".join(IDS[i] for i in chosen)
        assert row["welfare"] == pytest.approx(net[chosen], rel=1e-6)
        assert row["d_welfare/d_siting.opening_cost"] == pytest.approx(-len(chosen))
        assert row["d_welfare/d_siting.count"] == ""
    assert count == 3 and (tmp_path / "sweep.png").exists()


@pytest.mark.usefixtures("no_figures")
def test_a_missed_tolerance_fails_no_sweep(config, tmp_path):
    settings = "siting.tolerance=1e-14", "sweep.derivatives=false"
    done = stjax_command("sweep", config, "--out", tmp_path, *(f"--set={s}" for s in settings))
    assert done.code == 0 and "stopped short of siting.tolerance" in done.out
    assert "exhausted" in set(pd.read_csv(tmp_path / "sweep.csv")["status"])


def test_ctrl_c_in_a_sweep_ends_the_searches_under_way(config, tmp_path, monkeypatch):
    ended = threading.Event()

    def endless(problem, *, progress, **request):
        try:
            for _ in range(3000):
                ended.wait(0.01)
                progress(mock.Mock(gap=1.0, nodes=1, solves=1))
        except KeyboardInterrupt:
            ended.set()
            raise

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(selection, "locate", endless)
    monkeypatch.setattr("stjax.sweeps.parallel.wait", interrupt)
    assert stjax_command("sweep", config, "--out", tmp_path).code == 130
    assert ended.is_set()


@pytest.mark.stress
@pytest.mark.usefixtures("no_figures")
def test_toronto_within_and_without_a_time_limit(toronto_data, tmp_path):
    config = Path(__file__).parents[2] / "configs" / "toronto_siting.toml"
    done, hurried = run(config, tmp_path / "hurried", "siting.time_limit=1e-9")
    assert (done.code, hurried.summary["siting"]["status"]) == (0, "time_limit")
    assert "reached siting.time_limit" in done.out
    _, result = run(config, tmp_path / "best")
    early, siting = hurried.summary["siting"], result.summary["siting"]
    assert siting["converged"] and len(siting["open"]) == 10
    assert early["net_welfare"] <= siting["net_welfare"] <= early["upper_bound"]
    assert (result.tables["candidates"]["swap_bound"] < 0).all()
