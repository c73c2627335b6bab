"""Complete the shared prices where the objective leaves them open.

In a period in which a resource is not used, any price between the highest bid for it and the
lowest at which a lot would come there leaves F as it is. The bid is the true gain from one more
unit, so that is the one to report.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from stjax.kernels.choice import Pairs, Scalar
from stjax.model.sharing import Options, SharedPrices
from stjax.solvers.shared import Market, SharedSupply, together
from stjax.solvers.supply import AbstractPeriods, Slots


class Settled(NamedTuple):
    """The shared prices, and the ordinary time side that is left once they are paid."""

    prices: SharedPrices
    lots: Float[Array, "scenarios lots"]  # what a unit of each earns
    stations: AbstractPeriods  # whose temporal costs include the prices, and the floor
    floor: Slots  # what a place earns if no first visit takes it


def settle(supply: SharedSupply, eta: Pairs, bids: Pairs, smoothing: Scalar | None) -> Settled:
    """`eta` is −inf at shut pairs, and `bids` are the most that demand would pay at each pair."""
    assert supply.prices is not None
    market, given = supply.market(eta), supply.prices[0]
    prices = _lowest(*jax.lax.stop_gradient((supply.capped(), market, eta, bids)))
    costs = supply.costs(jnp.zeros_like(supply.missing))
    priced = jnp.ones_like(market.wanted.resources)
    if smoothing is None:
        floor = prices.places.sum(axis=2).clip(min=0)
    else:  # what is traded then has a unique price, and keeps it
        prices = jax.tree.map(jnp.where, market.wanted, given, prices)
        costs, priced = market.costs, market.wanted.resources | (supply.sharing.asking() == jnp.inf)
        kept = jnp.where(market.wanted.places, prices.places, -jnp.inf)
        soft = smoothing * jax.nn.softplus(kept / smoothing)
        floor = jnp.where(supply.is_open, soft, prices.places.clip(min=0)).sum(axis=2)
    market = Market(costs, market.wanted._replace(resources=priced))
    _, lots = supply.priced(prices).worth(eta, market, smoothing)
    stations = supply.charged(costs, prices.rows, floor[:, :, None])
    return Settled(prices, lots, stations, together(floor))


def _lowest(supply: SharedSupply, market: Market, eta: Pairs, bids: Pairs) -> SharedPrices:
    """The lowest prices at which no first visit would outbid those who have the places."""
    sharing, missing = supply.sharing, supply.missing
    types, count = len(sharing.visits), len(sharing.counts)
    # Raising a price to what a lot or a place earns anyway leaves F no higher.
    places, lots = supply.worth(eta, market, None)
    asking, kept = sharing.asking(lots), jnp.where(market.wanted.places, places[:, :, None], 0)
    prices = SharedPrices(jnp.where(asking < jnp.inf, asking, 0), kept)
    places, _ = supply.priced(prices).worth(jnp.minimum(eta, bids), market, None)
    costs = supply.costs(jnp.zeros_like(missing))
    room = supply.apart(bids)[..., None] - costs - places[:, :, None]

    def highest(prices: SharedPrices, per: Options) -> SharedPrices:
        """The most by which an option that needs each price outbids the others, `per` unit."""
        excess = room - sharing.charge(prices.rows)[:, :, :types]
        excess = jnp.where(supply.is_open & (per > 0), excess / per, -jnp.inf)
        return SharedPrices.of(sharing.most(excess[:, :, :, None, None]), count, jnp.max)

    def needed(marked: Array) -> Options:
        return sharing.charge(marked.astype(eta.dtype))[:, :, :types]

    # What is missing shares among it all that an option could pay.
    lacking, rise = SharedPrices.of(missing, count, jnp.any), highest(prices, needed(missing))
    prices = jax.tree.map(lambda *x: jnp.where(x[0], x[1].clip(min=0), x[2]), lacking, rise, prices)

    # Without any bid, a price falls only until no lot would come.
    least = jnp.where(sharing.owns[..., None], sharing.cost[None], 0).min(axis=1, initial=0)[None]

    def lower(k: Array, prices: SharedPrices) -> SharedPrices:
        own = jnp.arange(missing.shape[2]) == sharing.kept + k
        own = jnp.broadcast_to(own[:, None], missing.shape)
        change = highest(prices, needed(own)).resources.clip(max=0)
        fallen = jnp.maximum(prices.resources + change, least)
        is_own = own[:, 0, sharing.kept :]
        return prices._replace(resources=jnp.where(is_own, fallen, prices.resources))

    return jax.lax.fori_loop(0, count, lower, prices) if count else prices
