"""A problem's arrays in NumPy and float64, for the analyses that run on the host."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from stjax.model.problem import Problem
from stjax.solvers.solution import Solution

CHUNK = 2**22  # the most entries of an array over points that are held at once


def rewards(problem: Problem) -> Float[np.ndarray, " types"]:
    return np.broadcast_to(np.asarray(problem.reward, float), problem.shape.types)


def spatial_costs(problem: Problem, rows: slice | np.ndarray) -> Float[np.ndarray, "rows stations"]:
    return np.asarray(problem.spatial_rows(rows), float)


def payable(cost: ArrayLike) -> Float[np.ndarray, "..."]:
    """The costs with 0 for each forbidden pair, so that its zero mass does not make a NaN."""
    cost = np.asarray(cost, float)
    return np.where(np.isinf(cost), 0, cost)


def ratio(total: np.ndarray, mass: np.ndarray) -> Float[np.ndarray, "..."]:
    """`total / mass`, and 0 where there is no mass."""
    return np.where(mass > 0, total / np.where(mass > 0, mass, 1), 0)


def chunks(points: int, stations: int) -> Iterator[slice]:
    """Slices of the points, each with about `CHUNK` spatial costs."""
    size = max(CHUNK // stations, 1)
    return (slice(start, min(start + size, points)) for start in range(0, points, size))


def require_plan(solution: Solution, purpose: str) -> None:
    """Refuse a solution whose solve ended without a plan."""
    if not np.isfinite(solution.welfare):
        raise ValueError(f"The solution has no plan to {purpose}. {solution.message}")
