"""Any optax optimiser in Newton's place."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from stjax.kernels.choice import Scalar
from stjax.solvers.dual import Dual, Iterate, Linearisation
from stjax.solvers.step import AbstractSolver, Scaling, Step, select
from stjax.solvers.supply import Unknowns

_TANGENT_RADIUS = 1e3  # in units of ε; the tangent is that large only at empty pairs


class _Descent(NamedTuple):
    offset: Unknowns  # the optimiser's parameters: the change in η at this ε, in units of ε
    unit: Scalar  # of mass; 0 until the first pass at this ε
    tangent: Unknowns
    optimiser: PyTree


class FirstOrder(AbstractSolver):
    """Runs the optimiser afresh at each ε, on a problem scaled to a curvature near 1.

    The scaling lets one learning rate suit every ε and every unit of cost and mass.
    """

    optimiser: Any = eqx.field(static=True)  # an optax.GradientTransformation
    scaling: Scaling = eqx.field(static=True, default=Scaling(patience=2**30, futile_steps=2**30))
    max_steps: ClassVar[int] = 200_000
    imbalance: ClassVar[tuple[float, float]] = (1e-4, 1e-6)
    needs_value: ClassVar[bool] = True

    def init(self, eta: Unknowns) -> _Descent:
        zero = jnp.zeros_like(eta)
        return _Descent(zero, zero.sum(), zero, self.optimiser.init(zero))

    def step(
        self,
        dual: Dual,
        at: Iterate,
        local: Linearisation,
        state: _Descent,
        smoothing: Scalar,
        restart: Bool[Array, ""],
    ) -> Step:
        def follow_path() -> Step:
            damping = abs(local.gradient_slope) / _TANGENT_RADIUS
            damping += damping.mean() / _TANGENT_RADIUS
            (solved,) = local.hessian.solve(
                local.gradient_slope[None], damping, rtol=1e-3, steps=400
            )
            tangent = -jnp.nan_to_num(solved)
            fresh = self.init(tangent)._replace(tangent=tangent)
            return Step((smoothing - at.smoothing) * tangent, tangent, fresh)

        return jax.lax.cond(restart, follow_path, lambda: self._descend(dual, at, local, state))

    def _descend(self, dual: Dual, at: Iterate, local: Linearisation, state: _Descent) -> Step:
        import optax  # which is slow to import, and loaded already if it is in use

        largest = jnp.maximum(local.hessian.diagonal.max(), abs(local.gradient).max())
        unit = select(state.unit > 0, state.unit, jnp.where(largest > 0, largest, 1))

        def linearise(offset: Unknowns) -> Linearisation:
            there = at.unknowns.moved(at.smoothing * (offset - state.offset), at.smoothing)
            return dual.linearise(at._replace(unknowns=there), there.total)

        @jax.custom_jvp
        def value(offset: Unknowns) -> Scalar:  # for line searches
            return linearise(offset).value / (unit * at.smoothing)

        @value.defjvp
        def _(primals: tuple[Unknowns], tangents: tuple[Unknowns]) -> tuple[Scalar, Scalar]:
            there = linearise(*primals)
            return there.value / (unit * at.smoothing), jnp.sum(there.gradient / unit * tangents[0])

        gradient = local.gradient / unit
        update, optimiser = optax.with_extra_args_support(self.optimiser).update(
            gradient,
            state.optimiser,
            state.offset,
            value=local.value / (unit * at.smoothing),
            grad=gradient,
            value_fn=value,
        )
        update = jnp.asarray(update, gradient.dtype)
        moved = _Descent(state.offset + update, unit, state.tangent, optimiser)
        return Step(at.smoothing * update, state.tangent, moved)
