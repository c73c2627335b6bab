"""The rows of a sweep: each point's problem, its solve, and the derivatives of its welfare."""

import functools
import itertools
import math
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stjax.model.problem import Problem
from stjax.runtime.memory import ran_out_of_memory
from stjax.solvers.status import Status
from stjax.sweeps.cases import BATCH, Case, Gradient, Measure, solve_batch, solve_case
from stjax.sweeps.decisions import Answer, Totals, solution_of
from stjax.sweeps.points import Point, SweptValues, is_number
from stjax.sweeps.slopes import Slopes, slopes
from stjax.sweeps.table import (
    ANSWERED,
    COLUMNS,
    Row,
    as_plain,
    derivative_column,
    failure_row,
    result_row,
)
from stjax.sweeps.warm_starts import Predictor

T = TypeVar("T")
Job: TypeAlias = Callable[[], list[tuple[int, Row]]]

# These options change how the optimum is found, and not what it is.
_WITHOUT_DERIVATIVE = ("tolerance", "max_steps")


class StopSweep(BaseException):
    """Stops the whole sweep, where an `Exception` would fail one row."""


class _Built(NamedTuple):
    point: Point
    case: Case  # without its measures, which are no part of a compiled program
    measures: tuple[Measure, ...]
    slopes: dict[str, Slopes]  # for each swept name that has a derivative here
    steps: tuple[str, ...] = ()  # the names that have none because of a travel limit


class RowSolver:
    """Solves points in order, either in batches or each from the solutions of those before it.

    Args:
        build: The function that gives the arguments of the solve at a point.
        differentiated: The values of each name in which welfare is to be differentiated.
        device: Where to solve, or None for JAX's default device.
        batches: Whether to solve in batches, for as long as the problems are small and alike.
    """

    def __init__(
        self,
        build: Callable[[Point], Case],
        differentiated: SweptValues,
        device: Any = None,
        *,
        batches: bool,
    ) -> None:
        self._build, self._differentiated, self.device = build, differentiated, device
        self.batches = batches
        self._predictors: defaultdict[tuple, Predictor] = defaultdict(Predictor)
        self._moved: defaultdict[Any, set[int]] = defaultdict(set)
        self.last_case: Case | None = None
        self.stopped = threading.Event()  # set when the rows are no longer wanted

    def prepare(self, points: Iterator[tuple[int, Point]]) -> Job | None:
        """Build the next point, or the next batch, now. The job may run in another thread."""
        built: dict[int, _Built | Exception] = {}
        for index, point in itertools.islice(points, BATCH if self.batches else 1):
            built[index] = each = _attempt(self._build_point, point)
            if isinstance(each, _Built) and not each.case.is_small:
                self.batches = False
                break
        return functools.partial(self._rows, built) if built else None

    def _build_point(self, point: Point) -> _Built:
        case, measures = self._case(point)
        self.last_case = case
        found = {name: self._slopes(point, name, case) for name in self._differentiated}
        smooth = {name: each for name, each in found.items() if each is not None}
        steps = tuple(name for name, each in smooth.items() if _moves_limit(case, each))
        smooth = {name: each for name, each in smooth.items() if name not in steps}
        return _Built(point, case, measures, smooth, steps)

    def _case(self, point: Point) -> tuple[Case, tuple[Measure, ...]]:
        case = self._build(point)
        if not isinstance(case.problem, Problem):
            kind = type(case.problem).__name__
            raise TypeError(f"the function must return a Problem, not {kind}")
        return case._replace(measures=()), case.measures

    def _slopes(self, point: Point, name: str, case: Case) -> Slopes | None:
        if name.removeprefix("solver.") in _WITHOUT_DERIVATIVE or not is_number(at := point[name]):
            return None

        def nearby(value: float) -> Case | None:
            other = _attempt(self._case, point | {name: value})
            return None if isinstance(other, Exception) else other[0]

        eps = float(jnp.finfo(case.problem.demand.dtype).eps)
        found = _attempt(
            slopes, nearby, at, case, filter(is_number, self._differentiated[name]), eps
        )
        return None if isinstance(found, Exception) else found

    def _rows(self, built: Mapping[int, _Built | Exception]) -> list[tuple[int, Row]]:
        valid = {index: each for index, each in built.items() if isinstance(each, _Built)}
        rows = _attempt(self._together, valid) if self.batches and valid else {}
        if isinstance(rows, Exception):  # the problems differ in shape, for example
            rows, self.batches = {}, False
        return [(index, rows.get(index) or self._alone(each)) for index, each in built.items()]

    def _together(self, batch: Mapping[int, _Built]) -> dict[int, Row]:
        """The rows that converge in a batch. The others are left to a solve that can say why."""
        cases = [each.case for each in batch.values()]
        measured = any(each.measures for each in batch.values())
        solved = solve_batch(cases, self._moving(*batch.values()), measured)
        return {
            index: _row(batch[index], totals, gradient, _on_device(answer, self.device))
            for index, (totals, gradient, answer) in zip(batch, solved, strict=True)
            if totals["status"] == Status.CONVERGED
        }

    def _alone(self, built: _Built | Exception) -> Row:
        if isinstance(built, Exception):
            return failure_row(built)
        row = _attempt(self._warm_started, built)
        if isinstance(error := row, Exception) and any(built.slopes.values()):
            # A cost that JAX cannot differentiate, say, leaves the derivatives empty.
            row = _attempt(self._warm_started, built._replace(slopes={}))
            if not isinstance(row, Exception) and not row.get("message"):
                row["message"] = f"The derivatives failed. {type(error).__name__}: {error}"
        return failure_row(row) if isinstance(row, Exception) else row

    def _watch(self, _: str) -> None:
        """Ctrl-C reaches only the main thread, so a search is ended from here."""
        if self.stopped.is_set():
            raise KeyboardInterrupt

    def _warm_started(self, built: _Built) -> Row:
        case = built.case
        moving = self._moving(built) if built.slopes else frozenset()
        if self.device is not None:
            case = _on_device(case, self.device)
        case = case._replace(decision=case.decision.search(case.problem, self._watch))
        point = [value for value in built.point.values() if is_number(value)]
        words = (None if is_number(value) else value for value in built.point.values())
        predictor = self._predictors[case.problem.shape.stations, case.problem.shape.types, *words]
        start, earlier_steps = predictor.start(point), 0
        answer, gradient = solve_case(case, start, moving)
        if start is not None and not answer.converged:  # the warm start may be to blame
            earlier_steps = int(answer.steps)
            answer, gradient = solve_case(case, None, moving)
        if answer.converged and case.decision.is_one_solve:
            predictor.update(point, solution_of(answer))
        row = _row(built, case.decision.totals(answer), gradient, answer)
        row["steps"] += earlier_steps
        return row

    def _moving(self, *built: _Built) -> frozenset[int]:
        """The leaves to differentiate. One that has moved once stays, to keep to one program."""
        moved = self._moved[jax.tree.structure(built[0].case)]
        moved.update(*(by_leaf for each in built for by_leaf in each.slopes.values()))
        return frozenset(moved)


def _on_device(tree: T, device: Any) -> T:
    if tree is None:
        return tree
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.device_put(arrays, device), rest)


def _row(built: _Built, found: Totals, gradient: Gradient, answer: Answer | None) -> Row:
    """A point's row, with its derivatives by the chain rule."""
    row = result_row(built.case.problem, found)
    if row["status"] in ANSWERED:
        for name, by_leaf in built.slopes.items():
            terms = (np.vdot(gradient[leaf], slope) for leaf, slope in by_leaf.items())
            row[derivative_column(name)] = float(sum(terms))
        if built.steps:
            names = ", ".join(built.steps)
            row["message"] = f"A travel limit is a step, so welfare has no derivative in {names}."
    for measure in built.measures if math.isfinite(row.get("welfare", math.nan)) else ():
        if isinstance(values := _attempt(measure, answer), Exception):
            failure = f"Some figures are missing. {type(values).__name__}: {values}"
            row["message"] = f"{row.get('message', '')} {failure}".strip()
        elif taken := values.keys() & {*COLUMNS, *built.point, *row}:
            raise StopSweep(f"{min(taken)!r} is a column already; give the metric another name.")
        else:
            row |= {name: as_plain(value) for name, value in values.items()}
    return row


def _moves_limit(case: Case, moving: Slopes) -> bool:
    leaves = jax.tree.leaves(case)
    return any(leaves[position] is case.problem.travel_limit for position in moving)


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
