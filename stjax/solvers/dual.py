"""The smoothed dual objective F_ε as the solver meets it: all of its sums together."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from stjax.kernels.choice import Blur, Pairs, Scalar, TwoPart
from stjax.kernels.devices import Devices
from stjax.kernels.space import PROBE_REACH, AbstractSpace, CostSummary, Resolution
from stjax.model import validation
from stjax.model.demand import DemandSide
from stjax.model.ranges import dearest_and_step
from stjax.model.sharing import Sharing
from stjax.runtime.memory import Workload
from stjax.solvers import rewards
from stjax.solvers.hessian import Hessian
from stjax.solvers.rewards import Narrowing
from stjax.solvers.shared import with_sharing
from stjax.solvers.shared_hessian import SharedHessian
from stjax.solvers.supply import AbstractSupply, Live, Service, TimeSums, Unknowns, shut


class Inputs(NamedTuple):
    """Everything that a solve can be differentiated in."""

    demand_side: DemandSide
    supply: AbstractSupply
    smoothing: Scalar | None
    sharing: Sharing | None = None

    @property
    def time_side(self) -> AbstractSupply:
        return with_sharing(self.supply, self.sharing)

    @property
    def workload(self) -> Workload:
        shared = self.sharing and self.sharing.size
        return Workload.of(self.demand_side, self.supply.periods)._replace(shared=shared)


class Iterate(NamedTuple):
    """Where F_ε is taken."""

    unknowns: TwoPart
    smoothing: Scalar
    resolution: Resolution
    earlier: PyTree = None  # the supply's decision at the ε before, which its smoothing favours


class Linearisation(NamedTuple):
    """F_ε and its derivatives at one iterate."""

    value: Scalar
    gradient: Unknowns  # the flow that stations offer, less the flow that demand wants
    hessian: Hessian | SharedHessian
    gradient_slope: Unknowns  # ε ∂gradient/∂ε
    offer: Service
    wanted: Pairs
    wanted_slope: Pairs  # ε ∂wanted/∂ε
    spatial_cost: Pairs  # of the wanted flow
    space_bound: Scalar  # the unsmoothed space sum at the probe

    @property
    def imbalance(self) -> Scalar:
        return abs(self.gradient).sum()


class Dual(eqx.Module):
    """A problem prepared for solving: its passes, its live pairs and its scales."""

    space: AbstractSpace
    supply: AbstractSupply
    costs: CostSummary
    valid: Bool[Array, ""]
    live: Live
    demand: Float[Array, " types"]
    reward: Float[Array, "1 types"]  # after narrowing
    narrowing: Narrowing | None
    scale: Scalar  # the most that serving one unit can gain
    spread: Scalar  # of the costs, or `scale` if that is smaller
    noise: Blur | None

    @staticmethod
    def of(inputs: Inputs, devices: Devices, *, valued: bool) -> "Dual":
        demand_side, supply, smoothing = inputs.demand_side, inputs.time_side, inputs.smoothing
        cheapest, reward = supply.cheapest(), demand_side.rewards
        ceiling = reward.max() - cheapest.min()
        space, costs = supply.passes(demand_side, ceiling, devices, valued=valued)
        time_range = supply.cost_range(reward.max() - costs.range.low)
        narrowing = None
        if smoothing is None and supply.fixed_capacity() is not None:
            narrowing = rewards.narrow(reward[0], costs.range, time_range, cheapest.size)
            reward = narrowing.reward[None]
        live = supply.live(reward - costs.nearest, smoothed=smoothing is not None)
        scale = jnp.max(jnp.where(live, reward - costs.nearest - cheapest, 0))
        if demand_side.noise is not None:
            scale = jnp.maximum(scale, demand_side.noise.max())
        scale = jnp.where(scale > 0, scale, 1)
        valid = validation.obey(*demand_side.fields(), *supply.fields())
        return Dual(
            space=space,
            supply=supply,
            costs=costs,
            valid=valid & (costs.range.high < jnp.inf),
            live=live,
            demand=demand_side.demand.sum(axis=0),
            reward=reward,
            narrowing=narrowing,
            scale=scale,
            spread=jnp.minimum(dearest_and_step(costs.range, time_range)[1], scale),
            noise=demand_side.noise,
        )

    @property
    def least_smoothing(self) -> Scalar:
        """The smallest ε that rounding errors in the scores leave meaningful."""
        return 2 * jnp.finfo(self.scale.dtype).eps * jnp.maximum(self.scale, abs(self.reward).max())

    def blur(self, smoothing: Scalar) -> Blur:
        """The points' ε, which falls with that of the periods until it meets the noise."""
        return smoothing if self.noise is None else jnp.maximum(smoothing, self.noise)

    def time_sums(self, at: TwoPart, smoothing: Scalar, earlier: PyTree) -> TimeSums:
        eta, supply = self.supply.fix(at)
        return supply.sums(TwoPart(shut(self.live, eta.hi), eta.lo), smoothing, earlier)

    def time_bound(self, at: Unknowns) -> Scalar:
        eta, prices = self.supply.split(at)
        return self.supply.priced(prices).bound(shut(self.live, eta))

    def net_reward(self, at: TwoPart) -> TwoPart:
        """Reward − η, as the space side takes it."""
        eta, _ = self.supply.fix(at)
        return TwoPart(shut(self.live, self.reward - eta.hi), -eta.lo)

    @eqx.filter_jit  # so that it is traced once, however often its shapes are asked for
    def linearise(self, at: Iterate, probe: Unknowns) -> Linearisation:
        """One pass over the demand, which also takes the unsmoothed space sum at a nearby η."""
        unknowns, smoothing, resolution, earlier = at
        time, join = self.time_sums(unknowns, smoothing, earlier), self.supply.join
        net_probe = shut(self.live, self.reward - self.supply.split(probe)[0])
        space = self.space.sums(
            self.net_reward(unknowns), self.blur(smoothing), net_probe, resolution
        )
        if self.noise is not None:
            space = space.held(smoothing, self.noise)
        if self.supply.pace.reach > PROBE_REACH and not self.space.always_exact:
            # That pass saw only the stations near the best at η, so the probe needs its own.
            passes = partial(self.space.value, net_probe), lambda: space.probed
            space = space._replace(probed=jax.lax.cond(resolution.level == 0, *passes))
        wanted = space.moments
        return Linearisation(
            value=time.value + space.value,
            gradient=join(time.offer.flow - wanted.flow, time.spare),
            hessian=time.curvature.with_space(space.curvature),
            gradient_slope=join(time.flow_slope - wanted.flow_slope, time.spare_slope),
            offer=time.offer,
            wanted=wanted.flow,
            wanted_slope=wanted.flow_slope,
            spatial_cost=wanted.cost,
            space_bound=space.probed,
        )

    def earlier(self, at: Iterate, local: Linearisation, smoothing: Scalar) -> PyTree:
        """`Iterate.earlier` at another ε. Where ε falls, it becomes this iterate's decision."""
        if at.earlier is None:
            return None
        latest = self.supply.serve(local.offer, local.wanted, smoothed=False).decision
        return jax.tree.map(partial(jnp.where, smoothing < at.smoothing), latest, at.earlier)

    def predict(
        self, origin: Iterate, known: Linearisation, unknowns: TwoPart, smoothing: Scalar
    ) -> Linearisation:
        """The derivatives without a pass, as if the wanted flow were linear in η and ε."""
        earlier = self.earlier(origin, known, smoothing)
        time, join = self.time_sums(unknowns, smoothing, earlier), self.supply.join
        ratio = smoothing / origin.smoothing
        moved, _ = self.supply.split(unknowns.minus(origin.unknowns))
        wanted = known.wanted + (ratio - 1) * known.wanted_slope
        wanted -= known.hessian.by_type(moved / origin.smoothing)
        return known._replace(
            gradient=join(time.offer.flow - wanted, time.spare),
            hessian=time.curvature.with_space(known.hessian.by_type.times(ratio)),
            gradient_slope=join(time.flow_slope - ratio * known.wanted_slope, time.spare_slope),
        )
