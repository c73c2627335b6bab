"""What the solver asks of the space sum of (STB-D).

The argument `net_reward` is always reward − η, with −inf at (station, type) pairs that are shut.
"""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from stjax.kernels.choice import Moments, Pairs, Scalar, TwoPart
from stjax.model.ranges import CostRange
from stjax.model.spatial import SpatialCost

# A pass also finds the unsmoothed sum at a second η, up to this many ε away. That is half of the
# margin within which an exact pass keeps its stations, so the best one is still among them.
PROBE_REACH = 6.0


class CostSummary(NamedTuple):
    """What the solver must know of the spatial costs before it starts."""

    nearest: Pairs  # at most the cost of reaching any demand of the type; inf if none is in reach
    range: CostRange
    coarsening_error: Float[Array, " levels"]  # in units of cost, for each coarse level

    def merged(self) -> "CostSummary":
        """Combine the summaries that are stacked along the leading axis."""
        error = self.coarsening_error.mean(axis=0)
        return CostSummary(self.nearest.min(axis=0), self.range.merged(), error)


class Resolution(NamedTuple):
    """How closely a pass follows the demand. Only an exact pass gives a plan and a bound."""

    level: Int[Array, ""]  # 0 is the demand itself, and each level above has fewer points
    exact: Bool[Array, ""]  # otherwise small shares are dropped; needs level 0


class SpaceSums(NamedTuple):
    """The result of one pass."""

    moments: Moments  # with types as the leading axis
    value: Scalar  # the smoothed sum
    probed: Scalar  # the unsmoothed sum at the probe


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
        self, net_reward: TwoPart, smoothing: Scalar, probe: Pairs, resolution: Resolution
    ) -> SpaceSums:
        """All that one step needs. `probe` is within `PROBE_REACH` ε of `net_reward`."""

    @abc.abstractmethod
    def value(self, net_reward: Pairs) -> Scalar:
        """The unsmoothed space sum, Σ μ·(max net_reward − δ)⁺."""

    @abc.abstractmethod
    def surplus(self, net_reward: Pairs, smoothing: Scalar | None) -> Float[Array, "points types"]:
        """What a unit of demand gains from its best station, or zero."""

    @abc.abstractmethod
    def cost_gradient(self, net_reward: TwoPart, smoothing: Scalar, scale: Pairs) -> SpatialCost:
        """The gradient of a plan's spatial cost in the cost's own arrays, the plan held fixed.

        The plan is the soft choice, with each pair's flow multiplied by `scale`.
        """
