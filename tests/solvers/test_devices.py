"""Several devices, several processes, and what the compiler is given for a GPU."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax
from tests.marks import long
from tests.oracles import random_problem


def launch(*arguments):
    command = [sys.executable, "-m", "tests.solvers.sharded", *map(str, arguments)]
    return subprocess.Popen(command, cwd=Path(__file__).parents[2])


def finish(*processes):
    try:
        assert [process.wait(timeout=600) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


@pytest.fixture(scope="module")
def single():
    problem = random_problem(0, "low_reward", shape=(7001, 4, 41, 5))
    both = jax.jit(jax.value_and_grad(lambda problem: stjax.welfare(problem, tolerance=1e-9)))
    return jax.tree.leaves(both(problem))


def assert_agrees(path, single):
    with np.load(path) as saved:
        welfare, *gradient = saved.values()
    assert_allclose(welfare, single[0], rtol=2e-9)
    for found, expected in zip(gradient, single[1:], strict=True):
        # Near a tie, plans within the tolerance may differ at a few points.
        assert np.abs(found - expected).sum() <= 1e-3 * np.abs(expected).sum()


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
def test_a_smoothed_allocation_is_differentiable_on_a_mesh(small_tiles):
    problem = random_problem(0, "closed", shape=(91, 2, 3, 4), matrix=True)

    def scale(problem, mesh):
        return stjax.allocate(problem, budget=3.0, smoothing=0.1, mesh=mesh).scale[0]

    mesh = jax.sharding.Mesh(jax.devices()[:1], ("points",))
    value, gradient = jax.jit(jax.value_and_grad(scale), static_argnums=1)(problem, mesh)
    rise = scale(problem.replace(capacity=problem.capacity * (1 + 1e-6)), None) - value
    assert_allclose(np.sum(gradient.capacity * problem.capacity), rise / 1e-6, rtol=1e-3)


PROGRAMS = {
    "solve": stjax.solve,
    "gradient": jax.grad(stjax.welfare),
    "smooth gradient": jax.grad(lambda problem: stjax.solve(problem, smoothing=0.1).spatial_cost),
    "allocation": lambda problem: stjax.allocate(problem, budget=3.0),
}


@pytest.mark.parametrize("dtype", [np.float32, *long([np.float64])])
@pytest.mark.parametrize("name", PROGRAMS)
def test_export_for_cuda_has_full_precision_and_never_calls_the_host(name, dtype, small_tiles):
    problem = random_problem(0, shape=(90, 9, 30, 3), dtype=dtype)
    leaves, structure = jax.tree.flatten(problem)
    program = jax.jit(lambda *x: jax.tree.leaves(PROGRAMS[name](structure.unflatten(x))))
    text = jax.export.export(program, platforms=["cuda"])(*leaves).mlir_module()

    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST, HIGHEST" in product for product in products)
    assert not re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)|lapack", text)
    assert "stablehlo.while" in text
    if dtype == np.float32:
        assert not re.search(r"tensor<\d[\dx]*xf64>", text)
