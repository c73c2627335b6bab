"""Choosing stations: `stjax.locate` beside HiGHS, and on capacitated warehouse problems."""

import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

import stjax
from experiments.benchmarks import library
from experiments.benchmarks.cities import city
from experiments.benchmarks.timing import peak_bytes, timed

Facts = dict[str, Any]

# J. E. Beasley's OR-Library: the least cost of each file, by the capacity that it leaves open.
PUBLISHED = {
    ("cap41", None): 1_040_444.375,
    ("cap131", None): 793_439.562,
    ("capb", 5000): 13_656_379.578,
    ("capb", 6000): 13_361_927.449,
    ("capb", 7000): 13_198_556.434,
    ("capb", 8000): 13_082_516.496,
}


class Warehouses(NamedTuple):
    """A capacitated warehouse problem, in which all demand must be served and may be split."""

    problem: stjax.Problem
    opening_cost: np.ndarray

    @staticmethod
    def of(
        demand: np.ndarray, capacity: np.ndarray, unit_cost: np.ndarray, opening_cost: np.ndarray
    ) -> "Warehouses":
        # Demand and capacity are whole numbers, so a choice that falls short does so by a unit at
        # least. At this reward, that unit pays for any one warehouse and any trip.
        reward = opening_cost.max() + 2 * unit_cost.max()
        problem = stjax.Problem(demand[:, None], capacity[:, None], unit_cost, [[0.0]], reward)
        return Warehouses(problem, opening_cost)

    @staticmethod
    def read(path: Path, capacity: float | None = None) -> "Warehouses":
        """A file of the OR-Library. Some have the word `capacity` in place of a number."""
        words = path.read_text(encoding="ascii").split()
        if capacity is None and "capacity" in words:
            raise ValueError(f"{path} leaves the capacity open, so one must be given.")
        try:
            numbers = np.array([capacity if word == "capacity" else word for word in words], float)
            stations, customers = map(int, numbers[:2])
            sites = numbers[2 : 2 + 2 * stations].reshape(stations, 2)
            rows = numbers[2 + 2 * stations :].reshape(customers, 1 + stations)
        except ValueError as error:
            raise ValueError(f"{path} is not a warehouse file of the OR-Library: {error}") from None
        return Warehouses.of(rows[:, 0], sites[:, 0], rows[:, 1:] / rows[:, :1], sites[:, 1])

    @staticmethod
    def drawn(customers: int, stations: int, *, spare: float = 3.0, seed: int = 0) -> "Warehouses":
        """Places on a unit square, economies of scale, and `spare` times the demand on offer."""
        rng = np.random.default_rng(seed)
        places, sites = rng.random((customers, 2)), rng.random((stations, 2))
        demand, size = rng.integers(5, 36, customers) * 1.0, rng.uniform(10, 160, stations)
        opening_cost = rng.uniform(0, 90, stations) + rng.uniform(100, 110, stations) * size**0.5
        capacity = np.ceil(size * spare * demand.sum() / size.sum())
        unit_cost = 10 * np.linalg.norm(places[:, None] - sites[None], axis=-1)
        return Warehouses.of(demand, capacity, unit_cost, opening_cost)


def candidates(
    points: int, types: int, stations: int, periods: int, *, count: int, seed: int = 0
) -> stjax.Problem:
    """A city in which `count` stations of average size have 1.3 times the capacity needed."""
    problem = city(points, types, stations, periods, seed=seed)
    return problem.replace(capacity=problem.capacity * stations / count)


def locate(
    problem: stjax.Problem, tolerance: float = 1e-3, *, again: bool = True, **request: Any
) -> Facts:
    """The first call of this process and, if `again`, a second one."""
    call = partial(stjax.locate, problem, tolerance=tolerance, **request)
    siting, first_seconds = timed(call)
    return {
        "status": "ok" if siting.converged else f"failed: {siting.message}",
        "first_seconds": first_seconds,
        "seconds": timed(call)[1] if again else first_seconds,
        "open": np.flatnonzero(siting.open).tolist(),
        "net_welfare": siting.net_welfare,
        "upper_bound": siting.upper_bound,
        "total_cost": siting.total_cost,
        "gap": siting.gap,
        "peak_bytes": peak_bytes(),
    }


def all_open(problem: stjax.Problem) -> Facts:
    """A solve with every candidate open, which is the unit of time for a large city."""
    return library.solve(problem, 1e-6)


def warehouses(
    instance: Warehouses,
    least_cost: float | None = None,
    tolerance: float = 1e-3,
    *,
    time_limit: float | None = 30.0,
    again: bool = False,
) -> Facts:
    """How far the cost lies above the least cost, and the bound below it, as shares of it.

    Without a published `least_cost`, HiGHS finds it afterwards.
    """
    problem, opening_cost = instance
    facts = locate(
        problem, tolerance, again=again, opening_cost=opening_cost, time_limit=time_limit
    )
    rewards = float(problem.reward * problem.demand.sum())
    if least_cost is None:
        exact = highs(problem, 1e-9, opening_cost=opening_cost)
        if exact["status"] != "ok":
            return facts | {"status": f"no reference: HiGHS {exact['status']}"}
        least_cost = rewards - exact["net_welfare"]
    return facts | {
        "cost_excess": (rewards - facts["net_welfare"]) / least_cost - 1,
        "bound_shortfall": 1 - (rewards - facts["upper_bound"]) / least_cost,
    }


def highs(
    problem: stjax.Problem,
    tolerance: float = 1e-4,
    *,
    count: int | None = None,
    opening_cost: Any = 0.0,
    budget: float | None = None,
    keep: Any = (),
    time_limit: float = 150.0,
) -> Facts:
    """HiGHS on the strong formulation, where each trip is at most its demand times `open`.

    It minimises costs and forgone rewards, so that its tolerance is on the scale of `gap`.
    Building the program is not timed.
    """
    _, types, stations, _ = problem.shape
    unit = float(problem.demand.mean())  # HiGHS's tolerances are absolute
    demand, capacity = (np.float64(x) / unit for x in (problem.demand, problem.capacity))
    reward, duration = _by_type(problem.reward, 0, types), _by_type(problem.duration, 1, types)
    travel, temporal = _travel(problem), np.float64(problem.temporal_cost)
    temporal = np.broadcast_to(temporal, (stations, *temporal.shape[-2:]))
    opening_cost = np.broadcast_to(np.float64(opening_cost), stations)

    x, j, i = np.nonzero(np.isfinite(travel) & (demand > 0)[:, :, None])
    site, kind, period = np.nonzero(np.isfinite(temporal) & (capacity > 0)[:, None])
    slots, periods = np.arange(capacity.size), capacity.shape[1]

    def columns(rows: np.ndarray, height: int, values: Any = 1.0) -> scipy.sparse.coo_array:
        entries = np.broadcast_to(values, len(rows)), (rows, np.arange(len(rows)))
        return scipy.sparse.coo_array(entries, shape=(height, len(rows)))

    # The variables are trips, waits, unserved demand and open stations.
    eye, hubs = scipy.sparse.eye_array, stations * types
    used = columns(site * periods + period, capacity.size, duration[kind])
    blocks = [
        [columns(x * types + j, demand.size), None, eye(demand.size), None],
        [columns(i * types + j, hubs), -columns(site * types + kind, hubs), None, None],
        [None, used, None, -columns(slots // periods, stations, capacity.ravel()).T],
        [eye(len(x)), None, None, -columns(i, stations, demand[x, j]).T],
        [None, None, None, np.stack([np.ones(stations), opening_cost])],
    ]
    equal, limits = np.r_[demand.ravel(), np.zeros(hubs)], np.zeros(capacity.size + len(x) + 2)
    limits[-2:] = [np.inf if limit is None else limit for limit in (count, budget)]
    charged = opening_cost / unit * (budget is None)
    forgone = np.tile(reward, len(demand))
    cost = np.r_[travel[x, j, i], temporal[site, kind, period], forgone, charged]
    whole, least = np.arange(len(cost)) >= len(cost) - stations, np.zeros(len(cost))
    least[-stations:][np.asarray(keep, int)] = 1
    rows = scipy.sparse.block_array(blocks, format="csc")

    began = time.perf_counter()
    result = scipy.optimize.milp(
        cost,
        integrality=whole,
        bounds=scipy.optimize.Bounds(least, np.where(whole, 1, np.inf)),
        constraints=(rows, np.r_[equal, np.full(len(limits), -np.inf)], np.r_[equal, limits]),
        options={"time_limit": time_limit, "mip_rel_gap": tolerance},
    )
    seconds = time.perf_counter() - began
    facts = {
        "status": "ok" if result.success else f"failed: {result.message}",
        "first_seconds": seconds,
        "seconds": seconds,
    }
    if result.x is None:
        return facts
    rewards = forgone @ demand.ravel()
    return facts | {
        "open": np.flatnonzero(result.x[whole] > 0.5).tolist(),
        "net_welfare": float(unit * (rewards - result.fun)),
        "upper_bound": float(unit * (rewards - result.mip_dual_bound)),
    }


def _by_type(value: Any, default: float, types: int) -> np.ndarray:
    return np.broadcast_to(np.float64(default if value is None else value), types)


def _travel(problem: stjax.Problem) -> np.ndarray:
    """What each type pays for each trip, of shape (points, types, stations)."""
    types, length = problem.shape.types, np.float64(problem.spatial_rows(slice(None)))[:, None]
    allowed = np.isfinite(length) & (
        length <= _by_type(problem.travel_limit, np.inf, types)[:, None]
    )
    weight = _by_type(problem.travel_weight, 1, types)[:, None]
    return np.where(allowed, weight * np.where(allowed, length, 0), np.inf)
