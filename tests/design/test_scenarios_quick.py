"""Derivatives, smoothing and meshes with scenarios, in two compiled programs.

The stress tests take these one at a time. Run as a module, this file is the test on two devices.
"""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from numpy.testing import assert_allclose

import stjax
import tests.conftest  # noqa: F401
from tests.design.extensive_form import assert_optimal, extensive_form, uncertain
from tests.oracles import random_problem

TURN = np.random.default_rng(0).random((3, 24, 3))


def case():
    return uncertain(random_problem(2, "scarce", matrix=True), 2, 3)


def moved(problem, terms, steps):
    """The inputs after a step in each of five directions."""
    budget, reward, demand, capacity, weight = steps
    futures = terms["scenarios"]
    futures = stjax.Scenarios(
        futures.demand + demand * TURN,
        futures.capacity * (1 + capacity * TURN[:, :4, :1]),
        futures.weights + weight * np.array([0.0, 1.0, 0.3]),
    )
    changes = {"budget": terms["budget"] + budget, "scenarios": futures}
    return problem.replace(reward=problem.reward + reward), terms | changes


def test_smoothed_scales_and_prices_have_the_derivatives_of_their_numbers():
    """These derivatives are solves with the Hessian, so they are right only if it is."""
    problem, terms = case()

    def results(steps):
        changed, changed_terms = moved(problem, terms, steps)
        design = stjax.allocate(changed, **changed_terms, smoothing=0.3, tolerance=1e-13)
        return design.scale, design.budget_value, design.expected_welfare, design.solution.prices

    both = jax.jit(lambda steps, change: jax.jvp(results, (steps,), (change,)))
    for change in np.eye(5):
        (low, _), (_, slopes), (high, _) = (
            both(step * change, change) for step in (-3e-5, 0, 3e-5)
        )
        assert abs(slopes[2]) > 1e-2
        for slope, before, after in zip(slopes, low, high, strict=True):
            assert_allclose(slope, (after - before) / 6e-5, rtol=1e-4, atol=1e-4, equal_nan=False)


def test_on_two_devices_the_optimum_and_its_gradient_are_those_of_the_extensive_form():
    command = [sys.executable, "-m", "tests.design.test_scenarios_quick"]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True, timeout=600)


def check_gradient(mesh):
    problem, terms = case()

    def welfare(steps):
        changed, changed_terms = moved(problem, terms, steps)
        design = stjax.allocate(changed, **changed_terms, tolerance=1e-9, mesh=mesh)
        return design.expected_welfare, design

    def optimum(steps):
        changed, changed_terms = moved(problem, terms, steps)
        return extensive_form(changed, **changed_terms)

    slopes, design = jax.device_get(jax.jit(jax.grad(welfare, has_aux=True))(np.zeros(5)))
    assert_optimal(jax.device_put(design), problem, terms, 1e-9)
    differences = [(optimum(step) - optimum(-step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    assert_allclose(slopes, differences, rtol=1e-4, atol=1e-4)


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)  # which do not divide the three scenarios
    check_gradient(jax.sharding.Mesh(np.array(jax.devices()), ("scenarios",)))
