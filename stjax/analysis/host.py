"""A problem's arrays in NumPy and float64, for the analyses that run on the host."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from stjax.model.problem import Problem
from stjax.model.validation import is_traced
from stjax.solvers.solution import Solution

CHUNK = 2**22  # the most entries of an array over points that are held at once


def by_type(problem: Problem, value: ArrayLike | None, default: float = 1.0) -> np.ndarray:
    """A field that is one number, one for each type or None, as one number for each type."""
    value = default if value is None else value
    return np.broadcast_to(np.asarray(value, float), problem.shape.types)


def rewards(problem: Problem) -> Float[np.ndarray, " types"]:
    return by_type(problem, problem.reward)


def durations(problem: Problem) -> Float[np.ndarray, " types"]:
    return by_type(problem, problem.duration)


def temporal_costs(problem: Problem) -> Float[np.ndarray, "stations types periods"]:
    _, types, stations, periods = problem.shape
    return np.broadcast_to(np.asarray(problem.temporal_cost, float), (stations, types, periods))


def visits(
    problem: Problem, schedule: Float[np.ndarray, "stations types periods"]
) -> Float[np.ndarray, "stations types periods"]:
    """All visits, given the first ones."""
    every = np.array(schedule)
    for j, lags in enumerate(problem.visits or ()):
        for lag in lags[1:]:
            every[:, j, lag:] += schedule[:, j, :-lag]
    return every


def load(
    problem: Problem, schedule: Float[np.ndarray, "stations types periods"]
) -> Float[np.ndarray, "stations periods"]:
    """The capacity that a schedule of first visits takes."""
    return durations(problem) @ visits(problem, schedule)


def payable(cost: ArrayLike) -> Float[np.ndarray, "..."]:
    """The costs with 0 for each forbidden pair, so that its zero mass does not make a NaN."""
    cost = np.asarray(cost, float)
    return np.where(np.isinf(cost), 0, cost)


def ratio(total: np.ndarray, mass: np.ndarray) -> Float[np.ndarray, "..."]:
    """`total / mass`, and 0 where there is no mass."""
    return np.where(mass > 0, total / np.where(mass > 0, mass, 1), 0)


def require_plan(solution: Solution, purpose: str) -> None:
    """Refuse anything but one concrete solution whose solve ended with a plan."""
    if not isinstance(solution, Solution):
        hint = "its .solution" if hasattr(solution, "solution") else "the result of stjax.solve"
        raise TypeError(f"Expected a stjax.Solution, not {type(solution).__name__}. Pass {hint}.")
    if is_traced(solution):
        raise ValueError(
            f"To {purpose} a plan takes its concrete values, so it cannot be done under jit, vmap "
            "or grad. Return the solution from the transformed function, and pass it in outside."
        )
    if np.ndim(solution.status):
        raise ValueError(
            "This is a batch of solutions. Pick one with jax.tree.map(lambda x: x[row], batch)."
        )
    if not np.isfinite(solution.welfare):
        raise ValueError(f"The solution has no plan to {purpose}. {solution.message}")


def require_plain(problem: Problem, what: str) -> None:
    """Refuse a problem whose periods or stations are tied together by resources or visits."""
    if problem.resources or problem.visits:
        raise ValueError(f"{what} does not hold for a problem with resources or several visits.")
