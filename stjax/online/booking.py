"""Book the requests of one round at posted prices, one at a time and for good."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool, Float, Int

from stjax.kernels.choice import Scalar
from stjax.kernels.trips import Trips
from stjax.model import spatial
from stjax.model.demand import by_point
from stjax.model.travel import Travel
from stjax.online.quotes import Ledger, Number, Quote, RoundTerms
from stjax.online.requests import Requests


class Answers(NamedTuple):
    """The answer to each request."""

    slot: Int[Array, " requests"]  # station × periods + period, or -1 for a refusal
    spatial_cost: Float[Array, " requests"]
    resource_cost: Float[Array, " requests"]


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
