"""Measure the travel and waiting of a plan, in the units of its inputs."""

import numpy as np
import pandas as pd

from stjax.analysis.access import Access
from stjax.report import words
from stjax.report.scene import Picture
from stjax.solvers.solution import Solution
from stjax.study.feature import Assessment, Feature, ResultFile
from stjax.study.features.access import AccessSection
from stjax.study.features.access.coverage import coverage_table, milestones, shares_so_far
from stjax.study.inputs.parts import StudyInputs
from stjax.study.results.drawn import each_place_once
from stjax.study.results.headings import units_of
from stjax.study.results.measures import measure_access, starts_of_waiting
from stjax.study.results.page import top_rows
from stjax.study.results.solved import SolvedStudy
from stjax.study.results.tables import ratio
from stjax.study.study import PosedStudy
from stjax.sweeps.table import Row, columns_by

_MOST_GROUPS, _WORST_AREAS = 60, 10  # in the report
_KINDS = ("travel", "waiting")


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
                "travel_max, waiting_max": "The longest.",
            },
            sheet=True,
        ),
        ResultFile(
            "access_by_area.csv",
            "The same for each area.",
            {"group": "Its value in the column `access.group`, if that is given."},
            sheet=True,
        ),
        ResultFile("access_by_group.csv", "The same for each `group`, if any.", sheet=True),
        ResultFile(
            "coverage.csv",
            "A row for each type and period.",
            {
                "served": "Those who are served in it, or have their first visit.",
                "served_so_far, share_so_far": "Those served by its end, and their share of the "
                "type's demand.",
            },
            sheet=True,
        ),
        ResultFile("types.csv", entries={"preferred": "When its wait begins, on the time axis."}),
        ResultFile("summary.json", entries={"access": "The same over everyone."}),
    )

    def __init__(self, section: AccessSection, inputs: StudyInputs) -> None:
        self.section, self.is_free = section, inputs.config.spatial_cost.scale == 0
        self.groups = None if section.group is None else _read_groups(section.group, inputs)

    def pose(self, study: PosedStudy) -> PosedStudy:
        return study.replace(area_groups=self.groups)

    def measure(self, study: PosedStudy, solution: Solution) -> Row:
        measured = measure_access(study, solution)
        overall, by_type = self._overall(measured), self._table(measured, None)
        row = {name: value for name, value in overall.items() if name not in ("demand", "served")}
        row |= columns_by("type", study.type_ids, {name: by_type[name] for name in row})
        if self.groups is not None:
            names, by_group = self._by_group(measured)
            coverage = ratio(by_group["served"], by_group["demand"])
            row |= columns_by("group", list(names), by_group | {"coverage": coverage})
        return row

    def assess(self, plan: SolvedStudy, found: Assessment) -> None:
        study, measured = plan.study, measure_access(plan.study, plan.solution)
        types, areas = np.arange(len(study.type_ids)), np.arange(len(study.area_ids))
        by_area = plan.table(area=areas, **self._table(measured, areas))
        found.tables["access_by_type"] = plan.table(type=types, **self._table(measured, None))
        found.tables["access_by_area"] = by_area
        if self.groups is not None:
            names, by_group = self._by_group(measured)
            found.tables["access_by_group"] = pd.DataFrame({"group": names, **by_group})
            found.add_columns("access_by_area", group=self.groups)
        found.summary["access"] = self._overall(measured)
        found.add_columns("types", preferred=starts_of_waiting(study)[:, 0])

        units = units_of(study.config)
        trip, wait = (words.number(found.summary["access"][f"{kind}_mean"]) for kind in _KINDS)
        means = f"a trip of {trip} {units['travel']} and a wait of {wait} {units['waiting']}"
        found.lines.insert(1, ("Per head", means))
        for kind in _KINDS if study.point_xy is not None else ():
            values = by_area[f"{kind}_mean"].to_numpy()[each_place_once(plan).study.area_of_point]
            if np.isfinite(values).any():
                data = {"kind": kind, "unit": units[kind], "values": values}
                title = f"Mean {kind} by area"
                found.pictures.append(Picture(kind, title, f"{kind}.png", self.figure, data))
        found.tables["coverage"], shares = coverage_table(plan), shares_so_far(plan)
        draw, title = f"{self.figure}_coverage", "Share served by each date"
        found.pictures.append(
            Picture("coverage", title, "coverage.png", draw, {"shares": shares}, 1)
        )
        found.variables["milestones"] = milestones(plan)
        found.variables |= {"most_groups": _MOST_GROUPS, "worst_areas": _worst_areas(by_area)}

    def _table(self, measured: Access, by: np.ndarray | None) -> dict[str, np.ndarray]:
        section = self.section
        columns = measured.table(by, travel_within=section.travel, waiting_within=section.waiting)
        if self.is_free:  # costs of zero say nothing about the trips
            columns |= {k: v * np.nan for k, v in columns.items() if k.startswith("travel")}
        return columns

    def _overall(self, measured: Access) -> dict[str, float]:
        return {k: float(v[0]) for k, v in self._table(measured, np.zeros(1, int)).items()}

    def _by_group(self, measured: Access) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        names, members = np.unique(np.array(self.groups, object), return_inverse=True)
        return names, self._table(measured, members)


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


def _worst_areas(areas: pd.DataFrame) -> dict[str, pd.DataFrame]:
    areas = areas.sort_values("demand", ascending=False, kind="stable")  # to break ties
    measures = {
        "the longest trips": areas["travel_mean"],
        "the longest waits": areas["waiting_mean"],
        "the smallest share served": (1 - areas["served"] / areas["demand"]).round(3),
    }
    return {name: top_rows(areas, badness, _WORST_AREAS) for name, badness in measures.items()}


FEATURE = AccessFeature
