"""The matching problem."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from stjax.model import spatial, validation
from stjax.model.spatial import AbstractPairCost, SpatialCost
from stjax.model.validation import COST, FINITE, MASS, Field


class Shape(NamedTuple):
    points: int
    types: int
    stations: int
    periods: int


class Market(eqx.Module):
    """The space side of a problem: who wants service, where, and what it is worth."""

    demand: Float[Array, "points types"]
    spatial_cost: SpatialCost
    reward: Float[Array, ""] | Float[Array, " types"]

    @staticmethod
    def of(demand: Any, spatial_cost: Any, reward: Any, *others: Any) -> "Market":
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
        market = Market(demand, spatial_cost, reward)
        validation.check(*market.fields())
        return market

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


class Problem(eqx.Module):
    """Demand at points, of several types, to be served at stations over periods.

    Serving one unit of type j from point x at station i in period t earns
    `reward[j] - spatial_cost[x, i] - temporal_cost[j, t]`. Demand may go unserved, and an infinite
    cost forbids its pair. Any array-like input is converted to the widest floating type given.

    >>> import stjax
    >>> stjax.Problem(
    ...     demand=[[2.0], [1.0]],
    ...     capacity=[[2.0, 2.0]],
    ...     spatial_cost=stjax.Distance([0.0, 1.0], [0.25]),
    ...     temporal_cost=[[0.0, 1.0]],
    ...     reward=5.0,
    ... ).shape
    Shape(points=2, types=1, stations=1, periods=2)
    """

    demand: Float[Array, "points types"]
    capacity: Float[Array, "stations periods"]
    spatial_cost: SpatialCost
    temporal_cost: Float[Array, "types periods"]
    reward: Float[Array, ""] | Float[Array, " types"]

    def __init__(
        self, demand: Any, capacity: Any, spatial_cost: Any, temporal_cost: Any, reward: Any
    ) -> None:
        market = Market.of(demand, spatial_cost, reward, capacity, temporal_cost)
        self.demand, self.spatial_cost = market.demand, market.spatial_cost
        self.reward = market.reward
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
        return Shape(*self.demand.shape[-2:], *self.capacity.shape[-2:])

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


def market_of(problem: Problem) -> Market:
    return Market(problem.demand, problem.spatial_cost, problem.reward)


def check_count(axis: str, **counts: int) -> None:
    (first, expected), (second, found) = counts.items()
    if expected != found:
        raise ValueError(f"{first} has {expected} {axis}, but {second} has {found}.")


class Span(NamedTuple):
    """The least and greatest of some costs that can be used, and whether any cannot."""

    low: Float[Array, "..."]
    high: Float[Array, "..."]
    forbids: Array

    @staticmethod
    def of(cost: Float[Array, "..."], ceiling: Float[Array, ""] | float = jnp.inf) -> "Span":
        usable = cost < ceiling
        high = jnp.max(jnp.where(usable, cost, -jnp.inf))
        return Span(jnp.min(cost), high, ~jnp.all(usable))

    def merged(self) -> "Span":
        return Span(self.low.min(), self.high.max(), self.forbids.any())


def saturating_reward(space: Span, time: Span, pairs: int) -> tuple[Array, Array]:
    """A reward above which the plan no longer changes, and the spread of the costs.

    When every pair is allowed, one more unit can be served at the dearest cost at worst. Otherwise
    it may have to displace a chain of others, which passes each (station, type) pair at most once
    and adds at most the spread at each. Two spare spreads keep the threshold clear of ties.
    """
    usable = jnp.isfinite(space.high + time.high)
    dearest = jnp.where(usable, space.high + time.high, 0)
    spread = jnp.where(usable, (space.high - space.low) + (time.high - time.low), 0)
    varied = spread > 64 * jnp.finfo(spread.dtype).eps * abs(dearest)  # by more than rounding
    step = jnp.where(varied, spread, jnp.where(dearest != 0, abs(dearest), 1))
    return dearest + step * jnp.where(space.forbids | time.forbids, pairs + 2, 0.25), spread


@jax.jit
def _rows(cost: SpatialCost, data: Float[Array, "rows features"]) -> Float[Array, "rows stations"]:
    return spatial.evaluate(cost, data.T).T


@jax.jit
def _full_service_reward(problem: Problem) -> Float[Array, ""]:
    cost, (_, types, stations, _) = problem.spatial_cost, problem.shape
    spans = jax.lax.map(
        lambda point: Span.of(spatial.evaluate(cost, point[:, None])),
        spatial.point_data(cost),
        batch_size=1024,
    )
    return saturating_reward(spans.merged(), Span.of(problem.temporal_cost), stations * types)[0]
