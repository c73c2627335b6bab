"""Problems with resources and visits, their linear program, and a check of their certificates."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import logsumexp

import stjax
from stjax import build
from tests.certificates import paid
from tests.oracles import KINDS, random_problem, ruled_arrays

SHAPE = (24, 3, 4, 6)
VISITS = ((0, 2), (0,), (0, 1, 3))


def lags_of(problem):
    return problem.visits or ((0,),) * problem.shape.types


def use_of(problem, resource):
    _, types, stations, _ = problem.shape
    return np.broadcast_to(np.float64(resource.use), (stations, types))


def _matrices(problem):
    """The variables of one scenario are the trips, the first visits and the draws on each lot."""
    demand, capacity, spatial, temporal, reward, duration = ruled_arrays(problem)
    _, _, stations, periods = problem.shape
    lags, resources = lags_of(problem), problem.resources or ()
    trips = [(x, j, i) for x, j, i in np.argwhere(np.isfinite(spatial))]
    firsts = [
        (i, j, t) for i, j, t in np.argwhere(np.isfinite(temporal)) if t + lags[j][-1] < periods
    ]
    draws = [(k, *at) for k, r in enumerate(resources) for at in np.argwhere(np.isfinite(r.cost))]
    value, limits, balances = [], [], []
    for x, j, i in trips:
        limits.append((("demand", x, j), len(value), 1))
        balances.append((("pair", i, j), len(value), 1))
        value.append(reward[j] - spatial[x, j, i])
    uses = [use_of(problem, resource) for resource in resources]
    for i, j, t in firsts:
        balances.append((("pair", i, j), len(value), -1))
        for lag in lags[j]:
            limits.append((("place", i, t + lag), len(value), duration[j]))
            for k, resource in enumerate(resources):
                if not (lag and resource.once):
                    balances.append((("use", k, t + lag), len(value), uses[k][i, j]))
        value.append(-temporal[i, j, t])
    costs, amounts = (
        [np.float64(getattr(r, name)) for r in resources] for name in ("cost", "amount")
    )
    for k, d, t in draws:
        if np.isfinite(amounts[k][d]):
            limits.append((("lot", k, d), len(value), 1))
        balances.append((("use", k, t), len(value), -1))
        value.append(-costs[k][d, t])

    def matrix(entries):
        keys = {key: row for row, key in enumerate(dict.fromkeys(key for key, _, _ in entries))}
        rows = [keys[key] for key, _, _ in entries]
        columns, data = ([entry[k] for entry in entries] for k in (1, 2))
        return list(keys), sparse.coo_array((data, (rows, columns)), (len(keys), len(value)))

    (keys, upper), (_, equal) = matrix(limits), matrix(balances)
    sizes = {"demand": demand, "lot": amounts}
    bound = [0.0 if kind == "place" else sizes[kind][a][b] for kind, a, b in keys]
    bought = np.zeros((len(keys), stations))
    for row, (kind, i, t) in enumerate(keys):
        if kind == "place":
            bought[row, i] = -capacity[i, t]
    return np.array(value), upper, np.array(bound), bought, equal


def best_welfare(*problems, weights=(1.0,), budget=None, upper=np.inf):
    """The optimum by HiGHS. Several problems are scenarios that share what a budget buys."""
    values, uppers, bounds, bought, equals = zip(*map(_matrices, problems), strict=True)
    stations = problems[0].shape.stations
    value = np.concatenate([w * v for w, v in zip(weights, values, strict=True)])
    unit, equal = max(abs(value).max(initial=0) / 1e4, 1), sparse.block_diag(equals)
    scales = (1, 1) if budget is None else (0, upper)
    result = linprog(
        np.r_[-value / unit, np.zeros(stations)],
        A_ub=sparse.block_array(
            [[sparse.block_diag(uppers), np.vstack(bought)], [None, np.ones((1, stations))]]
        ),
        b_ub=np.r_[*bounds, stations if budget is None else budget],
        A_eq=sparse.hstack([equal, sparse.coo_array((equal.shape[0], stations))]),
        b_eq=np.zeros(equal.shape[0]),
        bounds=[(0, None)] * len(value) + [scales] * stations,
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    assert result.status == 0, result.message
    return -result.fun * unit


def ahead(values, lag, beyond):
    """`values` of the period that is `lag` later."""
    return np.concatenate([values[..., lag:], np.full((*values.shape[:-1], lag), beyond)], -1)


def dual_value(problem, eta, resource_prices, prices, smoothing=None):
    """F(η, λ), where a later visit pays `prices`."""
    demand, capacity, spatial, temporal, reward, duration = ruled_arrays(problem)
    eta, prices, lags = np.float64(eta), np.float64(prices), lags_of(problem)

    def best(scores):
        scores = np.concatenate([scores, np.zeros((*scores.shape[:-1], 1))], axis=-1)
        return smoothing * logsumexp(scores / smoothing, -1) if smoothing else scores.max(-1)

    bids, total = eta[..., None] - temporal, 0.0
    for j, own in enumerate(lags):
        for lag in own[1:]:
            bids[:, j] -= duration[j] * ahead(np.where(capacity > 0, prices, np.inf), lag, np.inf)
    for resource, price in zip(problem.resources or (), resource_prices, strict=True):
        use, price = use_of(problem, resource), np.float64(price)
        for j, own in enumerate(lags):
            for lag in own[: 1 if resource.once else None]:
                bids[:, j] -= use[:, j, None] * ahead(price, lag, 0)
        plenty = 2 * use.sum(0) @ (demand.sum(0) * [len(own) for own in lags])
        amount = np.where(np.isinf(resource.amount), plenty, resource.amount)
        total += amount @ best(price - np.float64(resource.cost))
    bids = bids.mT / duration
    bids = np.concatenate([bids, prices[..., None]], -1) if problem.visits else bids
    surplus = duration * best(((reward - eta).T[None] - spatial) / duration[:, None])
    return total + np.sum(capacity * best(bids)) + np.sum(demand * surplus)


def assert_proved(solution, tolerance=1e-6, *, joint=None):
    """The plan keeps every limit, and NumPy finds the same two bounds from its arrays.

    After a purchase, F lies between the plan's own bound and the `joint` one.
    """
    assert solution.converged, (solution.message, solution)
    problem, slack = solution.problem, 1e-11 if solution.flow.dtype == np.float64 else 2e-5
    demand, capacity, spatial, temporal, reward, duration = ruled_arrays(problem)
    assignment, first = np.float64(solution.assignment()), np.float64(solution.schedule)
    every = np.zeros((*first.shape[:2], 2 * first.shape[2]))
    for j, own in enumerate(lags_of(problem)):
        for lag in own:
            every[:, j, lag : lag + first.shape[2]] += first[:, j]
    every, beyond = np.split(every, 2, axis=2)
    assert min(assignment.min(), first.min()) >= 0 and not beyond.any()
    assert np.all(assignment.sum(2) <= demand * (1 + slack))
    assert np.all(duration @ every <= capacity * (1 + slack) + 1e-300)
    assert_allclose(assignment.sum(0).T, first.sum(2), rtol=0, atol=slack * demand.sum())
    cost, bonus = paid(assignment, spatial) + paid(first, temporal), 0.0
    for resource, lots in zip(problem.resources or (), solution.lots, strict=True):
        lots, price = np.float64(lots), np.float64(resource.cost)
        used = np.einsum("ij,ijt->t", use_of(problem, resource), first if resource.once else every)
        assert_allclose(lots.sum(0), used, rtol=0, atol=slack * used.sum() + 1e-300)
        assert lots.min() >= 0 and np.all(lots.sum(1) <= np.float64(resource.amount) * (1 + slack))
        cost, bonus = cost + paid(lots, price.clip(min=0)), bonus - paid(lots, price.clip(max=0))
    gross = first.sum((0, 2)) @ reward + bonus
    noise = slack * (abs(gross) + 1e-3 * demand.sum() * abs(reward).max())
    assert_allclose(solution.welfare, gross - cost, rtol=0, atol=noise)
    upper = dual_value(problem, solution.eta, solution.resource_prices, solution.prices)
    assert solution.upper_bound - noise <= upper <= (joint or solution.upper_bound) + noise
    assert solution.gap <= tolerance
    base = gross - cost if abs(cost) <= noise else min(gross - cost, abs(cost))
    assert upper - (gross - cost) <= 1.001 * tolerance * max(base, 0) + noise


def shared_problem(seed, kinds, *, base="sensitivities", shape=SHAPE, visits=None, **options):
    """A seeded problem whose three resources have the same shapes, whichever `kinds` bind."""
    problem = random_problem(seed, base, shape=shape, **options)
    rng, (_, types, stations, periods) = np.random.default_rng([seed, 1]), shape
    total = float(problem.demand.sum()) * np.mean([len(own) for own in visits or [[0]]])
    use = rng.uniform(0.5, 2, (stations, types)) * (rng.random((stations, types)) > 0.2)
    stock = build.stock(
        rng.uniform(0.1, 0.4, 3) * total * (1 if "stock" in kinds else 100),
        np.sort(rng.integers(0, periods, 3)) * ("stock" in kinds),
        periods,
        keeps=rng.integers(1, periods + 1, 3) if "expiry" in kinds else np.inf,
        holding_cost=rng.uniform(0, 0.5) * ("holding" in kinds),
        use=use,
    )
    staff = build.pool(
        rng.uniform(0.3, 1, periods) * total / periods * (1 if "pool" in kinds else 100),
        overtime=rng.uniform(0, 0.3) * total / periods * ("overtime" in kinds),
        overtime_cost=rng.uniform(0, 5),
        use=rng.uniform(0.5, 1.5, types),
    )
    share = rng.uniform(0.3, 1) * ("target" in kinds)
    kind = rng.integers(types)
    target = build.target(
        share * problem.demand[:, kind].sum(),
        rng.integers(periods),
        periods,
        bonus=rng.choice([3.0, 300.0]),
        use=np.arange(types) == kind,
    )
    return problem.replace(resources=(stock, staff, target), visits=visits)


def awkward_problem(seed, shape, visits, dtype=np.float64):
    """Arbitrary lots, in odd units, with zeros, ties and forbidden periods everywhere."""
    rng, (_, types, stations, periods) = np.random.default_rng([seed, 2]), shape
    kinds = [kind for kind in KINDS if kind != "reward_by_type"]
    problem = random_problem(seed, kinds[seed % 8], shape=shape, matrix=True, dtype=dtype)
    total, resources = float(problem.demand.sum()), []
    for k in range(2):
        unit = 10.0 ** rng.integers(-4, 5) if rng.random() < 0.4 else 1.0
        cost = rng.choice([0, 0, 1, 5]) * rng.integers(-1, 4, (4, periods)).astype(float)
        cost[rng.random(cost.shape) < rng.choice([0, 0.3, 0.7])] = np.inf
        cost[0] -= rng.choice([0, 0, 0, 1e3])
        amount = total * rng.choice(
            [0, 1e-3, 0.1, 0.25, 1, np.inf], 4, p=[0.1, 0.1, 0.3, 0.3, 0.1, 0.1]
        )
        use = rng.choice([0, 1, 1, 1, 0.1, 3], (stations, types)) if rng.random() < 0.6 else 1
        use = unit * np.broadcast_to(use, (stations, types))
        resources.append(stjax.Resource(unit * amount, cost / unit, use, once=k == 1))
    return problem.replace(
        resources=resources,
        visits=visits,
        duration=rng.choice([1, 1, 0.5, 2], types).astype(dtype),
        reward=np.asarray(problem.reward) * rng.choice([1, 1, 1, 100]).astype(dtype),
    )
