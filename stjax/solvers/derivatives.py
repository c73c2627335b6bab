"""Derivatives of a solve. None of them goes through the iterations.

Optimal welfare follows the envelope theorem: its first derivatives are the dual values. With
smoothing, η follows the implicit function theorem and every other result is a plain function of η.
Each rule is a `custom_jvp` that is differentiable itself, so it serves every mode and order.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from stjax.kernels import tiled
from stjax.kernels.choice import Pairs, Scalar, Split
from stjax.kernels.dense import Dense
from stjax.kernels.devices import Devices
from stjax.model.problem import Market
from stjax.solvers import idle
from stjax.solvers.dual import shut
from stjax.solvers.optimum import Inputs, Outcome, Run, opaque
from stjax.solvers.refusal import needs_smoothing
from stjax.solvers.status import Status

T = TypeVar("T")


def attach(inputs: Inputs, outcome: Outcome, run: Run, devices: Devices) -> Outcome:
    """Give an outcome its derivatives: without smoothing, only the bounds have one."""
    if inputs.smoothing is not None:
        return _like(outcome, inputs, run, function=partial(_describe, devices=devices))
    change = _envelope(jnp.zeros_like(run.value), inputs, outcome, run, devices=devices)
    return outcome._replace(
        welfare=outcome.welfare + change, upper_bound=outcome.upper_bound + change
    )


def optimal_value(inputs: Inputs, outcome: Outcome, run: Run, devices: Devices) -> Scalar:
    return _envelope(run.value * _sound(run), inputs, outcome, run, devices=devices)


def _sound(run: Run) -> Scalar:
    """1 if the solve converged, else NaN: a failed solve has no value and no derivative."""
    return jnp.where(run.status == Status.CONVERGED, jnp.ones_like(run.value), jnp.nan)


@eqx.filter_custom_jvp
def _like(value: T, *args: PyTree, function: Callable[..., T]) -> T:
    """`value`, which a fast pass found, with the derivatives of the equal `function(*args)`."""
    return value


@_like.def_jvp
def _(primals: tuple, tangents: tuple, *, function: Callable) -> tuple:
    (value, *args), (_, *changes) = primals, tangents
    return _like(value, *args, function=function), _jvp(function, args, changes)


def _jvp(function: Callable[..., T], args: list, changes: list) -> T:
    """The tangent of `function`, in only the leaves whose change is not None."""
    moving = jax.tree.map(lambda x, dx: None if dx is None else x, args, changes, is_leaf=_is_none)
    return jax.jvp(lambda moving: function(*eqx.combine(moving, args)), (moving,), (changes,))[1]


def _is_none(x: Any) -> bool:
    return x is None


def _imbalance(eta: Pairs, inputs: Inputs, run: Run, devices: Devices) -> Pairs:
    """The gradient of F_ε, whose root is η."""
    market, supply, smoothing = inputs
    assert smoothing is not None
    offered = supply.respond(Split.of(shut(run.live, eta)), smoothing).flow
    wanted, _ = Dense(market, devices).flows(shut(run.live, market.rewards - eta), smoothing)
    return offered - wanted


@eqx.filter_custom_jvp
def _minimiser(inputs: Inputs, run: Run, *, devices: Devices) -> Pairs:
    return run.eta


@_minimiser.def_jvp
def _(primals: tuple, tangents: tuple, *, devices: Devices) -> tuple[Pairs, Pairs]:
    inputs, run = primals
    eta = _minimiser(inputs, run, devices=devices)
    push = _jvp(lambda inputs: _imbalance(eta, inputs, run, devices), [inputs], [tangents[0]])

    def product(vector: Pairs) -> Pairs:
        return jax.jvp(lambda eta: _imbalance(eta, inputs, run, devices), (eta,), (vector,))[1]

    def solve(_: Callable, right: Pairs) -> Pairs:
        return inputs.smoothing * run.hessian.solve_exactly(right) * _sound(run)

    # The solver's blocks do the solving; `product` only tells JAX how they would change.
    return eta, -jax.lax.custom_linear_solve(product, push, solve, symmetric=True)


def _describe(inputs: Inputs, run: Run, devices: Devices) -> Outcome:
    """The smoothed outcome as a function of the inputs. The two flows agree, so none is scaled."""
    market, supply, smoothing = inputs
    assert smoothing is not None
    eta, space = _minimiser(inputs, run, devices=devices), Dense(market, devices)
    worth = shut(run.live, market.rewards - eta)
    service = supply.serve(Split.of(shut(run.live, eta)), smoothing, None, trim=False)
    _, spatial_cost = space.flows(worth, smoothing)
    cost = spatial_cost + service.cost
    welfare = jnp.sum(market.rewards * service.flow) - cost
    timetable = supply.timetable(service)
    duals = idle.settle(space, timetable, eta, run.live, service.flow, smoothing, run.reach)
    space_bound = space.value(market.rewards - duals.eta)
    upper_bound = space_bound + supply.bound(duals.eta)
    base = jnp.minimum(welfare, abs(cost))
    gap = (upper_bound - welfare) / jnp.where(base > 0, base, 1)
    return Outcome(welfare, upper_bound, gap, duals, service, spatial_cost, worth, smoothing)


@eqx.filter_custom_jvp
def _envelope(
    value: Scalar, inputs: Inputs, outcome: Outcome, run: Run, *, devices: Devices
) -> Scalar:
    """`value`, with the derivatives of optimal welfare."""
    return value


@_envelope.def_jvp
def _(primals: tuple, tangents: tuple, *, devices: Devices) -> tuple[Scalar, Scalar]:
    value = _envelope(*primals, devices=devices)
    _, inputs, outcome, run = primals
    change: Inputs = tangents[1]
    if inputs.smoothing is not None:
        outcome = attach(inputs, outcome, run, devices)
    market = _market_marginals(inputs, outcome, run, devices, change.market)
    supply = inputs.supply.marginals(outcome.service, outcome.duals.prices)
    # F_ε is the plan's welfare plus ε times its entropy.
    entropy = None if inputs.smoothing is None else (value - outcome.welfare) / inputs.smoothing
    marginals = Inputs(market, supply, entropy)
    if inputs.smoothing is None:
        marginals = needs_smoothing(marginals, inputs, name="a marginal value")

    def term(delta: Array | None, marginal: Array) -> Scalar | None:
        return None if delta is None else jnp.sum(marginal * delta)

    terms = jax.tree.leaves(jax.tree.map(term, change, marginals, is_leaf=_is_none))
    return value, sum(terms, jnp.zeros_like(value)) * _sound(run)


def _market_marginals(
    inputs: Inputs, outcome: Outcome, run: Run, devices: Devices, change: Market
) -> Market:
    """Reward earns the mass served, demand its surplus, and a cost loses the mass that pays it."""
    market, _, smoothing = inputs
    served = outcome.service.flow.sum(axis=0)
    wants_cost = bool(jax.tree.leaves(change.spatial_cost))

    def fast(market: Market, outcome: Outcome, run: Run) -> tuple:
        space, _ = tiled.prepare(market, market.rewards.max(), devices, coarsen=False)
        blur = None if smoothing is None else outcome.smoothing
        worth = Split(outcome.worth, run.nudge)
        return (
            None if change.demand is None else space.surplus(outcome.duals.worth, blur),
            space.cost_gradient(worth, outcome.smoothing, -run.keep) if wants_cost else None,
        )

    def plain(market: Market, outcome: Outcome, nudge: Pairs) -> tuple:
        def value(cost: PyTree) -> Scalar:
            space = Dense(Market(market.demand, cost, market.reward), devices)
            return space.value(outcome.worth + nudge, outcome.smoothing)

        space = Dense(market, devices)
        return (
            None
            if change.demand is None
            else space.surplus(outcome.duals.worth, outcome.smoothing),
            eqx.filter_grad(value)(market.spatial_cost) if wants_cost else None,
        )

    found = None, None
    if wants_cost or change.demand is not None:
        found = opaque(fast, market, outcome, run)
        if smoothing is not None:
            found = _like(found, market, outcome, run.nudge, function=plain)
    surplus, by_cost = found
    by_reward = served if market.reward.ndim else served.sum()
    return Market(surplus, by_cost if wants_cost else change.spatial_cost, by_reward)  # pyright: ignore[reportArgumentType]
