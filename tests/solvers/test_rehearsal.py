"""Steps taken on a model of the space side, between passes."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax
from stjax.kernels.choice import Split
from stjax.kernels.dense import Detail
from stjax.kernels.devices import Devices
from stjax.model.problem import market_of
from stjax.solvers.dual import Dual
from stjax.solvers.supply import Timetable
from tests.certificates import assert_certified
from tests.oracles import KINDS, primal_lp, random_problem

MANY_POINTS = (1200, 2, 3, 4)


def dual_of(problem):
    supply = Timetable(problem.capacity, problem.temporal_cost)
    return Dual.of(market_of(problem), supply, Devices.of(), smoothed=True, valued=False)


def test_a_prediction_is_right_to_first_order():
    problem, smoothing = random_problem(0), jnp.asarray(0.5)
    rng = np.random.default_rng(0)
    origin, direction = Split.of(jnp.asarray(rng.normal(3, 1, (4, 3)))), rng.normal(size=(4, 3))

    @eqx.filter_jit
    def error(step):
        dual, exact = dual_of(problem), Detail(jnp.int32(0), jnp.asarray(True))
        eta = origin.moved(step, smoothing)
        predicted = dual.predict(origin, dual.expand(origin, smoothing, exact), eta, smoothing)
        return abs(predicted.gradient - dual.expand(eta, smoothing, exact).gradient).sum()

    assert error(0 * direction) < 1e-12
    assert_allclose(error(1e-3 * direction) / error(1e-4 * direction), 100, rtol=0.05)


@pytest.mark.parametrize(("shape", "rehearsed"), [(MANY_POINTS, True), ((99, 3, 7, 40), False)])
def test_only_dear_passes_are_rehearsed(shape, rehearsed, small_tiles):
    problem = random_problem(0, shape=shape)
    count = eqx.filter_eval_shape(lambda: dual_of(problem).rehearsals(0))
    assert (count is not None) == rehearsed


@pytest.mark.parametrize("kind", KINDS)
def test_a_rehearsed_solve_is_the_optimum_of_the_lp(kind, small_tiles):
    problem = random_problem(0, kind, shape=MANY_POINTS, matrix=True)
    problem = problem.replace(reward=np.broadcast_to(problem.reward, 2))
    solution = stjax.solve(problem, tolerance=1e-8)
    assert_certified(solution, 1e-8)
    assert_allclose(solution.welfare, primal_lp(problem).welfare, rtol=1e-7)
