"""The network on which a plan is rounded: the arcs it uses, and the cheapest of the rest.

An arc's loss is its reduced cost at `eta`: what each person on it gives up against the bound.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from stjax.analysis.areas import NEGLIGIBLE, merge
from stjax.analysis.transshipment import UNLIMITED
from stjax.model.problem import Problem
from stjax.solvers.solution import Solution

IN_USE = 0.01  # people
_SPARE_ARCS = 200_000  # unused arcs that rebalancing may open on each side
_CHUNK = 2**22  # array entries


class Side(NamedTuple):
    """The candidate arcs between hubs, which are (station, type) pairs, and one kind of end.

    An end is an (area, type) pair in space and a (station, period) pair in time.
    """

    end: Int[np.ndarray, " arcs"]
    hub: Int[np.ndarray, " arcs"]
    mass: Float[np.ndarray, " arcs"]
    loss: Float[np.ndarray, " arcs"]
    limit: Int[np.ndarray, " arcs"]
    size: Int[np.ndarray, " ends"]  # its people or places
    value: Float[np.ndarray, " ends"]  # lost when one of them is left over
    cutoff: float  # the loss above which unused arcs were left out


def _cutoff(sample: np.ndarray, total: int) -> float:
    """The loss below which about `_SPARE_ARCS` unused arcs lie, among `total` like `sample`."""
    if total <= _SPARE_ARCS or not sample.size:
        return np.inf
    share = min(np.mean(sample == 0) + _SPARE_ARCS / total, 1.0)
    return float(np.quantile(sample, share, method="lower"))


def time_side(
    solution: Solution, places: Int[np.ndarray, "stations periods"]
) -> tuple[Float[np.ndarray, "stations periods"], Side]:
    _, types, _, periods = solution.problem.shape
    schedule = np.asarray(solution.schedule)
    eta, delay = np.asarray(solution.eta, float), np.asarray(solution.problem.temporal_cost, float)
    gain = eta[:, :, None] - delay
    prices = gain.max(1).clip(min=0)
    loss = prices[:, None] - gain
    allowed = np.isfinite(loss) & (places[:, None] > 0)
    cutoff = _cutoff(loss[allowed], int(allowed.sum()))
    i, j, t = np.nonzero(allowed & ((schedule > IN_USE) | (loss <= cutoff)))
    return prices, Side(
        end=i * periods + t,
        hub=i * types + j,
        mass=schedule[i, j, t].astype(float),
        loss=loss[i, j, t],
        limit=np.full(len(i), UNLIMITED),
        size=places.ravel(),
        value=prices.ravel(),
        cutoff=cutoff,
    )


def space_side(
    solution: Solution, areas: Int[np.ndarray, " points"], people: Int[np.ndarray, "areas types"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Side]:
    """Each point's surplus, each arc's mean and worst spatial cost, and the arcs."""
    problem = solution.problem
    points, types, stations, _ = problem.shape
    demand = np.asarray(problem.demand)
    worth = (np.asarray(problem.reward, float) - np.asarray(solution.eta, float)).T

    def losses(rows: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cost = np.asarray(problem.spatial_rows(rows), float)
        gain = worth - cost[:, None]
        best = gain.max(-1).clip(min=0)
        return cost, best, np.subtract(best[..., None], gain, out=gain)

    sample = np.arange(0, points, -(-points * types * stations // _CHUNK))
    total = int(np.count_nonzero(demand)) * stations
    cutoff = _cutoff(losses(sample)[2][demand[sample] > 0], total)
    surplus = np.zeros(demand.shape)
    how, parts = (np.add, np.add, np.minimum), []
    for rows, chunk in solution.assignment_chunks():
        chunk, here = np.asarray(chunk), demand[rows, :, None]
        cost, surplus[rows], loss = losses(rows)
        wanted = (chunk > NEGLIGIBLE * here) | (loss <= min(cutoff, np.finfo(float).max))
        x, j, i = np.nonzero(wanted & (here > 0))
        mass = chunk[x, j, i].astype(float)
        key = (areas[rows][x] * types + j) * stations + i
        parts.append(merge([(key, mass, mass * cost[x, i], loss[x, j, i])], how))
    key, mass, cost, loss = merge(parts, how)
    end, station = np.divmod(key, stations)

    mean_cost = np.divide(cost, mass, out=np.zeros_like(cost), where=mass > 0)
    worst_cost = _worst_costs(problem, areas, end // types, station)
    value = np.full(people.shape, np.inf)
    np.minimum.at(value, areas, np.where(demand > 0, surplus, np.inf))
    # Where only part of an area can reach a station, nobody is added to those the plan sends.
    limit = np.full(len(end), UNLIMITED)
    partial = np.isinf(worst_cost)
    limit[partial] = np.floor(mass[partial] * (1 + NEGLIGIBLE / 2))
    hub = station * types + end % types
    side = Side(end, hub, mass, loss, limit, people.ravel(), value.ravel(), cutoff)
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
    step = max(1, _CHUNK // problem.shape.stations)
    for start in range(0, len(inhabited), step):
        rows = inhabited[start : start + step]
        present, first = np.unique(areas[rows], return_index=True)
        greatest = np.maximum.reduceat(np.asarray(problem.spatial_rows(rows)), first)
        arcs = slice(*np.searchsorted(area, [present[0], present[-1] + 1]))
        found = greatest[np.searchsorted(present, area[arcs]), station[arcs]]
        worst[arcs] = np.maximum(worst[arcs], found)
    return worst
