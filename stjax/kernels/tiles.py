"""Demand cut into tiles of neighbouring points, at several resolutions, with cost bounds."""

import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from stjax.kernels import bounds, ordering
from stjax.kernels.bounds import Bounds
from stjax.kernels.choice import Pairs, Scalar
from stjax.kernels.devices import Devices, blocks, even_size
from stjax.kernels.space import CostSummary
from stjax.model.ranges import CostRange
from stjax.model.spatial import SpatialCost

COARSENING = 4  # points of one level that merge into a point of the next
_CROWDED = 500  # points per station, from which about half of a level's error averages out


class Tiles(eqx.Module):
    """One device's points. All levels share these arrays, so one compiled pass serves them all.

    Level 0 is the demand itself, in tiles `starts[0]:starts[1]`. Each later level puts the mass of
    neighbouring points on one of them; it only warms up the solver.
    """

    rows: Int[Array, "finest size"]  # where each point of level 0 came from
    demand: Float[Array, "tiles types size"]
    data: Float[Array, "tiles features size"]
    bounds: Bounds | None  # None where they are worked out anew in each pass
    occupied: Array  # (tiles, types): whether there is any demand
    starts: tuple[int, ...] = eqx.field(static=True)

    def bounds_of(self, cost: SpatialCost, tiles: Int[Array, " some"]) -> Bounds:
        def take(array: Array) -> Array:
            return array.at[tiles].get(mode="clip")

        if self.bounds is None:
            return bounds.of_distance(cost, take(self.data))[0]
        return jax.tree.map(take, self.bounds)


def tile_size(points: int, stations: int) -> int:
    """Larger tiles are cheaper to screen, smaller ones straddle fewer cell boundaries."""
    per_cell = points / stations
    # Screening looks at every station, so among hundreds a tile may fill up to half of a cell.
    size = max(math.sqrt(per_cell / 2), min(stations / 32, per_cell / 2))
    return 2 ** min(max(round(math.log2(size)), 3), 8)


def build(
    cost: SpatialCost,
    demand: Float[Array, "points types"],
    data: Float[Array, "points features"],
    ceiling: Scalar,
    devices: Devices,
    *,
    fewest: float,
) -> tuple[Tiles, CostSummary]:
    """Tile the points. Costs from `ceiling` up can never pay, and count as forbidden.

    Coarse levels are added while they have more than `fewest` points for each station.
    """
    stations = cost.shape[1]
    size = tile_size(len(demand), stations)
    places = ordering.locate(cost, data, ceiling)
    counts = [-(-len(demand) // size)]
    while counts[-1] * size / COARSENING > max(size, fewest * stations):
        counts.append(-(-counts[-1] // COARSENING))
    starts = (0, *itertools.accumulate(counts))

    levels = list(ordering.coarsen(ordering.order(places), demand, COARSENING, len(counts)))
    rows = jnp.concatenate([blocks(kept, size, "edge") for kept, _ in levels])
    tiled_demand = jnp.concatenate([blocks(mass, size, "constant").mT for _, mass in levels])
    tiled_data, mass = data[rows].mT, tiled_demand.sum(axis=-1)
    weight = jnp.where(jnp.arange(starts[-1])[:, None] < starts[1], mass, 0)

    stored = not bounds.is_analytic(cost) or starts[-1] * stations <= devices.tuning.stored_bounds

    def bound(nearest: Pairs, tiles: Int[Array, " batch"]) -> tuple[Pairs, tuple]:
        found, least, most, usable = bounds.of_tiles(
            cost, tiled_data[tiles], places[rows[tiles]].mT, ceiling
        )
        reached = jnp.where(weight[tiles][:, None] > 0, least[..., None], jnp.inf).min(axis=0)
        low = least.min(axis=1)
        extent = jnp.minimum(most.min(axis=1), ceiling) - low
        return jnp.minimum(nearest, reached), (
            found if stored else None,
            CostRange(low, *usable),
            extent,
        )

    terms = stations * (demand.shape[1] if bounds.is_analytic(cost) else size)
    batch = even_size(starts[-1], 4 * devices.chunk_terms // terms)
    far = jnp.full((stations, demand.shape[1]), jnp.inf, demand.dtype)
    ids = np.minimum(np.arange(-(-starts[-1] // batch) * batch, dtype=np.uint32), starts[-1] - 1)
    nearest, found = jax.lax.scan(bound, far, jnp.asarray(ids.reshape(-1, batch)))
    # The last batch's padding stays, as cutting it off would copy the largest arrays.
    tile_bounds, ranges, extents = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found)

    errors = _coarsening_errors(extents[: starts[-1]], weight.sum(axis=1), counts, size, stations)
    tiles = Tiles(rows[: starts[1]], tiled_demand, tiled_data, tile_bounds, mass > 0, starts)
    return tiles, CostSummary(nearest, ranges.merged(), errors)


def _coarsening_errors(
    extent: Float[Array, " tiles"],
    mass: Float[Array, " tiles"],
    counts: list,
    size: int,
    stations: int,
) -> Float[Array, " levels"]:
    """The error in cost of each coarse level: how far its points stand apart, in units of cost.

    `extent` is how much the cost to the closest station varies across each tile.
    """
    weight = jnp.where(extent >= 0, mass, 0)
    spacing = jnp.sum(jnp.where(weight > 0, weight * extent, 0)) / weight.sum() / math.sqrt(size)
    growth = [
        math.sqrt(COARSENING) ** level / (2 if count * size >= _CROWDED * stations else 1)
        for level, count in enumerate(counts)
    ]
    return spacing * np.asarray(growth[1:], spacing.dtype)
