"""The Hessian of the space sum, times ε: a graph Laplacian over the stations, for each type.

A point of mass μ with shares p joins stations i and k with the weight μ·p_i·p_k. Among few stations
these weights are added up in dense blocks. Among many, most of them are zero, and a list of edges
of fixed length stands for the rest. Where that list cannot hold every edge, it is a random sample:
see `neighbours`. That only affects the direction of a step, never a flow or a bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from stjax.kernels import choice
from stjax.kernels.band import Band
from stjax.kernels.choice import Blur, Pairs
from stjax.kernels.devices import Devices, PassTuning
from stjax.kernels.multilevel import Links

_LEAST_DIAGONAL = 0.9  # of the true one; with much less, Newton steps would overshoot


class Blocks(NamedTuple):
    """The exact Laplacians, as matrices."""

    matrix: Float[Array, "types stations stations"]

    @property
    def diagonal(self) -> Pairs:
        return choice.diagonal(self.matrix).T

    def __call__(self, vector: Pairs) -> Pairs:
        return jnp.einsum("jik,kj->ij", self.matrix, vector, precision="highest")

    def times(self, factor: Blur) -> "Blocks":
        return Blocks(choice.of_types(factor, slice(None), None, None) * self.matrix)

    def links(self, pair: UInt32[Array, "stations types"]) -> Links:
        return Links.of_blocks(self.matrix, pair.T)


class Edges(NamedTuple):
    """Weighted edges between (station, type) pairs, which are numbered station · types + type."""

    ends: UInt32[Array, "edges 2"]
    weight: Float[Array, " edges"]

    def degree(self, pairs: int) -> Float[Array, " pairs"]:
        return _add_at_ends(self, self.weight, self.weight, pairs)


class Graph(NamedTuple):
    """The Laplacians as a list of edges and a few cliques, plus a diagonal."""

    edges: Edges
    grounding: Pairs  # the part of the diagonal that no edge accounts for
    diagonal: Pairs
    cliques: Float[Array, "cliques stations types"] | None = None  # √μ·p of the heaviest points

    @staticmethod
    def of(edges: Edges, opt_out: Pairs, exact_diagonal: Pairs) -> "Graph":
        """The graph of some sampled edges, corrected by what is known exactly."""
        wanted = (exact_diagonal - opt_out).ravel()

        def rescale(_: Array, edges: Edges) -> Edges:
            degree = edges.degree(wanted.size)
            ratio = jnp.clip(jnp.where(degree > 0, wanted / degree, 1), 1 / 4, 4)
            return edges._replace(weight=edges.weight * jnp.sqrt(ratio[edges.ends].prod(axis=1)))

        # Most of a sample's error is in its degrees. A few rounds of Sinkhorn scaling remove that.
        edges = jax.lax.fori_loop(0, 4, rescale, edges)
        degree = edges.degree(wanted.size).reshape(opt_out.shape)
        # A station whose shares are all small may be missing from the sample altogether.
        grounding = jnp.maximum(opt_out, _LEAST_DIAGONAL * exact_diagonal - degree)
        return Graph(edges, grounding, grounding + degree)

    def __call__(self, vector: Pairs) -> Pairs:
        at_ends = vector.ravel().at[self.edges.ends].get(mode="promise_in_bounds")
        flow = self.edges.weight * (at_ends[:, 0] - at_ends[:, 1])
        across = _add_at_ends(self.edges, flow, -flow, vector.size)
        result = self.grounding * vector + across.reshape(vector.shape)
        if self.cliques is None:
            return result
        size, moment = (
            x.sum(axis=1, keepdims=True) for x in (self.cliques, self.cliques * vector[None])
        )
        return result + jnp.sum(self.cliques * (size * vector[None] - moment), axis=0)

    def times(self, factor: Blur) -> "Graph":
        by_edge = choice.of_types(factor, self.edges.ends[:, 0] % self.diagonal.shape[1])
        edges = self.edges._replace(weight=by_edge * self.edges.weight)
        root = jnp.sqrt(choice.of_types(factor, None, None, slice(None)))
        cliques = None if self.cliques is None else root * self.cliques
        return Graph(edges, factor * self.grounding, factor * self.diagonal, cliques)

    def links(self, pair: UInt32[Array, "stations types"]) -> Links:
        ends, weight = self.edges
        return Links(ends.ravel(), ends[:, ::-1].ravel(), jnp.repeat(weight, 2))


Curvature = Blocks | Band | Graph


def is_sparse(points: int, stations: int, tuning: PassTuning = Devices.tuning) -> bool:
    """Whether to keep a graph. Blocks stay where they are small beside the points."""
    return stations > tuning.exact_stations and stations**2 > 4 * points


def _add_at_ends(
    edges: Edges, at_tail: Array, at_head: Array, pairs: int
) -> Float[Array, " pairs"]:
    values = jnp.stack([at_tail, at_head], axis=1)
    return jnp.zeros(pairs, values.dtype).at[edges.ends].add(values, mode="promise_in_bounds")
