"""The benchmark's peers solve the same problem as the LP, and its verdicts follow its figures."""

import importlib.util

import jax
import numpy as np
import pytest

from experiments.benchmarks import exact_peers, report, smooth_peers, suites
from experiments.benchmarks.cities import KINDS, city
from experiments.benchmarks.jobs import Job, run_isolated
from tests.oracles import dual_objective, primal_lp, random_problem

SIZE = (24, 3, 4, 6)


def needs(module):
    return pytest.mark.skipif(not importlib.util.find_spec(module), reason="needs the bench extra")


@pytest.mark.parametrize("kind", KINDS)
def test_cities_are_seeded_and_serve_everyone_unless_the_reward_is_low(kind):
    problem = city(*SIZE, kind=kind)
    assert problem.shape == SIZE
    assert problem.capacity.sum() == pytest.approx(1.3 * problem.demand.sum())
    np.testing.assert_array_equal(problem.demand, city(*SIZE, kind=kind).demand)
    assert not np.allclose(problem.demand, city(*SIZE, kind=kind, seed=1).demand)
    coverage = primal_lp(problem).plan.sum() / problem.demand.sum()
    assert 0.1 < coverage < 0.9 if kind == "low_reward" else coverage == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:.*invalid escape sequence")  # in a docstring of POT
@pytest.mark.parametrize("kind", ["preferred", "scarce", "reward_by_type", "forbidden", "closed"])
@pytest.mark.parametrize(
    "peer",
    [
        exact_peers.highs,
        pytest.param(exact_peers.ortools, marks=needs("ortools")),
        pytest.param(exact_peers.pot, marks=needs("ot")),
    ],
)
def test_the_layered_network_has_the_optimum_of_the_lp(peer, kind):
    problem = random_problem(0, kind, matrix=True)
    found = peer(problem, lambda: None)["welfare"]
    assert found == pytest.approx(primal_lp(problem).welfare, rel=1e-7)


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


def test_the_report_follows_the_measurements(monkeypatch, tmp_path):
    def invented(job, **_):
        if job.method == "highs":
            return {"status": "over 20 s"}
        seconds = {"stjax": 1.0, "ortools": 5.0}.get(job.method, 9.0)
        facts = {"status": "ok", "seconds": seconds, "peak_bytes": 2**30, "shape": job.size}
        if job.method != "stjax":
            return facts | {"welfare": 98.0, "build_seconds": 1.0}
        return facts | {"welfare": 100, "upper_bound": 101, "total_cost": 50, "first_seconds": 4}

    monkeypatch.setattr(suites, "run_isolated", invented)
    plan, results = suites.FULL, {}
    suites.run(plan, ["targets", "scaling"], results, device="cpu", memory=2**34, measured=id)
    _, small, large, _ = plan.rows
    assert results[Job("pot", small).key]["error"] == 2 / 50
    assert results[Job("highs", small).key]["status"] == "not run: over 20 s on a smaller network"
    assert results[Job("ott", large).key]["status"] == "not run: needs over 90 GiB"
    text = report.markdown(plan, results, {})
    assert "OR-Tools at 2,500 × 4 × 21 × 300 | 5 | ≥ 2 | yes" in text
    assert "OR-Tools at 160,000 × 4 × 21 × 300 | 5 | ≥ 20 | **no**" in text
    assert "float32" not in text
    report.plot_scaling(plan, results, tmp_path / "scaling.png")
    assert (tmp_path / "scaling.png").read_bytes().startswith(b"\x89PNG")
