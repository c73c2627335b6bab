"""Capacitated spatiotemporal matching in JAX.

Each name is imported on first use, so that a program or a command loads only what it needs.
"""

from typing import TYPE_CHECKING

from stjax.lazy import lazy_names

if TYPE_CHECKING:
    from stjax import analysis, build, plot, theory
    from stjax.analysis.sensitivity import Sensitivities, sensitivities
    from stjax.design.allocate import Allocation, allocate
    from stjax.design.locate import Siting, locate
    from stjax.design.scenarios import Scenarios
    from stjax.model.problem import Problem
    from stjax.model.resources import Resource
    from stjax.model.sparse import SparseCost
    from stjax.model.spatial import Distance, PairCost
    from stjax.online.requests import Requests
    from stjax.online.simulate import simulate
    from stjax.online.trial import Trial
    from stjax.solvers.newton import Newton
    from stjax.solvers.run import SolveError
    from stjax.solvers.simplex import Simplex
    from stjax.solvers.solution import Solution
    from stjax.solvers.solve import objective, solve, welfare
    from stjax.solvers.status import Status
    from stjax.study.interface import Outcome, run, sweep

__all__ = [
    "Allocation",
    "Distance",
    "Newton",
    "Outcome",
    "PairCost",
    "Problem",
    "Requests",
    "Resource",
    "Scenarios",
    "Sensitivities",
    "Simplex",
    "Siting",
    "Solution",
    "SolveError",
    "SparseCost",
    "Status",
    "Trial",
    "allocate",
    "analysis",
    "build",
    "locate",
    "objective",
    "plot",
    "run",
    "sensitivities",
    "simulate",
    "solve",
    "sweep",
    "theory",
    "welfare",
]

# The module that defines each name, as imported above. The rest of `__all__` are submodules.
_MODULES = {
    "Allocation": "stjax.design.allocate",
    "Distance": "stjax.model.spatial",
    "Newton": "stjax.solvers.newton",
    "PairCost": "stjax.model.spatial",
    "Problem": "stjax.model.problem",
    "Requests": "stjax.online.requests",
    "Resource": "stjax.model.resources",
    "Scenarios": "stjax.design.scenarios",
    "Sensitivities": "stjax.analysis.sensitivity",
    "Simplex": "stjax.solvers.simplex",
    "Siting": "stjax.design.locate",
    "Solution": "stjax.solvers.solution",
    "SolveError": "stjax.solvers.run",
    "SparseCost": "stjax.model.sparse",
    "Status": "stjax.solvers.status",
    "Trial": "stjax.online.trial",
    "allocate": "stjax.design.allocate",
    "locate": "stjax.design.locate",
    "objective": "stjax.solvers.solve",
    "sensitivities": "stjax.analysis.sensitivity",
    "simulate": "stjax.online.simulate",
    "solve": "stjax.solvers.solve",
    **dict.fromkeys(("Outcome", "run", "sweep"), "stjax.study.interface"),
    "welfare": "stjax.solvers.solve",
}

if not TYPE_CHECKING:  # hidden from type checkers, which would otherwise accept any name
    __getattr__, __dir__ = lazy_names(__name__, _MODULES)
