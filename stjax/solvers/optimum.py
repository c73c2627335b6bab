"""The solve as one function of arrays. `derivatives` makes its result differentiable."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from stjax.kernels.choice import Pairs, Scalar
from stjax.kernels.dense import Dense
from stjax.kernels.devices import Devices
from stjax.model.problem import Market
from stjax.solvers import certificate, compiling, idle, path
from stjax.solvers.certificate import Bound
from stjax.solvers.dual import Dual
from stjax.solvers.hessian import Hessian
from stjax.solvers.idle import Duals
from stjax.solvers.path import Options, State
from stjax.solvers.status import Status
from stjax.solvers.supply import AbstractSupply, Service

T = TypeVar("T")


class Inputs(NamedTuple):
    """Everything that a solve can be differentiated in."""

    market: Market
    supply: AbstractSupply
    smoothing: Scalar | None


class Outcome(NamedTuple):
    """The results that have derivatives."""

    welfare: Scalar
    upper_bound: Scalar
    gap: Scalar
    duals: Duals
    service: Service
    spatial_cost: Scalar
    worth: Pairs  # with `Run.nudge`, what the plan's points choose by
    smoothing: Scalar  # of the plan


class Run(NamedTuple):
    """The rest: how the solve went, and what its derivatives and its assignment are built from."""

    status: Int[Array, ""]
    steps: Int[Array, ""]
    eta: Pairs  # of the plan
    nudge: Pairs
    keep: Pairs
    live: Bool[Array, "stations types"]
    reach: Pairs
    value: Scalar  # the optimal value of F, or of F_ε
    hessian: Hessian | None


class Progress(NamedTuple):
    """The state of a solve between two stages. The gap is inf until there are bounds."""

    steps: int
    smoothing: float
    gap: float


def find(inputs: Inputs, options: Options, devices: Devices) -> tuple[Outcome, Run]:
    def run(inputs: Inputs, options: Options) -> tuple[Outcome, Run]:
        dual = _prepare(inputs, options, devices)
        return _finish(inputs, dual, path.follow(dual, options), devices)

    return opaque(run, inputs, options)


def find_watched(
    inputs: Inputs, options: Options, devices: Devices, watch: Callable[[Progress], object]
) -> tuple[Outcome, Run]:
    """`find` with its outer loop on the host. A callback would bar the compilation cache."""
    dual, state = _begin(inputs, options, devices)
    while int(state.status) == path.RUNNING:
        smoothing = float(state.stage.smoothing)
        state = _advance(dual, options, state)
        watch(Progress(int(state.steps), smoothing, float(state.gap)))
    return _end(inputs, dual, state, devices)


def opaque(function: Callable[..., T], *args: PyTree) -> T:
    """Hide a computation from differentiation, and run it row by row under `vmap`.

    Batched loops would run every row as long as the slowest and take both sides of each branch.
    """
    arrays, static = eqx.partition(args, eqx.is_array)
    by_row = jax.custom_batching.sequential_vmap(lambda x: function(*eqx.combine(x, static)))
    return by_row(jax.lax.stop_gradient(arrays))


def _prepare(inputs: Inputs, options: Options, devices: Devices) -> Dual:
    smoothed = inputs.smoothing is not None
    valued = smoothed or options.solver.needs_value
    return Dual.of(inputs.market, inputs.supply, devices, smoothed=smoothed, valued=valued)


@compiling.jit
def _begin(inputs: Inputs, options: Options, devices: Devices) -> tuple[Dual, State]:
    dual = _prepare(inputs, options, devices)
    return dual, devices.replicate(path.begin(dual, options))


@compiling.jit
def _advance(dual: Dual, options: Options, state: State) -> State:
    return dual.space.devices.replicate(path.advance(dual, options, state))


def _finish(inputs: Inputs, dual: Dual, state: State, devices: Devices) -> tuple[Outcome, Run]:
    market, supply, smoothing = inputs
    plan, service = state.plan, state.plan.service
    eta = state.bound.eta if smoothing is None else plan.eta.total
    reach = market.rewards - dual.survey.nearest
    duals = idle.settle(
        Dense(market, devices),
        supply.timetable(service),
        eta,
        dual.live,
        service.flow,
        smoothing,
        reach,
    )
    welfare, space = plan.full_welfare(dual.excess), state.bound.space
    if smoothing is not None:
        space = dual.space.value(market.rewards - duals.eta)
    upper_bound = space + supply.bound(duals.eta)
    # Settling η can only have lowered the bound.
    lowered = jnp.where(dual.excess > 0, state.bound.lowered, upper_bound)
    gap = certificate.gap(dual, plan, Bound(duals.eta, space, upper_bound, lowered))
    gap = jnp.minimum(gap, state.gap)

    worth = dual.worth(plan.eta)
    outcome = Outcome(
        welfare, upper_bound, gap, duals, service, plan.spatial_cost, worth.anchor, plan.smoothing
    )
    void = (state.status == Status.INVALID_INPUT) | (state.status == Status.NONFINITE)
    outcome = jax.tree.map(lambda x: jnp.where(void, jnp.nan, x), outcome)
    run = Run(
        status=state.status,
        steps=state.steps,
        eta=plan.eta.total,
        nudge=worth.nudge,
        keep=plan.keep,
        live=dual.live,
        reach=reach,
        value=welfare if state.local is None else state.local.value,
        hessian=None if state.local is None else state.local.hessian,
    )
    return devices.replicate((outcome, run))


_end = compiling.jit(_finish)
