"""The stations among which some points choose: all of them, or those of each point's own list."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from stjax.kernels import choice
from stjax.kernels.choice import Blur, Choice, Moments, Pairs, Scalar, TwoPart
from stjax.model import spatial
from stjax.model.sparse import Lists
from stjax.model.spatial import SpatialCost
from stjax.model.travel import Travel

Terms = Float[Array, "types options points"]


class Trips(NamedTuple):
    """The trips that a chunk of points could make."""

    length: Float[Array, "options points"]  # the spatial cost
    cost: Float[Array, "#types options points"]  # what a type pays for it
    stations: Int[Array, "options points"] | None  # None if the options are all stations, in order
    all_stations: int

    @staticmethod
    def of(cost: SpatialCost, travel: Travel, data: Float[Array, "features points"]) -> "Trips":
        """The trips of the points whose `point_data` are the columns of `data`."""
        if isinstance(cost, Lists):
            length, stations = Lists.split(data)
        else:
            length, stations = spatial.evaluate(cost, data), None
        paid = travel.at(slice(None), None, None).paid(length[None])
        return Trips(length, paid, stations, cost.shape[1])

    def spread(self, values: Pairs) -> Float[Array, "types options #points"]:
        """A value of each (station, type) pair, at each trip to that station."""
        if self.stations is None:
            return values.T[:, :, None]
        return values.T.at[:, self.stations].get(mode="promise_in_bounds")

    def collect(self, values: Terms, merge: Callable = jnp.add) -> Pairs:
        """Add up the values of the trips to each station, or take their `jnp.maximum`."""
        if self.stations is None:
            return (values.sum(axis=-1) if merge is jnp.add else values.max(axis=-1)).T
        start = jnp.full(
            (len(values), self.all_stations), 0 if merge is jnp.add else -jnp.inf, values.dtype
        )
        places = start.at[:, self.stations]
        return (places.add(values) if merge is jnp.add else places.max(values)).T

    def coupling(
        self, chosen: Choice, demand: Float[Array, "types points"]
    ) -> Float[Array, "types stations stations"]:
        """Σ μ p pᵀ over the points."""
        if self.stations is None:
            return choice.coupling(chosen, demand)
        mass = demand[:, None] * chosen.share

        def add_row(total: Array, option: tuple[Array, Array]) -> tuple[Array, None]:
            station, share = option
            return total.at[:, station[None], self.stations].add(share[:, None] * mass), None

        # One option at a time, since all their products at once would take width² of memory.
        zero = jnp.zeros((len(demand), self.all_stations, self.all_stations), demand.dtype)
        return jax.lax.scan(add_row, zero, (self.stations, chosen.share.swapaxes(0, 1)))[0]

    def station(self, option: Int[Array, "types some points"]) -> Int[Array, "types some points"]:
        """The stations that some options stand for."""
        if self.stations is None:
            return option
        return jnp.take_along_axis(self.stations[None], option, axis=1)

    def by_station(self, values: Terms) -> Float[Array, "types stations points"]:
        """Values of the trips, with zeros at the stations that are not listed."""
        if self.stations is None:
            return values
        types, _, points = values.shape
        zero = jnp.zeros((types, self.all_stations, points), values.dtype)
        return zero.at[:, self.stations, jnp.arange(points)[None]].add(values)

    def scores(self, net_reward: Pairs) -> Terms:
        return self.spread(net_reward) - self.cost

    def choose(self, net_reward: TwoPart, smoothing: Blur) -> Choice:
        smoothing = choice.of_types(smoothing, slice(None), None)
        return choice.choose(
            self.scores(net_reward.hi), self.spread(net_reward.lo), smoothing, sharp=False
        )

    def sums(
        self, chosen: Choice, demand: Float[Array, "types points"], probe: Pairs, *, diagonal: bool
    ) -> tuple[Moments, Scalar, Scalar]:
        """The moments of a choice, its value, and the unsmoothed value at a second net reward."""
        return (
            choice.moments(chosen, demand, self.cost, diagonal=diagonal, total=self.collect),
            jnp.sum(demand * chosen.value),
            jnp.sum(demand * choice.best(self.scores(probe))),
        )
