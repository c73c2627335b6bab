"""Solve one problem for many demands. They are shared out like the points of a sweep."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from stjax.design.allocate import Allocation
from stjax.model.problem import Problem
from stjax.solvers.solution import Solution
from stjax.sweeps.cases import Case
from stjax.sweeps.parallel import solve_points
from stjax.sweeps.points import Point
from stjax.sweeps.table import CONVERGED, Row, Totals, solution_of, totals

ByDemand = Float[np.ndarray, " demands"]


class Outcomes(NamedTuple):
    """The best plan for each demand."""

    demand: ByDemand
    welfare: ByDemand
    upper_bound: ByDemand
    gap: ByDemand
    spatial_cost: ByDemand
    temporal_cost: ByDemand
    flow: Float[np.ndarray, "demands stations types"]
    scale: Float[np.ndarray, "demands stations"]
    """What each bought, or ones without a budget."""

    @classmethod
    def of(cls, design: Allocation) -> Self:
        """Those of an allocation over scenarios."""
        plans = design.solution
        demand = np.asarray(plans.problem.demand).sum(axis=(1, 2), dtype=float)
        own = (np.asarray(getattr(plans, name), float) for name in cls._fields[1:-1])
        return cls._make([demand, *own, np.tile(np.asarray(design.scale, float), (len(demand), 1))])

    @property
    def served(self) -> ByDemand:
        return self.flow.sum(axis=(1, 2))

    @property
    def unserved(self) -> ByDemand:
        return (self.demand - self.served).clip(min=0)


class Unsolved(RuntimeError):
    """The solve for one demand failed. The arguments are its number and the reason."""


def solve_each(
    problem: Problem,
    demand: Callable[[int], Any],
    count: int,
    options: Mapping[str, Any],
    *,
    devices: Sequence[Any] | None = None,
    progress: Callable[[int], object] = lambda _: None,
) -> Outcomes:
    """`solve`, or `allocate` if the options have a budget, for `demand(0)` and so on to `count`.

    `progress` is told how many are done. Every process that has one of `devices` gets them all.
    """
    rows: dict[int, Row] = {}

    def build(point: Point) -> Case:
        own = np.asarray(demand(int(point["demand"])), problem.demand.dtype)
        return Case(problem.replace(demand=own), dict(options))

    def record(index: int, row: Row) -> None:
        rows[index] = row
        progress(len(rows))

    axes = {"demand": range(count)}
    solve_points(
        build, axes, "grid", derivatives=False, record=record, devices=devices, measure=_measure
    )
    for index in range(count):
        if rows[index]["status"] != CONVERGED:
            raise Unsolved(index, rows[index]["message"])
    columns = ([rows[index][name] for index in range(count)] for name in Outcomes._fields)
    return Outcomes._make(np.array(column, float) for column in columns)


def _measure(result: Solution | Allocation) -> Totals:
    flow = solution_of(result).flow
    scale = result.scale if isinstance(result, Allocation) else np.ones(len(flow))
    return totals(result) | {"flow": flow, "scale": scale}
