"""Scenarios in groups, on several devices and processes, and on awkward problems."""

import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax
from experiments.benchmarks import scenarios as benchmark
from experiments.benchmarks.cities import city
from stjax.kernels.devices import Devices
from stjax.runtime.batching import Groups
from tests.awkward import FAMILIES, RULES, awkward_problem, with_rules
from tests.certificates import assert_certified
from tests.design import spread
from tests.design.extensive_form import assert_optimal, uncertain
from tests.oracles import random_problem
from tests.solvers.conftest import few_are_many, small_tiles  # noqa: F401
from tests.solvers.test_devices import finish


@pytest.mark.parametrize(("count", "limit"), [(1, 4), (7, 1), (7, 3), (8, 4), (5, 100)])
def test_groups_hold_every_scenario_once_and_in_order(count, limit):
    groups, rows = Groups.of(count, limit, Devices.of()), np.arange(2.0 * count).reshape(count, 2)
    assert groups.size <= limit and count <= groups.places < count + groups.count
    assert_allclose(groups.map(lambda row, k: k * row[::-1], rows, 3.0), 3 * rows[:, ::-1])


def launch(*arguments):
    command = [sys.executable, "-m", spread.__name__, *map(str, arguments)]
    return subprocess.Popen(command, cwd=Path(__file__).parents[2])


@pytest.fixture(scope="module")
def single():
    return spread.found(None)


def assert_agrees(path, single):
    with np.load(path) as saved:
        for found, expected in zip(saved.values(), single, strict=True):
            assert_allclose(found, expected, rtol=1e-4, atol=1e-4)
        assert_allclose(saved["arr_0"], single[0], rtol=2e-9)


@pytest.mark.stress
def test_four_devices_give_the_answer_of_one(tmp_path, single):
    finish(launch(tmp_path / "0.npz", 4))
    assert_agrees(tmp_path / "0.npz", single)


@pytest.mark.stress
def test_two_processes_give_the_answer_of_one(tmp_path, single):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    finish(*[launch(tmp_path / f"{k}.npz", 1, address, 2, k) for k in range(2)])
    for k in range(2):
        assert_agrees(tmp_path / f"{k}.npz", single)


@pytest.mark.stress
@pytest.mark.usefixtures("small_tiles")
def test_tiled_passes_in_several_groups_give_the_optimum_and_its_gradient():
    def welfare(problem, terms, mesh):
        design = stjax.allocate(problem, **terms, mesh=mesh)
        return design.expected_welfare, design

    gradient = jax.jit(jax.grad(welfare, has_aux=True), static_argnums=2)
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("points",))
    for seed in range(4):
        problem = with_rules(random_problem(seed, shape=(91, 3, 4, 4), matrix=True), seed, RULES)
        problem, terms = uncertain(problem, seed, 5)
        slopes, design = gradient(problem, terms, mesh)
        assert_optimal(design, problem, terms)
        paid = sum(
            weight * design.scenario(index).assignment()
            for index, weight in enumerate(terms["scenarios"].weights)
        )
        expected = -np.einsum("xji,j->xi", paid, problem.travel_weight)
        assert np.abs(slopes.spatial_cost - expected).sum() <= 1e-3 * np.abs(expected).sum()


@pytest.mark.stress
def test_blocks_too_large_to_factorise():
    for seed in range(2):
        problem, terms = uncertain(random_problem(seed, shape=(60, 3, 130, 2)), seed, 3)
        assert_optimal(stjax.allocate(problem, **terms), problem, terms)


@pytest.mark.stress
@pytest.mark.usefixtures("few_are_many")
def test_many_stations_with_a_list_of_edges():
    for seed in range(2):
        problem, terms = uncertain(random_problem(seed, shape=(320, 2, 40, 3)), seed, 3)
        assert_optimal(stjax.allocate(problem, **terms), problem, terms)


@pytest.mark.stress
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("shape", "count"), [((24, 3, 4, 6), 5), ((10, 2, 5, 3), 40)])
def test_awkward_problems(family, shape, count):
    for seed in range(8):
        problem, terms = uncertain(awkward_problem(seed, family, shape), seed, count)
        assert_optimal(stjax.allocate(problem, **terms), problem, terms)


@pytest.mark.stress
def test_a_city_with_a_hundred_turnouts_is_certified_in_few_steps():
    for seed in range(3):
        problem = city(400, 3, 10, 12, seed=seed)
        places, futures = problem.capacity.sum(axis=1), benchmark.turnouts(problem, 100, seed)
        design = stjax.allocate(problem, budget=places.sum(), unit_cost=places, scenarios=futures)
        assert design.gap <= 1e-6 and design.steps < 200
        assert_certified(design.scenario(seed), 1e-6)


@pytest.mark.stress
def test_the_benchmark_gives_highs_the_same_problem():
    problem, starts = city(100, 2, 4, 6), []
    ours, peer = (
        benchmark.allocate(problem, 4, 1e-6),
        benchmark.highs(problem, 4, lambda: starts.append(1)),
    )
    assert ours["status"] == "ok" and starts == [1]
    assert_allclose(ours["welfare"], peer["welfare"], rtol=1e-6)
    assert benchmark.one_by_one(problem, 4, 1e-6)["welfare_with_foresight"] > peer["welfare"]
