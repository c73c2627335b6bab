"""An arrangement of listed pairs for the solver, which is worked out on the host.

Points with the same nearest station list nearly the same stations. A group of them shares one list,
so that its part of the Hessian is one small product. The stations are put in an order in which
those of any one point lie close together, so that the Hessian is a band.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

FEWEST_STATIONS = 100  # with fewer, a dense Hessian costs next to nothing
_WIDEST_BAND = 4096  # unknowns; a factor takes the cube of this for each block
_MOST_PADDING = 6  # times the terms of the lists themselves; beyond it, the lists have no locality
_SIZES = (4, 8, 16, 32)  # of a group
_PRODUCT = 0.15  # the cost of an entry of a group's product, over that of a term
_SHELVES = (0.85, 1.0)  # quantiles of the lists' lengths; each width is compiled separately
_SWEEPS = 30


class Shelf(NamedTuple):
    """The groups whose lists are about equally long."""

    members: Float[Array, "groups size"]  # the points of each group; -1 for none
    stations: Float[Array, "groups width"]  # its list, in order; padded with the number of stations


class Layout(eqx.Module):
    """Its numbers are held as floats, so that JAX can differentiate whatever contains it."""

    shelves: tuple[Shelf, ...]
    place: Float[Array, " stations"]  # of each station along the band
    block: int = eqx.field(static=True)  # no point lists two stations that are further apart


def longest_block(stations: int, listed: int, types: int) -> int:
    """Lists of nearby stations on a map need about half of this. A longer block is not used."""
    return min(stations, max(4 * math.isqrt(stations * listed), 384), _WIDEST_BAND // types)


def arrange(
    point: Int[np.ndarray, " pairs"],
    station: Int[np.ndarray, " pairs"],
    cost: Float[np.ndarray, " pairs"],
    shape: tuple[int, int],
    types: int,
) -> Layout | None:
    """The layout of these pairs, or None if it would be no quicker than the lists as they are."""
    (points, stations), dtype = shape, cost.dtype
    if stations < FEWEST_STATIONS or not len(point):
        return None
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    least, home = np.full(points, np.inf), np.full(points, -1)
    np.minimum.at(least, point, cost)
    np.maximum.at(home, point, np.where(cost == least[point], station, -1))
    near = sparse.csr_array((np.ones(len(point), bool), (home[point], station)), (stations,) * 2)
    place = _narrowed(near, np.argsort(reverse_cuthill_mckee(near + near.T, symmetric_mode=True)))
    low, high = _extremes(point, place[station], points)
    block = _even(stations, int((high - low).max()))

    listing = np.flatnonzero(home >= 0)
    counts, width = np.bincount(home[listing], minlength=stations), int(np.diff(near.indptr).max())
    size = min(_SIZES, key=lambda size: np.sum(-(-counts // size)) * (size + _PRODUCT * width))
    groups = -(-counts // size)
    longest = int(np.bincount(point).max())
    padded = groups.sum() * size * width > _MOST_PADDING * points * longest + 2**20
    if padded or block > longest_block(stations, longest, types):
        return None
    listing = listing[np.argsort(home[listing], kind="stable")]
    shift = size * (groups.cumsum() - groups) - (counts.cumsum() - counts)
    members = np.full(groups.sum() * size, -1)
    members[np.arange(len(listing)) + shift[home[listing]]] = listing
    lists = np.full((stations, width), stations)
    lists[np.arange(width) < np.diff(near.indptr)[:, None]] = near.sorted_indices().indices
    members, lists = members.reshape(-1, size), np.repeat(lists, groups, axis=0)
    lengths = (lists < stations).sum(axis=1)
    widths = np.unique(np.quantile(lengths, _SHELVES, method="higher"))
    shelf = np.searchsorted(widths, lengths)

    def put(array: np.ndarray) -> Array:
        return jax.device_put(array.astype(dtype))

    shelves = (
        Shelf(put(members[shelf == k]), put(lists[shelf == k, :n])) for k, n in enumerate(widths)
    )
    return Layout(tuple(shelves), put(place), block)


def _narrowed(near: Any, place: np.ndarray) -> Int[np.ndarray, " stations"]:
    """A narrower order, found by moving each station to the middle of the lists that it is in."""
    (owner, member), best, narrowest = near.nonzero(), place, np.inf
    for _ in range(_SWEEPS):
        low, high = _extremes(owner, place[member], len(place))
        if (span := (high - low).max()) < narrowest:
            best, narrowest = place, span
        first, last = (_extremes(member, ends[owner], len(place)) for ends in (low, high))
        place = np.argsort(np.argsort(first[0] + last[1] + 2 * place, kind="stable"))
    return best


def _extremes(owner: np.ndarray, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each owner, or two zeros if it has none."""
    high = np.zeros(count, values.dtype)
    np.maximum.at(high, owner, values)
    low = high.copy()
    np.minimum.at(low, owner, values)
    return low, high


def _even(stations: int, span: int) -> int:
    """The length of a block, which is at least `span`, and leaves little of the last one empty."""
    span = max(span, 32)
    count = max(stations // span, 1)
    even = -(-stations // count)
    return even if count * even**3 < (count + 1) * span**3 else span
