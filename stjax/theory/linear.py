"""Constant rates and two-piece linear costs (`prop:finite_linear`), solved with no time grid.

A station serves its types in nested intervals around time 0, the most sensitive innermost. With
A_jk = min(s_j, s_k) and β = 2bh/(b + h), flows q at a rate c cost β·qᵀAq/(4c), and the time sum of
(STB-D) becomes the quadratic (c/β)·ηᵀA⁻¹η. The space side and the solver are the usual ones.
"""

from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from stjax.kernels.choice import Pairs, Scalar, TwoPart
from stjax.model import validation
from stjax.model.demand import DemandSide
from stjax.model.validation import POSITIVE, Field, Rule
from stjax.solvers.hessian import TimeCurvature
from stjax.solvers.options import Settings
from stjax.solvers.run import run
from stjax.solvers.solution import AbstractSolution
from stjax.solvers.supply import AbstractSupply, Service, Slots, TimeSums

_SLOPE = Rule("positive, or inf to forbid that side", lambda x: x > 0)
_EITHER = Rule("finite: one side of time 0 must be allowed", lambda x: x < jnp.inf)
_APART = Rule("positive: merge types of equal sensitivity", lambda x: x > 0)


class ExactSlots(NamedTuple):
    """Each station's 2·types − 1 intervals in order of time. Unused ones have no length."""

    start: Float[Array, "stations slots"]
    end: Float[Array, "stations slots"]
    type: Int[Array, "stations slots"]
    volume: Float[Array, "stations slots"]
    price: Float[Array, "stations slots"]  # the mean of the envy-free price over the interval


class ConstantRates(AbstractSupply):
    rate: Float[Array, " stations"]
    sensitivity: Float[Array, " types"]
    early: Scalar
    late: Scalar

    def fields(self) -> list[Field]:
        return [
            Field("rate", self.rate, POSITIVE),
            Field("sensitivity", self.sensitivity, POSITIVE),
            Field("the least step between sensitivities", self._ladder()[1].min(), _APART),
            Field("early", self.early, _SLOPE),
            Field("late", self.late, _SLOPE),
            Field("min(early, late)", jnp.minimum(self.early, self.late), _EITHER),
        ]

    @property
    def _throughput(self) -> Float[Array, "stations 1"]:
        """2c/β: the mass that fits between the two times at which a unit sensitivity costs 1."""
        return self.rate[:, None] * (1 / self.early + 1 / self.late)

    def _ladder(self) -> tuple[Int[Array, " types"], Float[Array, "1 types"]]:
        """The types from most to least sensitive, and the step from each down to the next, or 0."""
        order = jnp.argsort(-self.sensitivity)
        return order, _steps(self.sensitivity[None, order])

    def _flow(self, eta: Pairs) -> Pairs:
        """q = (2c/β)·A⁻¹η."""
        order, steps = self._ladder()
        nested = self._throughput * _steps(eta[:, order]) / steps
        return jnp.diff(nested, axis=1, prepend=jnp.zeros_like(nested[:, :1]))[
            :, jnp.argsort(order)
        ]

    def _service(self, flow: Pairs) -> Service:
        """The cost β·qᵀAq/(4c), in terms that belong to no type in particular."""
        order, steps = self._ladder()
        return Service(flow, steps * flow[:, order].cumsum(axis=1) ** 2 / self._throughput / 2)

    @property
    def periods(self) -> int:
        return 1

    def cheapest(self) -> Pairs:
        return jnp.zeros((len(self.rate), len(self.sensitivity)), self.rate.dtype)

    def live(self, best_net_reward: Pairs, *, smoothed: bool) -> Bool[Array, "stations types"]:
        return jnp.ones_like(best_net_reward, bool)

    def bound(self, eta: Pairs) -> Scalar:
        return self._service(self._flow(eta)).cost.sum()

    def sums(self, eta: TwoPart, smoothing: Scalar, earlier: None = None) -> TimeSums:
        offer = self._service(self._flow(eta.hi) + self._flow(eta.lo))
        each_type = jnp.eye(eta.hi.shape[1], dtype=eta.hi.dtype)[:, None]
        curvature = jax.vmap(self._flow, out_axes=1)(smoothing * each_type)
        return TimeSums(offer.cost.sum(), offer, jnp.zeros_like(eta.hi), TimeCurvature(curvature))

    def serve(self, offer: Service, wanted: Pairs | None, *, smoothed: bool) -> Service:
        # The horizon is endless, so any flow can be served.
        return offer if wanted is None else self._service(wanted)

    def timetable(self, service: Service) -> None:
        return None

    def marginals(self, service: Service, prices: Slots | None) -> "ConstantRates":
        return jax.grad(lambda rates: -rates._service(service.flow).cost.sum())(self)

    def price(self, eta: Pairs, times: Float[Array, " times"]) -> Float[Array, "stations times"]:
        slope = jnp.where(times < 0, -self.early, jnp.where(times > 0, self.late, 0))
        allowed = jnp.isfinite(slope)
        cost = self.sensitivity[:, None] * (jnp.where(allowed, slope, 0) * times)[None]
        return jnp.where(
            allowed[None], jnp.maximum((eta[..., None] - cost[None]).max(axis=1), 0), 0
        )

    def slots(self, eta: Pairs, flow: Pairs) -> ExactSlots:
        order, _ = self._ladder()
        outer = flow[:, order].cumsum(axis=1) / self._throughput  # unit cost at a type's far ends
        inner = jnp.pad(outer[:, :-1], ((0, 0), (1, 0)))
        price = eta[:, order] - self.sensitivity[None, order] * (inner + outer) / 2
        edges = jnp.concatenate([-outer[:, ::-1] / self.early, outer / self.late], axis=1)
        rank = abs(jnp.arange(1 - len(order), len(order)))
        return ExactSlots(
            start=edges[:, :-1],
            end=edges[:, 1:],
            type=jnp.tile(order[rank], (len(eta), 1)),
            volume=self.rate[:, None] * jnp.diff(edges, axis=1),
            price=price[:, rank],
        )


def _steps(values: Float[Array, "rows types"]) -> Float[Array, "rows types"]:
    return values - jnp.pad(values[:, 1:], ((0, 0), (0, 1)))


class LinearSolution(AbstractSolution):
    """A certified plan in continuous time. It has the fields of `Solution` that need no periods.

    Examples:
        >>> queue = stjax.theory.solve_linear(
        ...     demand=[[4.0]], spatial_cost=[[1.0]], reward=9.0, rate=2.0, sensitivity=1.0
        ... )
        >>> print(queue.price([0.0, 1.0, 3.0]).round(2))
        [[2. 1. 0.]]
    """

    _demand: DemandSide
    _rates: ConstantRates

    __repr__ = AbstractSolution.__repr__

    @property
    def _demand_side(self) -> DemandSide:
        return self._demand

    @property
    def slots(self) -> ExactSlots:
        """The finite-slot menu that carries out the plan."""
        return self._rates.slots(self.eta, self.flow)

    def price(self, times: ArrayLike) -> Float[Array, "stations times"]:
        """The envy-free price at each station and time."""
        times = validation.as_float("times", times, self.welfare.dtype)
        return self._rates.price(self.eta, times.ravel()).reshape(-1, *times.shape)


def solve_linear(
    *,
    demand: ArrayLike,
    spatial_cost: Any,
    reward: ArrayLike,
    rate: ArrayLike,
    sensitivity: ArrayLike,
    early: ArrayLike = jnp.inf,
    late: ArrayLike = 1.0,
    **options: Unpack[Settings],
) -> LinearSolution:
    """Solve for stations that serve `rate` per unit of time, with no start and no end.

    Type j pays `sensitivity[j] * early` per unit of time before 0 and `sensitivity[j] * late` after
    it. The options are those of `solve`, where `smoothing` softens only the choice of station.

    Args:
        demand: The mass at each point, by type.
        spatial_cost: A matrix, a `Distance`, a `PairCost` or a `SparseCost`, as in `Problem`.
        reward: What serving one unit earns: one number, or one for each type.
        rate: The mass that a station serves per unit of time: one number, or one for each station.
        sensitivity: The factor on each type's temporal cost. They must all differ.
        early: The cost of each unit of time before 0, or inf to forbid that side.
        late: The same after 0.

    Examples:
        >>> queue = stjax.theory.solve_linear(
        ...     demand=[[4.0]], spatial_cost=[[1.0]], reward=9.0, rate=2.0, sensitivity=1.0
        ... )
        >>> print(f"{queue.welfare:.3f} {queue.slots.end[0, 0]:.3f}")
        28.000 2.000
    """
    demand_side = DemandSide.of(demand, spatial_cost, reward, rate, sensitivity)
    dtype, types, stations = (
        demand_side.demand.dtype,
        demand_side.demand.shape[1],
        demand_side.spatial_cost.shape[1],
    )
    rates = ConstantRates(
        validation.for_each("rate", rate, stations, "stations", dtype),
        validation.for_each("sensitivity", sensitivity, types, "types", dtype),
        validation.scalar("early", early, dtype),
        validation.scalar("late", late, dtype),
    )
    validation.check(*rates.fields())
    return run(
        demand_side, rates, options, lambda result: LinearSolution(result, demand_side, rates)
    )
