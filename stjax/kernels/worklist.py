"""Visit only the (tile, type, station) triples that can matter.

A station stays a candidate for a tile and type while its best case over the tile comes within a
margin of the leader's worst case: see `bounds`. Each (tile, type) is an item. Items are sorted into
buckets by their number of candidates and consumed in chunks of fixed shape, so the work follows the
data while every shape stays static. Indices are unsigned, which spares XLA the code for negative
ones.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from stjax.kernels import bitset, bounds, choice
from stjax.kernels.bounds import Bounds
from stjax.kernels.choice import Blur, Choice, Pairs, Scalar, TwoPart
from stjax.kernels.devices import Devices, even_size
from stjax.kernels.tiles import Tiles
from stjax.model import spatial
from stjax.model.spatial import SpatialCost
from stjax.model.travel import Travel

T = TypeVar("T")

# Each width of bucket is compiled separately, so passes that run rarely take few.
MANY_WIDTHS = tuple(2**power for power in range(13))
_FEW_WIDTHS = (1, 4, 32, 256)
_NEARLY_ALL = 0.6  # of the stations: a bucket this wide may as well take them all
_PRODUCTS = 8  # a chunk's pairs of candidates may be this many times its terms


class Chunk(NamedTuple):
    """Some items, each padded to the same number of candidates."""

    tiles: UInt32[Array, " items"]
    types: UInt32[Array, " items"]
    real: Bool[Array, " items"]  # false where the chunk is padded
    stations: UInt32[Array, "items width"]  # all of them in order, if the width allows
    demand: Float[Array, "items size"]  # zero where the chunk is padded
    length: Float[Array, "items width size"]  # the spatial cost
    cost: Float[Array, "items width size"]  # what the item's type pays for it
    hi: Float[Array, "items width"]  # of the net reward; −inf where an item is padded
    lo: Float[Array, "items width"]
    probe: Float[Array, "items width"]  # a second net reward, padded likewise

    @property
    def scores(self) -> Float[Array, "items width size"]:
        return self.hi[..., None] - self.cost

    def choose(self, smoothing: Blur) -> Choice:
        smoothing = choice.of_types(smoothing, self.types, None)
        return choice.choose(self.scores, self.lo[..., None], smoothing)


class _Queue(NamedTuple):
    """The items of a run of tiles, in order of bucket."""

    items: UInt32[Array, " items"]
    ends: UInt32[Array, " buckets+1"]  # of the items with no candidate, then of each bucket
    candidates: UInt32[Array, "items words"]
    tallies: UInt32[Array, "items words"]


def fold(
    visit: Callable[[T, Chunk, bool], T],
    total: T,
    tiles: Tiles,
    cost: SpatialCost,
    travel: Travel,
    net_reward: TwoPart,
    devices: Devices,
    *,
    margin: Scalar | float,
    probe: Pairs | None = None,
    widths: tuple[int, ...] = _FEW_WIDTHS,
    level: Array | int = 0,
    skip_empty: bool = True,
    products: bool = False,
) -> T:
    """Fold `visit(total, chunk, decided)` over the items of a level that have a candidate.

    In a decided chunk each tile goes whole to its one station. With `products`, chunks are small
    enough for `visit` to form all pairs of an item's candidates.
    """
    stations, types = net_reward.hi.shape
    widths = (1, *(width for width in widths[1:] if width < _NEARLY_ALL * stations), stations)
    slab = even_size(tiles.starts[1], devices.slab_terms // (max(stations, bitset.WORD) * types))
    rows = min(max(devices.chunk_terms // tiles.demand.shape[-1], 1), slab * types * stations)
    most = _PRODUCTS * devices.chunk_terms
    counts = [
        max(min(rows // width, most // width**2 if products else rows), 1) for width in widths
    ]
    # Buckets share one loop, and one size of chunk. One that would enlarge it gets its own.
    narrow = sum(width <= rows for width in widths)
    loops = [range(narrow), *(range(k, k + 1) for k in range(narrow, len(widths)))]
    first, last = (_pick(tiles.starts, level + end) for end in (0, 1))
    # A last row for padding lets one gather fetch all that a candidate needs.
    table = jnp.stack([*net_reward, net_reward.hi if probe is None else probe], axis=-1)
    padding = np.broadcast_to(np.array([-np.inf, 0, -np.inf], table.dtype), (1, types, 3))
    table = jnp.concatenate([table, padding])

    def consume_slab(number: Array, total: T) -> T:
        offset = first + number * slab
        ids = offset + jnp.arange(slab, dtype=jnp.uint32)
        wanted = (ids < last)[:, None] & (_at(tiles.occupied, ids) | (not skip_empty))
        queue = _screen(tiles.bounds_of(cost, ids), travel, wanted, net_reward.hi, margin, widths)

        def consume_chunk(buckets: range, state: tuple[Array, T]) -> tuple[Array, T]:
            start, total = state
            bucket = jnp.sum(queue.ends[1:] <= start, dtype=jnp.uint32)
            end = jnp.minimum(start + _pick(counts, bucket), _at(queue.ends, bucket + 1))

            # Up to the costs, all buckets share one piece of code, with a row for each candidate.
            row = jnp.arange(max(counts[k] * widths[k] for k in buckets), dtype=jnp.uint32)
            width = _pick(widths, bucket)
            place, rank = jax.lax.div(row, width), jax.lax.rem(row, width)
            item = _at(queue.items, jnp.minimum(start + place, end - 1))
            listed = bitset.nth(queue.candidates, queue.tallies, item, rank)
            listed = jnp.where(bucket == len(widths) - 1, rank, jnp.minimum(listed, stations))
            tile = offset + jax.lax.div(item, np.uint32(types))
            kind, station = jax.lax.rem(item, np.uint32(types)), jnp.minimum(listed, stations - 1)
            costs = spatial.evaluate_listed(cost, tiles.data, tile, station)
            flat = tile, kind, start + place < end, station, costs, _at(table, listed, kind)

            def take(k: int, total: T) -> T:
                return visit(total, _regroup(flat, tiles, travel, counts[k], widths[k]), k == 0)

            if devices.waits:  # one branch, which a CUDA graph can hold, in place of many loops
                branches = [partial(take, k) for k in buckets]
                return end, jax.lax.switch(bucket.astype(jnp.int32) - buckets[0], branches, total)
            for k in buckets:
                total = _when(bucket == k, partial(take, k), total)
            return end, total

        def unfinished(buckets: range, state: tuple[Array, T]) -> Array:
            return state[0] < queue.ends[buckets.stop]

        state = queue.ends[0], total
        for buckets in loops:
            state = jax.lax.while_loop(
                partial(unfinished, buckets), partial(consume_chunk, buckets), state
            )
        return state[1]

    slabs = jax.lax.div(last - first + slab - 1, np.uint32(slab))
    return jax.lax.fori_loop(jnp.uint32(0), slabs, consume_slab, total)


def _screen(
    in_slab: Bounds,
    travel: Travel,
    wanted: Bool[Array, "slab types"],
    net_reward: Pairs,
    margin: Scalar | float,
    widths: tuple[int, ...],
) -> _Queue:
    candidates, may_opt_out = bounds.screen(in_slab, net_reward, margin, travel)
    candidates = candidates.reshape(wanted.size, -1)
    tallies = bitset.tally(candidates)
    count = jnp.where(wanted.ravel(), tallies[:, -1], 0)
    # Where opting out is a rival, even a single candidate needs the soft choice.
    count = jnp.where((count == 1) & may_opt_out.ravel(), 2, count)
    bucket = sum((count > width).astype(jnp.uint32) for width in (0, *widths[:-1]))

    items = len(count)
    keys = jnp.sort(bucket * items + jnp.arange(items, dtype=jnp.uint32), stable=False)
    limits = np.arange(1, len(widths) + 2, dtype=np.uint32)[:, None] * np.uint32(items)
    ends = jnp.sum(keys[None] < limits, axis=1, dtype=jnp.uint32)
    return _Queue(jax.lax.rem(keys, np.uint32(items)), ends, candidates, tallies)


def _regroup(
    flat: tuple[Array, ...], tiles: Tiles, travel: Travel, items: int, width: int
) -> Chunk:
    grouped = (x[: items * width].reshape(items, width, *x.shape[1:]) for x in flat)
    tile, kind, real, station, length, table = grouped
    demand = jnp.where(real[:, :1], _at(tiles.demand, tile[:, 0], kind[:, 0]), 0)
    cost, (hi, lo, probe) = travel.at(kind[:, :1, None]).paid(length), jnp.unstack(table, axis=-1)
    return Chunk(tile[:, 0], kind[:, 0], real[:, 0], station, demand, length, cost, hi, lo, probe)


def _when(condition: Bool[Array, ""], update: Callable[[T], T], value: T) -> T:
    """A loop of at most one trip updates `value` in place, where `lax.cond` would copy it."""
    step = lambda state: (jnp.asarray(False), update(state[1]))  # noqa: E731
    return jax.lax.while_loop(lambda state: state[0], step, (condition, value))[1]


def _at(array: Array | np.ndarray, *index: Array | int) -> Array:
    return jnp.asarray(array).at[index].get(mode="clip", wrap_negative_indices=False)


def _pick(numbers: Sequence[int], index: Array | int) -> Array:
    return _at(np.array(numbers, np.uint32), index)
