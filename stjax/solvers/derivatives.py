"""Derivatives of a solve. None of them goes through the iterations.

Optimal welfare follows the envelope theorem: its first derivatives are the dual values. With
smoothing, η follows the implicit function theorem and every other result is a plain function of η.
Each rule is a `custom_jvp` that is differentiable itself, so it serves every mode and order.

The argument `found` is always the solver's result, which has no derivatives of its own.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from stjax.kernels.choice import Scalar, TwoPart
from stjax.kernels.dense import Dense
from stjax.kernels.devices import Devices
from stjax.model.demand import DemandSide
from stjax.model.sharing import Sharing
from stjax.model.travel import Travel
from stjax.runtime import batching
from stjax.solvers import certificate, prices
from stjax.solvers.dual import Inputs
from stjax.solvers.refusal import needs_smoothing
from stjax.solvers.shared import SharedSupply
from stjax.solvers.solution import Found
from stjax.solvers.status import Status
from stjax.solvers.supply import Unknowns, shut

T = TypeVar("T")

# The fields of a result that `_describe` gives, in its order.
_SMOOTH_FIELDS = (
    *("welfare", "upper_bound", "gap", "duals", "service"),
    *("spatial_cost", "net_reward", "plan_smoothing"),
)


@eqx.filter_jit
def attach(inputs: Inputs, found: Found, devices: Devices, only_value: bool) -> Found:
    """Give a result its derivatives. Without smoothing, only its value and bounds have any."""
    if only_value:
        return found._replace(value=_envelope(found.value, inputs, found, devices=devices))
    if inputs.smoothing is None:
        change = _envelope(jnp.zeros_like(found.value), inputs, found, devices=devices)
        return found._replace(
            welfare=found.welfare + change, upper_bound=found.upper_bound + change
        )
    fields = tuple(getattr(found, name) for name in _SMOOTH_FIELDS)
    fields = _with_derivatives_of(
        fields, inputs, found, function=partial(_describe, devices=devices)
    )
    return found._replace(
        smoothing=inputs.smoothing, **dict(zip(_SMOOTH_FIELDS, fields, strict=True))
    )


def _nan_unless_converged(found: Found) -> Scalar:
    """1, or NaN: a failed solve has no derivative."""
    return jnp.where(found.status == Status.CONVERGED, jnp.ones_like(found.value), jnp.nan)


@eqx.filter_custom_jvp
def _with_derivatives_of(value: T, *args: PyTree, function: Callable[..., T]) -> T:
    """`value`, which a fast pass found, with the derivatives of the equal `function(*args)`."""
    return value


@_with_derivatives_of.def_jvp
def _(primals: tuple, tangents: tuple, *, function: Callable) -> tuple:
    (value, *args), (_, *changes) = primals, tangents
    return _with_derivatives_of(value, *args, function=function), _jvp(function, args, changes)


def _jvp(function: Callable[..., T], args: list, changes: list) -> T:
    """The tangent of `function`, in only the leaves whose change is not None."""
    moving = jax.tree.map(lambda x, dx: None if dx is None else x, args, changes, is_leaf=_is_none)
    return jax.jvp(lambda moving: function(*eqx.combine(moving, args)), (moving,), (changes,))[1]


def _is_none(x: Any) -> bool:
    return x is None


def _imbalance(unknowns: Unknowns, inputs: Inputs, found: Found, devices: Devices) -> Unknowns:
    """The gradient of F_ε, whose root the solver found."""
    demand_side, supply, smoothing = inputs.demand_side, inputs.time_side, inputs.smoothing
    assert smoothing is not None
    eta, shared = supply.split(unknowns)
    time = supply.priced(shared).sums(TwoPart.of(shut(found.live, eta)), smoothing)
    net_reward = shut(found.live, demand_side.rewards - eta)
    wanted = Dense(demand_side, devices).flows(net_reward, smoothing)[0]
    return supply.join(time.offer.flow - wanted, time.spare)


@eqx.filter_custom_jvp
def _minimiser(inputs: Inputs, found: Found, *, devices: Devices) -> Unknowns:
    """η and the shared prices, with their derivatives by the implicit function theorem."""
    return inputs.time_side.join(found.plan_eta, found.plan_prices)


@_minimiser.def_jvp
def _(primals: tuple, tangents: tuple, *, devices: Devices) -> tuple[Unknowns, Unknowns]:
    inputs, found = primals
    root = _minimiser(inputs, found, devices=devices)
    push = _jvp(lambda inputs: _imbalance(root, inputs, found, devices), [inputs], [tangents[0]])

    def product(vector: Unknowns) -> Unknowns:
        return jax.jvp(lambda root: _imbalance(root, inputs, found, devices), (root,), (vector,))[1]

    def solve(product: Callable, right: Unknowns) -> Unknowns:
        solved = found.hessian.solve_exactly(right, lambda x: inputs.smoothing * product(x))
        return inputs.smoothing * solved * _nan_unless_converged(found)

    # The solver's Hessian does the solving, and `product` tells JAX how it would change.
    return root, -jax.lax.custom_linear_solve(product, push, solve, symmetric=True)


def _describe(inputs: Inputs, found: Found, devices: Devices) -> tuple:
    """The smoothed result as a function of the inputs. The two flows agree, so none is scaled."""
    demand_side, supply, smoothing = inputs.demand_side, inputs.time_side, inputs.smoothing
    assert smoothing is not None
    root, space = _minimiser(inputs, found, devices=devices), Dense(demand_side, devices)
    eta, shared = supply.split(root)
    net_reward = shut(found.live, demand_side.rewards - eta)
    offer = supply.priced(shared).sums(TwoPart.of(shut(found.live, eta)), smoothing).offer
    service = supply.serve(offer, None, smoothed=True)
    _, spatial_cost = space.flows(net_reward, smoothing)
    cost = spatial_cost + service.expense
    welfare = service.income(demand_side.rewards) - cost
    duals = prices.complete(
        space, supply, service, root, found.live, smoothing, found.best_net_reward
    )
    upper_bound = space.value(demand_side.rewards - duals.eta)
    upper_bound += supply.priced(duals.shared).bound(duals.eta)
    gap = certificate.relative_gap(upper_bound - welfare, welfare, cost)
    return (
        welfare,
        upper_bound,
        gap,
        duals,
        service,
        spatial_cost,
        TwoPart.of(net_reward),
        smoothing,
    )


@eqx.filter_custom_jvp
def _envelope(value: Scalar, inputs: Inputs, found: Found, *, devices: Devices) -> Scalar:
    """`value`, with the derivatives of optimal welfare."""
    return value


@_envelope.def_jvp
def _(primals: tuple, tangents: tuple, *, devices: Devices) -> tuple[Scalar, Scalar]:
    value = _envelope(*primals, devices=devices)
    _, inputs, found = primals
    change: Inputs = tangents[1]
    result = found if inputs.smoothing is None else attach(inputs, found, devices, False)
    marginals = Inputs(
        demand_side=_demand_marginals(inputs, result, devices, change.demand_side),
        supply=inputs.supply.marginals(result.service, result.duals.prices),
        # F_ε is the plan's welfare plus ε times its entropy.
        smoothing=None if inputs.smoothing is None else (value - result.welfare) / inputs.smoothing,
        sharing=inputs.sharing and _shared_marginals(inputs, result),
    )
    if inputs.smoothing is None:
        marginals = needs_smoothing(marginals, inputs, name="a marginal value")

    def term(delta: Array | None, marginal: Array) -> Scalar | None:
        return None if delta is None else jnp.sum(marginal * delta)

    terms = jax.tree.leaves(jax.tree.map(term, change, marginals, is_leaf=_is_none))
    return value, sum(terms, jnp.zeros_like(value)) * _nan_unless_converged(found)


def _shared_marginals(inputs: Inputs, result: Found) -> Sharing:
    """A lot earns its value, its cost loses what is drawn, and use loses what it is charged."""
    supply, (*_, schedule, _, drawn), duals = inputs.time_side, result.service, result.duals
    assert isinstance(supply, SharedSupply) and schedule is not None
    assert drawn is not None and duals.shared is not None
    first, prices = supply.apart(schedule), duals.shared.rows

    def earned(use: Array) -> Scalar:
        return -jnp.sum(dataclasses.replace(supply.sharing, use=use).taken(first) * prices)

    by_use, by_cost = jax.grad(earned)(supply.sharing.use), -drawn.lots.sum(axis=0).T
    none = jax.tree.map(jnp.zeros_like, supply.sharing)
    return dataclasses.replace(none, amount=duals.lots, cost=by_cost, use=by_use)


def _demand_marginals(
    inputs: Inputs, result: Found, devices: Devices, change: DemandSide
) -> DemandSide:
    """Reward earns the mass served, demand its surplus, and a cost loses the mass that pays it."""
    demand_side, supply, smoothing, _ = inputs
    wants_demand = change.demand is not None
    wants_cost = bool(jax.tree.leaves((change.spatial_cost, change.travel.weight)))

    def fast(devices: Devices, demand_side: DemandSide, result: Found) -> tuple:
        space, _ = supply.passes(demand_side, demand_side.rewards.max(), devices, coarsen=False)
        plan = result.net_reward, result.plan_smoothing, -result.primal_scale
        return (
            space.surplus(result.duals.net_reward, result.smoothing) if wants_demand else None,
            space.cost_gradient(*plan) if wants_cost else None,
        )

    def plain(demand_side: DemandSide, result: Found) -> tuple:
        def value(space: Dense) -> Scalar:
            return space.value(result.net_reward.total, result.smoothing)

        space = Dense(demand_side, devices)
        return (
            space.surplus(result.duals.net_reward, result.smoothing) if wants_demand else None,
            space.gradient(value) if wants_cost else None,
        )

    surplus, by_cost = None, None
    if wants_demand or wants_cost:
        batched = batching.in_groups(fast, inputs.workload, devices)
        passes = batched(*jax.lax.stop_gradient((demand_side, result)))
        if smoothing is not None:
            passes = _with_derivatives_of(passes, demand_side, result, function=plain)
        surplus, by_cost = passes
    served = result.service.flow.sum(axis=0)
    by_reward = served if demand_side.reward.ndim else served.sum()
    by_cost, by_weight = by_cost or (change.spatial_cost, None)
    # A limit is a step, so it has no derivative.
    travel = Travel(by_weight, jax.tree.map(jnp.zeros_like, demand_side.travel.limit))
    return DemandSide(surplus, by_cost, by_reward, travel)  # pyright: ignore[reportArgumentType]
