"""Book the requests of one round at posted prices, one at a time and for good."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool, Float, Int

from stjax.kernels.choice import Scalar
from stjax.kernels.trips import Trips
from stjax.model import spatial
from stjax.model.demand import by_point
from stjax.model.problem import Problem
from stjax.model.travel import Travel
from stjax.online.lots import Queue, Tally, fits
from stjax.online.requests import Requests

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


class Answers(NamedTuple):
    """The answer to each request."""

    slot: Int[Array, " requests"]  # station × periods + period, or -1 for a refusal
    spatial_cost: Float[Array, " requests"]
    resource_cost: Float[Array, " requests"]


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


class _Books(NamedTuple):
    """The large arrays of the loop, which it changes in place."""

    ledger: Ledger
    answers: Answers
    charges: Float[Array, "types stations periods"]  # as last quoted
    best: Int[Array, "types stations"]  # the period of the least of those
    least: Float[Array, "types stations"]


class _Turn(NamedTuple):
    """A request, the place that looks best for it, and what comes of that."""

    request: Number
    place: tuple[Number, Number, Number]  # station, type and period
    trip: Scalar
    quote: Quote
    is_stale: Bool[Array, ""]
    is_booked: Bool[Array, ""]
    is_answered: Bool[Array, ""]


def book(
    terms: RoundTerms,
    ledger: Ledger,
    answers: Answers,
    requests: Requests,
    start: Number,
    stop: Number,
) -> tuple[Ledger, Answers]:
    """Give each request from `start` to `stop` its best free place, unless none is worth having.

    Charges only rise as places and lots run out, so an old quote is a lower bound. A turn quotes
    again only the place that looks best: it books it if the quote stands, and corrects it if not.
    That takes time in proportion to stations plus periods, and not to their product.
    """
    problem = terms.problem
    cost, (_, types, _, periods) = by_point(problem.spatial_cost), problem.shape
    reward, travel = jax.tree.map(
        lambda x: jnp.broadcast_to(x, types),
        (problem.reward, Travel(problem.travel_weight, problem.travel_limit)),
    )

    def decide(books: _Books, n: Number) -> _Turn:
        x, j = requests.point[n], requests.type[n]
        trips = Trips.of(cost, travel.at(j[None]), spatial.point_data(cost)[x][:, None])
        totals = (trips.cost + trips.spread(books.least[j][:, None])).ravel()
        option = totals.argmin().astype(n.dtype)
        i = option if trips.stations is None else trips.stations[option, 0].astype(n.dtype)
        t = books.best[j, i]
        quote = terms.quote(books.ledger, i, j, t)
        is_wanted = (n < stop) & (totals[option] <= reward[j])
        is_stale = is_wanted & (quote.charge > books.least[j, i])
        outcome = is_stale, is_wanted & ~is_stale, (n < stop) & ~is_stale
        return _Turn(n, (i, j, t), trips.cost[0, option, 0], quote, *outcome)

    def record(books: _Books, turn: _Turn) -> _Books:
        (i, j, t), quote, (visits, drawn) = turn.place, turn.quote, books.ledger
        for when, is_made in terms.visits(j, t):
            count = (turn.is_booked & is_made).astype(visits.dtype)
            visits = visits.at[i, when, j].add(count, mode="clip")
        drawn = tuple(
            each.plus(taken * turn.is_booked)
            for each, taken in zip(drawn, quote.taken, strict=True)
        )
        slot = jnp.where(turn.is_booked, i * periods + t, -1)
        answers = jax.tree.map(
            lambda column, entry: column.at[turn.request].set(entry, mode="clip"),
            books.answers,
            Answers(slot, turn.trip, quote.resource_cost),
        )
        raised = jnp.where(turn.is_stale, quote.charge, -jnp.inf)
        charges = books.charges.at[j, i, t].max(raised, mode="clip")
        t = charges[j, i].argmin().astype(t.dtype)
        best = books.best.at[j, i].set(t, mode="clip")
        least = books.least.at[j, i].set(charges[j, i, t], mode="clip")
        return _Books(Ledger(visits, drawn), answers, charges, best, least)

    def step(carry: tuple[_Books, _Turn]) -> tuple[_Books, _Turn]:
        # Writing comes before reading, or XLA would copy each array to keep its old values.
        books, turn = record(*carry), carry[1]
        return books, decide(books, turn.request + turn.is_answered)

    charges = terms.charges(ledger)
    books = _Books(
        ledger, answers, charges, charges.argmin(-1).astype(start.dtype), charges.min(-1)
    )
    idle = jax.tree.map(jnp.zeros_like, jax.eval_shape(decide, books, start))._replace(
        request=start
    )
    # Under `vmap`, draws that have finished take idle turns. JAX's own way to hold them still would
    # copy all their answers in every turn.
    books, _ = jax.lax.while_loop(lambda at: unvmap_any(at[1].request < stop), step, (books, idle))
    return books.ledger, books.answers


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
