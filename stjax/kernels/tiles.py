"""Demand cut into tiles of neighbouring points, at several resolutions, with cost bounds."""

import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from stjax.kernels import bounds, ordering
from stjax.kernels.bounds import Bounds
from stjax.kernels.choice import Pairs, Scalar
from stjax.kernels.dense import Survey
from stjax.kernels.devices import Devices, blocks, even_size
from stjax.model import spatial
from stjax.model.problem import Span
from stjax.model.spatial import SpatialCost

COARSENING = 4  # points of one level that merge into a point of the next
_CROWDED = 500  # points per station, from which about half of a level's graininess averages out


class Tiles(eqx.Module):
    """One device's points. All levels share these arrays, so one compiled pass serves them all.

    Level 0 is the demand itself, in tiles `starts[0]:starts[1]`. Each later level puts the mass of
    neighbouring points on one of them; it only warms up the solver.
    """

    rows: Int[Array, "finest size"]  # where each point of level 0 came from
    demand: Float[Array, "tiles types size"]
    data: Float[Array, "tiles features size"]
    bounds: Bounds
    occupied: Array  # (tiles, types): whether there is any demand
    starts: tuple[int, ...] = eqx.field(static=True)


def tile_size(points: int, stations: int) -> int:
    """Larger tiles are cheaper to screen, smaller ones straddle fewer cell boundaries."""
    per_cell = points / stations
    # Screening looks at every station, so among hundreds a tile may fill up to a quarter of a cell.
    size = max(math.sqrt(per_cell / 2), min(stations / 32, per_cell / 4))
    return 2 ** min(max(round(math.log2(size)), 3), 8)


def build(
    cost: SpatialCost,
    demand: Float[Array, "points types"],
    data: Float[Array, "points features"],
    ceiling: Scalar,
    devices: Devices,
    *,
    coarsen: bool,
) -> tuple[Tiles, Survey]:
    """Tile the points. Costs from `ceiling` up can never pay, and count as forbidden."""
    (points, types), stations = demand.shape, cost.shape[1]
    size = tile_size(points, stations)
    places = ordering.locate(cost, data, ceiling)
    rows = blocks(ordering.order(places), size, "edge")
    real = blocks(jnp.ones(points, bool), size, "constant")
    levels = [(rows, jnp.where(real[..., None], demand[rows], 0))]
    while coarsen and levels[-1][0].size > max(COARSENING * size, 2 * stations):
        sites, mass = levels[-1]
        sites = sites.reshape(-1, COARSENING)[:, COARSENING // 2]
        mass = mass.reshape(-1, COARSENING, types).sum(axis=1)
        levels.append((blocks(sites, size, "edge"), blocks(mass, size, "constant")))
    starts = (0, *itertools.accumulate(len(sites) for sites, _ in levels))
    tiled_rows = jnp.concatenate([sites for sites, _ in levels])
    tiled_data = data[tiled_rows].mT
    # XLA would build a concatenation twice, once for each shape that it is read in.
    tiled_demand = jnp.zeros((starts[-1], types, size), demand.dtype)
    for start, (_, mass) in zip(starts, levels, strict=False):
        tiled_demand = jax.lax.dynamic_update_slice_in_dim(tiled_demand, mass.mT, start, axis=0)
    mass = jnp.concatenate([mass.sum(axis=1) for _, mass in levels])

    def bound(nearest: Pairs, tiles: Int[Array, " items"]) -> tuple[Pairs, tuple]:
        costs = jax.vmap(spatial.evaluate, (None, 0))(cost, tiled_data[tiles])
        fitted = jax.vmap(bounds.fit, (0, 0, None))(costs, places[tiled_rows[tiles]].mT, ceiling)
        low, high = costs.min(axis=-1), costs.max(axis=-1)
        present = (mass[tiles] > 0) & (tiles < starts[1])[:, None]
        nearest = jnp.minimum(nearest, jnp.where(present[:, None], low[..., None], jnp.inf).min(0))
        # NaN and −inf become +inf here, which `valid` then reports.
        usable = jnp.where(costs >= ceiling, -jnp.inf, jnp.where(costs > -jnp.inf, costs, jnp.inf))
        span = Span(low.min(axis=1), usable.max(axis=(1, 2)), high.max(axis=1) >= ceiling)
        return nearest, (fitted, span, jnp.minimum(high.min(axis=1), ceiling) - span.low)

    batch = even_size(starts[-1], 4 * devices.chunk_terms // (stations * size))
    far = jnp.full((stations, types), jnp.inf, demand.dtype)
    nearest, found = jax.lax.scan(bound, far, blocks(jnp.arange(starts[-1]), batch, "edge"))
    # The last batch's padding stays, as cutting it off would copy the largest arrays.
    fitted, spans, widths = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found)
    tiles = Tiles(rows, tiled_demand, tiled_data, fitted, mass > 0, starts)

    span = spans.merged()
    grain = _grain(widths[: starts[1]], mass[: starts[1]].sum(axis=1)) / math.sqrt(size)
    growth = [
        math.sqrt(COARSENING) ** level / (2 if sites.size >= _CROWDED * stations else 1)
        for level, (sites, _) in enumerate(levels)
    ]
    grains = grain * jnp.asarray(growth[1:], grain.dtype)
    return tiles, Survey(nearest, span, span.high < jnp.inf, grains)


def _grain(width: Float[Array, " tiles"], mass: Float[Array, " tiles"]) -> Scalar:
    """How much the cost to the closest station varies across a typical tile."""
    weight = jnp.where(width >= 0, mass, 0)
    return jnp.sum(jnp.where(weight > 0, weight * width, 0)) / weight.sum()
