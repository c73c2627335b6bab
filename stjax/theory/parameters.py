"""The parameters of the closed forms, converted and checked."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from stjax.model.validation import Numbers, floats, is_traced

Scalar = Float[Array, ""]
Pair = Float[Array, "2"]


def parameter(
    name: str,
    value: Numbers,
    shape: tuple[int, ...] | None = (),
    *,
    positive: bool = False,
    most: float = math.inf,
) -> Array:
    """Convert a value that must not be negative, and check its shape unless `shape` is None.

    A concrete value out of range raises an error. A traced one becomes NaN, since a closed form has
    no status in which to report it.
    """
    array = floats(name, value)
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}.")
    traced = is_traced(array)
    seen = array if traced else np.asarray(array)
    valid = (seen > 0 if positive else seen >= 0) & (seen <= most) & (seen < math.inf)
    if traced:
        return array * jnp.where(valid, 1, jnp.nan)
    if not valid.all():
        rule = "positive" if positive else "at least 0"
        rule += " and finite" if most == math.inf else f" and at most {most:g}"
        raise ValueError(f"{name} must be {rule}, not {seen[~valid][0]:g}.")
    return array


def city_parameters(rate: Numbers, waiting_cost: ArrayLike) -> tuple[Pair, Scalar]:
    """The checked parameters that all linear cities share."""
    return parameter("rate", rate, (2,), positive=True), parameter("waiting_cost", waiting_cost)
