"""Derivatives of a solve. None of them goes through the iterations.

Optimal welfare follows the envelope theorem: its first derivatives are the dual values. With
smoothing, η follows the implicit function theorem and every other result is a plain function of η.
Each rule is a `custom_jvp` that is differentiable itself, so it serves every mode and order.

The argument `found` is always the solver's result, which has no derivatives of its own.
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from stjax.kernels.choice import Blur, Pairs, Scalar, TwoPart
from stjax.kernels.dense import Dense
from stjax.kernels.devices import Devices
from stjax.model.demand import DemandSide
from stjax.model.sharing import Sharing
from stjax.model.travel import Travel
from stjax.runtime import batching
from stjax.solvers import certificate, first_units, prices
from stjax.solvers.dual import Inputs
from stjax.solvers.failure import guarded, is_none, tangent_of, with_derivatives_of
from stjax.solvers.found import Found
from stjax.solvers.hessian import Hessian, refined
from stjax.solvers.refusal import needs_smoothing
from stjax.solvers.shared import SharedSupply
from stjax.solvers.status import Status
from stjax.solvers.supply import Live, TimeSums, Timetable, Unknowns, shut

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
    if inputs.demand_side.noise is not None:  # the periods' ε is then the solver's own choice
        inputs = inputs._replace(smoothing=found.smoothing)
    fields = tuple(getattr(found, name) for name in _SMOOTH_FIELDS)
    describe, solved = partial(_describe, devices=devices), found.status == Status.CONVERGED
    fields = with_derivatives_of(fields, solved, inputs, found, function=describe)
    return found._replace(
        smoothing=inputs.smoothing, **dict(zip(_SMOOTH_FIELDS, fields, strict=True))
    )


def _sides(at: TwoPart, inputs: Inputs, live: Live) -> tuple[TimeSums, Pairs]:
    """The time sum, and the net reward on which the space sum depends."""
    assert inputs.smoothing is not None
    eta, supply = inputs.time_side.fix(at)
    time = supply.sums(TwoPart(shut(live, eta.hi), eta.lo), inputs.smoothing)
    return time, shut(live, inputs.demand_side.rewards - eta.total)


def _imbalance(at: TwoPart, inputs: Inputs, live: Live, devices: Devices) -> Unknowns:
    """The gradient of F_ε, whose root the solver found."""
    assert inputs.smoothing is not None
    side, (time, net_reward) = inputs.demand_side, _sides(at, inputs, live)
    wanted = Dense(side, devices).flows(net_reward, side.blur(inputs.smoothing))[0]
    return inputs.time_side.join(time.offer.flow - wanted, time.spare)


@eqx.filter_custom_jvp
def _root(at: TwoPart, inputs: Inputs, found: Found, *, devices: Devices, part: str) -> TwoPart:
    """`at`, where one `part` moves by the implicit function theorem, so that it stays a root."""
    return at


@_root.def_jvp
def _(primals: tuple, tangents: tuple, *, devices: Devices, part: str) -> tuple[TwoPart, TwoPart]:
    (_, inputs, found), (moved, change, _) = primals, tangents
    root = _root(*primals, devices=devices, part=part)
    imbalance = partial(_imbalance, live=found.live, devices=devices)
    push = tangent_of(imbalance, [root, inputs], [moved._replace(**{part: None}), change])

    def product(vector: Unknowns) -> Unknowns:
        return tangent_of(lambda hi: imbalance(root._replace(hi=hi), inputs), [root.hi], [vector])

    def solve(product: Callable, right: Unknowns) -> Unknowns:
        def exact(vector: Unknowns) -> Unknowns:
            return inputs.smoothing * product(vector)

        if isinstance(found.hessian, Hessian):
            return inputs.smoothing * found.hessian.solve_exactly(right, exact, _sizes(inputs))
        return inputs.smoothing * refined(found.hessian, right, exact, True, _sizes(inputs))

    # The solver's Hessian does the solving, and `product` tells JAX how it would change.
    step = -jax.lax.custom_linear_solve(product, push, solve, symmetric=True)
    return root, moved._replace(**{part: step})


def _sizes(inputs: Inputs) -> Unknowns:
    """How much smaller than the usual each unknown's curvature may be, and still matter."""
    assert inputs.smoothing is not None
    side, supply = inputs.demand_side, inputs.time_side
    size = inputs.supply.size_of_pairs(side.demand.sum(axis=0))
    size = jnp.where(size > 0, jnp.minimum(size / size.mean(), 1), 1)
    prices = jax.tree.map(jnp.ones_like, supply.split(supply.join(size, None))[1])
    return supply.join(size, prices) * inputs.smoothing / side.blur(inputs.smoothing).max()


def _describe(inputs: Inputs, found: Found, devices: Devices) -> tuple:
    """The smoothed result as a function of the inputs. The two flows agree, so none is scaled."""
    given, live, first = inputs, found.live, None
    if type(inputs.supply) is Timetable and inputs.sharing is None:
        first = first_units.diverted(inputs.demand_side, inputs.supply, found, devices)
        live = first_units.ordinary(inputs.demand_side, inputs.supply, found)
        inputs = eqx.tree_at(lambda x: (x.demand_side.demand, x.supply.capacity), inputs, first[:2])
    demand_side, supply, smoothing = inputs.demand_side, inputs.time_side, inputs.smoothing
    assert smoothing is not None
    root = TwoPart.of(supply.join(found.plan_eta, found.plan_prices))
    rest = inputs, found._replace(live=live)
    if found.remainder is not None:
        root = root._replace(lo=found.remainder)
    root = fine = _root(root, *rest, devices=devices, part="hi")
    if found.remainder is not None:
        # A schedule follows η over a tiny ε, so a second solve removes the first one's rounding.
        fine = _root(root, *rest, devices=devices, part="lo")
    service = supply.serve(_sides(fine, inputs, live)[0].offer, None, smoothed=True)
    space, blur = Dense(demand_side, devices), demand_side.blur(smoothing)
    net_reward = shut(live, demand_side.rewards - supply.split(root.total)[0])
    _, spatial_cost = space.flows(net_reward, blur)
    if first is not None:
        service = jax.tree.map(jnp.add, service, first.service)
        spatial_cost += first.spatial_cost
    cost = spatial_cost + service.expense
    welfare = service.income(demand_side.rewards) - cost
    space, supply = Dense(given.demand_side, devices), given.time_side
    duals = prices.complete(
        space, supply, service, root.total, found.live, smoothing, found.best_net_reward
    )
    if first is not None:
        assert duals.prices is not None
        duals = duals._replace(prices=first.prices + duals.prices)
    upper_bound = space.value(demand_side.rewards - duals.eta)
    upper_bound += supply.stated(duals.eta, duals.shared)
    gap = certificate.relative_gap(upper_bound - welfare, welfare, cost)
    return welfare, upper_bound, gap, duals, service, spatial_cost, TwoPart.of(net_reward), blur


@eqx.filter_custom_jvp
def _envelope(value: Scalar, inputs: Inputs, found: Found, *, devices: Devices) -> Scalar:
    """`value`, with the derivatives of optimal welfare."""
    return value


@_envelope.def_jvp
def _(primals: tuple, tangents: tuple, *, devices: Devices) -> tuple[Scalar, Scalar]:
    value = _envelope(*primals, devices=devices)
    _, inputs, found = primals
    change = partial(_change_in_value, found=found, devices=devices)
    # The value is among the arguments, since the marginal value of ε depends on it.
    own = (inputs, value), (tangents[1], None)
    return value, guarded(found.status == Status.CONVERGED, change, *own)


def _change_in_value(args: tuple, changes: tuple, found: Found, devices: Devices) -> Scalar:
    (inputs, value), (change, _) = args, changes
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

    terms = jax.tree.leaves(jax.tree.map(term, change, marginals, is_leaf=is_none))
    return sum(terms, jnp.zeros_like(value))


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

    def blur(result: Found) -> Blur | None:
        return None if smoothing is None else result.plan_smoothing

    wants_demand = change.demand is not None
    wants_cost = bool(jax.tree.leaves((change.spatial_cost, change.travel.weight)))

    def fast(devices: Devices, demand_side: DemandSide, result: Found) -> tuple:
        space, _ = supply.passes(demand_side, demand_side.rewards.max(), devices, coarsen=False)
        plan = result.net_reward, result.plan_smoothing, -result.primal_scale
        return (
            space.surplus(result.duals.net_reward, blur(result)) if wants_demand else None,
            space.cost_gradient(*plan) if wants_cost else None,
        )

    def plain(demand_side: DemandSide, result: Found) -> tuple:
        def value(space: Dense) -> Scalar:
            return space.value(result.net_reward.total, result.plan_smoothing)

        space = Dense(demand_side, devices)
        return (
            space.surplus(result.duals.net_reward, blur(result)) if wants_demand else None,
            space.gradient(value) if wants_cost else None,
        )

    surplus, by_cost = None, None
    if wants_demand or wants_cost:
        batched = batching.in_groups(fast, inputs.workload, devices)
        passes = batched(*jax.lax.stop_gradient((demand_side, result)))
        if smoothing is not None:
            passes = with_derivatives_of(passes, None, demand_side, result, function=plain)
        surplus, by_cost = passes
    served = result.service.flow.sum(axis=0)
    by_reward = served if demand_side.reward.ndim else served.sum()
    by_cost, by_weight = by_cost or (change.spatial_cost, None)
    # A limit is a step, so it has no derivative.
    travel = Travel(by_weight, jax.tree.map(jnp.zeros_like, demand_side.travel.limit))
    by_noise = None
    if change.noise is not None:  # it earns the entropy of the choices
        value = partial(Dense(demand_side, devices).value, result.net_reward.total)
        by_noise = jax.grad(value)(demand_side.noise)
    return DemandSide(surplus, by_cost, by_reward, travel, by_noise)  # pyright: ignore[reportArgumentType]
