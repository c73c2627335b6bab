"""Solve with smaller rewards where enormous ones would drown the costs in rounding errors.

Take the highest cost and the rewards above it, in order. Once the gap between two neighbours is
wider than any change in cost could make up, it only sets a priority, and widening it further leaves
the best plan as it is. So such gaps are narrowed for the solve, and η is restored afterwards.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from stjax.kernels.choice import Pairs, Scalar
from stjax.model.ranges import CostRange, dearest_and_step
from stjax.solvers.supply import Live

ByType = Float[Array, " types"]

# Restoring η takes a dense pass, so gaps are narrowed only where the rewards' rounding errors would
# exceed this share of the costs. That is at twice the costs in float32, and 4,500 times in float64.
_NOTICEABLE = 1e-12


class Narrowing(NamedTuple):
    """The narrowed rewards, with what is needed to undo the narrowing."""

    reward: ByType
    excess: ByType  # the true reward less the narrowed one
    cut: ByType  # what was taken from the gap below each reward; equal rewards count once
    width: Scalar  # of a narrowed gap
    step: Scalar  # the most that moving one unit can add to its cost
    forbids: Bool[Array, ""]  # whether some pairs may be forbidden


def narrow(reward: ByType, space: CostRange, time: CostRange, pairs: int) -> Narrowing:
    dearest, step = dearest_and_step(space, time)
    forbids = space.forbids | time.forbids
    width = step * jnp.where(forbids, pairs + 2, 1.25)

    index = jnp.arange(len(reward))
    own, other = reward[:, None], reward[None]
    below = (other < own) | ((other == own) & (index[None] < index[:, None]))
    gap = jnp.maximum(reward - jnp.where(below, jnp.maximum(other, dearest), dearest).max(1), 0)
    wide = gap > max(2.0, _NOTICEABLE / float(jnp.finfo(reward.dtype).eps)) * (abs(dearest) + width)
    # Adding up what is kept avoids the cancellation that subtracting the cuts would suffer.
    kept = dearest + jnp.where(other <= own, jnp.where(wide, width, gap)[None], 0).sum(axis=1)
    narrowed = jnp.where(jnp.any(wide[None] & (other <= own), axis=1), kept, reward)
    cut = jnp.where(wide, gap - width, 0)
    return Narrowing(narrowed, reward - narrowed, cut, width, step, forbids)


def restore(
    narrowing: Narrowing, eta: Pairs, live: Live, space: CostRange, demand: ByType, capacity: Scalar
) -> Pairs:
    """The η that the true rewards call for: it rises by the cut of each gap that it lies above."""
    reward = narrowing.reward
    # With forbidden pairs, some stations may be short of capacity and others of demand. A narrowed
    # gap is wide enough to leave a hole between their values of η that no cost can bridge.
    low, high = reward - narrowing.width - space.high, reward - space.low
    ladder = jnp.sort(jnp.where(live, eta, -jnp.inf).ravel())
    end = jnp.full(1, jnp.inf, eta.dtype)
    ladder = jnp.concatenate([-end, ladder, end])
    ladder = jnp.clip(ladder[None], low[:, None], high[:, None])
    holes = jnp.diff(ladder, axis=1)
    hole = jnp.where(holes == holes.max(axis=1, keepdims=True), ladder[:, :-1], jnp.inf).min(axis=1)
    # Otherwise all of η rises, if the types above the gap cannot all be served.
    scarce = capacity < jnp.where(reward[None] >= reward[:, None], demand[None], 0).sum(axis=1)
    rises = jnp.where(narrowing.forbids, eta[..., None] > hole[None, None], scarce[None, None])
    return eta + jnp.where(rises, narrowing.cut[None, None], 0).sum(axis=-1)
