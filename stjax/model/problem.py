"""The matching problem."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from stjax.model import spatial, validation
from stjax.model.demand import ByType, DemandSide, by_point, check_count, checked_demand, converted
from stjax.model.durations import over_duration, times_duration
from stjax.model.layout import arrange
from stjax.model.ranges import CostRange, dearest_and_step
from stjax.model.resources import (
    Lags,
    Resource,
    checked_resources,
    checked_visits,
    full_service_with,
)
from stjax.model.sharing import Sharing
from stjax.model.sparse import Lists, SparseCost
from stjax.model.spatial import SpatialCost
from stjax.model.travel import Travel
from stjax.model.validation import COST, MASS, POSITIVE, Field


class Shape(NamedTuple):
    points: int
    types: int
    stations: int
    periods: int


class Problem(eqx.Module):
    """Demand at points, of several types, to be served at stations over periods.

    Serving one unit of type j from point x at station i in period t earns

        reward[j] − travel_weight[j] · spatial_cost[x, i] − temporal_cost[j, t]

    and takes `duration[j]` of the period's capacity. Demand may go unserved, and an infinite cost
    forbids its pair. Any array-like input is converted to the widest floating type given.

    Args:
        demand: The mass at each point, of shape (points, types).
        capacity: The mass that a station can serve in a period, of shape (stations, periods).
        spatial_cost: A matrix of shape (points, stations), a `Distance`, a `PairCost` or a
            `SparseCost`.
        temporal_cost: What a unit loses by being served in a period, of shape (types, periods).
            Where that differs by station, the shape is (stations, types, periods), and inf says
            that a station does not serve a type.
        reward: What serving a unit earns: one number, or one for each type.
        travel_weight: The factor on the spatial cost, given likewise. The default is 1.
        travel_limit: A trip whose spatial cost, before its weight, exceeds this is forbidden.
            A limit is a step, so welfare has no derivative in it, and a gradient holds zeros.
        duration: The capacity that one unit takes. The default is 1.
        resources: A tuple of `Resource`, which all stations share. They are converted to the
            problem's floating type.
        visits: For each type, the periods in which a unit is served, counted from its first visit,
            as in `((0, 28), (0,))`. All are at one station, and each takes capacity and resources
            in its own period. The reward, the trip and the temporal cost count once, for the first.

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
    spatial_cost: SpatialCost | SparseCost
    temporal_cost: Float[Array, "*stations types periods"]
    reward: ByType
    travel_weight: ByType | None
    travel_limit: ByType | None
    duration: ByType | None
    resources: tuple[Resource, ...] | None
    visits: Lags | None = eqx.field(static=True)

    def __init__(
        self,
        demand: Any,
        capacity: Any,
        spatial_cost: Any,
        temporal_cost: Any,
        reward: Any,
        *,
        travel_weight: Any = None,
        travel_limit: Any = None,
        duration: Any = None,
        resources: Any = None,
        visits: Any = None,
    ) -> None:
        self.demand, self.spatial_cost, self.reward = checked_demand(
            demand, spatial_cost, reward, capacity, temporal_cost
        )
        dtype = self.demand.dtype
        self.capacity = validation.as_float("capacity", capacity, dtype)
        self.temporal_cost = validation.as_float("temporal_cost", temporal_cost, dtype)
        validation.check_axes("capacity", self.capacity, "stations", "periods")
        axes = ("stations", "types", "periods")[self.temporal_cost.ndim != 3 :]
        validation.check_axes("temporal_cost", self.temporal_cost, *axes)
        _, types, stations, periods = self.shape
        check_count("stations", capacity=stations, spatial_cost=self.spatial_cost.shape[1])
        if self.temporal_cost.ndim == 3:
            check_count("stations", capacity=stations, temporal_cost=len(self.temporal_cost))
        check_count("types", demand=types, temporal_cost=self.temporal_cost.shape[-2])
        check_count("periods", capacity=periods, temporal_cost=self.temporal_cost.shape[-1])

        def by_type(name: str, value: Any) -> ByType | None:
            return (
                None
                if value is None
                else validation.one_or_each(name, value, types, "types", dtype)
            )

        self.travel_weight = by_type("travel_weight", travel_weight)
        self.travel_limit = by_type("travel_limit", travel_limit)
        self.duration = by_type("duration", duration)
        self.resources = checked_resources(resources, self.shape, dtype)
        self.visits = checked_visits(visits, types, periods)
        validation.check(
            Field("capacity", self.capacity, MASS),
            Field("temporal_cost", self.temporal_cost, COST),
            *Travel(self.travel_weight, self.travel_limit).fields(),
            *([] if duration is None else [Field("duration", self.duration, POSITIVE)]),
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
        kind = type(cost).__name__ if isinstance(cost, eqx.Module) else "matrix"
        batch = f"batch={self.demand.shape[:-2]}, " if self.demand.ndim > 2 else ""
        return f"Problem({batch}{sizes}, spatial_cost={kind}, {self.demand.dtype})"

    def replace(self, **changes: Any) -> "Problem":
        """A checked copy with the named fields changed.

        It keeps this problem's floating type, unless all four arrays are replaced.
        """
        arrays, dtype = {"demand", "capacity", "spatial_cost", "temporal_cost"}, self.demand.dtype
        if dtype == np.float32 and not arrays <= changes.keys():
            for name in changes.keys() & {*arrays, "reward"}:
                changes[name] = converted(name, changes[name], dtype)
        return dataclasses.replace(self, **changes)

    def spatial_rows(
        self, rows: slice | Int[Array | np.ndarray, " rows"]
    ) -> Float[Array, "rows stations"]:
        """The spatial costs of some points, before any travel weight or limit."""
        cost = by_point(self.spatial_cost)
        return _rows(cost, spatial.point_data(cost)[rows])

    def full_service_reward(self) -> Float[Array, ""]:
        """A reward at which the best plan serves as much as can be served, at least cost."""
        return _full_service_reward(self)


def demand_side_of(problem: Problem) -> DemandSide:
    """The space side, with demand counted in units of capacity.

    That change of units is all that the solver knows of durations: a unit of capacity earns and
    pays a type's amounts divided by its duration.
    """
    rules = problem.travel_weight, problem.travel_limit, problem.duration
    cost = by_point(problem.spatial_cost)
    if all(rule is None for rule in rules):
        return DemandSide(problem.demand, cost, problem.reward)
    demand, reward, travel = _in_capacity_units(problem.demand, problem.reward, *rules)
    return DemandSide(demand, cost, reward, travel)


def arranged_side_of(problem: Problem) -> DemandSide:
    """The same for a solve. Listed pairs get a layout, unless a transform hides which they are."""
    side, cost = demand_side_of(problem), problem.spatial_cost
    if not isinstance(side.spatial_cost, Lists) or not isinstance(cost, SparseCost):
        return side
    pairs, costs = (
        jax.lax.stop_gradient(x) if validation.is_traced(x) else x
        for x in (cost._pairs, cost.costs)
    )
    if validation.is_traced(pairs):
        return side
    point, station, _ = np.asarray(pairs).astype(np.int64)
    # Without the costs, any station of a point's list stands for its nearest.
    known = np.zeros(costs.shape, costs.dtype) if validation.is_traced(costs) else np.asarray(costs)
    layout = arrange(point, station, known, cost.shape, problem.shape.types)
    return dataclasses.replace(
        side, spatial_cost=dataclasses.replace(side.spatial_cost, layout=layout)
    )


def temporal_cost_of(problem: Problem) -> Float[Array, "*stations types periods"]:
    """The temporal cost of a unit of capacity."""
    return over_duration(problem.temporal_cost, problem.duration, axis=-2)


def sharing_of(problem: Problem, *, smoothed: bool) -> Sharing | None:
    """The resources and the later visits, if there are any."""
    return _sharing(problem, not smoothed)[0] if problem.resources or problem.visits else None


def resource_units(problem: Problem, *, smoothed: bool) -> Float[Array, " resources"]:
    """How much of each resource the solver counts as one."""
    return _sharing(problem, not smoothed)[1]


@functools.partial(jax.jit, static_argnums=1)
def _sharing(problem: Problem, rescaled: bool) -> tuple[Sharing, Float[Array, " resources"]]:
    _, types, stations, periods = problem.shape
    per_place = over_duration(jnp.ones((stations, types), problem.demand.dtype), problem.duration)
    resources, visits = problem.resources or (), problem.visits or ((0,),) * types
    demand = problem.demand.sum(axis=0)
    return Sharing.of(resources, visits, demand, per_place, periods, rescaled=rescaled)


@jax.jit
def _in_capacity_units(
    demand: Array,
    reward: ByType,
    weight: ByType | None,
    limit: ByType | None,
    duration: ByType | None,
) -> tuple[Array, ByType, Travel]:
    weight = jnp.ones_like(duration) if weight is None and duration is not None else weight
    reward, weight, limit = jax.tree.map(
        lambda x: jnp.broadcast_to(x, demand.shape[1]), (reward, weight, limit)
    )
    travel = Travel(None if weight is None else over_duration(weight, duration), limit)
    return times_duration(demand, duration), over_duration(reward, duration), travel


@jax.jit
def _rows(cost: SpatialCost, data: Float[Array, "rows features"]) -> Float[Array, "rows stations"]:
    return spatial.evaluate(cost, data.T).T


@jax.jit
def _full_service_reward(problem: Problem) -> Float[Array, ""]:
    side, (_, types, stations, _) = demand_side_of(problem), problem.shape
    cost = side.spatial_cost

    def of_point(point: Array) -> CostRange:
        if isinstance(cost, Lists):
            return CostRange.of(Lists.split(point[:, None])[0])._replace(forbids=jnp.asarray(True))
        return CostRange.of(spatial.evaluate(cost, point[:, None]))

    ranges = jax.lax.map(of_point, spatial.point_data(cost), batch_size=1024)
    space, time = side.travel.range(ranges.merged()), CostRange.of(temporal_cost_of(problem))
    if problem.resources or problem.visits:
        shared = problem.resources, problem.visits, problem.duration
        return full_service_with(*shared, space, time, stations * types)
    dearest, step = dearest_and_step(space, time)
    margin = step * jnp.where(space.forbids | time.forbids, stations * types + 2, 0.25)
    if problem.duration is None:
        return dearest + margin
    # A unit of capacity earns the reward over the duration. Shorter appointments must also outbid
    # longer ones, whatever that costs.
    rates = jnp.broadcast_to(1 / problem.duration, types)
    differences = rates[:, None] - rates[None]
    closest = jnp.where(differences > 0, differences, jnp.inf).min()
    return jnp.maximum((dearest + margin) / rates.min(), (step + margin) / closest)
