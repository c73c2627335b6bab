"""The changes that `sweep` can make to a given `Problem` without a function to build it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from stjax.model.problem import Problem
from stjax.model.sparse import SparseCost
from stjax.model.spatial import Distance, PairCost


def vary(
    problem: Problem,
    /,
    *,
    reward: float | None = None,
    demand_scale: float | None = None,
    capacity_scale: float | None = None,
    spatial_cost_scale: float | None = None,
    temporal_cost_scale: float | None = None,
    travel_weight: float | None = None,
    travel_limit: float | None = None,
    duration: float | None = None,
) -> Problem:
    """The problem with its reward and rules set, and its other fields multiplied by scales."""
    scales = {
        "demand": demand_scale,
        "capacity": capacity_scale,
        "spatial_cost": spatial_cost_scale,
        "temporal_cost": temporal_cost_scale,
    }
    changes = {
        field: _scaled(getattr(problem, field), np.asarray(scale, problem.demand.dtype))
        for field, scale in scales.items()
        if scale is not None
    }
    values = {
        "reward": reward,
        "travel_weight": travel_weight,
        "travel_limit": travel_limit,
        "duration": duration,
    }
    changes |= {k: np.asarray(v, problem.demand.dtype) for k, v in values.items() if v is not None}
    return problem.replace(**changes)


def _scaled(value: Any, scale: np.ndarray) -> Any:
    if isinstance(value, Distance):
        return eqx.tree_at(lambda cost: cost.scale, value, value.scale * scale)
    if isinstance(value, PairCost):
        return PairCost(_ScaledPairs(value, scale), value.points, value.stations)
    if isinstance(value, SparseCost):
        return eqx.tree_at(lambda cost: cost.costs, value, _times(value.costs, scale))
    return _times(value, scale)


class _ScaledPairs(eqx.Module):
    cost: PairCost
    scale: ArrayLike

    def __call__(self, point: jax.Array, station: jax.Array) -> jax.Array:
        return _times(self.cost.between(point, station), self.scale)


def _times(value: jax.Array, scale: Any) -> jax.Array:
    """The product, in which a forbidden pair stays forbidden even at a scale of zero."""
    forbidden = jnp.isposinf(value)
    return jnp.where(forbidden, jnp.inf, jnp.where(forbidden, 0, value) * scale)
