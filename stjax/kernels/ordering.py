"""An order of the points in which neighbours have like costs, so that a run makes a tight tile."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from stjax.kernels.choice import Scalar
from stjax.kernels.devices import blocks
from stjax.model.spatial import AbstractPairCost, SpatialCost

Row = Float[Array, " features"]

MAX_DIMS = 3  # of the map on which points are ordered
_SAMPLE = 2048  # rows that estimate the principal axes


def locate(
    cost: SpatialCost, data: Float[Array, "points features"], ceiling: Scalar
) -> Float[Array, "points dims"]:
    """The points on a map of at most three dimensions, drawn from the costs if need be."""
    if not isinstance(cost, AbstractPairCost):
        return _principal(data, min(2, data.shape[1]), _as_squared_distances(data, ceiling))
    return data if data.shape[1] <= MAX_DIMS else _principal(data, MAX_DIMS, lambda row: row)


def order(places: Float[Array, "points dims"]) -> UInt32[Array, " points"]:
    """Sort along a Hilbert curve."""
    key = _hilbert_key(places)
    if not jax.config.jax_enable_x64:  # pyright: ignore[reportAttributeAccessIssue]
        return jnp.argsort(key, stable=False).astype(jnp.uint32)
    # XLA sorts one array four times as fast as a key with a payload.
    packed = key.astype(jnp.uint64) << 32 | jnp.arange(len(key), dtype=jnp.uint64)
    return (jnp.sort(packed, stable=False) & 0xFFFFFFFF).astype(jnp.uint32)


def coarsen(
    order: UInt32[Array, " points"], demand: Float[Array, "points types"], merged: int, levels: int
) -> Iterator[tuple[UInt32[Array, " kept"], Float[Array, "kept types"]]]:
    """The points that each level keeps, and their demand. The first keeps them all, in order.

    A point of level k has the demand of a run of `merged`**k points, and is the middle one of them.
    """
    demand = demand[order]
    for level in range(levels):
        run = merged**level
        yield blocks(order, run, "edge")[:, run // 2], demand
        demand = blocks(demand, merged, "constant").sum(axis=1)


def _as_squared_distances(
    costs: Float[Array, "points stations"], ceiling: Scalar
) -> Callable[[Row], Row]:
    """Squared distances, less their mean, are linear in the place: classical scaling."""
    sample = _sample(costs)
    low, high = sample.min(), jnp.max(jnp.where(sample < ceiling, sample, -jnp.inf))

    def centred(row: Row) -> Row:
        squares = jnp.nan_to_num((jnp.minimum(row, high) - low) / (high - low)) ** 2
        return squares - squares.mean()

    return centred


def _principal(
    rows: Float[Array, "points features"], dims: int, prepare: Callable[[Row], Row]
) -> Float[Array, "points dims"]:
    """The leading principal components of the prepared rows."""
    sample = jax.vmap(prepare)(_sample(rows))
    sample = jnp.nan_to_num(sample - sample.mean(axis=0, keepdims=True))
    sample /= jnp.maximum(abs(sample).max(), jnp.finfo(rows.dtype).tiny)
    _, axes = jnp.linalg.eigh(jnp.matmul(sample.T, sample, precision="highest"))

    def project(row: Row) -> Float[Array, " dims"]:
        return jnp.matmul(prepare(row), axes[:, -dims:], precision="highest")

    return jax.lax.map(project, rows, batch_size=4096)


def _sample(rows: Float[Array, "points features"]) -> Float[Array, "sample features"]:
    return rows[:: max(len(rows) // _SAMPLE, 1)]


def _hilbert_key(points: Float[Array, "points dims"]) -> UInt32[Array, " points"]:
    """The position on a Hilbert curve, by Skilling's transform (AIP Conf. Proc. 707, 2004)."""
    dims = points.shape[1]
    # Cells some 256 times as many as the points tell them apart, unless they are very clustered.
    bits = min(30 // dims, 22, -(-(len(points).bit_length() + 8) // dims))
    low = points.min(axis=0, keepdims=True)
    unit = jnp.nan_to_num((points - low) / jnp.max(points - low))
    cells = list((unit * (2**bits - 1)).astype(jnp.uint32).T)

    def descend(depth: Array, state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        cells, gray = state
        place = (bits - 1 - depth).astype(jnp.uint32)
        lower = (1 << place) - 1
        # Read this level's digit, then turn the finer levels into the frame of that sub-cell.
        for axis in range(dims):
            digit = cells[axis] >> place & 1
            gray = gray << 1 | digit
            swap = jnp.where(digit, 0, (cells[0] ^ cells[axis]) & lower)
            cells[axis] ^= swap
            cells[0] ^= jnp.where(digit, lower, swap)
        return cells, gray

    _, key = jax.lax.fori_loop(0, bits, descend, (cells, jnp.zeros_like(cells[0])))
    for shift in (1, 2, 4, 8, 16):  # undo the Gray code
        key ^= key >> shift
    return key
