"""`[scenarios]` from the config to the report, against linear programs."""

from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from stjax.io import load_config, load_study
from tests.cli.studies import run, stjax_command, write_study
from tests.oracles import primal_lp

NAMES = ["<b>calm", "=surge", "007"]
WEIGHTS = np.array([0.5, 0.3, 0.2])
FACTORS = """\
scenario,area,type,factor,weight
<b>calm,,,0.5,5
=surge,-North,,3.5,3
=surge,,young,0.4,
007,04,old,2.5,2
"""
TABLE, BUDGET = "scenarios.file=factors.csv", "budget.total=3.2"
DRAWS = [f"scenarios.{key}" for key in ("draws=3", "spread=0.6", "correlation_length=1")]
DRAWS += ["scenarios.fresh_draws=5"]
CLOSE = {"abs": 0.02}  # in welfare, which is about 5,000


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = write_study(tmp_path_factory.mktemp("study"))
    (path.parent / "factors.csv").write_text(FACTORS)
    path.write_text(path.read_text().replace("compare_policies = true", ""))
    return path


@pytest.fixture(scope="module")
def study(config):
    return load_study(load_config(config))


@pytest.fixture(scope="module")
def demands(study):
    factors = np.ones((3, 4, 2))
    factors[0] *= 0.5
    factors[1, 0] *= 3.5
    factors[1, :, 1] *= 0.4
    factors[2, 3, 0] *= 2.5
    return factors[:, study.area_of_point] * np.asarray(study.problem.demand)


@pytest.fixture(scope="module")
def bought(config):
    return run(config, config.parent / "out", TABLE, BUDGET)


def extensive_form(problem, demands, weights, budget):
    """One linear program, in which each scenario has its own types and periods."""
    blocks = np.kron(np.eye(len(weights)), np.ones(problem.temporal_cost.shape))
    whole = problem.replace(
        demand=np.hstack([w * demand for w, demand in zip(weights, demands, strict=True)]),
        capacity=np.hstack([w * problem.capacity for w in weights]),
        temporal_cost=np.where(blocks, np.tile(problem.temporal_cost, [len(weights)] * 2), np.inf),
    )
    return primal_lp(whole, budget=budget)


def optima(problem, demands, scale=(1, 1, 1), **budget):
    capacity = np.asarray(scale)[:, None] * np.asarray(problem.capacity)
    return [primal_lp(problem.replace(demand=d, capacity=capacity), **budget) for d in demands]


def welfare(*arguments, **budget):
    return np.array([optimum.welfare for optimum in optima(*arguments, **budget)])


def test_the_capacity_and_the_standard_figures_are_those_of_linear_programs(bought, study, demands):
    result, problem = bought[1], study.problem
    risk, stations = result.summary["scenarios"], result.tables["stations"]
    best = extensive_form(problem, demands, WEIGHTS, 3.2).welfare
    assert best - 0.02 <= risk["expected_welfare"] <= best + 1e-6 <= risk["upper_bound"] + 2e-6
    table = result.tables["scenarios"]
    assert list(table["scenario"]) == NAMES and list(table["weight"]) == pytest.approx(WEIGHTS)
    each = welfare(problem, demands, stations["scale"])
    assert list(table["welfare"]) == pytest.approx(each, **CLOSE)

    mean = [np.tensordot(WEIGHTS, demands, 1)]
    for_mean = welfare(problem, mean, stations["scale_if_mean"])
    assert for_mean == pytest.approx(welfare(problem, mean, budget=3.2), **CLOSE)
    gain = best - WEIGHTS @ welfare(problem, demands, stations["scale_if_mean"])
    foresight = WEIGHTS @ welfare(problem, demands, budget=3.2) - best
    assert gain > 1 and risk["gain_over_mean"] == pytest.approx(gain, **CLOSE)
    assert foresight > 1 and risk["value_of_information"] == pytest.approx(foresight, **CLOSE)
    assert risk["fresh"] is None


def test_the_ordinary_plan_is_for_the_demand_as_read(bought, study):
    done, result = bought
    (expected,) = welfare(study.problem, [study.problem.demand], result.tables["stations"]["scale"])
    assert result.summary["welfare"] == pytest.approx(expected, **CLOSE)
    assert result.summary["demand"] == pytest.approx(1000)
    assert "Over 3 scenarios:" in done.out and "For the demand as it was read" in done.out
    page = (result.folder / "report.html").read_text("utf-8")
    for part in ("the demand as it was read", "Value of perfect information", "&lt;b&gt;calm"):
        assert part in page
    assert 'alt="The spread of outcomes"' in page and "no plan within the budget" not in page
    assert "'=surge" in (result.folder / "scenarios.csv").read_text("utf-8")


@pytest.mark.usefixtures("no_figures")
def test_without_a_budget_the_given_capacity_is_tested(config, study, demands, bought, tmp_path):
    _, result = run(config, tmp_path / "out", TABLE)
    risk, best = result.summary["scenarios"], optima(study.problem, demands)
    each, served = np.array([(o.welfare, o.plan.sum()) for o in best]).T
    assert risk["expected_welfare"] == pytest.approx(WEIGHTS @ each, **CLOSE)
    assert risk["gain_over_mean"] is None and risk["value_of_information"] is None
    tenths = np.sort(np.repeat(each, [5, 3, 2]))
    expected = [tenths.mean(), tenths.std(), tenths[0], *tenths[[0, 4, 8]], tenths[-1]]
    assert list(risk["welfare"].values()) == pytest.approx(expected, **CLOSE)
    unserved = demands.sum((1, 2)) - served
    assert risk["unserved"]["mean"] == pytest.approx(WEIGHTS @ unserved, abs=0.01)
    by_type = result.tables["scenario_types"].groupby("scenario", sort=False)["unserved"].sum()
    assert list(by_type) == pytest.approx(unserved, abs=0.01)

    share = np.array([o.plan.sum((0, 1, 3)) for o in best]) / np.sum(result.arrays["capacity"], 1)
    by_station, full = result.tables["scenario_stations"], WEIGHTS @ (share > 0.99)
    assert list(by_station["used_share"]) == pytest.approx(share.ravel(), abs=1e-3)
    assert list(result.tables["stations"]["full_probability"]) == pytest.approx(full)
    assert 0 < full.min() < 1

    out = tmp_path / "changes"
    assert stjax_command("compare", result.folder, bought[1].folder, "--out", out).code == 0
    expected = [each.summary["scenarios"]["expected_welfare"] for each in (result, bought[1])]
    assert list(pd.read_csv(out / "totals.csv")["expected_welfare"]) == pytest.approx(expected)


@pytest.mark.usefixtures("no_figures")
def test_a_drawn_choice_is_scored_on_fresh_draws(config, tmp_path):
    done, result = run(config, tmp_path / "out", *DRAWS, BUDGET)
    study, stations = load_study(result.config), result.tables["stations"]
    factors = np.array([study.uncertainty.turnout.draw(k, fresh=True) for k in range(5)])
    demands = factors[:, study.area_of_point] * np.asarray(study.problem.demand)
    own, other = (welfare(study.problem, demands, stations[k]) for k in ("scale", "scale_if_mean"))
    fresh = result.summary["scenarios"]["fresh"]
    for name, sample in (("welfare", own), ("gain_over_mean", own - other)):
        interval = stats.t.interval(0.95, 4, sample.mean(), stats.sem(sample))
        assert list(fresh[name].values()) == pytest.approx([sample.mean(), *interval], **CLOSE)
    assert "on 5 further draws (95% interval" in done.out
    assert "95% confidence interval" in (result.folder / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("budget", "what"), [([BUDGET], "The choice of capacity"), ([], "The solve")]
)
def test_a_solve_that_fails_is_named_and_nothing_is_written(config, tmp_path, budget, what):
    flags = (f"--set={each}" for each in (TABLE, "solver.max_steps=1", *budget))
    done = stjax_command("run", config, "--out", tmp_path / "out", *flags)
    assert done.code == 1 and f"{what} did not converge" in done.err
    assert not (tmp_path / "out").exists()


def test_check_shows_the_scenarios(config, demands):
    out = stjax_command("check", config, "--set", TABLE).out
    assert "3 ('<b>calm', '=surge', '007'), with a demand from 500 to 1,195" in out
    assert f"a mean of {WEIGHTS @ demands.sum((1, 2)):.6g}" in out


@pytest.mark.stress
@pytest.mark.parametrize("budget", [3.2, None])
@pytest.mark.usefixtures("no_figures")
def test_a_sweep_gives_expected_welfare_and_its_derivative(
    config, study, demands, tmp_path, budget
):
    settings = [TABLE, "sweep.values.reward=[9.0]", *([BUDGET] if budget else [])]
    done = stjax_command("sweep", config, "--out", tmp_path, *(f"--set={s}" for s in settings))
    assert done.code == 0, done.out
    row = pd.read_csv(tmp_path / "sweep.csv").iloc[0]
    best = extensive_form(study.problem, demands, WEIGHTS, budget)
    assert row["welfare"] == pytest.approx(best.welfare, **CLOSE)
    assert row["demand"] == pytest.approx(WEIGHTS @ demands.sum((1, 2)))
    assert [row["served"], row["d_welfare/d_reward"]] == pytest.approx(
        [best.plan.sum()] * 2, abs=0.1
    )


@pytest.mark.stress
@pytest.mark.usefixtures("no_figures")
def test_durations_count_towards_how_full_a_station_is(config, tmp_path):
    _, result = run(config, tmp_path / "out", TABLE, BUDGET, "types.old.duration=2")
    study, scale = load_study(result.config), result.tables["stations"]["scale"]
    best = optima(study.problem, study.uncertainty.scenarios.demand, scale)
    used = np.array([[2, 1] @ optimum.plan.sum((0, 3)) for optimum in best])
    assert list(result.tables["scenario_stations"]["used"]) == pytest.approx(used.ravel(), abs=0.5)


@pytest.mark.stress
@pytest.mark.usefixtures("no_figures")
def test_toronto_has_the_documented_figures(toronto_data, tmp_path):
    config = Path(__file__).parents[2] / "configs" / "toronto_scenarios.toml"
    risk = run(config, tmp_path / "out")[1].summary["scenarios"]
    assert risk["gap"] <= 1e-6
    # With so high a reward, people go unserved only once every dose is used.
    assert risk["unserved"]["most"] == pytest.approx(risk["demand"]["most"] - 1_800_000, rel=1e-5)
    assert risk["unserved"]["mean"] == pytest.approx(30_000, abs=500)
    assert risk["value_of_information"] / 1_650_000 == pytest.approx(0.11, abs=0.005)
    gain = risk["fresh"]["gain_over_mean"]
    assert risk["gain_over_mean"] > 0 and gain["low"] < 0 < gain["high"]


@pytest.mark.stress
@pytest.mark.usefixtures("no_figures")
def test_hundreds_of_small_draws_are_solved_in_batches(config, tmp_path):
    _, result = run(config, tmp_path / "out", *DRAWS, "scenarios.draws=300")
    study = load_study(result.config)
    expected = welfare(study.problem, study.uncertainty.scenarios.demand[::30])
    assert list(result.tables["scenarios"]["welfare"][::30]) == pytest.approx(expected, **CLOSE)


@pytest.mark.stress
@pytest.mark.usefixtures("no_figures")
def test_smoothing_applies_to_every_scenario(config, bought, tmp_path):
    _, result = run(config, tmp_path / "out", TABLE, BUDGET, "solver.smoothing=0.1")
    exact, smoothed = (each.summary["scenarios"] for each in (bought[1], result))
    assert smoothed["expected_welfare"] < exact["expected_welfare"] - 1 < smoothed["upper_bound"]


@pytest.mark.stress
@pytest.mark.usefixtures("no_figures")
def test_a_sweep_of_the_spread_keeps_its_random_numbers(config, tmp_path):
    settings = [*DRAWS, BUDGET, "sweep.values={'scenarios.spread'=[0.3, 0.31]}"]
    done = stjax_command("sweep", config, "--out", tmp_path, *(f"--set={s}" for s in settings))
    assert done.code == 0, done.out
    table = pd.read_csv(tmp_path / "sweep.csv")
    slope = np.diff(table["welfare"])[0] / 0.01
    assert table["d_welfare/d_scenarios.spread"].mean() == pytest.approx(slope, rel=0.02)


def test_a_scenario_that_fails_is_named(config, tmp_path, monkeypatch):
    monkeypatch.setattr("stjax.sweeps.rows.solve_case", mock.Mock(side_effect=RuntimeError("No.")))
    done = stjax_command("run", config, "--out", tmp_path / "out", f"--set={TABLE}")
    assert done.code == 1 and "Planning scenario '<b>calm' did not converge" in done.err
    assert not (tmp_path / "out").exists()
