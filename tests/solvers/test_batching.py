"""Under `vmap`, rows advance side by side, and each keeps its own answer."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax
from stjax.kernels.devices import Devices
from tests.awkward import stacked
from tests.oracles import primal_lp, random_problem

SHAPE = 9, 2, 3, 2


def problems(count):
    return [random_problem(seed, "low_reward", shape=SHAPE, matrix=True) for seed in range(count)]


def use(monkeypatch, devices):
    monkeypatch.setattr(Devices, "of", staticmethod(lambda mesh=None: devices))


def test_nested_maps_over_fields_and_options_in_uneven_groups(monkeypatch):
    use(monkeypatch, Devices(None, 2**15, 2**20, 2**18, batch_terms=450))  # four rows at a time
    rows, rewards, steps = problems(3), np.array([3.0, np.nan, 5.0]), np.array([500, 500, 2])

    def solve(problem, reward, max_steps):
        solution = stjax.solve(problem.replace(reward=reward), max_steps=max_steps)
        return solution.status, solution.welfare, solution.upper_bound

    inner = jax.vmap(solve, (None, 0, 0))
    status, lower, upper = jax.jit(jax.vmap(inner, (0, None, None)))(stacked(rows), rewards, steps)
    expected = [stjax.Status.CONVERGED, stjax.Status.INVALID_INPUT, stjax.Status.MAX_STEPS]
    assert status.tolist() == [expected] * 3
    for row, problem in enumerate(rows):
        assert_allclose(lower[row, 0], primal_lp(problem.replace(reward=3.0)).welfare, rtol=1e-6)
        assert lower[row, 2] < primal_lp(problem.replace(reward=5.0)).welfare < upper[row, 2]


def test_allocations_and_their_derivatives_batch():
    (problem,), budgets = problems(1), np.array([0.5, 1.0, 2.0])

    def welfare(budget):
        return stjax.allocate(problem, budget=budget, tolerance=1e-9).solution.welfare

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(welfare)))(budgets)
    for budget, value, slope in zip(budgets, values, slopes, strict=True):
        best, more = (primal_lp(problem, budget=budget + step).welfare for step in (0, 1e-5))
        assert_allclose([value, slope], [best, (more - best) / 1e-5], rtol=1e-4)


@pytest.mark.parametrize("program", [stjax.welfare, jax.grad(stjax.welfare)], ids=["value", "grad"])
def test_on_a_gpu_a_batch_of_small_problems_has_no_loop_over_rows(program, monkeypatch):
    def loops(platform, *rows):
        """The loops of the lowered program."""
        use(monkeypatch, Devices.for_platform(platform))
        one = random_problem(0, shape=(100, 3, 5, 12))
        batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((*rows, *x.shape), x.dtype), one)
        traced = jax.jit(jax.vmap(program) if rows else lambda one: program(one)).trace(batch)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        return re.findall(r"stablehlo\.while.*", text)

    on_gpu = loops("gpu", 1024)
    assert all(re.search(r"[<x]1024x", loop) for loop in on_gpu)
    assert len(on_gpu) == len(loops("gpu")) < len(loops("cpu", 1024))
