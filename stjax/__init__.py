"""Capacitated spatiotemporal matching in JAX."""

from stjax import analysis, build, theory
from stjax.analysis.sensitivity import Sensitivities, sensitivities
from stjax.model.problem import Problem
from stjax.model.spatial import Distance, PairCost
from stjax.solvers.allocate import Allocation, allocate
from stjax.solvers.driver import SolveError
from stjax.solvers.newton import Newton
from stjax.solvers.solution import Solution
from stjax.solvers.solve import objective, solve, welfare
from stjax.solvers.status import Status
from stjax.sweeps.sweep import sweep

__all__ = [
    "Allocation",
    "Distance",
    "Newton",
    "PairCost",
    "Problem",
    "Sensitivities",
    "Solution",
    "SolveError",
    "Status",
    "allocate",
    "analysis",
    "build",
    "objective",
    "sensitivities",
    "solve",
    "sweep",
    "theory",
    "welfare",
]
