"""One row of a sweep: a warm-started solve, and the derivatives of its welfare."""

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stjax.design.allocate import Allocation, allocate
from stjax.model.problem import Problem
from stjax.solvers.out_of_memory import ran_out_of_memory
from stjax.solvers.solution import Solution, Start
from stjax.solvers.solve import solve
from stjax.sweeps.points import Point
from stjax.sweeps.slopes import Slopes, slopes
from stjax.sweeps.table import Row, derivative_column, failure_row, result_row, solution_of
from stjax.sweeps.warm_starts import Predictor

T = TypeVar("T")

# These options change how the optimum is found, and not what it is.
_WITHOUT_DERIVATIVE = ("tolerance", "max_steps")


class Case(NamedTuple):
    """The arguments of `solve` at one point, or of `allocate` if the options have a budget."""

    problem: Problem
    options: dict[str, Any]


class StopSweep(BaseException):
    """Raised by a builder to stop the whole sweep, where an `Exception` would fail one row."""


class RowSolver:
    """Solves points one after another, starting each from those before it that converged.

    Args:
        build: The function that gives the arguments of the solve at a point.
        differentiated: The values of each name in which welfare is to be differentiated.
        device: Where to solve, or None for JAX's default device.
    """

    def __init__(
        self,
        build: Callable[[Point], Case],
        differentiated: Mapping[str, Sequence[float]],
        device: Any = None,
    ) -> None:
        self._build, self._differentiated, self.device = build, differentiated, device
        self._predictors: defaultdict[tuple[int, int], Predictor] = defaultdict(Predictor)
        # A leaf that has moved once stays differentiated, so that all points share one program.
        self._moving_leaves: defaultdict[Any, set[int]] = defaultdict(set)
        self.last_problem: Problem | None = None

    def prepare(self, point: Point) -> Callable[[], Row]:
        """Build the point's problem now, and return its solve, which may run in another thread."""
        case = _attempt(self._case, point)
        if isinstance(case, Exception):
            return functools.partial(failure_row, case)
        self.last_problem = case.problem
        found = {name: self._slopes(point, name, case) for name in self._differentiated}
        known = {name: each for name, each in found.items() if each is not None}

        def row() -> Row:
            result = _attempt(self._row, point, case, known)
            if isinstance(result, Exception) and any(known.values()):
                # A cost that JAX cannot differentiate leaves the derivatives empty.
                result = _attempt(self._row, point, case, {})
            return failure_row(result) if isinstance(result, Exception) else result

        return row

    def _case(self, point: Point) -> Case:
        problem, options = self._build(point)
        if not isinstance(problem, Problem):
            raise TypeError(f"the function must return a Problem, not {type(problem).__name__}")
        return Case(problem, {name: value for name, value in options.items() if value is not None})

    def _slopes(self, point: Point, name: str, case: Case) -> Slopes | None:
        if name.removeprefix("solver.") in _WITHOUT_DERIVATIVE:
            return None

        def nearby(value: float) -> Case | None:
            other = _attempt(self._case, point | {name: value})
            return None if isinstance(other, Exception) else other

        eps = float(jnp.finfo(case.problem.demand.dtype).eps)
        found = _attempt(slopes, nearby, point[name], case, self._differentiated[name], eps)
        return None if isinstance(found, Exception) else found

    def _row(self, point: Point, case: Case, by_name: Mapping[str, Slopes]) -> Row:
        moving = self._moving_leaves[jax.tree.structure(case)] if by_name else set()
        moving.update(*by_name.values())
        if self.device is not None:
            arrays, rest = eqx.partition(case, eqx.is_array)
            case = eqx.combine(jax.device_put(arrays, self.device), rest)

        predictor = self._predictors[case.problem.shape.stations, case.problem.shape.types]
        start, earlier_steps = predictor.start(point), 0
        result, gradient = _solve(case, start, moving)
        if start is not None and not result.converged:  # the warm start may be to blame
            earlier_steps = int(solution_of(result).steps)
            result, gradient = _solve(case, None, moving)
        row = result_row(result)
        row["steps"] += earlier_steps
        if result.converged:
            predictor.update(point, solution_of(result))
            for name, by_leaf in by_name.items():
                terms = (np.vdot(gradient[leaf], slope) for leaf, slope in by_leaf.items())
                row[derivative_column(name)] = float(sum(terms))
        return row


def _attempt(function: Callable[..., T], *arguments: Any) -> T | Exception:
    """The function's result, or the error that it raised.

    Running out of memory is the machine's failure and not the point's. It stops the sweep, so that
    no row is recorded and the point is solved when the sweep resumes.
    """
    try:
        return function(*arguments)
    except Exception as error:
        if ran_out_of_memory(error):
            raise
        return error


def _solve(
    case: Case, init: Start | None, moving: set[int]
) -> tuple[Solution | Allocation, dict[int, Any]]:
    """The result, and the gradient of its welfare in the leaves of `case` at those positions."""
    leaves, structure = jax.tree.flatten(case)

    def welfare(chosen: dict[int, Any]) -> tuple[jax.Array, Solution | Allocation]:
        problem, options = structure.unflatten(chosen.get(k, x) for k, x in enumerate(leaves))
        method = allocate if "budget" in options else solve
        result = method(problem, init=init, throw=False, **options)
        return solution_of(result).welfare, result

    if not moving:
        return welfare({})[1], {}
    chosen = {k: jnp.asarray(leaves[k], case.problem.demand.dtype) for k in moving}
    gradient, result = jax.grad(welfare, has_aux=True)(chosen)
    return result, gradient
