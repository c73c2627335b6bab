"""`allocate`: choose capacities under a budget together with the plan."""

import dataclasses
import operator
from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from stjax.design import two_stage
from stjax.design.budget import BudgetSupply, least_scale
from stjax.design.scenarios import Scenarios, arrays_of
from stjax.kernels.choice import Scalar
from stjax.kernels.devices import following
from stjax.model import validation
from stjax.model.problem import Problem, arranged_side_of, sharing_of
from stjax.model.sharing import Sharing
from stjax.model.validation import MASS, Field
from stjax.solvers import certificate
from stjax.solvers.failure import with_derivatives_of
from stjax.solvers.options import Settings, is_smooth
from stjax.solvers.run import run
from stjax.solvers.shared import with_sharing
from stjax.solvers.solution import Found, Solution
from stjax.solvers.solve import timetable_of
from stjax.solvers.status import Status
from stjax.solvers.supply import Slots


class Allocation(eqx.Module):
    """Capacities and a plan, with the certificate of the joint problem.

    Examples:
        >>> problem = stjax.Problem([[4.0]], [[1.0], [1.0]], [[1.0, 2.0]], [[0.0]], reward=5.0)
        >>> design = stjax.allocate(problem, budget=3.0)
        >>> print(design.solution.problem.capacity.round(2).ravel(), design.converged)
        [3. 0.] True
    """

    solution: Solution
    """The plan. Its `problem` has the chosen capacity.

    With scenarios, each of its arrays has a leading axis of them, as if from `jax.vmap`. Every
    scenario's plan is certified for the chosen capacity, whatever its weight.
    """
    upper_bound: Scalar
    """No choice of capacity within the budget and the limits has a higher expected welfare."""
    gap: Scalar
    """As `Solution.gap`, against that bound."""
    _budget_value: Scalar
    _decision: two_stage.FirstStage | None = None  # where there are scenarios

    @property
    def scale(self) -> Float[Array, " stations"]:
        """The units of each station's capacity profile that are bought."""
        decision = self._decision or self.solution._result.service.decision
        return self.solution._read("scale", decision.scale)

    @property
    def expected_welfare(self) -> Scalar:
        """The weighted mean of the scenarios' welfare; without scenarios, the plan's welfare."""
        return self.solution.welfare if self._decision is None else self._decision.expected_welfare

    @property
    def budget_value(self) -> Scalar:
        """The expected welfare gained from one more unit of budget."""
        return self.solution._read("budget_value", self._budget_value)

    @property
    def status(self) -> Int[Array, ""]:
        """A `Status`, as an array."""
        return (self._decision or self.solution).status

    @property
    def steps(self) -> Int[Array, ""]:
        """The number of solver steps that chose the scales."""
        return (self._decision or self.solution).steps

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the tolerance was met: with scenarios, in expectation and in each of them."""
        return (
            self.solution.converged if self._decision is None else self.status == Status.CONVERGED
        )

    def scenario(self, index: int | Int[Array, ""]) -> Solution:
        """One scenario's plan, as an ordinary solution of its own problem.

        Args:
            index: The scenario's place in the `Scenarios`.

        Examples:
            >>> problem = stjax.Problem([[4.0]], [[1.0], [1.0]], [[1, 2]], [[0.0]], reward=5.0)
            >>> futures = stjax.Scenarios(demand=[[[2.0]], [[6.0]]])
            >>> design = stjax.allocate(problem, budget=3.0, scenarios=futures)
            >>> print(design.scenario(1).assignment().round(2))
            [[[3. 0.]]]
        """
        if self._decision is None:
            raise ValueError("This allocation has no scenarios. Its plan is design.solution.")
        batch, count = (slice(None),) * self.gap.ndim, self.solution.status.shape[-1]
        if validation.is_traced(index):
            return jax.tree.map(lambda x: jnp.asarray(x)[*batch, index], self.solution)
        if not -count <= (index := operator.index(index)) < count:
            raise IndexError(f"There is no scenario {index} among these {count}.")
        return jax.tree.map(lambda x: jnp.asarray(x[*batch, index]), self.solution)


def allocate(
    problem: Problem,
    *,
    budget: ArrayLike,
    unit_cost: ArrayLike = 1.0,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    scenarios: Scenarios | None = None,
    reserved: ArrayLike | None = None,
    **options: Unpack[Settings],
) -> Allocation:
    """The paper's (CA): the best `scale` with Σ unit_cost·scale ≤ budget, and its plan.

    Station i gets the capacity `scale[i] * problem.capacity[i]`. Money that would buy nothing of
    value stays unspent. Takes the options of `solve`, though not `noise` with `scenarios`.

    With `scenarios`, the scales are chosen before it is known which one will come to pass, and each
    scenario is then planned at that capacity. The scales have the best `expected_welfare`, which is
    differentiable like `welfare`. A `mesh` then divides the scenarios among its devices.

    Args:
        problem: The problem, whose capacity is what one unit of scale provides.
        budget: The money to spend, which also pays for the lower limits.
        unit_cost: The price of one unit of scale: one number, or one for each station.
        lower: The least scale, likewise. The default is 0.
        upper: The greatest scale, likewise. The default is no limit.
        scenarios: The demands and capacities that may take the place of the problem's.
        reserved: Places that are already promised, of shape (stations, periods). The scales must
            hold them, in every scenario, and the plan has only the capacity that is left.

    Examples:
        >>> problem = stjax.Problem([[4.0]], [[1.0], [1.0]], [[1.0, 2.0]], [[0.0]], reward=5.0)
        >>> design = stjax.allocate(problem, budget=3.0)
        >>> print(design.scale.round(2), design.budget_value.round(2))
        [3. 0.] 4.0

        If the first station is out of action two times in three, the second is the better buy.

        >>> outage = stjax.Scenarios(capacity=[[[1.0], [1.0]], [[0.0], [1.0]]], weights=[1, 2])
        >>> design = stjax.allocate(problem, budget=3.0, scenarios=outage)
        >>> print(design.scale.round(2), design.expected_welfare.round(2))
        [0. 3.] 9.0
    """
    profile = timetable_of(problem)
    dtype, (_, _, stations, _) = problem.demand.dtype, problem.shape

    def by_station(name: str, value: ArrayLike) -> Float[Array, " stations"]:
        return validation.for_each(name, value, stations, "stations", dtype)

    supply = BudgetSupply(
        profile,
        validation.scalar("budget", budget, dtype),
        by_station("unit_cost", unit_cost),
        by_station("lower", 0.0 if lower is None else lower),
        by_station("upper", np.inf if upper is None else upper),
    )
    validation.check(*supply.fields())
    if reserved is not None:
        capacity = problem.capacity[None] if scenarios is None else arrays_of(scenarios, problem)[1]
        supply = _reserving(supply, validation.as_float("reserved", reserved, dtype), capacity)

    sharing = sharing_of(problem, smoothed=is_smooth(options))

    def wrap(joint: Found) -> Allocation:
        capacity, own, budget_value = _at_chosen_capacity(supply, sharing, joint)
        solution = Solution(own, eqx.tree_at(lambda p: p.capacity, problem, capacity))
        return Allocation(solution, joint.upper_bound, joint.gap, budget_value)

    with following(problem):
        if scenarios is not None:
            return two_stage.run(problem, scenarios, supply, options, lambda x: Allocation(*x))
        side = arranged_side_of(problem)
        return run(side, supply, options, wrap, duration=problem.duration, sharing=sharing)


def _reserving(
    supply: BudgetSupply, reserved: Slots, capacity: Float[Array, "scenarios stations periods"]
) -> BudgetSupply:
    """The supply with these places set aside, and with lower limits that hold them."""
    if reserved.shape != capacity.shape[1:]:
        raise ValueError(
            f"reserved must have shape (stations, periods) = {capacity.shape[1:]}, but has shape "
            f"{reserved.shape}."
        )
    validation.check(Field("reserved", reserved, MASS))
    least, slack = capacity.min(axis=0), 1 + 8 * jnp.finfo(reserved.dtype).eps
    needed = least_scale(reserved, least)
    lower = jnp.where(needed > supply.lower, needed, supply.lower)
    is_open, fits = (reserved == 0) | (least > 0), needed <= slack * supply.upper
    validation.require(is_open, "Places are reserved in a period that is closed")
    validation.require(fits, "The reserved places need a scale above the upper limit")
    affordable = jnp.sum(supply.unit_cost * lower) <= slack * supply.budget
    validation.require(affordable, "The budget cannot pay for the reserved places")
    # Under a transform, the solve reports these faults as an invalid lower limit.
    lower = jnp.where(lower > supply.upper, supply.upper, lower)
    lower = jnp.where(is_open.all() & fits, lower, jnp.nan)
    return dataclasses.replace(supply, lower=lower, reserved=reserved)


@jax.jit
def _at_chosen_capacity(
    supply: BudgetSupply, sharing: Sharing | None, joint: Found
) -> tuple[Array, Found, Scalar]:
    """The capacity, the result for a plan at that capacity, and the marginal value of money."""
    found = _read_off(supply, sharing, joint)
    if joint.smoothing is not None:
        solved = joint.status == Status.CONVERGED
        found = with_derivatives_of(found, solved, supply, sharing, joint, function=_read_off)
    capacity, upper_bound, gap, value = found
    return capacity, joint._replace(upper_bound=upper_bound, gap=gap), value


def _read_off(supply: BudgetSupply, sharing: Sharing | None, joint: Found) -> tuple[Array, ...]:
    """The same η also bounds the plan at the chosen capacity, and more tightly."""
    smoothed = joint.smoothing is not None
    timetable = supply.timetable(joint.service)
    assert joint.duals.prices is not None
    free, fixed = (
        with_sharing(stations, sharing).stated(joint.duals.eta, joint.duals.shared)
        for stations in (supply, timetable)
    )
    slack = free - fixed
    upper_bound = joint.upper_bound - (slack if smoothed else jax.lax.stop_gradient(slack))
    # Where rounding blurs the difference of the bounds, the joint gap is the better one.
    difference = upper_bound - joint.welfare + certificate.rounding(slack) * abs(upper_bound)
    cost = joint.spatial_cost + joint.service.expense
    gap = jnp.minimum(certificate.relative_gap(difference, joint.welfare, cost), joint.gap)
    value = supply.budget_value(joint.service, joint.duals.prices, smoothed=smoothed)
    return timetable.capacity, upper_bound, gap if smoothed else jax.lax.stop_gradient(gap), value
