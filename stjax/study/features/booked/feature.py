"""Take the standing bookings out of the problem, and put them back into its plan."""

import dataclasses
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Float

from stjax.analysis import host
from stjax.analysis.areas import Catchments, merge
from stjax.io.errors import InputError
from stjax.io.geo.places import Places
from stjax.io.tables.ids import OUTSIDE
from stjax.io.tables.table import InputTable
from stjax.io.tables.values import read_numbers
from stjax.model.problem import Problem
from stjax.model.resources import Lags
from stjax.report import words
from stjax.study.feature import Assessment, Feature, ResultFile, Review
from stjax.study.features.booked import BookedSection
from stjax.study.features.booked.displaced import new_places, reserve_places
from stjax.study.features.booked.reading import Booked, read_booked, read_booked_table
from stjax.study.features.booked.standing import Standing, plan_around
from stjax.study.inputs.parts import StudyInputs
from stjax.study.inputs.rules import visits
from stjax.study.results.solved import PlanTotals, SolvedStudy
from stjax.study.results.tables import with_later_visits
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
            "displaced.csv",
            "The same bookings, with a row for each new place and one for those who have none.",
            {
                "count, reason, row": "As in `conflicts.csv`.",
                "placed": "Whether these people have a new place.",
                "new_station, new_station_name, new_period": "That place, or empty cells.",
            },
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
                "replanning.placed": "Those of them who have a new place.",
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
            if any(len(own) > 1 for own in visits(inputs.config)):
                self.booked = _first_visits(table, self.booked, visits(inputs.config))
            self.former_names = _names_of_all(inputs.stations())
        self.moved: Booked | None = None

    def pose(self, study: PosedStudy) -> PosedStudy:
        if self.booked is None:
            return study.replace(features=tuple(f for f in study.features if f is not self))
        whole, purchase = study.problem, study.decision
        room = np.asarray(whole.capacity, float)
        if isinstance(purchase, Purchase):
            room = purchase.most(room)
        moved = self.booked.part(0 * self.booked.people) if self.moved is None else self.moved
        areas = study.area_of_point
        rest, standing = plan_around(whole, self.booked, moved, areas, room, self.replan)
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

    def revise(self, plan: SolvedStudy) -> bool:
        assert plan.study.standing is not None
        if not self.replan or self.moved is not None:
            return False
        self.moved = reserve_places(plan, plan.study.standing)
        return self.moved is not None

    def complete(self, plan: SolvedStudy) -> SolvedStudy:
        standing, problem = plan.study.standing, plan.solution.problem
        assert standing is not None
        kept, schedule = standing.kept, plan.schedule.copy()
        demand = plan.demand + standing.at_points + standing.held
        np.add.at(schedule, (kept.station, kept.type, kept.period), kept.people)
        served, due, later = schedule.sum((0, 2)), standing.due, plan.later_visits.copy()
        for j, lags in enumerate(problem.visits or ()):
            for lag in lags:
                back = due.part(due.people * ((due.type == j) & (due.period + lag >= 0)))
                np.add.at(later, (back.station, back.type, back.period + lag), back.people)
        return dataclasses.replace(
            plan,
            demand=demand,
            capacity=plan.capacity + standing.places,
            schedule=schedule,
            later_visits=later,
            catchments=_with_standing(plan.catchments, standing, problem, demand),
            marginal=dataclasses.replace(plan.marginal, reward=served.sum(), reward_by_type=served),
            settled=PlanTotals(**standing.totals(problem)),
        )

    def assess(self, plan: SolvedStudy, found: Assessment) -> None:
        standing, tables = plan.study.standing, found.tables
        assert standing is not None
        # Earlier bookings come first, so that they also keep their places first in the next plan.
        kept, stands = standing.kept, ~standing.is_moved
        parts = kept.part(kept.people * stands), kept.part(kept.people * ~stands)
        past, stand, moved, conflicts = (
            _listed(plan, part, self.former_names)
            for part in (standing.past, *parts, standing.conflicts)
        )
        columns = ("area", "type", "station", "period", "count")
        new = plan.table(**{name: getattr(plan.bookings, name) for name in columns})
        listed = {"past": past, "standing": stand, "new": pd.concat([moved, new])}
        first = pd.concat([rows.assign(status=k) for k, rows in listed.items()], ignore_index=True)
        periods = np.concatenate([part.period for part in (standing.past, *parts, plan.bookings)])
        tables["bookings"] = with_later_visits(plan, first, periods)
        tables["conflicts"] = conflicts.assign(reason=standing.reasons, row=standing.conflicts.row)
        # The earliest of the old places get the earliest of the new ones.
        order = np.argsort(standing.conflicts.period, kind="stable")
        soonest = np.argsort(
            np.r_[parts[1].period - len(plan.capacity.T), plan.bookings.period], kind="stable"
        )
        offers = listed["new"].iloc[soonest].reset_index(drop=True)
        claims = standing.claims[order] * self.replan
        tables["displaced"] = displaced = new_places(
            tables["conflicts"].iloc[order], offers, claims
        )
        for name, of in (("stations", kept.station), ("types", kept.type)):
            count = partial(np.bincount, of, minlength=len(tables[name]))
            tables[name]["booked"] += count(kept.people).astype(int)
            found.add_columns(
                name, after="booked", standing=count(kept.people * stands).astype(int)
            )

        problem, held = plan.solution.problem, float(standing.held.sum())
        stood, reserved = (standing.totals(problem, among) for among in (stands, ~stands))
        planned = PlanTotals._make(
            np.add(PlanTotals.of(plan.solution), PlanTotals(**reserved)).tolist()
        )
        placed, lost = (
            int(np.dot(displaced["count"], displaced["placed"])),
            int(standing.conflicts.people.sum()),
        )
        found.summary["replanning"] = {
            "standing": stood,
            "new": planned._asdict(),
            "past": int(standing.past.people.sum()),
            "conflicts": lost,
            "placed": placed,
            "held": held,
        }
        stand, new = (
            words.number(stood["served"]),
            words.amount(planned.served, plan.demand.sum()),
        )
        found.lines.insert(
            1, ("Of those", f"{stand} stand from earlier bookings and {new} are new")
        )
        why = found.why_unserved
        found.why_unserved = f"Apart from the earlier bookings, {why[0].lower()}{why[1:]}"
        if held:
            found.why_unserved += (
                f" {words.number(held)} whose bookings no longer fit count as unserved."
            )
        if self.replan and lost:
            fate = f"{placed:,} of {lost:,} have a new place, and {lost - placed:,} have none"
            found.lines.insert(2, ("Displaced", f"{fate}: see displaced.csv"))


def _first_visits(table: InputTable, booked: Booked, lags: Lags) -> Booked:
    """The rows of first visits. A column `visit` marks later ones, which must follow from them."""
    if (column := table.find("visit")) is None:
        return booked
    rows = np.isin(table.rows, booked.row)
    visit = np.zeros(table.rows.max() + 1, int)
    visit[table.rows[rows]] = number = read_numbers(table.take(rows), column).clip(max=1e6)
    table.take(rows).refuse(
        (number < 1) | (number % 1 > 0), column, lambda _: "visits count from 1."
    )
    first, later = (
        booked.part(booked.people * (test(visit[booked.row], 1))) for test in (np.equal, np.greater)
    )
    expected = set(zip(*(column.tolist() for column in first[:4]), strict=True))
    for x, j, i, t, _, row in zip(*(column.tolist() for column in later[:6]), strict=True):
        if visit[row] > len(lags[j]) or (x, j, i, t - lags[j][visit[row] - 1]) not in expected:
            raise InputError(
                f"{table.label}, {table.row_word} {row}: no first visit in the list leads to visit "
                f"{visit[row]} at this station and time. Later visits follow by types.NAME.visits."
            )
    return first


def _names_of_all(stations: Places) -> dict[str, str]:
    """The name of each id in the stations table, those that the study leaves out included."""
    table, columns = (
        stations.table.unfiltered or stations.table,
        (stations.id_column, stations.name_column),
    )
    if None in columns:
        return {}
    ids, names = (table.texts(k or 0, required=False) for k in columns)
    return {key: name for key, name in zip(ids, names, strict=True) if name}


def _listed(plan: SolvedStudy, booked: Booked, names: dict[str, str]) -> pd.DataFrame:
    """A station or a period outside the study is named as it was in the file."""
    period = booked.period.clip(0, len(plan.study.period_labels) - 1)
    where = {"area": booked.area, "type": booked.type, "station": booked.station, "period": period}
    table, known = plan.table(**where, count=booked.people), booked.station != OUTSIDE
    return table.assign(
        station=np.where(known, table["station"], booked.station_text),
        period=np.where(period == booked.period, table["period"], booked.period_text),
        station_name=np.where(
            known,
            table["station_name"],
            np.array([names.get(text, text) for text in booked.station_text], object),
        ),
    )


def _with_standing(
    new: Catchments, standing: Standing, problem: Problem, demand: Float[np.ndarray, "points types"]
) -> Catchments:
    kept, sizes = standing.kept, problem.shape[:3]
    paid = standing.travel * host.by_type(problem, problem.travel_weight)[kept.type]
    parts = [
        (np.ravel_multi_index(new[:3], sizes), new.served, new.spatial_cost),
        (np.ravel_multi_index(kept[:3], sizes), kept.people, paid),
    ]
    key, served, cost = merge(parts)

    # A point goes with its largest standing flow, unless more than that are newly served there.
    *trips, mass = standing.arrivals
    trip, mass = merge([(np.ravel_multi_index(trips, sizes), mass)], [np.add])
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
