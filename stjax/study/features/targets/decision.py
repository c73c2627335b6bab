"""Any decision, with the targets first."""

import dataclasses
from typing import ClassVar, Unpack

from stjax.design.allocate import Allocation
from stjax.design.scenarios import Scenarios
from stjax.design.targets import Targets
from stjax.kernels.choice import Scalar
from stjax.model.problem import Problem
from stjax.runtime.memory import Workload
from stjax.solvers.options import Settings
from stjax.sweeps.decisions import Answer, Decision, OverScenarios, Solve, Totals


class TargetsFirst(Decision):
    is_one_solve: ClassVar[bool] = False  # its solve has other types than its answer

    targets: Targets
    rest: Decision

    @property
    def objective_name(self) -> str:
        return self.rest.objective_name

    def workload(self, problem: Problem) -> Workload:
        return self.rest.workload(self.targets.pose(problem)[0])

    def expected(self, problem: Problem) -> Problem:
        return self.rest.expected(problem)

    def solve(self, problem: Problem, **settings: Unpack[Settings]) -> Answer:
        if not isinstance(rest := self.rest, OverScenarios):
            return self.targets.solve(lambda posed: rest.solve(posed, **settings), problem)  # pyright: ignore

        def allocate(posed: Problem, scenarios: Scenarios) -> Allocation:
            return dataclasses.replace(rest, scenarios=scenarios).solve(posed, **settings)

        return self.targets.allocate(allocate, problem, rest.scenarios)

    def objective(self, answer: Answer) -> Scalar:
        return self.rest.objective(answer)

    def totals(self, answer: Answer) -> Totals:
        return self.rest.totals(answer)

    def plan(self, problem: Problem, solve: Solve) -> tuple[Answer, Allocation | None]:
        def first(decision: Decision, problem: Problem, *, watched: bool = True) -> Answer:
            return solve(TargetsFirst(self.targets, decision), problem, watched=watched)

        return self.rest.plan(problem, first)
