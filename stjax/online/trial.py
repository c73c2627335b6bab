"""What `simulate` returns, and how it is added up."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from stjax.kernels.choice import Scalar, charge
from stjax.model.problem import Problem
from stjax.online.booking import Answers
from stjax.online.quotes import Posted
from stjax.online.requests import Requests, obey
from stjax.online.rounds import Rounds
from stjax.solvers.solution import Solution
from stjax.solvers.status import Status


class TypeTotals(NamedTuple):
    """The totals of a trial for each type."""

    requests: Int[Array, " types"]
    """How many asked."""
    booked: Int[Array, " types"]
    """How many of them were booked. The rest were refused."""
    welfare: Float[Array, " types"]
    """Their rewards, less their trips, their temporal costs and the cost of their lots."""
    spatial_cost: Float[Array, " types"]
    """The cost of their trips, with the travel weight."""
    temporal_cost: Float[Array, " types"]
    """Their temporal costs."""
    wait: Float[Array, " types"]
    """The periods from the first that they could have had to the one that they got."""
    hindsight_booked: Float[Array, " types"]
    """How many the best plan in hindsight serves."""
    hindsight_wait: Float[Array, " types"]
    """The periods that those wait."""


class Trial(eqx.Module):
    """The bookings that a policy made, beside the best plan that hindsight allows.

    Attributes:
        station: The station of each request, or -1 if it was refused or is padding.
        period: The period of its first visit, or -1 likewise.
        welfare: The welfare of the bookings. Prices only steer them, and are no part of it.
        hindsight: The welfare of the best plan for the same requests, had all been known at once.
            That plan may divide people, so it also fills fractions of a place.
        upper_bound: No plan for these requests does better, which certifies `hindsight`.
        loss: The share of `hindsight` that the bookings lose.
        by_type: For each type, its `requests`, how many were `booked`, and their total `welfare`,
            `spatial_cost`, `temporal_cost` and `wait` in periods; also `hindsight_booked` and
            `hindsight_wait`.
        schedule: The first visits that were booked, by station, type and period.
        prices: The prices of capacity that were posted in each round.
        status: The `Status` of the solve for hindsight. It is `INVALID_INPUT`, with no bookings
            and a welfare of NaN, if traced input broke a rule or a policy's price was NaN.

    Examples:
        >>> waiting = [[0.0, 4.0], [0.0, 1.0]]
        >>> problem = stjax.Problem([[1.0, 1.0]], [[1.0, 0.0]], [[1.0]], waiting, reward=9.0)
        >>> trial = stjax.simulate(problem, stjax.Requests([0, 0], [1, 0]), policy="first_come")
        >>> print(trial.period, trial.welfare, trial.by_type.booked)
        [ 0 -1] 8.0 [0 1]
    """

    station: Int[Array, " requests"]
    period: Int[Array, " requests"]
    welfare: Scalar
    hindsight: Scalar
    upper_bound: Scalar
    loss: Scalar
    by_type: TypeTotals
    schedule: Int[Array, "stations types periods"]
    prices: Float[Array, "rounds stations periods"]
    status: Int[Array, ""]


@jax.jit
def score(
    problem: Problem,
    requests: Requests,
    calendar: Rounds,
    answers: Answers,
    posted: Posted,
    best: Solution,
) -> Trial:
    (_, types, stations, periods), dtype = problem.shape, problem.demand.dtype
    valid = obey(requests, problem.shape, calendar.length) & calendar.obeyed()
    valid &= (best.status != Status.INVALID_INPUT) & (posted.capacity > -jnp.inf).all()
    valid &= ~jnp.isnan(jnp.asarray(posted.resources)).any()
    is_booked = valid & (answers.slot >= 0)
    station, period = (jnp.where(is_booked, x, -1) for x in jnp.divmod(answers.slot, periods))
    schedule = jnp.zeros((stations, types, periods), jnp.int32)
    schedule = schedule.at[station, requests.type, period].add(is_booked.astype(jnp.int32))
    is_of_type: Bool[Array, "types requests"] = requests.type[None] == jnp.arange(types)[:, None]

    def total(values: Array) -> Float[Array, " types"]:
        return jnp.where(is_of_type & is_booked[None], values[None], 0).sum(axis=1, dtype=dtype)

    booked, travel = schedule.sum(axis=(0, 2)), total(answers.spatial_cost)
    temporal_cost = jnp.broadcast_to(problem.temporal_cost, schedule.shape)
    delay = charge(schedule.astype(dtype), temporal_cost).sum(axis=(0, 2))
    welfare = problem.reward * booked.astype(dtype) - travel - delay - total(answers.resource_cost)
    welfare, hindsight, bound = (
        jnp.where(valid, x, jnp.nan) for x in (welfare, best.welfare, best.upper_bound)
    )
    planned = best.schedule.sum(axis=0).reshape(calendar.classes, types, periods)
    waits = jnp.arange(periods)[None, None] - calendar.firsts[: calendar.classes, None, None]
    return Trial(
        station=station,
        period=period,
        welfare=welfare.sum(),
        hindsight=hindsight,
        upper_bound=bound,
        loss=(hindsight - welfare.sum()) / jnp.where(hindsight > 0, hindsight, 1),
        by_type=TypeTotals(
            requests=is_of_type.sum(axis=1),
            booked=booked,
            welfare=welfare,
            spatial_cost=travel,
            temporal_cost=delay,
            wait=total(period - calendar.firsts[requests.round]),
            hindsight_booked=planned.sum(axis=(0, 2)),
            hindsight_wait=(planned * waits.astype(dtype)).sum(axis=(0, 2)),
        ),
        schedule=schedule,
        prices=posted.capacity,
        status=jnp.where(valid, best.status, Status.INVALID_INPUT),
    )
