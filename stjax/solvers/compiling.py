"""`jit` for whole solves, whose first call would otherwise be spent mostly in the compiler."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from stjax.model import validation

P = ParamSpec("P")
T = TypeVar("T")

# A solve is hundreds of small kernels. XLA's older CPU emitters compile them in half the time, and
# LLVM's higher levels make them no faster.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


def jit(function: Callable[P, T]) -> Callable[P, T]:
    """`equinox.filter_jit`, with quick CPU compilation where JAX allows it: outside transforms."""
    plain = eqx.filter_jit(function)
    quick = eqx.filter_jit(function, compiler_options=_OPTIONS)  # pyright: ignore[reportCallIssue]

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        untraced = not validation.is_traced((args, kwargs)) and _allowed()
        return (quick if untraced else plain)(*args, **kwargs)

    return call


def _allowed() -> bool:
    try:
        return jax.default_backend() == "cpu" and not validation.is_traced(_probe())
    except (ValueError, jax.errors.JaxRuntimeError):  # a transform, or an XLA without the option
        return False


@functools.partial(jax.jit, compiler_options=_OPTIONS)
def _probe() -> jax.Array:
    return jnp.zeros(())
