"""Steps taken on a model of the space side, between passes."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax
from stjax.kernels.choice import TwoPart
from stjax.kernels.devices import Devices
from stjax.kernels.space import Resolution
from stjax.model.problem import demand_side_of
from stjax.solvers.dual import Dual, Inputs, Iterate
from stjax.solvers.newton import InnerSteps
from stjax.solvers.solve import timetable_of
from tests.certificates import assert_certified
from tests.oracles import KINDS, primal_lp, random_problem

MANY_POINTS = (2600, 2, 3, 2)


def dual_of(problem):
    inputs = Inputs(demand_side_of(problem), timetable_of(problem), jnp.asarray(1.0))
    return Dual.of(inputs, Devices.of(), valued=False)


def test_a_prediction_is_right_to_first_order_in_eta_and_smoothing():
    problem, rng = random_problem(0), np.random.default_rng(0)
    eta, direction = TwoPart.of(jnp.asarray(rng.normal(3, 1, (4, 3)))), rng.normal(size=(4, 3))
    origin = Iterate(eta, jnp.asarray(0.5), Resolution(jnp.int32(0), jnp.asarray(True)))

    @eqx.filter_jit
    def error(length):
        dual, smoothing = dual_of(problem), origin.smoothing - length
        moved = origin._replace(
            unknowns=eta.moved(length * direction, smoothing), smoothing=smoothing
        )
        predicted = dual.predict(origin, dual.linearise(origin, eta.hi), moved.unknowns, smoothing)
        return abs(predicted.gradient - dual.linearise(moved, eta.hi).gradient).sum()

    assert error(jnp.asarray(0.0)) < 1e-12
    assert_allclose(error(jnp.asarray(1e-3)) / error(jnp.asarray(1e-4)), 100, rtol=0.05)


@pytest.mark.parametrize(("shape", "some"), [(MANY_POINTS, True), ((99, 3, 7, 40), False)])
def test_only_costly_passes_have_inner_steps(shape, some, small_tiles):
    problem = random_problem(0, shape=shape)
    counts = eqx.filter_eval_shape(lambda: InnerSteps().counts(dual_of(problem)))
    assert (counts[0] > 0) == some


@pytest.mark.parametrize("kind", KINDS)
def test_a_solve_with_inner_steps_is_the_optimum_of_the_lp(kind, small_tiles):
    problem = random_problem(0, kind, shape=MANY_POINTS, matrix=True)
    problem = problem.replace(reward=np.broadcast_to(problem.reward, 2))
    solution = stjax.solve(problem, tolerance=1e-8)
    assert_certified(solution, 1e-8)
    assert_allclose(solution.welfare, primal_lp(problem).welfare, rtol=1e-7)
