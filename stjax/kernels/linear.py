"""Direct solves of small linear systems."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

# Up to this many unknowns, plain elimination beats LAPACK: it vectorises over a batch, and spares
# the first call the import of SciPy.
_ELIMINATION_LIMIT = 48


def solve_positive_definite(
    matrix: Float[Array, "*batch n n"], right: Float[Array, "*batch n sides"]
) -> Float[Array, "*batch n sides"]:
    """Solve a symmetric positive definite system, which needs no pivoting."""
    size = matrix.shape[-1]
    if size > _ELIMINATION_LIMIT:
        return cho_solve((jax.lax.linalg.cholesky(matrix, symmetrize_input=False), True), right)

    def eliminate(index: Array, system: Array) -> Array:
        row = jax.lax.dynamic_slice_in_dim(system, index, 1, axis=-2)
        column = jax.lax.dynamic_slice_in_dim(system, index, 1, axis=-1)
        row /= jax.lax.dynamic_slice_in_dim(row, index, 1, axis=-1)
        own = jax.lax.broadcasted_iota(index.dtype, system.shape, system.ndim - 2) == index
        return jnp.where(own, row, system - column * row)

    system = jnp.concatenate([matrix, right], axis=-1)
    return jax.lax.fori_loop(jnp.uint32(0), jnp.uint32(size), eliminate, system)[..., size:]
