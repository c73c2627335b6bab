"""Minimum-cost flow in floating point, by LEMON's network simplex, which counts in integers."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

_MOST_MASS = 2.0**61  # in all
_MOST_COST = 2.0**59  # along any path; LEMON's own artificial arcs cost 2**62


class Layer(NamedTuple):
    """Some arcs. One value may stand for them all. No cost may be negative."""

    tail: ArrayLike
    head: ArrayLike
    cost: ArrayLike = 0.0
    limit: ArrayLike = np.inf


def cheapest_flow(
    supply: Float[np.ndarray, " nodes"], *layers: Layer
) -> tuple[list[Float[np.ndarray, " arcs"]], Float[np.ndarray, " nodes"]]:
    """The flow in each layer that takes all supply to the node after the last, at the least cost.

    Masses are rounded down to 18 digits of their total, so no limit is exceeded, and whole
    numbers stay whole. Ties depend on the numbers of the nodes alone.
    The second result is the cost of one more unit from each node.
    """
    from pylmcf.pylmcf_cpp import lmcf

    arcs = [np.broadcast_arrays(*map(np.atleast_1d, layer)) for layer in layers]
    tail, head, cost, limit = (np.concatenate(column) for column in zip(*arcs, strict=True))
    order = np.argsort(tail * (len(supply) + 1) + head, kind="stable")  # it settles the ties
    tail, head, cost, limit = tail[order], head[order], cost[order], limit[order]
    others = max(len(cost) - len(supply), 0)  # no path has more arcs than there are nodes
    per_cost = _unit(_MOST_COST, np.partition(cost, others)[others:].sum())
    per_mass = _unit(_MOST_MASS, supply.sum())
    whole = np.floor(supply * per_mass).astype(np.int64)
    flow, potential = lmcf(
        np.append(whole, -whole.sum()),
        tail.astype(np.int64),
        head.astype(np.int64),
        np.minimum(limit * per_mass, 2 * _MOST_MASS).astype(np.int64),
        np.rint(cost * per_cost).astype(np.int64),
        return_potentials=True,
    )
    flow[order] = flow.copy()
    ends = np.cumsum([len(layer[0]) for layer in arcs])[:-1]
    return np.split(flow / per_mass, ends), (potential[-1] - potential[:-1]) / per_cost


def _unit(most: float, total: float) -> float:
    """The largest power of two by which `total` may be multiplied."""
    return math.ldexp(most, -max(math.frexp(total)[1], -900))
