"""What the ε path asks of a method that minimises F_ε at one ε."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from stjax.kernels.choice import Pairs, Scalar, Split
from stjax.solvers.dual import Local


class Task(NamedTuple):
    expand: Callable[[Split], Local]
    done: Callable[[Local], Bool[Array, ""]]
    start: Split
    smoothing: Scalar
    max_steps: Int[Array, ""]  # at least 1, which only evaluates the start
    predict: Callable[[Split, Local, Split], Local]  # `expand` without a pass, from a nearby η
    rehearsals: Int[Array, ""] | None  # how many predictions are worth making to save a pass


class Descent(NamedTuple):
    eta: Split
    local: Local
    step: Pairs  # a further improvement that has not been evaluated
    steps: Int[Array, ""]


class AbstractMinimiser(eqx.Module):
    max_steps: ClassVar[int]  # the default for a whole solve
    patience: ClassVar[int]  # steps at one ε before going back to a larger one
    imbalance: ClassVar[tuple[float, float]]  # default tolerance in float32, float64
    needs_value: ClassVar[bool] = False

    @abc.abstractmethod
    def minimise(self, task: Task) -> Descent: ...


def select(condition: Bool[Array, ""], chosen: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def blank(function: Callable, *args: PyTree) -> PyTree:
    """Zeros in the shape of `function(*args)`, to start a loop without compiling it twice."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *args))
