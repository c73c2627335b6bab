"""Complete η where the objective leaves it open: at pairs with no mass, or next to none.

For a closed station or period, the lowest valid η gives the true gain from its first unit of
capacity. For missing demand, the highest valid η gives the true gain from its first unit. Each side
therefore gets its own view of η. Everything here is plain JAX, and so differentiable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from stjax.kernels.choice import Pairs, Scalar
from stjax.kernels.dense import Demand, Dense
from stjax.kernels.trips import Trips
from stjax.model.sharing import SharedPrices
from stjax.runtime.batching import differentiable_cond
from stjax.solvers import log_flows, shared_prices
from stjax.solvers.shared import SharedSupply
from stjax.solvers.supply import AbstractSupply, Live, Service, Slots, Timetable, Unknowns, shut

_FAINT = 1e-4  # a pair with less than this share of its station and of its type barely moves F_ε


class Duals(NamedTuple):
    """The dual values of a solution."""

    eta: Pairs
    prices: Slots | None
    net_reward: Pairs  # reward − η, for the surplus of demand
    shared: SharedPrices | None = None
    lots: Float[Array, "scenarios lots"] | None = None  # what one more unit of each would earn


def complete(
    space: Dense,
    supply: AbstractSupply,
    service: Service,
    unknowns: Unknowns,
    live: Live,
    smoothing: Scalar | None,
    best_net_reward: Pairs,
) -> Duals:
    """Fill in all dual values. From `best_net_reward` up, η draws no demand."""
    eta, shared = supply.split(unknowns)
    if not isinstance(supply, SharedSupply):
        return _complete_eta(space, supply, service, eta, live, smoothing, best_net_reward)

    supply = supply.priced(shared)
    # Where something is missing, or of no use to any pair, only demand's own bids can price it.
    needed = ~(live.all() & supply.is_open.all()) | supply.missing.any()
    needed |= jnp.any(supply.sharing.amount == 0)
    bids = jax.lax.cond(
        needed, lambda: _bids(*jax.lax.stop_gradient((space, eta)), live), lambda: eta
    )
    settled = shared_prices.settle(supply, shut(live, eta), jax.lax.stop_gradient(bids), smoothing)
    known = bids if smoothing is None else None
    duals = _complete_eta(
        space, settled.stations, service, eta, live, smoothing, best_net_reward, known
    )
    assert duals.prices is not None
    prices = duals.prices + settled.floor
    return duals._replace(prices=prices, shared=settled.prices, lots=settled.lots)


def _complete_eta(
    space: Dense,
    supply: AbstractSupply,
    service: Service,
    eta: Pairs,
    live: Live,
    smoothing: Scalar | None,
    best_net_reward: Pairs,
    bids: Pairs | None = None,
) -> Duals:
    """Fill in η, and read the prices of the places off it."""
    reward, timetable = space.demand_side.rewards, supply.timetable(service)
    if timetable is None:
        return Duals(eta, None, reward - eta)
    is_open = timetable.capacity > 0
    usable = timetable.cheapest() < jnp.inf
    live &= usable
    if smoothing is not None:
        eta = _balance(space, timetable, eta, live, service.flow, smoothing)

    # With smoothing, a live pair has a unique minimiser and keeps it.
    unique = live & (smoothing is not None)
    if bids is None:
        needed: Bool[Array, ""] = ~(is_open if smoothing is None else usable).all()
        cond = jax.lax.cond if smoothing is None else differentiable_cond
        bids = cond(needed, lambda: _bids(space, eta, live), lambda: shut(live, eta))
    assert bids is not None
    offered = jnp.where(unique, eta, bids)

    prices = timetable.prices(offered, smoothing)
    asking = timetable.asking(jnp.where(is_open, prices, jnp.inf))
    # Any η from the highest bid to the lowest asking price leaves F as it is. One of moderate size
    # keeps a huge stand-in for inf, and its rounding error, out of the bound.
    highest = timetable.asking(timetable.prices(offered))
    neutral = jnp.minimum(highest, jnp.maximum(best_net_reward, reward))
    filled = jnp.where(live & (offered > -jnp.inf), offered, jnp.maximum(neutral, offered))
    # A bid that was rounded down would leave demand a surplus at a station that cannot open.
    raised = filled * (1 + jnp.finfo(eta.dtype).eps * jnp.sign(filled))
    return Duals(
        eta=jnp.where(supply.cheapest() < jnp.inf, filled, raised),
        prices=prices,
        net_reward=reward - jnp.where(unique, eta, asking),
    )


def _bids(space: Dense, eta: Pairs, live: Live) -> Pairs:
    """The most that any demand would pay at a station, given its other options."""

    def visit(demand: Demand, trips: Trips, net_reward: Pairs, rewards: Array) -> Pairs:
        # Working from what is paid, not from the surplus, keeps a huge reward from cancelling.
        paid = -jnp.max(trips.scores(net_reward), axis=1)
        paid = jnp.where(demand > 0, jnp.minimum(paid, rewards.T), -jnp.inf)
        return trips.collect(paid[:, None] - trips.cost, jnp.maximum)

    shared = shut(live, -eta), space.demand_side.rewards
    return space.fold(visit, *shared, merge=jnp.maximum, start=-jnp.inf)


def _balance(
    space: Dense, timetable: Timetable, eta: Pairs, live: Live, flow: Pairs, smoothing: Scalar
) -> Pairs:
    """Equate the two flows of each faint pair, whose imbalance no tolerance would notice.

    Both are pure exponentials in η there, so one step on their logarithms is exact.
    """
    sizes = timetable.capacity.sum(axis=1)[:, None], space.demand_side.demand.sum(axis=0)[None]
    faint = live & (flow < _FAINT * jnp.minimum(*sizes))

    def step() -> Pairs:
        net_reward, bids = shut(live, space.demand_side.rewards - eta), shut(live, eta)
        blur = space.demand_side.blur(smoothing)
        wanted = log_flows.wanted(space, net_reward, net_reward, blur)
        offered = log_flows.offered(timetable, bids, bids, smoothing)
        offered = jax.nn.logsumexp(offered, axis=-1).reshape(eta.shape)
        known = faint & (jnp.minimum(wanted, offered) > log_flows.LOG_ZERO / 2)
        return eta + smoothing * jnp.where(known, wanted - offered, 0) / (1 + smoothing / blur)

    return differentiable_cond(faint.any(), step, lambda: eta)
