"""The network on which a plan is rounded: the arcs that it uses, and the cheapest of the others.

Flow runs from (area, type) terminals through (station, type) hubs to (station, period) terminals.
An arc's reduced cost at `eta` is what each person on it gives up against the upper bound.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from stjax.analysis import host
from stjax.analysis.areas import NEGLIGIBLE, merge
from stjax.analysis.transshipment import UNLIMITED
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


def time_side(
    solution: Solution, places: Int[np.ndarray, "stations periods"]
) -> tuple[Float[np.ndarray, "stations periods"], Side]:
    """The price of each period, and the arcs between hubs and periods."""
    _, types, _, periods = solution.problem.shape
    schedule = np.asarray(solution.schedule)
    eta, temporal_cost = (
        np.asarray(solution.eta, float),
        np.asarray(solution.problem.temporal_cost, float),
    )
    gain = eta[:, :, None] - temporal_cost
    prices = gain.max(1).clip(min=0)
    reduced_cost = prices[:, None] - gain
    allowed = np.isfinite(reduced_cost) & (places[:, None] > 0)
    cutoff = _cutoff(reduced_cost[allowed], int(allowed.sum()))
    i, j, t = np.nonzero(allowed & ((schedule > IN_USE) | (reduced_cost <= cutoff)))
    return prices, Side(
        terminal=i * periods + t,
        hub=i * types + j,
        mass=schedule[i, j, t].astype(float),
        reduced_cost=reduced_cost[i, j, t],
        limit=np.full(len(i), UNLIMITED),
        size=places.ravel(),
        dual=prices.ravel(),
        cutoff=cutoff,
    )


def space_side(
    solution: Solution, areas: Int[np.ndarray, " points"], people: Int[np.ndarray, "areas types"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Side]:
    """Each point's surplus, each arc's mean and worst spatial cost, and the arcs."""
    problem = solution.problem
    points, types, stations, _ = problem.shape
    demand = np.asarray(problem.demand)
    net_reward = (host.rewards(problem) - np.asarray(solution.eta, float)).T

    def reduced_costs(rows: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cost = host.spatial_costs(problem, rows)
        gain = net_reward - cost[:, None]
        best = gain.max(-1).clip(min=0)
        return cost, best, np.subtract(best[..., None], gain, out=gain)

    sample = np.arange(0, points, -(-points * types * stations // host.CHUNK))
    total = int(np.count_nonzero(demand)) * stations
    cutoff = _cutoff(reduced_costs(sample)[2][demand[sample] > 0], total)
    surplus = np.zeros(demand.shape)
    how, parts = (np.add, np.add, np.minimum), []
    for rows, chunk in solution.assignment_chunks():
        chunk, here = np.asarray(chunk), demand[rows, :, None]
        cost, surplus[rows], reduced_cost = reduced_costs(rows)
        candidate = (chunk > NEGLIGIBLE * here) | (reduced_cost <= min(cutoff, np.finfo(float).max))
        x, j, i = np.nonzero(candidate & (here > 0))
        mass = chunk[x, j, i].astype(float)
        key = (areas[rows][x] * types + j) * stations + i
        parts.append(merge([(key, mass, mass * cost[x, i], reduced_cost[x, j, i])], how))
    key, mass, cost, reduced_cost = merge(parts, how)
    terminal, station = np.divmod(key, stations)

    mean_cost = host.ratio(cost, mass)
    worst_cost = _worst_costs(problem, areas, terminal // types, station)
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
    station: Int[np.ndarray, " arcs"],
) -> Float[np.ndarray, " arcs"]:
    """The greatest cost from a point of `area` to `station`, for arcs sorted by area."""
    inhabited = np.flatnonzero(np.asarray(problem.demand).any(1))
    inhabited = inhabited[np.argsort(areas[inhabited], kind="stable")]
    worst = np.full(len(area), -np.inf)
    for chunk in host.chunks(len(inhabited), problem.shape.stations):
        rows = inhabited[chunk]
        present, first = np.unique(areas[rows], return_index=True)
        greatest = np.maximum.reduceat(np.asarray(problem.spatial_rows(rows)), first)
        arcs = slice(*np.searchsorted(area, [present[0], present[-1] + 1]))
        found = greatest[np.searchsorted(present, area[arcs]), station[arcs]]
        worst[arcs] = np.maximum(worst[arcs], found)
    return worst
