"""All scenarios as one problem, whose welfare is the expected welfare.

Each type of each scenario becomes a type, and each period of each scenario a period that only that
scenario's types can use. Demand and capacity are multiplied by the scenario's weight. What a unit
of scale earns at a station is then its expected earnings, and the budget is spent on those. So this
is an ordinary allocation, with an η of shape (stations, scenarios · types).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PyTree

from stjax.design.budget import BudgetSupply
from stjax.design.groups import GroupedSpace
from stjax.kernels.choice import Choice, Pairs, Scalar, TwoPart
from stjax.kernels.devices import Devices, blocks
from stjax.kernels.space import AbstractSpace, CostSummary
from stjax.model.demand import DemandSide
from stjax.model.sharing import Sharing
from stjax.runtime.batching import Groups
from stjax.solvers.hessian import TimeCurvature
from stjax.solvers.supply import Pace, Service, Slots, TimeSums, Timetable

T = TypeVar("T")

# With this much less imbalance at each ε, no scenario was left behind in trials with hundreds.
_STRICTEST = 40


class Timetables(Timetable):
    """A timetable for each scenario. Their periods lie side by side, and so do their types."""

    groups: Groups
    own_cost: Float[Array, "stations types periods"] | None = None  # if it differs by scenario

    def _each(self, method: Callable[..., T], own: PyTree, *shared: Any, out_axes: Any = 1) -> T:
        """`method(timetable, own, *shared)` of every scenario, side by side."""

        def split(leaf: Array) -> Array:
            leaf = leaf.reshape(len(leaf), self.groups.places, -1, *leaf.shape[2:])
            if (mesh := self.groups.devices.mesh) is None:
                return leaf
            # Each device keeps only its own scenarios' part, and so the work that follows.
            sharding = NamedSharding(mesh, PartitionSpec(None, *mesh.axis_names))
            return jax.lax.with_sharding_constraint(leaf, sharding)

        def join(leaf: Array) -> Array:
            return leaf.reshape(len(leaf), -1, *leaf.shape[3:]) if leaf.ndim > 1 else leaf.sum()

        def one(capacity: Slots, own: PyTree, cost: Array | None) -> T:
            cost = self.temporal_cost if cost is None else cost
            return method(Timetable(capacity, cost), own, *shared)

        parts = jax.tree.map(split, (self.capacity, own, self.own_cost))
        return jax.tree.map(join, jax.vmap(one, in_axes=1, out_axes=out_axes)(*parts))

    def scores(self, eta: Pairs) -> Float[Array, "stations types periods"]:
        return self._each(Timetable.scores, eta)

    def choose(self, eta: TwoPart, smoothing: Scalar) -> Choice:
        return self._each(Timetable.choose, eta, smoothing)

    def prices(self, eta: Pairs, smoothing: Scalar | None = None) -> Slots:
        return self._each(Timetable.prices, eta, smoothing)

    def asking(self, prices: Slots) -> Pairs:
        return self._each(Timetable.asking, prices)

    def load(self, schedule: Float[Array, "stations types periods"]) -> Slots:
        return self._each(Timetable.load, schedule)

    def sums(self, eta: TwoPart, smoothing: Scalar, earlier: None = None) -> TimeSums:
        axes = TimeSums._make(int(name != "value") for name in TimeSums._fields)
        sums = self._each(Timetable.sums, eta, smoothing, out_axes=axes)
        assert isinstance(sums.curvature, TimeCurvature)
        stations, _, types = sums.curvature.blocks.shape
        blocks = sums.curvature.blocks.reshape(stations, -1, types, types)
        return sums._replace(curvature=TimeCurvature(blocks, groups=self.groups))

    def marginals(self, service: Service, prices: Slots | None) -> "Timetables":
        assert service.schedule is not None
        schedule = by_scenario(service.schedule, self.groups.places).sum(axis=0)
        total = super().marginals(service._replace(schedule=schedule), prices)
        return Timetables(total.capacity, total.temporal_cost, self.groups)


class ScenarioBudget(BudgetSupply):
    """A budget that buys one scale for a station's capacity in all scenarios.

    At the best scales a few scenarios have just enough capacity, and their prices alone are free to
    make the expected yields equal. So they must move as many times further than the mean as there
    are scenarios. Smoothing about the last purchase spares them most of that, and the schedule of ε
    allows for the rest.
    """

    profile: Timetables  # pyright: ignore[reportIncompatibleVariableOverride]

    @property
    def pace(self) -> Pace:
        # One scenario's imbalance could hide among the rest until ε is too small to mend it.
        return super().pace._replace(strictness=min(self.profile.groups.places, _STRICTEST))

    def with_cost(self, temporal_cost: Float[Array, "stations types periods"]) -> Self:
        profile = dataclasses.replace(self.profile, own_cost=temporal_cost)
        return dataclasses.replace(self, profile=profile)

    def passes(
        self, demand_side: DemandSide, ceiling: Scalar, devices: Devices, **options: bool
    ) -> tuple[AbstractSpace, CostSummary]:
        return GroupedSpace.prepare(demand_side, ceiling, self.profile.groups, **options)


def as_one(
    side: DemandSide,
    budget: BudgetSupply,
    sharing: Sharing | None,
    weights: Float[Array, " scenarios"],
    groups: Groups,
) -> tuple[DemandSide, ScenarioBudget, Sharing | None]:
    """The one problem. The demand and the budget's capacity have a leading axis of scenarios."""
    reserved = None if budget.reserved is None else budget.reserved[None]
    demand, capacity, reserved = jax.tree.map(
        lambda mass: side_by_side(weights[:, None, None] * mass, groups.places),
        (side.demand, budget.profile.capacity, reserved),
    )
    reward, travel = jax.tree.map(
        lambda x: jnp.tile(x, groups.places) if x.ndim else x, (side.reward, side.travel)
    )
    profile = Timetables(capacity, budget.profile.temporal_cost, groups)
    terms = budget.budget, budget.unit_cost, budget.lower, budget.upper, reserved
    if sharing is not None:
        own = {"amount": weights[:, None] * sharing.amount, "ceiling": sharing.ceiling}
        own = jax.tree.map(lambda x: blocks(x, groups.places, "constant", 1)[0], own)
        sharing = dataclasses.replace(sharing, **own)
    side = DemandSide(demand, side.spatial_cost, reward, travel)
    return side, ScenarioBudget(profile, *terms), sharing


def side_by_side(values: Float[Array, "scenarios rows n"], places: int) -> Array:
    """The scenarios' columns in one table. Places beyond the scenarios are filled with zeros."""
    padded = jnp.pad(values, ((0, places - len(values)), (0, 0), (0, 0)))
    return padded.swapaxes(0, 1).reshape(values.shape[1], -1)


def by_scenario(values: Float[Array, "rows columns ..."], places: int) -> Array:
    """The inverse of `side_by_side`, with the padding left in."""
    return values.reshape(len(values), places, -1, *values.shape[2:]).swapaxes(0, 1)
