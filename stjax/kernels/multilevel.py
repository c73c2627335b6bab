"""A multilevel preconditioner for a graph Laplacian plus a diagonal.

At a small ε, stations form clusters that are tightly coupled within and hardly at all to the rest.
Conjugate gradients are slow to move such a cluster as a whole. So the nodes are merged along their
strongest links, level by level as in Borůvka's algorithm, and each cluster gets a Jacobi step of
its own. Any clusters give a positive definite preconditioner: good ones only make it effective.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

_LEVELS = 5  # each merges about three clusters into one
_LINKS = 32  # of each row of a dense block; with 8, a solve takes twice the iterations
_JUMPS = 5  # chains of strongest links are followed for 2**_JUMPS links


class Links(NamedTuple):
    """Minus the entries of a symmetric matrix off its diagonal. Weak ones may be left out."""

    row: UInt32[Array, " links"]
    column: UInt32[Array, " links"]
    weight: Float[Array, " links"]

    @staticmethod
    def of_blocks(blocks: Float[Array, "n k k"], node: UInt32[Array, "n k"]) -> "Links":
        """The strongest links in each row of some diagonal blocks, whose rows are these nodes."""
        _, column = jax.lax.top_k(-blocks.astype(jnp.float32), min(_LINKS, blocks.shape[-1]))
        weight = jnp.maximum(-jnp.take_along_axis(blocks, column, axis=-1), 0)
        row = jnp.broadcast_to(node[..., None], column.shape)
        column = jnp.take_along_axis(node[:, None], column, axis=-1)
        return Links(row.ravel(), column.ravel(), weight.ravel())


class Clusters(NamedTuple):
    """The clusters of all levels, which are numbered level · nodes + one of their nodes."""

    label: UInt32[Array, "levels nodes"]
    inverse: Float[Array, " levels*nodes"]  # of the matrix's sum over a cluster

    @staticmethod
    def of(
        links: Links, diagonal: Float[Array, " nodes"], damping: Float[Array, " nodes"]
    ) -> "Clusters":
        """The clusters of a matrix with these links, and `diagonal + damping` on its diagonal."""
        zero, nodes = jnp.zeros_like(diagonal), jnp.arange(len(diagonal), dtype=jnp.uint32)
        grounding = jnp.maximum(diagonal - zero.at[links.row].add(links.weight), 0) + damping

        def merge(label: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            own, other = _at(label, links.row), _at(label, links.column)
            leaving = jnp.where(own == other, 0, links.weight)
            ground = zero.at[label].add(grounding)
            # A cluster that is held in place more firmly than by any neighbour stays alone.
            strongest = ground.at[own].max(leaving)
            partner = jnp.where(leaving == _at(strongest, own), other + 1, 0)
            partner = jnp.zeros_like(nodes).at[own].max(partner)
            merged = _at(_roots(jnp.where(partner > 0, partner - 1, nodes)), label)
            return merged, (label, ground.at[own].add(leaving))

        # The first level is the nodes themselves, which are left to the caller's own Jacobi step.
        label, total = (x[1:] for x in jax.lax.scan(merge, nodes, length=_LEVELS + 1)[1])
        offset = len(nodes) * jnp.arange(_LEVELS, dtype=jnp.uint32)[:, None]
        return Clusters(label + offset, jnp.where(total > 0, 1 / total, 0).ravel())

    def __call__(self, residual: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
        """The sum of the Jacobi steps of all clusters."""
        spread = jnp.broadcast_to(residual[None], self.label.shape)
        steps = self.inverse * jnp.zeros_like(self.inverse).at[self.label].add(spread)
        return _at(steps, self.label).sum(axis=0)


def _roots(partner: UInt32[Array, " nodes"]) -> UInt32[Array, " nodes"]:
    """The lowest node on the cycle to which each node's chain of partners leads."""

    def jump(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ahead, lowest = state
        return _at(ahead, ahead), jnp.minimum(lowest, _at(lowest, ahead))

    ahead, lowest = jax.lax.fori_loop(0, _JUMPS, jump, (partner, partner))
    return _at(lowest, ahead)


def _at(array: Array, index: UInt32[Array, "..."]) -> Array:
    return array.at[index].get(mode="promise_in_bounds")
