"""The one operation behind both sums of (STB-D): weighted items choose an option, or opt out.

In space the items are points and the options are stations. In time the items are periods and the
options are types. Items lie along the last axis, so that it is the one that gets vectorised.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from stjax.kernels.exponential import exp

Scalar = Float[Array, ""]
Pairs = Float[Array, "stations types"]
Blur = Scalar | Float[Array, "1 types"]
"""The scale of the points' soft choice. With noise and durations, each type has its own."""

# exp(-1000) is exactly zero. Clamping there keeps a forbidden option's inf out of derivatives.
_UNDERFLOW = 1000.0
# Up to this many options, sums over them are written out, so that XLA fuses them with their terms.
_FEW = 8
_TINY_PRODUCT = 4  # matrices this small are multiplied faster entry by entry


class TwoPart(NamedTuple):
    """A value held as the unevaluated sum `hi + lo`, where `lo` is at most the smoothing ε.

    Shares depend on a score divided by ε, so one rounding error in η would move them by ulp(η)/ε.
    While `hi` stays still, its rounding errors are a fixed and tiny change of the costs, and `lo`
    can balance the flows to full precision.
    """

    hi: Pairs
    lo: Pairs

    @staticmethod
    def of(value: Pairs) -> "TwoPart":
        return TwoPart(value, jnp.zeros_like(value))

    @property
    def total(self) -> Pairs:
        return self.hi + self.lo

    def minus(self, other: "TwoPart") -> Pairs:
        return (self.hi - other.hi) + (self.lo - other.lo)

    def moved(self, step: Pairs, smoothing: Scalar) -> "TwoPart":
        lo = self.lo + step
        hi = jnp.where(abs(lo) > smoothing, self.hi + lo, self.hi)
        return TwoPart(hi, lo - (hi - self.hi))


def best(score: Float[Array, "*batch options items"]) -> Float[Array, "*batch items"]:
    """(max score)⁺."""
    top = _over_options(jnp.maximum, score)
    return jnp.where(top > 0, top, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def moving_with(highest: Array, values: Array, axis: int) -> Array:
    """`highest`, with the derivative of the largest of `values` along `axis`.

    JAX's own rule looks for the values that equal their maximum. XLA may compute them twice with
    different rounding, and the derivative is then NaN.
    """
    return highest


@moving_with.defjvp
def _(axis: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    values = primals[1]
    index = jax.lax.broadcasted_iota("int32", values.shape, axis % values.ndim)
    is_top = index == values.argmax(axis=axis, keepdims=True).astype("int32")
    return moving_with(*primals, axis), jnp.where(is_top, tangents[1], 0).sum(axis=axis)


class Choice(NamedTuple):
    """Each item's softmax over its options and opting out."""

    share: Float[Array, "*batch options items"]
    opt_out: Float[Array, "*batch items"]
    exponent: Float[Array, "*batch options items"]
    opt_out_exponent: Float[Array, "*batch items"]
    peak: Float[Array, "*batch items"]  # the unsmoothed value of the `hi` scores
    premium: Float[Array, "*batch items"]  # what smoothing and the `lo` scores add to it

    @property
    def value(self) -> Float[Array, "*batch items"]:
        """ε·log(1 + Σ exp(score/ε))."""
        return self.peak + self.premium

    def along(self, tangent: Float[Array, "*batch options #items"]) -> "Choice":
        """The same choice, whose `moments` take the slope in ε with −d(score)/dε = `tangent`."""
        return self._replace(exponent=self.exponent + tangent)


def choose(
    hi: Float[Array, "*batch options items"],
    lo: Float[Array, "*batch options #items"],
    smoothing: Scalar | Float[Array, "*#batch 1"],
    *,
    sharp: bool = True,
) -> Choice:
    """The soft choice on the scores `hi + lo`.

    In a `sharp` one, ε may be tiny beside a change of the scores. The peak then moves with them, so
    that derivatives have no terms in powers of 1/ε that must cancel.
    """
    peak = jax.lax.stop_gradient(best(hi))
    if sharp:
        peak = jnp.where(peak > 0, moving_with(peak, hi, -2), 0)
    floor, sharpness = jax.lax.stop_gradient(-_UNDERFLOW * smoothing), 1 / smoothing
    lowest, slope = (x[..., None] if jnp.ndim(x) else x for x in (floor, sharpness))
    exponent = jnp.maximum(hi - peak[..., None, :] + lo, lowest) * slope
    opt_out_exponent = jnp.maximum(-peak, floor) * sharpness
    weight, opt_out_weight = exp(exponent), exp(opt_out_exponent)
    total = _over_options(jnp.add, weight) + opt_out_weight
    inverse = 1 / total
    return Choice(
        share=weight * inverse[..., None, :],
        opt_out=opt_out_weight * inverse,
        exponent=exponent,
        opt_out_exponent=opt_out_exponent,
        peak=peak,
        premium=smoothing * jnp.log(total),
    )


def of_types(blur: Blur, *index: Array | slice | None) -> Array:
    """The types' scales, indexed so that they broadcast. One that all share stays as it is."""
    return blur[0][index] if jnp.ndim(blur) else blur


class Moments(NamedTuple):
    """Sums over the items of a soft choice with weights w and shares p."""

    flow: Float[Array, "..."]  # Σ w p
    cost: Float[Array, "..."]  # Σ w p cost
    flow_slope: Float[Array, "..."]  # ε ∂flow/∂ε
    opt_out_curvature: Float[Array, "..."]  # Σ w p p₀, where p₀ opts out
    diagonal: Float[Array, "..."] | None  # Σ w p (1 − p), which `coupling` would also give


def moments(
    choice: Choice,
    weight: Float[Array, "*batch items"],
    cost: Float[Array, "*batch options items"],
    *,
    diagonal: bool = False,
    total: Callable[[Array], Array] = lambda terms: terms.sum(axis=-1),
) -> Moments:
    """Sum a choice over its items, by the function `total`."""
    mass = weight[..., None, :] * choice.share
    mean = _over_options(jnp.add, choice.share * choice.exponent)
    mean += choice.opt_out * choice.opt_out_exponent
    return Moments(
        flow=total(mass),
        cost=total(charge(mass, cost)),
        flow_slope=total(mass * (mean[..., None, :] - choice.exponent)),
        opt_out_curvature=total(mass * choice.opt_out[..., None, :]),
        diagonal=total(mass * (1 - choice.share)) if diagonal else None,
    )


def coupling(
    choice: Choice, weight: Float[Array, "*batch items"]
) -> Float[Array, "*batch options options"]:
    """Σ w p pᵀ."""
    mass = weight[..., None, :] * choice.share
    if mass.shape[-2] <= _TINY_PRODUCT:
        return jnp.sum(mass[..., None, :] * choice.share[..., None, :, :], axis=-1)
    return jnp.einsum("...ki,...li->...kl", mass, choice.share, precision="highest")


def curvature(
    coupling: Float[Array, "*batch options options"], opt_out: Float[Array, "*batch options"]
) -> Float[Array, "*batch options options"]:
    """ε times the Hessian, diag(Σ w p) − Σ w p pᵀ.

    The diagonal is rebuilt from the other entries. Found by subtraction, it would lose the
    dominance that makes this an M-matrix.
    """
    eye = identity(coupling.shape)
    others = jnp.where(eye, 0, coupling)
    return jnp.where(eye, (others.sum(axis=-1) + opt_out)[..., None], -others)


def _over_options(
    merge: Callable, values: Float[Array, "*batch options items"]
) -> Float[Array, "*batch items"]:
    if values.shape[-2] <= _FEW:
        return functools.reduce(merge, jnp.unstack(values, axis=-2))
    return values.sum(axis=-2) if merge is jnp.add else values.max(axis=-2)


def charge(mass: Float[Array, "..."], cost: Float[Array, "..."]) -> Float[Array, "..."]:
    """mass · cost, where a forbidden pair carries nothing and so costs nothing."""
    return mass * jnp.where(cost < jnp.inf, cost, 0)


def identity(shape: tuple[int, ...]) -> Array:
    """A mask of the diagonal of the last two axes."""
    rows, columns = (jax.lax.broadcasted_iota("int32", shape, len(shape) - k) for k in (2, 1))
    return rows == columns


def diagonal(blocks: Float[Array, "n k k"]) -> Float[Array, "n k"]:
    return blocks.reshape(len(blocks), -1)[:, :: blocks.shape[-1] + 1]
