"""Take the standing bookings out of the problem, and put them back into its plan."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float

from stjax.analysis import host
from stjax.analysis.areas import Catchments, merge
from stjax.io.errors import InputError
from stjax.io.tables.ids import OUTSIDE
from stjax.model.problem import Problem
from stjax.report import words
from stjax.study.feature import Assessment, Feature, ResultFile, Review
from stjax.study.features.booked import BookedSection
from stjax.study.features.booked.reading import Booked, read_booked, read_booked_table
from stjax.study.features.booked.standing import Standing, plan_around
from stjax.study.inputs.parts import StudyInputs
from stjax.study.results.solved import PlanTotals, SolvedStudy
from stjax.study.study import PosedStudy
from stjax.sweeps.decisions import Purchase

_STANDING = {"standing": "Those of `booked` whose earlier booking stands."}


class BookedFeature(Feature):
    files = (
        ResultFile("bookings.csv", entries={"status": "`past`, `standing` or `new`."}),
        ResultFile("stations.csv", entries=_STANDING),
        ResultFile("types.csv", entries=_STANDING),
        ResultFile(
            "conflicts.csv",
            "A row for each earlier booking that no longer fits.",
            {"count, reason": "How many of it, and why.", "row": "Its row in the file."},
            sheet=True,
        ),
        ResultFile(
            "summary.json",
            entries={
                "replanning.standing, replanning.new": "`served`, `spatial_cost`, `temporal_cost` "
                "and `welfare` of each part.",
                "replanning.past": "People booked before the first period. No other figure counts "
                "them.",
                "replanning.conflicts": "People whose booking no longer fits.",
                "replanning.held": "Those of them who were not planned again, and count as "
                "unserved.",
            },
        ),
    )

    def __init__(self, section: BookedSection, inputs: StudyInputs) -> None:
        self.replan, self.booked = section.replan, None
        if (table := read_booked_table(section, inputs.reader)) is not None:
            indexes = inputs.area_index(), inputs.type_index(), inputs.station_index()
            self.booked = read_booked(table, *indexes, inputs.timeline())

    def pose(self, study: PosedStudy) -> PosedStudy:
        if self.booked is None:
            return study.replace(features=tuple(f for f in study.features if f is not self))
        whole, purchase = study.problem, study.decision
        room = np.asarray(whole.capacity, float)
        if isinstance(purchase, Purchase):
            room = purchase.most(room)
        rest, standing = plan_around(whole, self.booked, study.area_of_point, room, self.replan)
        if not isinstance(purchase, Purchase):
            return study.replace(problem=rest, standing=standing)
        purchase = dataclasses.replace(purchase, reserved=standing.places)
        if (needed := purchase.least_cost(whole)) > float(np.asarray(purchase.budget)) * (
            1 + 1e-12
        ):
            raise InputError(
                f"budget.total is {purchase.budget:g}, but the capacity that holds the standing "
                f"bookings costs {needed:g}."
            )
        return study.replace(
            problem=rest.replace(capacity=whole.capacity),
            standing=standing,
            decision=purchase,
            allocation=purchase.arguments,
        )

    def review(self, study: PosedStudy, review: Review) -> None:
        assert study.standing is not None
        left = "demand here is" if study.allocation else "demand and capacity here are"
        review.facts["Booked"] = f"{study.standing.kept.people.sum():,} stand; {left} what is left"

    def complete(self, plan: SolvedStudy) -> SolvedStudy:
        standing, problem = plan.study.standing, plan.solution.problem
        assert standing is not None
        kept, schedule = standing.kept, plan.schedule.copy()
        demand = plan.demand + standing.at_points + standing.held
        np.add.at(schedule, (kept.station, kept.type, kept.period), kept.people)
        served = schedule.sum((0, 2))
        return dataclasses.replace(
            plan,
            demand=demand,
            capacity=plan.capacity + standing.places,
            schedule=schedule,
            catchments=_with_standing(plan.catchments, standing, problem, demand),
            marginal=dataclasses.replace(plan.marginal, reward=served.sum(), reward_by_type=served),
            settled=PlanTotals(**standing.totals(problem)),
        )

    def assess(self, plan: SolvedStudy, found: Assessment) -> None:
        standing, tables = plan.study.standing, found.tables
        assert standing is not None
        # Earlier bookings come first, so that they also keep their places first in the next plan.
        parts = {"past": standing.past, "standing": standing.kept}
        earlier = [_listed(plan, part).assign(status=name) for name, part in parts.items()]
        new = tables["bookings"].assign(status="new")
        tables["bookings"] = pd.concat([*earlier, new], ignore_index=True)
        conflicts = _listed(plan, standing.conflicts)
        tables["conflicts"] = conflicts.assign(reason=standing.reasons, row=standing.conflicts.row)
        for name, of in (("stations", standing.kept.station), ("types", standing.kept.type)):
            count = np.bincount(of, standing.kept.people, len(tables[name])).astype(int)
            tables[name]["booked"] += count
            found.add_columns(name, after="booked", standing=count)

        planned, held = PlanTotals.of(plan.solution), float(standing.held.sum())
        found.summary["replanning"] = {
            "standing": plan.settled._asdict(),
            "new": planned._asdict(),
            "past": int(standing.past.people.sum()),
            "conflicts": int(standing.conflicts.people.sum()),
            "held": held,
        }
        stand, new = (
            words.number(plan.settled.served),
            words.amount(planned.served, plan.demand.sum()),
        )
        found.lines.insert(
            1, ("Of those", f"{stand} stand from earlier bookings and {new} are new")
        )
        why = found.why_unserved
        found.why_unserved = f"Apart from the earlier bookings, {why[0].lower()}{why[1:]}"
        if held:
            lost = f" {words.number(held)} whose bookings no longer fit count as unserved."
            found.why_unserved += lost


def _listed(plan: SolvedStudy, booked: Booked) -> pd.DataFrame:
    """A station or a period outside the study is named as it was in the file."""
    period = booked.period.clip(0, len(plan.study.period_labels) - 1)
    where = {"area": booked.area, "type": booked.type, "station": booked.station, "period": period}
    table, known = plan.table(**where, count=booked.people), booked.station != OUTSIDE
    return table.assign(
        station=np.where(known, table["station"], booked.station_text),
        period=np.where(period == booked.period, table["period"], booked.period_text),
        station_name=np.where(known, table["station_name"], booked.station_text),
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


FEATURE = BookedFeature
