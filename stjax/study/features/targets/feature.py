"""Pose the targets, and say how nearly they are met and what they cost."""

import datetime as dt
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from stjax.analysis import host
from stjax.analysis.areas import by_area, catchments
from stjax.design.targets import MergedSolution, Target, Targets
from stjax.io.errors import InputError, gather, suggestion
from stjax.io.sections import as_tuple
from stjax.io.tables.timeline import Timeline, containing
from stjax.model.resources import exchange_rate
from stjax.report import words
from stjax.solvers.solution import Solution
from stjax.study.feature import Assessment, Feature, ResultFile, Review
from stjax.study.features.targets import TargetSection
from stjax.study.features.targets.decision import TargetsFirst
from stjax.study.inputs.parts import StudyInputs
from stjax.study.results.headings import units_of
from stjax.study.results.measures import BRIEF, in_brief
from stjax.study.results.solved import SolvedStudy
from stjax.study.study import PosedStudy
from stjax.sweeps.decisions import solution_of
from stjax.sweeps.table import Row, columns_by

ByArea = Float[np.ndarray, "areas types"]

_TRACE = 1e-5  # of what is needed; a smaller shortfall is the solver's error
_WORST = 10  # shortfalls in the report


class Goal(NamedTuple):
    """A target of the config."""

    id: str
    section: TargetSection
    types: tuple[int, ...]
    last: int

    @property
    def name(self) -> str:
        return self.section.name or self.id


class TargetsFeature(Feature):
    files = (
        ResultFile(
            "targets.csv",
            "A row for each `target`, and for each `group`, or each area and type, that it is "
            "within. The columns that do not apply are empty.",
            {
                "by": "The last period that counts.",
                "demand, needed": "The demand, and the target's share of it.",
                "served, shortfall": "Those who are served by then, and how many too few that is.",
            },
            sheet=True,
        ),
        ResultFile(
            "summary.json",
            entries={
                "targets.NAME": "Whether it is `met`, and the totals of `needed` and `shortfall`.",
                "price_of_fairness.with_targets, price_of_fairness.without_targets": f"{BRIEF} of "
                "each plan, and its `welfare`, `spatial_cost` and `temporal_cost` without standing "
                "bookings.",
                "welfare, upper_bound": "They leave the targets' bonuses out. The bound holds for "
                "every plan that meets the targets as nearly.",
            },
        ),
    )

    def __init__(self, section: dict[str, TargetSection], inputs: StudyInputs) -> None:
        self.goals: list[Goal] = list(
            gather(*(partial(_read, *x, inputs) for x in section.items()))
        )

    def pose(self, study: PosedStudy) -> PosedStudy:
        problem = study.problem

        def array(values: Any) -> jax.Array:
            return jax.device_put(np.asarray(values, problem.demand.dtype))

        def target(goal: Goal) -> Target:
            share, owed = goal.section.share, _owed(study, goal)
            owed = None if owed is None else array(owed)
            return Target(array(share), goal.types, goal.last, goal.section.within, owed)

        names, group = _groups(study)
        each = tuple(map(target, sorted(self.goals, key=lambda goal: goal.section.share)))
        member = array(group[study.area_of_point, None] == np.arange(len(names)))
        divided, _ = Targets(each, member, array(0)).pose(problem)
        # Meeting a target for one more unit may turn others away, and move a chain of the rest.
        reward, chain = host.rewards(problem), abs(float(divided.full_service_reward()))
        rate = float(exchange_rate(problem.resources, problem.visits, problem.duration))
        bonus = 2 * (rate * reward.max(initial=0) - reward.min(initial=0) + chain)
        targets = Targets(each, member, array(bonus))
        first = partial(TargetsFirst, targets)
        return study.replace(decision=first(study.decision), keeping=first)

    def review(self, study: PosedStudy, review: Review) -> None:
        review.facts["Targets"] = "; ".join(_in_words(study, goal) for goal in self.goals)

    def measure(self, study: PosedStudy, solution: Solution) -> Row:
        totals = [table["shortfall"].sum() for table in self._progress(study, solution)]
        return columns_by(
            "target", [goal.id for goal in self.goals], {"shortfall": np.array(totals)}
        )

    def assess(self, plan: SolvedStudy, found: Assessment) -> None:
        study, tables = plan.study, self._progress(plan.study, plan.solution)
        found.tables["targets"] = table = pd.concat(tables, ignore_index=True)
        found.summary["targets"] = summary = {
            goal.id: {"met": not own["shortfall"].any()}
            | {name: float(own[name].sum()) for name in ("needed", "shortfall")}
            for goal, own in zip(self.goals, tables, strict=True)
        }
        assert isinstance(plan.decision, TargetsFirst)
        plan.runner.say("Solving without the targets")
        free = solution_of(plan.decision.rest.plan(study.problem, plan.runner.solve)[0])
        plans = {"with_targets": plan.solution, "without_targets": free}
        totals = "welfare", "spatial_cost", "temporal_cost"
        found.summary["price_of_fairness"] = both = {
            key: in_brief(study, own) | {name: float(getattr(own, name)) for name in totals}
            for key, own in plans.items()
        }
        found.variables |= {
            "goals": [
                {"name": goal.name, "words": _in_words(study, goal), **summary[goal.id]}
                for goal in self.goals
            ],
            "fairness": words.contrast(*both.values(), units_of(study.config)),
            "fairness_units": units_of(study.config),
            "worst_shortfalls": table[table["shortfall"] > 0].nlargest(_WORST, "shortfall"),
        }
        for goal in self.goals:
            short = f"short by {words.number(summary[goal.id]['shortfall'])}"
            found.lines.append(
                ("Target", f"{goal.name}: {'met' if summary[goal.id]['met'] else short}")
            )
        if not all(each["met"] for each in summary.values()):
            found.variables["misses_a_target"] = True

    def _progress(self, study: PosedStudy, solution: Solution) -> list[pd.DataFrame]:
        """The rows of `targets.csv`, for each target."""
        assert isinstance(solution, MergedSolution)
        areas, (names, group) = len(study.area_ids), _groups(study)
        demand = by_area(np.asarray(solution.problem.demand, float), study.area_of_point, areas)
        flows = catchments(solution.parts, study.area_of_point.astype(np.int64))
        schedule = np.asarray(solution.parts.schedule, float)
        so_far = host.ratio(schedule.cumsum(axis=2), schedule.sum(axis=2, keepdims=True))
        tables = []
        for goal in self.goals:
            whole, served = (x.copy() for x in _settled(study, goal))
            timely = flows.served * so_far[flows.station, flows.type, goal.last]
            np.add.at(served, (flows.area, solution.origin[flows.type]), timely)
            area, kind = (x.ravel() for x in np.meshgrid(range(areas), goal.types, indexing="ij"))
            labels = dict.fromkeys(("group", "area", "type", "area_name", "type_name"), "")
            row = {"all": 0 * area, "group": group[area], "area": np.arange(len(area))}
            if (within := goal.section.within) == "group":
                labels["group"] = names
            elif within == "area":
                for axis, index in {"area": area, "type": kind}.items():
                    labels[axis] = np.array(getattr(study, f"{axis}_ids"), object)[index]
                    labels[f"{axis}_name"] = np.array(getattr(study, f"{axis}_names"), object)[
                        index
                    ]
            total, served = (
                np.bincount(row[within], x[area, kind]) for x in (whole + demand, served)
            )
            needed = goal.section.share * total
            short = np.where(needed - served > _TRACE * needed, needed - served, 0.0)
            numbers = {"demand": total, "needed": needed, "served": served, "shortfall": short}
            about = {
                "target": goal.id,
                "target_name": goal.name,
                "by": study.period_labels[goal.last],
            }
            tables.append(pd.DataFrame(about | labels | numbers))
        return tables


def _read(key: str, section: TargetSection, inputs: StudyInputs) -> Goal:
    name, types = f"targets.{key}", list(inputs.config.types)
    known = dict(zip(inputs.type_index().names, types, strict=True)) | {k: k for k in types}
    for kind in (kind for kind in as_tuple(section.types) if kind not in known):
        raise InputError(f"{name}.types names {kind!r}, which is no type.{suggestion(kind, types)}")
    if section.within == "group" and inputs.config.access.group is None:
        raise InputError(f'{name}.within is "group", so name the column of groups in access.group.')
    named = sorted({types.index(known[kind]) for kind in as_tuple(section.types) or types})
    return Goal(
        key, section, tuple(named), _last_period(f"{name}.by", section.by, inputs.timeline())
    )


def _last_period(key: str, by: float | dt.date | None, timeline: Timeline) -> int:
    if by is None:
        return len(timeline) - 1
    if isinstance(by, int | float):
        if by % 1:
            raise InputError(f"{key} is {by:g}, but a period's number is whole.")
        first = last = int(by) - 1
    else:
        step = timeline.time.step
        first = last = int(containing(np.array(timeline.offset(by, key) / step)))
        if not isinstance(by, dt.datetime):
            last = (
                -int(containing(np.array(-timeline.offset(by + dt.timedelta(1), key) / step))) - 1
            )
    if last < 0 or first >= len(timeline):
        span = f"{timeline.labels[0]} to {timeline.labels[-1]}"
        shown = f"{by:g}" if isinstance(by, float) else by
        raise InputError(f"{key} is {shown}, which is outside the study's periods, {span}.")
    return min(last, len(timeline) - 1)


def _groups(study: PosedStudy) -> tuple[np.ndarray, np.ndarray]:
    """The names of the groups, and the number of each area's."""
    groups = study.area_groups or ("",) * len(study.area_ids)
    return np.unique(np.array(groups, object), return_inverse=True)


def _settled(study: PosedStudy, goal: Goal) -> tuple[ByArea, ByArea]:
    """The demand that was taken out of the problem, and those of it who are served in time."""
    shape = len(study.area_ids), len(study.type_ids)
    timely = np.zeros(shape)
    if (standing := study.standing) is None:
        return timely, timely
    for booked in (standing.past, standing.kept):
        np.add.at(timely, (booked.area, booked.type), booked.people * (booked.period <= goal.last))
    taken = np.asarray(study.whole.demand, float) - np.asarray(study.problem.demand)
    return by_area(taken, study.area_of_point, shape[0]), timely


def _owed(study: PosedStudy, goal: Goal) -> Float[np.ndarray, "points types"] | None:
    """What standing bookings leave a target to ask of the other demand, beyond its share."""
    if study.standing is None:
        return None
    areas, (taken, timely) = study.area_of_point, _settled(study, goal)
    left = np.asarray(study.problem.demand, float)
    weight = np.where(by_area(left, areas, len(taken))[areas] > 0, left, 1)
    weight /= by_area(weight, areas, len(taken))[areas]
    return weight * (goal.section.share * taken - timely)[areas]


def _in_words(study: PosedStudy, goal: Goal) -> str:
    section, dates = goal.section, study.period_dates
    who = words.series(study.type_names[j] for j in goal.types) if section.types else "everyone"
    if section.within == "area" and len(goal.types) > 1:
        who = f"each of {who}" if section.types else "each type"
    where = "" if section.within == "all" else f" in each {section.within}"
    when = (
        "the end"
        if section.by is None
        else "period " * (not dates) + study.period_labels[goal.last]
    )
    return f"{100 * section.share:.4g}% of {who}{where} by {when}"


FEATURE = TargetsFeature
