"""A problem's resources and later visits, as the solver takes them.

Both tie a first visit to things outside its own station and period, and each of those has a price.
A station sees them as rows over the periods: one for its own places, if there are later visits, and
then one for each resource. Its periods choose among the types and one further option, which is to
keep a place for a later visit and earn that place's price.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from stjax.model.resources import Lags, Resource
from stjax.model.validation import COST, MASS, Field

Rows = Float[Array, "scenarios stations rows periods"]
Options = Float[Array, "scenarios stations options periods"]
Needs = Float[Array, "scenarios stations #options #rows #lags periods"]


class SharedPrices(NamedTuple):
    """A number for each price that the solver seeks besides η."""

    resources: Float[Array, "scenarios resources periods"]  # λ
    places: Float[Array, "scenarios stations 0_or_1 periods"]  # what a later visit pays

    @staticmethod
    def of(rows: Rows, resources: int, total: Callable = jnp.sum) -> "SharedPrices":
        """The stations' rows, with those of the resources totalled over the stations."""
        own = rows.shape[2] - resources
        return SharedPrices(total(rows[:, :, own:], axis=1), rows[:, :, :own])

    @property
    def rows(self) -> Rows:
        shape = (*self.places.shape[:2], *self.resources.shape[1:])
        return jnp.concatenate([self.places, jnp.broadcast_to(self.resources[:, None], shape)], 2)


class SharedSize(NamedTuple):
    """All that the memory of the third sum depends on."""

    resources: int
    lots: int
    lags: int
    stride: int

    @staticmethod
    def of(counts: Sequence[int], visits: Lags | None, periods: int) -> "SharedSize":
        lags = {0, *(lag for own in visits or () for lag in own)}
        return SharedSize(len(counts), sum(counts), len(lags), math.gcd(*lags) or periods)


class Sharing(eqx.Module):
    """The lots of all resources in one list, and what a unit of capacity takes of each resource."""

    amount: Float[Array, "scenarios lots"]
    cost: Float[Array, "lots periods"]
    use: Float[Array, "stations types resources"]
    ceiling: Float[Array, "scenarios resources periods"]  # the least cost of an unlimited lot
    counts: tuple[int, ...] = eqx.field(static=True)  # of each resource's lots
    once: tuple[bool, ...] = eqx.field(static=True)
    visits: Lags = eqx.field(static=True)

    @staticmethod
    def of(
        resources: tuple[Resource, ...],
        visits: Lags,
        demand: Float[Array, " types"],
        per_place: Float[Array, "stations types"],
        periods: int,
        *,
        rescaled: bool,
    ) -> tuple["Sharing", Float[Array, " resources"]]:
        """`per_place` is the units that a place serves. The second result is each resource's unit.

        One ε suits all three sums only if a place takes about one unit of a resource, so resources
        are `rescaled` unless a given smoothing defines the answer.
        """
        most_visits, none = jnp.array([len(own) for own in visits]), jnp.zeros(0, demand.dtype)
        amounts, costs, uses, units, ceilings = [none], [none.reshape(0, periods)], [], [], []
        for resource in resources:
            use = jnp.broadcast_to(resource.use, per_place.shape)
            # A larger lot cannot run out. F_ε depends on its size, so that must then be smooth.
            most_use = use.max(axis=0) if rescaled else use.sum(axis=0)
            plenty = 2 * jnp.sum(most_use * demand * most_visits)
            is_plenty = resource.amount > plenty if rescaled else resource.amount == jnp.inf
            unit = jax.lax.stop_gradient(jnp.max(use * per_place))
            unit = jnp.where(rescaled & (unit > 0), unit, 1)
            amounts.append(jnp.where(is_plenty, plenty, resource.amount) / unit)
            costs.append(resource.cost * unit)
            uses.append(use * per_place / unit)
            units.append(unit)
            ceilings.append(jnp.where(is_plenty[:, None], costs[-1], jnp.inf).min(axis=0))
        sharing = Sharing(
            amount=jnp.concatenate(amounts)[None],
            cost=jnp.concatenate(costs),
            use=jnp.stack(uses, axis=-1) if uses else none.reshape(*per_place.shape, 0),
            ceiling=jax.lax.stop_gradient(
                jnp.array(ceilings, demand.dtype).reshape(1, -1, periods)
            ),
            counts=tuple(len(resource.amount) for resource in resources),
            once=tuple(resource.once for resource in resources),
            visits=visits,
        )
        return sharing, jnp.array(units, demand.dtype)

    def fields(self) -> list[Field]:
        return [
            Field("a resource's amount", self.amount, MASS),
            Field("a resource's cost", self.cost, COST),
            Field("a resource's use", self.use, MASS),
        ]

    @property
    def owner(self) -> np.ndarray:
        """The resource of each lot."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @property
    def owns(self) -> Bool[np.ndarray, "resources lots"]:
        return np.arange(len(self.counts))[:, None] == self.owner

    @property
    def lags(self) -> list[int]:
        return sorted({lag for own in self.visits for lag in own})

    @property
    def kept(self) -> int:
        """1 if places are kept for later visits, and else 0."""
        return int(len(self.lags) > 1)

    @property
    def stride(self) -> int:
        """Visits tie together only periods that lie a multiple of this apart."""
        return self.size.stride

    @property
    def size(self) -> SharedSize:
        return SharedSize.of(self.counts, self.visits, self.cost.shape[1])

    @property
    def needs(self) -> Float[Array, "stations options rows lags"]:
        """What each option takes of each row, at each lag. Keeping a place provides one."""
        (stations, types, _), kept = self.use.shape, self.kept
        first = np.array(self.lags) == 0
        visited = np.array([np.isin(self.lags, own) for own in self.visits])
        counted = visited[:, None] & (first | ~np.array(self.once, bool)[:, None])
        drawn = jnp.where(counted[None], self.use[..., None], 0)
        places = np.vstack([visited & ~first, -1.0 * first])[: types + kept, None][:, :kept]
        places = jnp.broadcast_to(places.astype(drawn.dtype), (stations, *places.shape))
        return jnp.concatenate([places, jnp.pad(drawn, ((0, 0), (0, kept), (0, 0), (0, 0)))], 2)

    def ahead(self, rows: Rows, beyond: float | bool = 0) -> Needs:
        """For a first visit in each period, the rows' values at each lag."""
        return jnp.stack([_shifted(rows, -lag, beyond) for lag in self.lags], axis=-2)[:, :, None]

    def delayed(self, values: Float[Array, "*batch lags periods"], before: float = 0) -> Array:
        """The values of first visits, each moved on by its lag."""
        moved = (_shifted(values[..., k, :], lag, before) for k, lag in enumerate(self.lags))
        return jnp.stack(list(moved), axis=-2)

    def charge(self, prices: Rows) -> Options:
        """What each option pays at these prices."""
        return jnp.sum(self.needs[None, ..., None] * self.ahead(prices), axis=(3, 4))

    def taken(self, mass: Options) -> Rows:
        """What this mass of the first few options takes. It is the transpose of `charge`."""
        needs = self.needs[None, :, : mass.shape[2], ..., None]
        return self.delayed(jnp.sum(needs * mass[:, :, :, None, None], axis=2)).sum(axis=-2)

    def least(self, values: Rows, *, none: float, beyond: float) -> Options:
        """The least value among all that each type needs. It is `none` if a type needs nothing."""
        needed = self.needs[None, :, : len(self.visits), ..., None] > 0
        return jnp.where(needed, self.ahead(values, beyond), none).min(axis=(3, 4))

    def most(self, values: Needs) -> Rows:
        """The greatest value among the types' first visits that need each row and period."""
        needed = self.needs[None, :, : len(self.visits), ..., None] > 0
        return self.delayed(jnp.where(needed, values, -jnp.inf).max(axis=2), -np.inf).max(axis=-2)

    def every_visit(self, first: Options) -> Options:
        visited = np.array([np.isin(self.lags, own) for own in self.visits])
        return self.delayed(jnp.where(visited[None, None, ..., None], first[..., None, :], 0)).sum(
            -2
        )

    def by_resource(
        self, values: Float[Array, "scenarios periods lots"]
    ) -> Float[Array, "scenarios resources periods"]:
        return jnp.where(self.owns[None, :, None], values[:, None], 0).sum(axis=-1)

    def by_lot(
        self, values: Float[Array, "scenarios resources periods"]
    ) -> Float[Array, "scenarios periods lots"]:
        return values[:, self.owner].mT

    def starting(self, prices: SharedPrices | None) -> SharedPrices:
        """A first guess: these prices if they fit, and else the lowest."""
        lowest = _lowest(self)
        fits = jax.tree.map(jnp.shape, prices) == jax.tree.map(jnp.shape, lowest)
        return prices if prices is not None and fits else lowest

    def asking(
        self, worth: Float[Array, "scenarios lots"] | float = 0
    ) -> Float[Array, "scenarios resources periods"]:
        """The least that a unit costs in each period, if lots have this worth elsewhere."""
        cost = self.cost.T[None] + jnp.where(self.amount > 0, worth, jnp.inf)[:, None]
        cost = jnp.where(self.owns[None, :, None], cost[:, None], jnp.inf)
        return cost.min(axis=-1, initial=jnp.inf)


@jax.jit
def _lowest(sharing: Sharing) -> SharedPrices:
    asking = jax.lax.stop_gradient(sharing.asking())
    shape = len(asking), len(sharing.use), sharing.kept, asking.shape[-1]
    return SharedPrices(jnp.where(asking < jnp.inf, asking, 0), jnp.zeros(shape, asking.dtype))


def _shifted(values: Array, lag: int, fill: float | bool) -> Array:
    padding = [(0, 0, 0)] * (values.ndim - 1) + [(lag, -lag, 0)]
    return jax.lax.pad(values, jnp.asarray(fill, values.dtype), padding)
