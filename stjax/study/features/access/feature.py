"""Measure the travel and waiting of a plan, in the units of its inputs."""

import dataclasses

import numpy as np
import pandas as pd

from stjax.analysis import host
from stjax.analysis.access import Access, access
from stjax.io.tables.timeline import Timeline
from stjax.report import words
from stjax.report.scene import Picture
from stjax.study.config import travel_unit
from stjax.study.feature import Assessment, Feature, ResultFile
from stjax.study.features.access import AccessSection
from stjax.study.inputs.costs import preferred_times, trip_lengths
from stjax.study.inputs.parts import StudyInputs
from stjax.study.results.page import top_rows
from stjax.study.results.solved import SolvedStudy
from stjax.study.study import PosedStudy

_MOST_GROUPS, _WORST_AREAS = 60, 10  # in the report


class AccessFeature(Feature):
    files = (
        ResultFile(
            "access_by_type.csv",
            "A row for each type. Travel and waiting are over those who are served.",
            {
                "demand, served": "Its totals.",
                "travel_mean, waiting_mean": "The mean.",
                "travel_median, waiting_median": "The least value that half do not exceed.",
                "travel_p90, waiting_p90": "The least value that nine in ten do not exceed.",
                "travel_within_X, waiting_within_X": "The share at or below each threshold X.",
            },
            sheet=True,
        ),
        ResultFile("access_by_area.csv", "The same for each area.", sheet=True),
        ResultFile("access_by_group.csv", "The same for each `group`, if any.", sheet=True),
        ResultFile("types.csv", entries={"preferred": "When its wait begins, on the time axis."}),
        ResultFile("summary.json", entries={"access": "The same over everyone."}),
    )

    def __init__(self, section: AccessSection, inputs: StudyInputs) -> None:
        self.section = section
        self.groups = None if section.group is None else _read_groups(section.group, inputs)

    def pose(self, study: PosedStudy) -> PosedStudy:
        return study.replace(area_groups=self.groups)

    def assess(self, plan: SolvedStudy, found: Assessment) -> None:
        study, config, measured = plan.study, plan.study.config, _measure(plan)
        within = {"travel_within": self.section.travel, "waiting_within": self.section.waiting}

        def table(by: np.ndarray | None) -> dict[str, np.ndarray]:
            columns = measured.table(by, **within)
            if config.spatial_cost.scale == 0:  # costs of zero say nothing about the trips
                columns |= {k: v * np.nan for k, v in columns.items() if k.startswith("travel")}
            return columns

        types, areas = np.arange(len(study.type_ids)), np.arange(len(study.area_ids))
        found.tables["access_by_type"] = plan.table(type=types, **table(None))
        found.tables["access_by_area"] = by_area = plan.table(area=areas, **table(areas))
        if self.groups is not None:
            names, members = np.unique(np.array(self.groups, object), return_inverse=True)
            found.tables["access_by_group"] = pd.DataFrame({"group": names, **table(members)})
        found.summary["access"] = {k: float(v[0]) for k, v in table(np.zeros(1, int)).items()}

        units = {"travel": travel_unit(config), "waiting": f"{config.time.unit}s"}
        found.add_columns("types", preferred=_preferred(study))
        trip, wait = (words.number(found.summary["access"][f"{kind}_mean"]) for kind in units)
        means = f"a trip of {trip} {units['travel']} and a wait of {wait} {units['waiting']}"
        found.lines.insert(1, ("Per head", means))
        for kind, unit in units.items():
            values = by_area[f"{kind}_mean"].to_numpy()[study.area_of_point]
            if study.point_xy is not None and np.isfinite(values).any():
                data, title = {"kind": kind, "unit": unit, "values": values}, f"Mean {kind} by area"
                found.pictures.append(Picture(kind, title, f"{kind}.png", self.figure, data))
        found.variables |= {"travel_unit": units["travel"], "most_groups": _MOST_GROUPS}
        found.variables["worst_areas"] = _worst_areas(by_area)


def _read_groups(name: str, inputs: StudyInputs) -> tuple[str, ...]:
    """From the demand table, or else from the table of shapes."""
    table, outlines = inputs.demand_table().areas.table, inputs.outlines()
    rows = range(len(table))
    if outlines and table.find(name) is None and outlines.table.find(name) is not None:
        geometry = inputs.area_geometry()
        assert geometry is not None
        table, rows = outlines.table, geometry.rows
    texts = table.texts(table.require(name, "access.group"), required=False)
    return tuple(texts[row] or "(none)" for row in rows)


def _preferred(study: PosedStudy) -> np.ndarray:
    """Each type's best time. With a table of costs, it is the first of its cheapest periods."""
    if study.config.temporal_cost.table is None:
        return preferred_times(study.config, Timeline(study.config.time))
    return study.period_edges[host.temporal_costs(study.whole).min(axis=0).argmin(axis=1)]


def _measure(plan: SolvedStudy) -> Access:
    """Waiting runs from a type's preferred time to the start of its period."""
    study, config, booked = plan.study, plan.study.config, None
    if (standing := study.standing) is not None:
        booked = (*standing.kept[:5], standing.travel / standing.kept.people)
    waiting = study.period_edges[:-1] - _preferred(study)[:, None]
    areas = study.area_of_point
    found = access(plan.solution, areas=areas, waiting=waiting.clip(min=0), booked=booked)
    length = trip_lengths(config.spatial_cost, found._journeys.length)
    journeys = found._journeys._replace(length=length, total=length * found._journeys.mass)
    return dataclasses.replace(found, demand=plan.by_area(plan.demand), _journeys=journeys)


def _worst_areas(areas: pd.DataFrame) -> dict[str, pd.DataFrame]:
    areas = areas.sort_values("demand", ascending=False, kind="stable")  # to break ties
    measures = {
        "the longest trips": areas["travel_mean"],
        "the longest waits": areas["waiting_mean"],
        "the smallest share served": (1 - areas["served"] / areas["demand"]).round(3),
    }
    return {name: top_rows(areas, badness, _WORST_AREAS) for name, badness in measures.items()}


FEATURE = AccessFeature
