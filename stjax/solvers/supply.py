"""The time sum of (STB-D): what stations offer at a given η.

The solver sees only `AbstractSupply`. Fixed capacity is here. The other kinds are capacity bought
from a budget, either of these with shared resources, and constant rates without a time grid.
"""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from stjax.kernels import choice, tiled
from stjax.kernels.choice import Choice, Pairs, Scalar, TwoPart
from stjax.kernels.devices import Devices
from stjax.kernels.space import PROBE_REACH, AbstractSpace, CostSummary
from stjax.model.demand import DemandSide
from stjax.model.ranges import CostRange
from stjax.model.sharing import SharedPrices
from stjax.model.validation import COST, MASS, Field
from stjax.solvers.hessian import TimeCurvature
from stjax.solvers.shared_hessian import SharedCurvature

Slots = Float[Array, "stations periods"]
Live = Bool[Array, "stations types"]
ByStation = Float[Array, " stations"]
Unknowns = Float[Array, "..."]
"""All that the solver seeks: η, or one vector of η and the shared prices."""

_UNRESOLVED = 1e-11  # of the demand; Newton's method nears a smaller flow by only one e-fold a step


class Pace(NamedTuple):
    """How the loop's limits change for one kind of supply."""

    reach: float = PROBE_REACH  # how many ε from η the upper bound may be taken
    strictness: float = 1  # divides the imbalance that a stage may leave
    leeway: float = 1  # multiplies the length of a step that shows the path to be lost
    work: int = 0  # what a step costs beyond a timetable's, in terms of a pass


class Drawn(NamedTuple):
    """A use of the lots."""

    lots: Float[Array, "scenarios periods lots"]
    cost: Scalar
    bonus: Scalar  # from negative costs, which count as rewards so that they cannot widen a gap


class Service(NamedTuple):
    """A use of the stations."""

    flow: Pairs
    cost: Pairs  # temporal
    schedule: Float[Array, "stations types periods"] | None = None
    decision: PyTree = None  # whatever else the supply has chosen, such as the capacity to buy
    drawn: Drawn | None = None

    @property
    def expense(self) -> Scalar:
        """The cost of the waiting and of the lots."""
        waiting = self.cost.sum(axis=(-2, -1))
        return waiting if self.drawn is None else waiting + self.drawn.cost

    def income(self, reward: Float[Array, "1 types"]) -> Scalar:
        """The rewards and the bonuses."""
        rewards = jnp.sum(reward * self.flow)
        return rewards if self.drawn is None else rewards + self.drawn.bonus

    def times(self, factor: Pairs) -> "Service":
        """The same service, with each pair's part of it multiplied by `factor`."""
        schedule = None if self.schedule is None else factor[..., None] * self.schedule
        return self._replace(flow=factor * self.flow, cost=factor * self.cost, schedule=schedule)


class TimeSums(NamedTuple):
    """The smoothed time sum around one η. Second derivatives are multiplied by ε."""

    value: Scalar
    offer: Service  # the soft choice; its flow is the gradient
    flow_slope: Pairs  # ε ∂flow/∂ε
    curvature: TimeCurvature | SharedCurvature
    spare: SharedPrices | None = None  # the gradient in the shared prices: supply less use
    spare_slope: SharedPrices | None = None


class Sized(NamedTuple):
    """The capacity that stations provide when their periods make a soft choice."""

    capacity: Slots
    value: Scalar  # the smoothed time sum
    decision: PyTree = None
    # If capacity is bought: ε ∂scale/∂ε, the factors on a unit's flow that give U, and W.
    response: tuple[ByStation, ByStation, ByStation] | None = None


class AbstractSupply(eqx.Module):
    """A convex function of η, with its smoothing and its primal. η is −inf at shut pairs."""

    @abc.abstractmethod
    def fields(self) -> list[Field]:
        """The inputs and their rules."""

    @property
    @abc.abstractmethod
    def periods(self) -> int:
        """The length of the time grid, or 1 if there is none."""

    @abc.abstractmethod
    def cheapest(self) -> Pairs:
        """The least temporal cost at which each pair can be served; inf if it cannot."""

    @abc.abstractmethod
    def bound(self, eta: Pairs) -> Scalar:
        """The unsmoothed time sum."""

    @abc.abstractmethod
    def sums(self, eta: TwoPart, smoothing: Scalar, earlier: PyTree = None) -> TimeSums:
        """The smoothed time sum and its derivatives.

        The smoothing of a decision may favour the `earlier` one, which was made at a larger ε.
        """

    @abc.abstractmethod
    def timetable(self, service: Service) -> "Timetable | None":
        """The capacity by period that `service` runs on, if there are periods."""

    @abc.abstractmethod
    def marginals(self, service: Service, prices: Slots | None) -> Self:
        """The gradient of optimal welfare in this supply's own arrays."""

    @property
    def pace(self) -> Pace:
        """The changes to the loop's limits, if any."""
        return Pace()

    def passes(
        self, demand_side: DemandSide, ceiling: Scalar, devices: Devices, **options: bool
    ) -> tuple[AbstractSpace, CostSummary]:
        """`tiled.prepare`. A supply whose types fall into scenarios divides the work by them."""
        return tiled.prepare(demand_side, ceiling, devices, **options)

    def serve(self, offer: Service, wanted: Pairs | None, *, smoothed: bool) -> Service:
        """A feasible service near `offer`, with no more than the `wanted` flow if one is given."""
        return offer if wanted is None else offer.times(scale_down(offer.flow, wanted))

    def live(self, best_net_reward: Pairs, *, smoothed: bool) -> Live:
        """Which pairs can carry flow, given the most that a unit is worth on arrival."""
        return best_net_reward - self.cheapest() > (-jnp.inf if smoothed else 0)

    def cost_range(self, ceiling: Scalar) -> CostRange:
        """The range of the temporal costs below `ceiling`."""
        return CostRange.of(self.cheapest())

    def fixed_capacity(self) -> Scalar | None:
        """The total capacity, or None if a higher reward would call forth more."""
        return None

    def size_of_pairs(self, demand: Float[Array, " types"]) -> Pairs:
        """A bound on the flow of each pair, given each type's total demand."""
        return jnp.broadcast_to(demand[None], self.cheapest().shape)

    def settled(self, earlier: PyTree, latest: Service) -> Bool[Array, ""]:
        """Whether the decision has stopped changing since the `earlier` one, at a larger ε."""
        return jnp.asarray(True)

    def split(self, unknowns: Unknowns) -> tuple[Pairs, SharedPrices | None]:
        """η, and the supply's own prices if the solver must find any."""
        return unknowns, None

    def join(self, pairs: Pairs, prices: SharedPrices | None) -> Unknowns:
        """The inverse of `split`. Prices that are missing or do not fit get their lowest values."""
        return pairs

    def at(self, *prices: SharedPrices | None) -> Self:
        """The function of η alone that is left at these prices, which come in two parts."""
        return self

    def fix(self, unknowns: TwoPart) -> tuple[TwoPart, Self]:
        """η, and the supply at the other unknowns."""
        eta, prices = zip(*map(self.split, unknowns), strict=True)
        return TwoPart(*eta), self.at(*prices)

    def stated(self, eta: Pairs, prices: SharedPrices | None) -> Scalar:
        """`bound` at completed dual values, as a user would compute it."""
        return self.bound(eta)

    def priced(self, prices: SharedPrices | None) -> Self:
        """`at`, for prices in one part."""
        return self.at(prices, jax.tree.map(jnp.zeros_like, prices))


class AbstractPeriods(AbstractSupply):
    """Stations whose periods go to the highest bidder, whatever sets their capacity."""

    if TYPE_CHECKING:  # which would take an abstract variable for an argument
        profile: "Timetable" = eqx.field(init=False)
    else:
        profile: eqx.AbstractVar["Timetable"]

    @property
    @abc.abstractmethod
    def fullest(self) -> "Timetable":
        """The most capacity that each station could have."""

    @abc.abstractmethod
    def income(self, prices: Slots) -> Scalar:
        """The most that the stations can earn at these prices of a place."""

    @abc.abstractmethod
    def size(self, choose: Callable[[Scalar], Choice], smoothing: Scalar, earlier: PyTree) -> Sized:
        """The smoothed form of `income`, given the periods' choice as a function of ε."""

    @property
    def periods(self) -> int:
        return self.profile.temporal_cost.shape[-1]

    def cheapest(self) -> Pairs:
        capacity = self.fullest.capacity
        return self.profile.asking(jnp.where(capacity > 0, jnp.zeros_like(capacity), jnp.inf))

    def bound(self, eta: Pairs) -> Scalar:
        return self.income(self.profile.prices(eta))

    def with_cost(self, temporal_cost: Float[Array, "stations types periods"]) -> Self:
        return eqx.tree_at(lambda supply: supply.profile.temporal_cost, self, temporal_cost)


class Timetable(AbstractPeriods):
    """A fixed capacity in each period: the sum Σ_it c_it·(max_j η_ij − ℓ_jt)⁺."""

    capacity: Slots
    temporal_cost: Float[Array, "*stations types periods"]

    def fields(self) -> list[Field]:
        return [
            Field("capacity", self.capacity, MASS),
            Field("temporal_cost", self.temporal_cost, COST),
        ]

    @property
    def profile(self) -> "Timetable":  # pyright: ignore[reportIncompatibleVariableOverride]
        return self

    @property
    def fullest(self) -> "Timetable":
        return self

    @property
    def costs(self) -> Float[Array, "#stations types periods"]:
        return self.temporal_cost.reshape(-1, *self.temporal_cost.shape[-2:])

    def scores(self, eta: Pairs) -> Float[Array, "stations types periods"]:
        return eta[:, :, None] - self.costs

    def choose(self, eta: TwoPart, smoothing: Scalar) -> Choice:
        return choice.choose(self.scores(eta.hi), eta.lo[..., None], smoothing)

    def prices(self, eta: Pairs, smoothing: Scalar | None = None) -> Slots:
        if smoothing is None:
            return choice.best(self.scores(eta))
        return self.choose(TwoPart.of(eta), smoothing).value

    def asking(self, prices: Slots) -> Pairs:
        """The least that a type can pay at a station, in temporal cost plus price."""
        gain = -(self.costs + prices[:, None])
        return -choice.moving_with(jax.lax.stop_gradient(gain).max(axis=-1), gain, -1)

    def load(self, schedule: Float[Array, "stations types periods"]) -> Slots:
        """The capacity that a schedule takes."""
        return schedule.sum(axis=1)

    def income(self, prices: Slots) -> Scalar:
        return jnp.sum(self.capacity * prices)

    def size(self, choose: Callable[[Scalar], Choice], smoothing: Scalar, earlier: PyTree) -> Sized:
        return Sized(self.capacity, self.income(choose(smoothing).value))

    def sums(self, eta: TwoPart, smoothing: Scalar, earlier: PyTree = None) -> TimeSums:
        chosen = self.choose(eta, smoothing)
        sums = choice.moments(chosen, self.capacity, self.costs)
        offer = Service(sums.flow, sums.cost, self.capacity[:, None] * chosen.share)
        value = self.income(chosen.value)
        curvature = choice.curvature(choice.coupling(chosen, self.capacity), sums.opt_out_curvature)
        return TimeSums(value, offer, sums.flow_slope, TimeCurvature(curvature))

    def timetable(self, service: Service) -> "Timetable":
        return self

    def marginals(self, service: Service, prices: Slots | None) -> "Timetable":
        assert prices is not None and service.schedule is not None
        by_station = self.temporal_cost.ndim == 3
        return Timetable(prices, -service.schedule if by_station else -service.schedule.sum(axis=0))

    def cost_range(self, ceiling: Scalar) -> CostRange:
        return CostRange.of(self.temporal_cost, ceiling)

    def fixed_capacity(self) -> Scalar:
        return self.capacity.sum()

    def size_of_pairs(self, demand: Float[Array, " types"]) -> Pairs:
        capacity = self.capacity.reshape(len(self.capacity), -1).sum(axis=1, keepdims=True)
        return jnp.minimum(capacity, demand[None])


def negligible(demand: Float[Array, "..."]) -> Scalar:
    """The mass below which a solve cannot tell a station or a type from none."""
    return max(float(jnp.finfo(demand.dtype).eps), _UNRESOLVED) * demand.sum()


def scale_down(flow: Pairs, limit: Pairs) -> Pairs:
    """The factor, at most 1, that brings `flow` down to `limit`."""
    return jnp.where(flow > limit, limit / flow, 1)


def shut(live: Live, values: Pairs) -> Pairs:
    """`values`, with −inf at the pairs that can carry no flow."""
    return jnp.where(live, values, -jnp.inf)
