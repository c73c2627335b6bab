"""One row of a sweep: a warm-started solve, its totals and its derivatives."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stjax.model.problem import Problem
from stjax.solvers.allocate import Allocation, allocate
from stjax.solvers.path import Start
from stjax.solvers.solution import Solution
from stjax.solvers.solve import solve
from stjax.solvers.status import Status
from stjax.sweeps.points import Point
from stjax.sweeps.slopes import Slopes, slopes
from stjax.sweeps.warm_starts import Predictor

Row: TypeAlias = dict[str, Any]

NUMBERS = (
    "welfare",
    "upper_bound",
    "gap",
    "demand",
    "served",
    "coverage",
    "spatial_cost",
    "temporal_cost",
)
RESERVED = ("point", "status", *NUMBERS, "steps", "message")
CONVERGED = "converged"
# These steer the search, not the optimum.
_WITHOUT_DERIVATIVE = ("tolerance", "max_steps")
# Gradients that a plain solution already holds. `jax.grad` would add milliseconds to each point.
_MARGINALS: dict[str, Callable[[Solution], Any]] = {
    ".problem.reward": lambda s: np.asarray(s.flow).sum(axis=0 if s.problem.reward.ndim else None),
    ".problem.capacity": lambda s: s.prices,
    ".problem.temporal_cost": lambda s: -np.asarray(s.schedule).sum(axis=0),
}


class Case(NamedTuple):
    """The arguments of `solve` at one point, or of `allocate` if the options have a budget."""

    problem: Problem
    options: dict[str, Any]


class Abandon(BaseException):
    """Raised by a builder to stop the whole sweep; any `Exception` only marks its own row."""


def derivative_column(name: str) -> str:
    return f"d_welfare/d_{name}"


class Walker:
    """Solves points one after another, starting each from those before it that converged."""

    def __init__(
        self,
        build: Callable[[Point], Case],
        derivatives: Mapping[str, Sequence[float]],
        device: Any = None,
    ) -> None:
        self._build, self._derivatives, self._device = build, derivatives, device
        self._predictors: defaultdict[tuple[int, int], Predictor] = defaultdict(Predictor)
        # Every leaf seen to move is differentiated from then on, which keeps to one compilation.
        self._moving: defaultdict[Any, set[int]] = defaultdict(set)
        self.latest: Problem | None = None
        """The last problem that was built."""

    def prepare(self, point: Point) -> Callable[[], Row]:
        """Build the point now, and return its solve, which may run in another thread."""
        try:
            case = self._case(point)
            moves = {name: self._slopes(point, name, case) for name in self._derivatives}
        except Exception as error:
            return functools.partial(dict, _failure(error))
        self.latest = case.problem

        def row() -> Row:
            try:
                return self._row(point, case, moves)
            except Exception as error:
                return _failure(error)

        return row

    def _row(self, point: Point, case: Case, moves: Mapping[str, Slopes | None]) -> Row:
        moving = self._moving[jax.tree.structure(case)]
        moving.update(position for move in moves.values() for position in move or ())
        if self._device is not None:
            arrays, rest = eqx.partition(case, eqx.is_array)
            case = eqx.combine(jax.device_put(arrays, self._device), rest)

        predictor = self._predictors[case.problem.shape.stations, case.problem.shape.types]
        start, wasted = predictor.start(point), 0
        result, gradient = _solve(case, start, moving)
        # A row must not fail on its neighbour's account.
        if start is not None and not result.converged:
            wasted = int(_solution(result).steps)
            result, gradient = _solve(case, None, moving)
        row = _totals(result)
        row["steps"] += wasted
        if row["status"] == CONVERGED:
            predictor.learn(point, _solution(result))
            for name, move in moves.items():
                if move is not None:
                    terms = (np.vdot(gradient[position], slope) for position, slope in move.items())
                    row[derivative_column(name)] = float(sum(terms))
        return row

    def _case(self, point: Point) -> Case:
        problem, options = self._build(point)
        if not isinstance(problem, Problem):
            raise TypeError(f"the function must return a Problem, not {type(problem).__name__}")
        return Case(problem, {name: value for name, value in options.items() if value is not None})

    def _slopes(self, point: Point, name: str, case: Case) -> Slopes | None:
        if name.removeprefix("solver.") in _WITHOUT_DERIVATIVE:
            return None
        return slopes(
            lambda value: self._case(point | {name: value}),
            point[name],
            case,
            self._derivatives[name],
            eps=float(jnp.finfo(case.problem.demand.dtype).eps),
        )


def tabulate(
    points: Sequence[Point], rows: Mapping[int, Row], *, derivatives: bool
) -> dict[str, np.ndarray]:
    """The rows as columns, in the order of their points. A number that a row lacks is NaN."""
    order, names = sorted(rows), list(points[0])

    def column(key: str, default: Any) -> np.ndarray:
        return np.array([rows[index].get(key, default) for index in order], type(default))

    numbers = [*NUMBERS, *(map(derivative_column, names) if derivatives else ())]
    return {
        "point": np.array(order, int),
        **{name: np.array([points[index][name] for index in order]) for name in names},
        "status": column("status", ""),
        **{key: column(key, math.nan) for key in numbers},
        "steps": column("steps", 0),
        "message": column("message", ""),
    }


def _failure(error: Exception) -> Row:
    if isinstance(error, ValueError):
        return {"status": Status.INVALID_INPUT.name.lower(), "message": str(error)}
    return {"status": "error", "message": f"{type(error).__name__}: {error}"}


def _solve(
    case: Case, init: Start | None, moving: set[int]
) -> tuple[Solution | Allocation, dict[int, Any]]:
    """The result, and the gradient of its welfare in the leaves of `case` at those positions."""
    leaves, structure = jax.tree.flatten(case)

    def welfare(chosen: dict[int, Any]) -> tuple[jax.Array, Solution | Allocation]:
        problem, options = structure.unflatten(chosen.get(k, x) for k, x in enumerate(leaves))
        method = allocate if "budget" in options else solve
        result = method(problem, init=init, throw=False, **options)
        return _solution(result).welfare, result

    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(case)]
    held = _MARGINALS if case.options.keys().isdisjoint({"budget", "smoothing"}) else {}
    if all(paths[k] in held for k in moving):
        _, result = welfare({})
        return result, {k: held[paths[k]](_solution(result)) for k in moving}
    chosen = {k: jnp.asarray(leaves[k], case.problem.demand.dtype) for k in moving}
    gradient, result = jax.grad(welfare, has_aux=True)(chosen)
    return result, gradient


def _solution(result: Solution | Allocation) -> Solution:
    return result.solution if isinstance(result, Allocation) else result


def _totals(result: Solution | Allocation) -> Row:
    solution = _solution(result)
    status = Status(int(solution.status))
    row: Row = {"status": status.name.lower(), "steps": int(solution.steps)}
    if status != Status.CONVERGED:
        row["message"] = solution.message
    if status == Status.INVALID_INPUT:
        return row
    demand, served = float(np.sum(solution.problem.demand, dtype=float)), float(solution.served)
    return row | {
        "welfare": float(solution.welfare),
        # With a budget, the bound covers every way of spending it.
        "upper_bound": float(result.upper_bound),
        "gap": float(result.gap),
        "demand": demand,
        "served": served,
        "coverage": served / demand if demand else math.nan,
        "spatial_cost": float(solution.spatial_cost),
        "temporal_cost": float(solution.temporal_cost),
    }
