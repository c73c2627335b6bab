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
POLICIES = "first_come", "prices", "resolve"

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

    rows = []
    for spare, error in [(1.2, 0), (0.7, 0), (1.2, 0.4), (1.2, -0.4), (0.7, 0.4), (0.7, -0.4)]:
        true = campaign(SMALL, 5_000, spare)
        batch = jax.vmap(partial(stjax.Requests.draw, true, rounds=ROUNDS, size=5_500))(keys)
        problem = true.replace(demand=np.asarray(true.demand) * [1 + error, 1, 1])
        off = f", the most urgent type's forecast {error:+.0%}" * bool(error)
        row: Row = {"Work": f"{draws} draws of 5,000 requests, capacity {spare} of demand{off}"}
        for policy in POLICIES[2 * quick :]:
            trials, first = timed(run, problem, batch, policy)
            row[f"{policy} loses, %"] = 100 * float(trials.loss.mean())
        row["Target"] = "resolve loses ≤ 1%"
        if not error:
            row |= {} if rows else {"First call, s": first}
            _, seconds = timed(run, problem, batch, "resolve")
            some = jax.device_get(jax.tree.map(lambda x: x[:20], batch))
            lists = list(zip(some.point, some.type, some.round, strict=True))
            losses, taken = timed(lambda: [numpy_loop(problem, *each) for each in lists])  # noqa: B023
            peer = taken * draws / len(lists)  # its draws are independent, so a part of them tells
            row |= {"Compiled, s": seconds, "NumPy and HiGHS, s": peer, "Ratio": peer / seconds}
            row["That loses, %"] = 100 * float(np.mean(losses))
            row["Target"] = "resolve loses ≤ 1%; ≥ 10 times as fast"
        rows.append(row)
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
    return 1 - welfare / plan(arrived, np.asarray(problem.capacity))[0]
