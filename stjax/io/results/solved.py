"""A solved study, with everything that is derived from it for the result folder."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from stjax.analysis.areas import Catchments, by_area, catchments
from stjax.analysis.policies import Outcome, compare_policies
from stjax.analysis.pricing import Audit, audit_slots
from stjax.analysis.rounding import Bookings, whole_bookings
from stjax.analysis.sensitivity import Sensitivities, sensitivities
from stjax.analysis.slots import SlotMenu, slot_menu
from stjax.design.allocate import Allocation
from stjax.io.study.study import Study
from stjax.solvers.solution import Solution


@dataclass(frozen=True, eq=False, kw_only=True)
class SolvedStudy:
    """Arrays are on the host. `capacity` is what the allocation chose, if there was one."""

    study: Study
    solution: Solution
    allocation: Allocation | None
    demand: Float[np.ndarray, "points types"]
    capacity: Float[np.ndarray, "stations periods"]
    schedule: Float[np.ndarray, "stations types periods"]
    catchments: Catchments
    marginal: Sensitivities
    slots: SlotMenu
    audit: Audit
    bookings: Bookings
    policies: tuple[Outcome, ...]

    @property
    def unserved(self) -> Float[np.ndarray, "points types"]:
        """Demand that the plan leaves out."""
        return (self.demand - self.catchments.served_at_point).clip(min=0)

    def by_area(
        self, values: Float[np.ndarray, "points types"]
    ) -> Float[np.ndarray, "areas types"]:
        """Sum over the points of each of the study's areas."""
        return by_area(values, self.study.area_of_point, len(self.study.area_ids))


def analyse(study: Study, result: Solution | Allocation, **options: Any) -> SolvedStudy:
    """Analyse the result of solving `study`. `options` go to any further `stjax.solve`."""
    solution = result.solution if isinstance(result, Allocation) else result
    areas = study.area_of_point.astype(np.int64)
    slots = slot_menu(solution, edges=study.period_edges)
    compare = study.config.compare_policies
    return SolvedStudy(
        study=study,
        solution=solution,
        allocation=result if isinstance(result, Allocation) else None,
        demand=np.asarray(solution.problem.demand, float),
        capacity=np.asarray(solution.problem.capacity, float),
        schedule=np.asarray(solution.schedule, float),
        catchments=catchments(solution, areas),
        marginal=jax.device_get(sensitivities(result)),
        slots=slots,
        audit=audit_slots(solution, slots),
        bookings=whole_bookings(solution, areas=areas, **options),
        policies=compare_policies(solution, tolerance=options.get("tolerance")) if compare else (),
    )
