"""The smoothed dual objective F_ε as the solver meets it: both sums together."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from stjax.kernels.choice import Pairs, Scalar, TwoPart
from stjax.kernels.devices import Devices
from stjax.kernels.space import PROBE_REACH, AbstractSpace, CostSummary, Resolution
from stjax.model import validation
from stjax.model.demand import DemandSide
from stjax.model.ranges import dearest_and_step
from stjax.runtime.memory import Workload
from stjax.solvers import rewards
from stjax.solvers.hessian import Hessian
from stjax.solvers.rewards import Narrowing
from stjax.solvers.supply import AbstractSupply, Live, Service, shut


class Inputs(NamedTuple):
    """Everything that a solve can be differentiated in."""

    demand_side: DemandSide
    supply: AbstractSupply
    smoothing: Scalar | None

    @property
    def workload(self) -> Workload:
        return Workload.of(self.demand_side, self.supply.periods)


class Iterate(NamedTuple):
    """Where F_ε is taken."""

    eta: TwoPart
    smoothing: Scalar
    resolution: Resolution
    earlier: PyTree = None  # the supply's decision at the ε before, which its smoothing favours


class Linearisation(NamedTuple):
    """F_ε and its derivatives at one iterate."""

    value: Scalar
    gradient: Pairs  # the flow that stations offer, less the flow that demand wants
    hessian: Hessian
    gradient_slope: Pairs  # ε ∂gradient/∂ε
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

    @staticmethod
    def of(inputs: Inputs, devices: Devices, *, valued: bool) -> "Dual":
        demand_side, supply, smoothing = inputs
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
        )

    @property
    def least_smoothing(self) -> Scalar:
        """The smallest ε that rounding errors in the scores leave meaningful."""
        return 2 * jnp.finfo(self.scale.dtype).eps * jnp.maximum(self.scale, abs(self.reward).max())

    def offered(self, eta: TwoPart) -> TwoPart:
        """η as the time side takes it."""
        return TwoPart(shut(self.live, eta.hi), eta.lo)

    def net_reward(self, eta: TwoPart) -> TwoPart:
        """Reward − η, as the space side takes it."""
        return TwoPart(shut(self.live, self.reward - eta.hi), -eta.lo)

    @eqx.filter_jit  # so that it is traced once, however often its shapes are asked for
    def linearise(self, at: Iterate, probe: Pairs) -> Linearisation:
        """One pass over the demand, which also takes the unsmoothed space sum at a nearby η."""
        eta, smoothing, resolution, earlier = at
        time = self.supply.sums(self.offered(eta), smoothing, earlier)
        net_probe = shut(self.live, self.reward - probe)
        space = self.space.sums(self.net_reward(eta), smoothing, net_probe, resolution)
        if self.supply.pace.reach > PROBE_REACH and not self.space.always_exact:
            # That pass saw only the stations near the best at η, so the probe needs its own.
            passes = partial(self.space.value, net_probe), lambda: space.probed
            space = space._replace(probed=jax.lax.cond(resolution.level == 0, *passes))
        wanted = space.moments
        return Linearisation(
            value=time.value + space.value,
            gradient=time.offer.flow - wanted.flow,
            hessian=Hessian(space.curvature, time.curvature),
            gradient_slope=time.flow_slope - wanted.flow_slope,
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
        self, origin: Iterate, known: Linearisation, eta: TwoPart, smoothing: Scalar
    ) -> Linearisation:
        """The derivatives at (η, ε) without a pass, as if the wanted flow were linear in both."""
        earlier = self.earlier(origin, known, smoothing)
        time = self.supply.sums(self.offered(eta), smoothing, earlier)
        ratio = smoothing / origin.smoothing
        wanted = known.wanted + (ratio - 1) * known.wanted_slope
        wanted -= known.hessian.by_type(eta.minus(origin.eta) / origin.smoothing)
        return known._replace(
            gradient=time.offer.flow - wanted,
            hessian=Hessian(known.hessian.by_type.times(ratio), time.curvature),
            gradient_slope=time.flow_slope - ratio * known.wanted_slope,
        )
