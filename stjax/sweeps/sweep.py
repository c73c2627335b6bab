"""The sweep of a problem, or of a function that builds one."""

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
from stjax.model.sparse import SparseCost
from stjax.model.spatial import Distance, PairCost
from stjax.solvers.options import Settings
from stjax.sweeps.cases import Case
from stjax.sweeps.decisions import Decision, Purchase
from stjax.sweeps.parallel import solve_points
from stjax.sweeps.points import Mode, Point, list_points
from stjax.sweeps.table import COLUMNS, Columns, Row, tabulate

_SOLVE_OPTIONS = ("tolerance", "smoothing", "max_steps", "solver")
_BUDGET_OPTIONS = ("budget", "unit_cost", "lower", "upper")
_SWEPT_OPTIONS = ("budget", "smoothing", "tolerance", "max_steps")


def sweep_problem(
    problem: Problem | Callable[..., Problem],
    values: Mapping[str, ArrayLike],
    mode: Mode,
    derivatives: bool,
    devices: Sequence[Any] | None,
    **options: Any,
) -> Columns:
    """See `stjax.sweep`."""
    axes = {name: axis_of(name, numbers) for name, numbers in values.items()}
    points = list_points(axes, mode)
    build = functools.partial(vary, problem) if isinstance(problem, Problem) else problem
    _check_names(build, list(axes), options)

    def case(point: Point) -> Case:
        own = {name: value for name, value in point.items() if name not in _SWEPT_OPTIONS}
        given: dict[str, Any] = {
            k: v for k, v in (options | point).items() if k not in own and v is not None
        }
        budget = {name: given.pop(name) for name in _BUDGET_OPTIONS if name in given}
        return Case(build(**own), Purchase(**budget) if budget else Decision(), Settings(**given))

    rows: dict[int, Row] = {}
    solve_points(
        case, axes, mode, derivatives=derivatives, record=rows.__setitem__, devices=devices
    )
    return tabulate(points, rows, derivatives=derivatives)


def axis_of(name: str, numbers: ArrayLike) -> list[float]:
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


def vary(
    problem: Problem,
    /,
    *,
    reward: float | None = None,
    demand_scale: float | None = None,
    capacity_scale: float | None = None,
    spatial_cost_scale: float | None = None,
    temporal_cost_scale: float | None = None,
    travel_weight: float | None = None,
    travel_limit: float | None = None,
    duration: float | None = None,
) -> Problem:
    """The problem with its reward and rules set, and its other fields multiplied by scales."""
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
    values = {
        "reward": reward,
        "travel_weight": travel_weight,
        "travel_limit": travel_limit,
        "duration": duration,
    }
    changes |= {k: np.asarray(v, problem.demand.dtype) for k, v in values.items() if v is not None}
    return problem.replace(**changes)


def _scaled(value: Any, scale: np.ndarray) -> Any:
    if isinstance(value, Distance):
        return eqx.tree_at(lambda cost: cost.scale, value, value.scale * scale)
    if isinstance(value, PairCost):
        return PairCost(_ScaledPairs(value, scale), value.points, value.stations)
    if isinstance(value, SparseCost):
        return eqx.tree_at(lambda cost: cost.costs, value, _times(value.costs, scale))
    return _times(value, scale)


class _ScaledPairs(eqx.Module):
    cost: PairCost
    scale: ArrayLike

    def __call__(self, point: jax.Array, station: jax.Array) -> jax.Array:
        return _times(self.cost.between(point, station), self.scale)


def _times(value: jax.Array, scale: Any) -> jax.Array:
    """The product, in which a forbidden pair stays forbidden even at a scale of zero."""
    forbidden = jnp.isposinf(value)
    return jnp.where(forbidden, jnp.inf, jnp.where(forbidden, 0, value) * scale)
