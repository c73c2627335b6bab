"""The time side of (CA): capacity is bought, station by station, from one budget.

Above its lower limit, station i turns money into welfare at the rate y_i = Z_i(η)/ξ_i, until its
room runs out. With z the marginal value of money, the time sum is

    Σ lower_i Z_i + min_z (spare·z + Σ room_i·(y_i − z)⁺),

which without limits is the paper's B·max_i Z_i/ξ_i. The smoothing softens each (·)⁺ as well.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from stjax.kernels import choice
from stjax.kernels.choice import Choice, Pairs, Scalar, Split
from stjax.model.validation import LIMIT, MASS, POSITIVE, Field, Rule
from stjax.solvers.supply import AbstractSupply, Response, Service, Slots, Timetable

ByStation = Float[Array, " stations"]


class Funding(NamedTuple):
    scale: ByStation
    value: Scalar  # the smoothed time sum
    price: Scalar  # z
    slope: Float[Array, " stations+1"]  # ∂spending_i/∂y_i at fixed z; last, the money left unspent


class Budget(AbstractSupply):
    profile: Timetable  # capacity per unit of scale
    budget: Scalar
    unit_cost: ByStation
    lower: ByStation
    upper: ByStation

    def fields(self) -> list[Field]:
        return [
            *self.profile.fields(),
            Field("budget", self.budget, MASS),
            Field("unit_cost", self.unit_cost, POSITIVE),
            Field("lower", self.lower, MASS),
            Field("upper", self.upper, LIMIT),
            Field("(upper - lower)", self.upper - self.lower, LIMIT),
            Field(
                "the cost of the lower limits minus the budget",
                self._committed - self.budget * (1 + 8 * jnp.finfo(self.budget.dtype).eps),
                Rule("zero or less", lambda x: x <= 0),
            ),
        ]

    @property
    def _committed(self) -> Scalar:
        return jnp.sum(self.unit_cost * self.lower)

    @property
    def _spare(self) -> Scalar:
        spare = self.budget - self._committed
        return jnp.where(spare >= 0, spare, 0)

    @property
    def _room(self) -> ByStation:
        """The most that each station can take. Twice the spare money is as good as no limit."""
        finite = self.upper < jnp.inf
        room = self.unit_cost * (jnp.where(finite, self.upper, 0) - self.lower)
        room = jnp.where(finite & (room < 2 * self._spare), room, 2 * self._spare)
        return jnp.where(self.profile.capacity.any(axis=1), room, 0)

    def cheapest(self) -> Pairs:
        can_open = (self.lower > 0) | (self._room > 0)
        return jnp.where(can_open[:, None], self.profile.cheapest(), jnp.inf)

    def price(self, prices: Slots) -> Scalar:
        """The gain from one more unit of money: the best yield among stations with room left."""
        yields = self._earnings(prices) / self.unit_cost
        room = self.unit_cost * (self.upper - self.lower)
        as_good = jnp.where(yields[None] >= yields[:, None], room[None], 0).sum(axis=1)
        return jnp.max(jnp.where(as_good > self._spare, yields, 0))

    def _earnings(self, prices: Slots) -> ByStation:
        """Z_i: what one unit of scale earns at these prices."""
        return jnp.sum(self.profile.capacity * prices, axis=1)

    def bound(self, eta: Pairs) -> Scalar:
        prices = self.profile.prices(eta)
        earnings, price = self._earnings(prices), self.price(prices)
        rent = self._room * jnp.maximum(earnings / self.unit_cost - price, 0)
        return jnp.sum(self.lower * earnings + rent) + self._spare * price

    def _fund(self, chosen: Choice, smoothing: Scalar) -> Funding:
        # Money may stay unspent: that is one more station, which yields nothing.
        room = jnp.append(self._room, 2 * self._spare)
        coarse, fine = (
            jnp.append(self._earnings(part) / self.unit_cost, 0)
            for part in (chosen.peak, chosen.premium)
        )
        # A change of ε in η moves a yield by at most this much.
        heat = smoothing * self.profile.capacity.sum(axis=1) / self.unit_cost
        heat = jnp.append(heat, heat.mean())
        heat = jnp.where(heat > 0, heat, 1)

        # As with η, the price is a rounded anchor plus a nudge. Three Newton steps on the nudge
        # also make it differentiable to any order in use.
        anchor = _clear(*jax.lax.stop_gradient((coarse + fine, room, heat, self._spare)))
        advantage, nudge = (coarse - anchor) + fine, jnp.zeros_like(anchor)
        info = jnp.finfo(room.dtype)
        flat = jnp.where(self._spare > 0, info.eps * self._spare / heat.max(), 1)

        def spend(nudge: Scalar) -> tuple[Array, Array]:
            exponent = (advantage - nudge) / heat
            spent = room * jax.nn.sigmoid(exponent)
            return spent, spent * jax.nn.sigmoid(-exponent) / heat

        def refine(nudge: Scalar, _: None) -> tuple[Scalar, None]:
            spent, slope = spend(nudge)
            return nudge + (spent.sum() - self._spare) / (slope.sum() + flat), None

        nudge, _ = jax.lax.scan(refine, nudge, length=3)
        spent, slope = spend(nudge)
        rent = room * heat * jax.nn.softplus((advantage - nudge) / heat)
        value = jnp.sum(self.lower * self._earnings(chosen.value)) + rent.sum()
        price = anchor + nudge
        scale = self.lower + spent[:-1] / self.unit_cost
        return Funding(scale, value + self._spare * price, price, slope)

    def respond(self, eta: Split, smoothing: Scalar) -> Response:
        chosen = self.profile.choose(eta, smoothing)
        cost = self.profile.temporal_cost[None]
        unit = choice.moments(chosen, self.profile.capacity, cost, valued=False)
        funding, change = jax.jvp(
            lambda smoothing: self._fund(self.profile.choose(eta, smoothing), smoothing),
            (smoothing,),
            (smoothing,),
        )
        scale, slope = funding.scale[:, None], smoothing * funding.slope
        lever = unit.flow / self.unit_cost[:, None]  # ∂y_i/∂η_ij
        pull = slope[:-1, None] * lever
        return Response(
            value=funding.value,
            flow=scale * unit.flow,
            cost=jnp.sum(scale * unit.cost),
            drift=scale * unit.drift + change.scale[:, None] * unit.flow,
            curvature=scale[..., None] * unit.curvature + pull[:, :, None] * lever[:, None],
            shared=pull * jnp.where(slope.sum() > 0, jax.lax.rsqrt(slope.sum()), 0),
        )

    def serve(self, eta: Split, smoothing: Scalar, wanted: Pairs | None, *, trim: bool) -> Service:
        funding = self._fund(self.profile.choose(eta, smoothing), smoothing)
        scale = funding.scale
        if wanted is not None:  # rounding must not overspend
            extra = scale - self.lower
            spent = jnp.sum(self.unit_cost * extra)
            extra *= jnp.where(spent > self._spare, self._spare / spent, 1)
            scale = jnp.minimum(self.lower + extra, self.upper)
        service = self._at(scale).serve(eta, smoothing, wanted, trim=trim)
        assert service.schedule is not None

        # The soft choice never reaches zero, so a station with next to no flow is closed.
        load = service.flow.sum(axis=1)
        used = load > max(1e-10, float(jnp.finfo(load.dtype).eps)) * load.sum()
        schedule = jnp.where(used[:, None, None], service.schedule, 0)
        if trim:  # where money is worth nothing, buy only what the busiest period needs
            capacity = self.profile.capacity
            need = jnp.where(capacity > 0, schedule.sum(axis=1) / capacity, 0).max(axis=1)
            scale = jnp.clip(need, self.lower, scale)
        return self.profile.service(schedule)._replace(
            scale=jnp.where(used, scale, self.lower), budget_value=funding.price
        )

    def _at(self, scale: ByStation) -> Timetable:
        return Timetable(scale[:, None] * self.profile.capacity, self.profile.temporal_cost)

    def timetable(self, service: Service) -> Timetable:
        assert service.scale is not None
        return self._at(service.scale)

    def budget_value(self, service: Service, prices: Slots, *, smoothed: bool) -> Scalar:
        """The marginal value of money; with none to spare, the gain from its first unit."""
        assert service.budget_value is not None
        return jnp.where(smoothed & (self._spare > 0), service.budget_value, self.price(prices))

    def marginals(self, service: Service, prices: Slots | None) -> "Budget":
        assert prices is not None and service.scale is not None
        price = self.price(prices)
        profit = self._earnings(prices) - price * self.unit_cost
        return Budget(
            profile=self.profile.marginals(service, service.scale[:, None] * prices),
            budget=price,
            unit_cost=-price * service.scale,
            lower=jnp.minimum(profit, 0),
            upper=jnp.maximum(profit, 0),
        )


def _clear(yields: Array, room: Array, heat: Array, spare: Scalar) -> Scalar:
    """The price of money at which the soft spending equals `spare`, by bisection."""

    def halve(_: Array, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = bracket
        middle = (low + high) / 2
        over = jnp.sum(room * jax.nn.sigmoid((yields - middle) / heat)) > spare
        return jnp.where(over, middle, low), jnp.where(over, high, middle)

    # At 0 the unspent share alone is all the money; 30 heats above the best yield, none is spent.
    bracket = jnp.zeros_like(spare), jnp.max(yields + 30 * heat)
    return jax.lax.fori_loop(0, jnp.finfo(spare.dtype).nmant + 8, halve, bracket)[1]
