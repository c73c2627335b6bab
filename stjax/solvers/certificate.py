"""Two bounds on the best welfare: a feasible plan below it, and F(η) above it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from stjax.kernels.choice import Pairs, Scalar, Split
from stjax.solvers.dual import Dual, Local, shut
from stjax.solvers.supply import Service, Timetable, kept

_ROUNDING = 8  # units in the last place that a sum over all the mass may be off by


class Plan(NamedTuple):
    """The soft choices at (η, ε), each pair scaled down to the smaller of its two flows."""

    eta: Split
    smoothing: Scalar
    keep: Pairs  # the factor on the space side
    service: Service
    spatial_cost: Scalar
    welfare: Scalar  # at the dual's reward, so without the excess

    @property
    def cost(self) -> Scalar:
        return self.spatial_cost + self.service.cost

    def full_welfare(self, excess: Scalar) -> Scalar:
        return self.welfare + excess * self.service.flow.sum()


class Bound(NamedTuple):
    """F at one η, for the true reward."""

    eta: Pairs
    space: Scalar  # the space sum
    value: Scalar
    lowered: Scalar  # the same for the dual's reward


def lower(dual: Dual, eta: Split, smoothing: Scalar, local: Local, *, trim: bool) -> Plan:
    service = dual.supply.serve(dual.offered(eta), smoothing, local.flow, trim=trim)
    keep = kept(local.flow, service.flow)
    spatial_cost = jnp.sum(keep * local.spatial_cost)
    welfare = jnp.sum(dual.reward * service.flow) - spatial_cost - service.cost
    return Plan(eta, smoothing, keep, service, spatial_cost, welfare)


def upper(dual: Dual, eta: Pairs) -> Bound:
    """F at `eta`; with an excess reward, also at the η that the true reward calls for."""
    rises = _rises(dual, eta)

    def evaluate(restored: jax.Array, found: Bound) -> Bound:
        excess = restored * dual.excess
        raised = jnp.where(rises, eta + excess, eta)
        # What is returned is the rounded η, so that is where F is taken.
        space = dual.space.value(shut(dual.live, (dual.reward + excess) - raised))
        value = space + dual.supply.bound(shut(dual.live, raised))
        return Bound(raised, space, value, jnp.where(restored, found.lowered, value))

    zero = jnp.zeros_like(dual.excess)
    passes = 1 + (dual.excess > 0).astype(jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), passes, evaluate, Bound(eta, zero, zero, zero))


def _rises(dual: Dual, eta: Pairs) -> jax.Array:
    """Where η follows the reward up: at the pairs that are short of capacity, not of demand."""
    if not isinstance(dual.supply, Timetable):
        return jnp.zeros_like(dual.live)
    # With forbidden pairs both kinds may occur. The reward is high enough to leave a gap wider
    # than any cost between their values of η.
    low, high = dual.supply.temporal_cost.min(), dual.reward.min() - dual.survey.span.low
    values = jnp.where(dual.live, jnp.clip(eta, low, high), low)
    ladder = jnp.sort(jnp.append(values.ravel(), jnp.stack([low, high])))
    above = values > ladder[jnp.argmax(jnp.diff(ladder))]
    return jnp.where(dual.survey.span.forbids, above, dual.supply.capacity.sum() < dual.demand)


def rounding(dual: Dual) -> float:
    return _ROUNDING * float(jnp.finfo(dual.scale.dtype).eps)


def relative(dual: Dual, difference: Scalar, welfare: Scalar, plan: Plan) -> Scalar:
    """`difference` over the smaller of welfare and cost, floored at rounding level."""
    unit, served = rounding(dual), plan.service.flow.sum()
    # A plan that costs nothing cannot be made cheaper: only its welfare is left to judge.
    free = abs(plan.cost) <= unit * served * jnp.minimum(dual.spread, dual.scale)
    base = jnp.where(free, welfare, jnp.minimum(welfare, abs(plan.cost)))
    nothing = unit**2 * dual.scale * dual.demand
    gap = jnp.where(difference <= nothing, 0, difference / jnp.maximum(base, nothing))
    return jnp.maximum(gap, unit)


def gap(dual: Dual, plan: Plan, bound: Bound) -> Scalar:
    """The certified gap.

    An excess reward adds the same to both bounds, apart from mass that the plan fails to serve.
    That loss counts in full once it exceeds the rounding error of the bounds themselves.
    """
    welfare = plan.full_welfare(dual.excess)
    loss = bound.value - welfare - rounding(dual) * abs(bound.value)
    return relative(dual, jnp.maximum(bound.lowered - plan.welfare, loss), welfare, plan)
