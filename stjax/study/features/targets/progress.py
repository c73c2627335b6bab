"""How far standing bookings and a plan go towards each target."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from stjax.analysis import host
from stjax.analysis.areas import by_area, catchments
from stjax.design.targets import MergedSolution
from stjax.solvers.solution import Solution
from stjax.study.features.targets.reading import Goal
from stjax.study.study import PosedStudy

ByArea = Float[np.ndarray, "areas types"]

_TRACE = 1e-5  # of what is needed; a smaller shortfall is the solver's error


def progress(study: PosedStudy, solution: Solution, goals: Sequence[Goal]) -> list[pd.DataFrame]:
    """The rows of `targets.csv`, for each target."""
    assert isinstance(solution, MergedSolution)
    areas = study.area_of_point.astype(np.int64)
    demand = by_area(np.asarray(solution.problem.demand, float), areas, len(study.area_ids))
    flows, schedule = catchments(solution.parts, areas), np.asarray(solution.parts.schedule, float)
    so_far = host.ratio(schedule.cumsum(axis=2), schedule.sum(axis=2, keepdims=True))

    def rows(goal: Goal) -> pd.DataFrame:
        taken, served = _settled(study, goal)
        timely = flows.served * so_far[flows.station, flows.type, goal.last]
        np.add.at(served, (flows.area, solution.origin[flows.type]), timely)
        return _table(study, goal, taken + demand, served)

    return list(map(rows, goals))


def _table(study: PosedStudy, goal: Goal, demand: ByArea, served: ByArea) -> pd.DataFrame:
    area, kind = (x.ravel() for x in np.meshgrid(range(len(demand)), goal.types, indexing="ij"))
    labels: dict[str, Any] = {"target": goal.id, "by": study.period_labels[goal.last]}
    labels |= dict.fromkeys(("group", "area", "type", "area_name", "type_name"), "")
    row = np.zeros_like(area)
    if goal.section.within == "group":
        labels["group"], group = groups_of(study)
        row = group[area]
    elif goal.section.within == "area":
        row = np.arange(len(area))
        for axis, index in {"area": area, "type": kind}.items():
            labels[axis] = np.array(getattr(study, f"{axis}_ids"), object)[index]
            labels[f"{axis}_name"] = np.array(getattr(study, f"{axis}_names"), object)[index]
    total, timely = (np.bincount(row, x[area, kind]) for x in (demand, served))
    needed = goal.section.share * total
    short = np.where(needed - timely > _TRACE * needed, needed - timely, 0.0)
    numbers = {"demand": total, "needed": needed, "served": timely, "shortfall": short}
    return pd.DataFrame(labels | numbers | {"target_name": goal.name})


def groups_of(study: PosedStudy) -> tuple[np.ndarray, np.ndarray]:
    """The names of the groups, and the number of each area's."""
    groups = study.area_groups or ("",) * len(study.area_ids)
    return np.unique(np.array(groups, object), return_inverse=True)


def _settled(study: PosedStudy, goal: Goal) -> tuple[ByArea, ByArea]:
    """The demand that was taken out of the problem, and those of it who are served in time."""
    shape = len(study.area_ids), len(study.type_ids)
    timely = np.zeros(shape)
    if (standing := study.standing) is None:
        return np.zeros(shape), timely
    for booked in (standing.past, standing.kept):
        np.add.at(timely, (booked.area, booked.type), booked.people * (booked.period <= goal.last))
    taken = np.asarray(study.whole.demand, float) - np.asarray(study.problem.demand)
    return by_area(taken, study.area_of_point, shape[0]), timely


def still_owed(study: PosedStudy, goal: Goal) -> Float[np.ndarray, "points types"] | None:
    """What standing bookings leave a target to ask of the other demand, beyond its share."""
    if study.standing is None:
        return None
    areas, (taken, timely) = study.area_of_point, _settled(study, goal)
    left = np.asarray(study.problem.demand, float)
    weight = np.where(by_area(left, areas, len(taken))[areas] > 0, left, 1)
    weight /= by_area(weight, areas, len(taken))[areas]
    return weight * (goal.section.share * taken - timely)[areas]
