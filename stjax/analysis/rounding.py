"""Round a plan to whole people.

Demand and capacity are rounded down, and the problem is solved again from the first answer. A flow
problem with whole data has a whole optimum, and the new plan differs from one only where it splits
a tie. Those fractions are rounded on the plan's network, which settles how many go from each area
to each station, and how many come in each period. The areas then share each station's periods.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, Int

from stjax.analysis import host
from stjax.analysis.areas import NEGLIGIBLE, area_numbers, by_area, merge
from stjax.analysis.lots import cheapest_lots, taken
from stjax.analysis.rounding_network import space_side, whole_flow
from stjax.design.targets import MergedSolution
from stjax.solvers.simplex import Simplex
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

    The areas that send a type to a station share its periods alike, as they do in the plan. By the
    end of any period, each has had its share of those places to within two people.

    Where each area is one point, the list is the best one in whole people, to the solver's
    tolerance. That needs equal durations, and no resources or later visits. Otherwise a search of
    limited length packs the periods, and `whole_bound` less `welfare` is the most that a better
    packing could gain. The list never overdraws a resource. With `visits`, it holds the first ones,
    and the later ones have their places too.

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
    given, upper_bound = solution.problem, float(solution.upper_bound)
    origin = np.arange(given.shape.types)
    if isinstance(solution, MergedSolution):
        solution, origin = solution.parts, solution.origin
    problem = solution.problem
    points, types, _, _ = problem.shape
    areas = area_numbers(areas, points)
    demand, capacity = np.asarray(problem.demand), np.asarray(problem.capacity)
    totals = by_area(demand, areas, int(areas.max()) + 1)
    people, duration = _whole_people(totals, origin, demand.dtype), host.durations(problem)
    places = duration.min() * _round_down(capacity / duration.min(), capacity.dtype)
    if np.ptp(duration):
        places = np.where(places > 0, capacity, 0.0)
    if not (people.any() and places.any()):
        none = np.zeros(0, np.int64)
        return Bookings(none, none, none, none, none, 0.0, upper_bound, 0.0)

    kept = host.ratio(people, totals)
    is_whole = np.allclose(people, totals, 1e-9, 0) and np.allclose(places, capacity, 1e-9, 0)
    if solution.smoothing is not None or solution.noise is not None or not is_whole:
        whole = problem.replace(
            demand=(demand * kept[areas]).astype(demand.dtype),
            capacity=places.astype(capacity.dtype),
        )
        # Any plan can be rounded. If the solve does not converge, the loss is only larger.
        own = None if solution._result.sent is None else Simplex()
        options = {"init": solution, "throw": False, "solver": own, **options}
        solution = solve(whole, **options)

    surplus, mean_cost, worst_cost, space = space_side(solution, areas, people.astype(np.int64))
    cost = host.temporal_costs(problem)
    gain = np.asarray(solution.eta, float)[:, :, None] - cost
    arc, period, count = _share_periods(space.hub, *whole_flow(solution, space, gain))

    (area, type_), station = np.divmod(space.terminal[arc], types), space.hub[arc] // types
    earned = count @ (host.rewards(problem)[type_] - cost[station, type_, period])
    # People whom rounding adds to an arc may live anywhere in its area, so they pay its worst cost.
    booked = np.bincount(arc, count, len(space.hub))
    added = np.where(booked - space.mass > NEGLIGIBLE * booked, booked - space.mass, 0)
    spent = (booked - added) @ mean_cost + added[added > 0] @ worst_cost[added > 0]
    _, uses = taken(problem, station, type_, period, count)
    for resource, use in zip(given.resources or (), uses, strict=False):  # but no target's bonus
        earned -= np.vdot(cheapest_lots(resource, use), host.payable(resource.cost))
    welfare = float(earned - spent)

    supplied = np.vdot(places, (gain / duration[:, None]).max(1).clip(min=0))
    if problem.resources or problem.visits:
        supplied = float(solution.upper_bound) - np.vdot(solution.problem.demand, surplus)
    # Weak duality, where each area's fraction of a person is left out at its least surplus.
    left_out = (totals - people).ravel() @ np.where(people.ravel() > 0, space.dual, 0.0)
    bound = min(supplied + np.vdot(demand * (kept > 0)[areas], surplus) - left_out, upper_bound)
    if given is not problem:  # that bound has the bonuses in it, and a list may earn fewer of them
        bound = max(upper_bound, welfare)

    sizes = len(totals), *given.shape[1:]
    key = np.ravel_multi_index((area, origin[type_], station, period), sizes)
    key, count = merge([(key, count)], [np.add])
    area, type_, station, period = np.unravel_index(key, sizes)
    return Bookings(area, type_, station, period, count, welfare, upper_bound, float(bound))


def _whole_people(totals: np.ndarray, origin: np.ndarray, precision: np.dtype) -> np.ndarray:
    """Each type of each area is rounded down. Its parts, if it has any, are rounded up in turn."""
    people = np.zeros(totals.shape)
    for kind in np.unique(origin):
        so_far = totals[:, origin == kind].cumsum(axis=1)
        whole = np.minimum(-_round_down(-so_far, precision), _round_down(so_far[:, -1:], precision))
        people[:, origin == kind] = np.diff(whole, prepend=0)
    return people


def _round_down(mass: np.ndarray, precision: np.dtype) -> np.ndarray:
    """The floor, except that 100 people spread over points and summed again are still 100."""
    mass = mass.astype(float)
    nearest = np.rint(mass)
    noise = max(1e-11, 2 * float(np.finfo(precision).eps)) * abs(mass)
    return np.where(np.abs(mass - nearest) <= noise, nearest, np.floor(mass))


def _share_periods(
    hub: Int[np.ndarray, " arcs"],
    travel: Int[np.ndarray, " arcs"],
    visits: Int[np.ndarray, "stations types periods"],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arc, period and count of each booking, such that a hub's arcs share its periods alike.

    The arcs into a hub are split into two groups of about equal size, which take its places in
    proportion, and each group is split again. A split errs by at most half a person at any date.
    With the largest arcs first, a group that is split again holds at most two thirds of its parent,
    so the errors add up to less than two people.
    """
    periods = visits.shape[-1]
    visits = visits.reshape(-1, periods)
    # Those whom a hub turns away are shared out too, as one more period.
    visits = np.c_[visits, np.bincount(hub, travel, len(visits)).astype(np.int64) - visits.sum(1)]
    # Arcs of one size are shuffled, so that no pattern in the order of areas becomes one in time.
    arcs = np.random.default_rng(0).permutation(np.flatnonzero(travel))
    arcs = arcs[np.lexsort((-travel[arcs], hub[arcs]))]
    edges = np.r_[0, travel[arcs].cumsum()]
    centres = (edges[:-1] + edges[1:]) / 2
    at, period = np.nonzero(visits)
    # Each column gives some people in one period to the group `arcs[first:last]`.
    pieces = np.stack([*np.searchsorted(hub[arcs], [at, at + 1]), period, visits[at, period]])
    settled = [pieces[:, :0]]
    while pieces.size:
        alone = pieces[1] - pieces[0] == 1
        settled.append(pieces[:, alone & (pieces[2] < periods)])
        first, last, period, people = pieces[:, ~alone]
        cut = np.searchsorted(centres, (edges[first] + edges[last]) / 2)
        share = (edges[last] - edges[cut]) / (edges[last] - edges[first])
        before = people.cumsum() - people
        before -= np.maximum.accumulate(np.where(np.diff(first, prepend=-1), before, 0))
        taken = (np.rint((before + people) * share) - np.rint(before * share)).astype(np.int64)
        pieces = np.hstack([[first, cut, period, people - taken], [cut, last, period, taken]])
        pieces = pieces[:, pieces[3] > 0]
    first, _, period, people = np.hstack(settled)
    return arcs[first], period, people
