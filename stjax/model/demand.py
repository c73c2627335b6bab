"""The space side of a problem, as the solver takes it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from stjax.model import spatial, validation
from stjax.model.sparse import Lists, SparseCost
from stjax.model.spatial import AbstractPairCost, SpatialCost
from stjax.model.travel import Travel
from stjax.model.validation import COST, FINITE, MASS, POSITIVE, Field

ByType = Float[Array, ""] | Float[Array, " types"]


class DemandSide(eqx.Module):
    """The space side of a problem: who wants service, where, and what it is worth."""

    demand: Float[Array, "points types"]
    spatial_cost: SpatialCost
    reward: ByType
    travel: Travel = Travel()
    noise: Float[Array, ""] | Float[Array, "1 types"] | None = None  # the scale of a logit choice

    @staticmethod
    def of(demand: Any, spatial_cost: Any, reward: Any, *others: Any) -> "DemandSide":
        """Convert and check user input, in the widest precision among it and `others`."""
        demand, spatial_cost, reward = checked_demand(demand, spatial_cost, reward, *others)
        return DemandSide(demand, by_point(spatial_cost), reward)

    def fields(self) -> list[Field]:
        noise = [] if self.noise is None else [Field("noise", self.noise, POSITIVE)]
        return [
            *_fields(self.demand, self.spatial_cost, self.reward),
            *self.travel.fields(),
            *noise,
        ]

    def rows(self, rows: slice | Int[Array | np.ndarray, " rows"] | None) -> "DemandSide":
        """The same for some of the points, or for all."""
        if rows is None:
            return self
        cost = spatial.with_point_data(
            self.spatial_cost, spatial.point_data(self.spatial_cost)[rows]
        )
        return DemandSide(self.demand[rows], cost, self.reward, self.travel, self.noise)

    @property
    def rewards(self) -> Float[Array, "1 types"]:
        """The reward as a row, ready to broadcast against η."""
        return jnp.broadcast_to(self.reward, (1, self.demand.shape[1]))

    def blur(self, smoothing: Float[Array, ""]) -> Array:
        """The scale at which the points choose, when the periods choose at `smoothing`."""
        return smoothing if self.noise is None else self.noise

    @property
    def terms(self) -> int:
        """The number of (point, type, station) triples that a pass could visit."""
        return self.demand.size * spatial.options(self.spatial_cost)


def by_point(cost: SpatialCost | SparseCost) -> SpatialCost:
    return _lists(cost) if isinstance(cost, SparseCost) else cost


_lists = jax.jit(Lists.of)


def checked_demand(
    demand: Any, cost: Any, reward: Any, *others: Any
) -> tuple[Array, SpatialCost | SparseCost, ByType]:
    dtype = validation.common_dtype(demand, _numbers(cost), reward, *others)
    demand = validation.as_float("demand", demand, dtype)
    validation.check_axes("demand", demand, "points", "types")
    cost = converted("spatial_cost", cost, dtype)
    if not isinstance(cost, AbstractPairCost | SparseCost):
        validation.check_axes("spatial_cost", cost, "points", "stations")
    check_count("points", demand=len(demand), spatial_cost=cost.shape[0])
    reward = validation.one_or_each("reward", reward, demand.shape[1], "types", dtype)
    validation.check(*_fields(demand, cost, reward))
    return demand, cost, reward


def converted(name: str, value: Any, dtype: np.dtype) -> Any:
    """An array, or a spatial cost of any kind, in this floating type."""
    if not isinstance(value, AbstractPairCost | SparseCost):
        return validation.as_float(name, value, dtype)
    if _numbers(value).dtype == dtype:
        return value
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, value)


def _numbers(cost: Any) -> Any:
    return cost.costs if isinstance(cost, SparseCost) else spatial.point_data(cost)


def _fields(demand: Array, cost: SpatialCost | SparseCost, reward: ByType) -> list[Field]:
    of_cost = [Field("spatial_cost", cost, COST)] if eqx.is_array(cost) else cost.fields()  # pyright: ignore
    return [Field("demand", demand, MASS), *of_cost, Field("reward", reward, FINITE)]


def check_count(axis: str, **counts: int) -> None:
    (first, expected), (second, found) = counts.items()
    if expected != found:
        raise ValueError(f"{first} has {expected} {axis}, but {second} has {found}.")
