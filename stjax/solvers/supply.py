"""The time side of the objective: what stations can offer at given η.

The solver sees only `AbstractSupply`. Fixed capacity is here; capacity under a budget and constant
rates without a time grid are the other two kinds.
"""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from stjax.kernels import choice
from stjax.kernels.choice import Choice, Pairs, Scalar, Split
from stjax.model.validation import COST, MASS, Field

Slots = Float[Array, "stations periods"]


class Response(NamedTuple):
    """The smoothed time sum around one η. Second derivatives are multiplied by ε."""

    value: Scalar
    flow: Pairs
    cost: Scalar
    drift: Pairs  # ε ∂flow/∂ε
    curvature: Float[Array, "stations types types"]
    shared: Pairs | None = None  # v, if the curvature also loses a global v vᵀ


class Service(NamedTuple):
    """A feasible use of the stations."""

    flow: Pairs
    cost: Scalar
    schedule: Float[Array, "stations types periods"] | None = None
    scale: Float[Array, " stations"] | None = None  # where capacity is a decision
    budget_value: Scalar | None = None


class AbstractSupply(eqx.Module):
    """A convex function of η, with its smoothing and its primal. η is −inf at shut pairs."""

    @abc.abstractmethod
    def fields(self) -> list[Field]:
        """The inputs and their rules."""

    @abc.abstractmethod
    def cheapest(self) -> Pairs:
        """The least temporal cost at which each pair can be served; inf if it cannot."""

    def live(self, reach: Pairs, *, smoothed: bool) -> Bool[Array, "stations types"]:
        """Which pairs can carry flow, if a unit is worth at most `reach` on arrival."""
        margin = reach - self.cheapest()
        return margin > (-jnp.inf if smoothed else 0)

    @abc.abstractmethod
    def bound(self, eta: Pairs) -> Scalar:
        """The unsmoothed time sum."""

    @abc.abstractmethod
    def respond(self, eta: Split, smoothing: Scalar) -> Response:
        """The smoothed time sum and its derivatives."""

    @abc.abstractmethod
    def serve(self, eta: Split, smoothing: Scalar, wanted: Pairs | None, *, trim: bool) -> Service:
        """The smoothed plan, scaled down where it offers more than the `wanted` flow."""

    @abc.abstractmethod
    def timetable(self, service: Service) -> "Timetable | None":
        """The capacity by period that `service` runs on, if there are periods."""

    @abc.abstractmethod
    def marginals(self, service: Service, prices: Slots | None) -> Self:
        """The gradient of optimal welfare in this supply's own arrays."""


class Timetable(AbstractSupply):
    """A fixed capacity in each period."""

    capacity: Slots
    temporal_cost: Float[Array, "types periods"]

    def fields(self) -> list[Field]:
        return [
            Field("capacity", self.capacity, MASS),
            Field("temporal_cost", self.temporal_cost, COST),
        ]

    def scores(self, eta: Pairs) -> Float[Array, "stations types periods"]:
        return eta[:, :, None] - self.temporal_cost[None]

    def choose(self, eta: Split, smoothing: Scalar) -> Choice:
        return choice.choose(self.scores(eta.anchor), eta.nudge, smoothing)

    def prices(self, eta: Pairs, smoothing: Scalar | None = None) -> Slots:
        if smoothing is None:
            return choice.best(self.scores(eta))
        return self.choose(Split.of(eta), smoothing).value

    def asking(self, prices: Slots) -> Pairs:
        """The least that a type can pay at a station, in temporal cost plus price."""
        return jnp.min(self.temporal_cost[None] + prices[:, None], axis=-1)

    def cheapest(self) -> Pairs:
        return self.asking(jnp.where(self.capacity > 0, jnp.zeros_like(self.capacity), jnp.inf))

    def bound(self, eta: Pairs) -> Scalar:
        return jnp.sum(self.capacity * self.prices(eta))

    def respond(self, eta: Split, smoothing: Scalar) -> Response:
        chosen = self.choose(eta, smoothing)
        sums = choice.moments(chosen, self.capacity, self.temporal_cost[None], valued=True)
        return Response(sums.value.sum(), sums.flow, sums.cost.sum(), sums.drift, sums.curvature)

    def serve(self, eta: Split, smoothing: Scalar, wanted: Pairs | None, *, trim: bool) -> Service:
        schedule = self.capacity[:, None] * self.choose(eta, smoothing).share
        if wanted is not None:
            schedule *= kept(schedule.sum(axis=-1), wanted)[..., None]
        return self.service(schedule)

    def service(self, schedule: Float[Array, "stations types periods"]) -> Service:
        cost = choice.charge(schedule, self.temporal_cost[None]).sum()
        return Service(schedule.sum(axis=-1), cost, schedule)

    def timetable(self, service: Service) -> "Timetable":
        return self

    def marginals(self, service: Service, prices: Slots | None) -> "Timetable":
        assert prices is not None and service.schedule is not None
        return Timetable(prices, -service.schedule.sum(axis=0))


def kept(flow: Pairs, limit: Pairs) -> Pairs:
    """The factor that brings `flow` down to `limit`."""
    return jnp.where(flow > limit, limit / flow, 1)
