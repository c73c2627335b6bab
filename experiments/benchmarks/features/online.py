"""Online booking: what each policy loses, and how fast many draws and many requests are booked."""

from functools import partial

import jax
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import stjax
from experiments.benchmarks.cities import city
from experiments.benchmarks.timing import peak_bytes, timed

TITLE = "Booking requests as they arrive"
SMALL, LARGE = (100, 3, 6, 20), (2_500, 4, 21, 300)
ROUNDS = 10

Row = dict[str, str | float]


def measure(quick: bool) -> list[Row]:
    # The long list goes first, so that the peak of memory is its own.
    return [*_long_list(quick), *_many_draws(quick)]


def campaign(size: tuple[int, int, int, int], requests: float, spare: float) -> stjax.Problem:
    """A city that expects so many requests, and has `spare` times as many whole places."""
    problem = city(*size)
    demand, capacity = np.asarray(problem.demand), np.asarray(problem.capacity)
    return problem.replace(
        demand=demand * requests / demand.sum(),
        capacity=np.round(capacity * spare * requests / capacity.sum()),
    )


def _long_list(quick: bool) -> list[Row]:
    size, most = (SMALL, 50_000) if quick else (LARGE, 1_000_000)
    run, rows, before = partial(stjax.simulate, rounds=ROUNDS), [], None
    for count in (most // 10, most):
        problem = campaign(size, count, 1.2)
        requests = stjax.Requests.draw(problem, jax.random.key(0), rounds=ROUNDS)
        _, first = timed(run, problem, requests)
        trial, seconds = timed(run, problem, requests)
        row: Row = {
            "Work": f"{count:,} requests at {' × '.join(map(str, size))}",
            "resolve loses, %": 100 * float(trial.loss),
            "First call, s": first,
            "Compiled, s": seconds,
            "Peak GiB": peak_bytes() / 2**30,
        }
        if before:
            row |= {"Ratio": seconds / before, "Target": "≤ 12 times a tenth's time; ≤ 2 GiB"}
        rows, before = [*rows, row], seconds
    return rows


def _many_draws(quick: bool) -> list[Row]:
    draws = 4 if quick else 100
    keys = jax.random.split(jax.random.key(0), draws)

    @partial(jax.jit, static_argnames="policy")
    def run(problem: stjax.Problem, batch: stjax.Requests, policy: str) -> stjax.Trial:
        return jax.vmap(partial(stjax.simulate, problem, policy=policy, rounds=ROUNDS))(batch)

    rows: list[Row] = []
    for spare in (1.2, 0.7):
        problem = campaign(SMALL, 5_000, spare)
        batch = jax.vmap(partial(stjax.Requests.draw, problem, rounds=ROUNDS, size=5_500))(keys)
        work = f"{draws} draws of 5,000 requests, with capacity for {spare:.0%}"
        _, first = timed(run, problem, batch, "resolve")
        _, seconds = timed(run, problem, batch, "resolve")
        row: Row = {"Work": work} | ({} if rows else {"First call, s": first})
        for policy in ("resolve",) if quick else ("first_come", "prices", "resolve"):
            row[f"{policy} loses, %"] = 100 * float(run(problem, batch, policy).loss.mean())

        # The loop's draws are independent, so a tenth of them tells its time.
        columns = (np.asarray(x)[: -(-draws // 10)] for x in (batch.point, batch.type, batch.round))
        losses, taken = zip(*map(partial(timed, numpy_loop, problem), *columns), strict=True)
        peer = draws * float(np.mean(taken))
        row |= {"Compiled, s": seconds, "NumPy and HiGHS, s": peer, "Ratio": peer / seconds}
        row["NumPy loses, %"] = 100 * float(np.mean(losses))
        rows.append(row | {"Target": "resolve loses ≤ 1%; ≥ 10 times as fast"})

        factors = 1 + 0.4 * np.r_[np.eye(3), -np.eye(3)]
        wrong = (problem.replace(demand=np.asarray(problem.demand) * each) for each in factors)
        worst = max(100 * float(run(each, batch, "resolve").loss.mean()) for each in wrong)
        work = "The same, at the worst of one type's forecast 40% too high or too low"
        rows.append({"Work": work, "resolve loses, %": worst, "Target": "resolve loses ≤ 1%"})
    return rows


def numpy_loop(
    problem: stjax.Problem, point: np.ndarray, kind: np.ndarray, arrival: np.ndarray
) -> float:
    """The loss of the same policy in NumPy, with HiGHS on the layered network of each round."""
    points, types, stations, periods = problem.shape
    forecast, room = np.asarray(problem.demand), np.array(problem.capacity)
    gain = float(problem.reward) - np.asarray(problem.spatial_rows(slice(None)))
    waiting = np.asarray(problem.temporal_cost)
    eye, ones = sparse.eye_array, lambda count: np.ones((1, count))
    # The flows are by (point, station, type), and then by (station, type, period).
    leaving = sparse.kron(eye(points), sparse.kron(ones(stations), eye(types)))
    using = sparse.kron(eye(stations), sparse.kron(ones(types), eye(periods)))
    pairs = eye(stations * types)
    limits = sparse.block_diag([leaving, using], "csc")
    balance = sparse.hstack([sparse.kron(ones(points), pairs), -sparse.kron(pairs, ones(periods))])
    costs = np.r_[-gain.repeat(types), np.tile(waiting.ravel(), stations)]

    def plan(demand: np.ndarray, capacity: np.ndarray) -> tuple[float, np.ndarray]:
        sides = np.r_[demand.ravel(), capacity.ravel()], balance, np.zeros(stations * types)
        found = linprog(costs, limits, *sides, options={"presolve": False})
        return -found.fun, -found.ineqlin.marginals[demand.size :].reshape(capacity.shape)

    arrived, welfare = np.zeros_like(forecast), 0.0
    for k in range(ROUNDS):
        level = (arrived.sum(axis=0) + 10) / (forecast.sum(axis=0) * k / ROUNDS + 10)
        _, prices = plan(forecast * level * (1 - k / ROUNDS), room)
        charges = waiting[:, None] + np.where(room >= 1, prices, np.inf)[None]
        least, when = charges.min(axis=2), charges.argmin(axis=2)
        now = arrival == k
        np.add.at(arrived, (point[now], kind[now]), 1)
        for x, j in zip(point[now].tolist(), kind[now].tolist(), strict=True):
            surplus = gain[x] - least[j]
            if surplus[i := surplus.argmax()] >= 0:
                t = when[j, i]
                welfare += gain[x, i] - waiting[j, t]
                room[i, t] -= 1
                if room[i, t] < 1:
                    charges[:, i, t] = np.inf
                    least[:, i], when[:, i] = (
                        charges[:, i].min(axis=1),
                        charges[:, i].argmin(axis=1),
                    )
    return float(1 - welfare / plan(arrived, np.asarray(problem.capacity))[0])
