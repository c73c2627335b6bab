"""Listed pairs among many stations: the grouped pass and the banded Hessian."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stjax
from stjax.kernels.band import Band
from stjax.kernels.choice import TwoPart
from stjax.kernels.devices import Devices
from stjax.kernels.space import Resolution
from stjax.model.problem import arranged_side_of, demand_side_of
from stjax.solvers.dual import Dual, Inputs, Iterate
from stjax.solvers.solve import timetable_of
from tests.oracles import primal_lp, random_problem
from tests.solvers.test_simplex import listed

SHAPE = (260, 2, 130, 3)
PROBLEM = listed(random_problem(0, "scarce", shape=SHAPE), 4).replace(
    travel_weight=[1.0, 2.0], travel_limit=[np.inf, 1.0]
)


def test_the_pass_and_its_hessian_are_the_dense_ones():
    rng, devices = np.random.default_rng(0), dataclasses.replace(Devices.of(), dense_terms=2**13)
    eta = jnp.asarray(rng.uniform(27, 28, (130, 2)))
    at = Iterate(TwoPart.of(eta), jnp.asarray(0.3), Resolution(jnp.int32(0), jnp.asarray(True)))
    right, damping = jnp.asarray(rng.normal(size=(2, 130, 2))), jnp.full((130, 2), 1e-3)

    @jax.jit
    def linearise(side):
        dual = Dual.of(Inputs(side, timetable_of(PROBLEM), None), devices, valued=True)
        local = dual.linearise(at, eta + 0.1)
        solved = local.hessian.solve(right, damping, rtol=1e-13, steps=1000)
        product = local.hessian.by_type.times(2.0)(right[0])
        return local.hessian.by_type, (local._replace(hessian=None), product, solved)

    (band, own), (_, dense) = map(linearise, (arranged_side_of(PROBLEM), demand_side_of(PROBLEM)))
    assert isinstance(band, Band) and len(band.weight) > 2
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-8, 1e-11), own, dense)


def test_welfare_and_its_gradient_are_those_of_the_lp_and_take_few_steps():
    solution, best = stjax.solve(PROBLEM), primal_lp(PROBLEM)
    assert solution.welfare == pytest.approx(best.welfare, rel=1e-6) and solution.steps <= 60
    marginal = jax.grad(stjax.welfare)(PROBLEM)
    cost = PROBLEM.spatial_cost
    change = 1e-4 * np.random.default_rng(0).random(cost.costs.shape)
    cheaper = stjax.SparseCost(cost.points, cost.stations, cost.costs - change, cost.shape)
    gain = primal_lp(PROBLEM.replace(spatial_cost=cheaper)).welfare - best.welfare
    assert -marginal.spatial_cost.costs @ change == pytest.approx(gain, rel=1e-3)


def test_a_budget_adds_its_row_to_the_band():
    design = stjax.allocate(PROBLEM, budget=150.0, upper=3.0)
    best = primal_lp(PROBLEM, budget=150.0, upper=3.0).welfare
    assert design.solution.welfare == pytest.approx(best, rel=1e-6)


def test_smoothed_flows_have_the_derivatives_of_their_numbers():
    def flow(reward):
        return stjax.solve(PROBLEM.replace(reward=reward), smoothing=0.2).flow

    difference = (flow(3.0 + 1e-5) - flow(3.0 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jacfwd(flow)(3.0), difference, atol=1e-5)


def test_lists_without_locality_get_no_layout():
    rng = np.random.default_rng(0)
    stations = np.array([rng.choice(3000, 3, replace=False) for _ in range(6000)])
    cost = stjax.SparseCost(
        np.repeat(range(6000), 3), stations.ravel(), rng.random(18000), (6000, 3000)
    )
    problem = stjax.Problem(np.ones((6000, 1)), np.ones((3000, 1)), cost, [[0.0]], 2.0)
    assert arranged_side_of(problem).spatial_cost.layout is None


@pytest.mark.stress
@pytest.mark.parametrize("kind", ["sensitivities", "scarce", "balanced", "low_reward", "closed"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_many_random_lists(kind, dtype):
    for seed in range(3):
        problem = listed(
            random_problem(seed, kind, shape=(1500, 2, 250, 5), dtype=dtype), 3 + 3 * seed
        )
        solution, best = stjax.solve(problem), stjax.welfare(problem, solver=stjax.Simplex())
        assert solution.welfare == pytest.approx(
            float(best), rel=2e-4 if dtype is np.float32 else 1e-6
        )
