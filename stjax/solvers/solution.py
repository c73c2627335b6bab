"""What a solve returns."""

import abc
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from stjax.kernels import tiled
from stjax.kernels.choice import Blur, Pairs, Scalar, TwoPart
from stjax.kernels.dense import Dense
from stjax.kernels.devices import Devices
from stjax.kernels.space import AbstractSpace
from stjax.kernels.trips import Terms, Trips
from stjax.model import spatial
from stjax.model.demand import DemandSide
from stjax.model.durations import over_duration, times_duration
from stjax.model.problem import Problem, demand_side_of, resource_units, temporal_cost_of
from stjax.model.sharing import SharedPrices
from stjax.model.validation import is_traced
from stjax.solvers import first_units, log_flows, refusal
from stjax.solvers.failure import with_derivatives_of
from stjax.solvers.found import Found, Rows
from stjax.solvers.status import Status
from stjax.solvers.supply import Timetable

T = TypeVar("T")

_CHUNK_TERMS = 2**22
_WORTH_TILING = 2**12  # chunks; a dense pass over fewer ends before a tiled one has been compiled


class Start(NamedTuple):
    """A guess at η, and the ε that it belongs to: 0 if unknown, inf if there is no guess."""

    eta: Pairs
    smoothing: Scalar
    prices: SharedPrices | None = None


class History(NamedTuple):
    """The course of a solve, with an entry for each stage. Unused entries have zero `steps`."""

    steps: Int[Array, " stages"]
    """The steps taken up to the end of the stage."""
    smoothing: Float[Array, " stages"]
    """Its ε."""
    gap: Float[Array, " stages"]
    """The gap that was certified by then; inf before there are bounds, and with `smoothing`."""


class AbstractSolution(eqx.Module):
    """The certificate and the space side of a plan, whatever the time side."""

    _result: Found

    @property
    @abc.abstractmethod
    def _demand_side(self) -> DemandSide: ...

    @property
    def _duration(self) -> Array | None:
        """The result counts mass in units of capacity. This many of them serve a unit of demand."""
        return None

    @property
    def _timetable(self) -> Timetable | None:
        """The time side, if it is a fixed capacity alone."""
        return None

    @property
    def welfare(self) -> Scalar:
        """The welfare of this plan, which is feasible: a lower bound on the best."""
        return self._result.welfare

    @property
    def upper_bound(self) -> Scalar:
        """F(eta), unsmoothed. No plan does better."""
        return self._result.upper_bound

    @property
    def gap(self) -> Scalar:
        """(upper_bound − welfare) over the smaller of welfare and total cost."""
        return self._result.gap

    @property
    def status(self) -> Int[Array, ""]:
        """A `Status`, as an array."""
        return self._result.status

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the tolerance was met."""
        return _converged(self.status)

    @property
    def message(self) -> str:
        """The status in words."""
        return Status(int(self.status)).message

    @property
    def steps(self) -> Int[Array, ""]:
        """The number of solver steps. With Newton, each is one pass over the demand."""
        return self._result.steps

    @property
    def smoothing(self) -> Scalar | None:
        """The ε that was asked for, if any."""
        return self._result.smoothing if self.noise is None else None

    @property
    def noise(self) -> Scalar | None:
        """The scale of the logit choice that was asked for, if any."""
        return self._result.noise

    @property
    def history(self) -> History:
        """The steps, ε and gap at the end of each stage, as `stjax.plot.convergence` draws them."""
        return _history(self._result.history)

    @property
    def eta(self) -> Pairs:
        """The temporal cost plus price that a type pays at a station."""
        return times_duration(self._read("eta", self._result.duals.eta), self._duration)

    @property
    def flow(self) -> Pairs:
        """Mass served, by station and type."""
        return over_duration(self._read("flow", self._result.service.flow), self._duration)

    @property
    def served(self) -> Scalar:
        """The total mass served."""
        return _total(
            over_duration(self._read("served", self._result.service.flow), self._duration)
        )

    @property
    def spatial_cost(self) -> Scalar:
        """The total spatial cost of the plan, with the travel weights."""
        return self._read("spatial_cost", self._result.spatial_cost)

    @property
    def temporal_cost(self) -> Scalar:
        """The total temporal cost of the plan."""
        return _total(self._read("temporal_cost", self._result.service.cost))

    def assignment(self, rows: Rows | None = None) -> Float[Array, "rows types stations"]:
        """Mass served by point, type and station, for the given rows of demand or for all."""
        return self._assignment(rows)

    def assignment_chunks(self, size: int | None = None) -> Iterator[tuple[slice, Array]]:
        """Yield `(rows, assignment(rows))` for successive slices of `size` points."""
        points = len(self._demand_side.demand)
        if size is None:
            size = max(_CHUNK_TERMS // self._result.primal_scale.size, 1)
        if size < 1:
            raise ValueError(f"size must be at least 1, not {size}.")
        for start in range(0, points, size):
            rows = slice(start, min(start + size, points))
            yield rows, self._assignment(rows)

    def cells(self) -> Int[Array, "points types"]:
        """The Laguerre cell of each point: the station that gets most of it, or -1 for none."""
        return _cells(self._demand_side, self._result)

    def surplus(self) -> Float[Array, "points types"]:
        """What a unit of demand keeps after costs and price; also its marginal value."""
        result = self._read("surplus", self._result)
        return times_duration(self._by_point(_surplus, result, None), self._duration)

    def log_shares(self, rows: Rows | None = None) -> Float[Array, "rows types stations+1"]:
        """The log probability of choosing each station, and last that of going unserved.

        It needs `noise` or `smoothing`. A choice that is forbidden or closed has −1e30 in place of
        −inf, so that `(counts * log_shares).sum()` and its derivatives are never NaN.
        """
        if self._result.smoothing is None:
            raise ValueError(
                "log_shares needs a model of choice, since an exact plan has shares of zero. Pass "
                "noise=σ to solve."
            )
        return self._by_point(_log_shares, self._result, rows)

    def _assignment(self, rows: Rows | None) -> Array:
        result = self._read("assignment", self._result)
        return over_duration(self._by_point(_assignment, result, rows), self._duration, axis=-2)

    def _by_point(self, function: Callable[..., Array], result: Found, rows: Rows | None) -> Array:
        """`function` of some points, with its derivatives at zero masses and after a failure."""
        side = self._demand_side
        value = function(side.rows(rows), result.rows(rows))
        if result.smoothing is None or not is_traced(value):
            return value
        # Only these are read, and a derivative that reached the others would cost a pass or more.
        fields = result.net_reward, result.duals.net_reward, result.plan_smoothing
        args = rows, side, self._timetable, fields, jax.lax.stop_gradient(result)
        whole = partial(_with_first_units, function)
        return with_derivatives_of(value, self.converged, *args, function=whole)

    def _read(self, name: str, value: T) -> T:
        """`value`, unless it is being differentiated and has no derivative."""
        if self._result.smoothing is not None:
            return value
        if self.status.dtype == jax.dtypes.float0:  # this solution is itself a tangent
            raise ValueError(refusal.message(name))
        if not is_traced(self._result.welfare):
            return value
        return refusal.needs_smoothing(value, self._result.welfare, name=name)

    def _start(self) -> Start:
        result, smoothing = self._result, self._result.plan_smoothing
        if smoothing.ndim > result.status.ndim:  # each type has its own
            smoothing = smoothing.min(axis=(-2, -1))
        return Start(result.plan_eta, smoothing, result.plan_prices)

    def __repr__(self) -> str:
        name, result = type(self).__name__, self._result
        numbers = result.status, result.welfare, result.gap, result.steps
        if not all(isinstance(x, jax.Array) for x in numbers) or is_traced(numbers):
            return f"{name}(not yet computed)"
        if result.status.ndim:
            converged = f"{int(self.converged.sum())} converged"
            return f"{name}(a batch of shape {result.status.shape}, {converged})"
        return (
            f"{name}({Status(int(result.status)).name}, welfare={result.welfare:.7g}, "
            f"served={self.served:.7g}, gap={result.gap:.2g}, steps={result.steps})"
        )


class Solution(AbstractSolution):
    """A feasible plan for `problem`, with the bounds that certify it.

    The best possible welfare lies between `welfare` and `upper_bound`. The plan is held as its
    dual values, so whatever has a row for each point is a method, and is computed when called.

    Attributes:
        problem: The problem that was solved.

    Examples:
        >>> problem = stjax.Problem([[3.0]], [[2.0, 2.0]], [[1.0]], [[0.0, 1.0]], reward=5.0)
        >>> solution = stjax.solve(problem)
        >>> print(solution.schedule.round(2), solution.prices.round(2))
        [[[2. 1.]]] [[1. 0.]]
    """

    problem: Problem

    __repr__ = AbstractSolution.__repr__

    @property
    def _demand_side(self) -> DemandSide:
        return demand_side_of(self.problem)

    @property
    def _duration(self) -> Array | None:
        return self.problem.duration

    @property
    def _timetable(self) -> Timetable | None:
        service = self._result.service
        if service.decision is not None or service.drawn is not None:
            return None
        return Timetable(self.problem.capacity, temporal_cost_of(self.problem))

    @property
    def schedule(self) -> Float[Array, "stations types periods"]:
        """Mass served, by station, type and period. With `visits`, these are the first ones."""
        schedule = self._read("schedule", _present(self._result.service.schedule))
        return over_duration(schedule, self._duration, axis=-2)

    @property
    def prices(self) -> Float[Array, "stations periods"]:
        """The envy-free price of a unit of each period's capacity, and its marginal value."""
        return self._read("prices", _present(self._result.duals.prices))

    @property
    def resource_prices(self) -> tuple[Float[Array, " periods"], ...]:
        """What one more unit of each resource is worth in each period."""
        return self._read("resource_prices", _by_resource(self.problem, self._result)[0])

    @property
    def lots(self) -> tuple[Float[Array, "lots periods"], ...]:
        """How much of each lot is used in each period, for each resource."""
        return self._read("lots", _by_resource(self.problem, self._result)[1])

    @property
    def resource_use(self) -> tuple[Float[Array, " periods"], ...]:
        """How much of each resource is used in each period."""
        return tuple(lots.sum(axis=-2) for lots in self.lots)

    def time_cells(self) -> Int[Array, "stations periods"]:
        """The type that holds most of each period, or -1 if more of it is idle."""
        return _time_cells(_present(self._result.service.schedule), self.problem.capacity)


def _present(value: T | None) -> T:
    assert value is not None
    return value


@jax.jit
def _by_resource(problem: Problem, result: Found) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The prices and the lots of each resource, in its own unit."""
    if not problem.resources:
        return (), ()
    if result.status.ndim:
        return jax.vmap(_by_resource)(problem, result)
    units = resource_units(problem, smoothed=result.smoothing is not None)
    prices, lots = _present(result.duals.shared).resources[0], _present(result.service.drawn).lots
    ends = np.cumsum([len(resource.amount) for resource in problem.resources])
    drawn = zip(jnp.split(lots[0].T, ends[:-1]), units, strict=True)
    return tuple(prices / units[:, None]), tuple(own * unit for own, unit in drawn)


@jax.jit
def _converged(status: Int[Array, "..."]) -> Bool[Array, "..."]:
    return status == Status.CONVERGED


@jax.jit
def _history(table: Float[Array, "*batch stages 3"]) -> History:
    steps, smoothing, gap = jnp.unstack(table, axis=-1)
    return History(steps.astype(jnp.int32), smoothing, gap)


@jax.jit
def _total(flow: Float[Array, "*batch stations types"]) -> Float[Array, "*batch"]:
    return flow.sum(axis=(-2, -1))


def planned(demand_side: DemandSide, result: Found) -> tuple[Trips, Terms]:
    """The trips of all these points at once, and the capacity that the plan uses for each."""
    cost = demand_side.spatial_cost
    trips = Trips.of(cost, demand_side.travel, spatial.point_data(cost).T)
    if result.sent is not None:
        return trips, result.sent.transpose(1, 2, 0)
    share = trips.choose(result.net_reward, result.plan_smoothing).share
    return trips, demand_side.demand.T[:, None] * trips.spread(result.primal_scale) * share


@eqx.filter_jit
def _assignment(demand_side: DemandSide, result: Found) -> Float[Array, "points types stations"]:
    trips, mass = planned(demand_side, result)
    return trips.by_station(mass).transpose(2, 0, 1)


@eqx.filter_jit
def _cells(demand_side: DemandSide, result: Found) -> Int[Array, "points types"]:
    demand_side, net_reward = jax.lax.stop_gradient((demand_side, result.net_reward.total))
    cells = _for_one_pass(demand_side, net_reward).cells(net_reward)
    if result.sent is None:
        return cells
    # η leaves the ties of a vertex open, so the plan itself settles them.
    trips, mass = planned(demand_side, result)
    station = trips.station(mass.argmax(axis=1, keepdims=True))[:, 0].T.astype(cells.dtype)
    is_served = demand_side.demand - mass.sum(axis=1).T < mass.max(axis=1).T
    return jnp.where(demand_side.demand > 0, jnp.where(is_served, station, -1), cells)


@eqx.filter_jit
def _surplus(demand_side: DemandSide, result: Found) -> Float[Array, "points types"]:
    net_reward = result.duals.net_reward
    if result.smoothing is None:
        return _for_one_pass(demand_side, net_reward).surplus(net_reward, None)
    return Dense(demand_side, Devices.of()).surplus(net_reward, result.plan_smoothing)


@eqx.filter_jit
def _log_shares(side: DemandSide, result: Found) -> Float[Array, "points types stations+1"]:
    trips = Trips.of(side.spatial_cost, side.travel, spatial.point_data(side.spatial_cost).T)
    shares = log_flows.shares(trips, result.duals.net_reward, result.plan_smoothing)
    return jnp.where(jnp.isnan(result.welfare), jnp.nan, shares).transpose(2, 0, 1)


def _with_first_units(
    function: Callable[..., Array],
    rows: Rows | None,
    side: DemandSide,
    timetable: Timetable | None,
    fields: tuple[TwoPart, Pairs, Blur],
    result: Found,
) -> Array:
    duals = result.duals._replace(net_reward=fields[1])
    moving = result._replace(net_reward=fields[0], duals=duals, plan_smoothing=fields[2])
    value = function(side.rows(rows), moving)
    if timetable is None:
        return value
    if function is _assignment:
        return value + first_units.assignment(side, timetable, result, rows)
    drawn = first_units.drawn_share(side, timetable, result)
    if function is _surplus:
        return value + result.plan_smoothing * drawn
    return value - (drawn if rows is None else drawn[rows])[..., None]


def _for_one_pass(demand_side: DemandSide, net_reward: Pairs) -> AbstractSpace:
    devices = Devices.of()
    if demand_side.terms <= _WORTH_TILING * devices.dense_terms:
        return Dense(demand_side, devices)
    return tiled.prepare(demand_side, net_reward.max(initial=0), devices, coarsen=False)[0]


@jax.jit
def _time_cells(schedule: Array, capacity: Array) -> Int[Array, "stations periods"]:
    idle = capacity - schedule.sum(axis=-2)
    return jnp.where(schedule.max(axis=-2) > idle, schedule.argmax(axis=-2), -1).astype(jnp.int32)
