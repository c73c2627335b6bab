"""What the loop asks of a method that minimises F_ε."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from stjax.kernels.choice import Scalar
from stjax.solvers.dual import Dual, Iterate, Linearisation
from stjax.solvers.supply import Unknowns


class Scaling(NamedTuple):
    """The schedule for ε, and for the coarse levels of the demand."""

    cold_start: float = 0.1  # the first ε, over the most that a unit can gain
    warm_start: float = 1e-3  # the same for a warm start that does not say which ε it came from
    warm_reach: float = 30.0  # how many ε off the path a warm start may be, to go on from there
    warm_steps: float = math.inf  # in which its first stage must balance, or it starts afresh

    shrink: float = 0.3  # of ε from one stage to the next
    fastest_shrink: float = 0.03  # after stages that the tangent alone has balanced
    balanced: float = 0.04  # a stage may leave this share of its undecided demand out of balance
    undecided: float = 500.0  # times ε over the spread of costs: the most that counts as undecided
    # Among more stations than this, a total would hide a cluster that lags behind and later holds
    # up all the others. Clusters part as demand gets decided, so less imbalance is then allowed.
    many_stations: int = 500
    # A stage goes on, for up to `lag_steps`, while a step moves some pair by more ε than this.
    lag: float = math.inf
    lag_steps: int = 8
    bias_share: float = 0.7  # of the tolerance, for the error that ε causes; the rest is imbalance
    # A narrowed reward multiplies the share that opts out by its excess. At this ε over the step of
    # the costs, that share is below any rounding error.
    sharp: float = 1 / 300
    behind: float = (
        3.0  # with noise, the log of a wanted over an offered flow that is made up at once
    )
    hard: float = 0.01  # of the noise: at a larger ε, capacity does not count as hard

    patience: int = 30  # steps at one ε before the loop goes back to a larger one
    retreat: float = 10.0  # of ε after such a stage
    far: float = 300.0  # a step of this many ε shows that the path was lost at a larger ε
    stricter: float = 0.25  # after a retreat, stages may leave this share of what caused it
    tiny_step: float = 1e-2  # in units of ε
    futile_steps: int = 4  # tiny steps in a row, gaining nothing, that show a stall

    coarse: float = 0.05  # a coarse level serves while ε is at least this share of its cost error
    fine: float = 1e-6  # below this share of the problem's scale, no coarse level serves

    def for_short_lists(self) -> "Scaling":
        """Where a point lists few of many stations, clusters of them part early. One that lags
        behind then takes dozens of steps to catch up, so ε falls slowly and waits for it."""
        return self._replace(shrink=0.5, lag=4.0)

    def for_far_prices(self) -> "Scaling":
        """Among scenarios, or with shared resources, a few prices that little mass pays may have to
        move very far. Long steps and long stages are then no sign that the path is lost."""
        return self._replace(lag=4.0, lag_steps=300, patience=400, retreat=100.0, far=math.inf)

    def for_noise(self) -> "Scaling":
        """Below the noise, the path soon becomes straight, so ε can fall fast. But η may still have
        to move by a share of the noise, which is very many ε."""
        far = self.for_far_prices()._replace(lag_steps=self.lag_steps)
        return far._replace(shrink=0.15, fastest_shrink=1e-3, balanced=0.1)


class Step(NamedTuple):
    """A move of η, with the solver's state after it."""

    change: Unknowns
    tangent: Unknowns  # dη/dε along the path of minimisers
    state: PyTree


class AbstractSolver(eqx.Module):
    """One step at a time, over a state of the solver's own."""

    scaling: eqx.AbstractVar[Scaling]
    max_steps: ClassVar[int]  # the default for a whole solve
    imbalance: ClassVar[tuple[float, float]]  # the default tolerance with smoothing, by precision
    needs_value: ClassVar[bool]  # whether it reads F_ε itself, which costs a logarithm a point

    @abc.abstractmethod
    def init(self, eta: Unknowns) -> PyTree:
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
