"""Visit only the (tile, type, station) triples that can matter.

A station stays a candidate for a tile and type while its best case over the tile comes within a
margin of the leader's worst case: see `bounds`. Each (tile, type) is an item; items are sorted by
their number of candidates and consumed in chunks of fixed shape, so the work follows the data
while every shape stays static. Indices are unsigned, which spares XLA the code for negative ones.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt32

from stjax.kernels import bitset, bounds
from stjax.kernels.choice import Pairs, Scalar, Split
from stjax.kernels.devices import Devices, even_size
from stjax.kernels.tiles import Tiles
from stjax.model.spatial import AbstractPairCost, SpatialCost

T = TypeVar("T")

# Each width is compiled separately, so passes that run rarely take few. All divide the last.
MANY_WIDTHS = (1, 2, 4, 8, 16, 32, 64, 128, 256)
_FEW_WIDTHS = (1, 4, 32)


class Batch(NamedTuple):
    """A chunk of items, each padded to the same number of candidates."""

    tiles: UInt32[Array, " items"]
    types: UInt32[Array, " items"]
    stations: UInt32[Array, "items width"]  # all of them in order, if the width allows
    demand: Float[Array, "items size"]  # zero where the chunk is padded
    cost: Float[Array, "items width size"]
    score: Float[Array, "items width size"]  # −inf where an item is padded
    nudge: Float[Array, "items width"]


class _Rows(NamedTuple):
    """The same chunk, flat: a row for each candidate of each item."""

    tile: UInt32[Array, " rows"]
    kind: UInt32[Array, " rows"]
    real: Bool[Array, " rows"]
    station: UInt32[Array, " rows"]
    cost: Float[Array, "rows size"]
    anchor: Float[Array, " rows"]
    nudge: Float[Array, " rows"]


class _Queue(NamedTuple):
    """The items of a run of tiles, in order of bucket."""

    items: UInt32[Array, " items"]
    ends: UInt32[Array, " buckets+1"]  # of the items with no candidate, then of each bucket
    candidates: UInt32[Array, "items words"]
    counts: UInt32[Array, " items"]


def fold(
    visit: Callable[[T, Batch, bool], T],
    total: T,
    tiles: Tiles,
    cost: SpatialCost,
    worth: Split,
    devices: Devices,
    *,
    margin: Scalar | float,
    widths: tuple[int, ...] = _FEW_WIDTHS,
    level: Array | int = 0,
    skip_empty: bool = True,
) -> T:
    """Fold `visit(total, batch, decided)` over the items of a level that have a candidate.

    In a decided batch each tile goes whole to its one station.
    """
    stations, types = worth.anchor.shape
    widths = (1, *(width for width in widths[1:] if width < 0.6 * stations), stations)
    slab = even_size(tiles.starts[1], devices.slab_terms // (max(stations, bitset.WORD) * types))
    rows = min(devices.chunk_terms // tiles.demand.shape[-1], slab * types * stations)
    rows = -(-max(rows, stations) // widths[-2]) * widths[-2]
    first, last = (jnp.asarray(tiles.starts, jnp.uint32)[level + end] for end in (0, 1))
    width_of = jnp.asarray(widths, jnp.uint32)

    def screen(number: Array, total: T) -> T:
        offset = first + number * slab
        ids = offset + jnp.arange(slab, dtype=jnp.uint32)
        wanted = (ids < last)[:, None] & (_at(tiles.occupied, ids) if skip_empty else True)
        queue = _screen(tiles, ids, wanted, worth.anchor, margin, widths)

        def consume(state: tuple[Array, T]) -> tuple[Array, T]:
            start, total = state
            bucket = jnp.sum(queue.ends[1:] <= start, dtype=jnp.uint32)
            width = _at(width_of, bucket)
            end = jnp.minimum(start + rows // width, _at(queue.ends, bucket + 1))

            # Every bucket shares the code up to the costs.
            place, rank = jnp.divmod(jnp.arange(rows, dtype=jnp.uint32), width)
            item = _at(queue.items, jnp.minimum(start + place, end - 1))
            tile, kind = offset + item // types, item % types
            whole = bucket == len(widths) - 1
            station = jnp.where(whole, rank, bitset.nth(_at(queue.candidates, item), rank))
            station = jnp.minimum(station, stations - 1)
            costs = _costs(cost, tiles.data, tile, station)
            anchor, nudge = (_at(part, station, kind) for part in worth)
            anchor = jnp.where(whole | (rank < _at(queue.counts, item)), anchor, -jnp.inf)
            flat = _Rows(tile, kind, start + place < end, station, costs, anchor, nudge)

            for index, fixed in enumerate(widths):

                def take(total: T, index: int = index, fixed: int = fixed) -> T:
                    return visit(total, _regroup(flat, fixed, tiles), index == 0)

                total = _when(bucket == index, take, total)
            return end, total

        return jax.lax.while_loop(lambda s: s[0] < slab * types, consume, (queue.ends[0], total))[1]

    return jax.lax.fori_loop(jnp.uint32(0), (last - first + slab - 1) // slab, screen, total)


def _screen(
    tiles: Tiles,
    ids: UInt32[Array, " slab"],
    wanted: Bool[Array, "slab types"],
    worth: Pairs,
    margin: Scalar | float,
    widths: tuple[int, ...],
) -> _Queue:
    in_slab = jax.tree.map(lambda x: _at(x, ids), tiles.bounds)
    candidates, may_opt_out = bounds.screen(in_slab, worth, margin)
    count = jnp.where(wanted, bitset.size(candidates), 0).ravel()

    beyond = count[None] > jnp.asarray((0, *widths[:-1]), jnp.uint32)[:, None]
    # Where opting out is a rival, even a single candidate needs the soft choice.
    beyond = beyond.at[1].set(beyond[1] | (beyond[0] & may_opt_out.ravel()))
    items = len(count)
    keys = beyond.sum(axis=0, dtype=jnp.uint32) * items + jnp.arange(items, dtype=jnp.uint32)
    ends = jnp.append(items - beyond.sum(axis=1, dtype=jnp.uint32), jnp.uint32(items))
    return _Queue(jnp.sort(keys, stable=False) % items, ends, candidates.reshape(items, -1), count)


def _costs(
    cost: SpatialCost,
    data: Float[Array, "tiles features size"],
    tile: UInt32[Array, " rows"],
    station: UInt32[Array, " rows"],
) -> Float[Array, "rows size"]:
    if not isinstance(cost, AbstractPairCost):
        return _at(data, tile, station)
    return jax.vmap(jax.vmap(cost.between, (1, None)))(_at(data, tile), _at(cost.stations, station))


def _regroup(rows: _Rows, width: int, tiles: Tiles) -> Batch:
    items = len(rows.tile) // width
    rows = _Rows(*(x[: items * width].reshape(items, width, *x.shape[1:]) for x in rows))
    tile, kind = rows.tile[:, 0], rows.kind[:, 0]
    demand = jnp.where(rows.real[:, :1], _at(tiles.demand, tile, kind), 0)
    score = rows.anchor[..., None] - rows.cost
    return Batch(tile, kind, rows.station, demand, rows.cost, score, rows.nudge)


def _when(condition: Bool[Array, ""], update: Callable[[T], T], value: T) -> T:
    """A loop of at most one trip updates `value` in place, where `lax.cond` would copy it."""
    step = lambda state: (jnp.asarray(False), update(state[1]))  # noqa: E731
    return jax.lax.while_loop(lambda state: state[0], step, (condition, value))[1]


def _at(array: Array, *index: Array) -> Array:
    return array.at[index].get(mode="clip")
