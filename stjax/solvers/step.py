"""What the loop asks of a method that minimises F_ε."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from stjax.kernels.choice import Pairs, Scalar
from stjax.solvers.dual import Dual, Iterate, Linearisation


class Step(NamedTuple):
    """A move of η, with the solver's state after it."""

    change: Pairs
    tangent: Pairs  # dη/dε along the path of minimisers
    state: PyTree


class AbstractSolver(eqx.Module):
    """One step at a time, over a state of the solver's own."""

    max_steps: ClassVar[int]  # the default for a whole solve
    patience: ClassVar[int]  # steps at one ε before the loop goes back to a larger one
    futile_steps: ClassVar[int]  # tiny steps in a row, gaining nothing, that show a stall
    imbalance: ClassVar[tuple[float, float]]  # the default tolerance with smoothing, by precision
    needs_value: ClassVar[bool]  # whether it reads F_ε itself, which costs a logarithm a point

    @abc.abstractmethod
    def init(self, eta: Pairs) -> PyTree:
        """The state before the first step."""

    @abc.abstractmethod
    def step(
        self,
        dual: Dual,
        at: Iterate,
        local: Linearisation,
        state: PyTree,
        smoothing: Scalar,
        restart: Bool[Array, ""],
    ) -> Step:
        """Move from `at` towards the minimiser at `smoothing`.

        `restart` says that the next pass will be of another function, since ε or the resolution
        changes.
        """


def select(condition: Bool[Array, ""], chosen: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def blank(function: Callable, *args: PyTree) -> PyTree:
    """Zeros in the shape of `function(*args)`, to start a loop without compiling it twice."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *args))
