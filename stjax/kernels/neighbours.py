"""The couplings among thousands of stations, gathered in a table of fixed size.

Each (station, type) pair has a row of slots, and a neighbour's slot is a hash of the two. While a
pair has few neighbours, its row holds their couplings exactly. Where several share a slot, one of
them, drawn by weight, stands for all. A point that is split among many stations likewise adds only
a sample of them. The draws change with η, so no error of theirs lasts for more than a step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32, Int, UInt32

from stjax.kernels.choice import Choice, TwoPart
from stjax.kernels.curvature import Edges

SLOTS = 64  # for each pair; in the last stages it has about a dozen neighbours


class Table(NamedTuple):
    """For each slot, the total of its couplings, and the key of the one that stands for them."""

    weight: Float32[Array, "stations types slots"]
    key: UInt32[Array, "stations types slots"]
    salt: UInt32[Array, ""]  # of every draw

    @staticmethod
    def empty(net_reward: TwoPart) -> "Table":
        bits = jax.lax.bitcast_convert_type(net_reward.lo.astype(jnp.float32), jnp.uint32)
        zero = jnp.zeros((*bits.shape, SLOTS), jnp.uint32)
        return Table(zero.astype(jnp.float32), zero, bits.sum(dtype=jnp.uint32))

    def add(
        self,
        chosen: Choice,
        mass: Float[Array, "batch points"],
        kind: UInt32[Array, " batch"],
        station_of: Callable[[Array], Array],
        seed: UInt32[Array, "batch points"],
        rivals: int,
        samples: Int[Array, ""] | int,
    ) -> "Table":
        """Add the couplings among up to `rivals` options of each point, at both their ends.

        Where a point has more options, this is the mean of some independent samples of them.
        """
        (stations, types, _), salt = self.key.shape, self.salt
        samples = samples if chosen.share.shape[1] > rivals else 1

        def add_sample(number: Array | int, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            counter = seed + salt + _mix(jnp.uint32(number))
            option, strength = _sample(chosen, mass / samples, counter, rivals)
            station = station_of(option)
            own, other = station[:, :, None], station[:, None]
            weight = jnp.where(own == other, 0, strength[:, :, None] * strength[:, None])
            key, _ = _keys(weight, other, stations, _mix(counter)[:, None, None] + other)
            place = (own * types + kind[:, None, None, None]) * SLOTS + _slot(own, other, salt)
            return (
                sums[0].at[place].add(weight, mode="promise_in_bounds"),
                sums[1].at[place].max(key, mode="promise_in_bounds"),
            )

        total, key = jax.lax.fori_loop(
            0, samples, add_sample, (self.weight.ravel(), self.key.ravel())
        )
        return Table(total.reshape(self.weight.shape), key.reshape(self.key.shape), salt)

    def edges(self, dtype: np.dtype) -> Edges:
        """An edge for each slot. One that both its ends hold is counted half at each."""
        (stations, types, _), salt = self.key.shape, self.salt
        own, kind = (jax.lax.broadcasted_iota(jnp.uint32, self.key.shape, axis) for axis in (0, 1))
        low = _low_bits(stations)
        other = self.key & low
        reverse = self.key.at[other, kind, _slot(other, own, salt)].get(mode="promise_in_bounds")
        weight = jnp.where(self.key > low, self.weight, 0)
        weight /= jnp.where((reverse > low) & (reverse & low == own), 2, 1)
        ends = jnp.stack([own * types + kind, other * types + kind], axis=-1)
        return Edges(ends.reshape(-1, 2), weight.ravel().astype(dtype))


def _sample(
    chosen: Choice,
    mass: Float[Array, "batch points"],
    seed: UInt32[Array, "batch points"],
    count: int,
) -> tuple[UInt32[Array, "batch count points"], Float32[Array, "batch count points"]]:
    """Some options of each point, with strengths whose products are their couplings.

    This is priority sampling (Duffield, Lund and Thorup, 2007). Each share is divided by a random
    number, and the highest results are kept. A kept share is raised to the first that was not.
    """
    share, options = chosen.share.astype(jnp.float32), chosen.share.shape[1]
    option = jax.lax.broadcasted_iota(jnp.uint32, share.shape, 1)
    if options <= count:
        return option, share * jnp.sqrt(mass).astype(jnp.float32)[:, None]
    keys, low = _keys(share, option, options, seed[:, None] * np.uint32(options) + option)

    def next_highest(last: Array, _: None) -> tuple[Array, Array]:
        highest = jnp.where(keys < last[:, None], keys, 0).max(axis=1)
        return highest, highest

    _, top = jax.lax.scan(next_highest, ~jnp.zeros_like(seed), length=count + 1)
    kept = top[:-1].transpose(1, 0, 2)
    threshold = jax.lax.bitcast_convert_type(top[-1] & ~low, jnp.float32)
    strength = jnp.take_along_axis(share, kept & low, axis=1, mode="promise_in_bounds")
    strength = jnp.where(kept > low, jnp.maximum(strength, threshold[:, None]), 0)

    # Where something was left out, scaling to the true total of the couplings removes most noise.
    total = jnp.sum(chosen.share * (1 - chosen.opt_out[:, None] - chosen.share), axis=1)
    sampled = jnp.sum(strength * (strength.sum(axis=1, keepdims=True) - strength), axis=1)
    scale = jnp.where(threshold > 1e-4, jnp.maximum(total, 0) / sampled, 1)
    return kept & low, strength * jnp.sqrt(scale * mass).astype(jnp.float32)[:, None]


def _slot(own: Array, other: Array, salt: Array) -> Array:
    return _mix(_mix(own + salt) + other) >> 8 & np.uint32(SLOTS - 1)


def _keys(weight: Array, name: Array, names: int, counter: Array) -> tuple[Array, np.uint32]:
    """Keys that are ordered like `weight` over a random number, and the mask of their `name`.

    Positive floats are ordered like their bits, whose lowest ones can then hold a name.
    """
    uniform = ((_mix(counter) >> 8).astype(jnp.int32) + 1).astype(jnp.float32) * 2.0**-24
    low = _low_bits(names)
    return jax.lax.bitcast_convert_type(weight / uniform, jnp.uint32) & ~low | name, low


def _low_bits(names: int) -> np.uint32:
    return np.uint32(2 ** (names - 1).bit_length() - 1)


def _mix(counter: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """Bits that look random, for a fraction of what `jax.random` would cost."""
    mixed = counter * np.uint32(0x9E3779B1)
    mixed = (mixed ^ mixed >> 15) * np.uint32(0x85EBCA6B)
    return (mixed ^ mixed >> 13) * np.uint32(0xC2B2AE35)
