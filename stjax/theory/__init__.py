"""The paper's special cases, which have closed forms or need no time grid."""

from stjax.theory.consolidation import consolidation_conditions, hotelling_consolidation
from stjax.theory.envelopes import slot_bound
from stjax.theory.linear import LinearSolution, solve_linear
from stjax.theory.linear_city import HotellingSolution, hotelling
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
