"""One station for each district, as a decision around those that choose stations or capacity."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Self, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from stjax.analysis import host
from stjax.design.allocate import Allocation
from stjax.kernels.choice import Scalar
from stjax.model.problem import Problem
from stjax.model.sparse import SparseCost
from stjax.runtime.memory import Workload
from stjax.solvers.certificate import relative_gap
from stjax.solvers.options import Settings
from stjax.study.features.bookings import BookingsSection
from stjax.study.features.bookings.options import Pairings, find_options
from stjax.study.features.bookings.program import Model
from stjax.study.features.bookings.search import Ending, choose
from stjax.sweeps.decisions import Answer, Decision, Purchase, Solve, Totals, solution_of

NONE = -1
"""The station of a district that has none."""

_FEW_OPTIONS, _TOLERANCE = 500, 0.005
# Under "serve_all" one more unit must be worth moving whole districts for: this many dearest units.
_OUTWEIGHS = 1e5


@dataclasses.dataclass(frozen=True, eq=False)
class Assignment:
    """What the search found."""

    station: Int[np.ndarray, " districts"]
    ending: Ending
    split: Answer
    """The best plan that may split districts. Its bound covers every assignment."""


class OneStation(Decision):
    """Each district's station is chosen for the problem's own demand. `rest` then plans with it."""

    is_one_solve: ClassVar[bool] = False
    searches: ClassVar[bool] = True

    rest: Decision
    districts: Int[np.ndarray, " points"]
    given: Int[np.ndarray, " districts"]
    """The station that a district must have, or `NONE`."""
    settings: Settings
    section: BookingsSection = eqx.field(static=True)
    unpriced: int | None = eqx.field(static=True)
    """A type whose reward is that of `"serve_all"`."""
    _found: Assignment | None = eqx.field(static=True, default=None)

    @property
    def found(self) -> Assignment:
        assert self._found is not None
        return self._found

    @property
    def objective_name(self) -> str:
        return self.rest.objective_name

    def workload(self, problem: Problem) -> Workload:
        return self.rest.workload(problem)._replace(
            matrix=not isinstance(problem.spatial_cost, SparseCost)
        )

    def search(self, problem: Problem, progress: Callable[[str], object]) -> Self:
        def solve(decision: Decision, problem: Problem, *, watched: bool = True) -> Answer:
            return decision.solve(problem, **self.settings | Settings(throw=False))

        rest = self.rest.search(problem, progress)
        split, _ = rest.plan(problem, solve)
        purchase = rest if isinstance(rest, Purchase) else None
        problem = problem if purchase else solution_of(split).problem
        net_reward = host.rewards(problem) - host.payable(solution_of(split).eta)
        options = find_options(problem, net_reward, self.districts, self.given)
        station, ending = np.full(len(self.given), NONE), Ending.CONVERGED
        if options.mass.any():
            model = Model(problem, purchase, options, self._reward(problem, options))
            gap = self.section.tolerance
            gap = _TOLERANCE * (len(options.mass) > _FEW_OPTIONS) if gap is None else gap
            chosen, ending = choose(model, net_reward, gap, self.section.time_limit, progress)
            options = options.where(chosen)
        station[options.district] = options.station
        return dataclasses.replace(self, rest=rest, _found=Assignment(station, ending, split))

    def solve(self, problem: Problem, **settings: Unpack[Settings]) -> Answer:
        return self.rest.solve(self._assigned(problem), **settings)

    def plan(self, problem: Problem, solve: Solve) -> tuple[Answer, Allocation | None]:
        return self.rest.plan(self._assigned(problem), solve)

    def objective(self, answer: Answer) -> Scalar:
        return self.rest.objective(answer)

    def totals(self, answer: Answer) -> Totals:
        totals, found = self.rest.totals(answer), self.found
        if solution_of(answer).welfare.ndim == 0:  # the split plan is no bound on other demands
            bound, welfare = self.rest.totals(found.split)["upper_bound"], self.objective(answer)
            cost = totals["spatial_cost"] + totals["temporal_cost"]
            totals |= certificate(float(welfare), float(bound), float(cost))
        if answer.converged and found.ending != Ending.CONVERGED:
            totals |= {"status": found.ending, "message": found.ending.message}
        return totals

    def _reward(self, problem: Problem, options: Pairings) -> np.ndarray:
        reward = host.rewards(problem)
        if self.unpriced is None:
            return reward
        dearest = options.travel.max() + host.payable(problem.temporal_cost).max()
        return reward + _OUTWEIGHS * dearest * (reward >= reward[self.unpriced])

    def _assigned(self, problem: Problem) -> Problem:
        """The problem in which every trip to another station is forbidden."""
        cost, own = problem.spatial_cost, self.found.station[self.districts]
        if isinstance(cost, SparseCost):
            own = jnp.asarray(own)[cost.points]
            costs = jnp.where((own == cost.stations) | (own == NONE), cost.costs, jnp.inf)
            return eqx.tree_at(lambda p: p.spatial_cost.costs, problem, costs)
        allowed = (own[:, None] == np.arange(problem.shape.stations)) | (own[:, None] == NONE)
        costs = jnp.where(allowed, problem.spatial_rows(slice(None)), jnp.inf)
        return eqx.tree_at(lambda p: p.spatial_cost, problem, costs)


def certificate(welfare: float, bound: float, cost: float) -> dict[str, float]:
    bound = max(bound, welfare)
    gap = float(relative_gap(bound - welfare, abs(welfare), cost))
    return {"welfare": welfare, "upper_bound": bound, "gap": gap}
