"""Sets of stations as bits: small to store, and quick to count and to list."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt32

WORD = 32


def by_word(values: Float[Array, "*batch n"], fill: float) -> Float[Array, "*batch words 32"]:
    """Lay out the last axis as `pack` takes it."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % WORD)]
    return jnp.pad(values, padding, constant_values=fill).reshape(*values.shape[:-1], -1, WORD)


def pack(members: Bool[Array, "*batch words 32"]) -> UInt32[Array, "*batch words"]:
    place = jax.lax.broadcasted_iota(jnp.uint32, members.shape, members.ndim - 1)
    return jnp.sum(members.astype(jnp.uint32) << place, axis=-1, dtype=jnp.uint32)


def size(sets: UInt32[Array, "*batch words"]) -> UInt32[Array, "*batch"]:
    return jax.lax.population_count(sets).sum(axis=-1, dtype=jnp.uint32)


def nth(sets: UInt32[Array, "n words"], rank: UInt32[Array, " n"]) -> UInt32[Array, " n"]:
    """The member of each set that has `rank` smaller ones; past the last, some large number."""

    def skip_word(state: tuple, following: Array) -> tuple[tuple, None]:
        word, rank, place = state
        count = jax.lax.population_count(word)
        passed = following, rank - count, place + WORD
        return jax.tree.map(lambda a, b: jnp.where(rank >= count, a, b), passed, state), None

    start = sets[:, 0], rank, jnp.zeros_like(rank)
    (word, rank, place), _ = jax.lax.scan(skip_word, start, sets.T[1:], unroll=8)
    for half in (16, 8, 4, 2, 1):
        count = jax.lax.population_count(word & (2**half - 1))
        skip = (rank >= count).astype(jnp.uint32)
        word, rank, place = word >> skip * half, rank - skip * count, place + skip * half
    return place
