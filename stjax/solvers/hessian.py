"""The Hessian of the smoothed objective, kept as blocks, and linear solves with it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from stjax.kernels.choice import Pairs, Scalar

_DIRECT_LIMIT = 256  # unknowns up to which a Cholesky factor is quicker than conjugate gradients


class Hessian(NamedTuple):
    """ε times the Hessian: a block for each type, plus one for each station, minus v vᵀ."""

    by_type: Float[Array, "types stations stations"]
    by_station: Float[Array, "stations types types"]
    shared: Pairs | None
    diagonal: Pairs  # of the blocks

    @staticmethod
    def of(by_type: Array, by_station: Array, shared: Pairs | None) -> "Hessian":
        return Hessian(by_type, by_station, shared, _diagonal(by_type).T + _diagonal(by_station))

    def __call__(self, vector: Pairs) -> Pairs:
        result = self.in_space(vector) + _apply(self.by_station, vector)
        if self.shared is None:
            return result
        return result - self.shared * jnp.sum(self.shared * vector)

    def in_space(self, vector: Pairs) -> Pairs:
        """The product with the space side's blocks alone."""
        return _apply(self.by_type, vector.T).T

    def solve(self, right: Pairs, damping: Pairs | float, *, rtol: float, steps: int) -> Pairs:
        """Solve (H + diag(damping)) x = right, exactly if it is small."""
        eps = float(jnp.finfo(right.dtype).eps)
        diagonal = self.diagonal
        # A few units of rounding keep the matrix positive definite where a direction is flat.
        damping = damping + 8 * eps * diagonal + eps**2 * diagonal.max()
        damping = jnp.where(diagonal + damping > 0, damping, 1)
        unit = jax.lax.rsqrt(diagonal + damping)  # scales the system to a unit diagonal
        size = jnp.max(abs(unit * right))
        right = unit * right / jnp.where(size > 0, size, 1)
        if right.size <= _DIRECT_LIMIT:
            scaled = self._factorise(right, unit)
        else:
            scaled = self._iterate(right, damping, unit, rtol, steps)
        return unit * scaled * size

    def solve_exactly(self, right: Pairs) -> Pairs:
        """Solve H x = right to rounding level, or return NaN."""
        eps = float(jnp.finfo(right.dtype).eps)
        found = self.solve(
            right, 1e-14 * self.diagonal.mean(), rtol=eps**0.75, steps=20 * right.size
        )
        size = abs(right).sum() + jnp.sum(self.diagonal * abs(found))
        return jnp.where(abs(self(found) - right).sum() <= eps**0.4 * size, found, jnp.nan)

    def _station_blocks(self, unit: Pairs) -> Float[Array, "stations types types"]:
        eye = jnp.eye(unit.shape[1], dtype=bool)[None]
        return jnp.where(eye, 1, unit[:, :, None] * self.by_station * unit[:, None])

    def _factorise(self, right: Pairs, unit: Pairs) -> Pairs:
        stations, types = right.shape
        same_station = jnp.eye(stations, dtype=bool)[:, None, :, None]
        same_type = jnp.eye(types, dtype=bool)[None, :, None, :]
        across = unit.T[:, :, None] * self.by_type * unit.T[:, None]
        matrix = jnp.where(
            same_station,
            self._station_blocks(unit)[:, :, None],
            jnp.where(same_type, across.transpose(1, 0, 2)[..., None], 0),
        ).reshape(right.size, right.size)
        if self.shared is not None:
            matrix -= jnp.outer(unit * self.shared, unit * self.shared)
        return _cholesky_solve(matrix, right.ravel()).reshape(right.shape)

    def _iterate(self, right: Pairs, damping: Pairs, unit: Pairs, rtol: float, steps: int) -> Pairs:
        blocks = self._station_blocks(unit)
        eye = jnp.broadcast_to(jnp.eye(unit.shape[1], dtype=unit.dtype), blocks.shape)
        inverse = _cholesky_solve(blocks, eye)

        def product(vector: Pairs) -> Pairs:
            return unit * (self(unit * vector) + damping * unit * vector)

        return cg(product, right, M=lambda x: _apply(inverse, x), tol=rtol, maxiter=steps)[0]


def damping(right: Pairs, radius: Scalar | float) -> Pairs:
    """With an M-matrix, this damping moves no coordinate more than `radius`, even an empty cell."""
    return (abs(right) + 1e-3 * abs(right).mean()) / radius


def _cholesky_solve(matrix: Array, right: Array) -> Array:
    return cho_solve((jax.lax.linalg.cholesky(matrix, symmetrize_input=False), True), right)


def _apply(blocks: Float[Array, "n k k"], vectors: Float[Array, "n k"]) -> Float[Array, "n k"]:
    return jnp.einsum("nkl,nl->nk", blocks, vectors, precision="highest")


def _diagonal(blocks: Float[Array, "n k k"]) -> Float[Array, "n k"]:
    return jnp.diagonal(blocks, axis1=1, axis2=2)
