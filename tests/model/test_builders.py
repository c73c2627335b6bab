"""Builders against exact integrals, shapely's areas and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from jax.test_util import check_grads

import stjax
from stjax import build

TRIANGLE = np.array([[0.1, 0.0], [2.0, 0.7], [0.6, 1.5]])


def test_linear_cost_has_a_slope_on_each_side_of_each_preferred_time():
    cost = build.linear_cost([-1, 0, 3], [1, 2], early=2, late=[1, 5], preferred=[0, 1])
    np.testing.assert_array_equal(cost, [[2, 0, 3], [8, 4, 20]])


def test_an_infinite_slope_forbids_its_side_even_at_zero_sensitivity():
    cost = build.linear_cost([-1, 0, 2], [0, 3], early=np.inf)
    np.testing.assert_array_equal(cost, [[np.inf, 0, 0], [np.inf, 0, 6]])


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_gradients_are_finite_beside_an_infinite_slope(jacobian):
    def total(p):
        cost = build.linear_cost([-1, 0, 2], p[0], early=p[1], late=p[2], preferred=p[3])
        return jnp.exp(-cost).sum()

    gradient = jacobian(total)(jnp.array([3.0, np.inf, 0.5, 0.0]))
    np.testing.assert_allclose(gradient, np.exp(-3) * np.array([-1, 0, -6, 1.5]))


def test_preferred_time_cost_shifts_one_cost():
    np.testing.assert_array_equal(build.preferred_time_cost([0, 3], [1, 2]), [[1, 4], [4, 1]])
    lateness = build.preferred_time_cost([0, 3], [1], cost=jax.nn.relu)
    np.testing.assert_array_equal(lateness, [[0, 2]])


def test_time_cost_is_differentiable_in_a_module():
    class Ramp(eqx.Module):
        slope: jax.Array

        def __call__(self, t, row):
            return self.slope * row[0] * t + row[1]

    def table(ramp):
        return build.time_cost(ramp, [1, 2], [[1, 0], [3, 1]])

    np.testing.assert_array_equal(table(Ramp(jnp.array(2.0))), [[2, 4], [7, 13]])
    assert jax.grad(lambda ramp: table(ramp).sum())(Ramp(jnp.array(2.0))).slope == 12


def test_capacity_integrates_rates_over_unequal_periods():
    edges = np.array([0.0, 0.5, 2.0, 3.0])
    result = build.capacity(lambda t: jnp.array([t**9, 1 + jnp.cos(t)]), edges)
    exact = np.diff([edges**10 / 10, edges + np.sin(edges)])
    np.testing.assert_allclose(result, exact, rtol=1e-12)
    np.testing.assert_allclose(build.capacity([2, 0], edges), [[1, 3, 2], [0, 0, 0]])


def test_total_capacity_grows_with_the_horizon_at_the_closing_rate():
    slope = jax.grad(lambda stop: build.capacity(jnp.exp, build.periods(0, stop, 4)).sum())(2.0)
    assert slope == pytest.approx(np.exp(2), rel=1e-12)


def test_demand_on_a_box_and_a_continuum_integrates_a_multilinear_density():
    space = build.box([0, 1, 0], [2, 2, 1], [4, 3, 2])
    mass = build.demand(lambda x, s: x[0] * x[1] * s, space, build.continuum(0, 2, 2))
    assert mass.shape == (24, 2)
    np.testing.assert_allclose(mass.sum(axis=0), [3 * 0.5, 3 * 1.5])


def test_demand_on_a_line_with_listed_types():
    mass = build.demand(lambda x, s: s * x, build.box(0, 1, 2), [1, 4])
    np.testing.assert_allclose(mass, [[0.125, 0.5], [0.375, 1.5]])


@pytest.mark.parametrize("seed", range(4))
def test_polygon_cells_match_shapely(seed):
    rng = np.random.default_rng(seed)
    angles = (-1) ** seed * 2 * np.pi * (np.arange(9) + rng.random(9)) / 9
    vertices = 50 + rng.uniform(0.3, 2, (9, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    grid = build.polygon(vertices, (6, 5))

    lower, upper = vertices.min(axis=0), vertices.max(axis=0)
    x, y = np.linspace(lower[0], upper[0], 7), np.linspace(lower[1], upper[1], 6)
    cells = shapely.box(x[:-1, None], y[None, :-1], x[1:, None], y[None, 1:]).ravel()
    pieces = shapely.intersection(cells, shapely.Polygon(vertices))
    inside = shapely.area(pieces) > 0
    np.testing.assert_allclose(grid.weights, shapely.area(pieces), atol=1e-12)
    np.testing.assert_array_equal(grid.weights > 0, inside)
    centroids = shapely.get_coordinates(shapely.centroid(pieces[inside]))
    np.testing.assert_allclose(grid.points[inside], centroids, atol=1e-8)


def test_polygon_with_sides_on_cell_walls_and_a_repeated_last_vertex():
    ell = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2], [0, 0]]
    np.testing.assert_allclose(build.polygon(ell, 2).weights, [1, 1, 1, 0], atol=1e-15)


def test_demand_is_differentiable_in_the_vertices():
    @jax.jit
    def mass(vertices):
        return build.demand(lambda x, s: s * jnp.exp(x[0]), build.polygon(vertices, 3), 1.0).sum()

    check_grads(mass, (TRIANGLE,), order=1, eps=1e-6)


def test_a_density_need_not_be_defined_outside_its_polygon():
    grid = build.polygon([[0, 0], [1, 0], [0, 1]], 3)
    mass = build.demand(lambda x, _: jnp.sqrt(1 - x.sum()) ** 2, grid, [0])
    assert mass.sum() == pytest.approx(1 / 6)


def test_single_precision_stays_single():
    edges = np.arange(3, dtype=np.float32)
    assert build.capacity(jnp.exp, edges).dtype == np.float32
    assert build.linear_cost(edges, edges, early=np.inf).dtype == np.float32


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: build.periods(1, 1, 3), "start must be less than stop"),
        (lambda: build.periods(0, 1, 2.5), "count must be a fixed whole number"),
        (lambda: build.continuum(0, 1, 0), "count must be at least 1"),
        (lambda: build.midpoints([0, 2, 1]), r"increasing \(see index \[1\]"),
        (lambda: build.capacity([1, -1], [0, 1]), r"rate must be .* \[1, 0\]"),
        (lambda: build.box([0, 0], [1, 1], [2, 2, 2]), "3 entries for 2 axes"),
        (lambda: build.box([0, 0], [1], 2), "lower has 2 coordinates"),
        (lambda: build.polygon([[0, 0], [1, 1], [2, 2]], 3), "enclose an area"),
        (lambda: build.polygon([[0, 0], [3, 2], [3, 0], [0, 1]], 3), "cross itself"),
        (lambda: build.linear_cost([0], [1, 2], late=[1, 2, 3]), "lengths differ"),
        (lambda: build.linear_cost([0], [1, np.nan]), "sensitivity must be finite"),
        (lambda: build.linear_cost([0], 1, early=-1), "early must be zero or more"),
        (lambda: build.linear_cost(["noon"], 1), "times must hold real numbers"),
        (lambda: build.time_cost(lambda t, s: t * s, [0], [[1, 2]]), "must return one number"),
        (lambda: build.demand(lambda x, s: x - 1, build.box(0, 1, 2), [1]), "density must be"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_python_numbers_do_not_widen_a_problem():
    edges, ones = build.periods(0, 3, 3), np.ones((1, 1), np.float32)
    waiting = build.linear_cost(build.midpoints(edges), [2.0])
    problem = stjax.Problem(ones, build.capacity([1.0], edges), ones, waiting, np.float64(3))
    assert problem.demand.dtype == np.float32 and waiting.dtype == np.float64
    assert build.linear_cost(np.ones(3, np.float32), [2.0]).dtype == np.float32
    wide = {"demand": [[1.0]], "capacity": np.ones((1, 3)), "temporal_cost": np.ones((1, 3))}
    wide["spatial_cost"] = stjax.Distance([0.0], [1.0])
    for name, value in (wide | {"reward": np.ones(1)}).items():
        leaves = jax.tree.leaves(problem.replace(**{name: value}))
        assert {leaf.dtype for leaf in leaves} == {np.dtype(np.float32)}
    assert problem.replace(**wide).demand.dtype == np.float64


@pytest.mark.parametrize("every", [None, 4.0])
def test_hours_are_the_overlap_and_have_its_derivative(every):
    edges, rate = np.arange(9.0), np.array([2.0, 3.0])
    opens, closes = np.array([0.25, 2.5]), np.array([2.0, 4.75])
    shifts = np.zeros(1) if every is None else every * np.arange(-1, 3)
    start, end = (time[:, None, None] + shifts for time in (opens, closes))
    overlap = np.minimum(end, edges[1:, None]) - np.maximum(start, edges[:-1, None])
    found = build.hours(rate, opens, closes, edges, every=every)
    np.testing.assert_allclose(found, rate[:, None] * overlap.clip(0).sum(axis=-1), atol=0)

    def total(opens, closes):
        return build.hours(rate, opens, closes, edges, every=every).sum()

    gain = rate * (1 if every is None else 2)
    np.testing.assert_allclose(jax.jit(jax.grad(total, (0, 1)))(opens, closes), [-gain, gain])
    with pytest.raises(ValueError, match="opens must be at most closes"):
        build.hours(rate, closes, opens, edges, every=every)
