"""Plan for many demands one by one, like the points of a sweep."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from stjax.design.allocate import Allocation
from stjax.model.problem import Problem
from stjax.study.results.solved import SolvedStudy
from stjax.study.running import Runner, not_converged
from stjax.sweeps.cases import Case
from stjax.sweeps.decisions import Answer, Decision, Totals, solution_of
from stjax.sweeps.parallel import solve_points
from stjax.sweeps.points import Point
from stjax.sweeps.table import CONVERGED, Row

ByDemand = Float[np.ndarray, " demands"]


class Plans(NamedTuple):
    """The best plan for each demand."""

    by_type: Float[np.ndarray, "demands types"]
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
        demand = np.asarray(plans.problem.demand).sum(axis=1, dtype=float)
        own = (np.asarray(getattr(plans, name), float) for name in cls._fields[1:-1])
        return cls._make([demand, *own, np.tile(np.asarray(design.scale, float), (len(demand), 1))])

    def completed(self, plan: SolvedStudy) -> Self:
        """With the part of `plan` that was settled before its solve, and holds for every demand."""
        solution, settled = plan.solution, plan.settled
        flow = (plan.schedule - np.asarray(solution.schedule)).sum(axis=2)
        return self._replace(
            by_type=self.by_type + (plan.demand - np.asarray(solution.problem.demand)).sum(axis=0),
            welfare=self.welfare + settled.welfare,
            upper_bound=self.upper_bound + settled.welfare,
            spatial_cost=self.spatial_cost + settled.spatial_cost,
            temporal_cost=self.temporal_cost + settled.temporal_cost,
            flow=self.flow + flow,
        )

    @property
    def demand(self) -> ByDemand:
        return self.by_type.sum(axis=1)

    @property
    def served(self) -> ByDemand:
        return self.flow.sum(axis=(1, 2))

    @property
    def unserved(self) -> ByDemand:
        return (self.demand - self.served).clip(min=0)


def solve_each(
    runner: Runner,
    decision: Decision,
    problem: Problem,
    demand: Callable[[int], Any],
    tasks: Sequence[str],
) -> Plans:
    """Make the decision for `demand(0)` and so on, one for each of the `tasks`, which name them."""
    rows: dict[int, Row] = {}

    def build(point: Point) -> Case:
        own = np.asarray(demand(int(point["demand"])), problem.demand.dtype)
        return Case(problem.replace(demand=own), decision, runner.settings, (_measure,))

    def record(index: int, row: Row) -> None:
        rows[index] = row
        runner.tick(f"{tasks[index]} ({len(rows):,} of {len(tasks):,} done)")

    runner.say(tasks[0])
    axes, devices = {"demand": range(len(tasks))}, runner.devices
    solve_points(build, axes, "grid", derivatives=False, record=record, devices=devices)
    for index, task in enumerate(tasks):
        if rows[index]["status"] != CONVERGED:
            raise not_converged(task, rows[index]["message"])
    columns = ([rows[index][name] for index in range(len(tasks))] for name in Plans._fields)
    return Plans._make(np.array(column, float) for column in columns)


def _measure(answer: Answer) -> Totals:
    solution = solution_of(answer)
    scale = answer.scale if isinstance(answer, Allocation) else np.ones(len(solution.flow))
    return {"flow": solution.flow, "scale": scale, "by_type": solution.problem.demand.sum(axis=0)}
