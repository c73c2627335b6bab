"""Two bounds on the best welfare: a feasible plan below it, and F(η) above it."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stjax.kernels.choice import Pairs, Scalar, TwoPart
from stjax.solvers.dual import Dual, Iterate, Linearisation
from stjax.solvers.supply import Service, Unknowns, scale_down

Real = Scalar | float

_ROUNDING = 8  # units in the last place by which a sum over all the mass may be off


class SoftPlan(NamedTuple):
    """A feasible plan: the soft choices at (η, ε), each pair scaled to the smaller of its flows."""

    unknowns: TwoPart
    smoothing: Scalar
    primal_scale: Pairs  # the factor on the space side's flow
    service: Service
    spatial_cost: Scalar
    cost: Scalar  # of travel, waiting and lots
    welfare: Scalar  # at the dual's reward, which may have been narrowed


class Bound(NamedTuple):
    """F at one η. By weak duality, no plan has more welfare."""

    unknowns: Unknowns
    space: Scalar  # the space sum alone
    value: Scalar


def lower(dual: Dual, at: Iterate, local: Linearisation, *, smoothed: bool) -> SoftPlan:
    """Repair the soft choices of the two sides into one feasible plan."""
    service = dual.supply.serve(local.offer, local.wanted, smoothed=smoothed)
    primal_scale = scale_down(local.wanted, service.flow)
    spatial_cost = jnp.sum(primal_scale * local.spatial_cost)
    cost = spatial_cost + service.expense
    welfare = service.income(dual.reward) - cost
    return SoftPlan(at.unknowns, at.smoothing, primal_scale, service, spatial_cost, cost, welfare)


def upper(dual: Dual, probe: Unknowns, local: Linearisation) -> Bound:
    """F at the η that the pass probed."""
    return Bound(probe, local.space_bound, local.space_bound + dual.time_bound(probe))


def rounding(like: Scalar) -> float:
    """The relative error of a bound, and so the smallest gap that is ever reported."""
    return _ROUNDING * float(jnp.finfo(like.dtype).eps)


def true_welfare(dual: Dual, plan: SoftPlan) -> Scalar:
    """The plan's welfare at the rewards as they were given."""
    if dual.narrowing is None:
        return plan.welfare
    return plan.welfare + jnp.sum(dual.narrowing.excess[None] * plan.service.flow)


def relative(dual: Dual, difference: Scalar, plan: SoftPlan) -> Scalar:
    """`difference` over the smaller of the plan's welfare and its cost."""
    masses = plan.service.flow.sum(), dual.demand.sum()
    return relative_to(difference, true_welfare(dual, plan), plan.cost, dual.scale, *masses)


def relative_to(
    difference: Scalar, welfare: Scalar, cost: Scalar, gain: Scalar, served: Scalar, demand: Scalar
) -> Scalar:
    """The same from a plan's totals. `gain` is the most that serving one unit can gain."""
    unit = rounding(gain)
    gap = relative_gap(difference, welfare, cost, unit * gain * served, unit**2 * gain * demand)
    return _library(gap).maximum(gap, unit)


def relative_gap(
    difference: Real, welfare: Real, cost: Real, noise: Real = 0, nothing: Real = 0
) -> Scalar:
    """Every gap: the `difference` of two bounds, over the smaller of a plan's welfare and cost.

    A cost within the `noise` of rounding cannot be made any smaller, so only the welfare is left to
    judge. A difference of at most `nothing` is none. Numbers on the host stay there.
    """
    xp = _library(difference, welfare, cost)
    base = xp.where(abs(cost) <= noise, welfare, xp.minimum(welfare, abs(cost)))
    base = xp.maximum(base, nothing)
    ratio = xp.where(base > 0, difference / xp.where(base > 0, base, 1), xp.inf)
    return xp.where(difference <= nothing, 0, ratio)


def _library(*values: Real) -> ModuleType:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def gap(dual: Dual, plan: SoftPlan, bound: Scalar, true_difference: Scalar) -> Scalar:
    """The certified gap, given the bound at the dual's reward.

    Narrowing takes the same from both bounds, apart from mass that the plan fails to serve. So the
    difference of the true bounds counts as well, once it exceeds their own rounding error.
    """
    beyond_rounding = true_difference - rounding(bound) * abs(true_welfare(dual, plan))
    return relative(dual, jnp.maximum(bound - plan.welfare, beyond_rounding), plan)
