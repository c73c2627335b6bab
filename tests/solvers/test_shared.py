"""Resources and later visits, against HiGHS, bounds that NumPy recomputes, and differences."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import stjax
from stjax import analysis, build
from stjax.analysis.lots import cheapest_lots
from tests.oracles import primal_lp, random_problem, ruled_arrays
from tests.shared_cases import (
    SHAPE,
    VISITS,
    assert_proved,
    awkward_problem,
    best_welfare,
    dual_value,
    lags_of,
    shared_problem,
    use_of,
)

stress = pytest.mark.stress
EVERYTHING = "stock expiry holding pool overtime target"
KINDS = [
    "",
    "stock",
    "stock expiry",
    "stock holding",
    "pool",
    "pool overtime",
    "target",
    EVERYTHING,
]


def assert_optimal(problem, tolerance=1e-6, **options):
    solution = stjax.solve(problem, tolerance=tolerance, throw=False, **options)
    assert_proved(solution, tolerance)
    best, slack = best_welfare(problem), 1e-9 if tolerance < 1e-5 else 1e-5
    slack *= abs(best) + 1
    assert solution.welfare - slack <= best <= solution.upper_bound + slack
    return solution


@pytest.mark.core
@pytest.mark.parametrize("visits", [None, VISITS], ids=["one visit", "several"])
@pytest.mark.parametrize("kinds", KINDS)
def test_each_kind_alone_and_together_equals_the_linear_program(kinds, visits):
    for seed in range(3):
        base = ["sensitivities", "forbidden", "closed"][seed]
        problem = shared_problem(seed, kinds, base=base, visits=visits, matrix=True)
        solution = assert_optimal(problem)
        assert_allclose(solution.resource_use[1], solution.lots[1].sum(0))


@stress
@pytest.mark.parametrize(
    ("shape", "visits"),
    [
        (SHAPE, None),
        (SHAPE, VISITS),
        ((9, 2, 1, 9), ((0, 4, 8), (0, 2))),
        ((40, 1, 6, 5), ((0, 1, 2),)),
    ],
)
def test_a_thousand_awkward_problems(shape, visits):
    for seed in range(250):
        assert_optimal(awkward_problem(seed, shape, visits))


@stress
def test_visits_need_no_resource_and_float32_certifies():
    for seed in range(20):
        problem = random_problem(seed, dtype=np.float32).replace(visits=VISITS)
        assert assert_optimal(problem, 1e-4).resource_prices == ()


@stress
@pytest.mark.parametrize(
    "shape", [(3000, 3, 40, 12), (900, 2, 120, 8), (1500, 3, 400, 6)], ids=["tiled", "band", "wide"]
)
def test_every_kind_of_pass_and_of_linear_solve(shape):
    problem = shared_problem(0, EVERYTHING, shape=shape, visits=VISITS[: shape[1]])
    if shape[2] == 120:
        lengths = np.asarray(problem.spatial_rows(slice(None)))
        point, station = np.nonzero(lengths <= np.sort(lengths)[:, 7:8])
        listed = stjax.SparseCost(point, station, lengths[point, station], lengths.shape)
        problem = problem.replace(spatial_cost=listed, travel_weight=[1, 2], travel_limit=1.2)
    assert_proved(stjax.solve(problem))


def test_the_objective_is_the_three_sums():
    problem, rng = (
        shared_problem(0, EVERYTHING, visits=VISITS, matrix=True),
        np.random.default_rng(0),
    )
    eta, lam, prices = rng.uniform(0, 20, (4, 3)), rng.uniform(-1, 3, (3, 6)), rng.random((4, 6))
    found = jax.jit(stjax.objective)(problem, eta, resource_prices=lam, prices=prices)
    assert_allclose(found, dual_value(problem, eta, lam, prices), rtol=1e-12)
    with pytest.raises(ValueError, match=r"resource_prices must have shape \(3, 6\)"):
        jax.jit(stjax.objective)(problem, eta, resource_prices=lam[:2])


def test_a_price_is_the_gain_from_one_more_unit_even_where_there_is_none():
    problem = shared_problem(1, "stock", matrix=True)
    stock, *others = problem.resources
    solution, step = stjax.solve(problem, tolerance=1e-10), 1e-4
    assert np.isinf(stock.cost[:, 0]).all() and solution.resource_prices[0][0] > 1
    for t, price in enumerate(solution.resource_prices[0]):
        cost = np.vstack([stock.cost, np.where(np.arange(6) == t, 0, np.inf)])
        more = stjax.Resource(np.r_[stock.amount, step], cost, stock.use)
        gain = best_welfare(problem.replace(resources=(more, *others))) - best_welfare(problem)
        assert_allclose(price, gain / step, atol=1e-3)


def test_a_warm_start_brings_its_prices():
    problem = shared_problem(2, EVERYTHING, visits=VISITS, matrix=True)
    cold = stjax.solve(problem)
    assert assert_optimal(problem, init=cold).steps < cold.steps / 4


def assert_slopes(function, problem, rtol, *, forward=False):
    """In one random direction for each field."""
    point, rebuild = ravel_pytree(problem)
    gradient = ravel_pytree(jax.jit(jax.grad(function))(problem))[0]
    direction = np.random.default_rng(0).uniform(0.5, 1, point.shape) * np.isfinite(point)
    direction *= np.nan_to_num(point, posinf=0)
    field = np.repeat(*zip(*enumerate(x.size for x in jax.tree.leaves(problem)), strict=True))
    for k in range(field.max() + 1):
        step = 1e-5 * direction * (field == k)
        difference = (function(rebuild(point + step)) - function(rebuild(point - step))) / 2
        assert_allclose(1e5 * gradient @ step, 1e5 * difference, rtol=rtol, atol=rtol)
    if forward:
        tangent = jax.jvp(function, (problem,), (rebuild(direction),))[1]
        assert_allclose(tangent, gradient @ direction, rtol=1e-8)


def test_the_gradient_of_welfare_equals_differences_of_the_linear_program():
    problem = shared_problem(5, EVERYTHING, visits=VISITS, matrix=True)

    def welfare(problem):
        traced = isinstance(problem.demand, jax.core.Tracer)
        return stjax.welfare(problem, tolerance=1e-11) if traced else best_welfare(problem)

    assert_slopes(welfare, problem, 1e-4)


def smooth_figures(problem):
    solution = stjax.solve(problem, smoothing=0.3)
    parts = solution.resource_prices[1], solution.lots[0][1], solution.schedule[0], solution.prices
    return solution.welfare + sum(part.sum() for part in parts)


def test_a_smoothed_solution_is_differentiable_in_forward_mode():
    problem = shared_problem(3, EVERYTHING, visits=VISITS, matrix=True)

    @jax.jit
    def with_slope(scale):
        def scaled(scale):
            return smooth_figures(
                problem.replace(
                    resources=jax.tree.map(
                        lambda x: jax.numpy.where(
                            x < np.inf, scale * np.nan_to_num(x, posinf=0), x
                        ),
                        problem.resources,
                    )
                )
            )

        return jax.jvp(scaled, (scale,), (1.0,))

    (below, _), (_, slope), (above, _) = map(with_slope, (1 - 1e-5, 1.0, 1 + 1e-5))
    assert_allclose(slope, (above - below) / 2e-5, rtol=1e-5)


@stress
def test_a_smoothed_solution_is_differentiable_in_every_field_and_mode():
    problem = shared_problem(3, EVERYTHING, visits=VISITS, matrix=True).replace(duration=[1, 2, 1])
    assert_slopes(smooth_figures, problem, 1e-4, forward=True)


@stress
def test_second_derivatives_and_batches():
    problem = shared_problem(3, EVERYTHING, matrix=True)
    stock, *others = problem.resources

    def welfare(amount, **options):
        own = stjax.Resource(amount, stock.cost, stock.use)
        return stjax.welfare(problem.replace(resources=(own, *others)), **options)

    slope = jax.jit(jax.grad(lambda amount: welfare(amount, smoothing=0.3)))
    steps = 1e-5 * np.eye(3)
    differences = [(slope(stock.amount + h) - slope(stock.amount - h)) / 2e-5 for h in steps]
    assert_allclose(jax.jacfwd(slope)(stock.amount), differences, rtol=1e-4, atol=1e-6)
    amounts = stock.amount[None] * np.array([[0.5], [2], [-1]])
    batch = jax.vmap(welfare)(amounts)
    assert_allclose(batch[:2], [welfare(each) for each in amounts[:2]], rtol=2e-6)
    assert np.isnan(batch[2])


@stress
def test_a_mesh_gives_the_welfare_and_the_gradient_of_one_device():
    script = """
import jax, numpy as np, stjax, tests.conftest
from tests.shared_cases import VISITS, assert_proved, shared_problem
jax.config.update("jax_num_cpu_devices", 3)
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("points",))
problem = shared_problem(5, "stock pool overtime target", visits=VISITS, matrix=True)
def welfare(problem):
    solution = stjax.solve(problem, mesh=mesh, tolerance=1e-9)
    return solution.welfare, solution
gradient, solution = jax.device_get(jax.jit(jax.grad(welfare, has_aux=True))(problem))
assert_proved(jax.device_put(solution), 1e-9)
stock, price = problem.resources[0], stjax.solve(problem, tolerance=1e-9).resource_prices[0]
worth = (np.asarray(price) - np.asarray(stock.cost)).max(axis=1).clip(min=0)
assert worth.any()
np.testing.assert_allclose(gradient.resources[0].amount, worth, atol=1e-4)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])


@stress
def test_an_optax_optimiser_finds_the_prices_too():
    assert_optimal(shared_problem(0, "stock", matrix=True), 1e-2, solver=optax.lbfgs())


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=stress) for k in range(1, 12))])
def test_a_budget_over_scenarios_of_demand_and_deliveries(seed):
    problem, rng = shared_problem(seed, EVERYTHING, visits=VISITS), np.random.default_rng(seed)
    demand = np.asarray(problem.demand)[None] * rng.uniform(0.3, 2, (3, 1, 3))
    amounts = [np.asarray(r.amount)[None] * rng.uniform(0.5, 2, (3, 1)) for r in problem.resources]
    futures, budget = stjax.Scenarios(demand, weights=[2, 5, 3], amounts=amounts), 1 + seed % 4
    design = stjax.allocate(problem, budget=budget, scenarios=futures)
    each = [design.scenario(k).problem.replace(capacity=problem.capacity) for k in range(3)]
    assert_allclose(each[2].resources[0].amount, amounts[0][2])
    best = best_welfare(*each, weights=[0.2, 0.5, 0.3], budget=budget)
    assert design.expected_welfare <= best * (1 + 1e-9) and best <= design.upper_bound * (1 + 1e-9)
    assert design.gap <= 1e-6
    assert_proved(design.scenario(1))


@stress
def test_a_budget_for_one_demand():
    for seed in range(40):
        problem, budget = shared_problem(seed, EVERYTHING, visits=VISITS), [0, 1, 2.5, 8][seed % 4]
        design = stjax.allocate(problem, budget=budget, upper=3)
        assert_proved(design.solution, joint=design.upper_bound)
        assert_allclose(
            design.expected_welfare, best_welfare(problem, budget=budget, upper=3), 2e-6
        )


@pytest.mark.parametrize("visits", [None, VISITS], ids=["one visit", "several"])
def test_whole_bookings_keep_every_limit_and_lose_little(visits):
    for seed in range(4):
        small = shared_problem(seed, EVERYTHING, visits=visits, matrix=True)
        larger = [
            stjax.Resource(20 * r.amount, r.cost, r.use, once=r.once) for r in small.resources
        ]
        problem = small.replace(demand=20 * small.demand, capacity=20 * small.capacity)
        problem = problem.replace(resources=larger)
        listed = analysis.whole_bookings(stjax.solve(problem))
        demand, capacity, spatial, temporal, reward, _ = ruled_arrays(problem)
        x, j, i, t, count = listed.area, listed.type, listed.station, listed.period, listed.count
        people, first = np.zeros(demand.shape), np.zeros((4, 3, 6))
        np.add.at(people, (x, j), count)
        np.add.at(first, (i, j, t), count)
        every = np.zeros(first.shape)
        for kind, own in enumerate(lags_of(problem)):
            assert not first[:, kind, 6 - own[-1] :].any()
            every[:, kind] = sum(np.roll(first[:, kind], lag, axis=1) for lag in own)
        assert (people <= demand).all() and (every.sum(1) <= capacity).all()
        welfare = count @ (reward[j] - spatial[x, j, i] - temporal[i, j, t])
        for each in problem.resources:
            use = np.einsum("ij,ijt->t", use_of(problem, each), first if each.once else every)
            lots = cheapest_lots(each, use)
            assert_allclose(lots.sum(0), use, atol=1e-9)
            assert (lots.sum(1) <= each.amount + 1e-9).all()
            welfare -= lots[lots > 0] @ np.asarray(each.cost)[lots > 0]
        assert_allclose(listed.welfare, welfare)
        best = best_welfare(problem.replace(demand=demand // 1, capacity=capacity // 1))
        assert 0.97 * best <= listed.welfare <= best * (1 + 1e-9)
        assert best <= listed.whole_bound * (1 + 1e-9)


def test_the_reward_for_full_service_serves_the_most():
    for seed in range(4):
        problem = shared_problem(seed, "stock holding pool overtime", visits=VISITS, matrix=True)
        free = [
            stjax.Resource(r.amount, np.where(r.cost < np.inf, 0, np.inf), r.use)
            for r in problem.resources
        ]
        counting = problem.replace(resources=free, reward=1, spatial_cost=0 * problem.spatial_cost)
        most = best_welfare(counting.replace(temporal_cost=0 * problem.temporal_cost))
        served = stjax.solve(problem.replace(reward=problem.full_service_reward())).served
        assert_allclose(served, most, rtol=1e-5)


def plan_of(solved, problem):
    best = primal_lp(solved).plan
    return analysis.Plan(problem, assignment=best.sum(3), schedule=best.sum(0).swapaxes(0, 1))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda p: stjax.Resource([1, -1], np.zeros((2, 6))), r"amount\[1\] is -1"),
        (lambda p: stjax.Resource([1], np.zeros((2, 6))), "amount has 1 lots, but cost has 2"),
        (lambda p: stjax.Resource([1], [[np.nan]]), r"cost\[0, 0\] is nan"),
        (lambda p: stjax.Resource([1], [[0]], use=-1), "use is -1"),
        (lambda p: p.replace(resources=[build.pool([1, 2])]), r"resources\[0\].cost has 2"),
        (lambda p: p.replace(resources=[build.pool([1] * 6, use=[1] * 4)]), "must broadcast"),
        (lambda p: p.replace(visits=[(0,), (0, 6), (0,)]), r"visits\[1\] ends 6 periods"),
        (lambda p: p.replace(visits=[(0,), (1, 2), (0,)]), "must start with 0"),
        (lambda p: p.replace(visits=[(0, 1.5)] * 3), "whole numbers"),
        (lambda p: p.replace(visits=[(0, 1)]), "3 types, but visits has 1"),
        (lambda p: build.stock(1, [6], 6), "arrival must be one of the 6 periods"),
        (lambda p: build.stock(1, [0], 6, keeps=0), "keeps must be at least 1"),
        (lambda p: build.target(1, 0.5, 6, bonus=1), "by must be a whole number"),
        (lambda p: stjax.solve(p, solver=stjax.Simplex()), "cannot state resources"),
        (lambda p: stjax.locate(p, count=1), "locate cannot take resources"),
        (lambda p: analysis.compare_policies(stjax.solve(p)), "resources or several visits"),
        (lambda p: plan_of(p.replace(resources=None), p), "overdraws a resource"),
        (lambda p: stjax.Scenarios(amounts=[[[1.0]]]).mean(p), "scenarios.amounts must have"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make(shared_problem(0, "stock", matrix=True))
