"""Solve a study, and derive from its solution what the result describes."""

import dataclasses
import time
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from stjax.analysis import host
from stjax.analysis.areas import Catchments, by_area, catchments
from stjax.analysis.pricing import Audit, audit_slots
from stjax.analysis.rounding import Bookings, whole_bookings
from stjax.analysis.sensitivity import Sensitivities, sensitivities
from stjax.analysis.slots import SlotMenu, slot_menu
from stjax.design.allocate import Allocation
from stjax.solvers.solution import Solution
from stjax.study.results.unserved import Reasons, find_reasons
from stjax.study.running import Runner
from stjax.study.study import PosedStudy
from stjax.sweeps.decisions import Answer, Decision, solution_of

_NAMED = ("area", "type", "station")


class PlanTotals(NamedTuple):
    """The totals of a plan, or of a part of one."""

    served: float = 0.0
    spatial_cost: float = 0.0
    temporal_cost: float = 0.0
    welfare: float = 0.0

    @classmethod
    def of(cls, solution: Solution) -> "PlanTotals":
        return cls._make(float(getattr(solution, name)) for name in cls._fields)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SolvedStudy:
    """A study with its plan. Arrays are on the host."""

    study: PosedStudy
    runner: Runner
    decision: Decision
    """The study's, after its search."""
    answer: Answer
    """For the study's own demand. It carries the certificate."""
    allocation: Allocation | None
    seconds: float

    # These are about the problem that was solved.
    slots: SlotMenu | None
    """None with resources, later visits or targets, under which no menu is free of envy."""
    audit: Audit | None
    bookings: Bookings
    reasons: Reasons

    # These also cover any part of the plan that was settled before the solve.
    demand: Float[np.ndarray, "points types"]
    capacity: Float[np.ndarray, "stations periods"]
    schedule: Float[np.ndarray, "stations types periods"]
    later_visits: Float[np.ndarray, "stations types periods"]
    """Of those who had their first visit before the first period."""
    catchments: Catchments
    marginal: Sensitivities
    settled: PlanTotals = dataclasses.field(default_factory=PlanTotals)
    shown: Int[np.ndarray, " shown"]
    """The stations that the report shows."""

    @property
    def solution(self) -> Solution:
        return solution_of(self.answer)

    @property
    def unserved(self) -> Float[np.ndarray, "points types"]:
        """Demand that the plan leaves out."""
        return (self.demand - self.catchments.served_at_point).clip(min=0)

    @property
    def used(self) -> Float[np.ndarray, "stations periods"]:
        """The capacity that the schedule takes."""
        problem = self.solution.problem
        return host.load(problem, self.schedule) + host.durations(problem) @ self.later_visits

    def by_area(
        self, values: Float[np.ndarray, "points types"]
    ) -> Float[np.ndarray, "areas types"]:
        """Sum over the points of each of the study's areas."""
        return by_area(values, self.study.area_of_point, len(self.study.area_ids))

    def table(self, **columns: Any) -> pd.DataFrame:
        """Columns named after an axis hold indices, which become ids. Names are added last."""
        study = self.study
        labels = {axis: getattr(study, f"{axis}_ids") for axis in _NAMED}
        labels["period"] = study.period_labels
        table = {
            name: np.array(labels[name], object)[values] if name in labels else np.asarray(values)
            for name, values in columns.items()
        }
        for axis in (axis for axis in columns if axis in _NAMED):
            table[f"{axis}_name"] = np.array(getattr(study, f"{axis}_names"), object)[columns[axis]]
        return pd.DataFrame(table)

    def numbered(self, stations: pd.DataFrame) -> pd.DataFrame:
        """The rows of a table of all stations that the report shows, with their numbers there."""
        return stations.iloc[self.shown].assign(number=np.arange(len(self.shown)) + 1)


def solve_study(study: PosedStudy, runner: Runner) -> SolvedStudy:
    """Make the study's decision, and analyse the plan that goes with it."""
    began = time.perf_counter()
    if study.decision.searches:
        runner.say("Searching (the first run of a size also compiles)")
    decision = study.decision.search(study.problem, runner.tick)
    answer, allocation = decision.plan(study.problem, runner.solve)
    seconds = time.perf_counter() - began

    runner.say("Working out slots, bookings and marginal values")
    solution = solution_of(answer)
    problem, areas = solution.problem, study.area_of_point.astype(np.int64)
    demand, capacity, schedule = (
        np.array(array, float) for array in (problem.demand, problem.capacity, solution.schedule)
    )
    is_plain = not (problem.resources or problem.visits or study.config.targets)
    slots = slot_menu(solution, edges=study.period_edges) if is_plain else None
    flows = catchments(solution, areas)
    plan = SolvedStudy(
        study=study,
        runner=runner,
        decision=decision,
        answer=answer,
        allocation=allocation,
        seconds=seconds,
        slots=slots,
        audit=None if slots is None else audit_slots(solution, slots),
        bookings=whole_bookings(solution, areas=areas, **runner.again()),
        reasons=find_reasons(problem, (demand - flows.served_at_point).clip(min=0)),
        demand=demand,
        capacity=capacity,
        schedule=schedule,
        later_visits=np.zeros(schedule.shape),
        catchments=flows,
        marginal=jax.device_get(sensitivities(answer)),
        shown=np.arange(len(capacity)),
    )
    if any(feature.revise(plan) for feature in study.features):
        plan = solve_study(study.posed(), runner)
        return dataclasses.replace(plan, seconds=plan.seconds + seconds)
    for feature in study.features:
        plan = feature.complete(plan)
    return plan
