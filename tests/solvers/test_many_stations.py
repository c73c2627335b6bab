"""Among many stations the Hessian is a list of edges. Answers and derivatives stay exact."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigvalsh

import stjax
from experiments.benchmarks.cities import city
from stjax.kernels import tiled
from stjax.kernels.choice import TwoPart
from stjax.kernels.dense import Dense
from stjax.kernels.devices import Devices
from stjax.kernels.multilevel import Clusters, Links
from stjax.kernels.space import Resolution
from stjax.model.problem import demand_side_of
from stjax.solvers import solution as solutions
from tests.awkward import RULES, listed, with_rules
from tests.certificates import assert_certified
from tests.oracles import primal_lp, random_problem

SHAPE = 320, 2, 40, 3
EXACT = Resolution(0, True)


@pytest.mark.parametrize(("smoothing", "error"), [(1.0, 2.0), (0.1, 2.0), (0.01, 1.01)])
def test_sampled_edges_have_nearly_the_true_spectrum(smoothing, error):
    side, net_reward = demand_side_of(random_problem(0, shape=SHAPE)), jnp.full((40, 2), 3.0)

    @eqx.filter_jit
    def matrix(smoothing, sparse):
        dense = Dense(side, Devices.of(), sparse)
        curvature = dense.sums(TwoPart.of(net_reward), smoothing, net_reward, EXACT).curvature
        return jax.vmap(curvature)(jnp.eye(80).reshape(80, 40, 2)).reshape(80, 80)

    exact, sampled = (matrix(jnp.asarray(smoothing), sparse) for sparse in (False, True))
    floor = 1e-3 * np.diag(exact).mean() * np.eye(80)
    ratios = eigvalsh(exact + floor, sampled + floor)
    assert 1 / error < ratios.min() <= ratios.max() < error


def test_more_samples_come_closer_to_the_true_curvature():
    side, net_reward = demand_side_of(random_problem(0, shape=SHAPE)), jnp.full((40, 2), 3.0)
    vector = jax.random.normal(jax.random.key(0), (40, 2))

    @eqx.filter_jit
    def product(samples, sparse):
        dense, resolution = Dense(side, Devices.of(), sparse), Resolution(0, True, samples)
        return dense.sums(TwoPart.of(net_reward), 1.0, net_reward, resolution).curvature(vector)

    exact = product(jnp.int32(1), False)
    one, many = (abs(product(jnp.int32(count), True) - exact).sum() for count in (1, 64))
    assert many < 0.7 * one


@pytest.mark.parametrize("kind", ["tiled", "listed"])
def test_a_sample_predicts_flows_exactly_along_the_last_tangent(kind, small_tiles, few_are_many):
    problem = random_problem(0, shape=SHAPE)
    side = demand_side_of(listed(problem, 20) if kind == "listed" else problem)
    tangent, other = jax.random.normal(jax.random.key(0), (2, 40, 2))
    net_reward, smoothing = jnp.full((40, 2), 3.0).at[0].set(-jnp.inf), jnp.asarray(0.5)

    @jax.jit
    def slopes(direction):
        """ε·d(flow)/dε with η moving in a direction: as the sample has it, and by autodiff."""
        space, probe = tiled.prepare(side, jnp.inf, Devices.of())[0], net_reward + 0.5 * tangent
        sums = space.sums(TwoPart.of(net_reward), smoothing, probe, EXACT)
        primals, change = (net_reward, smoothing), (-smoothing * direction, smoothing)
        _, (exact, _) = jax.jvp(Dense(side, Devices.of()).flows, primals, change)
        return sums.moments.flow_slope - sums.curvature(direction.at[0].set(0)), exact

    assert_allclose(*slopes(tangent), rtol=1e-7, atol=1e-7)
    assert not np.allclose(*slopes(other), rtol=1e-3)


@pytest.mark.parametrize("kind", ["distance", "listed"])
def test_heavy_points_keep_their_exact_sums_and_curvature(kind, few_are_many):
    problem = with_rules(random_problem(0, shape=SHAPE), 0, ["travel_weight"])
    problem = problem.replace(demand=problem.demand.at[:4].multiply(1e6))
    side = demand_side_of(listed(problem, 9) if kind == "listed" else problem)
    net_reward, smoothing = jnp.full((40, 2), 3.0), jnp.asarray(1.0)

    @eqx.filter_jit
    def results(split):
        space = (
            tiled.prepare(side, jnp.inf, Devices.of())[0] if split else Dense(side, Devices.of())
        )
        sums = space.sums(TwoPart.of(net_reward), smoothing, net_reward, EXACT)
        gradient = space.cost_gradient(TwoPart.of(net_reward), smoothing, net_reward)
        matrix = jax.vmap(sums.curvature.times(2.0))(jnp.eye(80).reshape(80, 40, 2))
        numbers = sums.moments[:4], sums.value, sums.probed, space.value(net_reward), gradient
        return jax.tree.leaves(numbers), matrix

    (found, sampled), (expected, exact) = results(True), results(False)
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, rtol=1e-9, atol=1e-6)
    assert_allclose(sampled, exact, atol=1e-3 * exact.max())


def test_clusters_precondition_a_chain_of_very_unequal_links():
    """The condition number falls by orders of magnitude from that of Jacobi's method."""
    weight = np.exp(np.random.default_rng(0).uniform(-12, 0, 199))
    laplacian = np.diag(np.r_[weight, 0] + np.r_[0, weight]) - np.diag(weight, 1)
    laplacian -= np.diag(weight, -1)
    diagonal, damping = np.diag(laplacian), np.full(200, 1e-7)

    @jax.jit
    def coarse(laplacian):
        links = Links.of_blocks(laplacian[None], jnp.arange(200, dtype=jnp.uint32)[None])
        return jax.vmap(Clusters.of(links, diagonal, damping))(jnp.eye(200))

    def condition(inverse):
        values = eigvalsh(laplacian + np.diag(damping), np.linalg.inv(inverse))
        return values.max() / values.min()

    jacobi = np.diag(1 / (diagonal + damping))
    assert condition(jacobi + coarse(laplacian)) < 100 < 1e6 < condition(jacobi)


@pytest.mark.parametrize("kind", ["tiled", "listed"])
def test_welfare_is_the_optimum_of_the_lp(kind, small_tiles, few_are_many):
    for seed, variant in enumerate(["sensitivities", "scarce", "low_reward", "closed"]):
        problem = with_rules(random_problem(seed, variant, shape=SHAPE), seed, RULES[seed:])
        problem = listed(problem, 6) if kind == "listed" else problem
        solution = stjax.solve(problem)
        assert_certified(solution, 1e-6)
        assert_allclose(solution.welfare, primal_lp(problem).welfare, rtol=1e-6)
    space, _ = eqx.filter_eval_shape(tiled.prepare, demand_side_of(problem), 1.0, Devices.of())
    assert space.rest.sparse


def test_cells_and_surplus_of_a_large_problem_skip_what_is_decided(request, monkeypatch):
    problem = with_rules(random_problem(0, "low_reward", shape=(317, *SHAPE[1:])), 0, RULES)
    solution = stjax.solve(problem)
    plain = solution.cells(), solution.surplus()
    request.getfixturevalue("small_tiles")
    monkeypatch.setattr(solutions, "_WORTH_TILING", 0)
    for name in ("_cells", "_surplus"):  # not the programs that were traced above
        monkeypatch.setattr(solutions, name, getattr(solutions, name).__wrapped__)
    monkeypatch.setattr(Dense, "per_point", None)
    cells, surplus = jax.jit(lambda each: (each.cells(), each.surplus()))(solution)
    assert (cells == plain[0]).all() and cells.min() == -1 and cells.max() > 0
    assert_allclose(surplus, plain[1], atol=1e-12)


def test_derivatives_of_flows_are_exact_on_a_mesh(few_are_many):
    problem = listed(random_problem(0, "low_reward", shape=SHAPE), 6)
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("points",))

    @jax.jit
    @jax.value_and_grad
    def served(reward):
        return stjax.solve(problem.replace(reward=reward), smoothing=0.3, mesh=mesh).served

    rise = served(4 + 1e-4)[0] - served(4 - 1e-4)[0]
    assert_allclose(served(4.0)[1], rise / 2e-4, rtol=1e-6)


@pytest.mark.stress
@pytest.mark.parametrize("kind", ["sensitivities", "scarce"])
def test_thousands_of_stations(kind, optimised):
    problem = listed(random_problem(0, kind, shape=(6000, 1, 2500, 2)), 10)
    solution = stjax.solve(problem)
    assert_certified(solution, 1e-6)
    assert_allclose(solution.welfare, primal_lp(problem).welfare, rtol=1e-6)
    assert_certified(stjax.solve(random_problem(0, kind, shape=(12000, 1, 2500, 2))), 1e-6)


@pytest.mark.stress
def test_a_noisy_sample_does_not_stall_the_last_stage(optimised):
    """With one sample in every pass, this city is still short of its gap after 120 steps."""
    solution = stjax.solve(city(100_000, 2, 2500, 14, kind="scarce"), max_steps=100)
    # `assert_certified` would build several copies of an assignment of 4 GB.
    assert solution.converged and solution.gap <= 1e-6
