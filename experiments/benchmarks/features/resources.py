"""Shared stock, a target and second visits: beside a plain solve, and beside HiGHS."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import optimize, sparse

import stjax
from experiments.benchmarks import library
from experiments.benchmarks.cities import POPULATION, city
from experiments.benchmarks.jobs import TOLERANCE, Size
from experiments.benchmarks.timing import peak_bytes
from stjax import build

TITLE = "Resources and later visits"

_WEEK, _LAG = 7, 28  # periods
_HIGHS_SECONDS = 300


def campaign(size: Size, kinds: str) -> stjax.Problem:
    """A city whose deliveries rise from week to week, and total 1.05 times what all would use."""
    problem, (_, types, _, periods) = city(*size), size
    visits = 2 if "two visits" in kinds else 1
    arrival = np.arange(0, periods, _WEEK)
    amount = 1.05 * visits * POPULATION * (arrival + _WEEK) / (arrival + _WEEK).sum()
    resources = [build.stock(amount, arrival, periods)] * ("stock" in kinds)
    if "target" in kinds:  # for the least urgent type, which would otherwise come last
        wanted, last = 0.5 * problem.demand[:, -1].sum(), np.arange(types) == types - 1
        resources.append(build.target(wanted, periods // 2, periods, bonus=1e3, use=last))
    return problem.replace(
        capacity=visits * problem.capacity,
        resources=resources,
        visits=[(0, min(_LAG, periods // 4))[:visits]] * types,
    )


def highs(problem: stjax.Problem) -> library.Facts:
    """The layered linear program, with a variable for the stock that is left after each period."""
    points, types, stations, periods = problem.shape
    lags, (stock,) = (problem.visits or [(0,)])[0], problem.resources or ()
    unit, eye = float(problem.demand.mean()), sparse.eye_array  # HiGHS's tolerances are absolute
    starts = periods - lags[-1]

    def total(size: int) -> sparse.csr_array:
        return sparse.csr_array(np.ones((1, size)))

    # The trips are by point, station and type, and the first visits by station, type and period.
    later = sum(eye(periods, starts, k=-lag) for lag in lags)
    limits = sparse.block_diag(
        [
            sparse.kron(eye(points), sparse.kron(total(stations), eye(types))),
            sparse.kron(eye(stations), sparse.kron(total(types), later)),
            sparse.csr_array((0, periods)),
        ]
    )
    pairs = stations * types
    balances = sparse.block_array(
        [
            [sparse.kron(total(points), eye(pairs)), -sparse.kron(eye(pairs), total(starts)), None],
            [None, sparse.kron(total(pairs), later), eye(periods) - eye(periods, k=-1)],
        ]
    )
    delivered = np.bincount(np.isfinite(stock.cost).argmax(axis=1), stock.amount, periods)
    trips = np.repeat(np.asarray(problem.spatial_rows(slice(None)) - problem.reward), types)
    cost = np.r_[
        trips, np.tile(np.ravel(problem.temporal_cost[:, :starts]), stations), 0 * delivered
    ]
    masses = np.r_[np.ravel(problem.demand), np.ravel(problem.capacity)] / unit
    began = time.perf_counter()
    result = optimize.linprog(
        *(cost, limits, masses, balances, np.r_[np.zeros(pairs), delivered / unit]),
        method="highs-ipm",
        options={"time_limit": _HIGHS_SECONDS},
    )
    return {
        "seconds": time.perf_counter() - began,
        "welfare": result.success and -result.fun * unit,
    }


def _ours(size: Size, kinds: str) -> library.Facts:
    facts = library.solve(campaign(size, kinds), TOLERANCE)
    if facts["status"] != "ok":
        raise RuntimeError(f"{kinds}: {facts['status']}")
    return facts | {"peak": peak_bytes()}


def _alone(size: Size, kinds: str) -> library.Facts:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_ours, size, kinds).result()


def measure(quick: bool) -> list[dict[str, str | float]]:
    small, large = [(64, 2, 3, 21)] * 2 if quick else [(2_500, 4, 21, 300), (160_000, 4, 21, 300)]

    def row(size: Size, kinds: str, ours: library.Facts, name: str, peer: library.Facts) -> dict:
        return {
            "Work": f"{' × '.join(f'{n:,}' for n in size)}, {kinds}",
            "First call (s)": ours["first_seconds"],
            "Compiled (s)": ours["seconds"],
            "Steps": ours["steps"],
            "Peer": name,
            "Peer (s)": peer["seconds"],
            "Time over the peer's": ours["seconds"] / peer["seconds"],
            "Memory over the peer's": ours["peak"] / peer["peak"] if "peak" in peer else "",
        }

    kinds = "weekly stock and a target"
    rows = [row(large, kinds, _alone(large, kinds), "without them", _alone(large, ""))]
    for kinds in ("weekly stock", "weekly stock and two visits"):
        ours, peer = _alone(small, kinds), highs(campaign(small, kinds))
        error = abs(peer["welfare"] - ours["welfare"]) / ours["total_cost"]
        if peer["welfare"] and error > 10 * TOLERANCE:
            raise RuntimeError(f"{kinds}: HiGHS finds {peer['welfare']}, not {ours['welfare']}.")
        rows.append(row(small, kinds, ours, "HiGHS" + ", stopped" * (not peer["welfare"]), peer))
    return rows
