"""Solve a family of problems and tabulate the results."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from stjax.model.problem import Problem
from stjax.model.spatial import Distance, PairCost
from stjax.sweeps.parallel import spread
from stjax.sweeps.points import Mode, Point, list_points, solving_order
from stjax.sweeps.rows import RESERVED, Case, Row, Walker, tabulate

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
    """Solve at each point of a grid or list of values, each starting from its neighbours' answers.

    Args:
        problem: A function from swept names to a `Problem`; it gets plain numbers, so it may use
            NumPy or change shapes. Or a `Problem`, whose names are `reward`, `demand_scale`,
            `capacity_scale`, `spatial_cost_scale` and `temporal_cost_scale`.
        values: The numbers to try for each name. `budget`, `smoothing`, `tolerance` and
            `max_steps` go to the solver instead of to `problem`.
        mode: `"grid"` for every combination, or `"list"` to take the lists side by side.
        derivatives: Whether to add a column `d_welfare/d_NAME` for each swept name.
        devices: Devices that each take a share of the points. If they belong to several
            `jax.distributed` processes, each process makes the same call and gets the whole table.
            By default a CPU's cores share them.
        **options: `tolerance`, `smoothing`, `max_steps` and `solver`, as in `solve`. With
            `budget` here or in `values`, each point runs `allocate`, and takes its options too.

    Returns:
        Columns with one entry per point, ready for `pandas.DataFrame`. A point that fails raises
        nothing: its `status` and `message` say why, and the other rows are unaffected.

    >>> problem = Problem([[2.0]], [[1.0, 2.0]], [[1.0]], [[0.0, 2.0]], reward=0.0)
    >>> table = sweep(problem, {"reward": [2, 5]})
    >>> table["welfare"].round(2).tolist(), table["d_welfare/d_reward"].round(2).tolist()
    ([1.0, 6.0], [1.0, 2.0])
    """
    axes = {name: _axis(name, numbers) for name, numbers in values.items()}
    points = list_points(axes, mode)
    build = functools.partial(_vary, problem) if isinstance(problem, Problem) else problem
    _check_names(build, list(axes), options)

    def case(point: Point) -> Case:
        own = {name: value for name, value in point.items() if name not in _SWEPT_OPTIONS}
        swept = {name: value for name, value in point.items() if name in _SWEPT_OPTIONS}
        return Case(build(**own), options | swept)

    rows: dict[int, Row] = {}
    spread(
        [(index, points[index]) for index in solving_order(axes, mode)],
        functools.partial(Walker, case, axes if derivatives else {}),
        record=rows.__setitem__,
        devices=devices,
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
    if clash := [name for name in names if name in RESERVED]:
        raise ValueError(f"{clash[0]!r} is a column of the result; give the value another name.")


def _vary(
    problem: Problem,
    /,
    *,
    reward: float | None = None,
    demand_scale: float | None = None,
    capacity_scale: float | None = None,
    spatial_cost_scale: float | None = None,
    temporal_cost_scale: float | None = None,
) -> Problem:
    scales = {
        "demand": demand_scale,
        "capacity": capacity_scale,
        "spatial_cost": spatial_cost_scale,
        "temporal_cost": temporal_cost_scale,
    }
    changes = {
        field: _scaled(getattr(problem, field), np.asarray(scale, problem.demand.dtype))
        for field, scale in scales.items()
        if scale is not None
    }
    if reward is not None:
        changes["reward"] = np.asarray(reward, problem.demand.dtype)
    return problem.replace(**changes)


def _scaled(value: Any, scale: np.ndarray) -> Any:
    if isinstance(value, Distance):
        return eqx.tree_at(lambda cost: cost.scale, value, value.scale * scale)
    if isinstance(value, PairCost):
        return PairCost(_ScaledPairs(value, scale), value.points, value.stations)
    return _times(value, scale)


class _ScaledPairs(eqx.Module):
    cost: PairCost
    scale: ArrayLike

    def __call__(self, point: jax.Array, station: jax.Array) -> jax.Array:
        return _times(self.cost.between(point, station), self.scale)


def _times(value: jax.Array, scale: Any) -> jax.Array:
    """What is forbidden stays forbidden, even at a scale of zero."""
    forbidden = jnp.isposinf(value)
    return jnp.where(forbidden, jnp.inf, jnp.where(forbidden, 0, value) * scale)
