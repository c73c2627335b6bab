"""What the solver asks of the space sum of (STB-D).

The argument `net_reward` is always reward − η, with −inf at (station, type) pairs that are shut.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from stjax.kernels import choice
from stjax.kernels.choice import Blur, Moments, Pairs, Scalar, TwoPart
from stjax.kernels.curvature import Blocks, Curvature, Graph
from stjax.kernels.devices import Devices
from stjax.kernels.neighbours import Table
from stjax.model.ranges import CostRange
from stjax.model.spatial import SpatialCost
from stjax.model.travel import Travel

# A pass also finds the unsmoothed sum at a second η, up to this many ε away. That is half of the
# margin within which an exact pass keeps its stations, so the best one is still among them.
PROBE_REACH = 6.0


# A gradient in the cost's own arrays, and in the travel weights if there are any.
CostGradient = tuple[SpatialCost, Float[Array, " types"] | None]


class CostSummary(NamedTuple):
    """What the solver must know of the spatial costs before it starts."""

    nearest: Pairs  # at most the cost of reaching any demand of the type; inf if none is in reach
    range: CostRange
    coarsening_error: Float[Array, " levels"]  # in units of cost, for each coarse level

    def merged(self) -> "CostSummary":
        """Combine the summaries that are stacked along the leading axis."""
        error = self.coarsening_error.mean(axis=0)
        return CostSummary(self.nearest.min(axis=0), self.range.merged(), error)

    def paid(self, travel: Travel) -> "CostSummary":
        """The same for what the types pay, given the summary of the spatial costs themselves."""
        # A bound that is a rounding error above the limit may belong to a trip within it.
        slack = 1 - 64 * jnp.finfo(self.nearest.dtype).eps
        lenient = travel if travel.limit is None else travel._replace(limit=travel.limit / slack)
        error = self.coarsening_error * (1 if travel.weight is None else travel.weight.mean())
        return CostSummary(lenient.at(None).paid(self.nearest), travel.range(self.range), error)


class Resolution(NamedTuple):
    """How closely a pass follows the demand. Only an exact pass gives a plan and a bound."""

    level: Int[Array, ""]  # 0 is the demand itself, and each level above has fewer points
    exact: Bool[Array, ""]  # otherwise small shares are dropped; needs level 0
    samples: Int[Array, ""] | int = 1  # how many are averaged, where the Hessian is sampled


class PartialSums(NamedTuple):
    """One device's part of a pass."""

    moments: Moments  # by station and type
    value: Scalar  # the smoothed sum
    probed: Scalar  # the unsmoothed sum at the probe
    coupling: Float[Array, "types stations stations"] | None
    table: Table | None  # in its place, among many stations


class SpaceSums(NamedTuple):
    """The result of one pass."""

    moments: Moments
    value: Scalar
    probed: Scalar
    curvature: Curvature

    @staticmethod
    def of(parts: PartialSums, devices: Devices, tangent: Pairs) -> "SpaceSums":
        """Combine the devices' parts, which are stacked along the leading axis.

        A pass that samples its Hessian takes the flow's slope along the last `tangent`, exactly.
        The sample then turns that into the slope at a fixed η. So its error cancels along that
        tangent, and a step suffers only from the error along the tangent's change.
        """
        moments, value, probed, coupling = devices.merge(parts[:4])
        if parts.table is None:
            blocks = choice.curvature(coupling, moments.opt_out_curvature.T)
            return SpaceSums(moments, value, probed, Blocks(blocks))
        weight, key, salt = parts.table
        highest = devices.merge((key, salt), jnp.maximum)
        edges = Table(devices.merge(weight), *highest).edges(value.dtype)
        graph = Graph.of(edges, moments.opt_out_curvature, moments.diagonal)
        moments = moments._replace(flow_slope=moments.flow_slope + graph(tangent))
        return SpaceSums(moments, value, probed, graph)

    def held(self, smoothing: Scalar, noise: Blur) -> "SpaceSums":
        """Sums that were taken at max(ε, noise), with their derivatives in units of ε."""
        slope = jnp.where(smoothing > noise, self.moments.flow_slope, 0)
        return self._replace(
            moments=self.moments._replace(flow_slope=slope),
            curvature=self.curvature.times(jnp.minimum(smoothing / noise, 1)),
        )


def tangent_of(
    net_reward: TwoPart, probe: Float[Array, "*pairs"], smoothing: Blur
) -> Float[Array, "*pairs"]:
    """The dη/dε that leads to the probe at ε = 0. It is zero at pairs that are shut."""
    return jnp.where(probe > -jnp.inf, (probe - net_reward.hi - net_reward.lo) / smoothing, 0)


class AbstractSpace(eqx.Module):
    """A way to pass over the demand."""

    @property
    @abc.abstractmethod
    def terms_by_level(self) -> list[int]:
        """About how many (point, type, station) terms a pass evaluates, from level 0 up."""

    @property
    @abc.abstractmethod
    def always_exact(self) -> bool:
        """Whether `sums` ignores its resolution."""

    @abc.abstractmethod
    def sums(
        self, net_reward: TwoPart, smoothing: Blur, probe: Pairs, resolution: Resolution
    ) -> SpaceSums:
        """All that one step needs. `probe` is within `PROBE_REACH` ε of `net_reward`."""

    @abc.abstractmethod
    def value(self, net_reward: Pairs) -> Scalar:
        """The unsmoothed space sum, Σ μ·(max net_reward − δ)⁺."""

    @abc.abstractmethod
    def surplus(self, net_reward: Pairs, smoothing: Blur | None) -> Float[Array, "points types"]:
        """What a unit of demand gains from its best station, or zero."""

    @abc.abstractmethod
    def cells(self, net_reward: Pairs) -> Int[Array, "points types"]:
        """The best station of each unit of demand, or -1 if none is worth the trip."""

    @abc.abstractmethod
    def cost_gradient(self, net_reward: TwoPart, smoothing: Blur, scale: Pairs) -> CostGradient:
        """The gradient of a plan's spatial cost, the plan held fixed.

        The plan is the soft choice, with each pair's flow multiplied by `scale`.
        """
