"""The table of a sweep: its columns, and the row of a result or of a failure."""

import enum
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from stjax.model.problem import Problem
from stjax.solvers.status import Status
from stjax.sweeps.decisions import Totals
from stjax.sweeps.points import Point, Value, is_number

Row: TypeAlias = dict[str, Any]
Columns: TypeAlias = dict[str, np.ndarray]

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


def columns_by(axis: str, ids: Sequence[str], quantities: Mapping[str, ArrayLike]) -> Row:
    """A column `QUANTITY[AXIS=ID]` for each entry of each quantity."""
    return {
        f"{name}[{axis}={member}]": value
        for name, values in quantities.items()
        for member, value in zip(ids, np.asarray(values).tolist(), strict=True)
    }


def parts_of(column: str) -> tuple[str, str, str]:
    """The quantity, axis and id in a name from `columns_by`. Any other has no axis and no id."""
    found = re.fullmatch(r"(.+?)\[(\w+)=(.*)\]", column, re.DOTALL)
    return (found[1], found[2], found[3]) if found else (column, "", "")


def as_plain(value: Any) -> Any:
    """A value as JSON holds it."""
    return value if type(value) is float else np.asarray(value).tolist()


def result_row(problem: Problem, found: Totals) -> Row:
    """The status, certificate and totals of a solve."""
    status = found["status"]
    status = status if isinstance(status, enum.IntEnum) else Status(int(status))
    row: Row = {"status": status.name.lower(), "steps": int(found["steps"])}
    if isinstance(status, Status) and status != Status.CONVERGED:
        row["message"] = status.message
    if status == Status.INVALID_INPUT:
        return row
    row = {name: as_plain(value) for name, value in found.items()} | row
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
    further: Callable[[Sequence[Row]], Columns] = lambda _: {},
) -> Columns:
    """The rows as columns, in the order of their points. A number that a row lacks is NaN.

    `further` makes other columns from the rows. Any value that is still left, unless it is a list,
    has a column at the end.
    """
    order, names = sorted(rows), list(points[0])
    ordered = [rows[index] for index in order]

    def column(key: str, default: Any) -> np.ndarray:
        return np.array([row.get(key, default) for row in ordered], type(default))

    varied = [name for name in names if derivatives and any(is_number(p[name]) for p in points)]
    table = {
        "point": np.array(order, int),
        **{name: swept_column([points[index][name] for index in order]) for name in names},
        "status": column("status", ""),
        **{key: column(key, math.nan) for key in (*NUMBERS, *map(derivative_column, varied))},
        **further(ordered),
        "steps": column("steps", 0),
        "message": column("message", ""),
    }
    kinds = dict.fromkeys((key, type(value)) for row in ordered for key, value in row.items())
    return table | {
        key: column(key, "" if (key, str) in kinds else math.nan)
        for key, _ in kinds
        if key not in table and (key, list) not in kinds
    }


def swept_column(values: Sequence[Value]) -> np.ndarray:
    """Swept values as an array, in which none is converted to the kind of another."""
    kinds = {float if is_number(value) else type(value) for value in values}
    return np.array(values, None if len(kinds) == 1 else object)
