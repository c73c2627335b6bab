"""The problem as a flow network, solved on the host and certified in NumPy.

Demand flows from each point and type to a station and type, on to a period of that station, and
into a sink. What is left unserved goes to the sink directly, and forgoes its reward.
"""

# The records of a result are filled with NumPy arrays here, and put on the device at the end.
# pyright: reportArgumentType=false

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from stjax.kernels.choice import TwoPart
from stjax.model.problem import Problem
from stjax.model.sparse import NEARLY_FULL, SparseCost
from stjax.model.spatial import Distance, power_of
from stjax.solvers import certificate
from stjax.solvers.network import Layer, cheapest_flow
from stjax.solvers.prices import Duals
from stjax.solvers.solution import Found
from stjax.solvers.status import Status
from stjax.solvers.supply import Service

Terms = Float[np.ndarray, "points types options"]
Pairs = Float[np.ndarray, "stations types"]
Schedule = Float[np.ndarray, "stations types periods"]
Ranks = tuple[Int[np.ndarray, " points"], Int[np.ndarray, " stations"]]


class Simplex(eqx.Module):
    """A network simplex on the host, for `solve` and `welfare`. It compiles nothing.

    It is the quicker solver for a `SparseCost` among hundreds of stations or more. Its plan is a
    vertex: it does not spread ties, and whole demands and capacities give whole flows. It does not
    work under `jit`, `vmap` or `grad`, with `smoothing` or a `mesh`, or in `allocate`. It always
    runs to the optimum from its own start, so `init` and `max_steps` have no effect.

    Examples:
        >>> problem = stjax.Problem([[3.0]], [[2.0, 2.0]], [[1.0]], [[0.0, 1.0]], reward=5.0)
        >>> solution = stjax.solve(problem, solver=stjax.Simplex())
        >>> print(solution.welfare, solution.upper_bound, solution.schedule)
        11.0 11.0 [[[2. 1.]]]
    """

    # The places of the points and of the stations in the order that settles ties, if not their own.
    _ranks: Ranks | None = eqx.field(kw_only=True, default=None, repr=False)


class _Arrays(NamedTuple):
    """A problem in float64 and in units of capacity, with each point's options in a row."""

    demand: Float[np.ndarray, "points types"]
    capacity: Float[np.ndarray, "stations periods"]
    reward: Float[np.ndarray, " types"]
    station: Int[np.ndarray, "points options"]
    travel: Terms
    waiting: Schedule

    @staticmethod
    def of(problem: Problem) -> "_Arrays":
        _, types, stations, periods = problem.shape

        def by_type(value: jax.Array | None, default: float = 1.0) -> np.ndarray:
            given = default if value is None else value
            return np.broadcast_to(np.asarray(given, float), types)[:, None]

        duration, (station, length) = by_type(problem.duration), _options(problem)
        slack = 1 + 4 * np.finfo(problem.demand.dtype).eps  # as in `Travel.longest`
        allowed = np.isfinite(length) & (length <= by_type(problem.travel_limit, np.inf) * slack)
        paid = np.where(allowed, length, 0) * (by_type(problem.travel_weight) / duration)
        waiting = np.asarray(problem.temporal_cost, float) / duration
        return _Arrays(
            demand=np.asarray(problem.demand, float) * duration.T,
            capacity=np.asarray(problem.capacity, float),
            reward=(by_type(problem.reward) / duration)[:, 0],
            station=station,
            travel=np.where(allowed, paid, np.inf),
            waiting=np.broadcast_to(waiting, (stations, types, periods)),
        )

    def asking(self, prices: Float[np.ndarray, "stations periods"]) -> Pairs:
        """The least that a type can pay at a station, in temporal cost plus price."""
        return (self.waiting + np.where(self.capacity > 0, prices, np.inf)[:, None]).min(axis=2)

    def trips(self, eta: Pairs) -> Terms:
        """What each trip costs, with the η of its station."""
        return self.travel + eta[self.station].swapaxes(1, 2)

    def most(self, values: Terms) -> Pairs:
        """The largest of the values of the trips to each station."""
        top = np.full(self.waiting.shape[:2], -np.inf)
        for j, own in enumerate(top.T):
            np.maximum.at(own, self.station.ravel(), values[:, j].ravel())
        return top


def _options(
    problem: Problem,
) -> tuple[Int[np.ndarray, "points options"], Float[np.ndarray, "points 1 options"]]:
    """The stations and spatial costs of each point, in the order that `Trips` has them."""
    cost, (points, _, stations, _) = problem.spatial_cost, problem.shape
    station = np.broadcast_to(np.arange(stations), (points, stations))
    if isinstance(cost, SparseCost):
        point, listed, rank = np.asarray(cost._pairs).astype(np.int64)
        if stations <= NEARLY_FULL * cost._width:
            rank = listed
        else:
            station = np.zeros((points, cost._width), np.int64)
            station[point, rank] = listed
        length = np.full(station.shape, np.inf)
        length[point, rank] = np.asarray(cost.costs)
    elif isinstance(cost, Distance):
        starts, ends = (np.asarray(xy, float).T for xy in (cost.points, cost.stations))
        squared = sum((a[:, None] - b) ** 2 for a, b in zip(starts, ends, strict=True))
        length = float(cost.scale) * np.sqrt(squared) ** float(power_of(cost))
    else:  # only JAX can evaluate a `PairCost`
        length = np.asarray(
            cost if eqx.is_array(cost) else problem.spatial_rows(slice(None)), float
        )
    if not (length > -np.inf).all():
        x, i = np.argwhere(~(length > -np.inf))[0]
        raise ValueError(f"spatial_cost is NaN or -inf for point {x} and station {station[x, i]}.")
    return station, length[:, None]


def find(problem: Problem, solver: Simplex, tolerance: float) -> Found:
    """The optimum. Both bounds are computed here, from the flows and the prices alone."""
    arrays, dtype = _Arrays.of(problem), problem.demand.dtype
    sent, schedule, prices = _solve(arrays, solver._ranks)
    duals, upper_bound = _bound(arrays, prices)
    flow = schedule.sum(axis=2)
    waiting = (schedule * np.where(schedule > 0, arrays.waiting, 0)).sum(axis=2)
    travel = sent[sent > 0] @ arrays.travel[sent > 0]
    cost = travel + waiting.sum()
    welfare = flow.sum(axis=0) @ arrays.reward - cost

    best_net_reward = arrays.reward + arrays.most(_for_demand(arrays, -arrays.travel))
    gain = best_net_reward - arrays.asking(np.zeros_like(prices))
    unit, masses = certificate.rounding(np.zeros((), dtype)), (flow.sum(), arrays.demand.sum())
    noise = unit * gain.max(initial=0) * np.array(masses) * (1, unit)
    # Under a large reward, the bounds differ by their own rounding errors at the least.
    difference = upper_bound - welfare - certificate.rounding(np.zeros(())) * abs(upper_bound)
    gap = max(certificate.relative_gap(difference, welfare, cost, *noise), unit)
    converged = gap <= tolerance and _is_feasible(arrays, sent, schedule)
    found = Found(
        welfare=welfare,
        upper_bound=max(upper_bound, welfare),
        gap=gap,
        value=welfare if converged else np.nan,
        duals=duals,
        service=Service(flow, waiting, schedule),
        spatial_cost=travel,
        net_reward=TwoPart(duals.net_reward, 0 * flow),
        plan_smoothing=0.0,
        primal_scale=np.ones_like(flow),
        plan_eta=duals.eta,
        smoothing=None,
        status=np.int32(Status.CONVERGED if converged else Status.STALLED),
        steps=np.int32(1),
        history=np.array([[1, 0, gap]]),
        live=gain > 0,
        best_net_reward=best_net_reward,
        hessian=None,
        sent=sent,
    )

    def typed(leaf: float | np.ndarray) -> np.ndarray:
        return np.asarray(leaf, dtype if np.asarray(leaf).dtype.kind == "f" else None)

    return jax.device_put(jax.tree.map(typed, found))


def _solve(
    arrays: _Arrays, ranks: Ranks | None
) -> tuple[Terms, Schedule, Float[np.ndarray, "stations periods"]]:
    """The mass on each trip, the schedule, and the prices of the periods that are open."""
    demand, capacity, reward, station, travel, waiting = arrays
    (points, types), (stations, periods) = demand.shape, capacity.shape
    # No arc is needed that could not pay even with the cheapest other half.
    trips = _for_demand(arrays, -arrays.trips(arrays.asking(np.zeros_like(capacity))))
    x, j, k = np.nonzero(trips + reward[:, None] > 0)
    worth = reward + arrays.most(_for_demand(arrays, -travel))
    i, kind, t = np.nonzero((worth[..., None] > waiting) & (capacity > 0)[:, None])
    lengths, waits = travel[x, j, k], waiting[i, kind, t]
    shortest, soonest = lengths.min(initial=0), waits.min(initial=0)

    hubs, slots, unserved, sink = np.cumsum([demand.size, stations * types, capacity.size, types])
    of_point, of_station = map(np.asarray, ranks or (range(points), range(stations)))
    source = of_point[:, None] * types + np.arange(types)
    hub = hubs + of_station[:, None] * types + np.arange(types)
    slot = slots + of_station[:, None] * periods + np.arange(periods)
    (on_trips, on_waits, *_), onward = cheapest_flow(
        np.bincount(source.ravel(), demand.ravel(), sink),
        Layer(source[x, j], hub[station[x, k], j], lengths - shortest),
        Layer(hub[i, kind], slot[i, t], waits - soonest),
        Layer(slot.ravel(), sink, limit=capacity.ravel()),
        Layer(np.arange(hubs), unserved + np.tile(np.arange(types), points)),
        Layer(np.arange(unserved, sink), sink, (reward - shortest - soonest).clip(min=0)),
    )
    sent, schedule = np.zeros(travel.shape), np.zeros(waiting.shape)
    sent[x, j, k], schedule[i, kind, t] = on_trips, on_waits
    return sent, schedule, onward[slot].clip(min=0)


def _for_demand(arrays: _Arrays, values: Terms) -> Terms:
    return np.where(arrays.demand[..., None] > 0, values, -np.inf)


def _bound(arrays: _Arrays, prices: np.ndarray) -> tuple[Duals, float]:
    """The dual values that go with the prices, completed as in `prices.complete`, and F there."""
    asking, reward = arrays.asking(prices), arrays.reward
    paid = np.minimum(arrays.trips(asking).min(axis=2), reward)
    bids = arrays.most(_for_demand(arrays, paid[..., None] - arrays.travel))
    eta = np.where(asking < np.inf, asking, np.where(bids > -np.inf, bids, reward))
    offered = (bids[..., None] - arrays.waiting).max(axis=1).clip(min=0)
    surplus = (reward - arrays.trips(eta).min(axis=2)).clip(min=0)
    income = (eta[..., None] - arrays.waiting).max(axis=1).clip(min=0)
    bound = np.sum(arrays.demand * surplus) + np.sum(arrays.capacity * income)
    prices = np.where(arrays.capacity > 0, prices, offered)
    return Duals(eta, prices, reward - asking), bound


def _is_feasible(arrays: _Arrays, sent: Terms, schedule: Schedule) -> bool:
    """Whether the plan keeps every limit, but for the rounding of its sums."""
    station, flow, slack = arrays.station.ravel(), schedule.sum(axis=2), 1e-12
    arrivals = [np.bincount(station, own.ravel(), len(flow)) for own in sent.swapaxes(0, 1)]
    return bool(
        min(sent.min(), schedule.min()) >= 0
        and (sent.sum(axis=2) <= (1 + slack) * arrays.demand).all()
        and (schedule.sum(axis=1) <= (1 + slack) * arrays.capacity).all()
        and np.allclose(flow.T, arrivals, rtol=100 * slack, atol=0)
    )
