"""`simulate`: post prices and book, round by round, and then solve with hindsight."""

from collections.abc import Callable
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import nondifferentiable
from jaxtyping import Array

from stjax.model import validation
from stjax.model.problem import Problem
from stjax.online import policies
from stjax.online.booking import Answers, book
from stjax.online.policies import Fixed, RoundState
from stjax.online.quotes import Ledger, Posted, RoundTerms
from stjax.online.requests import Requests, check, obey
from stjax.online.rounds import Rounds, count_rounds
from stjax.online.trial import Trial, score
from stjax.runtime import compiling
from stjax.solvers.options import Settings
from stjax.solvers.solve import solve
from stjax.solvers.status import Status

_POLICIES = "first_come", "prices", "resolve"


def simulate(
    problem: Problem,
    requests: Requests,
    *,
    policy: str | Callable[[RoundState], Any] = "resolve",
    rounds: int | None = None,
    first_period: Any = None,
    shares: Any = None,
    **options: Unpack[Settings],
) -> Trial:
    """Book each request at once and for good. Works under `jit`, and `vmap` runs many draws.

    At the start of each round the policy posts prices p, knowing only the forecast and the earlier
    requests. A request then takes the free station and period of highest

        r_j − δ_xi − ℓ_jt − p_it

    or is refused if that is negative. The price is for each unit of a type's duration, and later
    visits and resources are charged likewise. Every booking keeps every rule and limit.

    Args:
        problem: Its demand is the forecast of all requests.
        requests: The requests that do arrive.
        policy: `"first_come"` posts no prices. `"prices"` keeps those of the forecast. `"resolve"`
            solves what is left to plan in each round, with each type's forecast rescaled by its
            arrivals so far. A function is given a state with the `round`, its `first_period`, the
            requests that have `arrived` by point and type, and that remaining `problem`. It is
            traced by JAX, and returns prices of shape (stations, periods), in which inf withholds
            a place; or a pair of those and the `resource_prices`; or a `Solution`.
        rounds: The number of rounds. The default is the length of `first_period` or `shares`, or
            else reaches to the last request.
        first_period: For requests that come while the campaign runs, the first period that each
            round can still book. By default all come before the first period.
        shares: How the forecast is spread over the rounds, as in `Requests.draw`.
        **options: The `tolerance`, `solver`, `max_steps`, `throw`, `mesh` and `progress` of the
            solves for the forecast and for hindsight. Later rounds always use Newton's method.

    Examples:
        A patient person asks first, and takes the only early place unless it has a price.

        >>> waiting = [[0.0, 4.0], [0.0, 1.0]]
        >>> problem = stjax.Problem([[1.2, 1.0]], [[1.0, 3.0]], [[1.0]], waiting, reward=9.0)
        >>> requests = stjax.Requests(point=[0, 0], type=[1, 0])
        >>> for policy in ("first_come", "prices"):
        ...     trial = stjax.simulate(problem, requests, policy=policy)
        ...     print(trial.period, trial.welfare, f"{trial.hindsight:.1f}")
        [0 1] 12.0 15.0
        [1 0] 15.0 15.0
    """
    _check_arguments(problem, requests, policy, options)
    rounds = count_rounds(rounds, first_period=first_period, shares=shares) or _last(requests) + 1
    check(requests, problem.shape, rounds)
    calendar = Rounds.of(problem, rounds, shares, first_period)
    message = "Bookings are whole, so simulate has no derivative. Differentiate stjax.welfare."
    if validation.is_traced((problem, calendar)):
        problem, calendar = nondifferentiable((problem, calendar), msg=message)

    if callable(policy):
        pricing = policies.Custom(Posted.none(problem), *eqx.partition(policy, eqx.is_array))
    elif policy == "first_come":
        pricing = Fixed(Posted.none(problem))
    else:
        pricing = policies.Resolved.of(solve(expected(problem, calendar), **options))
        pricing = pricing if policy == "resolve" else Fixed(pricing.posted)
    answers, posted = _book_rounds(problem, requests, calendar, pricing)
    best = solve(_in_hindsight(problem, requests, calendar), **options)
    trial = score(problem, requests, calendar, answers, posted, best)
    if not validation.is_traced(trial) and options.get("throw", True):
        validation.check(validation.Field("prices", trial.prices, validation.COST))
        validation.require(trial.status != Status.INVALID_INPUT, "A resource's price is NaN")
    return trial


def _check_arguments(problem: Any, requests: Any, policy: Any, options: Settings) -> None:
    for value, kind in ((problem, Problem), (requests, Requests)):
        if not isinstance(value, kind):
            raise TypeError(f"Expected a stjax.{kind.__name__}, not {type(value).__name__}.")
    if requests.point.ndim > 1 or problem.demand.ndim > 2:
        raise ValueError("simulate takes one problem and one list of requests. Use jax.vmap.")
    if not callable(policy) and not (isinstance(policy, str) and policy in _POLICIES):
        names = ", ".join(map(repr, _POLICIES))
        raise ValueError(f"policy must be {names} or a function, not {policy!r}.")
    for name in ("smoothing", "noise", "init"):
        if options.get(name) is not None:
            raise ValueError(
                f"simulate scores whole bookings against an exact plan, so it takes no {name}. A "
                "policy of your own may pass it to stjax.solve."
            )


def _last(requests: Requests) -> int:
    if validation.is_traced(requests):
        raise ValueError("The requests are traced, so give the number of rounds.")
    return int(np.max(np.asarray(requests.round), initial=0, where=np.asarray(requests.point) >= 0))


@jax.jit
def expected(problem: Problem, calendar: Rounds) -> Problem:
    """The problem of the forecast, before any request has arrived."""
    rest = Ledger.empty(problem).rest(problem)
    return calendar.forecast(rest, 0, jnp.zeros_like(problem.demand[0]))


@jax.jit
def _in_hindsight(problem: Problem, requests: Requests, calendar: Rounds) -> Problem:
    points, types, _, _ = problem.shape
    at = requests.point, requests.round % calendar.classes, requests.type
    counts = jnp.zeros((points, calendar.classes, types), int).at[at].add(1 * (requests.point >= 0))
    return calendar.offline(problem, counts.astype(problem.demand.dtype))


@compiling.jit
def _book_rounds(
    problem: Problem, requests: Requests, calendar: Rounds, policy: Fixed
) -> tuple[Answers, Posted]:
    """The answer to every request, and the prices of every round."""
    size, dtype = len(requests.point), problem.demand.dtype
    valid = obey(requests, problem.shape, calendar.length)
    # One more entry of padding gives even an empty list something to read.
    requests = jax.tree.map(lambda x: jnp.pad(x, (0, 1), constant_values=-1), requests)
    arrival = jnp.where(valid & (requests.point >= 0), requests.round, calendar.length)
    edges = jnp.searchsorted(arrival, jnp.arange(calendar.length + 1)).astype(jnp.int32)

    def one_round(carry: tuple[Fixed, Ledger, Answers], k: Array) -> tuple[tuple, Posted]:
        policy, ledger, answers = carry
        arrived = jnp.zeros(problem.demand.shape, int)
        arrived = arrived.at[requests.point, requests.type].add(1 * (arrival < k)).astype(dtype)
        rest = calendar.forecast(ledger.rest(problem), k, arrived.sum(axis=0))
        policy = policy.update(RoundState(k, calendar.firsts[k], arrived, rest))
        terms = RoundTerms.of(problem, policy.posted, calendar.firsts[k])
        return (
            policy,
            *book(terms, ledger, answers, requests, edges[k], edges[k + 1]),
        ), policy.posted

    none = Answers(jnp.full(size + 1, -1, jnp.int32), *jnp.zeros((2, size + 1), dtype))
    start = policy, Ledger.empty(problem), none
    (_, _, answers), posted = jax.lax.scan(one_round, start, jnp.arange(calendar.length))
    return jax.tree.map(lambda x: x[:size], answers), posted
