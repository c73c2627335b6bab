"""Sets of stations as bits: small to store, and quick to count and to list."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, UInt32

WORD = 32


def pack(members: Bool[Array, "*batch n"]) -> UInt32[Array, "*batch words"]:
    padding = [(0, 0)] * (members.ndim - 1) + [(0, -members.shape[-1] % WORD)]
    bits = jnp.pad(members, padding).reshape(*members.shape[:-1], -1, WORD)
    place = jax.lax.broadcasted_iota(jnp.uint32, bits.shape, bits.ndim - 1)
    return jnp.sum(bits.astype(jnp.uint32) << place, axis=-1, dtype=jnp.uint32)


def tally(sets: UInt32[Array, "n words"]) -> UInt32[Array, "n words"]:
    """The number of members up to the end of each word."""
    return jax.lax.population_count(sets).cumsum(axis=-1, dtype=jnp.uint32)


def nth(
    sets: UInt32[Array, "n words"],
    tallies: UInt32[Array, "n words"],
    which: UInt32[Array, " rows"],
    rank: UInt32[Array, " rows"],
) -> UInt32[Array, " rows"]:
    """The member of each named set that has `rank` smaller ones; past the last, a large number."""

    def at(table: Array, word: Array) -> Array:
        return table.at[which, word].get(mode="clip", wrap_negative_indices=False)

    def skip_words(state: tuple[Array, Array], count: Array) -> tuple[tuple[Array, Array], None]:
        word, skipped = state
        tally = at(tallies, word + count - 1)
        return (word + count * (tally <= rank), jnp.where(tally <= rank, tally, skipped)), None

    # Two binary searches: for the word, and then for the bit.
    counts = jnp.uint32(2 ** np.arange((sets.shape[1] - 1).bit_length())[::-1])
    (word, skipped), _ = jax.lax.scan(skip_words, (0 * rank, 0 * rank), counts)
    bits, left, place = at(sets, word), rank - skipped, word * WORD
    for half in (16, 8, 4, 2, 1):
        count = jax.lax.population_count(bits & (2**half - 1))
        skip = (left >= count).astype(jnp.uint32)
        bits, left, place = bits >> skip * half, left - skip * count, place + skip * half
    return jnp.where((left == 0) & (bits & 1 == 1) & (word < sets.shape[1]), place, 2**31 - 1)
