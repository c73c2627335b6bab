"""Exact solvers on the layered network: (point, type) → (station, type) → (station, period).

The middle layer lets points × stations + stations × periods arcs for each type stand for
points × stations × periods, so no peer is handed the full four-index plan.
"""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np
import scipy.optimize
import scipy.sparse

import stjax

# The longest arc, and total demand, in OR-Tools' whole units. Its time grows with the logarithm
# of the first, so that is only as fine as an error of 1e-6 needs.
COST_UNITS = 1e5
MASS_UNITS = 1e11


class Arcs(NamedTuple):
    """Arcs between two layers. Nodes are numbered within their own layer."""

    tail: np.ndarray
    head: np.ndarray
    cost: np.ndarray


class Network(NamedTuple):
    demand: np.ndarray
    reward: np.ndarray
    capacity: np.ndarray
    hub_limit: np.ndarray
    """The most that can pass through each (station, type)."""
    travel: Arcs
    wait: Arcs


class FlowProblem(NamedTuple):
    """A network as a min-cost flow in whole numbers.

    The nodes are the demand, the hubs, the slots and a sink. The arcs are the trips, the waits,
    each slot's use, and for each demand node an arc that forgoes its reward.
    """

    supply: np.ndarray
    tail: np.ndarray
    head: np.ndarray
    limit: np.ndarray
    cost: np.ndarray
    per_mass: float
    per_cost: float
    network: Network

    @classmethod
    def of(cls, net: Network, cost_units: float) -> Self:
        """`net` with its longest arc rounded to `cost_units`."""
        travel, wait, per_mass = net.travel, net.wait, MASS_UNITS / net.demand.sum()
        # Rounding the running sum keeps the total.
        demand, capacity = (
            np.diff(np.rint(np.cumsum(mass) * per_mass), prepend=0).astype(np.int64)
            for mass in (net.demand, net.capacity)
        )
        hubs, slots, sink = np.cumsum([len(demand), len(net.hub_limit), len(capacity)])
        # A limit that is one unit more than the arc can carry never binds. Only a slot's capacity
        # does, so that its price appears in the potentials.
        tail, head, limit, cost = joined(
            (travel.tail, hubs + travel.head, demand[travel.tail] + 1, travel.cost),
            (hubs + wait.tail, slots + wait.head, capacity[wait.head] + 1, wait.cost),
            (np.arange(slots, sink), sink, capacity, 0.0),
            (np.arange(hubs), sink, demand + 1, net.reward),
        )
        per_cost = cost_units / abs(cost).max()
        supply = np.r_[demand, np.zeros(sink - hubs, np.int64), -demand.sum()]
        whole_cost = np.rint(cost * per_cost).astype(np.int64)
        return cls(supply, tail, head, limit, whole_cost, per_mass, per_cost, net)

    def total_cost(self, flow: np.ndarray) -> float:
        """The travel and waiting of a flow, at the unrounded costs."""
        cost = np.r_[self.network.travel.cost, self.network.wait.cost]
        return float(cost @ flow[: len(cost)] / self.per_mass)

    def welfare(self, flow: np.ndarray) -> float:
        reward = self.network.reward[self.network.travel.tail]
        return float(reward @ flow[: len(reward)] / self.per_mass) - self.total_cost(flow)


def joined(*layers: tuple) -> Iterator[np.ndarray]:
    """Each attribute of the arcs as one array. A layer may give one value for all of its arcs."""
    return map(np.concatenate, zip(*(np.broadcast_arrays(*x) for x in layers), strict=True))


def layered_network(problem: stjax.Problem) -> Network:
    """The network, without the arcs that are forbidden or can never pay."""
    points, types, stations, periods = problem.shape
    demand, capacity = np.asarray(problem.demand), np.asarray(problem.capacity)
    temporal = np.asarray(problem.temporal_cost)
    reward = np.broadcast_to(problem.reward, types)
    if isinstance(cost := problem.spatial_cost, stjax.SparseCost):
        point, station, length = map(np.asarray, (cost.points, cost.stations, cost.costs))
    else:
        point, station = np.indices((points, stations)).reshape(2, -1)
        length = np.asarray(problem.spatial_rows(slice(None))).ravel()

    pays = length[:, None] < (reward - temporal.min(axis=1))[None]
    trip, j = np.nonzero(pays & (demand > 0)[point])
    source, hub = (ends[trip].astype(np.int64) * types + j for ends in (point, station))
    order = np.argsort(source, kind="stable")
    travel, nearest = (
        Arcs(source[order], hub[order], length[trip][order]),
        np.full(stations, np.inf),
    )
    np.minimum.at(nearest, station, length)
    pays = temporal[None] < (reward[None, :] - nearest[:, None])[:, :, None]
    i, j, t = np.nonzero(pays & (capacity > 0)[:, None, :])
    wait = Arcs(i * types + j, i * periods + t, temporal[j, t])
    hub_limit = np.minimum.outer(capacity.sum(axis=1), demand.sum(axis=0)).ravel()
    return Network(
        demand.ravel(), np.tile(reward, points), capacity.ravel(), hub_limit, travel, wait
    )


def ortools(problem: stjax.Problem, start: Callable[[], None]) -> dict[str, float]:
    """OR-Tools' cost-scaling min-cost flow, with its plan valued at the unrounded costs."""
    from ortools.graph.python import min_cost_flow

    whole = FlowProblem.of(layered_network(problem), COST_UNITS)
    solver = min_cost_flow.SimpleMinCostFlow()
    arcs = solver.add_arcs_with_capacity_and_unit_cost(
        whole.tail, whole.head, whole.limit, whole.cost
    )
    solver.set_nodes_supplies(np.arange(len(whole.supply)), whole.supply)

    start()
    began = time.perf_counter()
    status = solver.solve()
    seconds = time.perf_counter() - began
    if status != solver.OPTIMAL:
        raise RuntimeError(f"OR-Tools ended with {status}.")
    return {"seconds": seconds, "welfare": whole.welfare(solver.flows(arcs))}


def highs(problem: stjax.Problem, start: Callable[[], None]) -> dict[str, float]:
    """HiGHS, through SciPy, on the network's linear program."""
    net = layered_network(problem)
    unit = net.demand.mean()  # HiGHS's tolerances are absolute

    def incidence(nodes: np.ndarray, count: int) -> scipy.sparse.csc_array:
        entries = np.ones(len(nodes)), (nodes, np.arange(len(nodes)))
        return scipy.sparse.csc_array(entries, shape=(count, len(nodes)))

    hubs = len(net.hub_limit)
    limits = scipy.sparse.block_diag(
        [incidence(net.travel.tail, len(net.demand)), incidence(net.wait.head, len(net.capacity))]
    )
    balance = scipy.sparse.hstack(
        [incidence(net.travel.head, hubs), -incidence(net.wait.tail, hubs)]
    )
    cost = np.r_[net.travel.cost - net.reward[net.travel.tail], net.wait.cost]
    masses = np.r_[net.demand, net.capacity] / unit

    start()
    began = time.perf_counter()
    result = scipy.optimize.linprog(
        cost, limits, masses, balance, np.zeros(hubs), method="highs-ipm"
    )
    seconds = time.perf_counter() - began
    if not result.success:
        raise RuntimeError(f"HiGHS: {result.message}")
    return {"seconds": seconds, "welfare": float(-result.fun * unit)}


def pot(problem: stjax.Problem, start: Callable[[], None]) -> dict[str, float]:
    """POT's sparse network simplex, with the network rewritten as a transport problem.

    Each hub is both a source and a target of the same mass, and ships to itself what does not
    pass through it. One more source fills idle capacity; one more target takes the unserved.
    """
    import ot

    net = layered_network(problem)
    nodes, hubs, slots = len(net.demand), len(net.hub_limit), len(net.capacity)
    sources = np.r_[net.demand, net.hub_limit, net.capacity.sum()]
    targets = np.r_[net.hub_limit, net.capacity, net.demand.sum()]
    idle, unserved = nodes + hubs, hubs + slots
    tail, head, cost = joined(
        (net.travel.tail, net.travel.head, net.travel.cost - net.reward[net.travel.tail]),
        (nodes + net.wait.tail, hubs + net.wait.head, net.wait.cost),
        (nodes + np.arange(hubs), np.arange(hubs), 0.0),
        (np.arange(nodes), unserved, 0.0),
        (idle, hubs + np.arange(slots + 1), 0.0),
    )
    shift = 1 - cost.min()  # POT wants positive costs; a constant changes no plan
    costs = scipy.sparse.coo_matrix((cost + shift, (tail, head)), (len(sources), len(targets)))
    total = sources.sum()

    start()
    began = time.perf_counter()
    _, log = ot.emd(sources / total, targets / total, costs, numItermax=2**62, log=True)
    seconds = time.perf_counter() - began
    if log["warning"]:
        raise RuntimeError(f"POT: {log['warning']}")
    return {"seconds": seconds, "welfare": float((shift - log["cost"]) * total)}
