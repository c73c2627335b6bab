"""What the first unit of a missing mass does to a smoothed plan.

A pair is *starved* if it has demand in reach but no capacity, and *unwanted* if it has capacity but
no demand. Its η is infinite, so the implicit function theorem says nothing of it. But in the limit,
the first unit of capacity goes to the starved pairs of its station, which draw it from the points
in proportion to their odds. The rest of the problem only sees that much less demand. The same holds
for the first unit of demand, with the two sides exchanged.

These flows are zero, so only their derivatives matter, and only those in demand and capacity.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from stjax.kernels import choice
from stjax.kernels.choice import Blur, Pairs, Scalar, TwoPart
from stjax.kernels.dense import Demand, Dense
from stjax.kernels.devices import Devices
from stjax.kernels.trips import Terms, Trips
from stjax.model import spatial
from stjax.model.demand import DemandSide
from stjax.runtime.batching import differentiable_cond
from stjax.solvers import log_flows
from stjax.solvers.failure import with_derivatives_of
from stjax.solvers.found import Found, Rows
from stjax.solvers.supply import Live, Service, Slots, Timetable, negligible, shut

T = TypeVar("T")
ByPoint = Float[Array, "points types"]
Schedule = Float[Array, "stations types periods"]


class Diverted(NamedTuple):
    """The flows of the first units, and the masses that they leave to the other pairs."""

    demand: ByPoint
    capacity: Slots
    service: Service
    spatial_cost: Scalar
    prices: Slots  # what the bids of unwanted pairs add to them


class _Draw(eqx.Module):
    """How the starved and the unwanted pairs share in the choice of each point."""

    net_reward: Pairs  # of the other pairs
    blur: Blur
    pull: Pairs  # the net reward at which a starved pair would draw one unit
    flow: Pairs  # of the starved pairs
    appeal: Pairs  # the net reward at which an unwanted pair would be offered one unit
    is_logit: bool = eqx.field(static=True)

    def drawn(self, trips: Trips) -> Terms:
        value = trips.choose(TwoPart.of(self.net_reward), self.blur).value
        blur = choice.of_types(self.blur, slice(None), None, None)
        # A point without demand may have any odds.
        exponent = ((trips.scores(self.pull) - value[:, None]) / blur).clip(max=60)
        return trips.spread(self.flow) * jnp.exp(exponent)

    def entering(self, trips: Trips) -> Terms:
        appeal = trips.scores(self.appeal)
        if not self.is_logit:  # η falls without end, and the two sides' exponents add up
            return _softmax(appeal / (2 * self.blur), axis=1)
        every = TwoPart.of(jnp.maximum(self.net_reward, self.appeal))
        return jnp.where(appeal > -jnp.inf, trips.choose(every, self.blur).share, 0)

    def mass(self, demand: Demand, trips: Trips) -> Terms:
        return demand[:, None] * (self.drawn(trips) + self.entering(trips))


def ordinary(side: DemandSide, timetable: Timetable, found: Found) -> Live:
    """The pairs with both demand and capacity. A negligible mass is none."""
    supplied, demanded = _present(side, timetable, found)
    return found.live & supplied & demanded


def diverted(side: DemandSide, timetable: Timetable, found: Found, devices: Devices) -> Diverted:
    """Split the masses between the first units and the ordinary pairs."""

    def flows(space: Dense, timetable: Timetable, found: Found) -> Diverted:
        draw, schedule, portion = _draw(space, timetable, found)

        def visit(demand: Demand, trips: Trips, draw: _Draw) -> tuple[Pairs, Scalar]:
            mass = draw.mass(demand, trips)
            return trips.collect(mass), choice.charge(mass, trips.cost).sum()

        flow, spatial_cost = space.fold(visit, draw)
        taken = space.per_point(lambda x, trips, draw: draw.mass(x, trips).sum(axis=1), draw)
        booked = flow[..., None] * portion
        schedule, capacity = schedule + booked, timetable.capacity
        cost = choice.charge(schedule, timetable.costs).sum(axis=-1)
        assert found.smoothing is not None
        return Diverted(
            demand=space.demand_side.demand - taken,
            capacity=capacity - schedule.sum(axis=1),
            service=Service(schedule.sum(axis=-1), cost, schedule),
            spatial_cost=spatial_cost,
            prices=found.smoothing * booked.sum(axis=1) / jnp.where(capacity > 0, capacity, 1),
        )

    def none(space: Dense, timetable: Timetable, found: Found) -> Diverted:
        zeros = jax.tree.map(
            jnp.zeros_like, (found.service, found.spatial_cost, timetable.capacity)
        )
        return Diverted(space.demand_side.demand, timetable.capacity, *zeros)

    return _if_any(flows, none, devices, (side, timetable, found))


def drawn_share(side: DemandSide, timetable: Timetable, found: Found) -> ByPoint:
    """The share of each point that the starved pairs draw."""

    def shares(space: Dense, timetable: Timetable, found: Found) -> ByPoint:
        draw = _draw(space, timetable, found)[0]
        return space.per_point(lambda _, trips, draw: draw.drawn(trips).sum(axis=1), draw)

    def none(space: Dense, *_: Timetable | Found) -> ByPoint:
        return jnp.zeros_like(space.demand_side.demand)

    return _if_any(shares, none, Devices.of(), (side, timetable, found))


def assignment(
    side: DemandSide,
    timetable: Timetable,
    found: Found,
    rows: Rows | None,
) -> Float[Array, "rows types stations"]:
    """What the first units add to the assignment of some points, and what they take from it."""

    def change(space: Dense, timetable: Timetable, found: Found, rows: Rows | None) -> Array:
        draw, own = _draw(space, timetable, found)[0], space.demand_side.rows(rows)
        trips = Trips.of(own.spatial_cost, own.travel, spatial.point_data(own.spatial_cost).T)
        mass = draw.mass(own.demand.T, trips)
        share = trips.choose(TwoPart.of(draw.net_reward), draw.blur).share
        return trips.by_station(mass - share * mass.sum(axis=1, keepdims=True)).transpose(2, 0, 1)

    def none(space: Dense, _: Timetable, found: Found, rows: Rows | None) -> Array:
        demand = space.demand_side.rows(rows).demand
        return jnp.zeros((*demand.shape, len(found.live)), demand.dtype)

    return _if_any(change, none, Devices.of(), (side, timetable, found), rows)


def _if_any(
    function: Callable[..., T],
    none: Callable[..., T],
    devices: Devices,
    solved: tuple[DemandSide, Timetable, Found],
    *rest: PyTree,
) -> T:
    """`none(space, timetable, found, *rest)`, with the derivatives of `function` in the masses."""

    def arguments(demand: ByPoint, capacity: Slots, solved: tuple, rest: tuple) -> tuple:
        side, timetable, found = solved
        space = Dense(dataclasses.replace(side, demand=demand), devices)
        return space, Timetable(capacity, timetable.temporal_cost), found, *rest

    def of_masses(*args: PyTree) -> T:
        (supplied, demanded), own = _present(*args[2]), arguments(*args)
        needed = jnp.any(supplied != demanded)
        return differentiable_cond(needed, partial(function, *own), partial(none, *own))

    args = solved[0].demand, solved[1].capacity, jax.lax.stop_gradient(solved), rest
    return with_derivatives_of(none(*arguments(*args)), None, *args, function=of_masses)


def _present(side: DemandSide, timetable: Timetable, found: Found) -> tuple[Live, Live]:
    """Which pairs have capacity, and which have demand."""
    demand = side.demand.sum(axis=0, keepdims=True)
    least = negligible(demand)
    supplied = timetable.capacity.sum(axis=1, keepdims=True) > least
    return (
        supplied & (timetable.cheapest() < jnp.inf),
        (demand > least) & (found.best_net_reward > -jnp.inf),
    )


def _draw(space: Dense, timetable: Timetable, found: Found) -> tuple[_Draw, Schedule, Schedule]:
    """Also the schedule of the starved pairs, and how an unwanted one divides among the periods."""
    capacity, (space, timetable) = timetable.capacity, jax.lax.stop_gradient((space, timetable))
    side, smoothing, blur = space.demand_side, found.smoothing, found.plan_smoothing
    assert smoothing is not None
    (supplied, demanded), live = _present(side, timetable, found), ordinary(side, timetable, found)
    rewards, eta = jnp.broadcast_to(side.rewards, live.shape), shut(live, found.plan_eta)
    net_reward = shut(live, rewards - found.plan_eta)

    # At η = 0, the two sides would want and offer the exponentials of these over their ε.
    wanted = log_flows.wanted(space, shut(demanded & ~supplied, rewards), net_reward, blur)
    offered = log_flows.offered(timetable, shut(supplied & ~demanded, 0 * rewards), eta, smoothing)
    offered = _exact(offered)
    wanted, reach = blur * _exact(wanted), smoothing * jax.nn.logsumexp(offered, axis=-1)

    # As a price rises without end, the types with the most noise are the last to stay.
    bids = wanted[..., None] - timetable.costs
    width = jnp.where(bids > -jnp.inf, jnp.broadcast_to(blur, live.shape)[..., None], 0)
    bids = jnp.where(width == width.max(axis=1, keepdims=True), bids, -jnp.inf)
    schedule = capacity[:, None] * _softmax(bids / (width + smoothing), axis=1)
    pull = shut(wanted > -jnp.inf, rewards - wanted)
    is_logit = found.remainder is not None
    draw = _Draw(net_reward, blur, pull, schedule.sum(axis=-1), rewards + reach, is_logit)
    return draw, schedule, _softmax(offered, axis=-1)


def _exact(logarithm: Array) -> Array:
    return jnp.where(logarithm > log_flows.LOG_ZERO / 2, logarithm, -jnp.inf)


def _softmax(exponent: Array, axis: int) -> Array:
    """With zeros where there is no option."""
    return jax.nn.softmax(exponent, axis=axis, where=exponent > -jnp.inf)
