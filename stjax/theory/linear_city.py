"""The linear city with one demand type.

Demand has density 1 on [0, 1]. Station 0 stands at 0 and station 1 at 1, each serving at a constant
rate from time 0. Travel costs the distance, and being served at time t costs `waiting_cost`·t.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from stjax.model.arguments import Numbers
from stjax.theory._scalar import Pair, Scalar, parameter


class HotellingSolution(eqx.Module):
    """The best plan for the linear city with one demand type.

    Attributes:
        welfare: Reward less travel and waiting costs.
        reach: How far from itself each station serves, which is also its volume.
        duration: The time at which each station finishes.
        eta: The waiting cost of each station's last customer.
        complete_reward: The least reward at which everyone is served.
        complete: Whether everyone is served.
    """

    welfare: Scalar
    reach: Pair
    duration: Pair
    eta: Pair
    complete_reward: Scalar
    complete: Bool[Array, ""]


def city_parameters(rate: Numbers, waiting_cost: ArrayLike) -> tuple[Pair, Scalar]:
    """The checked parameters that all linear cities share."""
    return parameter("rate", rate, (2,), positive=True), parameter("waiting_cost", waiting_cost)


def hotelling(*, rate: Numbers, waiting_cost: ArrayLike, reward: ArrayLike) -> HotellingSolution:
    """Solve the linear city with one demand type in closed form.

    Station i reaches min(r, r_c)·c_i/(c_i + w), where r_c is the reward at which the two meet.

    >>> float(hotelling(rate=(1, 1), waiting_cost=3, reward=1).welfare)
    0.25
    """
    return _solve(*city_parameters(rate, waiting_cost), parameter("reward", reward))


@jax.jit
def _solve(rate: Pair, waiting_cost: Scalar, reward: Scalar) -> HotellingSolution:
    reach_per_reward = rate / (rate + waiting_cost)
    complete_reward = 1 / reach_per_reward.sum()
    complete = reward >= complete_reward
    # What the farthest customer of either station spends on travel and waiting together.
    outlay = jnp.where(complete, complete_reward, reward)
    reach = outlay * reach_per_reward
    return HotellingSolution(
        welfare=(reward - outlay / 2) * reach.sum(),
        reach=reach,
        duration=reach / rate,
        eta=waiting_cost * reach / rate,
        complete_reward=complete_reward,
        complete=complete,
    )
