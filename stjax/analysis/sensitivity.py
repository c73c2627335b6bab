"""What one more unit of each input adds to optimal welfare."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from stjax.solvers.allocate import Allocation
from stjax.solvers.solution import Solution


class Sensitivities(eqx.Module):
    """Marginal welfare, in cost units per unit added.

    A unit given to a whole station, period or type is spread in proportion to what is there
    already, or evenly if nothing is. At a kink of the unsmoothed welfare, each value lies
    between the gain from a little more and the loss from a little less.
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
    """Read the marginal values from the result of `solve` or `allocate`, with no further solve.

    By the envelope theorem they are the mass served, the prices and the surplus. `budget`
    is None unless `result` is an allocation.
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
        capacity_by_station=_spread(prices, problem.capacity, axis=1),
        capacity_by_period=_spread(prices, problem.capacity, axis=0),
        demand=surplus,
        demand_by_type=_spread(surplus, problem.demand, axis=0),
        budget=result.budget_value if isinstance(result, Allocation) else None,
    )


def _spread(
    values: Float[Array, "rows columns"], mass: Float[Array, "rows columns"], *, axis: int
) -> Float[Array, " kept"]:
    weights = jnp.where(mass.sum(axis, keepdims=True) > 0, mass, 1.0)
    return (values * weights).sum(axis) / weights.sum(axis)
