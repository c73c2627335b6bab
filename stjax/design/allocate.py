"""`allocate`: choose capacities under a budget together with the plan."""

from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from stjax.design.budget import Budget
from stjax.kernels.choice import Scalar
from stjax.model import validation
from stjax.model.problem import Problem, demand_side_of
from stjax.solvers.options import Settings
from stjax.solvers.run import run
from stjax.solvers.solution import Result, Solution
from stjax.solvers.solve import timetable_of


class Allocation(eqx.Module):
    """Capacities and a plan, with the certificate of the joint problem.

    Examples:
        >>> problem = stjax.Problem([[4.0]], [[1.0], [1.0]], [[1.0, 2.0]], [[0.0]], reward=5.0)
        >>> design = stjax.allocate(problem, budget=3.0)
        >>> print(design.solution.problem.capacity.round(2).ravel(), design.converged)
        [3. 0.] True
    """

    solution: Solution
    """The plan. Its `problem` has the chosen capacity."""
    upper_bound: Scalar
    """No choice of capacity within the budget and the limits does better."""
    gap: Scalar
    """As `Solution.gap`, against that bound."""
    _budget_value: Scalar

    @property
    def scale(self) -> Float[Array, " stations"]:
        """The units of each station's capacity profile that are bought."""
        scale = self.solution._result.service.scale
        assert scale is not None
        return self.solution._read("scale", scale)

    @property
    def budget_value(self) -> Scalar:
        """The welfare gained from one more unit of budget."""
        return self.solution._read("budget_value", self._budget_value)

    @property
    def status(self) -> Int[Array, ""]:
        """A `Status`, as an array."""
        return self.solution.status

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the tolerance was met."""
        return self.solution.converged


def allocate(
    problem: Problem,
    *,
    budget: ArrayLike,
    unit_cost: ArrayLike = 1.0,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    **options: Unpack[Settings],
) -> Allocation:
    """The paper's (CA): the best `scale` with Σ unit_cost·scale ≤ budget, and its plan.

    Station i gets the capacity `scale[i] * problem.capacity[i]`. Money that would buy nothing of
    value stays unspent. Takes the options of `solve`.

    Args:
        problem: The problem, whose capacity is what one unit of scale provides.
        budget: The money to spend, which also pays for the lower limits.
        unit_cost: The price of one unit of scale: one number, or one for each station.
        lower: The least scale, likewise. The default is 0.
        upper: The greatest scale, likewise. The default is no limit.

    Examples:
        >>> problem = stjax.Problem([[4.0]], [[1.0], [1.0]], [[1.0, 2.0]], [[0.0]], reward=5.0)
        >>> design = stjax.allocate(problem, budget=3.0)
        >>> print(design.scale.round(2), design.budget_value.round(2))
        [3. 0.] 4.0
    """
    profile = timetable_of(problem)
    dtype, (_, _, stations, _) = problem.demand.dtype, problem.shape

    def by_station(name: str, value: ArrayLike) -> Float[Array, " stations"]:
        return validation.for_each(name, value, stations, "stations", dtype)

    supply = Budget(
        profile,
        validation.scalar("budget", budget, dtype),
        by_station("unit_cost", unit_cost),
        by_station("lower", 0.0 if lower is None else lower),
        by_station("upper", np.inf if upper is None else upper),
    )
    validation.check(*supply.fields())

    def wrap(joint: Result) -> Allocation:
        capacity, own, budget_value = _at_chosen_capacity(supply, joint)
        solution = Solution(own, eqx.tree_at(lambda p: p.capacity, problem, capacity))
        return Allocation(solution, joint.upper_bound, joint.gap, budget_value)

    return run(demand_side_of(problem), supply, options, wrap, duration=problem.duration)


@jax.jit
def _at_chosen_capacity(supply: Budget, joint: Result) -> tuple[Array, Result, Scalar]:
    """The same η also bounds the plan at the chosen capacity, and more tightly."""
    smoothed = joint.smoothing is not None
    timetable = supply.timetable(joint.service)
    assert joint.duals.prices is not None
    slack = supply.bound(joint.duals.eta) - timetable.bound(joint.duals.eta)
    difference = joint.upper_bound - joint.welfare
    resolved = difference > 8 * jnp.finfo(slack.dtype).eps * abs(joint.upper_bound)
    share = jnp.where(resolved, 1 - slack / jnp.where(resolved, difference, 1), 1)
    if not smoothed:
        slack, share = jax.lax.stop_gradient((slack, jnp.clip(share, 0, 1)))
    own = joint._replace(upper_bound=joint.upper_bound - slack, gap=joint.gap * share)
    value = supply.budget_value(joint.service, joint.duals.prices, smoothed=smoothed)
    return timetable.capacity, own, value
