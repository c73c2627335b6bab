"""The benchmark's peers solve the same problem as the LP, and its verdicts follow its figures."""

import importlib.util
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from experiments.benchmarks import (
    commands,
    exact_peers,
    features,
    jobs,
    report,
    simplex,
    smooth_peers,
    suites,
)
from experiments.benchmarks.cities import KINDS, city, nearest_only
from experiments.benchmarks.jobs import Job, run_isolated
from stjax.io import load_result
from tests.oracles import dual_objective, primal_lp, random_problem

SIZE = (24, 3, 4, 6)


def needs(module):
    return pytest.mark.skipif(not importlib.util.find_spec(module), reason="needs the bench extra")


@pytest.mark.parametrize("kind", KINDS)
def test_cities_are_seeded_and_serve_as_much_as_their_kind_says(kind):
    problem = city(*SIZE, kind=kind)
    assert problem.shape == SIZE
    spare = 0.6 if kind == "scarce" else 1.3
    assert problem.capacity.sum() == pytest.approx(spare * problem.demand.sum())
    np.testing.assert_array_equal(problem.demand, city(*SIZE, kind=kind).demand)
    assert not np.allclose(problem.demand, city(*SIZE, kind=kind, seed=1).demand)
    coverage = primal_lp(problem).plan.sum() / problem.demand.sum()
    if kind in ("low_reward", "limited"):
        assert 0.1 < coverage < 0.9
    else:
        assert coverage == pytest.approx(min(spare, 1))


@pytest.mark.filterwarnings("ignore:.*invalid escape sequence")  # in a docstring of POT
@pytest.mark.parametrize("kind", ["preferred", "scarce", "reward_by_type", "forbidden", "closed"])
@pytest.mark.parametrize(
    "peer",
    [
        exact_peers.highs,
        pytest.param(exact_peers.ortools, marks=needs("ortools")),
        pytest.param(exact_peers.pot, marks=needs("ot")),
        pytest.param(
            lambda problem, start: simplex.lemon_loop([problem], start), marks=needs("pylmcf")
        ),
    ],
)
def test_the_layered_network_has_the_optimum_of_the_lp(peer, kind):
    problem = random_problem(0, kind, matrix=True)
    found = peer(problem, lambda: None)["welfare"]
    assert found == pytest.approx(primal_lp(problem).welfare, rel=1e-7)


@needs("pylmcf")
@pytest.mark.parametrize("margin", [0.5, 0.01])
@pytest.mark.parametrize("kind", ["grid", "scattered", "preferred", "low_reward"])
def test_the_pruned_simplex_has_the_optimum_of_the_lp(kind, margin, monkeypatch):
    monkeypatch.setattr(simplex, "COARSEST_CELLS", 8)  # so that there are three levels
    monkeypatch.setattr(simplex, "FIRST_MARGIN", margin)
    problem = city(144, *SIZE[1:], kind=kind)
    found = simplex.pruned(problem, lambda: None)
    assert found["welfare"] == pytest.approx(primal_lp(problem).welfare, rel=1e-6)
    assert found["solves"] >= 3 + (margin < 0.5)  # a margin that is too narrow is noticed


@pytest.mark.filterwarnings("ignore:JAXopt is no longer maintained")
@pytest.mark.parametrize(
    "peer", [smooth_peers.lbfgs, pytest.param(smooth_peers.ott, marks=needs("ott"))]
)
def test_smoothed_peers_come_down_to_the_optimum_of_the_lp(peer):
    problem = random_problem(0, "reward_by_type")
    optimum = primal_lp(problem).welfare
    with jax.numpy_rank_promotion("allow"):  # OTT-JAX relies on it
        found = peer(problem, lambda: None, seconds=120, target=optimum * (1 + 1e-4))["welfare"]
    assert optimum * (1 - 1e-12) <= found <= optimum * (1 + 1e-4)


def test_the_network_of_listed_pairs_has_the_optimum_of_the_lp():
    problem = nearest_only(city(*SIZE), 2)
    found = simplex.lemon_loop([problem], lambda: None)["welfare"]
    assert found == pytest.approx(primal_lp(problem).welfare, rel=1e-7)


def test_the_direct_objective_is_the_smoothed_dual():
    problem, eta = random_problem(0), np.random.default_rng(0).uniform(0, 25, (4, 3))
    found = smooth_peers.direct_objective(problem, eta, 0.3)
    assert found == pytest.approx(dual_objective(problem, eta, 0.3), rel=1e-12)


def test_a_job_runs_in_its_own_process_and_stops_at_its_memory_cap():
    job = Job("highs", SIZE)
    result = run_isolated(job, seconds=300, memory=2**33)
    assert result["welfare"] == pytest.approx(primal_lp(city(*SIZE)).welfare, rel=1e-9)
    assert 2**25 < result["peak_bytes"] < 2**31
    assert run_isolated(job, seconds=300, memory=2**25) == {"status": "over 0.0312 GiB"}


def test_the_release_is_unpacked_unless_history_is_missing(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(jobs, "RELEASE", "0" * 40)
        assert jobs.unpack_release(tmp_path) is None
    if jobs.unpack_release(tmp_path) is None:
        pytest.skip("this checkout lacks the release's commit")
    assert (tmp_path / "stjax/sweeps/sweep.py").is_file()


def invented(job, **_):
    if job.method == "highs":
        return {"status": "over 15 s"}
    if job.size == suites.FULL.country:
        return {"status": "refused: too large"}
    seconds = 4.0 if job.release else {"simplex": 12.0, "lemon_loop": 1.2}.get(job.method, 1.0)
    facts = {"status": "ok", "seconds": seconds, "peak_bytes": 2**30 * (1 if job.release else 1.5)}
    facts |= {"shape": job.size, "net_welfare": 100.0 - (job.method == "locate"), "gap": 1e-7}
    facts |= {"cost_excess": 2e-3, "bound_shortfall": 2e-3}
    if job.method in suites.PEERS:
        return facts | {"welfare": 98.0 if job.method == "pot" else 100.0, "build_seconds": 1.0}
    facts |= {"first_seconds": 10 * seconds, "gradient_seconds": 1.25, "pandas_seconds": 0.5}
    return facts | {"welfare": 100, "upper_bound": 101, "total_cost": 50}


def report_of(names, release):
    run = suites.Run(suites.FULL, {}, "cpu", 2**34, release)
    run.take(names, measured=id)
    return run.results, report.markdown(run.plan, run.results, {})


def test_the_report_follows_the_measurements(monkeypatch, tmp_path):
    monkeypatch.setattr(suites, "run_isolated", invented)
    names = ["commands", "batch", "first-call", "table", "peers", "stations", "scaling", "country"]
    results, text = report_of(
        [*names, "listed", "siting", "scenarios", "extensive"], release=tmp_path
    )
    assert results[Job("pot", suites.FULL.small).key]["error"] == 2 / 50
    for row in [
        "times as fast as a loop over LEMON | 1.2 | ≥ 1 | yes",
        "with gradients, over the values' time | 1.25 | ≤ 1.3 | yes",
        "First call over the release's at 100 × 3 × 5 × 12 | 0.25 | ≤ 1 | yes",
        "over that without, at 160,000 × 4 × 21 × 300 | 1 | ≤ 0.2 | **no**",
        "20 sizes from 2,000 to 4,000 points, over the release's time | 0.25 | ≤ 1 | yes",
        "city.toml`, over the release's time | 0.25 | ≤ 1 | yes",
        "geometric mean of times over the release's | 0.25 | ≤ 0.333333 | yes",
        "10 listed, over 1.5 times LEMON's time plus 0.5 s | 5 | ≤ 1 | **no**",
        "5,000,000 pairs, over the time of `pandas.read_csv` | 2 | ≤ 5 | yes",
        "simplex at 40,000 × 2 × 1,000 × 14 | 12 | ≥ 10 | yes",
        "simplex at 160,000 × 4 × 21 × 300 | 12 | ≥ 20 | **no**",
        "Peak memory over the release's at 10,000,000 × 4 × 21 × 300 | 1.5 | ≤ 1 | **no**",
        "Peak GiB at 1,000,000 × 2 × 10,000 × 14 | refused: too large | ≤ 4 | not shown",
        "open 10: net welfare below HiGHS's, over total cost | 0.02 | ≤ 0.001 | **no**",
        "capb 5000: cost above the least | 0.002 | ≤ 0.001 | **no**",
        "capb 5000: bound below the least cost | 0.002 | ≤ 0.01 | yes",
        "100 scenarios: time over that of a tenth of them | 1 | ≤ 12 | yes",
        "| `solve` | 2,500 × 4 × 21 × 300 | 10 (40) | 1 (4) | 1.50 (1.00) |",
        "| 1,024 of 100 × 3 × 5 × 12 | A loop over LEMON | stjax |",
    ]:
        assert row in text
    assert "float32" not in text
    report.plot_scaling(suites.FULL, results, tmp_path / "scaling.png")
    assert (tmp_path / "scaling.png").read_bytes().startswith(b"\x89PNG")


def test_without_the_release_its_targets_say_so(monkeypatch):
    monkeypatch.setattr(suites, "run_isolated", invented)
    _, text = report_of(["commands"], release=None)
    assert "not run: this checkout lacks commit 71e40b0 | ≤ 1 | not shown" in text


def test_a_feature_module_becomes_a_table(monkeypatch, tmp_path):
    rows = [{"Work": "small", "Ratio": 1.23456}, {"Work": "large", "Steps": 12345.6}]
    module = SimpleNamespace(TITLE="Trial", measure=lambda quick: rows[: 1 if quick else 2])
    monkeypatch.setitem(sys.modules, f"{features.__name__}.trial", module)
    features.write("trial", False, tmp_path / "trial.md")
    assert (tmp_path / "trial.md").read_text() == (
        "## Trial\n\n| Work | Ratio | Steps |\n| --- | --- | --- |\n"
        "| small | 1.23 |  |\n| large |  | 12,346 |\n"
    )
    assert not set(features.NAMES) & {*suites.SUITES, *suites.ON_REQUEST}


@pytest.mark.stress
def test_a_country_goes_from_its_tables_to_a_small_report(tmp_path):
    measured = commands.run_listed((6_000, 2, 600, 7), tmp_path)
    assert measured["gap"] <= 1e-6
    assert measured["report_bytes"] < 4 * 2**20
    result = load_result(tmp_path / "out")
    assert result.summary["bookings"]["booked"] == pytest.approx(result.summary["served"], rel=1e-5)
    # Some towns are short of places. The solver's traces elsewhere are not listed as unserved.
    left_out = result.tables["unserved"]["unserved"]
    assert left_out.sum() == pytest.approx(
        result.summary["demand"] - result.summary["served"], abs=1
    )
    assert left_out.min() > 1e-3
