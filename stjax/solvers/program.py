"""The compiled solve: from inputs and options to a `Found`, with no derivatives."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from stjax.kernels.choice import Scalar
from stjax.kernels.dense import Dense
from stjax.kernels.devices import Devices
from stjax.runtime import batching, compiling
from stjax.solvers import certificate, loop, prices, rewards
from stjax.solvers.dual import Dual, Inputs
from stjax.solvers.loop import State
from stjax.solvers.options import Options, Progress
from stjax.solvers.solution import Found
from stjax.solvers.status import RUNNING, Status, verdict
from stjax.solvers.supply import Unknowns, shut


def find(
    inputs: Inputs, options: Options, progress: Callable[[Progress], object] | None = None
) -> Found:
    """Solve in one call of one program. Under `vmap`, small problems advance side by side."""
    if compiling.is_tracing(inputs, options):
        if progress is not None:
            raise ValueError("progress runs on the host, so it cannot be used under a transform.")

        def solve_on(devices: Devices, inputs: Inputs, options: Options) -> Found:
            return _solve(inputs, dataclasses.replace(options, devices=devices))

        grouped = batching.in_groups(solve_on, inputs.workload, options.devices)
        return grouped(*jax.lax.stop_gradient((inputs, options)))

    inputs = inputs._replace(demand_side=batching.padded(inputs.demand_side, options.devices))
    if progress is None:
        return _solve(inputs, options)
    # Return to the host after each stage, since a program with a callback could not be cached.
    dual, state = _begin(inputs, options)
    while int(state.status) == RUNNING:
        smoothing = float(state.at.smoothing)
        state = _stage(dual, options, state)
        progress(Progress(int(state.steps), smoothing, float(state.gap)))
    return _finish(inputs, dual, options, state)


@compiling.jit
def _solve(inputs: Inputs, options: Options) -> Found:
    dual, state = _begin.__wrapped__(inputs, options)
    return _finish.__wrapped__(inputs, dual, options, loop.run(dual, options, state))


@compiling.jit
def _begin(inputs: Inputs, options: Options) -> tuple[Dual, State]:
    valued = inputs.smoothing is not None or options.solver.needs_value
    dual = Dual.of(inputs, options.devices, valued=valued)
    state = loop.begin(dual, options)
    if options.bound is not None:
        known = dual.supply.join(*options.bound)
        space = dual.space.value(shut(dual.live, dual.reward - options.bound[0]))
        value = space + dual.time_bound(known)
        state = state._replace(bound=certificate.Bound(known, space, value))
    return dual, options.devices.replicate(state)


@compiling.jit
def _stage(dual: Dual, options: Options, state: State) -> State:
    return options.devices.replicate(loop.run(dual, options, state, state.stage.number + 1))


@compiling.jit
def _finish(inputs: Inputs, dual: Dual, options: Options, state: State) -> Found:
    """Complete the dual values, and state the certificate for exactly what is returned."""
    demand_side, supply, smoothing = inputs.demand_side, dual.supply, inputs.smoothing
    plan, dense = state.plan, Dense(demand_side, options.devices)
    planned, remainder = plan.unknowns.total, None
    if dual.noise is not None:  # the periods' ε is so small that they need both parts of η
        (planned, remainder), smoothing = plan.unknowns, plan.smoothing
    at, space_bound = (
        _true_bound(dual, dense, state) if smoothing is None else (plan.unknowns.total, 0)
    )
    best_net_reward = demand_side.rewards - dual.costs.nearest
    duals = prices.complete(dense, supply, plan.service, at, dual.live, smoothing, best_net_reward)
    if smoothing is not None:
        space_bound = dual.space.value(demand_side.rewards - duals.eta)
    elif plan.service.decision is not None:
        # A station that the plan leaves closed may still have drawn demand at the η of the bound.
        space_bound = jnp.minimum(space_bound, dual.space.value(demand_side.rewards - duals.eta))

    welfare = certificate.true_welfare(dual, plan)
    upper_bound = space_bound + supply.stated(duals.eta, duals.shared)
    # Completing η can only have lowered the bound.
    bound = jnp.minimum(state.bound.value, jnp.where(welfare == plan.welfare, upper_bound, jnp.inf))
    gap = certificate.gap(dual, plan, bound, upper_bound - welfare)
    status = verdict(state.status, gap <= options.tolerance) if smoothing is None else state.status

    value, hessian = state.smoothed or (welfare, None)
    void = (status == Status.INVALID_INPUT) | (status == Status.NONFINITE)
    numbers = welfare, upper_bound, gap, value, duals, plan.service, plan.spatial_cost
    numbers += dual.net_reward(plan.unknowns), dual.blur(plan.smoothing)
    plan_eta, plan_prices = supply.split(planned)
    result = Found(
        *jax.tree.map(lambda x: jnp.where(void, jnp.nan, x), numbers),
        primal_scale=plan.primal_scale,
        plan_eta=plan_eta,
        plan_prices=plan_prices,
        remainder=remainder,
        smoothing=smoothing,
        status=status,
        steps=state.steps,
        history=state.history,
        live=dual.live,
        best_net_reward=best_net_reward,
        hessian=hessian,
    )
    value = jnp.where(status == Status.CONVERGED, value, jnp.nan)
    return options.devices.replicate(result._replace(value=value))


def _true_bound(dual: Dual, dense: Dense, state: State) -> tuple[Unknowns, Scalar]:
    """The η of the upper bound for the rewards as they were given, and the space sum there."""
    bound, narrowing, capacity = state.bound, dual.narrowing, dual.supply.fixed_capacity()
    if narrowing is None or capacity is None:
        return bound.unknowns, bound.space

    def restored() -> tuple[Unknowns, Scalar]:
        ranges = dual.costs.range
        eta = rewards.restore(narrowing, bound.unknowns, dual.live, ranges, dual.demand, capacity)
        return eta, dense.value(shut(dual.live, dense.demand_side.rewards - eta))

    return jax.lax.cond(narrowing.cut.any(), restored, lambda: (bound.unknowns, bound.space))
