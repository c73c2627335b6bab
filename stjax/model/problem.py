"""The matching problem."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from stjax.model import spatial, validation
from stjax.model.ranges import CostRange, dearest_and_step
from stjax.model.spatial import AbstractPairCost, SpatialCost
from stjax.model.validation import COST, FINITE, MASS, Field


class Shape(NamedTuple):
    points: int
    types: int
    stations: int
    periods: int


class DemandSide(eqx.Module):
    """The space side of a problem: who wants service, where, and what it is worth."""

    demand: Float[Array, "points types"]
    spatial_cost: SpatialCost
    reward: Float[Array, ""] | Float[Array, " types"]

    @staticmethod
    def of(demand: Any, spatial_cost: Any, reward: Any, *others: Any) -> "DemandSide":
        """Convert and check user input, in the widest precision among it and `others`."""
        by_pair = isinstance(spatial_cost, AbstractPairCost)
        rows = spatial.point_data(spatial_cost)
        dtype = validation.common_dtype(demand, rows, reward, *others)
        demand = validation.as_float("demand", demand, dtype)
        validation.check_axes("demand", demand, "points", "types")
        if by_pair:
            if rows.dtype != dtype:
                spatial_cost = jax.tree.map(
                    lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, spatial_cost
                )
        else:
            spatial_cost = validation.as_float("spatial_cost", spatial_cost, dtype)
            validation.check_axes("spatial_cost", spatial_cost, "points", "stations")
        check_count("points", demand=len(demand), spatial_cost=spatial_cost.shape[0])
        reward = validation.one_or_each("reward", reward, demand.shape[1], "types", dtype)
        demand_side = DemandSide(demand, spatial_cost, reward)
        validation.check(*demand_side.fields())
        return demand_side

    def fields(self) -> list[Field]:
        cost = self.spatial_cost
        by_pair = isinstance(cost, AbstractPairCost)
        return [
            Field("demand", self.demand, MASS),
            *(cost.fields() if by_pair else [Field("spatial_cost", cost, COST)]),
            Field("reward", self.reward, FINITE),
        ]

    @property
    def rewards(self) -> Float[Array, "1 types"]:
        """The reward as a row, ready to broadcast against η."""
        return jnp.broadcast_to(self.reward, (1, self.demand.shape[1]))

    @property
    def terms(self) -> int:
        """The number of (point, type, station) triples."""
        return self.demand.size * self.spatial_cost.shape[1]


class Problem(eqx.Module):
    """Demand at points, of several types, to be served at stations over periods.

    Serving one unit of type j from point x at station i in period t earns
    `reward[j] - spatial_cost[x, i] - temporal_cost[j, t]`. Demand may go unserved, and an infinite
    cost forbids its pair. Any array-like input is converted to the widest floating type given.

    Args:
        demand: The mass at each point, of shape (points, types).
        capacity: The mass that a station can serve in a period, of shape (stations, periods).
        spatial_cost: A matrix of shape (points, stations), a `Distance` or a `PairCost`.
        temporal_cost: What a unit loses by being served in a period, of shape (types, periods).
        reward: What serving a unit earns: one number, or one for each type.

    Examples:
        >>> stjax.Problem(
        ...     demand=[[2.0], [1.0]],
        ...     capacity=[[2.0, 2.0]],
        ...     spatial_cost=stjax.Distance([0.0, 1.0], [0.25]),
        ...     temporal_cost=[[0.0, 1.0]],
        ...     reward=5.0,
        ... )
        Problem(points=2, types=1, stations=1, periods=2, spatial_cost=Distance, float64)
    """

    demand: Float[Array, "points types"]
    capacity: Float[Array, "stations periods"]
    spatial_cost: SpatialCost
    temporal_cost: Float[Array, "types periods"]
    reward: Float[Array, ""] | Float[Array, " types"]

    def __init__(
        self, demand: Any, capacity: Any, spatial_cost: Any, temporal_cost: Any, reward: Any
    ) -> None:
        demand_side = DemandSide.of(demand, spatial_cost, reward, capacity, temporal_cost)
        self.demand, self.spatial_cost = demand_side.demand, demand_side.spatial_cost
        self.reward = demand_side.reward
        self.capacity = validation.as_float("capacity", capacity, self.demand.dtype)
        self.temporal_cost = validation.as_float("temporal_cost", temporal_cost, self.demand.dtype)
        validation.check_axes("capacity", self.capacity, "stations", "periods")
        validation.check_axes("temporal_cost", self.temporal_cost, "types", "periods")
        _, types, stations, periods = self.shape
        check_count("stations", capacity=stations, spatial_cost=self.spatial_cost.shape[1])
        check_count("types", demand=types, temporal_cost=self.temporal_cost.shape[0])
        check_count("periods", capacity=periods, temporal_cost=self.temporal_cost.shape[1])
        validation.check(
            Field("capacity", self.capacity, MASS), Field("temporal_cost", self.temporal_cost, COST)
        )

    @property
    def shape(self) -> Shape:
        """The numbers of points, types, stations and periods."""
        return Shape(*self.demand.shape[-2:], *self.capacity.shape[-2:])

    def __repr__(self) -> str:
        if not all(getattr(x, "ndim", 0) >= 2 for x in (self.demand, self.capacity)):
            return eqx.tree_pformat(self)  # a tree of other things, such as the axes for `vmap`
        sizes = ", ".join(f"{axis}={size}" for axis, size in self.shape._asdict().items())
        cost = self.spatial_cost
        kind = type(cost).__name__ if isinstance(cost, AbstractPairCost) else "matrix"
        batch = f"batch={self.demand.shape[:-2]}, " if self.demand.ndim > 2 else ""
        return f"Problem({batch}{sizes}, spatial_cost={kind}, {self.demand.dtype})"

    def replace(self, **changes: Any) -> "Problem":
        """A checked copy with the named fields changed."""
        return dataclasses.replace(self, **changes)

    def spatial_rows(
        self, rows: slice | Int[Array | np.ndarray, " rows"]
    ) -> Float[Array, "rows stations"]:
        """The spatial costs of some points, whichever way the cost was given."""
        return _rows(self.spatial_cost, spatial.point_data(self.spatial_cost)[rows])

    def full_service_reward(self) -> Float[Array, ""]:
        """A reward at which the best plan serves as much as can be served, at least cost."""
        return _full_service_reward(self)


def demand_side_of(problem: Problem) -> DemandSide:
    return DemandSide(problem.demand, problem.spatial_cost, problem.reward)


def check_count(axis: str, **counts: int) -> None:
    (first, expected), (second, found) = counts.items()
    if expected != found:
        raise ValueError(f"{first} has {expected} {axis}, but {second} has {found}.")


@jax.jit
def _rows(cost: SpatialCost, data: Float[Array, "rows features"]) -> Float[Array, "rows stations"]:
    return spatial.evaluate(cost, data.T).T


@jax.jit
def _full_service_reward(problem: Problem) -> Float[Array, ""]:
    cost, (_, types, stations, _) = problem.spatial_cost, problem.shape
    ranges = jax.lax.map(
        lambda point: CostRange.of(spatial.evaluate(cost, point[:, None])),
        spatial.point_data(cost),
        batch_size=1024,
    )
    space, time = ranges.merged(), CostRange.of(problem.temporal_cost)
    dearest, step = dearest_and_step(space, time)
    return dearest + step * jnp.where(space.forbids | time.forbids, stations * types + 2, 0.25)
