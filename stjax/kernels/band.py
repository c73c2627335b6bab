"""An exact Hessian among many stations, in an order that keeps its entries near the diagonal.

The stations are cut into blocks so long that only neighbouring blocks are coupled. A Cholesky
factor then has the same shape, and takes a few dense products for each block.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax.linalg import cholesky, triangular_solve
from jaxtyping import Array, Float, UInt32

from stjax.kernels.choice import Blur, Pairs, identity, of_types

Sides = Float[Array, "sides stations types"]


class Band(NamedTuple):
    """The Laplacians of the space sum, as `curvature.Blocks` has them."""

    place: UInt32[Array, " stations"]  # of each station in the order
    weight: Float[Array, "blocks types size twice_size"]  # to the block before, then to its own
    diagonal: Pairs

    @staticmethod
    def of(
        place: Array, coupling: Float[Array, "blocks types size twice_size"], opt_out: Pairs
    ) -> "Band":
        """The diagonal is rebuilt from the other entries, as in `choice.curvature`."""
        size = coupling.shape[-2]
        own = jnp.arange(size)[:, None] + size == jnp.arange(2 * size)[None]
        links = Band(place, jnp.where(own[None, None], 0, coupling), jnp.zeros_like(opt_out))
        return links._replace(diagonal=opt_out - links(jnp.ones_like(opt_out)))

    def __call__(self, vector: Pairs) -> Pairs:
        own, size = self._ordered(vector[None])[..., 0], self.weight.shape[-2]
        both = jnp.concatenate([jnp.roll(own, 1, axis=0), own], axis=-1)
        down = jnp.sum(self.weight * both[:, :, None], axis=-1)
        up = jnp.sum(self.weight[..., :size] * own[..., None], axis=-2)
        linked = down + jnp.roll(up, -1, axis=0)  # the first block has no weights before it
        return self.diagonal * vector - self._by_station(linked[..., None])[0]

    def times(self, factor: Blur) -> "Band":
        weight = of_types(factor, None, slice(None), None, None) * self.weight
        return Band(self.place, weight, factor * self.diagonal)

    def factor(self, within: Float[Array, "stations types types"]) -> Callable[[Sides], Sides]:
        """The inverse of the Laplacians plus a block at each station, which makes them definite."""
        count, types, size, _ = self.weight.shape
        kinds, eye = identity((types, types)), identity((size, size))
        within += jnp.where(kinds[None], self.diagonal[..., None], 0)
        spare = jnp.broadcast_to(kinds.astype(within.dtype), (count * size, types, types))
        within = spare.at[self.place].set(within).reshape(count, size, types, types)

        # Without a floor, entries would decay into subnormal numbers, on which LAPACK is very slow.
        floor = jnp.finfo(within.dtype).eps ** 2.5 * self.diagonal.max()

        def dense(by_type: Float[Array, "types size size"], at_stations: Array | int = 0) -> Array:
            matrix = jnp.where(kinds[:, None, :, None], -by_type[:, :, None], 0) + at_stations
            return matrix.reshape(types * size, -1) - floor

        def eliminate(last: Array, block: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            weight, within = block
            own = jnp.where(eye[None, :, None], within.transpose(1, 0, 2)[..., None], 0)
            before = triangular_solve(last, dense(weight[..., :size]), lower=True, transpose_a=True)
            rest = dense(weight[..., size:], own) - _product(before, before.T)
            lower = cholesky(rest, symmetrize_input=False)
            return lower, (lower, before)

        first = jnp.eye(types * size, dtype=within.dtype)
        lower, before = jax.lax.scan(eliminate, first, (self.weight, within))[1]

        def forward(last: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            lower, before, right = block
            found = triangular_solve(
                lower, right - _product(before, last), left_side=True, lower=True
            )
            return found, found

        def backward(taken: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            lower, before, right = block
            found = triangular_solve(
                lower, right - taken, left_side=True, lower=True, transpose_a=True
            )
            return _product(found.T, before).T, found

        def solve(right: Sides) -> Sides:
            columns = self._ordered(right).reshape(count, types * size, -1)
            zero = jnp.zeros_like(columns[0])
            columns = jax.lax.scan(forward, zero, (lower, before, columns))[1]
            columns = jax.lax.scan(backward, zero, (lower, before, columns), reverse=True)[1]
            return self._by_station(columns.reshape(count, types, size, -1))

        return solve

    def _ordered(self, sides: Sides) -> Float[Array, "blocks types size sides"]:
        count, types, size, _ = self.weight.shape
        zero = jnp.zeros((len(sides), count * size, types), sides.dtype)
        return (
            zero.at[:, self.place].set(sides).reshape(-1, count, size, types).transpose(1, 3, 2, 0)
        )

    def _by_station(self, ordered: Float[Array, "blocks types size sides"]) -> Sides:
        *_, types, _, sides = ordered.shape
        return ordered.transpose(3, 0, 2, 1).reshape(sides, -1, types)[:, self.place]


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")
