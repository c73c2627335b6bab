"""Logit choice with hard capacities, against a convex program solved by SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, minimize
from scipy.special import expit, log_softmax, logsumexp, xlogy

import stjax
from stjax.io import Config
from tests.oracles import KINDS, random_problem, ruled_arrays

RULES = {"duration": [1.0, 2.0, 0.5], "travel_weight": [1.0, 0.5, 2.0], "travel_limit": [9, 6, 7.0]}


def utilities(problem, eta):
    """What each choice is worth before tastes, by point and type. The last is to stay away."""
    _, _, spatial, _, reward, _ = ruled_arrays(problem)
    return np.pad((reward - np.float64(eta)).T[None] - spatial, ((0, 0), (0, 0), (0, 1)))


def logit_model(problem, noise):
    """The log shares and the expected welfare, from the prices that clear the market.

    They minimise the log-sums plus the rent, where no type pays more than its cheapest period asks.
    """
    demand, capacity, _, temporal, _, duration = ruled_arrays(problem)
    pairs = temporal.shape[:2]
    i, j, t = np.nonzero(np.isfinite(temporal) & (capacity[:, None] > 0))
    closed = np.ones(pairs, bool)
    closed[i, j] = False
    rows = np.zeros((len(i), closed.size + capacity.size))
    rows[np.arange(len(i)), np.ravel_multi_index((i, j), pairs)] = 1
    rows[np.arange(len(i)), closed.size + i * capacity.shape[1] + t] = -duration[j]

    def exponents(x):
        return utilities(problem, np.where(closed, np.inf, x[: closed.size].reshape(pairs))) / noise

    def dual(x):
        value = noise * np.sum(demand * logsumexp(exponents(x), -1))
        flow = np.einsum("xj,xji->ij", demand, np.exp(log_softmax(exponents(x), -1))[..., :-1])
        return value + capacity.ravel() @ x[closed.size :], np.r_[-flow.ravel(), capacity.ravel()]

    found = minimize(
        dual,
        np.zeros(rows.shape[1]),
        jac=True,
        method="SLSQP",
        bounds=[(None, None)] * closed.size + [(0, None)] * capacity.size,
        constraints=LinearConstraint(rows, ub=temporal[i, j, t]),
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    eta = np.min(
        temporal
        + duration[:, None]
        * np.where(capacity > 0, found.x[closed.size :].reshape(capacity.shape), np.inf)[:, None],
        axis=-1,
    )
    return log_softmax(utilities(problem, eta) / noise, -1), found.fun


def assert_optimal(solution, noise, rtol=1e-6):
    """The plan is feasible, and with its entropy it earns the dual objective at its prices."""
    problem, mass = solution.problem, np.float64(solution.assignment())
    demand, capacity, *_, duration = ruled_arrays(problem)
    assert_allclose(mass.sum(0).T, solution.schedule.sum(-1), atol=rtol * demand.sum())
    assert np.all(np.einsum("ijt,j->it", solution.schedule, duration) <= capacity * (1 + rtol))
    mass = np.concatenate([mass, (demand - mass.sum(-1)).clip(0)[..., None]], axis=-1)
    entropy = xlogy(demand, demand).sum() - xlogy(mass, mass).sum()
    shared = {"resource_prices": solution.resource_prices, "prices": solution.prices}
    bound = stjax.objective(problem, solution.eta, noise=noise, **shared)
    # A closed station has a finite η in place of an infinite one, so its part is taken out again.
    etas = solution.eta, np.where(solution.flow > 0, solution.eta, np.inf)
    every, used = (logsumexp(utilities(problem, eta) / noise, -1) for eta in etas)
    bound -= noise * np.sum(demand * (every - used))
    assert_allclose(solution.welfare + noise * entropy, bound, rtol=rtol)


def assert_equals_the_logit_model(problem, noise):
    solution, (expected, value) = stjax.solve(problem, noise=noise), logit_model(problem, noise)
    found, possible = np.asarray(solution.log_shares()), np.isfinite(expected)
    assert_allclose(found[possible], expected[possible], atol=2e-5)
    assert np.all(found[~possible] == -1e30)
    people = problem.demand[..., None] * np.exp(expected[..., :-1])
    assert_allclose(solution.assignment(), people, atol=1e-5)
    assert_allclose(stjax.welfare(problem, noise=noise), value, rtol=1e-6)
    assert_optimal(solution, noise)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "reward_by_type"])
def test_noise_is_the_logit_model(kind):
    assert_equals_the_logit_model(random_problem(1, kind, matrix=True), 3.0)


def test_idle_capacity_does_not_change_who_is_served():
    problem = random_problem(0, "low_reward", matrix=True)
    problem = problem.replace(spatial_cost=np.full((24, 4), np.inf), temporal_cost=np.zeros((3, 6)))
    problem = problem.replace(spatial_cost=problem.spatial_cost.at[:, 0].set(6.0))
    for factor in (10, 1e3, 1e6):
        solution = stjax.solve(problem.replace(capacity=factor * problem.capacity), noise=1.0)
        assert_allclose(solution.served / problem.demand.sum(), expit(4.0 - 6.0), rtol=1e-5)
    assert solution.noise == 1 and solution.smoothing is None


def test_a_remote_station_has_its_true_share():
    problem = random_problem(0, "low_reward", matrix=True)
    remote = problem.replace(spatial_cost=problem.spatial_cost.at[:, 2].add(900.0))
    assert_equals_the_logit_model(remote, 0.7)


def test_a_warm_start_finds_the_same_plan():
    problem = random_problem(0, "scarce", matrix=True)
    start, cold = (stjax.solve(problem, noise=noise) for noise in (0.5, 0.6))
    assert_allclose(stjax.solve(problem, noise=0.6, init=start).flow, cold.flow, atol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 0.0}, "noise is 0.0, but noise must be finite and positive"),
        ({"noise": [1.0, 2.0]}, "noise must be a scalar"),
        ({"noise": 1.0, "smoothing": 1.0}, "either noise or smoothing"),
        ({"noise": 1.0, "solver": stjax.Simplex()}, "takes no noise"),
        ({"noise": 1.0, "solver": optax.adam(0.1)}, "noise cannot be used with an optax"),
        ({"solver": stjax.Simplex()}, "log_shares needs a model of choice"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        stjax.solve(random_problem(0, matrix=True), **options).log_shares()


def test_scenarios_are_refused():
    problem = random_problem(0, matrix=True)
    futures = stjax.Scenarios(demand=problem.demand[None])
    with pytest.raises(ValueError, match="noise cannot be used with scenarios"):
        stjax.allocate(problem, budget=3.0, scenarios=futures, noise=1.0)


def test_a_reward_that_leaves_no_room_for_hard_capacity_stalls():
    problem = random_problem(0, "scarce", matrix=True).replace(reward=1e15)
    assert stjax.solve(problem, noise=1.0, throw=False).status == stjax.Status.STALLED


@pytest.mark.stress
def test_a_run_takes_its_noise_from_the_config():
    stations = [{"id": "hall", "x": 3, "y": 0, "capacity": 1000}]
    config = Config.model_validate(
        {
            "reward": 1.0,
            "time": {"periods": 1},
            "demand": {"crs": "plane", "rows": [{"id": "town", "x": 0, "y": 0, "all": 100}]},
            "types": {"all": {"sensitivity": 0.0}},
            "stations": {"crs": "plane", "rows": stations},
            "solver": {"noise": 1.0},
        }
    )
    assert_allclose(stjax.run(config).summary["served"], 100 * expit(-2), rtol=1e-5)


def test_noise_is_a_cost_for_each_person_whatever_the_duration():
    assert_equals_the_logit_model(random_problem(2, "scarce").replace(**RULES), 2.0)


@pytest.mark.stress
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-6), (np.float32, 2e-3)])
@pytest.mark.parametrize("kind", KINDS)
def test_random_problems_at_any_noise(kind, dtype, rtol):
    for seed, noise in enumerate(np.geomspace(0.02, 50, 12).tolist()):
        problem = random_problem(seed, kind, dtype=dtype)
        problem = problem.replace(reward=problem.reward * np.ones(3, dtype))
        assert_optimal(stjax.solve(problem, noise=noise), noise, rtol)


@pytest.mark.stress
@pytest.mark.parametrize("passes", ["tiled", "sampled", "listed"])
def test_every_kind_of_pass(passes, request):
    problem = random_problem(0, "scarce", shape=(300, 3, 120 if passes == "listed" else 30, 3))
    if passes == "listed":
        cost = np.asarray(problem.spatial_rows(slice(None)))
        x, i = np.nonzero(cost <= np.sort(cost, axis=1)[:, 5:6])
        problem = problem.replace(spatial_cost=stjax.SparseCost(x, i, cost[x, i], shape=cost.shape))
    else:
        request.getfixturevalue("small_tiles")
    if passes == "sampled":
        request.getfixturevalue("few_are_many")
    assert_optimal(stjax.solve(problem.replace(**RULES), noise=0.3, max_steps=200), 0.3)


@pytest.mark.stress
def test_resources_and_visits():
    for seed, kind in enumerate(["sensitivities", "scarce", "low_reward", "closed"]):
        problem = random_problem(seed, kind)
        stock = stjax.build.stock([5.0, 9.0, 7.0], [0, 2, 4], periods=6)
        problem = problem.replace(resources=(stock,), visits=((0, 2), (0,), (0, 1, 3)))
        solution = stjax.solve(problem, noise=0.8)
        assert np.all(solution.lots[0].sum(axis=1) <= stock.amount + 1e-9)
        assert_optimal(solution, 0.8)


@pytest.mark.stress
def test_a_budget_goes_where_it_earns_the_most():
    for seed, kind in enumerate(["sensitivities", "scarce", "low_reward", "closed"]):
        problem = random_problem(seed, kind)
        design = stjax.allocate(problem, budget=2.5, noise=0.8)
        assert_optimal(design.solution, 0.8)
        yields = np.sum(problem.capacity * design.solution.prices, axis=1)
        assert design.scale.sum() <= 2.5 + 1e-9
        assert_allclose(design.scale @ yields, 2.5 * yields.max(), rtol=1e-5, atol=1e-4)


@pytest.mark.stress
def test_intervals_from_the_likelihood_cover_the_truth():
    """The choices are drawn from SciPy's solution, and fitted by Fisher scoring."""
    base, truth = random_problem(3, "scarce", matrix=True), np.array([0.8, 0.2, 0.5, 2.0])
    people = np.full((24, 3), 60)
    base = base.replace(demand=people / 60, capacity=3.5 * base.capacity, reward=9.0)

    def posed(theta):
        return base.replace(temporal_cost=theta[:3, None] * jnp.arange(1.0, 7.0)[None])

    def log_shares(theta):
        return (stjax.solve(posed(theta), noise=theta[3]).log_shares(),) * 2

    model = jax.jit(jax.jacfwd(log_shares, has_aux=True))
    shares, errors = np.exp(logit_model(posed(truth), truth[3])[0]), []
    for seed in range(200):
        counts, theta = np.random.default_rng(seed).multinomial(people, shares), 1.2 * truth
        for _ in range(6):
            score, logs = map(np.asarray, model(theta))
            information = np.einsum("xjk,xjka,xjkb->ab", 60 * np.exp(logs), score, score)
            theta = theta + np.linalg.solve(information, np.einsum("xjk,xjka->a", counts, score))
        errors.append((theta - truth) / np.sqrt(np.diag(np.linalg.inv(information))))
    # Each bound is three standard errors of its statistic over 200 seeds.
    assert np.all(abs(np.mean(np.abs(errors) < 1.96, axis=0) - 0.95) < 0.046)
    assert np.all(abs(np.mean(errors, axis=0)) < 0.21)


@pytest.mark.stress
@pytest.mark.parametrize("feature", ["durations", "stock", "budget"])
def test_derivatives_with_other_features_are_differences(feature):
    problem = random_problem(1, "low_reward", shape=(5, 3, 3, 3), matrix=True)

    def fields(x):
        moved = problem.replace(temporal_cost=x * problem.temporal_cost, reward=7 + x)
        if feature == "budget":
            solution = stjax.allocate(moved, budget=x, noise=1 + x).solution
        else:
            stock = {"resources": (stjax.build.stock(2 * x, [0, 1], periods=3),)}
            moved = moved.replace(**(stock if feature == "stock" else RULES))
            solution = stjax.solve(moved, noise=1 + x)
        return jnp.concatenate([solution.schedule.ravel(), jnp.exp(solution.log_shares()).ravel()])

    run = jax.jit(lambda x: jax.jvp(fields, (x,), (1.0,)))
    assert_allclose(run(1.0)[1], (run(1.0001)[0] - run(0.9999)[0]) / 2e-4, atol=1e-5)


@pytest.mark.stress
def test_welfare_has_two_derivatives_in_the_noise_and_the_costs():
    problem = random_problem(1, "scarce", shape=(5, 3, 3, 3), matrix=True).replace(**RULES)

    def welfare(x):
        return stjax.welfare(problem.replace(temporal_cost=x * problem.temporal_cost), noise=x + 1)

    run = jax.jit(lambda x: jax.jvp(jax.value_and_grad(welfare), (x,), (1.0,)))
    rise = np.subtract(run(1.0001)[0], run(0.9999)[0])
    assert_allclose(run(1.0)[1], rise / 2e-4, rtol=1e-4)
