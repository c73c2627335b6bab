"""The one operation behind both sums of (STB-D): weighted items choose an option, or opt out.

In space the items are points and the options are stations. In time the items are periods and the
options are types. Items lie along the last axis, so that it is the one that gets vectorised.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
Pairs = Float[Array, "stations types"]

# exp(-1000) is exactly zero. Clamping there keeps a forbidden option's inf out of derivatives.
_UNDERFLOW = 1000.0


class Split(NamedTuple):
    """A value held as `anchor + nudge`, with the nudge no larger than the smoothing ε.

    Shares depend on a score divided by ε, so one rounding error in η moves them by ulp(η)/ε. With
    the anchor held still those errors are a fixed, tiny change of the costs, and the nudge can
    balance the flows to full precision.
    """

    anchor: Pairs
    nudge: Pairs

    @staticmethod
    def of(value: Pairs) -> "Split":
        return Split(value, jnp.zeros_like(value))

    @property
    def total(self) -> Pairs:
        return self.anchor + self.nudge

    def minus(self, other: "Split") -> Pairs:
        return (self.anchor - other.anchor) + (self.nudge - other.nudge)

    def moved(self, step: Pairs, smoothing: Scalar) -> "Split":
        nudge = self.nudge + step
        anchor = jnp.where(abs(nudge) > smoothing, self.anchor + nudge, self.anchor)
        return Split(anchor, nudge - (anchor - self.anchor))


def best(score: Float[Array, "*batch options items"]) -> Float[Array, "*batch items"]:
    """(max score)⁺."""
    top = jnp.max(score, axis=-2)
    return jnp.where(top > 0, top, 0)


class Choice(NamedTuple):
    """Each item's softmax over its options and opting out."""

    share: Float[Array, "*batch options items"]
    idle: Float[Array, "*batch items"]
    exponent: Float[Array, "*batch options items"]
    idle_exponent: Float[Array, "*batch items"]
    peak: Float[Array, "*batch items"]
    premium: Float[Array, "*batch items"]

    @property
    def value(self) -> Float[Array, "*batch items"]:
        """ε·log(1 + Σ exp(score/ε))."""
        return self.peak + self.premium


def choose(
    score: Float[Array, "*batch options items"],
    nudge: Float[Array, "*batch options"],
    smoothing: Scalar,
) -> Choice:
    """The soft choice on `score + nudge`."""
    peak = jax.lax.stop_gradient(best(score))
    floor = jax.lax.stop_gradient(-_UNDERFLOW * smoothing)
    exponent = jnp.maximum(score - peak[..., None, :] + nudge[..., None], floor) / smoothing
    idle_exponent = jnp.maximum(-peak, floor) / smoothing
    weight, idle_weight = jnp.exp(exponent), jnp.exp(idle_exponent)
    total = weight.sum(axis=-2) + idle_weight
    inverse = 1 / total
    return Choice(
        share=weight * inverse[..., None, :],
        idle=idle_weight * inverse,
        exponent=exponent,
        idle_exponent=idle_exponent,
        peak=peak,
        premium=smoothing * jnp.log(total),
    )


class Moments(NamedTuple):
    """Sums over items of a soft choice: all that one Newton step and the certificate need."""

    flow: Float[Array, "*batch options"]  # Σ w p
    cost: Float[Array, "*batch options"]  # Σ w p cost
    value: Float[Array, "*batch options"]  # sums to the smoothed value
    drift: Float[Array, "*batch options"]  # ε ∂flow/∂ε
    leak: Float[Array, "*batch options"]  # Σ w p p_idle
    coupling: Float[Array, "*batch options options"]  # Σ w p pᵀ

    @property
    def curvature(self) -> Float[Array, "*batch options options"]:
        """ε times the Hessian, diag(Σ w p) − Σ w p pᵀ.

        The diagonal is rebuilt from the other entries: by subtraction it would lose the dominance
        that makes this an M-matrix.
        """
        eye = jnp.eye(self.flow.shape[-1], dtype=bool)
        eye = jnp.broadcast_to(eye, self.coupling.shape)
        others = jnp.where(eye, 0, self.coupling)
        return jnp.where(eye, (others.sum(axis=-1) + self.leak)[..., None], -others)


def moments(
    choice: Choice,
    weight: Float[Array, "*batch items"],
    cost: Float[Array, "*batch options items"],
    *,
    valued: bool,
) -> Moments:
    """Sum a choice over its items. The value takes a logarithm per item, so it is optional."""
    mass = weight[..., None, :] * choice.share
    mean = jnp.sum(choice.share * choice.exponent, axis=-2) + choice.idle * choice.idle_exponent
    flow = mass.sum(axis=-1)
    value = jnp.zeros_like(flow)
    if valued:
        value = value.at[..., 0].set(jnp.sum(weight * choice.value, axis=-1))
    return Moments(
        flow=flow,
        cost=charge(mass, cost).sum(axis=-1),
        drift=jnp.sum(mass * (mean[..., None, :] - choice.exponent), axis=-1),
        leak=jnp.sum(mass * choice.idle[..., None, :], axis=-1),
        value=value,
        coupling=jnp.einsum("...ki,...li->...kl", mass, choice.share, precision="highest"),
    )


def charge(mass: Float[Array, "..."], cost: Float[Array, "..."]) -> Float[Array, "..."]:
    """mass · cost, where a forbidden pair carries nothing and so costs nothing."""
    return mass * jnp.where(cost < jnp.inf, cost, 0)
