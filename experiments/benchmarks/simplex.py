"""LEMON's network simplex: in a loop over small problems, and pruned for a large one.

An expert would not hand a flow solver every arc of a city. `pruned` solves on a coarse grid and
halves the cells until they are single points. Each level keeps only the trips that were nearly
the best at the previous level's η, and the dual objective F(η) proves that none was missed.
"""

import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.distance import cdist

import stjax
from experiments.benchmarks.exact_peers import (
    MASS_UNITS,
    Arcs,
    FlowProblem,
    joined,
    layered_network,
)
from experiments.benchmarks.jobs import TOLERANCE

# The simplex takes no longer with fine units, so they are as fine as a 64-bit total cost allows.
COST_UNITS = 2e7
COARSEST_CELLS = 500  # at least; with fewer, η says little about the next level
# How far behind the best a kept option may be, in cell widths. It doubles whenever F(η) shows that
# a needed one was dropped. A quarter of a cell fails so often that it is slower.
FIRST_MARGIN = 0.5
CHUNK = 2**16  # entries of the cost matrix in one step of a pass, which then stays in cache


def lemon_loop(problems: Sequence[stjax.Problem], start: Callable[[], None]) -> dict[str, float]:
    """One call of LEMON for each problem, with their total welfare."""
    from pylmcf.pylmcf_cpp import lmcf

    networks = [layered_network(problem) for problem in problems]
    inputs = [FlowProblem.of(network, COST_UNITS) for network in networks]
    start()
    began = time.perf_counter()
    flows = [lmcf(each.supply, each.tail, each.head, each.limit, each.cost) for each in inputs]
    seconds = time.perf_counter() - began
    welfare = sum(each.welfare(flow) for each, flow in zip(inputs, flows, strict=True))
    return {"seconds": seconds, "welfare": welfare}


def pruned(problem: stjax.Problem, start: Callable[[], None]) -> dict[str, float]:
    """The pruned network simplex, for straight-line travel. All of its work is timed."""
    travel = problem.spatial_cost
    assert isinstance(travel, stjax.Distance)
    points, stations = (np.asarray(xy * travel.scale) for xy in (travel.points, travel.stations))
    np.testing.assert_allclose(cdist(points[:1], stations), problem.spatial_rows(slice(1)))
    timetable = _Timetable(problem)
    demand = np.asarray(problem.demand)
    start()
    began = time.perf_counter()
    eta, margin, solves = np.zeros((len(stations), demand.shape[1])), FIRST_MARGIN, 0
    for width, centres, masses in _levels(points, demand):
        level = _Level(cdist(centres, stations), masses, timetable)
        while True:
            complete = solves == 0 or margin * width > 2 * timetable.reward.max()
            welfare, total_cost, found = level.solve(eta, np.inf if complete else margin * width)
            solves += 1
            gap = level.dual_objective(found) - welfare
            if complete or gap <= TOLERANCE * min(welfare, total_cost):
                break
            margin *= 2
        eta = found
    return {"seconds": time.perf_counter() - began, "welfare": float(welfare), "solves": solves}


def _levels(
    points: Float[np.ndarray, "points 2"], demand: Float[np.ndarray, "points types"]
) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """The width, centres and demand of ever finer square cells, and last of the points."""
    corner, extent = points.min(0), float(np.ptp(points, axis=0).max())
    spacing = (extent or 1.0) / np.sqrt(len(points))
    halvings = int(np.log2(len(points) / COARSEST_CELLS) / 2)
    weight = demand.sum(1)
    for width in spacing * 2.0 ** np.arange(halvings, 0, -1):
        column, row = ((points - corner) / width).astype(int).T
        cell = row * (column.max() + 1) + column
        masses = _sums(cell, demand)
        filled = masses.sum(1) > 0
        centres = _sums(cell, weight[:, None] * points)[filled] / masses[filled].sum(1)[:, None]
        yield width, centres, masses[filled]
    yield spacing, points, demand


def _sums(cell: Int[np.ndarray, " points"], values: np.ndarray) -> np.ndarray:
    return np.stack([np.bincount(cell, column) for column in values.T], axis=1)


class _Timetable:
    """The time side of the network, which is the same at every level."""

    def __init__(self, problem: stjax.Problem) -> None:
        _, types, _, periods = problem.shape
        self.capacity, self.cost = np.asarray(problem.capacity), np.asarray(problem.temporal_cost)
        self.reward = np.broadcast_to(problem.reward, types)
        self.usable = (self.cost < self.reward[:, None])[None] & (self.capacity > 0)[:, None]
        i, j, t = np.nonzero(self.usable)
        self.arcs = Arcs(i * types + j, i * periods + t, self.cost[j, t])

    def eta(self, prices: Float[np.ndarray, "stations periods"]) -> np.ndarray:
        """The least that each type pays at each station, in price and waiting."""
        paid = np.where(self.usable, prices[:, None] + self.cost[None], np.inf)
        return np.minimum(paid.min(2), self.reward[None])

    def revenue(self, eta: Float[np.ndarray, "stations types"]) -> float:
        """The first sum of F(η)."""
        prices = (eta[:, :, None] - self.cost[None]).max(1).clip(min=0)
        return float(np.vdot(self.capacity, prices))


class _Level:
    """The problem with its demand gathered into cells."""

    def __init__(self, cost: np.ndarray, demand: np.ndarray, timetable: _Timetable) -> None:
        self.cost, self.demand, self.timetable = cost, demand, timetable

    def _chunks(self) -> Iterator[slice]:
        size = max(1, CHUNK // self.cost.shape[1])
        return (slice(first, first + size) for first in range(0, len(self.cost), size))

    def dual_objective(self, eta: Float[np.ndarray, "stations types"]) -> float:
        total = self.timetable.revenue(eta)
        for rows in self._chunks():
            for j, reward in enumerate(self.timetable.reward):
                surplus = reward - (self.cost[rows] + eta[:, j]).min(1)
                total += self.demand[rows, j] @ surplus.clip(min=0)
        return total

    def _options(self, eta: np.ndarray, margin: float) -> Arcs:
        """Each cell and type's options within `margin` of its best, the cheapest first.

        An option leads to a hub, or it forgoes the reward and leads to -1.
        """
        stations, types = eta.shape
        parts = []
        for rows in self._chunks():
            for j, reward in enumerate(self.timetable.reward):
                paid = self.cost[rows] + eta[:, j]
                worst = np.minimum(paid.min(1), reward) + margin
                x, i = np.divmod(np.flatnonzero(paid <= worst[:, None]), stations)
                x, home = x + rows.start, np.flatnonzero(reward <= worst) + rows.start
                parts += [(x * types + j, i * types + j, self.cost[x, i])]
                parts += [(home * types + j, -1, reward)]
        item, hub, cost = joined(*parts)
        order = np.lexsort((cost, item))
        return Arcs(item[order], hub[order], cost[order])

    def solve(self, eta: np.ndarray, margin: float) -> tuple[float, float, np.ndarray]:
        """The welfare, total cost and η of the best plan on the options near the best at `eta`.

        Demand with one or two options needs no node: it starts at the cheaper option, and an arc
        of its own size leads from there to the other.
        """
        from pylmcf.pylmcf_cpp import lmcf

        timetable, per_mass = self.timetable, MASS_UNITS / self.demand.sum()
        demand, capacity = (
            np.rint(mass.ravel() * per_mass).astype(np.int64)
            for mass in (self.demand, timetable.capacity)
        )
        # The nodes are the hubs, the slots, the sink, and the demand with three options or more.
        slots, sink = eta.size, eta.size + len(capacity)
        item, hub, cost = self._options(eta, margin)
        head, count = np.where(hub < 0, sink, hub), np.bincount(item)
        first = np.cumsum(count) - count
        placed, pairs, many = first[count <= 2], first[count == 2], count[item] > 2
        node = sink + np.cumsum(count > 2)
        supply = np.r_[np.bincount(head[placed], demand[count <= 2], sink + 1), demand[count > 2]]
        supply[sink] -= demand.sum()

        wait, plenty, hubs = timetable.arcs, demand.sum() + 1, np.arange(slots)
        tail, head, limit, arc_cost = joined(
            (wait.tail, slots + wait.head, plenty, wait.cost),
            (np.arange(slots, sink), sink, capacity, 0.0),
            # Whoever finds no room goes unserved, so the pruned network is never infeasible.
            (hubs, sink, plenty, timetable.reward[hubs % eta.shape[1]]),
            (head[pairs], head[pairs + 1], demand[count == 2], cost[pairs + 1] - cost[pairs]),
            (node[item[many]], head[many], plenty, cost[many]),
        )
        per_cost = COST_UNITS / arc_cost.max()
        supply, whole_cost = (np.rint(x).astype(np.int64) for x in (supply, arc_cost * per_cost))
        flow, potentials = lmcf(supply, tail, head, limit, whole_cost, return_potentials=True)

        prices = (potentials[sink] - potentials[slots:sink]).clip(min=0) / per_cost
        spent = (arc_cost @ flow + cost[placed] @ demand[count <= 2]) / per_mass
        welfare = demand.reshape(self.demand.shape).sum(0) @ timetable.reward / per_mass - spent
        earned = flow[: len(wait.tail)] @ timetable.reward[wait.tail % eta.shape[1]] / per_mass
        return welfare, earned - welfare, timetable.eta(prices.reshape(timetable.capacity.shape))
