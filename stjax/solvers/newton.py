"""Damped Newton steps on the smoothed objective."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from stjax.kernels.choice import Pairs, Scalar, Split
from stjax.solvers import hessian
from stjax.solvers.dual import Local
from stjax.solvers.minimiser import AbstractMinimiser, Descent, Task, blank, select

_RADIUS = 4.0  # the first trust radius at each ε, in units of ε
_MAX_FUTILE = 4  # short steps in a row that gain nothing: rounding has the last word
_AIM = 0.01  # a rehearsal ends at this share of the imbalance that it began with

# The step from η, given a trust radius and whether no step so far has overshot.
_Propose: TypeAlias = Callable[[Split, Local, Scalar, Bool[Array, ""]], Pairs]


class _State(NamedTuple):
    descent: Descent
    radius: Scalar
    trusted: Bool[Array, ""]
    lowest: Scalar  # imbalance so far
    futile: Int[Array, ""]


class Newton(AbstractMinimiser):
    """The default solver: Newton's method in a trust region, one pass over the demand per step.

    A step is judged by the slopes at its two ends, not by the change in F_ε. That change drowns in
    rounding long before the flows balance, and the value would cost a logarithm for every point.
    """

    max_steps: ClassVar[int] = 1000
    patience: ClassVar[int] = 30
    imbalance: ClassVar[tuple[float, float]] = (1e-5, 1e-11)

    def minimise(self, task: Task) -> Descent:
        def plain(eta: Split, local: Local, radius: Scalar, trusted: Array) -> Pairs:
            damping = hessian.damping(local.gradient, radius)
            scaled = local.hessian.solve(local.gradient, damping, rtol=1e-2, steps=200)
            return jnp.nan_to_num(-task.smoothing * scaled)

        def rehearsed(eta: Split, local: Local, radius: Scalar, trusted: Array) -> Pairs:
            # The time side is cheap and far from linear. Steps on it alone spare passes, for as
            # long as the space side proves to be near linear.
            assert task.rehearsals is not None
            rehearsal = task._replace(
                expand=lambda trial: task.predict(eta, local, trial),
                done=lambda found: (found.imbalance <= _AIM * local.imbalance) | task.done(found),
                start=eta,
                max_steps=1 + jnp.where(trusted, task.rehearsals, 0),
            )
            end = _descend(rehearsal, plain, radius)
            return end.eta.minus(eta) + end.step

        radius = jnp.full_like(task.smoothing, _RADIUS)
        return _descend(task, plain if task.rehearsals is None else rehearsed, radius)


def _descend(task: Task, propose: _Propose, first_radius: Scalar) -> Descent:
    def unfinished(state: _State) -> Array:
        _, local, _, steps = state.descent
        going = ~task.done(local) & jnp.isfinite(local.imbalance) & (state.futile < _MAX_FUTILE)
        return (steps == 0) | (going & (steps < task.max_steps))

    def advance(state: _State) -> _State:
        eta, local, step, steps = state.descent
        trial = eta.moved(step, task.smoothing)
        found = task.expand(trial)
        # 0 at the minimum along the step, positive short of it, negative beyond it.
        remaining = jnp.sum(found.gradient * step) / jnp.sum(local.gradient * step)
        accept = (steps == 0) | (remaining > -0.7)
        steady = (steps == 0) | (remaining > -0.3)
        length = abs(step).max() / task.smoothing
        radius = jnp.where(remaining > 0.3, 3 * state.radius, state.radius)
        radius = jnp.where(steady, radius, jnp.minimum(radius, length) / 2)
        radius = jnp.where(steps == 0, first_radius, jnp.clip(radius, 0.25, 1e9))
        eta, local = select(accept, (trial, found), (eta, local))
        trusted = state.trusted & steady
        futile = (length < 1e-2) & (found.imbalance > 0.9 * state.lowest)
        return _State(
            Descent(eta, local, propose(eta, local, radius, trusted), steps + 1),
            radius,
            trusted,
            jnp.minimum(state.lowest, local.imbalance),
            jnp.where(futile, state.futile + 1, 0),
        )

    zero, still = jnp.int32(0), jnp.zeros_like(task.start.anchor)
    descent = Descent(task.start, blank(task.expand, task.start), still, zero)
    infinite = jnp.full_like(task.smoothing, jnp.inf)
    start = _State(descent, infinite, jnp.asarray(True), infinite, zero)
    return jax.lax.while_loop(unfinished, advance, start).descent
