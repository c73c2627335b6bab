"""Closing a station and moving its capacity elsewhere."""

import operator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from stjax.model.problem import Problem
from stjax.model.validation import Numbers, floats, require
from stjax.solvers.solution import Solution
from stjax.solvers.solve import solve


class Closure(eqx.Module):
    """The best plans with a station open and with it closed.

    Attributes:
        before: The solution of the problem as it was given.
        after: The solution once the station's capacity has moved.

    Examples:
        >>> closure = analysis.close_station(problem, 0, into=1)
        >>> print(closure.after.flow.round(2))
        [[0. 0.]
         [2. 3.]]
    """

    before: Solution
    after: Solution

    @property
    def gain(self) -> Float[Array, ""]:
        """The welfare gained by closing the station, which is negative if closing it does harm."""
        return self.after.welfare - self.before.welfare

    @property
    def bounds(self) -> Float[Array, "2"]:
        """Certified lower and upper bounds on the true gain."""
        before, after = self.before, self.after
        return jnp.stack([after.welfare - before.upper_bound, after.upper_bound - before.welfare])


def close_station(
    problem: Problem, station: int, *, into: int | Numbers, bonus: Numbers = 0.0, **options: Any
) -> Closure:
    """Compare a problem with the one in which a station's capacity has moved to other stations.

    In each period t, station i gains `share[i] * (capacity[station, t] + bonus[t])`. Only capacity
    moves: each station still serves its own types at its own costs.

    Args:
        problem: Any problem.
        station: The index of the station to close.
        into: The index of the station that receives its capacity, or one share for each station.
            If the shares sum to less than 1, the rest is lost.
        bonus: Extra capacity that the merger brings, as one number for every period or one for
            each.
        **options: The options of `solve`.

    Examples:
        >>> print(f"{analysis.close_station(problem, 0, into=1).gain:.2f}")
        -6.00
    """
    _, _, stations, periods = problem.shape
    station = _index("station", station, stations)
    if floats("into", into).ndim == 0:
        into = jnp.arange(stations) == _index("into", into, stations)
    shares, bonus = floats("into", into), floats("bonus", bonus)
    if shares.shape != (stations,):
        raise ValueError(f"into must be an index or {stations} shares, not shape {shares.shape}.")
    if bonus.shape not in ((), (periods,)):
        raise ValueError(f"bonus must be one number or {periods}, not shape {bonus.shape}.")
    require(shares >= 0, "The shares in into must be zero or more")
    require(shares.sum() <= 1 + 1e-6, "The shares in into must sum to at most 1")
    require(shares[station] == 0, "into must not include the station that closes")
    require(jnp.isfinite(bonus) & (bonus >= 0), "bonus must be finite and zero or more")

    moved = jnp.outer(shares, problem.capacity[station] + bonus).astype(problem.capacity.dtype)
    merged = problem.replace(capacity=problem.capacity.at[station].set(0) + moved)
    return Closure(solve(problem, **options), solve(merged, **options))


def _index(name: str, value: Any, stations: int) -> int:
    try:
        index = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be the index of a station, not {value!r}.") from None
    if not 0 <= index < stations:
        raise ValueError(f"{name} must be from 0 to {stations - 1}, not {index}.")
    return index
