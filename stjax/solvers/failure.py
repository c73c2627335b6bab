"""Derivatives of a solve that may have failed.

Under `vmap`, a row that the user masks out must add nothing to a gradient, although its numbers may
be NaN. A row that is used must still make the gradient NaN. So derivatives go around a failed
solve, through a linear map that turns everything but zero into NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import create_vprim
from jaxtyping import Array, Bool, PyTree

T = TypeVar("T")
Solved = Bool[Array, ""]


@eqx.filter_custom_jvp
def with_derivatives_of(value: T, solved: Solved | None, *args: PyTree, function: Callable) -> T:
    """`value`, with the derivatives of the equal `function(*args)`, or with NaN unless `solved`."""
    return value


@with_derivatives_of.def_jvp
def _(primals: tuple, tangents: tuple, *, function: Callable) -> tuple:
    (_, solved, *args), (_, _, *changes) = primals, tangents
    tangent = partial(tangent_of, function)
    change = tangent(args, changes) if solved is None else guarded(solved, tangent, args, changes)
    return with_derivatives_of(*primals, function=function), change


def tangent_of(function: Callable[..., T], args: list, changes: list) -> T:
    """The tangent of `function`, in only the leaves whose change is not None."""
    moving = _moving(args, changes)
    return jax.jvp(lambda moving: function(*eqx.combine(moving, args)), (moving,), (changes,))[1]


def guarded(solved: Solved, tangent: Callable[[Any, Any], T], args: PyTree, changes: PyTree) -> T:
    """`tangent(args, changes)` where the solve succeeded."""
    moving = _moving(args, changes)

    def alarm(x: Array, change: Array) -> Array:
        one = 1 + jnp.where(jnp.isfinite(x), x - jax.lax.stop_gradient(x), 0)  # for higher orders
        return _spoil(solved, one * change).sum()

    spoilt = sum(jax.tree.leaves(jax.tree.map(alarm, moving, changes)), 0.0)
    moving = jax.tree.map(lambda x: jnp.where(solved, x, jax.lax.stop_gradient(x)), moving)
    changes = jax.tree.map(lambda x: jnp.where(solved, x, 0), changes)
    return jax.tree.map(
        lambda x: jnp.where(solved, x, _spoil(solved, jnp.full_like(x, spoilt))),
        tangent(eqx.combine(moving, args), changes),
    )


def is_none(x: Any) -> bool:
    return x is None


def _moving(args: PyTree, changes: PyTree) -> PyTree:
    return jax.tree.map(lambda x, dx: None if dx is None else x, args, changes, is_leaf=is_none)


def _spoil(solved: Solved, x: Array) -> Array:
    """NaN where `x` is not zero after a failure, and otherwise zero."""
    return _nan_unless_zero.bind(jnp.where(solved, 0, x))[0]


def _transpose(cotangents: list, _: Any) -> list:
    is_zero = not isinstance(cotangents[0], jax.Array)
    return [None] if is_zero else _nan_unless_zero.bind(*cotangents)


_nan_unless_zero = create_vprim(
    "nan_unless_zero",
    lambda x: [jnp.where(x == 0, x, jnp.nan)],
    lambda x: [x],
    lambda primals, tangents: (_nan_unless_zero.bind(*primals), _nan_unless_zero.bind(*tangents)),
    _transpose,
)
