"""What travel means to each type: a weight on its cost, and a limit on its length."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from stjax.model.ranges import CostRange, Scalar
from stjax.model.validation import LIMIT, MASS, Field


class Travel(NamedTuple):
    """A type pays `weight · δ` for a trip of spatial cost δ, and cannot make it if δ > `limit`."""

    weight: Float[Array, "*types"] | None = None
    limit: Float[Array, "*types"] | None = None

    def fields(self) -> list[Field]:
        every = Field("travel_weight", self.weight, MASS), Field("travel_limit", self.limit, LIMIT)
        return [field for field in every if field.value is not None]

    @property
    def longest(self) -> Float[Array, "*types"] | float:
        """The limit, with room for rounding, so that all passes agree on a trip just at it."""
        if self.limit is None:
            return jnp.inf
        return jax.lax.stop_gradient(self.limit) * (1 + 4 * jnp.finfo(self.limit.dtype).eps)

    def at(self, *index: Array | slice | None) -> "Travel":
        """The rules indexed, usually so that they broadcast against some costs."""
        return jax.tree.map(lambda by_type: by_type[index], self)

    def paid(self, cost: Float[Array, "..."]) -> Float[Array, "..."]:
        """What trips of these spatial costs cost, or inf where they are forbidden."""
        if self.weight is None and self.limit is None:
            return cost
        allowed = ~(cost > self.longest) & (cost != jnp.inf)  # a NaN must stay one
        weight = 1 if self.weight is None else self.weight
        return jnp.where(allowed, weight * jnp.where(allowed, cost, 0), jnp.inf)

    def ceiling(self, paid: Scalar) -> Scalar:
        """The spatial cost from which every type would pay at least `paid`."""
        if self.weight is None:
            return paid
        return jnp.where(self.weight > 0, paid / self.weight, jnp.inf).max()

    def range(self, costs: CostRange) -> CostRange:
        """The range of what is paid, given that of the spatial costs."""
        if self.weight is None and self.limit is None:
            return costs
        weight = 1 if self.weight is None else self.weight
        low, high = (
            jnp.where(jnp.isfinite(end), weight * jnp.minimum(end, self.longest), end)
            for end in (costs.low, costs.high)
        )
        return CostRange(low.min(), high.max(), costs.forbids | jnp.any(costs.high > self.longest))
