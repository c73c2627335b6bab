"""Repair of a nearly balanced integer flow, by the primal-dual method for minimum-cost flow."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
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


def balance(arcs: Arcs, supply: Int[np.ndarray, " nodes"]) -> Int[np.ndarray, " arcs"]:
    """The cheapest flow that sends `supply` out of each node. No two arcs may join the same nodes.

    Each round pushes all it can along free arcs, then shifts the costs by shortest-path
    distances, which frees the cheapest remaining routes. What counts as free widens from
    rounding level by a fixed factor, so that the rounds are few even from a poor start.
    """
    count, nodes = len(arcs.tail), len(supply)
    # The residual network: every arc, then its reverse.
    tail, head = np.concatenate([arcs.tail, arcs.head]), np.concatenate([arcs.head, arcs.tail])
    cost = np.concatenate([arcs.cost, np.zeros(count)])
    room = np.concatenate([arcs.limit - arcs.flow, arcs.flow])
    excess = supply.copy()
    np.subtract.at(excess, arcs.tail, arcs.flow)
    np.add.at(excess, arcs.head, arcs.flow)
    free_below = 1e-12 * float(np.median(cost[cost > 0])) if cost.any() else 0.0

    while excess.any():
        free = np.flatnonzero((room > 0) & (cost <= free_below))
        pushed = _push(tail[free], head[free], room[free], excess)
        used, pushed = free[pushed > 0], pushed[pushed > 0]
        reverse = (used + count) % (2 * count)
        room[used] -= pushed
        room[reverse] += pushed
        cost[reverse] = 0.0
        np.subtract.at(excess, tail[used], pushed)
        np.add.at(excess, head[used], pushed)
        if not excess.any():
            break
        live = room > 0
        network = csr_array((cost[live], (tail[live], head[live])), shape=(nodes, nodes))
        distance = csgraph.dijkstra(network, indices=np.flatnonzero(excess > 0), min_only=True)
        reached = np.isfinite(distance) & (excess < 0)
        if not reached.any():
            raise ValueError("No flow along these arcs meets the supply.")
        distance = np.minimum(distance, distance[reached].max())
        cost = np.maximum((distance[tail] + cost) - distance[head], 0.0)
        free_below *= 1.25
    return room[count:]


def _push(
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
    return csgraph.maximum_flow(network, source, sink).flow[tail, head].astype(np.int64)
