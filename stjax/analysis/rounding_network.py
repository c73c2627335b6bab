"""The network on which a plan is rounded: the arcs that it uses, and the cheapest of the others.

Flow runs from (area, type) terminals through (station, type) hubs to (station, period) terminals.
Where durations differ, each period is first divided among the types, and each part is a terminal.
An arc's reduced cost at `eta` is what each person on it gives up against the upper bound.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from stjax.analysis import host
from stjax.analysis.areas import NEGLIGIBLE, merge
from stjax.analysis.transshipment import UNLIMITED
from stjax.analysis.trips import Chunk, planned_trips, possible_trips, trips_between
from stjax.model.problem import Problem
from stjax.solvers.solution import Solution

IN_USE = 0.01  # the mass, in people, above which the plan counts as using an arc
_SPARE_ARCS = 200_000  # unused arcs that rebalancing may open on each side


class Side(NamedTuple):
    """The candidate arcs between the hubs and the terminals of the space side or the time side."""

    terminal: Int[np.ndarray, " arcs"]
    hub: Int[np.ndarray, " arcs"]
    mass: Float[np.ndarray, " arcs"]
    reduced_cost: Float[np.ndarray, " arcs"]
    limit: Int[np.ndarray, " arcs"]
    size: Int[np.ndarray, " terminals"]  # its people or places
    dual: Float[np.ndarray, " terminals"]  # the welfare lost if one of them is left over
    cutoff: float  # the reduced cost above which unused arcs were left out


def _cutoff(sample: np.ndarray, total: int) -> float:
    """The reduced cost below which about `_SPARE_ARCS` of `total` arcs like `sample` lie."""
    if total <= _SPARE_ARCS or not sample.size:
        return np.inf
    share = min(np.mean(sample == 0) + _SPARE_ARCS / total, 1.0)
    return float(np.quantile(sample, share, method="lower"))


def time_side(solution: Solution, most: int) -> tuple[Float[np.ndarray, "stations periods"], Side]:
    """The price of capacity, and the arcs between hubs and periods, for `most` people in all.

    If all types have one duration, each capacity must be a whole multiple of it.
    """
    problem = solution.problem
    _, types, _, periods = problem.shape
    schedule, duration = np.asarray(solution.schedule, float), host.durations(problem)
    capacity = np.asarray(problem.capacity, float)
    gain = np.asarray(solution.eta, float)[:, :, None] - host.temporal_costs(problem)
    prices = (gain / duration[:, None]).max(1).clip(min=0)
    if np.ptp(duration):
        places, dual = _divide_periods(problem, schedule, gain), gain.clip(min=0)
        schedule = np.minimum(schedule, places)
    else:
        places, dual = np.rint(capacity / duration[0])[:, None], duration[0] * prices[:, None]
    reduced_cost = dual - gain
    allowed = np.isfinite(reduced_cost) & (places > 0)
    cutoff = _cutoff(reduced_cost[allowed], int(allowed.sum()))
    i, j, t = np.nonzero(allowed & ((schedule > IN_USE) | (reduced_cost <= cutoff)))
    return prices, Side(
        terminal=(i * types + j if np.ptp(duration) else i) * periods + t,
        hub=i * types + j,
        mass=schedule[i, j, t],
        reduced_cost=reduced_cost[i, j, t],
        limit=np.full(len(i), UNLIMITED),
        size=places.clip(max=most).astype(np.int64).ravel(),
        dual=dual.ravel(),
        cutoff=cutoff,
    )


def _divide_periods(
    problem: Problem,
    schedule: Float[np.ndarray, "stations types periods"],
    gain: Float[np.ndarray, "stations types periods"],
) -> Float[np.ndarray, "stations types periods"]:
    """Whole places for each type that fit in each period, and stay close to the schedule.

    The schedule is rounded down. The types that this has cost the most so far get a place back if
    it fits. Any room that is left is shared out, first to those who gain most from a unit of it.
    """
    duration, eps = host.durations(problem), float(np.finfo(problem.capacity.dtype).eps)
    places = np.floor(schedule * (1 - 16 * eps))
    room = np.asarray(problem.capacity, float) * (1 + max(1e-12, 2 * eps)) - duration @ places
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


def space_side(
    solution: Solution, areas: Int[np.ndarray, " points"], people: Int[np.ndarray, "areas types"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Side]:
    """Each point's surplus, each arc's mean and worst spatial cost, and the arcs."""
    problem = solution.problem
    _, types, stations, _ = problem.shape
    demand = np.asarray(problem.demand)
    net_reward = host.rewards(problem) - np.asarray(solution.eta, float)

    def reduced_costs(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        gain = chunk.spread(net_reward) - chunk.cost
        best = gain.max(-1).clip(min=0)
        return best, np.subtract(best[..., None], gain, out=gain)

    samples, total = [], 0
    for chunk in possible_trips(problem):
        step = -(-demand.size * chunk.length.shape[1] // host.CHUNK)
        listed = None if chunk.listed is None else chunk.listed[::step]
        some = Chunk(chunk.rows, listed, chunk.length[::step], chunk.cost[::step])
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
    side = Side(terminal, hub, mass, reduced_cost, limit, people.ravel(), dual.ravel(), cutoff)
    return surplus, mean_cost, worst_cost, side


def _worst_costs(
    problem: Problem,
    areas: Int[np.ndarray, " points"],
    area: Int[np.ndarray, " arcs"],
    kind: Int[np.ndarray, " arcs"],
    station: Int[np.ndarray, " arcs"],
) -> Float[np.ndarray, " arcs"]:
    """The most that a type pays from an inhabited point of `area` to `station`."""
    _, types, stations, _ = problem.shape
    inhabited = np.asarray(problem.demand).any(1)
    keys, of_arc = np.unique(area * stations + station, return_inverse=True)
    worst, routes = np.full((len(keys), types), -np.inf), np.zeros(len(keys), np.int64)
    # An uninhabited point is put in no area.
    homes = np.where(inhabited, areas, -1)
    for chunk, x, k, pair in trips_between(problem, homes, *np.divmod(keys, stations)):
        np.maximum.at(worst, pair, chunk.cost[x, :, k])
        np.add.at(routes, pair, 1)
    all_reach = routes[of_arc] == np.bincount(areas[inhabited])[area]
    return np.where(all_reach, worst[of_arc, kind], np.inf)
