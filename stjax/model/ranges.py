"""The range of a problem's costs, which decides how large a reward can matter."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Scalar = Float[Array, ""]


class CostRange(NamedTuple):
    """Bounds on the costs that can be used, and whether there may be any that cannot."""

    low: Float[Array, "..."]
    high: Float[Array, "..."]  # inf if a cost is NaN or −inf
    forbids: Bool[Array, "..."]

    @staticmethod
    def of(cost: Float[Array, "..."], ceiling: Scalar | float = jnp.inf) -> "CostRange":
        """The range of the costs below `ceiling`. Those above it can never pay."""
        usable = jnp.where(cost >= ceiling, -jnp.inf, jnp.where(cost > -jnp.inf, cost, jnp.inf))
        return CostRange(cost.min(), usable.max(), jnp.any(cost >= ceiling))

    def merged(self) -> "CostRange":
        return CostRange(self.low.min(), self.high.max(), self.forbids.any())


def dearest_and_step(space: CostRange, time: CostRange) -> tuple[Scalar, Scalar]:
    """The highest cost of serving a unit, and a positive bound on what moving one can add.

    When every pair is allowed, one more unit can be served at the highest cost at worst. Otherwise
    it may have to displace a chain of others, which passes each (station, type) pair at most once
    and adds at most one step at each.
    """
    usable = jnp.isfinite(space.high + time.high)
    dearest = jnp.where(usable, space.high + time.high, 0)
    spread = jnp.where(usable, (space.high - space.low) + (time.high - time.low), 0)
    varied = spread > 64 * jnp.finfo(spread.dtype).eps * abs(dearest)  # by more than rounding
    return dearest, jnp.where(varied, spread, jnp.where(dearest != 0, abs(dearest), 1))
