"""What a solve returns."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from stjax.kernels import dense
from stjax.kernels.choice import Pairs, Scalar, Split
from stjax.kernels.dense import Dense
from stjax.kernels.devices import Devices
from stjax.model import spatial
from stjax.model.problem import Market, Problem, market_of
from stjax.model.validation import is_traced
from stjax.solvers import refusal
from stjax.solvers.optimum import Outcome, Run
from stjax.solvers.path import Start
from stjax.solvers.status import Status

T = TypeVar("T")
Rows = slice | Int[Array, " rows"]

_CHUNK_TERMS = 2**22


class Result(NamedTuple):
    outcome: Outcome
    run: Run
    smoothing: Scalar | None


class AbstractSolution(eqx.Module):
    """The certificate and the space side of a plan, whatever the time side."""

    _result: eqx.AbstractVar[Result]

    @property
    def _market(self) -> Market:
        raise NotImplementedError

    @property
    def welfare(self) -> Scalar:
        """The welfare of this plan, which is feasible: a lower bound on the best."""
        return self._result.outcome.welfare

    @property
    def upper_bound(self) -> Scalar:
        """F(eta), unsmoothed. No plan does better."""
        return self._result.outcome.upper_bound

    @property
    def gap(self) -> Scalar:
        """(upper_bound − welfare) over the smaller of welfare and total cost."""
        return self._result.outcome.gap

    @property
    def status(self) -> Int[Array, ""]:
        """A `Status`, as an array."""
        return self._result.run.status

    @property
    def converged(self) -> Bool[Array, ""]:
        return _converged(self.status)

    @property
    def message(self) -> str:
        """The status in words."""
        return Status(int(self.status)).message

    @property
    def steps(self) -> Int[Array, ""]:
        """The number of solver steps. With Newton, each is one pass over the demand."""
        return self._result.run.steps

    @property
    def smoothing(self) -> Scalar | None:
        """The ε that was asked for, if any."""
        return self._result.smoothing

    @property
    def eta(self) -> Pairs:
        """The temporal cost plus price that a type pays at a station."""
        return self._read("eta", self._result.outcome.duals.eta)

    @property
    def flow(self) -> Pairs:
        """Mass served, by station and type."""
        return self._read("flow", self._result.outcome.service.flow)

    @property
    def served(self) -> Scalar:
        return _total(self._read("served", self._result.outcome.service.flow))

    @property
    def spatial_cost(self) -> Scalar:
        return self._read("spatial_cost", self._result.outcome.spatial_cost)

    @property
    def temporal_cost(self) -> Scalar:
        return self._read("temporal_cost", self._result.outcome.service.cost)

    def assignment(self, rows: Rows | None = None) -> Float[Array, "rows types stations"]:
        """Mass served by point, type and station, for the given rows of demand or for all."""
        market, result = self._market, self._read("assignment", self._result)
        demand, data = market.demand, spatial.point_data(market.spatial_cost)
        if rows is not None:
            demand, data = demand[rows], data[rows]
        cost = spatial.with_point_data(market.spatial_cost, data)
        return _assignment(Market(demand, cost, market.reward), result)

    def assignment_chunks(self, size: int | None = None) -> Iterator[tuple[slice, Array]]:
        """Yield `(rows, assignment(rows))` for successive slices of `size` points."""
        points = len(self._market.demand)
        if size is None:
            size = max(_CHUNK_TERMS // self._result.run.keep.size, 1)
        if size < 1:
            raise ValueError(f"size must be at least 1, not {size}.")
        for start in range(0, points, size):
            rows = slice(start, min(start + size, points))
            yield rows, self.assignment(rows)

    def cells(self) -> Int[Array, "points types"]:
        """The Laguerre cell of each point: the station that gets most of it, or -1 for none."""
        return _cells(self._market, self._result)

    def surplus(self) -> Float[Array, "points types"]:
        """What a unit of demand keeps after costs and price; also its marginal value."""
        return _surplus(self._market, self._read("surplus", self._result))

    def _read(self, name: str, value: T) -> T:
        """`value`, unless it is being differentiated and has no derivative."""
        if self.smoothing is not None:
            return value
        if self.status.dtype == jax.dtypes.float0:  # this solution is itself a tangent
            raise ValueError(refusal.message(name))
        if not is_traced(self.welfare):
            return value
        return refusal.needs_smoothing(value, self.welfare, name=name)

    def _start(self) -> Start:
        return Start(self._result.run.eta, self._result.outcome.smoothing)

    def __repr__(self) -> str:
        shown = ("welfare", "upper_bound", "gap", "status", "steps")
        values = ", ".join(f"{name}={getattr(self, name)}" for name in shown)
        return f"{type(self).__name__}({values})"


class Solution(AbstractSolution):
    """A feasible plan for `problem`, with the bounds that certify it."""

    _result: Result
    problem: Problem

    __repr__ = AbstractSolution.__repr__

    @property
    def _market(self) -> Market:
        return market_of(self.problem)

    @property
    def schedule(self) -> Float[Array, "stations types periods"]:
        """Mass served, by station, type and period."""
        return self._read("schedule", _present(self._result.outcome.service.schedule))

    @property
    def prices(self) -> Float[Array, "stations periods"]:
        """The envy-free price of each period, which is also the marginal value of its capacity."""
        return self._read("prices", _present(self._result.outcome.duals.prices))

    def time_cells(self) -> Int[Array, "stations periods"]:
        """The type that holds most of each period, or -1 if more of it is idle."""
        return _time_cells(_present(self._result.outcome.service.schedule), self.problem.capacity)


def _present(value: Any) -> Array:
    assert value is not None
    return value


@jax.jit
def _converged(status: Int[Array, "..."]) -> Bool[Array, "..."]:
    return status == Status.CONVERGED


@jax.jit
def _total(flow: Float[Array, "*batch stations types"]) -> Float[Array, "*batch"]:
    return flow.sum(axis=(-2, -1))


@eqx.filter_jit
def _assignment(market: Market, result: Result) -> Float[Array, "points types stations"]:
    outcome, run, _ = result
    cost = spatial.evaluate(market.spatial_cost, spatial.point_data(market.spatial_cost).T)
    share = dense.choose(Split(outcome.worth, run.nudge), cost, outcome.smoothing).share
    return market.demand[:, :, None] * run.keep.T[None] * share.transpose(2, 0, 1)


@eqx.filter_jit
def _cells(market: Market, result: Result) -> Int[Array, "points types"]:
    worth = result.outcome.worth + result.run.nudge

    def winner(_: Array, cost: Array) -> Array:
        score = dense.scores(worth, cost)
        return jnp.where(score.max(axis=1) > 0, score.argmax(axis=1), -1).astype(jnp.int32)

    return Dense(market, Devices.of()).per_point(winner)


@eqx.filter_jit
def _surplus(market: Market, result: Result) -> Float[Array, "points types"]:
    return Dense(market, Devices.of()).surplus(result.outcome.duals.worth, result.smoothing)


@jax.jit
def _time_cells(schedule: Array, capacity: Array) -> Int[Array, "stations periods"]:
    idle = capacity - schedule.sum(axis=-2)
    return jnp.where(schedule.max(axis=-2) > idle, schedule.argmax(axis=-2), -1).astype(jnp.int32)
