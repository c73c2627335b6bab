"""What is chosen together with a plan. A run and each point of a sweep solve through these."""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self, TypeAlias, TypeVar, Unpack

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from stjax.design.allocate import Allocation, allocate
from stjax.design.scenarios import Scenarios
from stjax.kernels.choice import Scalar
from stjax.model.problem import Problem
from stjax.runtime.memory import Workload
from stjax.solvers.options import Settings
from stjax.solvers.solution import Solution
from stjax.solvers.solve import solve

D = TypeVar("D", bound="Decision")
Answer: TypeAlias = Solution | Allocation
Totals: TypeAlias = dict[str, Any]
"""The values of a row of a sweep, by column."""


class Solve(Protocol):
    """Calls `decision.solve` with a run's settings, and raises unless it converges."""

    def __call__(self, decision: "Decision", problem: Problem, *, watched: bool = True) -> Answer:
        """A solve that is not `watched` reports no progress, and shares the program of a sweep."""
        ...


class Decision(eqx.Module):
    """The plan alone. Subclasses choose more, and may wrap another decision.

    A sweep differentiates the objective in the leaves of a decision, as in those of its problem.
    """

    is_one_solve: ClassVar[bool] = True  # and so can be batched and warm-started
    searches: ClassVar[bool] = False

    @property
    def objective_name(self) -> str:
        return "Welfare"

    def find(self, kind: type[D]) -> D | None:
        """This decision if it is of that kind, or the first such one that it wraps as `rest`."""
        rest = getattr(self, "rest", None)
        return self if isinstance(self, kind) else None if rest is None else rest.find(kind)

    def workload(self, problem: Problem) -> Workload:
        return Workload.of(problem)

    def expected(self, problem: Problem) -> Problem:
        """The one problem that best stands for all that are to be solved."""
        return problem

    def search(self, problem: Problem, progress: Callable[[str], object]) -> Self:
        """Settle on the host what is discrete. `progress` may raise `KeyboardInterrupt`."""
        return self

    def solve(self, problem: Problem, **settings: Unpack[Settings]) -> Answer:
        """Settle the rest, as a pure function."""
        return solve(problem, **settings)

    def objective(self, answer: Answer) -> Scalar:
        return solution_of(answer).welfare

    def totals(self, answer: Answer) -> Totals:
        solution = solution_of(answer)
        own = ("status", "steps", "welfare", "served", "spatial_cost", "temporal_cost")
        # With a budget, the bound covers every way of spending it.
        bound = {"upper_bound": answer.upper_bound, "gap": answer.gap}
        return {name: getattr(solution, name) for name in own} | bound

    def plan(self, problem: Problem, solve: Solve) -> tuple[Answer, Allocation | None]:
        """The answer for the problem's own demand, and the allocation behind its capacity."""
        answer = solve(self, problem)
        return answer, answer if isinstance(answer, Allocation) else None


class Purchase(Decision):
    """Capacity within a budget. The fields are the arguments of `allocate`."""

    budget: ArrayLike
    unit_cost: ArrayLike = 1.0
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    reserved: ArrayLike | None = None

    @property
    def arguments(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if key != "reserved" or x is not None}

    def workload(self, problem: Problem) -> Workload:
        return Workload.of(problem)._replace(budget=True)

    def solve(self, problem: Problem, **settings: Unpack[Settings]) -> Allocation:
        return allocate(problem, **self.arguments, **settings)

    def most(self, capacity: Float[np.ndarray, "stations periods"]) -> np.ndarray:
        """The capacity at the upper limits of the scales."""
        upper = np.reshape(np.inf if self.upper is None else self.upper, (-1, 1))
        return capacity * np.where(capacity > 0, upper, 0)

    def least_cost(self, problem: Problem) -> float:
        """That of the least scales that meet their limits and hold the reserved places."""
        capacity, none = np.asarray(problem.capacity, float), np.zeros(1)
        places, lower = (none if x is None else np.asarray(x) for x in (self.reserved, self.lower))
        needed = (places / np.where(capacity > 0, capacity, np.inf)).max(axis=1)
        return float(np.sum(self.unit_cost * np.maximum(needed, lower)))

    def bought(self, problem: Problem, scale: Float[ArrayLike, " stations"]) -> Problem:
        """The problem with the capacity that these scales leave free."""
        capacity = np.asarray(scale, float)[:, None] * np.asarray(problem.capacity)
        free = capacity if self.reserved is None else capacity - np.asarray(self.reserved)
        return problem.replace(capacity=free.clip(min=0).astype(problem.capacity.dtype))


class OverScenarios(Decision):
    """A plan for each scenario at one capacity, which a `purchase` chooses for them all."""

    is_one_solve: ClassVar[bool] = False

    scenarios: Scenarios
    purchase: Purchase | None

    @property
    def objective_name(self) -> str:
        return "Expected welfare"

    def workload(self, problem: Problem) -> Workload:
        sizes = {"scenarios": len(self.scenarios), "budget": self.purchase is not None}
        return Workload.of(problem)._replace(**sizes)

    def expected(self, problem: Problem) -> Problem:
        return self.scenarios.mean(problem)

    def solve(self, problem: Problem, **settings: Unpack[Settings]) -> Allocation:
        # The given capacity is an allocation whose every scale must be 1.
        purchase = self.purchase or Purchase(problem.shape.stations, lower=1.0, upper=1.0)
        return allocate(problem, **purchase.arguments, scenarios=self.scenarios, **settings)

    def plan(self, problem: Problem, solve: Solve) -> tuple[Answer, Allocation | None]:
        design = None
        if self.purchase is not None:
            design = solve(self, problem)
            assert isinstance(design, Allocation)
            problem = self.purchase.bought(problem, design.scale)
        return solve(Decision(), problem, watched=False), design

    def objective(self, answer: Answer) -> Scalar:
        assert isinstance(answer, Allocation)
        return answer.expected_welfare

    def totals(self, answer: Answer) -> Totals:
        each, weights = super().totals(answer), np.asarray(self.scenarios.weights, float)
        each["demand"] = np.asarray(solution_of(answer).problem.demand).sum(
            axis=(1, 2), dtype=float
        )
        names = ("welfare", "demand", "served", "spatial_cost", "temporal_cost")
        means = {name: weights @ np.asarray(each[name]) for name in names}
        return each | means | {"status": answer.status, "steps": answer.steps}


def solution_of(answer: Answer) -> Solution:
    return answer.solution if isinstance(answer, Allocation) else answer
