"""The welfare of given choices: batches of warm solves that hold only the open stations."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from stjax.design.siting.bound import ULPS
from stjax.design.siting.relaxation import Eta, batch_size
from stjax.design.siting.request import Mask, Request
from stjax.kernels.choice import Pairs, TwoPart
from stjax.kernels.dense import Dense
from stjax.kernels.devices import Devices
from stjax.model import spatial
from stjax.model.demand import DemandSide
from stjax.model.problem import Problem, demand_side_of
from stjax.model.sparse import NEARLY_FULL, Lists
from stjax.model.spatial import AbstractPairCost, SpatialCost
from stjax.runtime import compiling
from stjax.runtime.batching import in_batches, over_rows
from stjax.solvers import certificate, prices, program
from stjax.solvers.dual import Inputs
from stjax.solvers.options import Options
from stjax.solvers.prices import Duals
from stjax.solvers.run import SolveError
from stjax.solvers.solution import Found, Solution, Start
from stjax.solvers.solve import timetable_of
from stjax.solvers.status import Status
from stjax.solvers.supply import Live, Service, Timetable

# A solve has room for this many stations times a power of two, as each size has to be compiled.
_SLOTS = 12
USUAL_COUNT = 2 * _SLOTS  # choices of up to this many stations all share one size
# The gap of a solve, by the size of the float: `solve`'s default, and the least that is asked for.
_GAPS = {4: (1e-4, 1e-5), 8: (1e-6, 1e-10)}
_SHARE_OF_TOLERANCE = 0.1  # that the gap of a solve may take up


class Priced(NamedTuple):
    """A choice of stations, with a feasible plan for it."""

    open: Mask
    net_welfare: float
    upper_bound: float  # on the net welfare of this choice
    total_cost: float
    served: float  # in units of capacity
    rounding: float  # the error of the net welfare
    eta: Eta  # a closed station keeps the guess that it was given
    result: Found  # its first stations are the open ones, in order

    @property
    def scale(self) -> float:
        """The denominator of a gap. As in `solve`, a plan without costs is judged on welfare."""
        cost, welfare = abs(self.total_cost), abs(self.net_welfare)
        return welfare if cost <= self.rounding else min(cost, welfare)

    def gap(self, upper_bound: float) -> float:
        totals = abs(self.net_welfare), self.total_cost, self.rounding
        return float(certificate.relative_gap(upper_bound - self.net_welfare, *totals))


class _Row(NamedTuple):
    slots: Int[Array, " slots"]
    open: Bool[Array, " slots"]
    start: Start


class Pricer:
    """Solves one problem for any choice of its stations."""

    def __init__(self, problem: Problem, request: Request, tolerance: float) -> None:
        self.timetable, self.side = timetable_of(problem), demand_side_of(problem)
        self.solves, self._problem, self._request = 0, problem, request
        self._dtype, self._options = problem.demand.dtype, Options.of({}, self.side)
        self.usual_gap, least = _GAPS[self._dtype.itemsize]
        self._fine_gap = min(max(_SHARE_OF_TOLERANCE * tolerance, least), self.usual_gap)
        terms = self.side.demand.size * min(self._slots(0), spatial.options(self.side.spatial_cost))
        self.batch = batch_size(terms, len(request.keep))

    def price(self, sets: Sequence[tuple[Mask, Eta]], gap: float = 0.0) -> list[Priced]:
        """Solve for each choice from a guess at η, to a `gap` or as finely as the search needs."""
        self.solves += len(sets)
        return list(map(self._priced, sets, self._solve(sets, gap)))

    def _solve(self, sets: Sequence[tuple[Mask, Eta]], gap: float) -> list[Found]:
        size = self._slots(max((int(chosen.sum()) for chosen, _ in sets), default=0))
        rows = []
        for chosen, eta in sets:
            slots = np.argsort(~chosen, kind="stable")[:size].astype(np.int32)
            start = Start(eta[slots].astype(self._dtype), np.zeros((), self._dtype))  # pyright: ignore
            rows.append(_Row(slots, chosen[slots], start))  # pyright: ignore[reportArgumentType]
        tolerance = np.asarray(max(gap, self._fine_gap), self._dtype)
        options = eqx.tree_at(lambda options: options.tolerance, self._options, tolerance)
        solve = functools.partial(_solve_choices, self.side, self.timetable, options)
        return in_batches(solve, rows, self.batch)

    def compile_solve(self) -> None:
        nothing, eta = np.zeros_like(self._request.keep), np.zeros(self._options.start.eta.shape)
        self._solve([(nothing, eta)], 1.0)

    def compile_solution(self) -> None:
        zero = np.zeros(self._options.start.eta.shape, self._dtype)
        _completed(self.side, self.timetable, Service(zero, zero), zero, zero > 0)  # pyright: ignore

    def solution(self, best: Priced) -> Solution:
        """The plan over all candidates. Closed ones get the dual values that `solve` would give.

        A solve of the whole problem would find the same, but would have to be compiled first.
        """
        timetable, result, is_open = self.timetable, best.result, best.open[:, None]

        def spread(values: np.ndarray, closed: np.ndarray | float = 0) -> np.ndarray:
            full = np.empty((len(is_open), *values.shape[1:]), values.dtype)
            full[...], full[best.open] = closed, values[: is_open.sum()]
            return full

        capacity = jax.device_put(np.asarray(timetable.capacity) * is_open)
        chosen = Timetable(capacity, timetable.temporal_cost)
        eta, live, service = jax.tree.map(spread, (result.duals.eta, result.live, result.service))
        totals = Service(service.flow, service.cost)
        duals, best_net_reward = jax.device_get(_completed(self.side, chosen, totals, eta, live))
        net_reward, primal_scale, plan_eta = jax.tree.map(
            spread,
            (result.net_reward, result.primal_scale, result.plan_eta),
            (TwoPart(-np.inf, 0), 1, duals.eta),  # pyright: ignore[reportArgumentType]
        )
        result = result._replace(
            duals=jax.tree.map(spread, result.duals, duals),
            service=service,
            net_reward=net_reward,
            primal_scale=primal_scale,
            plan_eta=plan_eta,
            live=live,
            best_net_reward=best_net_reward,
        )
        return Solution(
            jax.device_put(result), eqx.tree_at(lambda p: p.capacity, self._problem, capacity)
        )

    def _slots(self, opened: int) -> int:
        request = self._request
        # Only opening costs can keep a choice far below the count.
        expected = max(USUAL_COUNT, request.keep.sum() + 1) if request.charge.any() else np.inf
        needed = int(max(opened, min(request.count, expected), 1))
        return min(_SLOTS << ((needed - 1) // _SLOTS).bit_length(), len(request.keep))

    def _priced(self, choice: tuple[Mask, Eta], result: Found) -> Priced:
        chosen, guess = choice
        if not np.isfinite(result.welfare):
            raise SolveError(Status(int(result.status)).message)
        charge, welfare = float(self._request.charge @ chosen), float(result.welfare)
        cost = float(result.spatial_cost) + float(np.sum(result.service.cost, dtype=float))
        rounding = ULPS * float(np.finfo(self._dtype).eps) * (abs(welfare) + abs(cost))
        eta = np.array(guess, float)
        eta[chosen] = result.duals.eta[: chosen.sum()]
        return Priced(
            open=chosen,
            net_welfare=welfare - charge,
            upper_bound=max(float(result.upper_bound), welfare) + rounding - charge,
            total_cost=cost + charge,
            served=float(result.service.flow.sum()),
            rounding=rounding,
            eta=eta,
            result=result,
        )


@compiling.jit
def _solve_choices(side: DemandSide, timetable: Timetable, options: Options, rows: _Row) -> Found:
    def one(row: _Row) -> Found:
        cost, temporal = _columns(side.spatial_cost, row.slots), timetable.temporal_cost
        capacity = timetable.capacity[row.slots] * row.open[:, None]
        inputs = Inputs(
            DemandSide(side.demand, cost, side.reward, side.travel),
            Timetable(capacity, temporal[row.slots] if temporal.ndim == 3 else temporal),
            None,
        )
        started = eqx.tree_at(lambda options: options.start, options, row.start)
        return program.find(inputs, started)._replace(hessian=None)

    return over_rows(one, rows)


def _columns(cost: SpatialCost, slots: Int[Array, " slots"]) -> SpatialCost:
    """The spatial cost to some of the stations."""
    if isinstance(cost, AbstractPairCost):
        return eqx.tree_at(lambda cost: cost.stations, cost, cost.stations[slots])
    if not isinstance(cost, Lists):
        return cost[:, slots]
    costs, stations = Lists.split(cost.rows.T)
    slot = jnp.full(cost.stations, -1.0, costs.dtype)
    slot = slot.at[slots].set(jnp.arange(len(slots), dtype=costs.dtype))[stations]
    data = jnp.concatenate([jnp.where(slot < 0, jnp.inf, costs), jnp.maximum(slot, 0)])
    lists = Lists(data.T, len(slots))
    return spatial.evaluate(lists, data).T if len(slots) <= NEARLY_FULL * len(costs) else lists


@compiling.jit
def _completed(
    side: DemandSide, timetable: Timetable, service: Service, eta: Pairs, live: Live
) -> tuple[Duals, Pairs]:
    dense = Dense(side, Devices.of())
    best_net_reward = side.rewards - dense.summary(np.inf).paid(side.travel).nearest
    duals = prices.complete(dense, timetable, service, eta, live, None, best_net_reward)
    return duals, best_net_reward
