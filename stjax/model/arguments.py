"""Conversion and checks of the builders' arguments."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from stjax.model.validation import is_traced

Numbers: TypeAlias = ArrayLike | Sequence[Any]


def floats(name: str, value: Numbers) -> Float[Array, "..."]:
    """`value` as a floating-point array, in its own precision if it has one."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    return array * 1.0 if not jnp.issubdtype(array.dtype, jnp.floating) else array


def vector(name: str, value: Numbers) -> Float[Array, " n"]:
    """`value` as a non-empty vector; a scalar becomes a vector of one."""
    array = jnp.atleast_1d(floats(name, value))
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{name} must be a scalar or a non-empty vector, not shape {array.shape}.")
    return array


def positive_count(name: str, value: Any) -> int:
    """`value` as a Python integer of at least one. It sets a shape, so it cannot be traced."""
    try:
        count = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a fixed whole number, not {value!r}.") from None
    if count < 1:
        raise ValueError(f"{name} must be at least 1, not {count}.")
    return count


def require(holds: Bool[Array, "..."], rule: str) -> None:
    """Raise where `holds` is false. Traced values cannot be read, and pass."""
    if is_traced(holds) or np.all(holds):
        return
    place = f" (see index {np.argwhere(~np.asarray(holds))[0].tolist()})" if holds.size > 1 else ""
    raise ValueError(f"{rule}{place}.")


def scalar_valued(name: str, function: Callable[..., ArrayLike]) -> Callable[..., Float[Array, ""]]:
    """`function`, checked to return one number."""
    if not callable(function):
        raise ValueError(f"{name} must be callable, not {type(function).__name__}.")

    def checked(*args: Array) -> Float[Array, ""]:
        value = floats(f"The result of {name}", function(*args))
        if value.size != 1:
            raise ValueError(f"{name} must return one number, not shape {value.shape}.")
        return value.reshape(())

    return checked
