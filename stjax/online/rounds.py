"""When requests are expected, and the offline problem of those that arrive in rounds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from stjax.model import validation
from stjax.model.problem import Problem
from stjax.model.resources import Resource
from stjax.model.validation import MASS, Field

# The forecast weighs as much as this many arrivals of a type, so that a few cannot swing it.
_TRUST = 10.0


class Rounds(NamedTuple):
    """The calendar of the requests."""

    shares: Float[Array, "rounds types"]  # of each type's forecast
    first_period: Int[Array, " rounds"] | None  # that can be booked; None if all come beforehand

    @staticmethod
    def of(problem: Problem, rounds: int, shares: Any, first_period: Any) -> "Rounds":
        _, types, _, periods = problem.shape
        shares = checked_shares(shares, rounds, types, problem.demand.dtype)
        if first_period is None:
            return Rounds(shares, None)
        first = validation.as_array("first_period", first_period)
        validation.check_axes("first_period", first, "rounds")
        first: Any = first if validation.is_traced(first) else np.asarray(first)
        whole = (first >= 0) & (first <= periods) & (first == first.round())
        validation.require(whole, f"first_period must hold whole numbers from 0 to {periods}")
        validation.require(first[1:] >= first[:-1], "first_period must not fall")
        return Rounds(shares, jax.device_put(first.astype(np.int32)))

    @property
    def length(self) -> int:
        return len(self.shares)

    @property
    def firsts(self) -> Int[Array, " rounds"]:
        return jnp.zeros(self.length, jnp.int32) if self.first_period is None else self.first_period

    @property
    def classes(self) -> int:
        """How many types of the offline problem stand for each type of request."""
        return 1 if self.first_period is None else self.length

    def obeyed(self) -> Bool[Array, ""]:
        return validation.obey(Field("shares", self.shares, MASS)) & (self.firsts >= 0).all()

    def forecast(
        self, problem: Problem, round: Int[Array, ""] | int, arrived: Float[Array, " types"]
    ) -> Problem:
        """The problem of the requests from `round` on, rescaled by how many have `arrived`."""
        is_past = (jnp.arange(self.length) < round)[:, None]
        expected = jnp.where(is_past, self.shares, 0).sum(axis=0) * problem.demand.sum(axis=0)
        ahead = (
            jnp.where(is_past, 0, self.shares) * ((arrived + _TRUST) / (expected + _TRUST))[None]
        )
        ahead = ahead.reshape(self.classes, -1, len(arrived)).sum(axis=1)
        return self.offline(problem, problem.demand[:, None] * ahead[None])

    def offline(self, problem: Problem, demand: Float[Array, "points classes types"]) -> Problem:
        """The problem with this demand. During the campaign, each round has types of its own."""
        demand = demand.reshape(len(demand), -1)
        if self.first_period is None:
            return problem.replace(demand=demand)
        _, types, _, periods = problem.shape

        def repeated(values: Any) -> Any:
            if values is None or values.shape[-1:] != (types,):
                return values
            return jnp.tile(values, self.length)

        is_open = jnp.arange(periods)[None, None] >= self.first_period[:, None, None]
        cost = problem.temporal_cost[..., None, :, :]
        cost = jnp.where(
            jnp.broadcast_to(is_open, (*cost.shape[:-3], *is_open.shape)), cost, jnp.inf
        )
        rules = "reward", "travel_weight", "travel_limit", "duration"
        return problem.replace(
            demand=demand,
            temporal_cost=cost.reshape(*cost.shape[:-3], -1, periods),
            resources=tuple(
                Resource(each.amount, each.cost, repeated(each.use), once=each.once)
                for each in problem.resources or ()
            ),
            visits=problem.visits and problem.visits * self.length,
            **{name: repeated(getattr(problem, name)) for name in rules},
        )


def count_rounds(rounds: int | None, **by_round: Any) -> int | None:
    """The number of rounds on which the arguments agree, or None if none of them says."""
    count = None if rounds is None else validation.positive_count("rounds", rounds)
    for name, value in by_round.items():
        if value is not None:
            shape = validation.as_array(name, value).shape
            if not shape or not shape[0] or count not in (None, shape[0]):
                each = "round" if count is None else f"of the {count} rounds"
                raise ValueError(f"{name} needs an entry for each {each}, but has shape {shape}.")
            count = shape[0]
    return count


def checked_shares(
    shares: Any, rounds: int, types: int, dtype: np.dtype
) -> Float[Array, "rounds types"]:
    """The part of each type's requests that is expected in each round."""
    shares = np.ones(rounds) if shares is None else validation.as_array("shares", shares)
    if shares.shape not in ((rounds,), (rounds, types)):
        raise ValueError(
            f"shares must have shape (rounds,) or (rounds, types) = {(rounds, types)}, but has "
            f"shape {shares.shape}."
        )
    xp = jnp if validation.is_traced(shares) else np
    shares = xp.asarray(shares, dtype)
    validation.check(Field("shares", shares, MASS))
    shares = xp.broadcast_to(shares.reshape(rounds, -1), (rounds, types))
    total = shares.sum(axis=0, keepdims=True)
    validation.require(total[0] > 0, "shares must be positive in some round, for every type")
    return validation.as_float("shares", shares / total, dtype)
