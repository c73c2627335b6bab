"""A config's targets, with their types and periods looked up."""

import datetime as dt
from typing import NamedTuple

import numpy as np

from stjax.io.errors import InputError, suggestion
from stjax.io.sections import as_tuple
from stjax.io.tables.timeline import Timeline, containing
from stjax.report import words
from stjax.study.features.targets import TargetSection
from stjax.study.inputs.parts import StudyInputs
from stjax.study.study import PosedStudy


class Goal(NamedTuple):
    """A target of the config."""

    id: str
    section: TargetSection
    types: tuple[int, ...]
    last: int

    @property
    def name(self) -> str:
        return self.section.name or self.id


def in_words(study: PosedStudy, goal: Goal) -> str:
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


def read_goal(key: str, section: TargetSection, inputs: StudyInputs) -> Goal:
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
