"""Forward mode, reverse mode and one-sided differences, at zeros, ties and failures."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import stjax
from tests.oracles import random_problem

SHAPE = 5, 3, 3, 3
MODELS = ["smoothing", pytest.param("noise", marks=pytest.mark.stress)]


def results(problem, blur, model):
    solution = stjax.solve(problem, tolerance=1e-13, **{model: blur})
    names = "welfare served flow schedule spatial_cost temporal_cost"
    found = {name: getattr(solution, name) for name in names.split()}
    # Where there is no mass, these may jump, so each is weighted by the mass that it concerns.
    mass, flow = jax.lax.stop_gradient((problem.demand, solution.flow))
    return found | {
        "assignment": solution.assignment(),
        "surplus": mass * solution.surplus(),
        "log_shares": jax.lax.stop_gradient(solution.assignment())
        * solution.log_shares()[..., :-1],
        "eta": flow * solution.eta,
    }


@eqx.filter_jit
def forward(point, change, model):
    return jax.jvp(lambda point: results(*point, model), (point,), (change,))


@eqx.filter_jit
def reverse(point, weights, model):
    return jax.vjp(lambda point: results(*point, model), point)[1](weights)[0]


def edge(kind, seed, tiny=0.0):
    """A problem at an edge, with the field and the entry in which to leave it."""
    problem, rng = random_problem(seed, shape=SHAPE, matrix=True), np.random.default_rng(seed)
    x, j, i, t = rng.integers(SHAPE)
    demand, capacity, trips, waits = map(np.array, jax.tree.leaves(problem)[:4])
    entry = ("capacity", (i, t)) if "station" in kind or "period" in kind else ("demand", (x, j))
    if kind in ("closed station", "closed station, empty type"):
        capacity[i] *= tiny
    if "empty type" in kind:
        demand[:, j] *= tiny
    if "period" in kind:
        capacity[i, t] = 0
    if kind == "a type's only period":
        waits[j, np.arange(3) != t] = np.inf
    if "point" in kind:
        demand[x] = 0
    if kind == "a station's only point":
        trips[np.arange(5) != x, i], entry = np.inf, ("demand", (x, j))
    if kind == "twins":
        trips[:, i - 1], capacity[i - 1] = trips[:, i], capacity[i]
    return stjax.Problem(demand, capacity, trips, waits, reward=np.full(3, 9.0)), entry


def check(point, change, model):
    """All three agree. The differences are of second order, from two steps to the same side."""
    value, slope = forward(point, change, model)
    flat, unravel = ravel_pytree(value)
    weights = unravel(np.random.default_rng(0).normal(size=flat.shape))
    pulled = ravel_pytree(reverse(point, weights, model))[0] @ ravel_pytree(change)[0]
    assert_allclose(pulled, ravel_pytree(weights)[0] @ ravel_pytree(slope)[0], rtol=1e-6)

    def plain(found, point):
        """Without the weights, which move between the steps but not in a derivative."""
        mass, found = {"surplus": point[0].demand, "eta": found["flow"]}, dict(found)
        mass["log_shares"] = found["assignment"]
        return {k: (np.array(v), np.array(mass.get(k, np.ones_like(v)))) for k, v in found.items()}

    def at(step):
        moved = jax.tree.map(lambda x, dx: np.asarray(x) + step * np.asarray(dx), point, change)
        return plain(forward(jax.tree.map(jnp.asarray, moved), change, model)[0], moved)

    step = 1e-5
    here, near, far = at(0), at(step), at(2 * step)
    for name, (_, mass) in here.items():
        kept = mass > 1e-6
        a, b, c = (x[name][0][kept] / x[name][1][kept] for x in (here, near, far))
        expected = mass[kept] * (4 * b - 3 * a - c) / (2 * step)
        assert_allclose(np.asarray(slope[name])[kept], expected, atol=2e-4, err_msg=name)


def along(problem, name, index):
    zero = jax.tree.map(np.zeros_like, problem)
    getattr(zero, name)[index] = 1
    return jax.tree.map(jnp.asarray, (zero, np.zeros(())))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "kind",
    [
        "closed station",
        "closed period",
        "a type's only period",
        "empty type",
        "empty point",
        "a station's only point",
        "closed station, empty type",
        "twins",
    ],
)
def test_the_first_unit(kind, model):
    for seed in range(3):
        problem, entry = edge(kind, seed)
        check((problem, jnp.array(np.float64(1.5))), along(problem, *entry), model)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kind", ["twins", "closed station, empty type"])
def test_every_input_at_once(kind, model):
    for seed in range(3):
        point = edge(kind, seed)[0], jnp.array(np.float64(1.5))
        flat, unravel = ravel_pytree(point)
        check(point, unravel(flat * np.random.default_rng(seed).normal(size=flat.shape) / 5), model)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("tiny", [1e-9, 1e-12, 1e-14, 1e-20, 1e-300])
@pytest.mark.parametrize("kind", ["closed station", "empty type"])
def test_a_tiny_mass_gains_as_much_as_none(kind, tiny, model):
    """The mass lies in one entry, so that its next unit is of the same kind as its first."""
    for seed in range(3):
        (problem, (name, index)), blur = edge(kind, seed), jnp.array(np.float64(1.5))
        change = along(problem, name, index)
        expected = forward((problem, blur), change, model)[1]
        problem = problem.replace(**{name: getattr(problem, name).at[index].set(tiny)})
        value, slope = forward((problem, blur), change, model)
        assert_allclose(slope["flow"], expected["flow"], atol=1e-3)
        weights = jax.tree.map(jnp.zeros_like, value) | {"welfare": jnp.ones_like(blur)}
        gradient = getattr(reverse((problem, blur), weights, model)[0], name)
        assert_allclose(gradient[index], expected["welfare"], atol=1e-3)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("fault", [-1e-9, np.nan])
def test_a_failed_solve_adds_nothing_unless_it_is_used(fault, model):
    problem, entry = edge("closed period", 0)
    broken = eqx.tree_at(lambda p: p.capacity, problem, problem.capacity.at[entry[1]].set(fault))
    point = broken, jnp.array(np.float64(1.5))
    value, slope = forward(point, along(problem, *entry), model)
    assert np.isnan(ravel_pytree(slope)[0]).all()
    masked = jax.tree.map(jnp.zeros_like, value)
    assert np.isnan(reverse(point, masked | {"flow": masked["flow"] + 1}, model)[0].reward).all()


@pytest.mark.parametrize(
    "model",
    [None, *(pytest.param(model, marks=pytest.mark.stress) for model in ("smoothing", "noise"))],
)
def test_a_masked_row_of_a_batch(model):
    def total(reward, used):
        def row(capacity):
            problem = stjax.Problem(
                [[10.0]], jnp.array([[2.0], [capacity]]), [[1, 1]], [[0]], reward
            )
            solution = stjax.solve(problem, **({model: 0.1} if model else {}))
            return solution.welfare + (solution.assignment(jnp.arange(1)).sum() if model else 0)

        rows = jax.vmap(row)(jnp.array([1.0, -1e-9, jnp.nan]))
        return jnp.where(used, rows, 0).sum()

    def slope(reward, used):
        return jax.grad(total)(reward, used)

    run = jax.jit(jax.value_and_grad(slope) if model else slope)
    first, both = run(5.0, np.array([True, False, False])), run(5.0, np.array([True, True, False]))
    assert_allclose(first, (3, 0) if model else 3, atol=1e-5)
    assert np.isnan(both).all()


def test_a_norm_in_a_cost_has_no_slope_at_zero():
    def cost(fee, point, station):
        def function(x, y):
            return fee * x[2].astype(int) + jnp.linalg.norm(fee * (x[:2] - y))

        return stjax.PairCost(function, point[None], station[None]).between(point, station)

    for mode in (jax.jacfwd, jax.jacrev):
        slopes = jax.jit(mode(cost, (0, 1, 2)))
        on, off = (slopes(2.0, np.array([x, 4, 7.0]), np.array([3.0, 4])) for x in (3, 5))
        assert_allclose(ravel_pytree(on)[0], [7, 0, 0, 0, 0, 0], atol=1e-6)
        assert_allclose(ravel_pytree(off)[0], [9, 2, 0, 0, -2, 0])
