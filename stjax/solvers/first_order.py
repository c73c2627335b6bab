"""Any optax optimiser in Newton's place."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from stjax.kernels.choice import Pairs, Scalar
from stjax.solvers.minimiser import AbstractMinimiser, Descent, Task


class _State(NamedTuple):
    descent: Descent
    offset: Pairs
    memory: optax.OptState


class FirstOrder(AbstractMinimiser):
    """Runs the optimiser afresh at each ε, on a problem scaled to a curvature near 1.

    The parameters are the change in η in units of ε, so one learning rate suits every stage and
    every unit of cost and mass.
    """

    optimiser: optax.GradientTransformation = eqx.field(static=True)
    max_steps: ClassVar[int] = 200_000
    patience: ClassVar[int] = 2**30
    imbalance: ClassVar[tuple[float, float]] = (1e-4, 1e-6)
    needs_value: ClassVar[bool] = True

    def minimise(self, task: Task) -> Descent:
        optimiser = optax.with_extra_args_support(self.optimiser)
        first = task.expand(task.start)
        unit = jnp.maximum(first.hessian.diagonal.max(), abs(first.gradient).max())

        def moved(offset: Pairs):  # noqa: ANN202
            return task.start.moved(task.smoothing * offset, task.smoothing)

        @jax.custom_jvp
        def value(offset: Pairs) -> Scalar:
            return task.expand(moved(offset)).value / (unit * task.smoothing)

        @value.defjvp
        def _(primals: tuple[Pairs], tangents: tuple[Pairs]) -> tuple[Scalar, Scalar]:
            local = task.expand(moved(*primals))
            slope = jnp.sum(local.gradient / unit * tangents[0])
            return local.value / (unit * task.smoothing), slope

        def unfinished(state: _State) -> Array:
            _, local, _, steps = state.descent
            return ~task.done(local) & jnp.isfinite(local.imbalance) & (steps < task.max_steps)

        def advance(state: _State) -> _State:
            _, local, still, steps = state.descent
            gradient = local.gradient / unit
            update, memory = optimiser.update(
                gradient,
                state.memory,
                state.offset,
                value=local.value / (unit * task.smoothing),
                grad=gradient,
                value_fn=value,
            )
            offset = state.offset + jnp.asarray(update, gradient.dtype)
            eta = moved(offset)
            return _State(Descent(eta, task.expand(eta), still, steps + 1), offset, memory)

        zero = jnp.zeros_like(task.start.anchor)
        start = _State(Descent(task.start, first, zero, jnp.int32(1)), zero, optimiser.init(zero))
        return jax.lax.while_loop(unfinished, advance, start).descent
