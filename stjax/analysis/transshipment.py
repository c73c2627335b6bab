"""Repair of a nearly balanced integer flow, by the primal-dual method for minimum-cost flow."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csgraph, csr_array

UNLIMITED = 2**62
_MOST_PER_ROUND = 2**30  # scipy's maximum flow counts in int32


class Arcs(NamedTuple):
    """Arcs with a starting flow. Costs are not negative, and zero wherever flow starts."""

    tail: Int[np.ndarray, " arcs"]
    head: Int[np.ndarray, " arcs"]
    cost: Float[np.ndarray, " arcs"]
    limit: Int[np.ndarray, " arcs"]
    flow: Int[np.ndarray, " arcs"]
    planned: Float[np.ndarray, " arcs"]  # what `flow` was rounded from, up or down
    gradual: Bool[np.ndarray, " arcs"]  # whether it shares any further change with its equals


def balance(arcs: Arcs, supply: Int[np.ndarray, " nodes"]) -> Int[np.ndarray, " arcs"]:
    """The cheapest flow that sends `supply` out of each node. No two arcs may join the same nodes.

    Each round pushes all it can along free arcs, then shifts the costs by shortest-path
    distances, which frees the cheapest remaining routes. What counts as free widens from
    rounding level by a fixed factor, so that the rounds are few even from a poor start.

    A maximum flow loads the first of several equal routes with all that it can. To keep ties as
    they were planned, the first push only rounds arcs the other way, later ones move gradual arcs
    a little at a time, and the nodes are shuffled.
    """
    count, nodes = len(arcs.tail), len(supply)
    number = np.random.default_rng(0).permutation(nodes).astype(np.int32)  # as SciPy 1.14 needs
    # The residual network: every arc, then its reverse.
    tail, head = number[np.r_[arcs.tail, arcs.head]], number[np.r_[arcs.head, arcs.tail]]
    cost, room = np.r_[arcs.cost, np.zeros(count)], np.r_[arcs.limit - arcs.flow, arcs.flow]
    gradual, excess = np.tile(arcs.gradual, 2), supply[number.argsort()]
    np.subtract.at(excess, tail[:count], arcs.flow)
    np.add.at(excess, head[:count], arcs.flow)
    free_below = 1e-12 * float(np.median(cost[cost > 0])) if cost.any() else 0.0

    def push(most: Int[np.ndarray, " residual"]) -> bool:
        """Push up to `most` along each free arc, and tell whether that held any of them back."""
        most = np.minimum(most, room)
        free = np.flatnonzero((most > 0) & (cost <= free_below))
        pushed = _maximum_flow(tail[free], head[free], most[free], excess)
        used, pushed = free[pushed > 0], pushed[pushed > 0]
        reverse = (used + count) % (2 * count)
        room[used] -= pushed
        room[reverse] += pushed
        cost[reverse] = 0.0
        np.subtract.at(excess, tail[used], pushed)
        np.add.at(excess, head[used], pushed)
        return bool(((pushed == most[used]) & (room[used] > 0)).any() and excess.any())

    push(np.r_[arcs.planned > arcs.flow, arcs.planned < arcs.flow].astype(np.int64))
    while True:
        step = 1.0
        while push(np.where(gradual, int(step), UNLIMITED)):
            step *= 1.3
        if not excess.any():
            return room[count:]
        live = room > 0
        network = csr_array((cost[live], (tail[live], head[live])), shape=(nodes, nodes))
        distance = csgraph.dijkstra(network, indices=np.flatnonzero(excess > 0), min_only=True)
        reached = np.isfinite(distance) & (excess < 0)
        if not reached.any():
            raise ValueError("No flow along these arcs meets the supply.")
        distance = np.minimum(distance, distance[reached].max())
        cost = np.maximum((distance[tail] + cost) - distance[head], 0.0)
        free_below *= 1.25


def _maximum_flow(
    tail: Int[np.ndarray, " arcs"],
    head: Int[np.ndarray, " arcs"],
    room: Int[np.ndarray, " arcs"],
    excess: Int[np.ndarray, " nodes"],
) -> Int[np.ndarray, " arcs"]:
    """The net flow on each arc in a maximum flow from the nodes in excess to those short."""
    if not len(tail):
        return room
    source, sink = len(excess), len(excess) + 1
    over, short = np.flatnonzero(excess > 0), np.flatnonzero(excess < 0)
    tails = np.concatenate([tail, np.full(len(over), source), short]).astype(np.int32)
    heads = np.concatenate([head, over, np.full(len(short), sink)]).astype(np.int32)
    limits = np.concatenate([room, excess[over], -excess[short]]).clip(max=_MOST_PER_ROUND - 1)
    network = csr_array((limits.astype(np.int32), (tails, heads)), shape=(sink + 1, sink + 1))
    flow = csgraph.maximum_flow(network, source, sink).flow
    return csr_array(flow)[tail, head].astype(np.int64)  # SciPy 1.14 returns a matrix
