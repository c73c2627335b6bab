"""Dispersion against concentration: two stations, or all their capacity at the first."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from stjax.model.validation import Numbers, floats
from stjax.theory.linear_city import hotelling
from stjax.theory.parameters import Scalar, city_parameters, parameter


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
    """Decide whether station 1 should merge into station 0 (the paper's Proposition EC.1).

    Keeping both is at least as good if η₁ ≥ η₀. Merging them is at least as good if
    2·D·η₁·(c₀ + c₁) ≤ c₀·(η₀ − η₁)². The result is for one demand type, constant rates, linear
    costs and a reward that serves everyone. `stjax.analysis.close_station` takes any problem.

    Args:
        eta: The `eta` of `solve_linear` with both stations open, of shape (2,) or (2, 1).
        rate: The service rates c₀ and c₁ of the two stations.
        spread: D, a bound on how much the spatial costs to the two stations differ at any point.

    Returns:
        A named pair of truth values, `dispersion` and `concentration`. Both conditions are only
        sufficient, so both may be false.

    Examples:
        >>> eta = theory.hotelling(**city, reward=5).eta
        >>> print(theory.consolidation_conditions(eta, rate=city["rate"], spread=1).dispersion)
        True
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
    """Compare the linear city with one merged station at 0 (the paper's Proposition EC.2).

    Everyone is served, and the merged station has the rate c₀ + c₁ + `bonus`. It is cheaper if the
    bonus exceeds c₀·c₁·(c₀ + c₁ + 2w)/(w² − c₀·c₁), and never if c₀·c₁ ≥ w².

    Args:
        rate: The service rates c₀ and c₁ of the two stations.
        waiting_cost: w, the cost of one unit of time.
        bonus: The extra rate that the merger brings.

    Returns:
        A named triple of `dispersion_cost`, `concentration_cost` and the `threshold` on the bonus.

    Examples:
        >>> merger = theory.hotelling_consolidation(**city, bonus=0.9)
        >>> print(" ".join(f"{number:.3f}" for number in merger))
        1.554 1.520 0.742
    """
    rate, waiting_cost = city_parameters(rate, waiting_cost)
    bonus = parameter("bonus", bonus)
    denominator = waiting_cost**2 - rate.prod()
    threshold = (
        rate.prod() * (rate.sum() + 2 * waiting_cost) / jnp.where(denominator <= 0, 1, denominator)
    )
    dispersed = hotelling(rate=rate, waiting_cost=waiting_cost, reward=0.0)
    return Consolidation(
        dispersion_cost=dispersed.complete_reward / 2,
        concentration_cost=(1 + waiting_cost / (rate.sum() + bonus)) / 2,
        threshold=jnp.where(denominator <= 0, jnp.inf, threshold),
    )
