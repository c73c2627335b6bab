"""Constant rates and two-piece linear costs (`prop:finite_linear`), solved with no time grid.

A station serves its types in nested intervals around time 0, the most sensitive innermost. With
A_jk = min(s_j, s_k) and β = 2bh/(b + h), flows q at a rate c cost β·qᵀAq/(4c), and the time sum of
(STB-D) becomes the quadratic (c/β)·ηᵀA⁻¹η. The space side and the solver are the usual ones.

With a budget, let Z_i be station i's quadratic if it were given all the money. The time sum is then
max_i Z_i, as in the paper's (CA), and the multipliers of that maximum are the shares of the money.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from stjax.kernels.choice import Pairs, Scalar, TwoPart
from stjax.model.validation import POSITIVE, Field, Rule
from stjax.solvers.hessian import TimeCurvature
from stjax.solvers.supply import AbstractSupply, ByStation, Service, Slots, TimeSums

_SLOPE = Rule("positive, or inf to forbid that side", lambda x: x > 0)
_EITHER = Rule("finite: one side of time 0 must be allowed", lambda x: x < jnp.inf)
_APART = Rule("positive: merge types of equal sensitivity", lambda x: x > 0)
_FARTHEST = 20.0  # log odds that the earlier shares may give, so that a station can come back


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
        # The unit cost at a type's far ends. A budget may leave a station no rate, and no flow.
        outer = flow[:, order].cumsum(axis=1) / _nonzero(self._throughput)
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


class BoughtRates(AbstractSupply):
    """Station i serves at `scale[i] * profile.rate[i]`, where Σ unit_cost·scale = budget.

    The decision of a service is each station's share of the budget.
    """

    profile: ConstantRates
    budget: Scalar
    unit_cost: ByStation

    def fields(self) -> list[Field]:
        own = (Field(name, getattr(self, name), POSITIVE) for name in ("budget", "unit_cost"))
        return [*self.profile.fields(), *own]

    def bought(self, share: ByStation | float) -> ConstantRates:
        rate = self.profile.rate * share * self.budget / self.unit_cost
        return dataclasses.replace(self.profile, rate=rate)

    def _service(self, flow: Pairs, share: ByStation) -> Service:
        cost = self.bought(1.0)._service(flow).cost / _nonzero(share)[:, None]
        return Service(flow, cost, decision=share)

    @property
    def periods(self) -> int:
        return 1

    def cheapest(self) -> Pairs:
        return self.profile.cheapest()

    def live(self, best_net_reward: Pairs, *, smoothed: bool) -> Bool[Array, "stations types"]:
        return self.profile.live(best_net_reward, smoothed=smoothed)

    def bound(self, eta: Pairs) -> Scalar:
        whole = self.bought(1.0)
        return whole._service(whole._flow(eta)).cost.sum(axis=1).max()

    def sums(self, eta: TwoPart, smoothing: Scalar, earlier: ByStation | None = None) -> TimeSums:
        """The square of a soft maximum of the norms √Z_i, which move with η at a bounded rate.

        It favours the `earlier` shares, so that the Z_i meet as soon as the shares have settled.
        """
        whole = self.bought(1.0)
        alone, hi, lo = whole.sums(eta, smoothing), whole._flow(eta.hi), whole._flow(eta.lo)
        coarse, fine = whole._service(hi).cost.sum(axis=1), jnp.sum((hi + lo / 2) * eta.lo, axis=1)
        top = jax.lax.stop_gradient(coarse.max())
        favour = 0 * coarse if earlier is None else jnp.maximum(jnp.log(earlier), -_FARTHEST)

        def soften(width: Scalar) -> tuple[ByStation, tuple[ByStation, ByStation, Scalar]]:
            norm, largest = jnp.sqrt(coarse + fine + width**2), jnp.sqrt(top + width**2)
            lead = ((coarse - top) + fine) / (norm + largest) / width + jax.nn.log_softmax(favour)
            soft, odds = largest + width * jax.nn.logsumexp(lead), jax.nn.softmax(lead)
            return odds * soft / norm, (odds, norm, soft)

        # A change of ε in η moves a norm by about this much.
        width = smoothing * jnp.sqrt(whole.bound(jnp.ones_like(hi)) / len(hi))
        weight, change, (odds, norm, soft) = jax.jvp(soften, (width,), (width,), has_aux=True)
        # The Hessian in Z is a diagonal less a matrix of rank one. Neither is negative.
        own = weight / (2 * norm) * jnp.maximum(1 / width - 1 / norm, 0)
        shared = (odds / norm) ** 2 / 2 * jnp.maximum(soft / width - 1, 0)
        own, shared = (jnp.sqrt(smoothing * x)[:, None] * alone.offer.flow for x in (own, shared))
        assert isinstance(alone.curvature, TimeCurvature)
        return TimeSums(
            value=soft**2 - width**2,
            offer=self._service(weight[:, None] * alone.offer.flow, weight / weight.sum()),
            flow_slope=change[:, None] * alone.offer.flow,
            curvature=TimeCurvature(weight[:, None, None] * alone.curvature.blocks).plus(
                own, shared[None]
            ),
        )

    def serve(self, offer: Service, wanted: Pairs | None, *, smoothed: bool) -> Service:
        if wanted is None:
            return offer
        if smoothed:
            return self._service(jnp.where(offer.decision[:, None] > 0, wanted, 0), offer.decision)
        # Costs K_i/share_i are least in sum where the shares are in proportion to √K_i.
        need = jnp.sqrt(self.bought(1.0)._service(wanted).cost.sum(axis=1))
        need = jnp.where(need.any(), need, 1)
        return self._service(wanted, need / need.sum())

    def timetable(self, service: Service) -> None:
        return None

    def marginals(self, service: Service, prices: Slots | None) -> "BoughtRates":
        return jax.grad(lambda own: -own._service(service.flow, service.decision).cost.sum())(self)


def _nonzero(divisor: Array) -> Array:
    return jnp.where(divisor > 0, divisor, 1)


def _steps(values: Float[Array, "rows types"]) -> Float[Array, "rows types"]:
    return values - jnp.pad(values[:, 1:], ((0, 0), (0, 1)))
