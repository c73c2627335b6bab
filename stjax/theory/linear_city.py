"""The linear city with one demand type."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from stjax.model.validation import Numbers
from stjax.theory.parameters import Pair, Scalar, city_parameters, parameter


class HotellingSolution(eqx.Module):
    """The best plan for the linear city with one demand type.

    Attributes:
        welfare: The total reward less the costs of travel and waiting.
        reach: How far from itself each station serves, which is also the mass that it serves.
        duration: The time at which each station finishes.
        eta: The waiting cost of each station's last customer.
        complete_reward: The least reward at which everyone is served.
        complete: Whether everyone is served.

    Examples:
        >>> plan = theory.hotelling(**city, reward=2)
        >>> print(plan.complete, f"{plan.complete_reward:.3f}")
        False 3.109
    """

    welfare: Scalar
    reach: Pair
    duration: Pair
    eta: Pair
    complete_reward: Scalar
    complete: Bool[Array, ""]


def hotelling(*, rate: Numbers, waiting_cost: ArrayLike, reward: ArrayLike) -> HotellingSolution:
    """Solve the linear city with one demand type in closed form (the paper's Proposition 10).

    Station i serves up to the distance min(r, r_c)·cᵢ/(cᵢ + w), where r_c is the reward at which
    the two regions meet.

    Args:
        rate: The service rates c₀ and c₁ of the two stations.
        waiting_cost: w, the cost of one unit of time.
        reward: r, the reward for each unit served.

    Examples:
        >>> print(theory.hotelling(**city, reward=5).reach.round(3))
        [0.717 0.283]
    """
    return _solve(*city_parameters(rate, waiting_cost), parameter("reward", reward))


@jax.jit
def _solve(rate: Pair, waiting_cost: Scalar, reward: Scalar) -> HotellingSolution:
    reach_per_reward = rate / (rate + waiting_cost)
    complete_reward = 1 / reach_per_reward.sum()
    complete = reward >= complete_reward
    # What the farthest customer of either station spends on travel and waiting together.
    farthest_cost = jnp.where(complete, complete_reward, reward)
    reach = farthest_cost * reach_per_reward
    return HotellingSolution(
        welfare=(reward - farthest_cost / 2) * reach.sum(),
        reach=reach,
        duration=reach / rate,
        eta=waiting_cost * reach / rate,
        complete_reward=complete_reward,
        complete=complete,
    )
