"""A plan in whole people.

Demand and capacity are rounded down and the problem is solved again, from the first answer.
A flow problem with whole data has a whole optimum, and the new plan differs from one only
where it splits a tie. Those few fractions are rounded and the flow rebalanced at least cost.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Int

from stjax.analysis.areas import NEGLIGIBLE, by_area
from stjax.analysis.rounding_arcs import IN_USE, Side, space_side, time_side
from stjax.analysis.transshipment import UNLIMITED, Arcs, balance
from stjax.solvers.solution import Solution
from stjax.solvers.solve import solve


@dataclass(frozen=True)
class Bookings:
    """Whole people by (area, type, station, period), sorted in that order.

    `welfare` is what the list achieves: exactly if each area is one point, and otherwise at
    least. `upper_bound` holds for any plan, and `whole_bound` for any list in whole people.
    """

    area: Int[np.ndarray, " bookings"]
    type: Int[np.ndarray, " bookings"]
    station: Int[np.ndarray, " bookings"]
    period: Int[np.ndarray, " bookings"]
    count: Int[np.ndarray, " bookings"]
    welfare: float
    upper_bound: float
    whole_bound: float

    @property
    def loss(self) -> float:
        """Welfare given up against the bound on all plans, fractional ones included."""
        return max(self.upper_bound - self.welfare, 0.0)


def whole_bookings(
    solution: Solution, *, areas: Int[Array | np.ndarray, " points"] | None = None, **options: Any
) -> Bookings:
    """Book whole people, within every capacity and every area's demand, at the least loss.

    `areas` numbers each point's area from 0; by default each point is its own. `options`
    go to `stjax.solve`.
    """
    problem = solution.problem
    points, types, _, periods = problem.shape
    areas = _area_numbers(areas, points)
    demand, capacity = np.asarray(problem.demand), np.asarray(problem.capacity)
    totals = by_area(demand, areas, int(areas.max()) + 1)
    people, places = _round_down(totals, demand.dtype), _round_down(capacity, capacity.dtype)
    upper_bound = float(solution.upper_bound)
    if not (people.any() and places.any()):
        none = np.zeros(0, np.int64)
        return Bookings(none, none, none, none, none, 0.0, upper_bound, 0.0)

    kept = np.divide(people, totals, out=np.zeros_like(totals), where=totals > 0)
    is_whole = np.allclose(people, totals, 1e-9, 0) and np.allclose(places, capacity, 1e-9, 0)
    if solution.smoothing is not None or not is_whole:
        whole = problem.replace(
            demand=(demand * kept[areas]).astype(demand.dtype),
            capacity=places.astype(capacity.dtype),
        )
        # Any plan can be repaired; an unconverged one only shows in a larger loss.
        options = {"init": solution, "throw": False, **options}
        solution = solve(whole, **options)

    prices, time = time_side(solution, places.clip(max=people.sum()).astype(np.int64))
    surplus, mean_cost, worst_cost, space = space_side(solution, areas, people.astype(np.int64))
    travel, visit, count = _pair(space, time, solution.eta.size)

    area, kind = np.divmod(space.end[travel], types)
    station, period = np.divmod(time.end[visit], periods)
    reward = np.broadcast_to(np.asarray(problem.reward, float), types)
    gain = count @ (reward[kind] - np.asarray(problem.temporal_cost, float)[kind, period])
    # People added to an arc by rounding may live anywhere in the area: charge them its worst cost.
    booked = np.bincount(travel, count, len(space.end))
    planned = np.minimum(booked, space.mass)
    added = booked - planned > NEGLIGIBLE * booked
    spent = booked[~added] @ mean_cost[~added] + planned[added] @ mean_cost[added]
    spent += (booked - planned)[added] @ worst_cost[added]
    # Weak duality, where each area's fraction of a person is left out at its least surplus.
    left_out = (totals - people).ravel() @ np.where(people.ravel() > 0, space.value, 0.0)
    bound = np.vdot(places, prices) + np.vdot(demand * (kept > 0)[areas], surplus) - left_out

    order = np.lexsort((period, station, kind, area))
    return Bookings(
        area=area[order],
        type=kind[order],
        station=station[order],
        period=period[order],
        count=count[order],
        welfare=float(gain - spent),
        upper_bound=upper_bound,
        whole_bound=min(float(bound), upper_bound),
    )


def _area_numbers(areas: Int[Array | np.ndarray, " points"] | None, points: int) -> np.ndarray:
    numbers = np.arange(points) if areas is None else np.asarray(areas)
    if numbers.shape != (points,) or numbers.dtype.kind not in "iu" or numbers.min() < 0:
        raise ValueError(f"areas must be {points} integers from 0 upwards, one for each point.")
    return numbers.astype(np.int64)


def _round_down(mass: np.ndarray, precision: np.dtype) -> np.ndarray:
    """The floor, except that 100 people spread over points and summed again are still 100."""
    mass = mass.astype(float)
    nearest = np.rint(mass)
    noise = max(1e-11, 2 * float(np.finfo(precision).eps)) * mass
    return np.where(np.abs(mass - nearest) <= noise, nearest, np.floor(mass))


def _rebalance(space: Side, time: Side, hubs: int) -> tuple[np.ndarray, np.ndarray]:
    """Whole flows on the arcs of both sides that meet at every hub.

    The nodes are the hubs, a root that takes unserved people and fills idle places, and the ends.
    """
    root, first_slot = hubs, hubs + 1 + len(space.size)
    tie = max(side.loss[side.mass > IN_USE].max(initial=0.0) for side in (space, time))
    scale = max(side.value[side.size > 0].max(initial=0.0) for side in (space, time))
    # Most groups go whole to one station, far from any other choice, and can stay there.
    travel = _nearest(space)
    settled = (np.bincount(space.end, minlength=len(space.size)) == 1) & (
        space.value > space.cutoff
    )
    settled &= np.bincount(space.end, travel, len(space.size)) == space.size
    moves = ~settled[space.end]

    supply = np.concatenate([np.zeros(hubs + 1, np.int64), space.size * ~settled, -time.size])
    np.add.at(supply, space.hub[~moves], travel[~moves])
    supply[root] = -supply.sum()
    outward = _arcs(space, ~settled, root, hubs + 1, tie, scale)
    inward = _arcs(time, time.size > 0, root, first_slot, tie, scale)
    # The last resort, should settled groups overfill a hub, is to turn people away there.
    worst = 1 + 2 * (outward.cost.max(initial=0.0) + inward.cost.max(initial=0.0))
    away = Arcs(
        tail=np.arange(hubs),
        head=np.full(hubs, root),
        cost=np.full(hubs, worst),
        limit=np.full(hubs, UNLIMITED),
        flow=np.zeros(hubs, np.int64),
    )
    inward = inward._replace(tail=inward.head, head=inward.tail)
    flow = balance(Arcs(*map(np.concatenate, zip(outward, inward, away, strict=True))), supply)
    travel[moves] = flow[: moves.sum()]
    return travel, flow[len(outward.tail) :][: len(time.end)]


def _nearest(side: Side) -> Int[np.ndarray, " arcs"]:
    return np.minimum(np.rint(side.mass).astype(np.int64), side.limit)


def _arcs(
    side: Side, ends: Bool[np.ndarray, " ends"], root: int, first: int, tie: float, scale: float
) -> Arcs:
    """Arcs from the chosen ends, numbered from `first`, to their hubs and then to the root."""
    chosen, rest = ends[side.end], np.flatnonzero(ends & (side.size > 0))
    left = (side.size - np.bincount(side.end, side.mass, len(ends)))[rest]
    # At an optimum an end has mass left over or a value, never both. Where the plan has both,
    # the relatively smaller of the two is only the solver's tolerance.
    worthless = side.value[rest] <= np.maximum(tie, scale * left / side.size[rest])
    left = np.where(worthless, left.clip(min=0), 0.0)
    in_use = np.concatenate([side.mass[chosen], left]) > IN_USE
    return Arcs(
        tail=first + np.concatenate([side.end[chosen], rest]),
        head=np.concatenate([side.hub[chosen], np.full(len(rest), root)]),
        cost=np.where(in_use, 0.0, np.concatenate([side.loss[chosen], side.value[rest]])),
        limit=np.concatenate([side.limit[chosen], np.full(len(rest), UNLIMITED)]),
        flow=np.concatenate([_nearest(side)[chosen], np.rint(left).astype(np.int64)]),
    )


def _pair(space: Side, time: Side, hubs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The space arc, time arc and head count of each booking.

    Any pairing within a hub is worth the same. This one fills periods with one area after
    another, which gives the shortest list.
    """
    travel, visits = _rebalance(space, time, hubs)
    starts, arcs = [], []
    # People are numbered hub by hub, alike on both sides; those turned away come last in theirs.
    arriving = np.bincount(space.hub, travel, hubs).astype(np.int64)
    for side, flow in ((space, travel), (time, visits)):
        used = np.flatnonzero(flow)
        used = used[np.argsort(side.hub[used], kind="stable")]
        skipped = arriving - np.bincount(side.hub, flow, hubs).astype(np.int64)
        starts.append(
            flow[used].cumsum() - flow[used] + (skipped.cumsum() - skipped)[side.hub[used]]
        )
        arcs.append(used)
    if not len(arcs[1]):
        return arcs[1], arcs[1], arcs[1]
    ends = starts[1] + visits[arcs[1]]
    cuts = np.unique(np.concatenate([*starts, ends]))
    from_space, from_time = (np.searchsorted(start, cuts[:-1], "right") - 1 for start in starts)
    booked = (from_time >= 0) & (cuts[:-1] < ends[from_time])
    return arcs[0][from_space[booked]], arcs[1][from_time[booked]], np.diff(cuts)[booked]
