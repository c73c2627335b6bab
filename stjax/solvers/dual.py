"""The dual objective as the solver meets it: both sides together, scaled and with shut pairs."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from stjax.kernels import tiled
from stjax.kernels.choice import Pairs, Scalar, Split
from stjax.kernels.dense import Dense, Detail, Survey
from stjax.kernels.devices import Devices
from stjax.kernels.tiled import Space
from stjax.model import validation
from stjax.model.problem import Market, Span, saturating_reward
from stjax.solvers.hessian import Hessian
from stjax.solvers.supply import AbstractSupply, Timetable

_HIDDEN = 0.05  # of a coarse level's grain: the least ε that hides it
_MAX_REHEARSALS = 10


class Local(NamedTuple):
    """F_ε around one η."""

    value: Scalar
    gradient: Pairs  # time-side flow minus space-side flow
    hessian: Hessian
    drift: Pairs  # ε ∂gradient/∂ε
    flow: Pairs  # of the space side
    spatial_cost: Pairs
    relaxed: Scalar  # the welfare of the plan, were its imbalance traded away at η
    imbalance: Scalar  # Σ |gradient|
    undecided: Scalar  # the demand that a change of η by about ε would send elsewhere
    noise: Scalar  # the imbalance that rounding alone leaves


class Dual(eqx.Module):
    space: Space
    supply: AbstractSupply
    survey: Survey
    valid: Bool[Array, ""]
    live: Bool[Array, "stations types"]
    demand: Scalar
    reward: Float[Array, "1 types"]  # less the excess
    excess: Scalar  # the part of an enormous reward that cannot change the plan
    spread: Scalar  # of the costs
    scale: Scalar  # the most that serving one unit can gain
    valued: bool = eqx.field(static=True)

    @staticmethod
    def of(
        market: Market, supply: AbstractSupply, devices: Devices, *, smoothed: bool, valued: bool
    ) -> "Dual":
        cheapest = supply.cheapest()
        reward = market.rewards
        space, survey = tiled.prepare(market, reward.max() - cheapest.min(), devices)
        if isinstance(supply, Timetable):
            time = Span.of(supply.temporal_cost, reward.max() - survey.span.low)
        else:
            time = Span.of(cheapest)
        enough, spread = saturating_reward(survey.span, time, cheapest.size)
        survey = survey._replace(
            span=survey.span._replace(forbids=survey.span.forbids | time.forbids)
        )
        excess = jnp.zeros_like(enough)
        if isinstance(supply, Timetable) and not smoothed:
            # Solving at a reward that is just enough keeps the costs clear of its rounding errors.
            excess = jnp.where(reward.min() > 2 * abs(enough), reward.min() - enough, 0)
            reward = jnp.where(excess > 0, (reward - reward.min()) + enough, reward)
        live = supply.live(reward - survey.nearest, smoothed=smoothed)
        scale = jnp.max(jnp.where(live, reward - survey.nearest - cheapest, 0))
        return Dual(
            space=space,
            supply=supply,
            survey=survey,
            valid=validation.obey(*market.fields(), *supply.fields()) & survey.valid,
            live=live,
            demand=market.demand.sum(),
            reward=reward,
            excess=excess,
            spread=spread,
            scale=jnp.where(scale > 0, scale, 1),
            valued=valued,
        )

    @property
    def reach(self) -> Pairs:
        """The most that a unit is worth on arrival at a station."""
        return self.reward - self.survey.nearest

    @property
    def resolution(self) -> Scalar:
        """The smallest ε that rounding errors in the scores leave meaningful."""
        return 2 * jnp.finfo(self.scale.dtype).eps * jnp.maximum(self.scale, abs(self.reward).max())

    def level(self, smoothing: Scalar) -> Int[Array, ""]:
        """The coarsest level of the demand whose graininess this ε still hides."""
        hidden = (smoothing >= _HIDDEN * self.survey.grain) & (smoothing >= 1e-6 * self.scale)
        return hidden.sum(dtype=jnp.int32)

    def offered(self, eta: Split) -> Split:
        """η as the time side takes it."""
        return Split(shut(self.live, eta.anchor), eta.nudge)

    def worth(self, eta: Split) -> Split:
        """Reward − η, as the space side takes it."""
        return Split(shut(self.live, self.reward - eta.anchor), -eta.nudge)

    @eqx.filter_jit  # traced once, however often its shape is asked for
    def expand(self, eta: Split, smoothing: Scalar, detail: Detail) -> Local:
        time = self.supply.respond(self.offered(eta), smoothing)
        space = self.space.moments(self.worth(eta), smoothing, detail, valued=self.valued)
        flow, gradient = space.flow.T, time.flow - space.flow.T
        hessian = Hessian.of(space.curvature, time.curvature, time.shared)
        net = self.reward * flow + eta.total * gradient - space.cost.T
        undecided = jnp.diagonal(space.curvature, axis1=1, axis2=2).T
        terms = jnp.stack([space.value.T, net, abs(gradient), undecided, flow])
        value, net, imbalance, undecided, served = terms.sum(axis=(1, 2))
        return Local(
            value=time.value + value,
            gradient=gradient,
            hessian=hessian,
            drift=time.drift - space.drift.T,
            flow=flow,
            spatial_cost=space.cost.T,
            relaxed=net - time.cost,
            imbalance=imbalance,
            undecided=undecided,
            noise=jnp.finfo(served.dtype).eps * served,
        )

    def predict(self, origin: Split, local: Local, eta: Split, smoothing: Scalar) -> Local:
        """The gradient and Hessian at `eta`, were the space side's flow linear about `origin`."""
        time = self.supply.respond(self.offered(eta), smoothing)
        gradient = time.flow - local.flow + local.hessian.in_space(eta.minus(origin) / smoothing)
        hessian = Hessian.of(local.hessian.by_type, time.curvature, time.shared)
        return local._replace(gradient=gradient, hessian=hessian, imbalance=abs(gradient).sum())

    def rehearsals(self, level: Int[Array, ""]) -> Int[Array, ""] | None:
        """How many steps on `predict` cost less than a pass at this level. None if none ever do."""
        if isinstance(self.space, Dense):
            return None
        stations, types = self.live.shape
        time_terms = types * sum(array.size for array in jax.tree.leaves(self.supply))
        step = time_terms + stations * types * (stations + types)
        points = self.space.points_by_level
        counts = [min(count * types // step, _MAX_REHEARSALS) for count in points]
        return jnp.asarray(counts, jnp.int32)[level] if counts[0] else None


def shut(live: Bool[Array, "stations types"], values: Pairs) -> Pairs:
    return jnp.where(live, values, -jnp.inf)
