"""The Hessian of the space sum, times ε: a graph Laplacian over the stations, for each type.

A point of mass μ with shares p joins stations i and k with the weight μ·p_i·p_k. Among few stations
these weights are added up in dense blocks. Among many, most of them are zero, and a list of edges
of fixed length stands for the rest. Where that list cannot hold every edge, it is a random sample
whose expectation is right. That only affects the direction of a step, never a flow or a bound.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32, UInt32

from stjax.kernels import choice
from stjax.kernels.choice import Choice, Pairs, Scalar
from stjax.kernels.multilevel import Links

RIVALS = 4  # stations that are kept for each point and type
_EDGES_PER_PAIR = 48
_FILL = 0.9  # of the list that a sample aims to fill, so that chance does not overfill it
_LEAST_DIAGONAL = 0.9  # of the true one; with much less, Newton steps would overshoot
_FEW_STATIONS = 2048  # up to here, exact blocks save more steps than their size costs


class Blocks(NamedTuple):
    """The exact Laplacians, as matrices."""

    matrix: Float[Array, "types stations stations"]

    @property
    def diagonal(self) -> Pairs:
        return choice.diagonal(self.matrix).T

    def __call__(self, vector: Pairs) -> Pairs:
        return jnp.einsum("jik,kj->ij", self.matrix, vector, precision="highest")

    def times(self, factor: Scalar) -> "Blocks":
        return Blocks(factor * self.matrix)

    def links(self, pair: UInt32[Array, "stations types"]) -> Links:
        return Links.of_blocks(self.matrix, pair.T)


class Edges(NamedTuple):
    """Weighted edges between (station, type) pairs, which are numbered station · types + type."""

    ends: UInt32[Array, "edges 2"]
    weight: Float[Array, " edges"]

    def degree(self, pairs: int) -> Float[Array, " pairs"]:
        return _add_at_ends(self, self.weight, self.weight, pairs)


class Graph(NamedTuple):
    """The Laplacians as a list of edges, plus a diagonal."""

    edges: Edges
    grounding: Pairs  # the part of the diagonal that no edge accounts for
    diagonal: Pairs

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
        return self.grounding * vector + across.reshape(vector.shape)

    def times(self, factor: Scalar) -> "Graph":
        edges = self.edges._replace(weight=factor * self.edges.weight)
        return Graph(edges, factor * self.grounding, factor * self.diagonal)

    def links(self, pair: UInt32[Array, "stations types"]) -> Links:
        ends, weight = self.edges
        return Links(ends.ravel(), ends[:, ::-1].ravel(), jnp.repeat(weight, 2))


Curvature = Blocks | Graph


def is_sparse(points: int, stations: int) -> bool:
    """Whether to keep a graph. Blocks stay where they are no larger than the points' rivals."""
    return stations > _FEW_STATIONS and stations**2 > RIVALS * points


class Rivals(NamedTuple):
    """A few of each point's options. The edge between two weighs the product of their strengths."""

    station: UInt32[Array, "*batch rivals points"]
    strength: Float32[Array, "*batch rivals points"]


def sample_rivals(
    chosen: Choice, mass: Float[Array, "batch points"], seed: UInt32[Array, "batch points"]
) -> Rivals:
    """Priority sampling (Duffield, Lund and Thorup, 2007), with options in place of stations.

    Each share is divided by a random number, and the highest results are kept. A kept share is
    raised to the first result that was not. With no more shares than are kept, nothing changes.
    """
    share = chosen.share.astype(jnp.float32)
    options = share.shape[1]
    option = jnp.arange(options, dtype=jnp.uint32)[None, :, None]
    priority = share / _uniform(seed[:, None] * np.uint32(options) + option)
    # Positive floats are ordered like their bits, whose lowest ones can then name the option.
    low = np.uint32(2 ** (options - 1).bit_length() - 1)
    keys = jax.lax.bitcast_convert_type(priority, jnp.uint32) & ~low | option
    top = [keys.max(axis=1, keepdims=True)]
    for _ in range(RIVALS):
        top.append(jnp.where(keys < top[-1], keys, 0).max(axis=1, keepdims=True))
    kept = jnp.concatenate(top[:-1], axis=1)
    threshold = jax.lax.bitcast_convert_type(top[-1] & ~low, jnp.float32)
    strength = jnp.take_along_axis(share, kept & low, axis=1, mode="promise_in_bounds")
    strength = jnp.where(kept > low, jnp.maximum(strength, threshold), 0)

    # Where something was left out, scaling to the true total of the edges removes most noise.
    total = jnp.sum(chosen.share * (1 - chosen.opt_out[:, None] - chosen.share), axis=1) / 2
    sampled = sum(a * b for a, b in itertools.combinations(jnp.unstack(strength, axis=1), 2))
    scale = jnp.where(threshold[:, 0] > 1e-4, jnp.maximum(total, 0) / sampled, 1)
    return Rivals(kept & low, strength * jnp.sqrt(scale * mass).astype(jnp.float32)[:, None])


def sample_edges(rivals: Rivals, like: Pairs, devices: int) -> Edges:
    """One device's part of the list of edges. The rivals have shape (…, types, rivals, points).

    An edge is kept with a probability that follows its part in the degrees of its two ends, as in
    spectral sparsification (Spielman and Srivastava, 2011).
    """
    types = like.shape[1]
    kind = jax.lax.broadcasted_iota(jnp.uint32, rivals.station.shape, rivals.station.ndim - 3)
    pair, strength = (
        jnp.moveaxis(x, -2, 0).reshape(RIVALS, -1)
        for x in (rivals.station * types + kind, rivals.strength)
    )
    tails, heads = np.triu_indices(RIVALS, 1)
    weight = jnp.stack([strength[a] * strength[b] for a, b in zip(tails, heads, strict=True)])
    own = jnp.stack([weight[(tails == k) | (heads == k)].sum(axis=0) for k in range(RIVALS)])
    degree = jnp.zeros(like.size, own.dtype).at[pair].add(own, mode="promise_in_bounds")
    inverse = jnp.where(degree > 1e-30, 1 / degree, 0).at[pair].get(mode="promise_in_bounds")
    part = weight * jnp.stack([inverse[a] + inverse[b] for a, b in zip(tails, heads, strict=True)])

    # The parts add up to at most the number of pairs. Each round moves the factor on them towards
    # the one that fills the list, from below.
    length = min(_EDGES_PER_PAIR * like.size // devices, int(weight.size / _FILL) + 1)

    def raise_factor(_: Array, factor: Scalar) -> Scalar:
        certain = factor * part >= 1
        rest = jnp.where(certain, 0, part).sum()
        return jnp.fmin((_FILL * length - certain.sum(dtype=part.dtype)) / rest, 1e12)

    factor = jax.lax.fori_loop(0, 6, raise_factor, jnp.zeros((), part.dtype))
    chance = jnp.minimum(factor * part, 1).ravel()
    index = jnp.arange(chance.size, dtype=jnp.uint32)
    keep = _uniform(~index) <= chance
    place = jnp.where(keep, jnp.cumsum(keep, dtype=jnp.uint32) - 1, length)
    taken = jnp.zeros(length, jnp.uint32).at[place].set(index, mode="drop")
    which, item = jnp.divmod(taken, np.uint32(pair.shape[1]))
    ends = pair[jnp.uint32(np.c_[tails, heads])[which], item[:, None]]
    weight = jnp.where(jnp.arange(length) < keep.sum(), weight.ravel()[taken] / chance[taken], 0)
    return Edges(ends, weight.astype(like.dtype))


def _add_at_ends(
    edges: Edges, at_tail: Array, at_head: Array, pairs: int
) -> Float[Array, " pairs"]:
    values = jnp.stack([at_tail, at_head], axis=1)
    return jnp.zeros(pairs, values.dtype).at[edges.ends].add(values, mode="promise_in_bounds")


def _uniform(counter: UInt32[Array, "..."]) -> Float32[Array, "..."]:
    """A number in (0, 1] that looks random, for a fraction of what `jax.random` would cost."""
    mixed = counter * np.uint32(0x9E3779B1)
    mixed = (mixed ^ mixed >> 15) * np.uint32(0x85EBCA6B)
    mixed = (mixed ^ mixed >> 13) * np.uint32(0xC2B2AE35)
    return ((mixed >> 8).astype(jnp.int32) + 1).astype(jnp.float32) * 2.0**-24
