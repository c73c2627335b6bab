"""First derivatives of unsmoothed welfare, against differences of HiGHS optima."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import stjax
from tests.oracles import KINDS, primal_lp, random_problem

STEP = 1e-5

gradient = jax.jit(jax.grad(stjax.welfare))
sharp_gradient = jax.jit(jax.grad(lambda problem: stjax.welfare(problem, tolerance=1e-9)))


def lp_slope(problem, direction, *, back=1):
    """A central difference along `direction`, or with `back=0` a forward one."""

    def at(step):
        return primal_lp(jax.tree.map(lambda x, dx: x + step * dx, problem, direction)).welfare

    return (at(STEP) - at(-back * STEP)) / ((1 + back) * STEP)


def along(problem, where, change):
    return eqx.tree_at(where, jax.tree.map(np.zeros_like, problem), change)


def matrix_problem(seed, kind, **options):
    problem = random_problem(seed, kind, matrix=True, **options)
    return problem.replace(reward=np.broadcast_to(problem.reward, problem.shape.types))


def assert_slopes_match(problem, found, fields):
    rng = np.random.default_rng(0)
    for where in fields:
        value = np.asarray(where(problem))
        change = rng.normal(size=value.shape) * (value != 0)
        expected = lp_slope(problem, along(problem, where, change))
        assert_allclose(np.sum(where(found) * change), expected, rtol=1e-4, atol=1e-4)


ARRAYS = [
    lambda p: p.demand,
    lambda p: p.capacity,
    lambda p: p.temporal_cost,
    lambda p: p.reward,
    lambda p: p.spatial_cost,
]
POSITIONS = [
    lambda p: p.spatial_cost.points,
    lambda p: p.spatial_cost.stations,
    lambda p: p.spatial_cost.scale,
]


# With capacity equal to demand, welfare has a kink: there is no one slope to compare.
@pytest.mark.core
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "balanced"])
def test_gradient_in_every_array(kind):
    problem = matrix_problem(0, kind)
    assert_slopes_match(problem, sharp_gradient(problem), ARRAYS)


def test_gradient_in_positions_through_the_tiled_pass(small_tiles):
    for kind in "sensitivities", "low_reward":
        problem = random_problem(1, kind, shape=(90, 3, 7, 4))
        assert_slopes_match(problem, sharp_gradient(problem), ARRAYS[:4] + POSITIONS)


@pytest.mark.parametrize("kind", ["sensitivities", "scarce", "low_reward", "forbidden"])
@pytest.mark.parametrize(
    ("name", "index"),
    [("capacity", 2), ("capacity", np.s_[:, 0]), ("demand", 3), ("demand", np.s_[:, 1])],
    ids=["station", "period", "point", "type"],
)
def test_where_there_is_nothing_the_gradient_is_the_gain_from_a_first_unit(kind, name, index):
    problem = matrix_problem(2, kind)
    mass = np.array(getattr(problem, name))
    mass[index] = 0
    problem = problem.replace(**{name: mass})
    found = sharp_gradient(problem)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    for place in np.argwhere(mass == 0)[:3]:
        unit = np.zeros_like(mass)
        unit[*place] = 1
        gain = lp_slope(problem, along(problem, lambda p: getattr(p, name), unit), back=0)
        assert_allclose(getattr(found, name)[*place], gain, atol=1e-4)


def test_float32_gradients_are_finite_with_zero_masses_and_a_point_on_a_station():
    problem = random_problem(0, "closed", dtype=np.float32)
    points, stations = problem.spatial_cost.points, problem.spatial_cost.stations
    problem = problem.replace(
        spatial_cost=stjax.Distance(points.at[:4].set(stations), stations),
        capacity=problem.capacity.at[1].set(0),
        demand=problem.demand.at[:, 2].set(0),
    )
    found = gradient(problem)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    assert_allclose(found.reward, primal_lp(problem).plan.sum(), rtol=1e-4)


def test_forward_mode_of_a_solution_found_by_optax_inside_vmap():
    problem = random_problem(0, "low_reward")

    def welfare(reward):
        solver = optax.adam(0.3)
        return stjax.solve(problem.replace(reward=reward), solver=solver, tolerance=1e-5).welfare

    rewards = jnp.array([3.0, 5.0])
    served = [primal_lp(problem.replace(reward=reward)).plan.sum() for reward in rewards]
    assert_allclose(jax.jit(jax.vmap(jax.jacfwd(welfare)))(rewards), served, rtol=5e-3)


def test_a_failed_solve_has_no_gradient():
    problem = matrix_problem(0, "sensitivities")
    broken = eqx.tree_at(lambda p: p.capacity, problem, -problem.capacity)
    assert np.isnan(sharp_gradient(broken).reward).all()


@pytest.mark.parametrize(
    "derivative",
    [
        lambda solve: jax.grad(lambda r: solve(r).flow.sum()),
        lambda solve: jax.jacfwd(lambda r: solve(r).prices),
        lambda solve: lambda r: jax.jvp(solve, (r,), (r,))[1].schedule,
        lambda solve: jax.grad(jax.jit(lambda r: solve(r).spatial_cost)),
        lambda solve: jax.hessian(lambda r: solve(r).welfare),
    ],
    ids=["flow", "prices", "tangent", "jit", "curvature"],
)
def test_derivatives_that_do_not_exist_are_refused(derivative):
    problem = random_problem(0, shape=(2, 1, 1, 2))
    function = derivative(lambda reward: stjax.solve(problem.replace(reward=reward)))
    with pytest.raises(ValueError, match="needs smoothing"):
        jax.jit(function).lower(5.0)


def test_a_plan_can_be_read_beside_the_gradient_of_its_welfare():
    def welfare(reward):
        solution = stjax.solve(random_problem(0, shape=(2, 1, 1, 2)).replace(reward=reward))
        return solution.welfare, (solution.served, solution.assignment())

    slope, (served, assignment) = jax.grad(welfare, has_aux=True)(30.0)
    assert served > 0
    assert_allclose([served, assignment.sum()], slope)


@pytest.mark.parametrize("smoothing", [None, 0.1])
def test_reverse_mode_needs_far_less_memory_than_the_assignment(smoothing):
    points, types, stations, periods = 2**20, 20, 128, 4  # 2.7 billion triples
    small = random_problem(0, shape=(types + 1, types, stations, periods))
    problem = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(
            (points, *x.shape[1:]) if x.shape[:1] == (types + 1,) else x.shape, x.dtype
        ),
        small,
    )

    def loss(problem):
        solution = stjax.solve(problem, smoothing=smoothing)
        return solution.welfare if smoothing is None else solution.spatial_cost

    planned = jax.jit(jax.grad(loss)).lower(problem).compile().memory_analysis()
    assert planned.temp_size_in_bytes < 8 * points * types * stations / 16
