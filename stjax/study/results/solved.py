"""A solved study, with everything that is derived from it for the result folder."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from stjax.analysis import host
from stjax.analysis.areas import Catchments, by_area, catchments, merge
from stjax.analysis.policies import Outcome, compare_policies
from stjax.analysis.pricing import Audit, audit_slots
from stjax.analysis.rounding import Bookings, whole_bookings
from stjax.analysis.sensitivity import Sensitivities, sensitivities
from stjax.analysis.slots import SlotMenu, slot_menu
from stjax.design.allocate import Allocation
from stjax.model.problem import Problem
from stjax.solvers.solution import Solution
from stjax.study.results.access import AccessTables, measure_access
from stjax.study.results.choice import Choice
from stjax.study.results.risk import Risk
from stjax.study.standing import Standing
from stjax.study.study import Study


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SolvedStudy:
    """Arrays are on the host. `capacity` is what a budget or a choice of stations left.

    Standing bookings are included, except in `solution`, `slots`, `audit`, `bookings` and
    `policies`, which are about what was left to plan.
    """

    study: Study
    solution: Solution
    allocation: Allocation | None
    choice: Choice | None = None
    risk: Risk | None = None
    demand: Float[np.ndarray, "points types"]
    capacity: Float[np.ndarray, "stations periods"]
    schedule: Float[np.ndarray, "stations types periods"]
    catchments: Catchments
    marginal: Sensitivities
    access: AccessTables
    slots: SlotMenu
    audit: Audit
    bookings: Bookings
    policies: tuple[Outcome, ...]

    @property
    def unserved(self) -> Float[np.ndarray, "points types"]:
        """Demand that the plan leaves out."""
        return (self.demand - self.catchments.served_at_point).clip(min=0)

    @property
    def used(self) -> Float[np.ndarray, "stations periods"]:
        """The capacity that the schedule takes."""
        return host.durations(self.solution.problem) @ self.schedule

    @property
    def shown_stations(self) -> Int[np.ndarray, " shown"]:
        """The stations that figures show: all, or those that were chosen if any was."""
        if self.choice is not None and self.choice.siting.open.any():
            return np.flatnonzero(self.choice.siting.open)
        return np.arange(len(self.capacity))

    def by_area(
        self, values: Float[np.ndarray, "points types"]
    ) -> Float[np.ndarray, "areas types"]:
        """Sum over the points of each of the study's areas."""
        return by_area(values, self.study.area_of_point, len(self.study.area_ids))


def analyse(
    study: Study,
    result: Solution | Allocation,
    *,
    choice: Choice | None = None,
    risk: Risk | None = None,
    **options: Any,
) -> SolvedStudy:
    """Analyse the result of solving `study`. `options` go to any further `stjax.solve`."""
    solution = result.solution if isinstance(result, Allocation) else result
    problem, areas = solution.problem, study.area_of_point.astype(np.int64)
    demand, capacity, schedule = (
        np.array(array, float) for array in (problem.demand, problem.capacity, solution.schedule)
    )
    flows, marginal = catchments(solution, areas), jax.device_get(sensitivities(result))
    if (standing := study.standing) is not None:
        kept, capacity = standing.kept, standing.capacity
        if choice is not None:
            capacity = capacity * choice.siting.open[:, None]
        demand += standing.at_points + standing.held
        np.add.at(schedule, (kept.station, kept.type, kept.period), kept.people)
        flows = _with_standing(flows, standing, problem, demand)
        served = schedule.sum((0, 2))
        marginal = dataclasses.replace(marginal, reward=served.sum(), reward_by_type=served)
    if risk is not None and risk.purchase is not None:
        marginal = dataclasses.replace(marginal, budget=risk.purchase.budget_value)
    slots = slot_menu(solution, edges=study.period_edges)
    compare = study.config.compare_policies
    return SolvedStudy(
        study=study,
        solution=solution,
        allocation=result if isinstance(result, Allocation) else None,
        choice=choice,
        risk=risk,
        demand=demand,
        capacity=capacity,
        schedule=schedule,
        catchments=flows,
        marginal=marginal,
        access=measure_access(study, solution, by_area(demand, areas, len(study.area_ids))),
        slots=slots,
        audit=audit_slots(solution, slots),
        bookings=whole_bookings(solution, areas=areas, **options),
        policies=compare_policies(solution, tolerance=options.get("tolerance")) if compare else (),
    )


def _with_standing(
    new: Catchments, standing: Standing, problem: Problem, demand: Float[np.ndarray, "points types"]
) -> Catchments:
    kept, journeys, sizes = standing.kept, standing.journeys, problem.shape[:3]
    paid = standing.travel * host.by_type(problem, problem.travel_weight)[kept.type]
    parts = [
        (np.ravel_multi_index(new[:3], sizes), new.served, new.spatial_cost),
        (np.ravel_multi_index(kept[:3], sizes), kept.people, paid),
    ]
    key, served, cost = merge(parts)

    # A point goes with its largest standing flow, unless more than that are newly served there.
    trips = journeys.point, kept.type[journeys.booking], kept.station[journeys.booking]
    trip, mass = merge([(np.ravel_multi_index(trips, sizes), journeys.mass)], [np.add])
    x, j, i = np.unravel_index(trip, sizes)
    largest, station = new.served_at_point.copy(), new.station_of_point.copy()
    np.maximum.at(largest, (x, j), mass)
    wins = mass == largest[x, j]
    station[x[wins], j[wins]] = i[wins]
    served_at_point = new.served_at_point + standing.at_points
    station[served_at_point < demand / 2] = -1
    station[demand == 0] = -2
    area, kind, at = np.unravel_index(key, sizes)
    return Catchments(area, kind, at, served, cost, served_at_point, station)
