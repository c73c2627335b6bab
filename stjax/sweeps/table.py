"""The table of a sweep: its columns, and the row of a result or of a failure."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from stjax.design.allocate import Allocation
from stjax.design.siting.result import SitingStatus
from stjax.model.problem import Problem
from stjax.solvers.solution import Solution
from stjax.solvers.status import Status
from stjax.sweeps.points import Point

Row: TypeAlias = dict[str, Any]
Totals: TypeAlias = dict[str, Any]
Measure: TypeAlias = Callable[[Solution | Allocation], Totals]
"""`totals`, or a function that adds further values to a row."""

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
COLUMNS = ("point", "status", *NUMBERS, "steps", "message")
CONVERGED = "converged"
ANSWERED = (CONVERGED, "time_limit", "exhausted")
"""The statuses of rows that have not failed. A search for stations need not meet its tolerance."""


def derivative_column(name: str) -> str:
    return f"d_welfare/d_{name}"


def solution_of(result: Solution | Allocation) -> Solution:
    return result.solution if isinstance(result, Allocation) else result


def totals(result: Solution | Allocation) -> Totals:
    """The scalars of a result that go into its row."""
    solution = solution_of(result)
    own = ("status", "steps", "welfare", "served", "spatial_cost", "temporal_cost")
    # With a budget, the bound covers every way of spending it.
    bound = {"upper_bound": result.upper_bound, "gap": result.gap}
    return {name: getattr(solution, name) for name in own} | bound


def result_row(problem: Problem, found: Totals) -> Row:
    """The status, certificate and totals of a solve."""
    status = found["status"]
    status = status if isinstance(status, SitingStatus) else Status(int(status))
    row: Row = {"status": status.name.lower(), "steps": int(found["steps"])}
    if isinstance(status, Status) and status != Status.CONVERGED:
        row["message"] = status.message
    if status == Status.INVALID_INPUT:
        return row
    row = {name: np.asarray(value).tolist() for name, value in found.items()} | row
    demand = row.get("demand", float(np.asarray(problem.demand).sum(dtype=float)))
    return row | {"demand": demand, "coverage": row["served"] / demand if demand else math.nan}


def failure_row(error: Exception) -> Row:
    """The row of a point whose problem could not be built or solved."""
    if isinstance(error, ValueError):
        return {"status": Status.INVALID_INPUT.name.lower(), "message": str(error)}
    return {"status": "error", "message": f"{type(error).__name__}: {error}"}


def tabulate(
    points: Sequence[Point],
    rows: Mapping[int, Row],
    *,
    derivatives: bool,
    candidates: Sequence[str] = (),
) -> dict[str, np.ndarray]:
    """The rows as columns, in the order of their points. A number that a row lacks is NaN.

    `candidates` are the ids of the stations, if each point chooses among them.
    """
    order, names = sorted(rows), list(points[0])

    def column(key: str, default: Any) -> np.ndarray:
        return np.array([rows[index].get(key, default) for index in order], type(default))

    numbers = [*NUMBERS, *(map(derivative_column, names) if derivatives else ())]
    chosen = {}
    if candidates:
        ids = ("; ".join(candidates[int(i)] for i in rows[k].get("stations", ())) for k in order)
        chosen = {name: column(name, math.nan) for name in ("open", "opening_cost")}
        chosen["stations"] = np.array(list(ids), str)
    return {
        "point": np.array(order, int),
        **{name: np.array([points[index][name] for index in order]) for name in names},
        "status": column("status", ""),
        **{key: column(key, math.nan) for key in numbers},
        **chosen,
        "steps": column("steps", 0),
        "message": column("message", ""),
    }
