"""The demands that `[scenarios]` describes."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from stjax.design.scenarios import Scenarios
from stjax.io.errors import InputError
from stjax.model.problem import Problem
from stjax.runtime.memory import memory_available
from stjax.study.factors import Factors
from stjax.study.turnout import Turnout

# The copies of each scenario's demand that are held at once, and of its schedule or flows.
_COPIES_TO_ALLOCATE, _COPIES_TO_TEST = 10, 4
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


def memory_of_each(problem: Problem, allocates: bool) -> int:
    """About the bytes that one more scenario takes."""
    points, types, stations, periods = problem.shape
    if allocates:
        return _COPIES_TO_ALLOCATE * (points + stations * periods) * types * problem.demand.itemsize
    return _COPIES_TO_TEST * (points + stations) * types * 8


def _require_room(count: int, problem: Problem, allocates: bool) -> None:
    each, available = memory_of_each(problem, allocates), memory_available(None)
    if count * each > available:
        raise InputError(
            f"[scenarios]: {count:,} scenarios need about {count * each / 2**30:,.1f} GiB, but "
            f"there are {available / 2**30:,.1f} GiB. Use fewer scenarios, or a wider "
            "demand.spacing."
        )
