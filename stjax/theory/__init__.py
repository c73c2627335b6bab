"""The paper's special cases, which have closed forms or need no time grid.

They are JAX functions, so `grad`, `jit` and `vmap` apply. Stations and types count from 0 here,
and from 1 in the paper.

Several results are about Hotelling's *linear city*. Demand has density 1 on [0, 1]. Station 0
stands at 0 and station 1 at 1, and they serve at the constant rates c₀ and c₁ from time 0. A trip
costs its length, being served at time t costs w·t, and the reward is r.

Examples:
    The examples of this module share one linear city.

    >>> from stjax import theory
    >>> city = {"rate": (3, 1), "waiting_cost": 10}
"""

from stjax.theory.consolidation import consolidation_conditions, hotelling_consolidation
from stjax.theory.linear import LinearSolution, solve_linear
from stjax.theory.linear_city import HotellingSolution, hotelling
from stjax.theory.slots import slot_bound
from stjax.theory.uniform_city import (
    UniformHotellingSolution,
    hotelling_uniform,
    switching_region,
    switching_rewards,
)
from stjax.theory.voronoi import voronoi_capacity

__all__ = [
    "HotellingSolution",
    "LinearSolution",
    "UniformHotellingSolution",
    "consolidation_conditions",
    "hotelling",
    "hotelling_consolidation",
    "hotelling_uniform",
    "slot_bound",
    "solve_linear",
    "switching_region",
    "switching_rewards",
    "voronoi_capacity",
]
