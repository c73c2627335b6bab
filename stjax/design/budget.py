"""The time side of (CA): capacity is bought, station by station, from one budget.

Above its lower limit, station i turns money into welfare at the rate y_i = Z_i(η)/ξ_i, until its
room runs out. With z the marginal value of money, the time sum is

    Σ lower_i Z_i + min_z (spare·z + Σ room_i·(y_i − z)⁺),

which without limits is the paper's B·max_i Z_i/ξ_i. The smoothing softens each (·)⁺ as well.

That smoothing pulls each station towards spending half of its room, so the yields stay several ε
apart. With a centre it pulls towards the spending of the stage before instead, as in the
exponential method of multipliers, and the yields meet as soon as the spending has settled.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from stjax.kernels.choice import Choice, Pairs, Scalar, TwoPart
from stjax.kernels.curvature import Curvature
from stjax.model.validation import LIMIT, MASS, POSITIVE, Field, Rule
from stjax.solvers.hessian import Hessian
from stjax.solvers.supply import (
    AbstractSupply,
    Centre,
    Pace,
    Service,
    Slots,
    Spending,
    TimeSums,
    Timetable,
    scale_down,
)

ByStation = Float[Array, " stations"]

_CLOSED = 1e-10  # a station with less than this share of the flow is not opened
_FARTHEST = 20.0  # of a centre from 0, so that a station can come back within a stage
# A yield follows only the few prices that are free to move. So η may have to move this many times
# further than it would at fixed capacity, and the upper bound may lie as far from it.
_LEVERAGE = 30.0
_TINY = 1e-3  # of the mean station's flow


class Funding(NamedTuple):
    scale: ByStation
    value: Scalar  # the smoothed time sum
    price: Scalar  # z
    slope: Float[Array, " stations+1"]  # ∂spending_i/∂y_i at fixed z; last, the money left unspent
    log_odds: Float[Array, " stations+1"]  # of the share of its room that each one spends


class Budget(AbstractSupply):
    profile: Timetable  # capacity per unit of scale
    budget: Scalar
    unit_cost: ByStation
    lower: ByStation
    upper: ByStation
    centre: Centre = None  # the log odds at a yield equal to the price of money; None for zeros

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

    @property
    def pace(self) -> Pace:
        return Pace(reach=jnp.inf, leeway=_LEVERAGE)

    def first_centre(self, smoothing: Scalar | None) -> Centre:
        # A given smoothing defines the answer, so it must not be changed on the way.
        return jnp.zeros(len(self.lower) + 1, self.lower.dtype) if smoothing is None else None

    def about(self, centre: Centre) -> Self:
        return dataclasses.replace(self, centre=centre)

    def _fund(self, chosen: Choice, smoothing: Scalar) -> Funding:
        # Money may stay unspent: that is one more station, which yields nothing.
        room = jnp.append(self._room, 2 * self._spare)
        coarse, fine = (
            jnp.append(self._earnings(part) / self.unit_cost, 0)
            for part in (chosen.peak, chosen.premium)
        )
        # A change of ε in η moves a yield by at most this much.
        temperature = smoothing * self.profile.capacity.sum(axis=1) / self.unit_cost
        temperature = jnp.append(temperature, temperature.mean())
        temperature = jnp.where(temperature > 0, temperature, 1)
        if self.centre is not None:
            fine += temperature * self.centre

        # As with η, the price is a two-part sum. Three Newton steps on its low part
        # also make it differentiable to any order in use.
        hi = _clear(*jax.lax.stop_gradient((coarse + fine, room, temperature, self._spare)))
        advantage, lo = (coarse - hi) + fine, jnp.zeros_like(hi)
        info = jnp.finfo(room.dtype)
        flat = jnp.where(self._spare > 0, info.eps * self._spare / temperature.max(), 1)

        def spend(lo: Scalar) -> tuple[Array, Array]:
            exponent = (advantage - lo) / temperature
            spent = room * jax.nn.sigmoid(exponent)
            return spent, spent * jax.nn.sigmoid(-exponent) / temperature

        def refine(lo: Scalar, _: None) -> tuple[Scalar, None]:
            spent, slope = spend(lo)
            return lo + (spent.sum() - self._spare) / (slope.sum() + flat), None

        lo, _ = jax.lax.scan(refine, lo, length=3)
        spent, slope = spend(lo)
        log_odds = (advantage - lo) / temperature
        rent = room * temperature * jax.nn.softplus(log_odds)
        value = jnp.sum(self.lower * self._earnings(chosen.value)) + rent.sum()
        price = hi + lo
        scale = self.lower + spent[:-1] / self.unit_cost
        return Funding(scale, value + self._spare * price, price, slope, log_odds)

    def sums(self, eta: TwoPart, smoothing: Scalar) -> TimeSums:
        unit = self.profile.sums(eta, smoothing)
        funding, change = jax.jvp(
            lambda smoothing: self._fund(self.profile.choose(eta, smoothing), smoothing),
            (smoothing,),
            (smoothing,),
        )
        scale = funding.scale[:, None]
        return TimeSums(
            value=funding.value,
            offer=unit.offer.times(scale)._replace(scale=funding.scale, budget_value=funding.price),
            flow_slope=scale * unit.flow_slope + change.scale[:, None] * unit.offer.flow,
            curvature=scale[..., None] * unit.curvature,
            spending=Spending(unit.offer.flow / self.unit_cost[:, None], smoothing * funding.slope),
            centre=None
            if self.centre is None
            else jnp.clip(funding.log_odds, -_FARTHEST, _FARTHEST),
        )

    def hessian(self, by_type: Curvature, time: TimeSums) -> Hessian:
        assert time.spending is not None
        lever, slope = time.spending
        pull = slope[:-1, None] * lever
        shared = pull * jnp.where(slope.sum() > 0, jax.lax.rsqrt(slope.sum()), 0)
        return Hessian(by_type, time.curvature + pull[:, :, None] * lever[:, None], shared)

    def serve(self, offer: Service, wanted: Pairs | None, *, smoothed: bool) -> Service:
        assert offer.scale is not None
        scale, service = offer.scale, offer
        if wanted is not None:  # rounding must not overspend
            extra = scale - self.lower
            extra *= scale_down(jnp.sum(self.unit_cost * extra), self._spare)
            scale = jnp.minimum(self.lower + extra, self.upper)
            affordable = scale_down(offer.scale, scale)[:, None] * offer.flow
            service = super().serve(offer, jnp.minimum(wanted, affordable), smoothed=smoothed)

        # The soft choice never reaches zero, so a station with next to no flow is closed.
        load = service.flow.sum(axis=1)
        used = load > max(_CLOSED, float(jnp.finfo(load.dtype).eps)) * load.sum()
        service = service.times(used[:, None])
        assert service.schedule is not None
        if not smoothed:  # where money is worth nothing, buy only what the busiest period needs
            capacity, taken = self.profile.capacity, self.profile.load(service.schedule)
            need = jnp.where(capacity > 0, taken / capacity, 0).max(axis=1)
            scale = jnp.clip(need, self.lower, scale)
        return service._replace(scale=jnp.where(used, scale, self.lower))

    def settled(self, earlier: ByStation | None, latest: Service) -> Bool[Array, ""]:
        """Whether no station is still on its way to being closed.

        A tiny station that shrinks with ε is there only because of the smoothing.
        """
        assert earlier is not None and latest.scale is not None
        load = latest.flow.sum(axis=1)
        steady = (latest.scale == 0) | (latest.scale >= earlier / 2)
        return jnp.all(steady | (load >= _TINY * load.mean()))

    @property
    def periods(self) -> int:
        return self.profile.periods

    def timetable(self, service: Service) -> Timetable:
        assert service.scale is not None
        capacity = service.scale[:, None] * self.profile.capacity
        return dataclasses.replace(self.profile, capacity=capacity)

    def budget_value(self, service: Service, prices: Slots, *, smoothed: bool) -> Scalar:
        """The marginal value of money; with none to spare, the gain from its first unit."""
        assert service.budget_value is not None
        return jnp.where(smoothed & (self._spare > 0), service.budget_value, self.price(prices))

    def marginals(self, service: Service, prices: Slots | None) -> Self:
        assert prices is not None and service.scale is not None
        price = self.price(prices)
        profit = self._earnings(prices) - price * self.unit_cost
        return type(self)(
            profile=self.profile.marginals(service, service.scale[:, None] * prices),
            budget=price,
            unit_cost=-price * service.scale,
            lower=jnp.minimum(profit, 0),
            upper=jnp.maximum(profit, 0),
        )


def _clear(yields: Array, room: Array, temperature: Array, spare: Scalar) -> Scalar:
    """The price of money at which the soft spending equals `spare`, by bisection."""

    def halve(_: Array, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = bracket
        middle = (low + high) / 2
        over = jnp.sum(room * jax.nn.sigmoid((yields - middle) / temperature)) > spare
        return jnp.where(over, middle, low), jnp.where(over, high, middle)

    # At the yield of keeping it, all money is spent or kept; 30 temperatures above the best, none.
    bracket = yields[-1], jnp.max(yields + 30 * temperature)
    return jax.lax.fori_loop(0, jnp.finfo(spare.dtype).nmant + 8, halve, bracket)[1]
