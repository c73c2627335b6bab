"""Which lots of a resource a visit draws on, and what it is charged for them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from stjax.kernels.choice import Scalar
from stjax.model.resources import Resource

# A lot counts as needed in another period only if it is clearly worth more there.
_RENT_SHARE = 0.95


class Tally(NamedTuple):
    """How much of each lot is gone, as a compensated sum, which many small draws cannot skew."""

    total: Float[Array, " lots"]
    error: Float[Array, " lots"]

    @staticmethod
    def none(resource: Resource) -> "Tally":
        return Tally(jnp.zeros_like(resource.amount), jnp.zeros_like(resource.amount))

    def plus(self, more: Float[Array, " lots"]) -> "Tally":
        total = self.total + (more - self.error)
        return Tally(total, (total - self.total) - (more - self.error))

    def left(self, resource: Resource) -> Float[Array, " lots"]:
        return jnp.maximum(resource.amount - self.total + self.error, 0)


class Queue(NamedTuple):
    """The lots of a resource, for each period in the order in which they are drawn."""

    lot: Int[Array, "periods lots"]
    charge: Float[Array, "periods lots"]  # for a unit; it rises along a row, to inf if unusable
    cost: Float[Array, "periods lots"]

    @staticmethod
    def of(resource: Resource, price: Float[Array, " periods"]) -> "Queue":
        """A unit is charged the period's price, or more if its lot costs or is worth more.

        Among lots that are charged alike, the first to expire goes first, then the cheapest, and
        then the last to arrive, which leaves the others for earlier periods.
        """
        cost, price = resource.cost.T, price[:, None]
        usable = cost < jnp.inf
        rent = jnp.where(usable & (price < jnp.inf), price - cost, 0).max(axis=0, initial=0)
        charge = jnp.maximum(cost + _RENT_SHARE * rent[None], price)
        expiry, arrival = -usable[::-1].argmax(axis=0), usable.argmax(axis=0)
        lot = jnp.lexsort(jnp.broadcast_arrays(-arrival[None], cost, expiry[None], charge))
        return Queue(lot, *(jnp.take_along_axis(x, lot, axis=1) for x in (charge, cost)))

    def draw(
        self, left: Float[Array, " lots"], period: Int[Array, ""], need: Scalar
    ) -> tuple[Float[Array, " lots"], Scalar, Scalar]:
        """What a visit takes from each lot, its charge (inf if too little is left) and its cost."""
        lot, charge, cost = (rows[period] for rows in self)
        there = jnp.where(charge < jnp.inf, jnp.minimum(left[lot], need), 0)
        taken = jnp.clip(need - (there.cumsum() - there), 0, there)
        charged, paid = (jnp.where(taken > 0, x * taken, 0).sum() for x in (charge, cost))
        charged = jnp.where(fits(need, there.sum()), charged, jnp.inf)
        return jnp.zeros_like(left).at[lot].set(taken, unique_indices=True), charged, paid


def fits(need: Array, left: Array) -> Array:
    """Whether so much is left, up to rounding: a capacity of 0.3 holds three visits of 0.1."""
    return need * (1 - jnp.finfo(need.dtype).eps ** 0.5) <= left
