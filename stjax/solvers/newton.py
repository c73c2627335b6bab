"""Damped Newton steps on the smoothed objective."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from stjax.kernels.choice import Scalar
from stjax.solvers import hessian
from stjax.solvers.minimiser import AbstractMinimiser, Descent, Task, blank, select

_RADIUS = 4.0  # the first trust radius at each ε, in units of ε
_MAX_FUTILE = 4  # short steps in a row that gain nothing: rounding has the last word


class _State(NamedTuple):
    descent: Descent
    radius: Scalar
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
            length = abs(step).max() / task.smoothing
            radius = jnp.where(remaining > 0.3, 3 * state.radius, state.radius)
            radius = jnp.where(remaining > -0.3, radius, jnp.minimum(radius, length) / 2)
            radius = jnp.where(steps == 0, _RADIUS, jnp.clip(radius, 0.25, 1e9))
            eta, local = select(accept, (trial, found), (eta, local))

            damping = hessian.damping(local.gradient, radius)
            step = -task.smoothing * local.hessian.solve(
                local.gradient, damping, rtol=1e-2, steps=200
            )
            futile = (length < 1e-2) & (found.imbalance > 0.9 * state.lowest)
            return _State(
                Descent(eta, local, jnp.nan_to_num(step), steps + 1),
                radius,
                jnp.minimum(state.lowest, local.imbalance),
                jnp.where(futile, state.futile + 1, 0),
            )

        zero, still = jnp.int32(0), jnp.zeros_like(task.start.anchor)
        descent = Descent(task.start, blank(task.expand, task.start), still, zero)
        infinite = jnp.full_like(task.smoothing, jnp.inf)
        start = _State(descent, infinite, infinite, zero)
        return jax.lax.while_loop(unfinished, advance, start).descent
