"""Dispersion against concentration: two stations, or all their capacity at the first.

Both results take one demand type, constant rates, linear costs and a reward that serves everyone.
`stjax.analysis.close_station` answers the same question for any problem.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from stjax.model.arguments import Numbers, floats
from stjax.theory._scalar import Scalar, parameter
from stjax.theory.linear_city import city_parameters, hotelling


class Conditions(NamedTuple):
    """Whether each design is proved at least as good. Neither may be: both are only sufficient."""

    dispersion: Bool[Array, ""]
    concentration: Bool[Array, ""]


class Consolidation(NamedTuple):
    """The total cost of each design, and the bonus rate above which concentration is cheaper."""

    dispersion_cost: Scalar
    concentration_cost: Scalar
    threshold: Scalar


def consolidation_conditions(eta: Numbers, *, rate: Numbers, spread: ArrayLike) -> Conditions:
    """Decide from the dispersed optimum alone whether station 1 should merge into station 0.

    Dispersion wins if η_1 ≥ η_0, and concentration if 2·D·η_1·(c_0 + c_1) ≤ c_0·(η_0 − η_1)².

    Args:
        eta: That of `solve_linear` with both stations open, of shape (2,) or (2, 1).
        rate: The two stations' service rates.
        spread: D, a bound on how much the travel costs to the two stations differ at any point.
    """
    eta = floats("eta", eta)
    eta = eta[:, 0] if eta.shape == (2, 1) else eta
    if eta.shape != (2,):
        raise ValueError(f"eta must be for two stations and one type, not shape {eta.shape}.")
    rate, spread = parameter("rate", rate, (2,), positive=True), parameter("spread", spread)
    return Conditions(
        dispersion=eta[1] >= eta[0],
        concentration=2 * spread * eta[1] * rate.sum() <= rate[0] * (eta[0] - eta[1]) ** 2,
    )


def hotelling_consolidation(
    *, rate: Numbers, waiting_cost: ArrayLike, bonus: ArrayLike = 0.0
) -> Consolidation:
    """Compare the linear city with one station at 0 that has both rates and a `bonus` on top.

    The threshold is c_0·c_1·(c_0 + c_1 + 2w)/(w² − c_0·c_1), and inf if c_0·c_1 ≥ w².

    >>> float(hotelling_consolidation(rate=(1, 2), waiting_cost=2).threshold)
    7.0
    """
    rate, waiting_cost = city_parameters(rate, waiting_cost)
    bonus = parameter("bonus", bonus)
    room = waiting_cost**2 - rate.prod()
    threshold = rate.prod() * (rate.sum() + 2 * waiting_cost) / jnp.where(room <= 0, 1, room)
    dispersed = hotelling(rate=rate, waiting_cost=waiting_cost, reward=0.0)
    return Consolidation(
        dispersion_cost=dispersed.complete_reward / 2,
        concentration_cost=(1 + waiting_cost / (rate.sum() + bonus)) / 2,
        threshold=jnp.where(room <= 0, jnp.inf, threshold),
    )
