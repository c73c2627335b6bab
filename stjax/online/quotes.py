"""What is still free, and what a place is charged at a round's prices."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from stjax.kernels.choice import Scalar
from stjax.model.problem import Problem
from stjax.online.lots import Queue, Tally, fits

Number = Int[Array, ""]
_QUOTED_AT_ONCE = 2**20  # entries, times their lots


class Posted(NamedTuple):
    """The prices of a round. A resource's is −inf where it is charged at its cost."""

    capacity: Float[Array, "stations periods"]
    resources: tuple[Float[Array, " periods"], ...]

    @staticmethod
    def none(problem: Problem) -> "Posted":
        at_cost = np.full(problem.shape.periods, -np.inf, problem.capacity.dtype)
        free = np.zeros(problem.capacity.shape, problem.capacity.dtype)
        return Posted(*jax.device_put((free, (at_cost,) * len(problem.resources or ()))))


class Ledger(NamedTuple):
    """What the bookings so far have taken. Visits are counted, so that no rounding builds up."""

    visits: Int[Array, "stations periods types"]
    drawn: tuple[Tally, ...]

    @staticmethod
    def empty(problem: Problem) -> "Ledger":
        visits = jnp.zeros((*problem.capacity.shape, problem.shape.types), jnp.int32)
        return Ledger(visits, tuple(map(Tally.none, problem.resources or ())))

    def rest(self, problem: Problem) -> Problem:
        """The problem with the capacity and the lots that can still be booked."""
        room = problem.capacity - (self.visits * durations(problem)[None, None]).sum(axis=-1)
        resources = tuple(
            eqx.tree_at(lambda each: each.amount, resource, drawn.left(resource))
            for resource, drawn in zip(problem.resources or (), self.drawn, strict=True)
        )
        return problem.replace(capacity=whole_places(problem, room), resources=resources)


class Quote(NamedTuple):
    """The terms on which a type can start at a station in a period."""

    charge: Scalar  # the temporal cost and all prices; inf if it cannot be booked
    taken: tuple[Float[Array, " lots"], ...]
    resource_cost: Scalar


class RoundTerms(NamedTuple):
    """All that stays the same during a round."""

    problem: Problem
    prices: Float[Array, "stations periods"]
    queues: tuple[Queue, ...]
    first_period: Number

    @staticmethod
    def of(problem: Problem, posted: Posted, first_period: Number) -> "RoundTerms":
        queues = tuple(map(Queue.of, problem.resources or (), posted.resources))
        return RoundTerms(problem, posted.capacity, queues, first_period)

    def visits(self, j: Number, t: Number) -> list[tuple[Number, Bool[Array, ""] | bool]]:
        """The period of each visit of a unit that starts in `t`, and whether its type makes it."""
        lags = self.problem.visits or ((0,),)
        further = range(1, max(map(len, lags)))
        table = (
            jnp.array([own[v] if v < len(own) else 0 for own in lags], t.dtype) for v in further
        )
        return [(t, True), *((t + lag[j], lag[j] > 0) for lag in table)]

    def quote(self, ledger: Ledger, i: Number, j: Number, t: Number) -> Quote:
        """The terms for type j at station i in period t. Every limit is enforced here."""
        problem, duration = self.problem, durations(self.problem)
        _, types, stations, periods = problem.shape
        charge = problem.temporal_cost[(i, j, t)[-problem.temporal_cost.ndim :]]
        charge = jnp.where(t >= self.first_period, charge, jnp.inf)
        visits = self.visits(j, t)
        for when, is_made in visits:
            room = problem.capacity[i, when] - jnp.sum(ledger.visits[i, when] * duration)
            is_free = (when < periods) & fits(duration[j], room)
            price = jnp.where(is_free, duration[j] * self.prices[i, when], jnp.inf)
            charge += jnp.where(is_made, price, 0)

        all_taken, resource_cost = [], jnp.zeros_like(charge)
        for resource, queue, drawn in zip(
            problem.resources or (), self.queues, ledger.drawn, strict=True
        ):
            use, left = (
                jnp.broadcast_to(resource.use, (stations, types))[i, j],
                drawn.left(resource),
            )
            taken = jnp.zeros_like(left)
            for when, is_made in visits[:1] if resource.once else visits:
                more, charged, paid = queue.draw(left - taken, when, use * is_made)
                taken, charge, resource_cost = taken + more, charge + charged, resource_cost + paid
            all_taken.append(taken)
        return Quote(charge, tuple(all_taken), resource_cost)

    def charges(self, ledger: Ledger) -> Float[Array, "types stations periods"]:
        """The charge of every quote."""
        _, types, stations, periods = self.problem.shape
        lots = sum(queue.lot.shape[1] for queue in self.queues)

        def charge(entry: Number) -> Scalar:
            j, i, t = jnp.unravel_index(entry, (types, stations, periods))
            return self.quote(ledger, i, j, t).charge

        entries = jnp.arange(types * stations * periods, dtype=jnp.int32)
        size = min(_QUOTED_AT_ONCE // (lots + 1) + 1, len(entries))
        return jax.lax.map(charge, entries, batch_size=size).reshape(types, stations, periods)


def durations(problem: Problem) -> Float[Array, " types"]:
    ones = jnp.ones(problem.shape.types, problem.capacity.dtype)
    return ones if problem.duration is None else ones * problem.duration


def whole_places(
    problem: Problem, room: Float[Array, "stations periods"]
) -> Float[Array, "stations periods"]:
    """`room` without the fractions that no whole visits can fill."""
    duration = durations(problem)
    shortest = duration.min()
    count = jnp.floor(room / shortest)
    count += fits(shortest, room - count * shortest)
    return jnp.where((count < 1) | (duration.max() == shortest), count.clip(0) * shortest, room)
