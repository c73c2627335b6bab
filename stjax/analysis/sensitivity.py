"""What one more unit of each input adds to optimal welfare."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from stjax.design.allocate import Allocation
from stjax.solvers.solution import Solution


class Sensitivities(eqx.Module):
    """The welfare gained from one more unit of each input.

    A unit that is given to a whole station, period or type is spread in proportion to what is there
    already, or evenly if nothing is. At a kink of the unsmoothed welfare, each value lies between
    the gain from a little more and the loss from a little less. Capacity is counted in the unit of
    the durations. For the derivatives in travel weights and durations, use `jax.grad`.

    Attributes:
        reward: The gain if the reward of every type rises.
        reward_by_type: The gain if the reward of one type rises.
        capacity: The gain from capacity at one station in one period.
        capacity_by_station: The gain from capacity at one station.
        capacity_by_period: The gain from capacity in one period.
        demand: The gain from demand of one type at one point.
        demand_by_type: The gain from demand of one type.
        budget: The gain from budget, or None if the result was not an allocation.

    Examples:
        >>> problem = stjax.Problem([[3.0]], [[2.0, 2.0]], [[1.0]], [[0.0, 1.0]], reward=5.0)
        >>> print(stjax.sensitivities(stjax.solve(problem)).capacity_by_station.round(2))
        [0.5]
    """

    reward: Float[Array, ""]
    reward_by_type: Float[Array, " types"]
    capacity: Float[Array, "stations periods"]
    capacity_by_station: Float[Array, " stations"]
    capacity_by_period: Float[Array, " periods"]
    demand: Float[Array, "points types"]
    demand_by_type: Float[Array, " types"]
    budget: Float[Array, ""] | None


@eqx.filter_jit
def sensitivities(result: Solution | Allocation) -> Sensitivities:
    """Read the marginal values of the inputs from a result, with no further solve.

    By the envelope theorem, the derivative of welfare in the reward is the mass served. In capacity
    it is the price, and in demand it is the surplus.

    Args:
        result: The result of `solve` or of `allocate`.

    Examples:
        >>> problem = stjax.Problem([[3.0]], [[2.0, 2.0]], [[1.0]], [[0.0, 1.0]], reward=5.0)
        >>> marginal = stjax.sensitivities(stjax.solve(problem))
        >>> print(marginal.reward.round(2), marginal.capacity.round(2), marginal.demand.round(2))
        3.0 [[1. 0.]] [[3.]]
    """
    if not isinstance(result, Solution | Allocation):
        raise TypeError(
            f"sensitivities takes the result of solve or allocate, not a {type(result).__name__}."
        )
    solution = result.solution if isinstance(result, Allocation) else result
    problem, prices, surplus = solution.problem, solution.prices, solution.surplus()
    return Sensitivities(
        reward=solution.flow.sum(),
        reward_by_type=solution.flow.sum(0),
        capacity=prices,
        capacity_by_station=_weighted_mean(prices, problem.capacity, axis=1),
        capacity_by_period=_weighted_mean(prices, problem.capacity, axis=0),
        demand=surplus,
        demand_by_type=_weighted_mean(surplus, problem.demand, axis=0),
        budget=result.budget_value if isinstance(result, Allocation) else None,
    )


def _weighted_mean(
    values: Float[Array, "rows columns"], mass: Float[Array, "rows columns"], *, axis: int
) -> Float[Array, " kept"]:
    weights = jnp.where(mass.sum(axis, keepdims=True) > 0, mass, 1.0)
    return (values * weights).sum(axis) / weights.sum(axis)
