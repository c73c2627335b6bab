"""Refuse a derivative that does not exist, but only once it is really used.

A value may be read inside a differentiated function without being differentiated, as an auxiliary
output, say. Its tangent is therefore a primitive that raises when it is run or transposed.
"""

from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import create_vprim
from jaxtyping import Array, PyTree

T = TypeVar("T")


def message(name: str) -> str:
    return (
        f"The derivative of {name} needs smoothing. Unsmoothed welfare is piecewise linear, so "
        "only its first derivatives exist. Pass smoothing=ε or noise=σ, or use "
        "jax.lax.stop_gradient on the solution to read it as a constant."
    )


@eqx.filter_custom_jvp
def needs_smoothing(value: T, witness: PyTree, *, name: str) -> T:
    """`value`, with no derivative in anything that moves `witness`."""
    return value


@needs_smoothing.def_jvp
def _(primals: tuple, tangents: tuple, *, name: str) -> tuple:
    changes = jax.tree.leaves(tangents[1])
    if not changes:
        raise ValueError(message(name))
    (refused,) = _refused.bind(sum(jnp.sum(change) for change in changes), name=name)

    def tangent(leaf: Any) -> Array | None:
        return jnp.full_like(leaf, refused) if eqx.is_inexact_array(leaf) else None

    return needs_smoothing(*primals, name=name), jax.tree.map(tangent, primals[0])


def _raise(*_: Any, name: str) -> NoReturn:
    raise ValueError(message(name))


def _transpose(cotangents: list, _: Any, *, name: str) -> list[None]:
    if isinstance(cotangents[0], jax.Array):  # otherwise it is a symbolic zero
        _raise(name=name)
    return [None]


_refused = create_vprim("refused_derivative", _raise, lambda x, name: [x], _raise, _transpose)
