"""Conversions between units of demand and units of capacity, which differ by a type's duration."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from stjax.model.demand import ByType


@functools.partial(jax.jit, static_argnames=("axis", "power"))
def _scaled(values: Array, duration: ByType, axis: int, power: int) -> Array:
    if duration.ndim:  # any axes before that of the types belong to a batch of problems
        duration = duration.reshape(
            *duration.shape[:-1],
            *[1] * (values.ndim + axis + 1 - duration.ndim),
            -1,
            *[1] * (-axis - 1),
        )
    finite = jnp.isfinite(values)  # an infinite cost must not reach the duration's derivative
    # A bad duration adds its NaN, since as a factor it would spoil a derivative that is masked out.
    valid = (duration > 0) & (duration < jnp.inf)
    factor = jnp.where(valid, duration, 1) ** power
    scaled = jnp.where(finite, values, 0) * factor + jnp.where(valid, 0, duration + jnp.nan)
    return jnp.where(finite, scaled, values)


def over_duration(values: Array, duration: ByType | None, axis: int = -1) -> Array:
    """`values` divided by the duration of their type, which runs along `axis`."""
    return values if duration is None else _scaled(values, duration, axis, -1)


def times_duration(values: Array, duration: ByType | None, axis: int = -1) -> Array:
    return values if duration is None else _scaled(values, duration, axis, 1)


def noise_by_type(noise: Array, duration: ByType | None) -> Array:
    """A person's noise for each unit of capacity: one number, or a row with one for each type."""
    if duration is None or not duration.ndim:
        return over_duration(noise, duration)
    return over_duration(jnp.broadcast_to(noise, (1, len(duration))), duration)
