"""The Hessian of F_ε, kept as blocks, and linear solves with it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from stjax.kernels import choice
from stjax.kernels.choice import Pairs, identity
from stjax.kernels.curvature import Blocks, Curvature
from stjax.kernels.linear import solve_positive_definite
from stjax.kernels.multilevel import Clusters, Links

Sides = Float[Array, "sides stations types"]

# Up to this many unknowns, a Cholesky factor is quicker than conjugate gradients.
_DIRECT_LIMIT = 384
# Among more stations than this, a preconditioner must move whole clusters of them.
_WIDE = 192


class Hessian(NamedTuple):
    """ε times the Hessian: a block for each type, plus one for each station, minus v vᵀ."""

    by_type: Curvature  # from the space sum
    by_station: Float[Array, "stations types types"]  # from the time sum
    shared: Pairs | None  # v

    @property
    def space_diagonal(self) -> Pairs:
        """The demand that a change in η of about ε would send elsewhere."""
        return self.by_type.diagonal

    @property
    def diagonal(self) -> Pairs:
        """The diagonal of the blocks."""
        return self.space_diagonal + choice.diagonal(self.by_station)

    def __call__(self, vector: Pairs) -> Pairs:
        result = self.by_type(vector) + _apply(self.by_station, vector)
        if self.shared is None:
            return result
        return result - self.shared * jnp.sum(self.shared * vector)

    def solve(self, right: Sides, damping: Pairs | float, *, rtol: float, steps: int) -> Sides:
        """Solve (H + diag(damping)) x = right. Only large systems need `rtol` and `steps`."""
        eps = float(jnp.finfo(right.dtype).eps)
        diagonal = self.diagonal
        # A few units of rounding keep the matrix positive definite where a direction is flat.
        damping = damping + 8 * eps * diagonal + eps**2 * diagonal.max()
        damping = jnp.where(diagonal + damping > 0, damping, 1)
        unit = jax.lax.rsqrt(diagonal + damping)  # scales the system to a unit diagonal
        if unit.size <= _DIRECT_LIMIT and isinstance(self.by_type, Blocks):
            columns = (unit[None] * right).reshape(len(right), -1).T
            solved = solve_positive_definite(self._matrix(unit), columns)
            return unit[None] * solved.T.reshape(right.shape)

        preconditioner = self._preconditioner(unit, damping)

        def product(vector: Pairs) -> Pairs:
            return unit * (self(unit * vector) + damping * unit * vector)

        def iterate(right: Pairs) -> Pairs:
            size = jnp.max(abs(right))  # keeps squared norms clear of underflow
            right /= jnp.where(size > 0, size, 1)
            found, _ = cg(product, right, M=preconditioner, tol=rtol, maxiter=steps)
            return size * found

        return unit[None] * jax.lax.map(iterate, unit[None] * right)

    def solve_exactly(self, right: Pairs, exact: Callable[[Pairs], Pairs]) -> Pairs:
        """Solve H x = right to rounding level, or return NaN.

        `exact` multiplies by the true H at the price of a pass. It is used only where this Hessian
        is a sample, which then preconditions conjugate gradients on the true one.
        """
        eps = float(jnp.finfo(right.dtype).eps)
        damping, rtol = 1e-14 * self.diagonal.mean(), eps**0.75

        def solve(right: Pairs, rtol: float) -> Pairs:
            return self.solve(right[None], damping, rtol=rtol, steps=20 * right.size)[0]

        if isinstance(self.by_type, Blocks):
            found, exact = solve(right, rtol), self
        else:
            found, _ = cg(exact, right, M=lambda x: solve(x, 1e-4), tol=rtol, maxiter=200)
        size = abs(right).sum() + jnp.sum(self.diagonal * abs(found))
        return jnp.where(abs(exact(found) - right).sum() <= eps**0.4 * size, found, jnp.nan)

    def _preconditioner(self, unit: Pairs, damping: Pairs) -> Callable[[Pairs], Pairs]:
        """An approximate inverse of the scaled system, from each station's block and clusters."""
        blocks = self._station_blocks(unit)
        inverse = solve_positive_definite(blocks, identity(blocks.shape).astype(blocks.dtype))
        if len(unit) <= _WIDE:
            return lambda residual: _apply(inverse, residual)

        pair = jnp.arange(unit.size, dtype=jnp.uint32).reshape(unit.shape)
        both = self.by_type.links(pair), Links.of_blocks(self.by_station, pair)
        links = jax.tree.map(lambda *parts: jnp.concatenate(parts), *both)
        clusters = Clusters.of(links, self.diagonal.ravel(), damping.ravel())

        def apply(residual: Pairs) -> Pairs:
            coarse = clusters((residual / unit).ravel()).reshape(unit.shape)
            return _apply(inverse, residual) + coarse / unit

        return apply

    def _station_blocks(self, unit: Pairs) -> Float[Array, "stations types types"]:
        scaled = unit[:, :, None] * self.by_station * unit[:, None]
        return jnp.where(identity(scaled.shape), 1, scaled)

    def _matrix(self, unit: Pairs) -> Float[Array, "pairs pairs"]:
        assert isinstance(self.by_type, Blocks)
        stations, types = unit.shape
        same_station = identity((stations, stations))[:, None, :, None]
        same_type = identity((types, types))[None, :, None, :]
        across = unit.T[:, :, None] * self.by_type.matrix * unit.T[:, None]
        matrix = jnp.where(
            same_station,
            self._station_blocks(unit)[:, :, None],
            jnp.where(same_type, across.transpose(1, 0, 2)[..., None], 0),
        ).reshape(unit.size, unit.size)
        if self.shared is None:
            return matrix
        return matrix - jnp.outer(unit * self.shared, unit * self.shared)


def _apply(blocks: Float[Array, "n k k"], vectors: Float[Array, "n k"]) -> Float[Array, "n k"]:
    return jnp.einsum("nkl,nl->nk", blocks, vectors, precision="highest")
