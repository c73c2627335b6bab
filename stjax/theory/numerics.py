"""Hyperbolic ratios and roots that stay accurate and differentiable in the limiting cases."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from stjax.theory.parameters import Scalar


@jax.jit
def hyperbolic(square: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """cosh(kx)/cosh(ky) and sinh(kx)/(k·cosh(ky)), for k² = `square` and 0 ≤ x ≤ y ≤ 1.

    Both are smooth in k² at 0, where k itself is not, and bounded where cosh overflows.
    """
    small = square < 1e-3  # the series below then leave less than 1e-16
    u, v = (jnp.where(small, square, 0) * length**2 for length in (x, y))
    cosh_x, cosh_y = (1 + z * (1 / 2 + z * (1 / 24 + z / 720)) for z in (u, v))
    sinh_x = x * (1 + u * (1 / 6 + u * (1 / 120 + u / 5040)))

    k = jnp.sqrt(jnp.where(small, 1, square))
    decay = jnp.exp(k * (x - y)) / (1 + jnp.exp(-2 * k * y))
    odd = -jnp.expm1(-2 * k * x)
    return (
        jnp.where(small, cosh_x / cosh_y, decay * (2 - odd)),
        jnp.where(small, sinh_x / cosh_y, decay * odd / k),
    )


def root(function: Callable[[Scalar], Scalar], lower: Scalar, upper: Scalar) -> Scalar:
    """Where an increasing function crosses zero, with derivatives by implicit differentiation.

    Without a crossing it returns the nearer end, and finite derivatives that mean nothing.
    """

    def bisect(f: Callable[[Scalar], Scalar], _: Scalar) -> Scalar:
        def halve(_: int, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (ends[0] + ends[1]) / 2
            under = f(middle) < 0
            return jnp.where(under, middle, ends[0]), jnp.where(under, ends[1], middle)

        return jax.lax.fori_loop(0, 64, halve, (lower, upper))[1]

    def divide(linear: Callable[[Scalar], Scalar], y: Scalar) -> Scalar:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope > 0, slope, 1)

    return jax.lax.custom_root(function, lower, bisect, divide)
