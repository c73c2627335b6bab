"""Round a plan to whole people.

Demand and capacity are rounded down, and the problem is solved again from the first answer. A flow
problem with whole data has a whole optimum, and the new plan differs from one only where it splits
a tie. Those few fractions are rounded, and a minimum-cost flow restores the balance. Unequal
durations make it a packing problem, for which the list is feasible but need not be the best.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Int

from stjax.analysis import host
from stjax.analysis.areas import NEGLIGIBLE, area_numbers, by_area
from stjax.analysis.rounding_network import IN_USE, Side, space_side, time_side
from stjax.analysis.transshipment import UNLIMITED, Arcs, balance
from stjax.solvers.solution import Solution
from stjax.solvers.solve import solve


@dataclass(frozen=True)
class Bookings:
    """A booking list in whole people, sorted by area, type, station and period.

    Attributes:
        area: The area of each booking.
        type: Its type.
        station: Its station.
        period: Its period.
        count: The number of people that it books.
        welfare: What the list achieves. This is exact if each area is one point, and is otherwise a
            lower bound.
        upper_bound: No plan does better, even one that splits people.
        whole_bound: No list in whole people does better.

    Examples:
        >>> bookings = analysis.whole_bookings(solution)
        >>> print(f"{bookings.count.sum()} {bookings.welfare:.2f} {bookings.loss:.2f}")
        5 23.00 0.00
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
        """The welfare that rounding may have given up: `upper_bound` less `welfare`."""
        return max(self.upper_bound - self.welfare, 0.0)


def whole_bookings(
    solution: Solution, *, areas: Int[Array | np.ndarray, " points"] | None = None, **options: Any
) -> Bookings:
    """Book whole people, within every capacity and every area's demand, at the least loss.

    Where each area is one point, the list is the best one in whole people, to the solver's
    tolerance. That needs equal durations. With unequal ones the list still fits every period, and
    `whole_bound` less `welfare` is the most that a better packing could gain.

    Args:
        solution: A solved problem.
        areas: The number of each point's area, from 0. Demand is rounded down over a whole area, so
            a fine grid loses nothing. By default each point is an area of its own.
        **options: The options of `solve`, for the problem with whole demand and capacity.

    Examples:
        >>> bookings = analysis.whole_bookings(solution)
        >>> booked = bookings.area, bookings.type, bookings.station, bookings.period
        >>> print(np.column_stack([*booked, bookings.count]))
        [[0 0 0 0 1]
         [0 1 0 0 1]
         [0 1 0 1 2]
         [1 0 1 0 1]]
    """
    host.require_plan(solution, "round")
    problem = solution.problem
    points, types, _, periods = problem.shape
    areas = area_numbers(areas, points)
    demand, capacity = np.asarray(problem.demand), np.asarray(problem.capacity)
    totals = by_area(demand, areas, int(areas.max()) + 1)
    people, duration = _round_down(totals, demand.dtype), host.durations(problem)
    places = duration.min() * _round_down(capacity / duration.min(), capacity.dtype)
    if np.ptp(duration):
        places = np.where(places > 0, capacity, 0.0)
    upper_bound = float(solution.upper_bound)
    if not (people.any() and places.any()):
        none = np.zeros(0, np.int64)
        return Bookings(none, none, none, none, none, 0.0, upper_bound, 0.0)

    kept = host.ratio(people, totals)
    is_whole = np.allclose(people, totals, 1e-9, 0) and np.allclose(places, capacity, 1e-9, 0)
    if solution.smoothing is not None or not is_whole:
        whole = problem.replace(
            demand=(demand * kept[areas]).astype(demand.dtype),
            capacity=places.astype(capacity.dtype),
        )
        # Any plan can be rounded. If the solve does not converge, the loss is only larger.
        options = {"init": solution, "throw": False, **options}
        solution = solve(whole, **options)

    prices, time = time_side(solution, int(people.sum()))
    surplus, mean_cost, worst_cost, space = space_side(solution, areas, people.astype(np.int64))
    travel, visit, count = _decompose(space, time, solution.eta.size)

    area, type_ = np.divmod(space.terminal[travel], types)
    station, period = time.hub[visit] // types, time.terminal[visit] % periods
    reward = host.rewards(problem)
    gain = count @ (reward[type_] - host.temporal_costs(problem)[station, type_, period])
    booked = np.bincount(travel, count, len(space.terminal))
    spent = _spatial_cost(booked, space.mass, mean_cost, worst_cost)
    # Weak duality, where each area's fraction of a person is left out at its least surplus.
    left_out = (totals - people).ravel() @ np.where(people.ravel() > 0, space.dual, 0.0)
    bound = np.vdot(places, prices) + np.vdot(demand * (kept > 0)[areas], surplus) - left_out

    order = np.lexsort((period, station, type_, area))
    return Bookings(
        area=area[order],
        type=type_[order],
        station=station[order],
        period=period[order],
        count=count[order],
        welfare=float(gain) - spent,
        upper_bound=upper_bound,
        whole_bound=min(float(bound), upper_bound),
    )


def _spatial_cost(
    booked: np.ndarray, planned: np.ndarray, mean_cost: np.ndarray, worst_cost: np.ndarray
) -> float:
    """An upper bound on the cost of the trips, from the people and the costs on each arc.

    People whom rounding adds to an arc may live anywhere in its area, so they pay its worst cost.
    """
    added = np.where(booked - planned > NEGLIGIBLE * booked, booked - planned, 0)
    return float((booked - added) @ mean_cost + added[added > 0] @ worst_cost[added > 0])


def _round_down(mass: np.ndarray, precision: np.dtype) -> np.ndarray:
    """The floor, except that 100 people spread over points and summed again are still 100."""
    mass = mass.astype(float)
    nearest = np.rint(mass)
    noise = max(1e-11, 2 * float(np.finfo(precision).eps)) * mass
    return np.where(np.abs(mass - nearest) <= noise, nearest, np.floor(mass))


def _rebalance(space: Side, time: Side, hubs: int) -> tuple[np.ndarray, np.ndarray]:
    """Whole flows on the arcs of both sides that meet at every hub.

    The nodes are the hubs, a root that takes unserved people and fills idle places, and the
    terminals of both sides.
    """
    root, first_slot = hubs, hubs + 1 + len(space.size)
    zero_cost = max(
        side.reduced_cost[side.mass > IN_USE].max(initial=0.0) for side in (space, time)
    )
    scale = max(side.dual[side.size > 0].max(initial=0.0) for side in (space, time))
    # Most (area, type) groups have one arc and no close second choice. Their flow is fixed.
    travel = _rounded_flow(space)
    fixed = (np.bincount(space.terminal, minlength=len(space.size)) == 1) & (
        space.dual > space.cutoff
    )
    fixed &= np.bincount(space.terminal, travel, len(space.size)) == space.size
    moves = ~fixed[space.terminal]

    supply = np.concatenate([np.zeros(hubs + 1, np.int64), space.size * ~fixed, -time.size])
    np.add.at(supply, space.hub[~moves], travel[~moves])
    supply[root] = -supply.sum()
    outward = _side_arcs(space, ~fixed, root, hubs + 1, zero_cost, scale)
    inward = _side_arcs(time, time.size > 0, root, first_slot, zero_cost, scale)
    # The last resort, should fixed groups overfill a hub, is to turn people away there.
    penalty = 1 + 2 * (outward.cost.max(initial=0.0) + inward.cost.max(initial=0.0))
    rejections = Arcs(
        tail=np.arange(hubs),
        head=np.full(hubs, root),
        cost=np.full(hubs, penalty),
        limit=np.full(hubs, UNLIMITED),
        flow=np.zeros(hubs, np.int64),
    )
    inward = inward._replace(tail=inward.head, head=inward.tail)
    flow = balance(
        Arcs(*map(np.concatenate, zip(outward, inward, rejections, strict=True))), supply
    )
    travel[moves] = flow[: moves.sum()]
    return travel, flow[len(outward.tail) :][: len(time.terminal)]


def _rounded_flow(side: Side) -> Int[np.ndarray, " arcs"]:
    return np.minimum(np.rint(side.mass).astype(np.int64), side.limit)


def _side_arcs(
    side: Side,
    marked: Bool[np.ndarray, " terminals"],
    root: int,
    first: int,
    zero_cost: float,
    scale: float,
) -> Arcs:
    """Arcs from the marked terminals, numbered from `first`, to their hubs and to the root."""
    chosen, rest = marked[side.terminal], np.flatnonzero(marked & (side.size > 0))
    left = (side.size - np.bincount(side.terminal, side.mass, len(marked)))[rest]
    # By complementary slackness a terminal has mass left over or a positive dual, never both.
    # Where the plan has both, the relatively smaller one is an error within the tolerance.
    has_slack = side.dual[rest] <= np.maximum(zero_cost, scale * left / side.size[rest])
    left = np.where(has_slack, left.clip(min=0), 0.0)
    in_use = np.concatenate([side.mass[chosen], left]) > IN_USE
    return Arcs(
        tail=first + np.concatenate([side.terminal[chosen], rest]),
        head=np.concatenate([side.hub[chosen], np.full(len(rest), root)]),
        cost=np.where(in_use, 0.0, np.concatenate([side.reduced_cost[chosen], side.dual[rest]])),
        limit=np.concatenate([side.limit[chosen], np.full(len(rest), UNLIMITED)]),
        flow=np.concatenate([_rounded_flow(side)[chosen], np.rint(left).astype(np.int64)]),
    )


def _decompose(space: Side, time: Side, hubs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Decompose the whole flow into paths: the space arc, time arc and count of each booking.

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
