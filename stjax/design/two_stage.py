"""Allocation under uncertainty: choose the scales for all scenarios, then plan each scenario.

The first solve is of the scenarios as one problem. It gives the scales, the upper bound and the
marginal values. Its plans are accurate only in the weighted mean, so each scenario is then solved
at the chosen capacity, from where the first solve left it. That takes a few steps, and gives even
a scenario of no weight a plan with a certificate of its own.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from stjax.design import expectation
from stjax.design.budget import BudgetSupply, left_over
from stjax.design.scenarios import (
    Scenarios,
    amounts_of,
    arrays_of,
    check_fit,
    fields_of,
    with_masses,
)
from stjax.kernels.choice import Scalar
from stjax.kernels.devices import Devices, blocks
from stjax.model import spatial, validation
from stjax.model.demand import DemandSide
from stjax.model.durations import times_duration
from stjax.model.problem import Problem, demand_side_of, sharing_of
from stjax.runtime import compiling, memory
from stjax.runtime.batching import Groups, group_size
from stjax.solvers import certificate, derivatives, program, refusal
from stjax.solvers.dual import Inputs
from stjax.solvers.options import Options, Settings
from stjax.solvers.run import raise_on_failure
from stjax.solvers.solution import Found, Solution, Start
from stjax.solvers.status import Status, verdict
from stjax.solvers.supply import Timetable

T = TypeVar("T")
ByScenario = Float[Array, " scenarios"]

# The gaps of the two solves add up at the worst, so each is given this share of the tolerance.
_SHARE = 0.5


class ScenarioSolution(Solution):
    """The plans of all scenarios, along a leading axis, or one of them."""

    __repr__ = Solution.__repr__

    # Only the expectation is stationary in the scales, so these have no envelope theorem.
    @property
    def welfare(self) -> Scalar:
        return self._read("one scenario's welfare", self._result.welfare)

    @property
    def upper_bound(self) -> Scalar:
        return self._read("one scenario's upper_bound", self._result.upper_bound)

    @property
    def _demand_side(self) -> DemandSide:
        if self.status.ndim:
            raise ValueError(
                "This is the solution of all scenarios, and results by point are for one at a "
                "time. Take it with design.scenario(index), or use jax.vmap."
            )
        return super()._demand_side


class FirstStage(NamedTuple):
    """What an allocation under uncertainty holds for all scenarios together."""

    scale: Float[Array, " stations"]
    expected_welfare: Scalar
    status: Int[Array, ""]
    steps: Int[Array, ""]


class BothStages(NamedTuple):
    solution: Solution
    upper_bound: Scalar
    gap: Scalar
    budget_value: Scalar
    decision: FirstStage


def run(
    problem: Problem,
    scenarios: Scenarios,
    budget: BudgetSupply,
    settings: Settings,
    wrap: Callable[[BothStages], T],
) -> T:
    """Solve both stages, and return `wrap(outcome)`."""
    check_fit(scenarios, problem)
    side = demand_side_of(problem)
    shared = bool(problem.resources or problem.visits)
    options = Options.of(settings, side, problem.duration, len(scenarios), shared=shared)
    groups = _groups(side, len(scenarios), options.devices)
    work = memory.Workload.of(problem)._replace(scenarios=len(scenarios), budget=True)
    memory.check_size(work, options.devices)

    masses = arrays_of(scenarios, problem)
    sharing = None
    if shared:  # only the amounts and the ceilings differ
        own = scenarios.map(partial(sharing_of, smoothed=options.smoothing is not None), problem)
        assert own is not None
        by_scenario = {"amount": own.amount[:, 0], "ceiling": own.ceiling[:, 0]}
        sharing = dataclasses.replace(own, cost=own.cost[0], use=own.use[0], **by_scenario)
    one = Inputs(side, budget, options.smoothing, sharing)
    each, whole, weights, first = _pose(masses, problem.duration, one, options, groups)
    joint = program.find(whole, first, settings.get("progress"))
    plans = _plan_each(*_constant((each, joint, weights, first, groups)))
    joint, plans, totals = _certify(*_constant((whole, joint, plans, weights, options)))
    if validation.is_traced((each, whole, weights)):
        joint, plans, totals = _attach(each, whole, weights, joint, plans, totals, groups)

    capacity, budget_value = _bought(each.supply, whole, joint)
    stacked = _stacked(problem, masses[0], capacity, amounts_of(scenarios, problem))
    solution = ScenarioSolution(plans._replace(hessian=None), stacked)
    decision = FirstStage(joint.service.decision.scale, totals.welfare, joint.status, joint.steps)
    returned = wrap(BothStages(solution, joint.upper_bound, totals.gap, budget_value, decision))
    if settings.get("throw", True) and not validation.is_traced(joint):
        if joint.status == Status.INVALID_INPUT:
            validation.check(*fields_of(scenarios))
        gap = np.max(np.append(plans.gap, totals.gap))
        raise_on_failure(whole, options, joint._replace(gap=gap), returned)
    return returned


def _groups(side: DemandSide, scenarios: int, devices: Devices) -> Groups:
    """Groups whose blocks of the Hessian take no more room than a chunk of a pass.

    Each group keeps its own copy of the points' costs, so it also has at least as many types as a
    point has numbers. The copies are then no larger than the demand.
    """
    types, stations = side.demand.shape[1], side.spatial_cost.shape[1]
    numbers = spatial.point_data(side.spatial_cost).shape[1]
    limit = max(devices.dense_terms // (stations * types) ** 2, -(-numbers // types))
    return Groups.of(scenarios, limit, devices)


def _constant(tree: T) -> T:
    return jax.lax.stop_gradient(tree) if validation.is_traced(tree) else tree


@jax.jit
def _pose(
    masses: tuple[Array, Array, ByScenario],
    duration: Array | None,
    one: Inputs,
    options: Options,
    groups: Groups,
) -> tuple[Inputs, Inputs, ByScenario, Options]:
    """The scenarios one by one, the scenarios as one problem, the weights, and its options."""
    (demand, capacity, weights), (side, budget, _, sharing) = masses, one
    assert isinstance(budget, BudgetSupply)
    side = dataclasses.replace(side, demand=times_duration(demand, duration))
    budget = eqx.tree_at(lambda budget: budget.profile.capacity, budget, capacity)
    smoothed = options.smoothing is not None
    # Without smoothing, `_weighted` gives the derivative in the weights, even in those at zero.
    fixed = weights if smoothed else jax.lax.stop_gradient(weights)
    both, bought, shared = expectation.as_one(side, budget, sharing, fixed, groups)

    eta, smoothing, prices = options.start
    if prices is not None and prices.resources.ndim > 3:  # from the plans of earlier scenarios
        prices = jax.tree.map(lambda x: blocks(x[:, 0], groups.places, "edge", 1)[0], prices)
    eta = jnp.broadcast_to(eta, (len(weights), *eta.shape[-2:]))
    # η does not tell the centre of the budget's smoothing, so a warm start cannot go on at its own
    # tiny ε. It is treated as one whose ε is unknown.
    smoothing = jnp.where(smoothed | (smoothing == jnp.inf), smoothing, 0)
    first = dataclasses.replace(
        options,
        start=Start(expectation.side_by_side(eta, groups.places), smoothing.max(), prices),
        tolerance=options.tolerance * (1 if smoothed else _SHARE),
    )
    each = Inputs(side, budget, options.smoothing, sharing)
    return each, Inputs(both, bought, options.smoothing, shared), weights, first


def _at_scale(
    function: Callable[..., T],
    each: Inputs,
    joint: Found,
    own: PyTree,
    devices: Devices,
    *shared: PyTree,
) -> T:
    """`function(inputs, own, *shared)` for each scenario, at the chosen capacity."""
    side, budget, smoothing, sharing = each
    assert isinstance(budget, BudgetSupply)

    def one(row: tuple, common: tuple, *shared: PyTree) -> T:
        demand, capacity, lots, own = row
        cost, reward, travel, temporal_cost, smoothing, sharing = common
        side, timetable = (
            DemandSide(demand, cost, reward, travel),
            Timetable(capacity, temporal_cost),
        )
        sharing = sharing and dataclasses.replace(sharing, amount=lots[0], ceiling=lots[1])
        return function(Inputs(side, timetable, smoothing, sharing), own, *shared)

    lots = sharing and (sharing.amount[:, None], sharing.ceiling[:, None])
    rows = side.demand, _capacities(budget, joint), lots, own
    common = side.spatial_cost, side.reward, side.travel, budget.profile.temporal_cost
    common += smoothing, sharing
    size = group_size(each.workload, devices)
    return devices.replicate(
        Groups.of(len(side.demand), size, devices).map(one, rows, common, *shared)
    )


@compiling.jit
def _plan_each(
    each: Inputs, joint: Found, weights: ByScenario, options: Options, groups: Groups
) -> Found:
    """Solve each scenario at the chosen capacity. One of no weight has no η to start from."""
    eta, bound = (
        expectation.by_scenario(eta, groups.places)[: len(weights)]
        for eta in (joint.plan_eta, joint.duals.eta)
    )
    prices, bounding = jax.tree.map(
        lambda x: x[: len(weights), None], (joint.plan_prices, joint.duals.shared)
    )
    start = Start(eta, jnp.where(weights > 0, joint.plan_smoothing, jnp.inf), prices)
    known = start, (bound, bounding) if options.smoothing is None else None
    options = dataclasses.replace(options, start=None, devices=groups.devices.alone)

    def solve(inputs: Inputs, known: tuple, options: Options) -> Found:
        return program.find(inputs, dataclasses.replace(options, start=known[0], bound=known[1]))

    return _at_scale(solve, each, joint, known, groups.devices, options)


class _Totals(NamedTuple):
    welfare: Scalar
    gap: Scalar


def _totals(whole: Inputs, joint: Found, plans: Found, weights: ByScenario) -> _Totals:
    """The expected welfare of the plans, and its gap to the first solve's bound."""
    welfare, cost, served = (
        jnp.sum(weights * x.reshape(len(weights), -1).sum(axis=1))
        for x in (plans.welfare, plans.service.expense, plans.service.flow)
    )
    cost += jnp.sum(weights * plans.spatial_cost)
    gain = jnp.where(joint.live, joint.best_net_reward - whole.time_side.cheapest(), 0).max()
    gain, demand = jnp.where(gain > 0, gain, 1), whole.demand_side.demand.sum()
    difference = joint.upper_bound - welfare - certificate.rounding(gain) * abs(welfare)
    return _Totals(
        welfare, certificate.relative_to(difference, welfare, cost, gain, served, demand)
    )


@jax.jit
def _certify(
    whole: Inputs, joint: Found, plans: Found, weights: ByScenario, options: Options
) -> tuple[Found, Found, _Totals]:
    """Judge both solves by the whole tolerance. The first one's status then stands for both."""
    totals = _totals(whole, joint, plans, weights)

    def judged(result: Found, gap: Array) -> Array:
        exact = options.smoothing is None
        return verdict(result.status, gap <= options.tolerance) if exact else result.status

    plans = plans._replace(status=judged(plans, plans.gap))
    # Running out of steps in either solve explains a gap that was missed.
    status = jnp.maximum(judged(joint, totals.gap), plans.status.max())
    exhausted = (joint.status == Status.MAX_STEPS) | jnp.any(plans.status == Status.MAX_STEPS)
    status = jnp.where(exhausted & (status == Status.STALLED), Status.MAX_STEPS, status)
    return joint._replace(status=status.astype(joint.status.dtype)), plans, totals


def _attach(
    each: Inputs,
    whole: Inputs,
    weights: ByScenario,
    joint: Found,
    plans: Found,
    totals: _Totals,
    groups: Groups,
) -> tuple[Found, Found, _Totals]:
    """Give the results their derivatives."""
    devices = groups.devices
    if whole.smoothing is None:
        moving = derivatives.attach(whole, joint._replace(value=0 * joint.gap), devices, True).value
        welfare = jnp.where(joint.status == Status.CONVERGED, plans.welfare, jnp.nan)
        change = moving + _weighted(weights, welfare, moving)
        # A plan's welfare must move too, for that is how a solution knows to refuse a derivative.
        return (
            joint._replace(upper_bound=joint.upper_bound + change),
            plans._replace(welfare=plans.welfare + change),
            totals._replace(welfare=totals.welfare + change),
        )

    # How the scales follow a weight depends on that scenario's η, even where the weight is too
    # small for the first solve to have found it.
    live = expectation.side_by_side(plans.live, groups.places)
    eta = jnp.where(live, expectation.side_by_side(plans.plan_eta, groups.places), joint.plan_eta)
    prices = jax.tree.map(
        lambda own, whole: whole.at[: len(own)].set(own[:, 0]), plans.plan_prices, joint.plan_prices
    )
    joint = joint._replace(live=joint.live | live, plan_eta=eta, plan_prices=prices)
    joint = derivatives.attach(whole, joint, devices, False)

    @jax.checkpoint  # or reverse mode would keep the terms of a pass for every scenario
    def attach(inputs: Inputs, plan: Found) -> Found:
        return derivatives.attach(inputs, plan, groups.devices.alone, False)._replace(hessian=None)

    plans = _at_scale(attach, each, joint, plans, devices)
    return joint, plans, _totals(whole, joint, plans, weights)


@eqx.filter_custom_jvp
def _weighted(weights: ByScenario, welfare: ByScenario, witness: Scalar) -> Scalar:
    """Zero, with the derivative in the weights that the envelope theorem gives the expectation."""
    return jnp.zeros_like(witness)


@_weighted.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    (weights, welfare, witness), change = primals, tangents[0]
    zero = _weighted(*primals)
    if change is None:
        return zero, jnp.zeros_like(zero)
    marginal = refusal.needs_smoothing(welfare, (weights, witness), name="a marginal value")
    return zero, jnp.sum(marginal * change)


def _capacities(budget: BudgetSupply, joint: Found) -> Float[Array, "scenarios stations periods"]:
    bought = joint.service.decision.scale[None, :, None] * budget.profile.capacity
    return jax.vmap(left_over, (0, None))(bought, budget.reserved)


@jax.jit
def _bought(budget: BudgetSupply, whole: Inputs, joint: Found) -> tuple[Array, Scalar]:
    """The capacity in each scenario, and the marginal value of money."""
    supply, prices = whole.supply, joint.duals.prices
    assert isinstance(supply, BudgetSupply) and prices is not None
    value = supply.budget_value(joint.service, prices, smoothed=whole.smoothing is not None)
    return _capacities(budget, joint), value


def _stacked(problem: Problem, demand: Array, capacity: Array, amounts: list[Array]) -> Problem:
    """The problem of each scenario, along a leading axis, as `vmap` would return it."""

    def repeat(leaf: Array) -> Array:
        return jnp.broadcast_to(leaf, (len(demand), *leaf.shape))

    def view(leaf: Array) -> Array | np.ndarray:
        """JAX would copy the costs for each scenario, and they may be far larger than demand."""
        if (
            not leaf.ndim
            or validation.is_traced(leaf)
            or not getattr(leaf, "is_fully_addressable", True)
        ):
            return repeat(leaf)
        return np.broadcast_to(np.asarray(leaf), (len(demand), *leaf.shape))

    def large(problem: Problem) -> tuple:
        return problem.demand, problem.capacity, problem.spatial_cost

    rest = jax.tree.map(repeat, eqx.tree_at(large, problem, (None, None, None)))
    cost = jax.tree.map(view, problem.spatial_cost)
    whole = eqx.tree_at(large, rest, (demand, capacity, cost), is_leaf=lambda x: x is None)
    return with_masses(whole, demand, capacity, amounts)
