"""The best capacities for one demand type: Voronoi cells, each funded by its mass."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from stjax.kernels.trips import Trips
from stjax.model import spatial
from stjax.model.demand import DemandSide
from stjax.model.validation import require
from stjax.theory.parameters import parameter


def voronoi_capacity(
    *, demand: Any, spatial_cost: Any, budget: ArrayLike
) -> Float[Array, " stations"]:
    """Split a service rate in proportion to the demand nearest to each station (Proposition 9).

    This is optimal for one type with a two-piece linear cost, constant rates of equal unit cost and
    a reward that serves everyone. All stations then finish together. Ties are split evenly, and
    demand that can reach no station is left out. For any other problem, use `stjax.allocate`.

    Args:
        demand: The mass at each point, of shape (points, 1).
        spatial_cost: A matrix, a `Distance`, a `PairCost` or a `SparseCost`, as in `Problem`.
        budget: The total rate to share.

    Examples:
        >>> costs = [[0.0, 1.0], [1.0, 0.0]]
        >>> print(theory.voronoi_capacity(demand=[[3.0], [1.0]], spatial_cost=costs, budget=8.0))
        [6. 2.]
    """
    demand_side = DemandSide.of(demand, spatial_cost, 0.0)
    if demand_side.demand.shape[1] != 1:
        raise ValueError(
            f"demand must have one type, not {demand_side.demand.shape[1]}; use stjax.allocate."
        )
    mass = _voronoi_mass(demand_side)
    require(mass.sum() > 0, "demand must have some mass that can reach a station")
    return parameter("budget", budget) * mass / mass.sum()


@jax.jit
def _voronoi_mass(demand_side: DemandSide) -> Float[Array, " stations"]:
    size = min(len(demand_side.demand), 1024)

    def chunks(rows: Array) -> Array:
        return jnp.pad(rows, ((0, -len(rows) % size), (0, 0))).reshape(-1, size, rows.shape[1])

    @jax.checkpoint
    def add(total: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
        points, demand = chunk
        trips = Trips.of(demand_side.spatial_cost, demand_side.travel, points.T)
        cost = trips.length
        nearest = (cost == cost.min(0, keepdims=True)) & jnp.isfinite(cost)
        each = demand.T / jnp.maximum(nearest.sum(0, keepdims=True), 1)
        return total + trips.collect(jnp.where(nearest, each, 0)[None])[:, 0], None

    empty = jnp.zeros(demand_side.spatial_cost.shape[1], demand_side.demand.dtype)
    data = chunks(spatial.point_data(demand_side.spatial_cost)), chunks(demand_side.demand)
    return jax.lax.scan(add, empty, data)[0]
