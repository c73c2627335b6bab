"""Bookings against a plain loop in NumPy, their limits, and hindsight against HiGHS."""

import re
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import stjax
from stjax import Requests, build, simulate
from tests.oracles import KINDS, random_problem, ruled_arrays
from tests.shared_cases import (
    SHAPE,
    VISITS,
    awkward_problem,
    best_welfare,
    lags_of,
    shared_problem,
    use_of,
)

ROUNDS, SIZE, FIRST = 3, 260, (0, 1, 4)
POLICIES = "first_come", "prices", "resolve"
EXACT = {"solver": stjax.Simplex()}  # which compiles nothing


def larger(problem):
    """About 160 people, and capacities with fractions."""
    return problem.replace(demand=4 * problem.demand, capacity=4 * problem.capacity)


def drawn(problem, seed):
    return Requests.draw(problem, jax.random.key(seed), rounds=ROUNDS, size=SIZE)


def ruled(seed):
    """Every rule of a planner, with two listed stations for each point."""
    rng, problem = np.random.default_rng(seed), larger(random_problem(seed, shape=(24, 3, 9, 6)))
    stations = np.argsort(rng.random((24, 9)))[:, :2].ravel()
    waiting = np.where(rng.random((9, 3, 6)) < 0.2, np.inf, rng.uniform(0, 8, (9, 3, 6)))
    return problem.replace(
        spatial_cost=stjax.SparseCost(np.arange(48) // 2, stations, rng.uniform(0, 9, 48), (24, 9)),
        temporal_cost=waiting,
        reward=[20.0, 9.0, 12.0],
        travel_weight=[2.0, 1.0, 0.5],
        travel_limit=[5.0, np.inf, 7.0],
        duration=[1.0, 0.5, 2.0],
    )


def listed(requests):
    return np.c_[requests.point, requests.type, requests.round][: int(requests.count)]


def plain_loop(problem, requests, prices, first=(0,) * ROUNDS):
    """Each request looks at every station and period. Returns each one's pair."""
    _, room, trips, waiting, reward, duration = ruled_arrays(problem)
    periods, answers = problem.shape.periods, []
    for x, j, k in listed(requests):
        lags = np.array(lags_of(problem)[j])
        price = np.where(room >= duration[j] - 1e-9, duration[j] * np.asarray(prices[k]), np.inf)
        price = np.pad(price, ((0, 0), (0, periods)), constant_values=np.inf)
        price = sum(price[:, lag : lag + periods] for lag in lags)
        cost = trips[x, j][:, None] + (waiting[:, j] + price)
        cost[:, : first[k]] = np.inf
        i, t = np.unravel_index(cost.argmin(), cost.shape)
        answers.append((i, t) if cost[i, t] <= reward[j] else (-1, -1))
        if cost[i, t] <= reward[j]:
            room[i, t + lags] -= duration[j]
    return np.array(answers)


def answers(trial, requests):
    return np.c_[trial.station, trial.period][: int(requests.count)]


def cheapest_lots(resource, used):
    """The least cost of drawing so much in each period. It fails if the lots cannot cover that."""
    cost, amount = np.float64(resource.cost), np.float64(resource.amount)
    (d, t), limited = np.nonzero(np.isfinite(cost)), np.flatnonzero(np.isfinite(amount))
    unit = used.max() or 1
    found = linprog(
        unit * np.r_[cost[d, t], 0],
        np.r_[d, -1] == limited[:, None],
        amount[limited] / unit,
        np.r_[t, -1] == np.arange(len(used))[:, None],
        used / unit,
    )
    assert found.status == 0, "the bookings use more than the lots hold"
    return found.fun


def assert_sound(problem, requests, trial, first=(0,) * ROUNDS, rtol=1e-6):
    """No booking breaks a limit, the totals add up, and hindsight is the optimum of the LP."""
    _, capacity, trips, waiting, reward, duration = ruled_arrays(problem)
    points, types, stations, periods = problem.shape
    made = np.c_[listed(requests), answers(trial, requests)]
    assert (trial.station[len(made) :] == -1).all()
    x, j, k, i, t = made[made[:, 3] >= 0].T
    assert (t >= np.array(first)[k]).all()
    firsts, every = np.zeros((2, stations, types, periods))
    np.add.at(firsts, (i, j, t), 1)
    for station, kind, period in zip(i, j, t, strict=True):
        every[station, kind, period + np.array(lags_of(problem)[kind])] += 1
    assert (duration @ every <= capacity + 1e-9).all()
    assert_array_equal(trial.schedule, firsts)

    total = partial(np.bincount, j, minlength=types)
    gains = reward[j] - trips[x, j, i] - waiting[i, j, t]
    assert np.isfinite(gains).all()
    assert_array_equal(trial.by_type.requests, np.bincount(made[:, 1], minlength=types))
    assert_array_equal(trial.by_type.booked, total())
    assert_array_equal(trial.by_type.wait, total(t - np.array(first)[k]))
    assert_allclose(trial.by_type.spatial_cost, total(trips[x, j, i]), rtol)
    assert_allclose(trial.by_type.temporal_cost, total(waiting[i, j, t]), rtol)
    lots = sum(
        cheapest_lots(r, np.einsum("ij,ijt->t", use_of(problem, r), firsts if r.once else every))
        for r in problem.resources or ()
    )
    assert trial.welfare <= gains.sum() - lots + rtol * abs(trial.welfare)
    if not problem.resources:
        assert_allclose(trial.by_type.welfare, total(gains), rtol)

    # In this program, unlike the product's, the rounds of one type are side by side.
    demand = np.zeros((points, types * ROUNDS))
    np.add.at(demand, (made[:, 0], made[:, 1] * ROUNDS + made[:, 2]), 1)
    is_late = np.arange(periods) < np.tile(first, types)[:, None]
    each = partial(np.repeat, repeats=ROUNDS, axis=-1)
    rules = {name: getattr(problem, name) for name in ("travel_weight", "travel_limit")}
    known = problem.replace(
        demand=demand,
        temporal_cost=np.where(is_late, np.inf, waiting.repeat(ROUNDS, axis=1)),
        reward=each(reward),
        duration=each(duration),
        visits=[own for own in lags_of(problem) for _ in range(ROUNDS)],
        resources=[
            stjax.Resource(r.amount, r.cost, each(use_of(problem, r)), once=r.once)
            for r in problem.resources or ()
        ],
        **{name: rule if rule is None else each(np.asarray(rule)) for name, rule in rules.items()},
    )
    best = best_welfare(known)
    assert_allclose([trial.hindsight, trial.upper_bound], best, rtol, atol=1e-9)
    assert trial.welfare <= best + rtol * abs(best) + 1e-9
    assert_allclose(trial.loss * best, best - trial.welfare, atol=2 * rtol * best + 1e-9)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("kind", ["preferred", "scarce", "low_reward", "closed"])
def test_each_request_gets_its_best_free_place(kind, policy):
    problem = larger(random_problem(1, kind))
    requests = drawn(problem, 1)
    trial = simulate(problem, requests, policy=policy)
    assert_sound(problem, requests, trial)
    assert_array_equal(answers(trial, requests), plain_loop(problem, requests, trial.prices))
    assert trial.prices.any() == (policy != "first_come")
    assert (trial.prices[0] == trial.prices[-1]).all() == (policy != "resolve")


@pytest.mark.parametrize("policy", POLICIES)
def test_later_requests_change_no_earlier_booking(policy):
    problem = larger(random_problem(2, "scarce"))
    requests = drawn(problem, 2)
    trial = simulate(problem, requests, policy=policy, rounds=ROUNDS)
    for kept in (20, int((requests.round == 0).sum()), 90):
        point, kind, arrival = map(np.array, (requests.point, requests.type, requests.round))
        point[kept:], kind[kept:], arrival[kept:] = 0, 0, arrival[kept - 1] + kept % 3 // 2
        other = simulate(problem, Requests(point, kind, arrival), policy=policy, rounds=ROUNDS)
        assert_array_equal(answers(other, requests)[:kept], answers(trial, requests)[:kept])
        assert other.hindsight != trial.hindsight


def test_prices_gain_and_solving_again_repairs_a_wrong_forecast():
    true = larger(random_problem(0, "scarce")).replace(reward=15.0)
    wrong = true.replace(demand=np.asarray(true.demand) * 0.3)

    def loss(forecast, policy):
        return np.mean([simulate(forecast, drawn(true, k), policy=policy).loss for k in range(6)])

    assert loss(true, "resolve") < 0.85 * loss(true, "first_come")
    assert loss(wrong, "resolve") < 0.85 * loss(wrong, "prices")


@pytest.mark.parametrize("seed", range(3))
def test_rules_and_listed_costs_hold_while_the_campaign_runs(seed):
    problem = ruled(seed)
    requests = drawn(problem, seed)
    for policy in POLICIES[:2]:
        trial = simulate(problem, requests, policy=policy, first_period=FIRST, **EXACT)
        assert_sound(problem, requests, trial, FIRST)
    prices = trial.prices * 0  # a simplex's own prices leave ties, which rounding would settle
    trial = simulate(problem, requests, policy="first_come", first_period=FIRST, **EXACT)
    assert_array_equal(answers(trial, requests), plain_loop(problem, requests, prices, FIRST))


def with_resources(seed, kinds):
    problem = shared_problem(seed, kinds, visits=VISITS)
    lots = [stjax.Resource(4 * r.amount, r.cost, r.use, once=r.once) for r in problem.resources]
    return larger(problem).replace(resources=lots)


@pytest.mark.parametrize(
    "kinds", ["", "stock holding", "stock expiry", "pool overtime", "target", "stock pool target"]
)
def test_resources_and_later_visits_hold_in_every_booking(kinds):
    problem = with_resources(3, kinds)
    requests = drawn(problem, 3)
    for policy in POLICIES[:2]:
        trial = simulate(problem, requests, policy=policy)
        assert_sound(problem, requests, trial)
        assert trial.by_type.booked.sum() > 10
        if not kinds and policy == "first_come":
            assert_array_equal(
                answers(trial, requests), plain_loop(problem, requests, trial.prices)
            )


class Telling(eqx.Module):
    """A policy that shows what it knows in the prices of one station, and closes another."""

    closing: jax.Array

    def __call__(self, state):
        left = state.problem
        seen = jnp.array([state.round, state.arrived.sum(), left.demand.sum(), left.capacity.sum()])
        return jnp.zeros((4, 6)).at[0, :4].set(seen).at[1].set(self.closing)


def test_a_policy_sees_only_the_past_and_can_withhold_places():
    problem = larger(random_problem(4))
    requests = drawn(problem, 4)
    trial = simulate(problem, requests, policy=Telling(jnp.array(np.inf)), shares=[2, 1, 1])
    assert_array_equal(answers(trial, requests), plain_loop(problem, requests, trial.prices))
    assert not trial.schedule[1].any()
    forecast, (_, kind, arrival) = np.asarray(problem.demand).sum(0), listed(requests).T
    for k, past in enumerate([0, 0.5, 0.75]):
        arrived = np.bincount(kind[arrival < k], minlength=3)
        ahead = (1 - past) * forecast @ ((arrived + 10) / (past * forecast + 10))
        room = (
            np.floor(problem.capacity).sum() - (answers(trial, requests)[arrival < k, 0] >= 0).sum()
        )
        assert_allclose(trial.prices[k, 0, :4], [k, arrived.sum(), ahead, room])
    with pytest.raises(ValueError, match=r"prices\[0, 1, 0\] is nan"):
        simulate(problem, requests, policy=Telling(jnp.array(np.nan)))


def test_draws_side_by_side_are_those_one_by_one_and_faults_go_into_the_status():
    problem = larger(random_problem(5, "scarce"))
    lists = [drawn(problem, seed) for seed in range(3)]
    batch = jax.tree.map(lambda *each: np.stack(each), *lists)
    batch.point[2, 7] = 24
    trials = jax.jit(jax.vmap(partial(simulate, problem, policy="first_come", rounds=ROUNDS)))(
        batch
    )
    for k, requests in enumerate(lists[:2]):
        alone = simulate(problem, requests, policy="first_come")
        assert_array_equal(trials.period[k], alone.period)
        assert_allclose(
            [trials.welfare[k], trials.hindsight[k]], [alone.welfare, alone.hindsight], 1e-6
        )
    assert trials.status.tolist() == [0, 0, stjax.Status.INVALID_INPUT]
    assert np.isnan(trials.welfare[2]) and (trials.station[2] == -1).all()


def test_draws_are_poisson_with_the_forecasts_means():
    forecast, shares = np.zeros((24, 3)), np.array([[1, 0, 1], [3, 1, 1], [0, 1, 2]])
    forecast[[0, 5, 23], 0], forecast[7, 2] = [20, 60, 10], 40
    lists = [
        Requests.draw(forecast, jax.random.key(k), shares=shares, size=SIZE) for k in range(300)
    ]
    counts = np.zeros((300, 24, 3, 3))
    for own, requests in zip(counts, lists, strict=True):
        np.add.at(own, tuple(listed(requests).T), 1)
    means = forecast[..., None] * (shares / shares.sum(0)).T
    assert (abs(counts.mean(0) - means) <= 4 * np.sqrt(means / 300)).all()
    assert counts.sum((1, 2, 3)).var() == pytest.approx(130, rel=0.3)
    assert abs(np.mean([each.type[0] == 2 for each in lists]) - 10 / 32.5) < 0.1
    with pytest.raises(ValueError, match="requests, but size is 260"):
        Requests.draw(9 * forecast, jax.random.key(0), rounds=ROUNDS, size=SIZE)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (([0, 24], [0, 0]), {}, "requests.point[1] is 24, but the last point is 23"),
        (([0, 1], [3, 0]), {}, "requests.type[0] is 3, but the last type is 2"),
        (([0, -1], [0, 0]), {}, "requests.point[1] is -1, but points are numbered from 0"),
        (([-1, 0], [-1, 0]), {}, "requests.point[1] is 0, but it follows padding"),
        (([0, 1.5], [0, 0]), {}, "requests.point[1] is 1.5, but must be a whole number"),
        (([2**32], [0]), {}, "requests.point[0] is 4294967296"),
        (([0, 1], [0]), {}, "one entry for each request"),
        (([0] * 3, [0] * 3, [0, 2, 1]), {}, "requests.round[2] is 1, but the one before is of a"),
        (([0], [0], [2]), {"rounds": 2}, "requests.round[0] is 2, but the last round is 1"),
        (([[0]], [[0]]), {}, "Use jax.vmap"),
        (([0], [0]), {"policy": "greedy"}, "policy must be 'first_come', 'prices', 'resolve' or"),
        (([0], [0]), {"policy": lambda state: 0.0}, "shape (stations, periods) = (4, 6), not ()"),
        (([0], [0]), {"rounds": 3, "first_period": [0, 1]}, "an entry for each of the 3 rounds"),
        (([0], [0]), {"first_period": [2, 1]}, "first_period must not fall"),
        (([0], [0]), {"first_period": [0, 7]}, "from 0 to 6 (see index [1])"),
        (([0], [0]), {"shares": [0, 0]}, "shares must be positive in some round"),
        (([0], [0]), {"smoothing": 0.1}, "it takes no smoothing"),
    ],
)
def test_bad_input_is_named(given, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        simulate(random_problem(0), Requests(*given), **options)


def test_a_derivative_is_refused():
    problem = larger(random_problem(0))
    requests = drawn(problem, 0)
    with pytest.raises(RuntimeError, match="simulate has no derivative"):
        jax.grad(lambda problem: simulate(problem, requests).welfare)(problem)


def test_a_list_of_nothing_but_padding_loses_nothing():
    trial = simulate(larger(random_problem(0)), Requests(*-np.ones((3, SIZE))), rounds=ROUNDS)
    assert (trial.welfare, trial.hindsight, trial.loss, trial.status) == (0, 0, 0, 0)


@pytest.mark.stress
def test_many_random_problems_while_the_campaign_runs():
    for seed in range(45):
        problem = larger(random_problem(seed, KINDS[seed % len(KINDS)], matrix=True))
        problem = problem.replace(reward=np.broadcast_to(problem.reward, 3))
        requests = drawn(problem, seed)
        trial = simulate(problem, requests, policy=POLICIES[seed % 2], first_period=FIRST, **EXACT)
        assert_sound(problem, requests, trial, FIRST)


@pytest.mark.stress
def test_solving_again_keeps_awkward_lots_while_the_campaign_runs():
    for seed in range(40):
        problem = larger(awkward_problem(seed, SHAPE, VISITS))
        requests = drawn(problem, seed)
        trial = simulate(problem, requests, first_period=FIRST)
        assert_sound(problem, requests, trial, FIRST)


@pytest.mark.stress
def test_a_policy_may_return_a_solution_or_the_prices_of_resources():
    problem = with_resources(3, "stock pool")
    requests, plan = drawn(problem, 3), stjax.solve(problem)
    whole = simulate(problem, requests, policy=lambda _: plan)
    parts = simulate(problem, requests, policy=lambda _: (plan.prices, plan.resource_prices))
    without = simulate(problem, requests, policy=lambda _: plan.prices)
    assert_sound(problem, requests, whole)
    assert_array_equal(whole.period, parts.period)
    assert without.welfare < whole.welfare


@pytest.mark.stress
def test_small_uses_do_not_drift_past_a_limit_in_float32():
    single = partial(np.array, dtype=np.float32)
    problem = stjax.Problem(
        single([[3e4, 3e4]]),
        single([[2000.05], [9000.0]]),
        single([[0.0, 1.0]]),
        single([[0.0], [0.0]]),
        reward=5.0,
        duration=0.1,
        resources=[build.pool(single([5000.05]), use=0.1)],
    )
    requests = Requests(np.zeros(60_000), np.arange(60_000) % 2)
    trial = simulate(problem, requests, policy="first_come")
    assert trial.schedule.sum((1, 2)).tolist() == [20_000, 30_000]
