"""The policies, each of which posts prices at the start of a round."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int

from stjax.model import validation
from stjax.model.problem import Problem
from stjax.online.quotes import Posted
from stjax.solvers.solution import Solution, Start
from stjax.solvers.solve import solve

# The gap of a round's solve. A forecast's error moves the prices far more than this does.
_TOLERANCE = 3e-3


class RoundState(NamedTuple):
    """What a policy knows at the start of a round."""

    round: Int[Array, ""]
    """The number of the round, from 0."""
    first_period: Int[Array, ""]
    """The first period that its requests can be booked in."""
    arrived: Float[Array, "points types"]
    """The requests of all earlier rounds, whether booked or refused."""
    problem: Problem
    """What is left to plan: the free capacity, the unused lots, and the forecast for this round and
    the later ones, rescaled by the arrivals so far. With `first_period`, it has a type for each
    round and type, in that order."""


class Fixed(eqx.Module):
    """The same prices in every round."""

    posted: Posted

    def update(self, state: RoundState) -> "Fixed":
        return self


class Resolved(Fixed):
    """The prices of what is left to plan, from a solve that starts where the last one ended."""

    start: Start

    @staticmethod
    def of(solution: Solution) -> "Resolved":
        # The next minimiser is many of this solve's last ε away, so the solver picks ε anew.
        start = solution._start()
        return Resolved(posted_by(solution), start._replace(smoothing=0 * start.smoothing))

    def update(self, state: RoundState) -> "Resolved":
        def again() -> Resolved:
            return Resolved.of(solve(state.problem, init=self.start, tolerance=_TOLERANCE))

        return jax.lax.cond(state.round > 0, again, lambda: self)


class Custom(Fixed):
    """The prices that a user's function returns."""

    arrays: Any
    rest: Callable[[RoundState], Any] = eqx.field(static=True)

    def update(self, state: RoundState) -> "Custom":
        given, none = eqx.combine(self.arrays, self.rest)(state), Posted.none(state.problem)
        if isinstance(given, Solution):
            given = posted_by(given)
        given = given if isinstance(given, tuple) else (given, none.resources)
        if len(given) != 2 or len(given[1]) != len(none.resources):
            raise ValueError(
                "A policy must return prices, a Solution, or a pair of prices and a tuple with the "
                f"prices of each of the {len(none.resources)} resources."
            )

        def like(model: Array, value: Any) -> Array:
            prices = validation.as_float("The result of policy", value, model.dtype)
            if prices.shape != model.shape:
                axes = "(stations, periods)" if model.ndim == 2 else "(periods,) for a resource"
                raise ValueError(
                    f"A policy's prices must have shape {axes} = {model.shape}, not {prices.shape}."
                )
            return prices

        posted = Posted(like(none.capacity, given[0]), tuple(map(like, none.resources, given[1])))
        return Custom(posted, self.arrays, self.rest)


def posted_by(solution: Solution) -> Posted:
    return Posted(solution.prices, solution.resource_prices)
