"""Allocation under uncertain turnout: stjax, its single allocations, and HiGHS."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
from scipy import sparse

import stjax
from experiments.benchmarks.exact_peers import layered_network
from experiments.benchmarks.timing import repeated, timed

Facts = dict[str, Any]

SPREAD = 0.25  # the standard deviation of the logarithm of turnout
REACH = 8.0  # km over which turnout stays correlated
WAVES = 16


def turnouts(problem: stjax.Problem, count: int, seed: int = 0) -> stjax.Scenarios:
    """Log-normal turnout by type. Half of its variance is city-wide, and half is a smooth field.

    The problem must have a `Distance`. More scenarios begin with those of fewer.
    """
    assert isinstance(problem.spatial_cost, stjax.Distance)
    rng, places = np.random.default_rng(seed), np.asarray(problem.spatial_cost.points)
    frequency, phase = rng.normal(0, 1 / REACH, (2, WAVES)), rng.uniform(0, 2 * np.pi, WAVES)
    waves = np.cos(places @ frequency + phase) / np.sqrt(WAVES)
    basis = SPREAD * np.c_[waves, np.full(len(places), np.sqrt(0.5))]
    noise = basis @ rng.normal(size=(count, WAVES + 1, problem.shape.types))
    factor = np.exp(noise - np.sum(basis**2, axis=1, keepdims=True) / 2)
    return stjax.Scenarios(factor * np.asarray(problem.demand))


def allocate(problem: stjax.Problem, scenarios: int, tolerance: float) -> Facts:
    """One allocation for all scenarios: the first call of this process, and the calls after it."""
    options = {"scenarios": turnouts(problem, scenarios), "tolerance": tolerance, "throw": False}
    call = partial(stjax.allocate, problem, **_terms(problem), **options)
    first_seconds = timed(call)[1]
    design, seconds = repeated(call)
    return {
        "status": _status(design),
        "first_seconds": first_seconds,
        "seconds": seconds,
        "welfare": float(design.expected_welfare),
        "upper_bound": float(design.upper_bound),
        "gap": float(design.gap),
        "steps": int(design.steps),
        "steps_by_scenario": float(design.solution.steps.mean()),
    }


def one_by_one(problem: stjax.Problem, scenarios: int, tolerance: float) -> Facts:
    """A compiled allocation for each scenario alone. `first_seconds` adds the one compilation.

    Their mean welfare is that of perfect information, which no single choice of scales exceeds.
    """
    problems = [problem.replace(demand=demand) for demand in turnouts(problem, scenarios).demand]
    call = partial(stjax.allocate, **_terms(problem), tolerance=tolerance, throw=False)
    first_seconds = timed(call, problems[0])[1]
    designs, seconds = zip(*(timed(call, each) for each in problems), strict=True)
    return {
        "status": _status(max(designs, key=lambda design: int(design.status))),
        "first_seconds": first_seconds + sum(seconds[1:]),
        "seconds": sum(seconds),
        "welfare_with_foresight": float(np.mean([design.expected_welfare for design in designs])),
        "steps": sum(int(design.steps) for design in designs),
    }


def highs(problem: stjax.Problem, scenarios: int, start: Callable[[], None]) -> Facts:
    """HiGHS's interior point method on the extensive form.

    Each scenario has its own copy of the layered network, and the copies share only the scales.
    Building the program is not timed.
    """
    demands, terms = np.asarray(turnouts(problem, scenarios).demand), _terms(problem)
    net = layered_network(problem.replace(demand=demands.max(axis=0)))
    (travel, wait), hubs, slots = (net.travel, net.wait), len(net.hub_limit), len(net.capacity)
    unit = demands.mean()  # HiGHS's tolerances are absolute

    def incidence(nodes: np.ndarray, count: int) -> sparse.csc_array:
        entries = np.ones(len(nodes)), (nodes, np.arange(len(nodes)))
        return sparse.csc_array(entries, shape=(count, len(nodes)))

    # A scale is counted in places bought, so that its column is of the size of the others.
    places, station = terms["unit_cost"], np.arange(slots) // problem.shape.periods
    bought = sparse.csc_array((net.capacity / places[station], (np.arange(slots), station)))
    bought = sparse.vstack([sparse.csc_array((len(net.demand), len(places))), bought])
    own = sparse.block_diag([incidence(travel.tail, len(net.demand)), incidence(wait.head, slots)])
    through = sparse.hstack([incidence(travel.head, hubs), -incidence(wait.tail, hubs)])
    each = sparse.eye_array(scenarios)
    limits = sparse.block_array(
        [
            [sparse.kron(each, own), -sparse.vstack([bought] * scenarios)],
            [None, np.ones((1, len(places)))],
        ],
        format="csc",
    )
    masses = np.c_[demands.reshape(scenarios, -1), np.zeros((scenarios, slots))]
    masses = np.append(masses, terms["budget"]) / unit
    balance = sparse.hstack(
        [sparse.kron(each, through), sparse.csc_array((scenarios * hubs, len(places)))], "csc"
    )
    cost = np.r_[travel.cost - net.reward[travel.tail], wait.cost]
    cost = np.r_[np.tile(cost, scenarios), np.zeros(len(places))]

    start()
    began = time.perf_counter()
    result = scipy.optimize.linprog(
        cost, limits, masses, balance, np.zeros(scenarios * hubs), method="highs-ipm"
    )
    seconds = time.perf_counter() - began
    if not result.success:
        raise RuntimeError(f"HiGHS: {result.message}")
    welfare = float(-result.fun * unit / scenarios)
    return {"first_seconds": seconds, "seconds": seconds, "welfare": welfare}


def _terms(problem: stjax.Problem) -> dict[str, Any]:
    """A budget that buys as many places as the problem has, wherever they do most good."""
    places = np.asarray(problem.capacity).sum(axis=1)
    return {"budget": places.sum(), "unit_cost": places}


def _status(design: stjax.Allocation) -> str:
    return "ok" if design.converged else f"failed: {stjax.Status(int(design.status)).message}"
