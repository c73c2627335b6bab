"""The points of a sweep at which more is decided than one plan."""

import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stjax.design.allocate import Allocation, allocate
from stjax.design.locate import locate
from stjax.solvers.solution import Solution
from stjax.solvers.solve import solve
from stjax.sweeps.cases import Case, Gradient, with_gradient
from stjax.sweeps.table import Totals, totals


def solve_siting(
    case: Case, moving: frozenset[int], stopped: threading.Event
) -> tuple[Totals, Gradient]:
    """The totals of the best choice of stations, and the gradient of net welfare at that choice.

    Ctrl-C reaches only the main thread, so the search ends once `stopped` is set.
    """

    def watch(_: object) -> None:
        if stopped.is_set():
            raise KeyboardInterrupt

    assert case.siting is not None
    siting = locate(case.problem, **case.siting, progress=watch)

    def net_welfare(case: Case) -> tuple[jax.Array, Solution]:
        assert case.siting is not None
        capacity = jnp.where(siting.open[:, None], case.problem.capacity, 0)
        problem = eqx.tree_at(lambda p: p.capacity, case.problem, capacity)
        solution = solve(problem, init=siting.solution, throw=False, **case.options)
        charged = siting.open & (case.siting["budget"] is None)
        return solution.welfare - jnp.where(charged, case.siting["opening_cost"], 0).sum(), solution

    found = totals(siting.solution) | {
        "status": siting.status,
        "message": "" if siting.converged else siting.message,
        "welfare": siting.net_welfare,
        "upper_bound": siting.upper_bound,
        "gap": siting.gap,
        "open": siting.open.sum(),
        "opening_cost": np.asarray(case.siting["opening_cost"]) @ siting.open,
        "stations": np.flatnonzero(siting.open),
    }
    return found, with_gradient(net_welfare, case, moving)[1] if moving else {}


def solve_scenarios(case: Case, moving: frozenset[int]) -> tuple[Totals, Gradient]:
    """The expected totals of an allocation over scenarios, and the gradient of expected welfare."""

    def expected_welfare(case: Case) -> tuple[jax.Array, Allocation]:
        design = allocate(case.problem, throw=False, **case.options)
        return design.expected_welfare, design

    design, gradient = with_gradient(expected_welfare, case, moving)
    scenarios, each = case.options["scenarios"], totals(design)
    each["demand"] = np.asarray(scenarios.demand).sum(axis=(1, 2), dtype=float)
    means = {
        name: np.asarray(scenarios.weights, float) @ np.asarray(each[name])
        for name in ("welfare", "demand", "served", "spatial_cost", "temporal_cost")
    }
    return each | means | {"status": design.status, "steps": design.steps}, gradient
