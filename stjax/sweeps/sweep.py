"""The sweep of a problem, or of a function that builds one."""

import functools
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from stjax.design.scenarios import Scenarios
from stjax.model.problem import Problem
from stjax.model.sparse import SparseCost
from stjax.model.spatial import Distance, PairCost
from stjax.solvers.options import Settings
from stjax.sweeps.cases import Case
from stjax.sweeps.decisions import Decision, OverScenarios, Purchase
from stjax.sweeps.means import with_means
from stjax.sweeps.metrics import Metrics, measure_of
from stjax.sweeps.parallel import solve_points
from stjax.sweeps.points import Mode, Point, Value, check_averaged, is_number, list_points
from stjax.sweeps.rows import StopSweep
from stjax.sweeps.table import COLUMNS, Columns, Row, tabulate

Builder: TypeAlias = Callable[..., Problem | tuple[Problem, Scenarios]]

_SOLVE_OPTIONS = ("tolerance", "smoothing", "noise", "max_steps", "solver", "scenarios")
_BUDGET_OPTIONS = ("budget", "unit_cost", "lower", "upper")
_SWEPT_OPTIONS = ("budget", "smoothing", "tolerance", "max_steps")
_UNLESS_TAKEN = ("noise", "scenarios")  # a builder may have parameters of these names


def sweep_problem(
    problem: Problem | Builder,
    values: Mapping[str, Any],
    *,
    mode: Mode,
    derivatives: bool,
    devices: Sequence[Any] | None,
    metrics: Metrics | None,
    average_over: str | None,
    **options: Any,
) -> Columns:
    """See `stjax.sweep`."""
    build = functools.partial(vary, problem) if isinstance(problem, Problem) else problem
    own = _builders_names(build, list(values), options)
    futures = None if "scenarios" in own else _listed_scenarios(values, options)
    numbered = {} if futures is None else {"scenarios": range(len(futures))}
    axes = {
        name: axis_of(name, given, words=name in own and build is problem)
        for name, given in {**values, **numbered}.items()
    }
    points = list_points(axes, mode)
    check_averaged(average_over, axes)

    def case(point: Point) -> Case:
        given: dict[str, Any] = {
            k: v for k, v in (options | point).items() if k not in own and v is not None
        }
        built = build(**{name: point[name] for name in own})
        scenarios = given.pop("scenarios", None)
        scenarios = scenarios if futures is None else futures[scenarios]
        if isinstance(built, tuple):
            if scenarios is not None:
                raise StopSweep("The function returns scenarios, so sweep takes no others.")
            built, scenarios = built
        elif scenarios is not None and build is not problem:
            scenarios = _scaled_scenarios(scenarios, point)
        budget = {name: given.pop(name) for name in _BUDGET_OPTIONS if name in given}
        purchase = Purchase(**budget) if budget else None
        decision = purchase if scenarios is None else OverScenarios(scenarios, purchase)
        measures = () if metrics is None else (measure_of(metrics, scenarios),)
        return Case(built, decision or Decision(), Settings(**given), measures)

    rows: dict[int, Row] = {}
    try:
        solve_points(
            case, axes, mode, derivatives=derivatives, record=rows.__setitem__, devices=devices
        )
    except StopSweep as error:
        raise ValueError(str(error)) from None
    return with_means(tabulate(points, rows, derivatives=derivatives), list(axes), average_over)


def axis_of(name: str, given: Any, *, words: bool) -> list[Value]:
    """The values of one name as Python's own. They must be numbers, unless `words` are allowed."""
    array = np.asarray(given, object)
    values = [x.item() if np.ndim(x) == 0 and hasattr(x, "dtype") else x for x in array.flat]
    if array.ndim == 1 and all(map(is_number, values)):
        return np.array(values).tolist()
    plain = all(isinstance(x, float | int | str | os.PathLike) for x in values)
    if array.ndim == 1 and words and plain:
        return values
    kinds = "numbers, words, booleans or paths" if words else "numbers"
    raise ValueError(f"values[{name!r}] must be a flat list of {kinds}.")


def _listed_scenarios(values: Mapping[str, Any], options: dict[str, Any]) -> list[Scenarios] | None:
    """The sets of scenarios that are swept, if any are."""
    if not isinstance(options.get("scenarios"), Scenarios | None):
        raise ValueError("scenarios must be a stjax.Scenarios.")
    if (listed := values.get("scenarios")) is None:
        return None
    if not isinstance(listed, Sequence) or not all(isinstance(x, Scenarios) for x in listed):
        raise ValueError("values['scenarios'] must be a list of stjax.Scenarios.")
    return list(listed)


def _builders_names(build: Builder, names: list[str], options: dict[str, Any]) -> list[str]:
    """The names that go to the builder. Refuses the mistakes that would fail every point alike."""
    allowed = _SOLVE_OPTIONS + (_BUDGET_OPTIONS if "budget" in [*names, *options] else ("budget",))
    if unknown := [name for name in options if name not in allowed]:
        raise ValueError(f"Unknown option {unknown[0]!r}; here sweep takes {', '.join(allowed)}.")
    if twice := [name for name in names if name in options]:
        raise ValueError(f"{twice[0]!r} is given both as an option and in values.")
    if not callable(build):
        raise ValueError(f"problem must be a Problem or a function, not {type(build).__name__}.")
    signature = inspect.signature(build)
    takes_any = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
    free = [name for name in _UNLESS_TAKEN if not (takes_any or name in signature.parameters)]
    own = [name for name in names if name not in (*_SWEPT_OPTIONS, *free)]
    try:
        signature.bind(**dict.fromkeys(own))
    except TypeError as error:
        takes = ", ".join([*signature.parameters, *_SWEPT_OPTIONS, *free])
        raise ValueError(f"The names in values do not fit ({error}). Sweepable: {takes}.") from None
    if clash := [name for name in names if name in COLUMNS]:
        raise ValueError(f"{clash[0]!r} is a column of the result; give the value another name.")
    return own


def _scaled_scenarios(scenarios: Scenarios, point: Point) -> Scenarios:
    """Scenarios replace a problem's demand or capacity, so its scales must apply to them too."""
    masses = {
        name: mass * point.get(f"{name}_scale", 1)
        for name in ("demand", "capacity")
        if (mass := getattr(scenarios, name)) is not None
    }
    return Scenarios(**masses, weights=scenarios.weights)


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
