"""Conversion and checking of the arrays that users pass in."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

Numbers: TypeAlias = ArrayLike | Sequence[Any]
P = ParamSpec("P")
T = TypeVar("T")


class Rule(NamedTuple):
    """An interval of allowed values. `holds` takes NumPy and JAX arrays alike."""

    wording: str
    holds: Callable[[Any], Any]


FINITE = Rule("finite", lambda x: abs(x) < np.inf)
MASS = Rule("finite and not negative", lambda x: (x >= 0) & (x < np.inf))
POSITIVE = Rule("finite and positive", lambda x: (x > 0) & (x < np.inf))
LIMIT = Rule("zero or more", lambda x: x >= 0)
COST = Rule("a number, or inf to forbid the pair", lambda x: x > -np.inf)


class Field(NamedTuple):
    """A named input and the rule that it must obey."""

    name: str
    value: Any
    rule: Rule


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def as_array(name: str, value: Any) -> Any:
    """Return `value` as a real array, on the host unless it is a JAX array already."""
    try:
        if isinstance(value, jax.Array):
            array = value
        else:
            array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufV":  # NumPy files bfloat16 under V
        raise ValueError(f"{name} must hold real numbers, but has dtype {array.dtype}.")
    return array


def _has_precision(value: Any) -> bool:
    return (
        isinstance(getattr(value, "dtype", None), np.dtype)
        and jnp.issubdtype(value.dtype, jnp.floating)
        and not getattr(value, "weak_type", False)
        and not isinstance(value, float)  # as `np.float64` is
    )


def common_dtype(*values: Any) -> np.dtype:
    """The widest floating type among the arrays; Python numbers and integers have no say."""
    floats = [value.dtype for value in values if _has_precision(value)]
    wide = not floats or any(dtype.itemsize > 4 for dtype in floats)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def in_given_precision(builder: Callable[P, T]) -> Callable[P, T]:
    """Give a builder's result the precision of its arrays. From Python numbers alone it has none,
    as JAX's weak types have none, and so it cannot widen a problem."""

    @functools.wraps(builder)
    def build(*args: P.args, **kwargs: P.kwargs) -> T:
        given = list(filter(_has_precision, jax.tree.leaves((args, kwargs))))

        def convert(x: Array) -> Array:
            return (
                x.astype(common_dtype(*given)) if given else jnp.full(x.shape, 0.0).at[...].set(x)
            )

        return jax.tree.map(convert, builder(*args, **kwargs))

    return build


def as_float(name: str, value: Any, dtype: np.dtype) -> Float[Array, "..."]:
    array = as_array(name, value)
    if isinstance(array, jax.Array):
        return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)
    with np.errstate(over="ignore"):  # a stand-in for inf may become inf in float32
        return jax.device_put(array.astype(dtype, copy=True))


def floats(name: str, value: Numbers) -> Float[Array, "..."]:
    """`value` as a floating-point array, in its own precision if it has one."""
    as_array(name, value)
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array * 1.0


def one_or_each(name: str, value: Any, count: int, axis: str, dtype: np.dtype) -> Array:
    """Convert a value that is given once, or once for each of `count` things."""
    array = as_float(name, value, dtype)
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must be a scalar or one value for each of the {count} {axis}, "
            f"but has shape {array.shape}."
        )
    return array


def for_each(name: str, value: Any, count: int, axis: str, dtype: np.dtype) -> Array:
    """As `one_or_each`, with a single value repeated."""
    return jnp.broadcast_to(one_or_each(name, value, count, axis, dtype), count)


def scalar(name: str, value: Any, dtype: np.dtype) -> Float[Array, ""]:
    array = as_float(name, value, dtype)
    if array.ndim:
        raise ValueError(f"{name} must be a scalar, but has shape {array.shape}.")
    return array


def check_axes(name: str, array: Any, *axes: str) -> None:
    if array.ndim != len(axes) or 0 in array.shape:
        raise ValueError(
            f"{name} must have shape ({', '.join(axes)}) with no empty axis, "
            f"but has shape {array.shape}."
        )


def check(*fields: Field) -> None:
    """Raise for the first concrete entry that breaks its rule. Traced values are left to `obey`."""
    for name, value, rule in fields:
        if is_traced(value) or not getattr(value, "is_fully_addressable", True):
            continue
        array = np.asarray(value)
        if not array.size or (rule.holds(array.min()) and rule.holds(array.max())):
            continue
        index = tuple(int(i) for i in np.argwhere(~rule.holds(array))[0])
        place = f"{name}[{', '.join(map(str, index))}]" if index else name
        raise ValueError(f"{place} is {array[index]}, but {name} must be {rule.wording}.")


def vector(name: str, value: Numbers) -> Float[Array, " n"]:
    """`value` as a non-empty vector; a scalar becomes a vector of one."""
    array = jnp.atleast_1d(floats(name, value))
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{name} must be a scalar or a non-empty vector, not shape {array.shape}.")
    return array


def one_length(given: dict[str, Numbers], thing: str) -> dict[str, Float[Array, " #n"]]:
    """Vectors that each have one entry, or one for each `thing`."""
    vectors = {name: vector(name, value) for name, value in given.items()}
    sizes = {name: value.size for name, value in vectors.items() if value.size != 1}
    if len(set(sizes.values())) > 1:
        raise ValueError(f"Give one value, or one per {thing}; the lengths differ: {sizes}.")
    return vectors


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


def obey(*fields: Field) -> Bool[Array, ""]:
    """Whether every entry obeys its rule, as a value that works under any transform."""
    return jnp.all(jnp.stack([jnp.all(rule.holds(value)) for _, value, rule in fields]))
