"""The demands that `[scenarios]` describes."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from stjax.design.scenarios import Scenarios
from stjax.io.errors import InputError
from stjax.model.problem import Problem
from stjax.runtime.memory import Workload, check_size
from stjax.study.factors import Factors
from stjax.study.turnout import Turnout

_LEAST_FRESH = 30  # draws by default, since with fewer the interval leans on a normal distribution


@dataclasses.dataclass(frozen=True, eq=False)
class Uncertainty:
    """The named scenarios of a study and, if they were drawn, the source of further draws."""

    names: tuple[str, ...]
    scenarios: Scenarios
    turnout: Turnout | None

    @property
    def fresh_draws(self) -> int:
        """How many further draws a choice is to be scored on."""
        if self.turnout is None:
            return 0
        given = self.turnout.spec.fresh_draws
        return max(len(self.names), _LEAST_FRESH) if given is None else given


def build_uncertainty(
    source: Factors | Turnout,
    problem: Problem,
    area_of_point: Int[np.ndarray, " points"],
    *,
    areas: int,
    allocates: bool,
) -> Uncertainty:
    """Multiply the problem's demand by each scenario's factors."""
    demand = np.asarray(problem.demand)

    def scenarios(factors: Float[np.ndarray, "scenarios areas types"]) -> np.ndarray:
        return (factors[:, area_of_point] * demand).astype(demand.dtype)

    if isinstance(source, Factors):
        _require_room(len(source.names), problem, allocates)
        demands = scenarios(source.dense(areas, problem.shape.types))
        return Uncertainty(source.names, Scenarios(demands, weights=source.weights), None)
    _require_room(count := source.spec.draws or 0, problem, allocates)
    demands = scenarios(np.array([source.draw(k) for k in range(count)]))
    return Uncertainty(tuple(str(k + 1) for k in range(count)), Scenarios(demands), source)


def _require_room(count: int, problem: Problem, allocates: bool) -> None:
    try:
        check_size(Workload.of(problem)._replace(scenarios=count, budget=allocates))
    except ValueError as error:
        raise InputError(f"[scenarios]: {error}") from None
