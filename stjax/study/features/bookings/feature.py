"""Pose the choice of one station for each area, and say what it costs."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from stjax.io.errors import listing
from stjax.io.notes import note
from stjax.report import words
from stjax.study.feature import Assessment, Feature, ResultFile, Review
from stjax.study.features.bookings import BookingsSection
from stjax.study.features.bookings.decision import NONE, OneStation, certificate
from stjax.study.features.bookings.search import Ending
from stjax.study.inputs.parts import StudyInputs
from stjax.study.inputs.rules import by_type
from stjax.study.results.solved import PlanTotals, SolvedStudy
from stjax.study.results.summary import summary_lines
from stjax.study.results.unserved import find_reasons
from stjax.study.study import PosedStudy
from stjax.sweeps.decisions import Decision, solution_of


class BookingsFeature(Feature):
    files = (
        ResultFile(
            "assignments.csv",
            'A row for each area, or with `"area_and_type"` for each area and type.',
            {
                "station": "Its one station. It is empty if the area can reach none that opens.",
                "demand, served": "Its totals.",
                "fits": "Whether all of it is served.",
            },
            sheet=True,
        ),
        ResultFile(
            "summary.json",
            entries={
                "one_station.loss": "`upper_bound` less `welfare`. That bound, and so the `gap`, "
                "covers every plan, even one that splits areas.",
                "one_station.split": "`served`, `spatial_cost`, `temporal_cost` and `welfare` of "
                "the best plan that may split areas.",
                "one_station.unfit": "The ids of the areas that are not served in full.",
                "one_station.status, one_station.message": "`converged` or `time_limit`. The plan "
                "is feasible and the gap true with either.",
            },
        ),
    )

    def __init__(self, section: BookingsSection, inputs: StudyInputs) -> None:
        self.section, self.by_type = section, section.one_station == "area_and_type"
        # An area has this many districts. With one for each type, each type has its own layer.
        self.each = len(inputs.config.types) if self.by_type else 1

    def pose(self, study: PosedStudy) -> PosedStudy:
        areas, config = study.area_of_point, study.config
        districts = areas * self.each + np.arange(len(areas)) * self.each // len(areas)
        unpriced = (j for j, kind in enumerate(config.types.values()) if kind.reward is None)
        decision = OneStation(
            rest=study.decision,
            districts=districts,
            given=self._booked_stations(study),
            settings=study.settings,
            section=self.section,
            unpriced=next(unpriced, None) if config.reward == "serve_all" else None,
        )
        return study.replace(decision=decision)

    def review(self, study: PosedStudy, review: Review) -> None:
        review.facts["Bookings"] = (
            f"one station for each {self.section.one_station.replace('_', ' ')}"
        )
        problem = study.problem
        places = np.asarray(problem.demand, float) @ by_type(study.config, "duration")
        largest = np.asarray(problem.capacity, float).sum(1).max()
        needed = np.bincount(_one_station(study.decision).districts, places)
        if not study.allocation and (big := np.flatnonzero(needed > largest * (1 + 1e-6))).size:
            ids = listing(study.area_ids[k] for k in np.unique(big // self.each))
            review.cautions.append(f"Area {ids} is too large for any one station.")

    def complete(self, plan: SolvedStudy) -> SolvedStudy:
        """Judge by all trips why people are left out, since the solved problem has only one."""
        every_trip = plan.solution.problem.replace(spatial_cost=plan.study.problem.spatial_cost)
        held = 0 if plan.study.standing is None else plan.study.standing.held
        return dataclasses.replace(
            plan, reasons=find_reasons(every_trip, (plan.unserved - held).clip(min=0))
        )

    def assess(self, plan: SolvedStudy, found: Assessment) -> None:
        assignment, summary = _one_station(plan.decision).found, found.summary
        _certify(found, float(assignment.split.upper_bound) + plan.settled.welfare)
        found.tables["assignments"] = table = self._assignments(plan, found.tables["unserved"])
        unfit = table.loc[~table["fits"]].drop_duplicates("area")
        totals = np.add(PlanTotals.of(solution_of(assignment.split)), plan.settled)
        split, ending = PlanTotals._make(totals.tolist()), assignment.ending
        summary["one_station"] = {
            "status": ending.name.lower(),
            "message": ending.message,
            "loss": summary["upper_bound"] - summary["welfare"],
            "split": split._asdict(),
            "unfit": unfit["area"].tolist(),
        }
        left_out = words.amount(max(split.served - summary["served"], 0), summary["demand"])
        found.variables["one_station_effect"] = effect = _effect(summary, left_out)
        caution = f". {ending.message}" * (ending != Ending.CONVERGED)
        found.lines.append(("Areas", f"one station each, which {effect}{caution}"))
        if len(unfit):
            fate = "are not served in full" if left_out == "0" else "do not fit"
            names = listing(unfit["area_name"])
            found.why_unserved += f" With one station each, these areas {fate}: {names}."

    def _booked_stations(self, study: PosedStudy) -> Int[np.ndarray, " districts"]:
        """The station at which most of a district's bookings stand."""
        given = np.full(len(study.area_ids) * self.each, NONE)
        if study.standing is None:
            return given
        kept = study.standing.kept
        district = kept.area * self.each + kept.type * self.by_type
        (district, station), pair = np.unique([district, kept.station], axis=1, return_inverse=True)
        order = np.argsort(np.bincount(pair.ravel(), kept.people), kind="stable")
        given[district[order]] = station[order]
        if (divided := np.unique(district[given[district] != station] // self.each)).size:
            note(
                f"The standing bookings of area {listing(study.area_ids[k] for k in divided)} are "
                "at several stations. They stay, and new ones go to the station that has most."
            )
        return given

    def _assignments(self, plan: SolvedStudy, unserved: pd.DataFrame) -> pd.DataFrame:
        station = _one_station(plan.decision).found.station
        area, kind = np.divmod(np.arange(len(station)), self.each)
        keys = {"area": area} | ({"type": kind} if self.by_type else {})
        demand, served = (
            plan.by_area(mass).reshape(len(station), -1).sum(1)
            for mass in (plan.demand, plan.catchments.served_at_point)
        )
        table = plan.table(**keys, station=station, demand=demand, served=served)
        table.loc[station == NONE, ["station", "station_name"]] = ""
        rows, short = (each.set_index(list(keys)).index for each in (table, unserved))
        return table.assign(fits=~rows.isin(short))


def _one_station(decision: Decision) -> OneStation:
    assert isinstance(decision, OneStation)
    return decision


def _certify(found: Assessment, bound: float) -> None:
    """State the certificate against a bound on all plans, whatever their stations."""
    summary, whole = found.summary, found.summary["bookings"]
    stated, cost = summary_lines(summary), summary["spatial_cost"] + summary["temporal_cost"]
    summary |= certificate(summary["welfare"], bound, cost)
    bound = summary["upper_bound"]
    whole |= {"loss": max(bound - whole["welfare"], 0.0), "whole_bound": bound}
    restated = dict(summary_lines(summary))
    found.lines[:] = [
        (label, restated[label] if (label, text) in stated else text) for label, text in found.lines
    ]


def _effect(summary: dict[str, Any], left_out: str) -> str:
    """What the rule does, against the best plan that may split areas."""
    split = summary["one_station"]["split"]
    if left_out != "0":
        return f"leaves out {left_out} more {summary['units']['mass']}"
    before, after = (each["spatial_cost"] + each["temporal_cost"] for each in (split, summary))
    if after <= before * (1 + 5e-5):
        return "adds nothing to the cost of travel and waiting"
    rise = f"{after / before - 1:.2%}" if before > 0 else words.number(after)
    return f"adds {rise} to the cost of travel and waiting"


FEATURE = BookingsFeature
