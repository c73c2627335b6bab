"""Visit only the (tile, type, station) triples that can matter.

A station stays a candidate for a tile and type while its best case over the tile comes within a
margin of the best worst case among all stations. Each (tile, type) is an item; items are sorted by
their number of candidates and consumed in chunks of fixed shape, so the work follows the data
while every shape stays static.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from stjax.kernels.choice import Pairs, Scalar
from stjax.kernels.devices import Devices, even_size
from stjax.kernels.tiles import Tiles

T = TypeVar("T")

MAX_STATIONS = 2**15  # a count and an index share one 32-bit word


class Batch(NamedTuple):
    """A chunk of items with equally many candidates. With one, all of the tile goes there."""

    tiles: Int[Array, " items"]
    types: Int[Array, " items"]
    stations: Int[Array, "items width"] | None  # None for all of them
    real: Bool[Array, " items"]  # false where the chunk is padded

    def take(self, pairs: Pairs) -> Float[Array, "items width"]:
        if self.stations is None:
            return pairs.T[self.types]
        return pairs[self.stations, self.types[:, None]]

    def demand(self, tiles: Tiles) -> Float[Array, "items size"]:
        return jnp.where(self.real[:, None], tiles.demand[self.tiles, self.types], 0)


def fold(
    visit: Callable[[T, Batch], T],
    total: T,
    tiles: Tiles,
    worth: Pairs,
    devices: Devices,
    *,
    widths: tuple[int, ...],
    margin: Scalar | float,
    level: Array | int = 0,
    skip_empty: bool = True,
) -> T:
    """Fold `visit` over the items of a level that have a candidate, in buckets of `widths`."""
    stations, types = worth.shape
    size = tiles.demand.shape[-1]
    widths = (1, *(width for width in widths if width < 0.75 * stations), max(stations, 2))
    slab = even_size(tiles.starts[1], devices.slab_terms // (max(stations, 32) * types))
    first, last = (jnp.asarray(tiles.starts, jnp.int32)[level + end] for end in (0, 1))

    def screen(number: Array, total: T) -> T:
        wanted = first + number * slab + jnp.arange(slab, dtype=jnp.int32)
        ids = jnp.minimum(wanted, last - 1)
        assured = jnp.max(worth.T[None] - tiles.high[ids][:, None], axis=-1)
        bar = jnp.maximum(assured, 0) - margin
        hopeful = worth.T[None] - tiles.low[ids][:, None] >= bar[..., None]
        marks = (jnp.arange(stations, dtype=jnp.uint32) << 16 | 1)[None, None]
        tally = jnp.sum(jnp.where(hopeful, marks, 0), axis=-1, dtype=jnp.uint32)
        count, only = (tally & 0xFFFF).astype(jnp.int32), (tally >> 16).astype(jnp.int32)
        # Where opting out is a rival, even a single candidate needs the soft choice.
        count = jnp.where((count == 1) & (bar <= 0), 2, count)
        count = jnp.where((wanted < last)[:, None], count, 0)
        if skip_empty:
            count = jnp.where(tiles.occupied[ids], count, 0)
        queue, ends = _queue(count.ravel(), widths)

        for bucket, width in enumerate(widths):
            length = min(max(devices.chunk_terms // (width * size), 1), slab * types)
            start, end = ends[bucket], ends[bucket + 1]

            def consume(
                chunk: Array,
                total: T,
                width: int = width,
                length: int = length,
                start: Array = start,
                end: Array = end,
            ) -> T:
                places = start + chunk * length + jnp.arange(length, dtype=jnp.int32)
                row, kind = jnp.divmod(queue[jnp.minimum(places, end - 1)], types)
                if width == 1:
                    chosen = only[row, kind][:, None]
                elif width < stations:
                    # Spare places go to the next best stations, which does no harm.
                    hope = worth.T[kind] - tiles.low[ids[row]] >= bar[row, kind][:, None]
                    chosen = jax.lax.top_k(hope.astype(jnp.float32), width)[1]
                else:
                    chosen = None
                return visit(total, Batch(ids[row], kind, chosen, places < end))

            total = jax.lax.fori_loop(0, -(-(end - start) // length), consume, total)
        return total

    return jax.lax.fori_loop(0, -(-(last - first) // slab), screen, total)


def _queue(
    count: Int[Array, " items"], widths: tuple[int, ...]
) -> tuple[Int[Array, " items"], Int[Array, " buckets"]]:
    """The items in order of bucket, and where the empty ones and then each bucket end."""
    limits = jnp.asarray((0, *widths), jnp.int32)
    beyond = count[None] > limits[:, None]
    bucket = beyond.sum(axis=0, dtype=jnp.int32)
    items = len(count)
    queue = jnp.sort(bucket * items + jnp.arange(items, dtype=jnp.int32), stable=False) % items
    return queue, items - beyond.sum(axis=1, dtype=jnp.int32)
