"""Derivatives with smoothing, against finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import stjax
from tests.marks import long
from tests.oracles import random_problem

PROBLEM = random_problem(0, "low_reward", shape=(9, 2, 3, 4))


class Detour(eqx.Module):
    """A user's own cost, with a parameter."""

    stretch: jax.Array

    def __call__(self, point, station):
        return jnp.sqrt(1 + jnp.sum((self.stretch * (point - station)) ** 2))


def moved(theta):
    """The problem, with every input changed along a seeded direction for each entry of theta."""
    rng = np.random.default_rng(0)

    def move(value):
        return value * jnp.exp(rng.normal(size=(*np.shape(value), len(theta))) @ theta / 5)

    cost = PROBLEM.spatial_cost
    return stjax.Problem(
        demand=move(PROBLEM.demand),
        capacity=move(PROBLEM.capacity.at[1, 0].set(0)),
        spatial_cost=stjax.PairCost(
            Detour(move(np.ones(2))), move(cost.points), move(cost.stations)
        ),
        temporal_cost=move(PROBLEM.temporal_cost.at[0, 3].set(0)).at[0, 3].set(jnp.inf),
        reward=move(6.0),
    )


@jax.jit
def fields(theta):
    solution = stjax.solve(moved(theta), smoothing=0.5 + theta[0] / 9, tolerance=1e-13)
    names = "welfare upper_bound gap eta flow schedule prices served spatial_cost temporal_cost"
    values = [getattr(solution, name) for name in names.split()]
    return jnp.concatenate(
        [x.ravel() for x in [*values, solution.assignment(), solution.surplus()]]
    )


@jax.jit
def value(theta):
    return stjax.welfare(moved(theta), smoothing=0.5 + theta[0] / 9, tolerance=1e-13)


def differences(function, step):
    def slope(theta):
        moves = step * np.eye(len(theta))
        rises = [function(theta + move) - function(theta - move) for move in moves]
        return np.stack(rises, axis=-1) / (2 * step)

    return slope


ORIGIN = np.zeros(2)


@pytest.mark.core
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_first_derivatives_of_every_field(mode):
    expected = differences(fields, 1e-5)(ORIGIN)
    assert np.abs(expected).max() > 0.1
    assert_allclose(jax.jit(mode(fields))(ORIGIN), expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("outer", "inner"),
    [
        (jax.jacfwd, jax.jacrev),
        *long((jax.jacfwd, jax.jacfwd), (jax.jacrev, jax.jacfwd), (jax.jacrev, jax.jacrev)),
    ],
)
def test_second_derivatives_in_every_pairing(outer, inner):
    # Every field at once, weighted so that an error in any one would show.
    weights = np.random.default_rng(1).uniform(0.5, 1.5, jax.eval_shape(fields, ORIGIN).shape)

    def total(theta):
        return weights @ fields(theta)

    expected = differences(differences(total, 1e-3), 1e-3)(ORIGIN)
    assert_allclose(jax.jit(outer(inner(total)))(ORIGIN), expected, rtol=1e-4)


@pytest.mark.stress
def test_welfare_passes_check_grads_to_order_two():
    check_grads(value, (jnp.zeros(2),), order=2, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, *long([np.float64])])
def test_a_point_on_a_station_has_finite_first_and_second_derivatives(dtype):
    problem = random_problem(0, shape=(9, 2, 3, 4), dtype=dtype)
    points = problem.spatial_cost.points

    def welfare(stations):
        cost = stjax.Distance(points, stations)
        return stjax.welfare(problem.replace(spatial_cost=cost), smoothing=0.5)

    both = jax.jit(lambda at: jax.jvp(jax.grad(welfare), (at,), (jnp.ones_like(at),)))
    for derivative in both(points[:3]):
        assert np.isfinite(derivative).all() and np.abs(derivative).max() > 1e-3


def test_gradient_of_a_batch_of_tiled_solves_in_a_cost_matrix(small_tiles):
    problem = random_problem(0, "forbidden", shape=(90, 9, 30, 3), matrix=True)
    change = np.random.default_rng(0).normal(size=(90, 30))

    def loss(step, reward):
        changed = problem.replace(spatial_cost=problem.spatial_cost + step * change, reward=reward)
        solution = stjax.solve(changed, smoothing=0.3)
        return jnp.sum(solution.flow**2)

    def total(step):
        return jax.vmap(loss, (None, 0))(step, jnp.array([4.0, 9.0])).sum()

    both = jax.jit(jax.value_and_grad(total))
    assert_allclose(both(0.0)[1], (both(1e-4)[0] - both(-1e-4)[0]) / 2e-4, rtol=1e-5)
