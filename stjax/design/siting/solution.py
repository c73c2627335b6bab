"""Turn a solve that held only the open stations into a `Solution` over all candidates."""

import equinox as eqx
import jax
import numpy as np

from stjax.design.siting.pricing import Priced
from stjax.kernels.choice import Pairs, TwoPart
from stjax.kernels.dense import Dense
from stjax.kernels.devices import Devices
from stjax.model.demand import DemandSide
from stjax.model.problem import Problem
from stjax.runtime import compiling
from stjax.solvers import prices
from stjax.solvers.prices import Duals
from stjax.solvers.solution import Solution
from stjax.solvers.supply import Live, Service, Timetable


def among_all(problem: Problem, side: DemandSide, timetable: Timetable, best: Priced) -> Solution:
    """The same plan and certificate. Closed stations get the dual values that `solve` would give.

    A solve of the whole problem would find the same, but would have to be compiled first.
    """
    result, is_open = best.result, best.open[:, None]

    def spread(values: np.ndarray, closed: np.ndarray | float = 0) -> np.ndarray:
        full = np.empty((len(is_open), *values.shape[1:]), values.dtype)
        full[...], full[best.open] = closed, values[: is_open.sum()]
        return full

    capacity = jax.device_put(np.asarray(timetable.capacity) * is_open)
    chosen = Timetable(capacity, timetable.temporal_cost)
    eta, live, service = jax.tree.map(spread, (result.duals.eta, result.live, result.service))
    totals = Service(service.flow, service.cost)
    duals, best_net_reward = jax.device_get(_completed(side, chosen, totals, eta, live))
    net_reward, primal_scale, plan_eta = jax.tree.map(
        spread,
        (result.net_reward, result.primal_scale, result.plan_eta),
        (TwoPart(-np.inf, 0), 1, duals.eta),  # pyright: ignore[reportArgumentType]
    )
    result = result._replace(
        duals=jax.tree.map(spread, result.duals, duals),
        service=service,
        net_reward=net_reward,
        primal_scale=primal_scale,
        plan_eta=plan_eta,
        live=live,
        best_net_reward=best_net_reward,
    )
    return Solution(jax.device_put(result), eqx.tree_at(lambda p: p.capacity, problem, capacity))


def warm_up(side: DemandSide, timetable: Timetable) -> None:
    """Compile what `among_all` needs."""
    zero = np.zeros((len(timetable.capacity), side.demand.shape[1]), side.demand.dtype)
    _completed(side, timetable, Service(zero, zero), zero, zero > 0)  # pyright: ignore[reportArgumentType]


@compiling.jit
def _completed(
    side: DemandSide, timetable: Timetable, service: Service, eta: Pairs, live: Live
) -> tuple[Duals, Pairs]:
    dense = Dense(side, Devices.of())
    best_net_reward = side.rewards - dense.summary(np.inf).paid(side.travel).nearest
    duals = prices.complete(dense, timetable, service, eta, live, None, best_net_reward)
    return duals, best_net_reward
