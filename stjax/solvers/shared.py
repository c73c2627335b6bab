"""The time side with a third sum, in which lots choose periods.

    Σ_it c_it·(max_j η_ij − ℓ_jt − Σ_k u_kij·λ_kt)⁺ + Σ_kd b_kd·(max_t λ_kt − h_kdt)⁺

With later visits, each also pays λ in its own period and a price for its place, and a period may
keep its places to earn that price. The solver seeks these prices together with η, as one vector.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from stjax.kernels import choice
from stjax.kernels.choice import Choice, Pairs, Scalar, TwoPart
from stjax.kernels.devices import Devices
from stjax.kernels.space import AbstractSpace, CostSummary
from stjax.model.demand import DemandSide
from stjax.model.ranges import CostRange
from stjax.model.sharing import Options, Rows, SharedPrices, Sharing
from stjax.model.validation import Field
from stjax.solvers.shared_hessian import Elastic, SharedCurvature
from stjax.solvers.supply import (
    AbstractPeriods,
    AbstractSupply,
    Drawn,
    Pace,
    Service,
    Slots,
    TimeSums,
    Timetable,
    Unknowns,
    scale_down,
)

ByLot = Float[Array, "scenarios periods lots"]


class Market(NamedTuple):
    """What can be traded at some η."""

    costs: Options  # temporal; inf if the option needs something that is never there
    wanted: SharedPrices  # whether any option needs it, without which it has no price


class SharedSupply(AbstractSupply):
    """Stations that draw on shared resources, or that see a unit several times."""

    stations: AbstractPeriods
    sharing: Sharing
    prices: tuple[SharedPrices, SharedPrices] | None = None  # in two parts, as a `TwoPart` is

    def fields(self) -> list[Field]:
        return [*self.stations.fields(), *self.sharing.fields()]

    @property
    def periods(self) -> int:
        return self.stations.periods

    @property
    def pace(self) -> Pace:
        (stations, types, resources), sharing = self.sharing.use.shape, self.sharing
        tied = -(-self.periods // sharing.stride)
        dense = stations * types + len(sharing.cost)
        products = resources * dense**2 + stations * sharing.kept * ((1 + resources) * tied) ** 2
        terms = stations * types * (resources + sharing.kept) * len(sharing.lags) + products // 50
        return self.stations.pace._replace(work=len(sharing.amount) * self.periods * terms)

    def passes(
        self, demand_side: DemandSide, ceiling: Scalar, devices: Devices, **options: bool
    ) -> tuple[AbstractSpace, CostSummary]:
        return self.stations.passes(demand_side, ceiling, devices, **options)

    def cost_range(self, ceiling: Scalar) -> CostRange:
        return self.stations.cost_range(ceiling)

    def settled(self, earlier: PyTree, latest: Service) -> Bool[Array, ""]:
        return self.stations.settled(earlier, latest)

    def timetable(self, service: Service) -> Timetable | None:
        return self.stations.timetable(service)

    def marginals(self, service: Service, prices: Slots | None) -> Self:
        raise NotImplementedError  # the stations and the lots are inputs of their own

    def split(self, unknowns: Unknowns) -> tuple[Pairs, SharedPrices]:
        like = jnp.zeros_like(self.sharing.use, shape=self._shape), self._lowest()
        eta, prices = ravel_pytree(like)[1](unknowns)
        return together(eta), prices

    def join(self, pairs: Pairs, prices: SharedPrices | None) -> Unknowns:
        return ravel_pytree((self.apart(pairs), self.sharing.starting(prices)))[0]

    def at(self, *prices: SharedPrices | None) -> Self:
        return dataclasses.replace(self, prices=prices)

    @property
    def _shape(self) -> tuple[int, ...]:
        return len(self.sharing.amount), *self.sharing.use.shape[:2]

    def apart(self, values: Float[Array, "stations columns ..."]) -> Array:
        """The scenarios' columns, which lie side by side, along a leading axis."""
        return values.reshape(len(values), self._shape[0], -1, *values.shape[2:]).swapaxes(0, 1)

    @property
    def is_open(self) -> Bool[Array, "scenarios stations 1 periods"]:
        return self.apart(self.stations.fullest.capacity)[:, :, None] > 0

    def _lowest(self) -> SharedPrices:
        """The prices if nothing were scarce; inf for what is never there."""
        places = jnp.where(self.is_open, jnp.zeros((), self.sharing.use.dtype), jnp.inf)
        return SharedPrices(self.sharing.asking(), places[:, :, : self.sharing.kept])

    @property
    def missing(self) -> Bool[Array, "scenarios stations rows periods"]:
        return jax.lax.stop_gradient(self._lowest().rows) == jnp.inf

    def costs(self, forbidden: Bool[Array, "scenarios stations rows periods"]) -> Options:
        """The types' temporal costs, with inf where a visit would need what is `forbidden`."""
        ones = jnp.where(forbidden, jnp.zeros((), self.sharing.use.dtype), 1)
        possible = self.sharing.least(ones, none=1, beyond=0) > 0
        return jnp.where(possible, self.stations.profile.costs[None], jnp.inf)

    def cheapest(self) -> Pairs:
        lowest = jnp.where(self.missing, 0, self._lowest().rows)
        costs = self.costs(self.missing) + self.sharing.charge(lowest)[:, :, : self._shape[2]]
        return together(jnp.where(self.is_open, costs, jnp.inf).min(axis=-1))

    def market(self, eta: Pairs) -> Market:
        costs, sharing = self.costs(self.missing), self.sharing
        bids = jax.lax.stop_gradient(self.apart(eta)[..., None] - costs)
        bids = jnp.where(self.is_open, bids, -jnp.inf)[:, :, :, None, None]
        wanted = SharedPrices.of(sharing.most(bids) > -jnp.inf, len(sharing.counts), jnp.any)
        return Market(costs, wanted)

    def scores(self, eta: TwoPart, market: Market) -> tuple[Options, Options]:
        """Each option's bid for a place, in two parts."""
        assert self.prices is not None
        costs = jnp.concatenate([market.costs, jnp.where(market.wanted.places, 0, jnp.inf)], 2)
        hi, lo = (
            jnp.pad(self.apart(part), ((0, 0), (0, 0), (0, self.sharing.kept)))[..., None]
            for part in eta
        )
        charge_hi, charge_lo = (self.sharing.charge(part.rows) for part in self.prices)
        return hi - costs - charge_hi, lo - charge_lo

    def lot_scores(self, market: Market) -> tuple[ByLot, ByLot]:
        """What each lot would earn in each period, in two parts."""
        assert self.prices is not None
        hi, lo = (part.resources for part in self.prices)
        hi = jnp.where(market.wanted.resources, hi, -jnp.inf)
        return self.sharing.by_lot(hi) - self.sharing.cost.T[None], self.sharing.by_lot(lo)

    def bound(self, eta: Pairs) -> Scalar:
        return self.capped().value(eta, self.market(eta), None)

    def stated(self, eta: Pairs, prices: SharedPrices | None) -> Scalar:
        """Completed prices hold in every period, and not only where something is wanted."""
        costs, wanted = self.market(eta)
        market = Market(costs, wanted._replace(resources=jnp.ones_like(wanted.resources)))
        return self.priced(prices).capped().value(eta, market, None)

    def capped(self) -> Self:
        """At these prices no unlimited lot earns anything, so F is the same for any size of it."""
        assert self.prices is not None
        prices = self.prices[0]
        lower = jnp.minimum(prices.resources, self.sharing.ceiling)
        return self.priced(prices._replace(resources=lower))

    def value(self, eta: Pairs, market: Market, smoothing: Scalar | None) -> Scalar:
        """Both sums, at a capacity that the smoothing does not choose."""
        places, lots = self.worth(eta, market, smoothing)
        return self.stations.income(together(places)) + jnp.sum(self.sharing.amount * lots)

    def worth(
        self, eta: Pairs, market: Market, smoothing: Scalar | None
    ) -> tuple[Float[Array, "scenarios stations periods"], Float[Array, "scenarios lots"]]:
        """What a place earns, and what a unit of each lot earns."""

        def best(hi: Array, lo: Array) -> Array:
            return choice.best(hi) if smoothing is None else choice.choose(hi, lo, smoothing).value

        return best(*self.scores(TwoPart.of(eta), market)), best(*self.lot_scores(market))

    def sums(self, eta: TwoPart, smoothing: Scalar, earlier: PyTree = None) -> TimeSums:
        sharing, types, market = self.sharing, self._shape[2], self.market(eta.hi)
        scores = self.scores(eta, market)

        def by_period(smoothing: Scalar) -> Choice:
            chosen = choice.choose(*scores, smoothing)
            return chosen._replace(peak=together(chosen.peak), premium=together(chosen.premium))

        chosen, size = by_period(smoothing), self.stations.size(by_period, smoothing, earlier)
        capacity = self.apart(size.capacity)
        mass, _, slope, *_ = choice.moments(chosen, capacity, scores[1], total=lambda terms: terms)
        lots = choice.choose(*self.lot_scores(market), smoothing)
        drawn, _, drawn_slope, *_ = choice.moments(
            lots, sharing.amount, lots.share, total=lambda terms: terms
        )

        def spare(mass: Options, drawn: ByLot) -> SharedPrices:
            taken = SharedPrices.of(sharing.taken(mass), len(sharing.counts))
            return SharedPrices(sharing.by_resource(drawn) - taken.resources, -taken.places)

        elastic = None
        if size.response is not None:
            per_scale = self.apart(self.stations.profile.capacity)[:, :, None] * chosen.share
            change, root, share = size.response
            slope += change[None, :, None, None] * per_scale
            moved = root[None, :, None, None] * per_scale
            elastic = Elastic(moved[:, :, :types].sum(axis=-1), -sharing.taken(moved), share)
        groups = getattr(self.stations.profile, "groups", None)
        return TimeSums(
            value=size.value + jnp.sum(sharing.amount * lots.value),
            offer=self._service(mass[:, :, :types], drawn, size.decision),
            flow_slope=together(slope[:, :, :types].sum(axis=-1)),
            curvature=SharedCurvature.of(sharing, chosen, capacity, drawn, elastic, groups),
            spare=spare(mass, drawn),
            spare_slope=spare(slope, drawn_slope),
        )

    def _service(self, first: Options, drawn: ByLot, decision: PyTree) -> Service:
        cost = choice.charge(first, self.stations.profile.costs[None]).sum(axis=-1)
        paid = choice.charge(drawn, self.sharing.cost.T[None])
        is_bonus = self.sharing.cost.T[None] < 0
        lots = Drawn(drawn, jnp.where(is_bonus, 0, paid).sum(), -jnp.where(is_bonus, paid, 0).sum())
        return Service(
            together(first.sum(axis=-1)), together(cost), together(first), decision, lots
        )

    def serve(self, offer: Service, wanted: Pairs | None, *, smoothed: bool) -> Service:
        """Scale the schedule down to what is there, the pairs to `wanted`, and the lots to use."""
        assert offer.schedule is not None and offer.drawn is not None
        sharing, first, drawn = self.sharing, self.apart(offer.schedule), offer.drawn.lots
        supplied = sharing.by_resource(drawn)
        if wanted is not None:
            timetable = self.timetable(offer)
            assert timetable is not None
            load = sharing.every_visit(first).sum(axis=2, keepdims=True)
            places = scale_down(load, self.apart(timetable.capacity)[:, :, None])
            fits = SharedPrices(
                scale_down(self._used(first), supplied), places[:, :, : sharing.kept]
            )
            room = sharing.least(fits.rows, none=1, beyond=0)
            first *= jnp.minimum(room, places) if sharing.kept else room
        # The stations are shown every visit, so that they buy room for all of them.
        whole = self._service(first, drawn, offer.decision)
        whole = whole._replace(schedule=together(sharing.every_visit(first)))
        served = self.stations.serve(whole, wanted, smoothed=smoothed)
        if wanted is not None:
            first *= self.apart(scale_down(whole.flow, served.flow))[..., None]
            drawn *= sharing.by_lot(scale_down(supplied, self._used(first)))
        return self._service(first, drawn, served.decision)

    def _used(self, first: Options) -> Float[Array, "scenarios resources periods"]:
        return SharedPrices.of(self.sharing.taken(first), len(self.sharing.counts)).resources

    def charged(self, costs: Options, prices: Rows, floor: Options) -> AbstractPeriods:
        """The stations alone, with these prices as part of the temporal `costs`."""
        total = costs + self.sharing.charge(prices)[:, :, : self._shape[2]] + floor
        return self.stations.with_cost(together(total))


def with_sharing(stations: AbstractSupply, sharing: Sharing | None) -> AbstractSupply:
    """The whole time side: the stations, with whatever they share."""
    if sharing is None:
        return stations
    assert isinstance(stations, AbstractPeriods)
    return SharedSupply(stations, sharing)


def together(values: Float[Array, "scenarios stations columns ..."]) -> Array:
    """The inverse of `SharedSupply.apart`."""
    return values.swapaxes(0, 1).reshape(values.shape[1], -1, *values.shape[3:])
