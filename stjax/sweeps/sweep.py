"""`sweep`: solve a problem at many values of its parameters."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stjax.model.problem import Problem
from stjax.sweeps.cases import Case
from stjax.sweeps.parallel import solve_points
from stjax.sweeps.points import Mode, Point, list_points
from stjax.sweeps.scaling import vary
from stjax.sweeps.table import COLUMNS, Row, tabulate

_SOLVE_OPTIONS = ("tolerance", "smoothing", "max_steps", "solver")
_BUDGET_OPTIONS = ("budget", "unit_cost", "lower", "upper")
_SWEPT_OPTIONS = ("budget", "smoothing", "tolerance", "max_steps")


def sweep(
    problem: Problem | Callable[..., Problem],
    values: Mapping[str, ArrayLike],
    *,
    mode: Mode = "grid",
    derivatives: bool = True,
    devices: Sequence[Any] | None = None,
    **options: Any,
) -> dict[str, np.ndarray]:
    """Solve a problem at each point of a grid or list of values, and return a table.

    Each solve starts from the solutions of its neighbours, except that a long sweep of small
    problems is solved in batches. This function runs on the host. Under `jit` or `grad`, use
    `jax.vmap` over `solve` instead.

    Args:
        problem: A function that takes the swept names and returns a `Problem`. It is given plain
            numbers, so it may use NumPy, read files or change shapes. A `Problem` may stand in its
            place, and the names are then `reward`, `demand_scale`, `capacity_scale`,
            `spatial_cost_scale`, `temporal_cost_scale`, `travel_weight`, `travel_limit` and
            `duration`.
        values: The numbers to try for each name. The names `budget`, `smoothing`, `tolerance` and
            `max_steps` go to the solver instead of to `problem`.
        mode: `"grid"` for every combination, or `"list"` to take the lists side by side.
        derivatives: Whether to add a column `d_welfare/d_NAME` for each swept name. A travel
            limit is a step, so a name that moves one gets NaN there, and a `message`.
        devices: Devices that each take a share of the points. If they belong to several
            `jax.distributed` processes, each process makes the same call and gets the whole table.
            By default the cores of a CPU share the points.
        **options: `tolerance`, `smoothing`, `max_steps` and `solver`, as in `solve`. With a
            `budget`, here or in `values`, each point runs `allocate`, and `unit_cost`, `lower` and
            `upper` are accepted too.

    Returns:
        NumPy columns with one entry for each point, ready for `pandas.DataFrame`. A point that
        fails raises no error: its `status` and `message` say why, and the other rows stand. Only
        running out of memory stops the sweep.

    Examples:
        >>> problem = stjax.Problem([[3.0]], [[2.0, 2.0]], [[1.0]], [[0.0, 1.0]], reward=5.0)
        >>> table = stjax.sweep(problem, {"reward": [1.5, 5.0]})
        >>> print(table["welfare"].round(2), table["d_welfare/d_reward"].round(2))
        [ 1. 11.] [2. 3.]
    """
    axes = {name: _axis(name, numbers) for name, numbers in values.items()}
    points = list_points(axes, mode)
    build = functools.partial(vary, problem) if isinstance(problem, Problem) else problem
    _check_names(build, list(axes), options)

    def case(point: Point) -> Case:
        own = {name: value for name, value in point.items() if name not in _SWEPT_OPTIONS}
        swept = {name: value for name, value in point.items() if name in _SWEPT_OPTIONS}
        return Case(build(**own), options | swept)

    rows: dict[int, Row] = {}
    solve_points(
        case, axes, mode, derivatives=derivatives, record=rows.__setitem__, devices=devices
    )
    return tabulate(points, rows, derivatives=derivatives)


def _axis(name: str, numbers: ArrayLike) -> list[float]:
    array = np.asarray(numbers)
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise ValueError(f"values[{name!r}] must be a flat list of numbers.")
    return array.tolist()


def _check_names(build: Callable[..., Problem], names: list[str], options: dict[str, Any]) -> None:
    """Refuse at once the mistakes that would fail every point alike."""
    allowed = _SOLVE_OPTIONS + (_BUDGET_OPTIONS if "budget" in [*names, *options] else ("budget",))
    if unknown := [name for name in options if name not in allowed]:
        raise ValueError(f"Unknown option {unknown[0]!r}; here sweep takes {', '.join(allowed)}.")
    if twice := [name for name in names if name in options]:
        raise ValueError(f"{twice[0]!r} is given both as an option and in values.")
    if not callable(build):
        raise ValueError(f"problem must be a Problem or a function, not {type(build).__name__}.")
    signature = inspect.signature(build)
    try:
        signature.bind(**{name: 0 for name in names if name not in _SWEPT_OPTIONS})
    except TypeError as error:
        takes = ", ".join([*signature.parameters, *_SWEPT_OPTIONS])
        raise ValueError(f"The names in values do not fit ({error}). Sweepable: {takes}.") from None
    if clash := [name for name in names if name in COLUMNS]:
        raise ValueError(f"{clash[0]!r} is a column of the result; give the value another name.")
