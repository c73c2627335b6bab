"""The time side of (CA): capacity is bought, station by station, from one budget.

Above its lower limit, station i turns money into welfare at the rate y_i = Z_i(η)/ξ_i, until its
room runs out. With z the marginal value of money, the time sum is

    Σ lower_i Z_i + min_z (spare·z + Σ room_i·(y_i − z)⁺),

which without limits is the paper's B·max_i Z_i/ξ_i. The smoothing softens each (·)⁺ as well.

That smoothing pulls each station towards spending half of its room, which keeps the yields several
ε apart. Unless a smoothing was asked for, it pulls towards the spending of the stage before, as in
the exponential method of multipliers, and the yields meet as soon as the spending has settled.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from stjax.kernels.choice import Choice, Pairs, Scalar, TwoPart
from stjax.model.validation import LIMIT, MASS, POSITIVE, Field, Rule
from stjax.solvers.hessian import TimeCurvature
from stjax.solvers.supply import (
    AbstractPeriods,
    ByStation,
    Pace,
    Service,
    Sized,
    Slots,
    TimeSums,
    Timetable,
    scale_down,
)

_CLOSED = 1e-10  # a station with less than this share of the flow is not opened
_FARTHEST = 20.0  # log odds that smoothing may favour, so that a station can come back in a stage
# A yield follows only the few prices that are free to move. So η may have to move this many times
# further than it would at fixed capacity, and the upper bound may lie as far from it.
_LEVERAGE = 30.0
_TINY = 1e-3  # of the mean station's flow


class Spending(NamedTuple):
    """What a budget decides."""

    scale: ByStation
    price: Scalar  # z
    # Of the share of its room that each station spends. The last is for the money left unspent.
    log_odds: Float[Array, " stations+1"]


class BudgetSupply(AbstractPeriods):
    """Station i has the capacity `scale[i] * profile.capacity[i] - reserved[i]`."""

    profile: Timetable
    budget: Scalar
    unit_cost: ByStation
    lower: ByStation  # high enough to hold what is reserved
    upper: ByStation
    reserved: Slots | None = None

    def fields(self) -> list[Field]:
        return [
            *self.profile.fields(),
            *([] if self.reserved is None else [Field("reserved", self.reserved, MASS)]),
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

    def _at(self, scale: ByStation) -> Timetable:
        capacity = left_over(scale[:, None] * self.profile.capacity, self.reserved)
        return dataclasses.replace(self.profile, capacity=capacity)

    @property
    def fullest(self) -> Timetable:
        return self._at(self.lower + self._room / self.unit_cost)

    def price(self, prices: Slots) -> Scalar:
        """The gain from one more unit of money: the best yield among stations with room left."""
        yields = self._earnings(prices) / self.unit_cost
        room = self.unit_cost * (self.upper - self.lower)
        as_good = jnp.where(yields[None] >= yields[:, None], room[None], 0).sum(axis=1)
        return jnp.max(jnp.where(as_good > self._spare, yields, 0))

    def _earnings(self, prices: Slots) -> ByStation:
        """Z_i: what one unit of scale earns at these prices."""
        return jnp.sum(self.profile.capacity * prices, axis=1)

    def income(self, prices: Slots) -> Scalar:
        earnings, price = self._earnings(prices), self.price(prices)
        rent = self._room * jnp.maximum(earnings / self.unit_cost - price, 0)
        return jnp.sum(self._at(self.lower).capacity * prices) + rent.sum() + self._spare * price

    @property
    def pace(self) -> Pace:
        return Pace(reach=jnp.inf, leeway=_LEVERAGE)

    def _fund(
        self, chosen: Choice, smoothing: Scalar, earlier: Spending | None
    ) -> tuple[Spending, Scalar, Float[Array, " stations+1"]]:
        """The soft purchase, the smoothed time sum, and ∂spending_i/∂y_i at a fixed price."""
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
        if earlier is not None:
            fine += temperature * jnp.clip(earlier.log_odds, -_FARTHEST, _FARTHEST)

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
        value = jnp.sum(self._at(self.lower).capacity * chosen.value) + rent.sum()
        # Rounding must not overspend.
        spent = spent[:-1] * jax.lax.stop_gradient(scale_down(spent[:-1].sum(), self._spare))
        purchase = Spending(self.lower + spent / self.unit_cost, hi + lo, log_odds)
        return purchase, value + self._spare * purchase.price, slope

    def size(
        self, choose: Callable[[Scalar], Choice], smoothing: Scalar, earlier: Spending | None
    ) -> Sized:
        (purchase, value, slope), (change, *_) = jax.jvp(
            lambda smoothing: self._fund(choose(smoothing), smoothing, earlier),
            (smoothing,),
            (smoothing,),
        )
        # A higher η raises a station's yield, which draws money to it and raises money's price.
        root = jnp.sqrt(smoothing * slope[:-1]) / self.unit_cost
        share = jnp.sqrt(slope[:-1] / jnp.where(slope.sum() > 0, slope.sum(), 1))
        capacity = self._at(purchase.scale).capacity
        return Sized(capacity, value, purchase, (change.scale, root, share))

    def sums(self, eta: TwoPart, smoothing: Scalar, earlier: Spending | None = None) -> TimeSums:
        size = self.size(partial(self.profile.choose, eta), smoothing, earlier)
        fixed = self._at(size.decision.scale).sums(eta, smoothing)
        assert size.response is not None and isinstance(fixed.curvature, TimeCurvature)
        change, root, share = (factor[:, None] for factor in size.response)
        unit_flow = self.profile.sums(eta, smoothing).offer.flow
        return TimeSums(
            value=size.value,
            offer=fixed.offer._replace(decision=size.decision),
            flow_slope=fixed.flow_slope + change * unit_flow,
            curvature=fixed.curvature.plus(root * unit_flow, (share * (root * unit_flow))[None]),
        )

    def serve(self, offer: Service, wanted: Pairs | None, *, smoothed: bool) -> Service:
        service, scale = super().serve(offer, wanted, smoothed=smoothed), offer.decision.scale
        if wanted is not None:  # rounding must not pass a limit
            scale = jnp.minimum(scale, self.upper)

        # The soft choice never reaches zero, so a station with next to no flow is closed.
        load = service.flow.sum(axis=1)
        used = load > max(_CLOSED, float(jnp.finfo(load.dtype).eps)) * load.sum()
        service = service.times(used[:, None])
        assert service.schedule is not None
        if not smoothed:  # where money is worth nothing, buy only what the busiest period needs
            taken = self.profile.load(service.schedule)
            taken += 0 if self.reserved is None else self.reserved
            scale = jnp.clip(least_scale(taken, self.profile.capacity), self.lower, scale)
        scale = jnp.where(used, scale, self.lower)
        return service._replace(decision=offer.decision._replace(scale=scale))

    def settled(self, earlier: Spending, latest: Service) -> Bool[Array, ""]:
        """A tiny station that shrinks with ε is there only because of the smoothing."""
        load, scale = latest.flow.sum(axis=1), latest.decision.scale
        return jnp.all((scale == 0) | (scale >= earlier.scale / 2) | (load >= _TINY * load.mean()))

    def timetable(self, service: Service) -> Timetable:
        return self._at(service.decision.scale)

    def budget_value(self, service: Service, prices: Slots, *, smoothed: bool) -> Scalar:
        """The marginal value of money; with none to spare, the gain from its first unit."""
        return jnp.where(smoothed & (self._spare > 0), service.decision.price, self.price(prices))

    def marginals(self, service: Service, prices: Slots | None) -> Self:
        assert prices is not None
        scale, price = service.decision.scale, self.price(prices)
        profit = self._earnings(prices) - price * self.unit_cost
        return type(self)(
            profile=self.profile.marginals(service, scale[:, None] * prices),
            budget=price,
            unit_cost=-price * scale,
            lower=jnp.minimum(profit, 0),
            upper=jnp.maximum(profit, 0),
            reserved=None if self.reserved is None else -prices,
        )


def least_scale(taken: Slots, capacity: Slots) -> ByStation:
    """The scale at which the open periods hold what is `taken`."""
    return jnp.max(taken / jnp.where(capacity > 0, capacity, jnp.inf), axis=-1)


def left_over(capacity: Slots, reserved: Slots | None) -> Slots:
    """The places that are not reserved. A rounding error is none."""
    if reserved is None:
        return capacity
    left = capacity - reserved
    none = left <= 4 * jnp.finfo(left.dtype).eps * reserved
    return left - jax.lax.stop_gradient(jnp.where(none, left, 0))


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
