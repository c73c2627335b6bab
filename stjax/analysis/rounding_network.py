"""The network on which a plan is rounded: the arcs that it uses, and the cheapest of the others.

Flow runs from (area, type) terminals through (station, type) hubs to (station, period) terminals.
Where durations differ, each period is first divided among the types, and each part is a terminal.
An arc's reduced cost at `eta` is what each person on it gives up against the upper bound.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import optimize, sparse

from stjax.analysis import host
from stjax.analysis.areas import NEGLIGIBLE, by_area, merge
from stjax.analysis.rounding_shared import whole_places
from stjax.analysis.transshipment import UNLIMITED, Arcs, balance
from stjax.analysis.trips import TripChunk, planned_trips, possible_trips, trips_between
from stjax.model.problem import Problem
from stjax.solvers.solution import Solution

IN_USE = 0.01  # the mass, in people, above which the plan counts as using an arc
_SPARE_ARCS = 200_000  # unused arcs that rebalancing may open on each side
# The search for a better packing: periods of a type in one integer program, the arcs in it, its
# nodes, and the most programs. Counts, unlike a clock, give the same list on every machine.
_PACKED_PLACES, _PACKED_ARCS, _NODES, _PROGRAMS = 200, 1000, 100, 8

Visits = Int[np.ndarray, "stations types periods"]
Timed = Float[np.ndarray, "stations types periods"]


class Side(NamedTuple):
    """The candidate arcs between the hubs and the terminals of the space side or the time side."""

    terminal: Int[np.ndarray, " arcs"]
    hub: Int[np.ndarray, " arcs"]
    mass: Float[np.ndarray, " arcs"]
    reduced_cost: Float[np.ndarray, " arcs"]
    limit: Int[np.ndarray, " arcs"]
    size: Int[np.ndarray, " terminals"]  # its people or places
    dual: Float[np.ndarray, " terminals"]  # the welfare lost if one of them is left over
    idle: Float[np.ndarray, " terminals"]  # the share of it that the plan leaves over
    cutoff: float  # the reduced cost above which unused arcs were left out


def space_side(
    solution: Solution, areas: Int[np.ndarray, " points"], people: Int[np.ndarray, "areas types"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Side]:
    """Each point's surplus, each arc's mean and worst spatial cost, and the arcs."""
    problem = solution.problem
    _, types, stations, _ = problem.shape
    demand = np.asarray(problem.demand)
    net_reward = host.rewards(problem) - np.asarray(solution.eta, float)

    def reduced_costs(chunk: TripChunk) -> tuple[np.ndarray, np.ndarray]:
        gain = chunk.spread(net_reward) - chunk.cost
        best = gain.max(-1).clip(min=0)
        return best, np.subtract(best[..., None], gain, out=gain)

    samples, total = [], 0
    for chunk in possible_trips(problem):
        step = -(-demand.size * chunk.length.shape[1] // host.CHUNK)
        listed = None if chunk.listed is None else chunk.listed[::step]
        some = TripChunk(chunk.rows, listed, chunk.length[::step], chunk.cost[::step])
        samples.append(reduced_costs(some)[1][demand[chunk.rows][::step] > 0].ravel())
        total += np.count_nonzero(demand[chunk.rows]) * chunk.length.shape[1]
    cutoff = _cutoff(np.concatenate(samples), total)
    surplus = np.zeros(demand.shape)
    how, parts = (np.add, np.add, np.minimum), []
    for chunk, sent in planned_trips(solution):
        rows, here = chunk.rows, demand[chunk.rows, :, None]
        surplus[rows], reduced_cost = reduced_costs(chunk)
        candidate = (sent > NEGLIGIBLE * here) | (reduced_cost <= min(cutoff, np.finfo(float).max))
        x, j, k = np.nonzero(candidate & (here > 0))
        key, mass = (areas[rows][x] * types + j) * stations + chunk.station[x, k], sent[x, j, k]
        parts.append(merge([(key, mass, mass * chunk.cost[x, j, k], reduced_cost[x, j, k])], how))
    key, mass, cost, reduced_cost = merge(parts, how)
    terminal, station = np.divmod(key, stations)

    mean_cost = host.ratio(cost, mass)
    worst_cost = _worst_costs(problem, areas, *np.divmod(terminal, types), station)
    dual = np.full(people.shape, np.inf)
    np.minimum.at(dual, areas, np.where(demand > 0, surplus, np.inf))
    # Where only part of an area can reach a station, nobody is added to those the plan sends.
    limit = np.full(len(terminal), UNLIMITED)
    partial = np.isinf(worst_cost)
    limit[partial] = np.floor(mass[partial] * (1 + NEGLIGIBLE / 2))
    hub = station * types + terminal % types
    size = people.ravel()
    idle = 1 - host.ratio(np.bincount(terminal, mass, len(size)), size)
    side = Side(terminal, hub, mass, reduced_cost, limit, size, dual.ravel(), idle, cutoff)
    return surplus, mean_cost, worst_cost, side


def _worst_costs(
    problem: Problem,
    areas: Int[np.ndarray, " points"],
    area: Int[np.ndarray, " arcs"],
    kind: Int[np.ndarray, " arcs"],
    station: Int[np.ndarray, " arcs"],
) -> Float[np.ndarray, " arcs"]:
    """The most that a type pays from a point of `area` where it lives to `station`."""
    _, types, stations, _ = problem.shape
    lives = np.asarray(problem.demand) > 0
    keys, of_arc = np.unique(area * stations + station, return_inverse=True)
    worst, routes = np.full((len(keys), types), -np.inf), np.zeros((len(keys), types), np.int64)
    for chunk, x, k, pair in trips_between(problem, areas, *np.divmod(keys, stations)):
        here = lives[chunk.rows][x]
        np.maximum.at(worst, pair, np.where(here, chunk.cost[x, :, k], -np.inf))
        np.add.at(routes, pair, here)
    all_reach = routes[of_arc, kind] == by_area(lives, areas, int(areas.max()) + 1)[area, kind]
    return np.where(all_reach, worst[of_arc, kind], np.inf)


def _cutoff(sample: np.ndarray, total: int) -> float:
    """The reduced cost below which about `_SPARE_ARCS` of `total` arcs like `sample` lie."""
    if total <= _SPARE_ARCS or not sample.size:
        return np.inf
    share = min(np.mean(sample == 0) + _SPARE_ARCS / total, 1.0)
    return float(np.quantile(sample, share, method="lower"))


def whole_flow(
    solution: Solution, space: Side, gain: Timed
) -> tuple[Int[np.ndarray, " arcs"], Visits]:
    """Whole people on each arc of `space`, and in each period. `gain` is η less the temporal cost.

    If all types have one duration, each capacity must be a whole multiple of it.
    """
    problem = solution.problem
    schedule, duration = np.asarray(solution.schedule, float), host.durations(problem)
    capacity = np.asarray(problem.capacity, float)
    idle = 1 - host.ratio(duration @ schedule, capacity)[:, None]

    def flow(mass: Timed, places: np.ndarray) -> tuple[np.ndarray, Visits]:
        """`places` has an entry for each type, or one that the types share."""
        dual = (gain if places.shape == gain.shape else gain.max(1, keepdims=True)).clip(min=0)
        reduced_cost = dual - gain
        allowed = np.isfinite(reduced_cost) & (places > 0)
        cutoff = _cutoff(reduced_cost[allowed], int(allowed.sum()))
        used = allowed & ((mass > IN_USE) | (reduced_cost <= cutoff))
        time = Side(
            terminal=np.broadcast_to(np.arange(dual.size).reshape(dual.shape), gain.shape)[used],
            hub=np.flatnonzero(used) // gain.shape[2],
            mass=mass[used],
            reduced_cost=reduced_cost[used],
            limit=np.full(used.sum(), UNLIMITED),
            size=places.clip(max=space.size.sum()).astype(np.int64).ravel(),
            dual=dual.ravel(),
            idle=np.broadcast_to(idle, dual.shape).ravel(),
            cutoff=cutoff,
        )
        visits = np.zeros(gain.shape, np.int64)
        travel, visits[used] = _rebalance(space, time, solution.eta.size)
        return travel, visits

    if problem.resources or problem.visits:
        served = np.bincount(space.hub % len(duration), space.mass, len(duration))
        kept = space.mass * np.where(space.mass > 0, space.dual[space.terminal], 0)
        surplus = host.ratio(np.bincount(space.hub % len(duration), kept, len(duration)), served)
        places = whole_places(solution, gain, surplus)
        return flow(places, places)
    if not np.ptp(duration):
        return flow(schedule, np.rint(capacity / duration[0])[:, None])
    capacity = capacity * (1 + max(1e-12, 2 * float(np.finfo(problem.capacity.dtype).eps)))
    places = _divide_periods(schedule, gain, capacity, duration)
    travel, visits = flow(np.minimum(schedule, places), places)
    # Where the gaps that are left in the periods cost people their place, search for better.
    missing = (schedule - visits).sum(-1)
    if missing.sum(0).max() < 0.5:
        return travel, visits
    worst = np.argsort(-missing.clip(min=0).sum(1), kind="stable")
    packed, sent, size = visits.copy(), travel.astype(float), -(-_PACKED_PLACES // gain[0].size)
    for first in range(0, len(worst), size)[:_PROGRAMS]:
        _repack(space, sent, packed, worst[first : first + size], gain, capacity, duration)
    return (travel, visits) if (packed == visits).all() else flow(packed, packed)


def _divide_periods(
    schedule: Timed, gain: Timed, capacity: np.ndarray, duration: np.ndarray
) -> Timed:
    """Whole places for each type that fit in each period, and stay close to the schedule.

    The schedule is rounded down. The types that this has cost the most so far get a place back if
    it fits. Any room that is left is shared out, first to those who gain most from a unit of it.
    """
    places = np.floor(schedule * (1 - 1e-6))
    room = capacity - duration @ places
    i, owed = np.arange(len(room)), np.zeros(schedule.shape[:2])

    def give(j: np.ndarray, t: int, most: np.ndarray) -> np.ndarray:
        fit = np.floor(np.minimum(room[:, t] / duration[j], most)).clip(min=0)
        added = np.where(np.isfinite(gain[i, j, t]), fit, 0)
        places[i, j, t] += added
        room[:, t] -= added * duration[j]
        return added

    for t in range(room.shape[1]):
        owed += schedule[..., t] - places[..., t]
        for j in np.argsort(-owed, kind="stable").T:
            owed[i, j] -= give(j, t, (owed[i, j] > IN_USE) & (schedule[i, j, t] > IN_USE))
        order = np.argsort(-gain[..., t] / duration, kind="stable").T
        for share in (room[:, t] / len(duration), np.inf):
            for j in order:
                owed[i, j] -= give(j, t, np.ceil(share / duration[j])).clip(max=owed[i, j].clip(0))
    return places


def _repack(
    space: Side,
    travel: Float[np.ndarray, " arcs"],
    visits: Visits,
    stations: Int[np.ndarray, " some"],
    gain: Timed,
    capacity: np.ndarray,
    duration: np.ndarray,
) -> None:
    """Improve `travel` and `visits` at some stations in place, by an integer program."""
    _, types, periods = gain.shape
    arcs = np.flatnonzero(np.isin(space.hub // types, stations))
    # What it takes to drop a person from an arc in use, or to add one to another.
    regret = np.where(travel > 0, space.dual[space.terminal], space.reduced_cost)
    arcs = arcs[np.argsort(regret[arcs], kind="stable")[:_PACKED_ARCS]]
    k, j, t = np.nonzero(np.isfinite(gain[stations]) & (capacity[stations, None] > 0))
    i, terminal = stations[k], space.terminal[arcs]
    if not (len(arcs) and len(i)):
        return

    def sums(group: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, sparse.csc_array]:
        groups, row = np.unique(group, return_inverse=True)
        return groups, sparse.csc_array((weight, (row, np.arange(len(row)))))

    is_visit = np.arange(len(arcs) + len(i)) >= len(arcs)
    _, balances = sums(np.r_[space.hub[arcs], i * types + j], np.where(is_visit, -1.0, 1.0))
    ends = np.r_[terminal, len(space.size) + i * periods + t]
    ends, loads = sums(ends, np.r_[np.ones(len(arcs)), duration[j]])
    unbooked = space.size - np.bincount(space.terminal, travel, len(space.size))
    room = np.r_[unbooked, (capacity - duration @ visits).ravel()][ends].clip(min=0)
    value = np.r_[space.dual[terminal] - space.reduced_cost[arcs], gain[i, j, t]]
    now = np.r_[travel[arcs], visits[i, j, t]]
    # The unknowns are the increases and the decreases. A slight cost on both keeps ties as planned.
    more = np.r_[space.limit[arcs] - travel[arcs], np.full(len(i), np.inf)]
    best = optimize.milp(
        np.r_[-value, value] / (abs(value).max() or 1) + 1e-6,
        integrality=np.tile(is_visit, 2),
        bounds=optimize.Bounds(0, np.r_[more, now]),
        constraints=[
            optimize.LinearConstraint(sparse.hstack([balances, -balances]), 0, 0),
            optimize.LinearConstraint(sparse.hstack([loads, -loads]), ub=room),
        ],
        options={"node_limit": _NODES},
    )
    if best.x is not None and best.fun < 0:
        change = np.subtract(*np.split(best.x, 2))
        change[is_visit] = change[is_visit].round()
        if (loads @ change <= room + 1e-6 * (ends < len(space.size))).all():
            travel[arcs] += change[~is_visit]
            visits[i, j, t] += change[is_visit].astype(np.int64)


def _rebalance(space: Side, time: Side, hubs: int) -> tuple[np.ndarray, np.ndarray]:
    """Whole flows on the arcs of both sides that meet at every hub.

    The nodes are the hubs, a root that takes unserved people and fills idle places, and the
    terminals of both sides.
    """
    zero_cost = max(s.reduced_cost[s.mass > IN_USE].max(initial=0.0) for s in (space, time))
    scale = max(s.dual[s.size > 0].max(initial=0.0) for s in (space, time))

    def arcs(
        side: Side, marked: Bool[np.ndarray, " terminals"], first: int, order: np.ndarray
    ) -> Arcs:
        """Arcs from the marked terminals, numbered from `first`, to their hubs and to the root."""
        mass = _snapped(side.mass).clip(max=side.limit)
        # Rounding the running total keeps each hub's flow, and its course over time, as planned.
        flow = np.floor(mass)
        flow[order] += np.diff(np.rint((mass - flow)[order].cumsum()), prepend=0)
        left, whole = (side.size - np.bincount(side.terminal, x, len(marked)) for x in (mass, flow))
        # By complementary slackness a terminal has mass left over or a positive dual, never both.
        # Where the plan has both, the relatively smaller one is an error within the tolerance.
        has_slack = side.dual <= np.maximum(zero_cost, scale * side.idle)
        left = np.where(has_slack, _snapped(left.clip(min=0)), 0.0)
        chosen, rest = marked[side.terminal], np.flatnonzero(marked & (side.size > 0))
        mass = np.r_[mass[chosen], left[rest]]
        return Arcs(
            tail=first + np.r_[side.terminal[chosen], rest],
            head=np.r_[side.hub[chosen], np.full(len(rest), hubs)],
            cost=np.where(mass > 0, 0.0, np.r_[side.reduced_cost[chosen], side.dual[rest]]),
            limit=np.r_[side.limit[chosen], np.full(len(rest), UNLIMITED)],
            flow=np.r_[flow[chosen], whole.clip(left // 1, np.ceil(left))[rest]].astype(np.int64),
            planned=mass,
            gradual=np.full(len(mass), side is space),
        )

    # Most (area, type) groups have one arc and no close second choice. Their flow is fixed.
    travel, terminals = np.rint(space.mass).astype(np.int64).clip(max=space.limit), len(space.size)
    fixed = (np.bincount(space.terminal, minlength=terminals) == 1) & (space.dual > space.cutoff)
    fixed &= np.bincount(space.terminal, travel, terminals) == space.size
    moves = ~fixed[space.terminal]
    supply = np.r_[np.zeros(hubs + 1, np.int64), space.size * ~fixed, -time.size]
    np.add.at(supply, space.hub[~moves], travel[~moves])
    supply[hubs] = -supply.sum()

    shuffled = np.random.default_rng(0).permutation(len(travel))
    outward = arcs(space, ~fixed, hubs + 1, np.lexsort((shuffled, space.hub)))
    inward = arcs(time, time.size > 0, hubs + 1 + terminals, np.arange(len(time.hub)))
    inward = inward._replace(tail=inward.head, head=inward.tail)
    # The last resort, should fixed groups overfill a hub, is to turn people away there.
    penalty = 1 + 2 * (outward.cost.max(initial=0.0) + inward.cost.max(initial=0.0))
    rejections = np.broadcast_arrays(np.arange(hubs), hubs, penalty, UNLIMITED, 0, 0.0, False)
    network = Arcs(*map(np.concatenate, zip(outward, inward, rejections, strict=True)))
    flow = balance(network, supply)
    travel[moves] = flow[: moves.sum()]
    return travel, flow[len(outward.tail) :][: len(time.hub)]


def _snapped(mass: np.ndarray) -> np.ndarray:
    """The masses, without the traces by which they miss whole numbers."""
    return np.where(abs(mass - np.rint(mass)) <= IN_USE, np.rint(mass), mass)
