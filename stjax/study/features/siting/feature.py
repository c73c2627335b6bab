"""Pose the choice of stations, and describe the one that was made."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from stjax.design.locate import Siting
from stjax.design.siting.request import Mask
from stjax.design.siting.swaps import NONE, Swaps
from stjax.io.errors import InputError, listing
from stjax.report import words
from stjax.report.scene import PAINTER, Picture
from stjax.solvers.certificate import relative_gap
from stjax.study.feature import Assessment, Feature, ResultFile, Review
from stjax.study.features.siting import SitingSection
from stjax.study.features.siting.selection import Selection, read_selection, read_stations
from stjax.study.inputs.parts import StudyInputs
from stjax.study.results.measures import BRIEF, in_brief, what_if
from stjax.study.results.page import MOST_STATIONS
from stjax.study.results.solved import SolvedStudy
from stjax.study.study import PosedStudy
from stjax.sweeps.table import Columns, Row

# Up to this many candidates have at most 225 swaps, so each one's best is worth finding exactly.
_FEW_CANDIDATES = 30
_REASONS = {
    Siting.Status.CONVERGED: "The search met its tolerance.",
    Siting.Status.TIME_LIMIT: (
        "The search for stations reached siting.time_limit before its tolerance, so a better "
        "choice may exist within the gap."
    ),
    Siting.Status.INTERRUPTED: (
        "The search for stations was interrupted, so a better choice may exist within the gap."
    ),
    Siting.Status.EXHAUSTED: (
        "Every choice of stations was solved or ruled out, but rounding errors leave a gap above "
        "siting.tolerance."
    ),
}


class SitingFeature(Feature):
    files = (
        ResultFile(
            "candidates.csv",
            "A row for each candidate.",
            {
                "open, kept": "Whether it is open, and whether it had to be.",
                "proved": "Whether it is as in `open` in every best choice.",
                "opening_cost, capacity, served": "Its cost, its capacity if it is open, and what "
                "it serves.",
                "swap_station, swap_gain": "The best move that was tried in which it closes or "
                "opens: the station that changes with it, if any, and the change in net welfare. "
                "They are empty for a kept station, and where the time ran out first.",
                "swap_bound": "No such move gains more.",
            },
            sheet=True,
        ),
        ResultFile(
            "summary.json",
            entries={
                "siting.open, siting.opening_cost": "The ids of the open stations, and the sum of "
                "their opening costs.",
                "siting.chosen_for": "`demand`, or with scenarios `mean demand`. All of `siting` "
                "and the swaps are about that demand.",
                "siting.net_welfare": "Welfare, less the opening costs unless there is a "
                "`siting.budget`.",
                "siting.upper_bound, siting.gap": "No allowed choice has more net welfare. The "
                "plain `upper_bound` and `gap` cover only the plans with these stations.",
                "siting.status, siting.converged, siting.message": "`converged`, `time_limit`, "
                "`interrupted` or `exhausted`. The choice is feasible and the gap true with each.",
                "siting.chosen, siting.today, siting.all_open, siting.runner_up": "The stations "
                f"that are `open`, their `opening_cost`, and the {BRIEF} of the best plan with "
                "them. `all_open` is given if no station is open today. The runner-up is the "
                "choice after the best swap. Each is `null` if it was not solved.",
                "siting.proved, siting.nodes, siting.solves": "The numbers of proved candidates, "
                "and of nodes and solves in the search.",
            },
        ),
    )

    def __init__(self, section: SitingSection, inputs: StudyInputs) -> None:
        stations = inputs.stations().table, inputs.station_index()
        self.selection = read_selection(section, *stations)
        self.today = read_stations(section, "keep" if section.today is None else "today", *stations)

    def pose(self, study: PosedStudy) -> PosedStudy:
        selection, problem, config = self.selection, study.problem, study.config
        if study.standing is not None:
            station, is_moved = study.standing.kept.station, study.standing.is_moved
            booked = np.unique(station[~is_moved])
            if (unsafe := booked[~selection.keep[booked]]).size:
                raise InputError(
                    f"[siting] could close {listing(study.station_ids[i] for i in unsafe)}, where "
                    "bookings stand. Add such stations to siting.keep, or choose the stations "
                    "without [booked]."
                )
            keep = selection.keep | np.isin(np.arange(len(selection.keep)), station)
            selection = dataclasses.replace(selection, keep=keep)
        if config.reward == "serve_all":  # one more unit must also be worth opening a station for
            follows = [kind.reward is None for kind in config.types.values()]
            extra = selection.request.charge.max() * np.array(all(follows) or follows)
            reward = (np.asarray(problem.reward) + extra).astype(problem.demand.dtype)
            problem = problem.replace(reward=jax.device_put(reward))
        decision = dataclasses.replace(selection, rest=study.decision)
        return study.replace(problem=problem, decision=decision, siting=selection.arguments)

    def review(self, study: PosedStudy, review: Review) -> None:
        request, budget = self.selection.request, self.selection.budget
        sizes, kept = np.asarray(study.problem.capacity, float).sum(axis=1), request.keep.sum()
        review.facts["Siting"] = (
            f"at most {request.count:,} of the {len(sizes):,} stations open, {kept:,} of them kept"
            + ("" if budget is None else f", within a budget of {words.full(budget)}")
        )
        largest = np.sort(sizes[~request.keep])[::-1][: request.count - kept]
        review.capacity = sizes[request.keep].sum() + largest.sum()
        if request.count == 0:
            review.cautions.append("siting.budget is below the opening cost of every station.")

    def sweep_columns(self, study: PosedStudy, rows: Sequence[Row]) -> Columns:
        ids = [
            "; ".join(
                row.get("station_ids", study.station_ids)[int(i)] for i in row.get("stations", ())
            )
            for row in rows
        ]
        return {
            name: np.array([row.get(name, math.nan) for row in rows], float)
            for name in ("open", "opening_cost")
        } | {"stations": np.array(ids, str)}

    def complete(self, plan: SolvedStudy) -> SolvedStudy:
        chosen = np.flatnonzero(_selection(plan).found.open)
        return dataclasses.replace(plan, shown=chosen) if chosen.size else plan

    def assess(self, plan: SolvedStudy, found: Assessment) -> None:
        selection, study = _selection(plan), plan.study
        is_open, (swaps, others) = selection.found.open, _alternatives(plan, self.today)
        found.interrupted = swaps is None
        unknown = np.full(len(is_open), np.nan)
        partner, gain, bound = swaps or (np.full(len(is_open), NONE), unknown, unknown)
        found.tables["candidates"] = candidates = plan.table(
            station=np.arange(len(is_open)),
            open=is_open,
            kept=selection.keep,
            proved=selection.found.proved,
            opening_cost=selection.opening_cost,
            swap_station=np.array([*study.station_ids, ""], object)[partner],
            swap_gain=gain,
            swap_bound=np.where(np.isfinite(bound), bound, np.nan),
            capacity=np.asarray(study.whole.capacity, float).sum(1),
            served=plan.schedule.sum((1, 2)),
        )
        found.summary["siting"] = summary = _summary(plan) | others
        found.lines[:0] = _lines(summary, len(is_open))
        found.variables["candidates"] = _numbered(candidates)
        found.variables["names"] = dict(zip(study.station_ids, study.station_names, strict=True))
        if self.today.any():
            found.variables["new_stations"] = np.flatnonzero(is_open & ~self.today)
        if study.station_xy is not None and is_open.any():
            title, data = "Open and closed stations", {"j": plan.demand.sum(0).argmax()}
            found.pictures.append(Picture("siting", title, "siting.png", f"{PAINTER}.map", data))


def _selection(plan: SolvedStudy) -> Selection:
    selection = plan.decision.find(Selection)
    assert selection is not None
    return selection


def _alternatives(plan: SolvedStudy, today: Mask) -> tuple[Swaps | None, dict[str, Any]]:
    """Each candidate's best swap, or None if Ctrl-C cut the search or this short; and the other
    choices that the report sets against this one."""
    selection = _selection(plan)
    others: dict[str, Any] = dict.fromkeys(("chosen", "today", "all_open", "runner_up"))
    if selection.found.status != Siting.Status.INTERRUPTED:
        with contextlib.suppress(KeyboardInterrupt):
            plan.runner.say("Trying each candidate's best swap (Ctrl-C skips this)")
            tries = None if len(selection.keep) <= _FEW_CANDIDATES else 3
            swaps = selection.found.swaps(tries=tries, time_limit=selection.time_limit)
            choices = {"chosen": (chosen := selection.found.open)}
            choices |= {"today": today} if today.any() else {"all_open": ~today}
            if np.isfinite(swaps.gain).any():
                best = np.nanargmax(swaps.gain)
                choices["runner_up"] = chosen ^ np.isin(
                    range(len(chosen)), [best, swaps.partner[best]]
                )
            plan.runner.say("Planning with other stations, for comparison (Ctrl-C skips this)")
            return swaps, others | {name: _with(plan, each) for name, each in choices.items()}
    plan.runner.say("Interrupted. Keeping the best choice so far (Ctrl-C again discards it)")
    return None, others


def _with(plan: SolvedStudy, is_open: Mask) -> dict[str, Any] | None:
    """The best plan with these stations, for the demand that they were chosen for."""
    selection, study = _selection(plan), plan.study
    is_plain = plan.decision is selection and selection.rest.is_one_solve
    if is_plain and (is_open == selection.found.open).all():
        figures = in_brief(study, plan.solution)
    else:
        problem = selection.rest.expected(study.problem)
        figures = what_if(plan, problem, np.where(is_open[:, None], problem.capacity, 0))
    ids = [study.station_ids[i] for i in np.flatnonzero(is_open)]
    return figures and {
        "open": ids,
        "opening_cost": float(selection.opening_cost @ is_open),
        **figures,
    }


def _summary(plan: SolvedStudy) -> dict[str, Any]:
    selection = _selection(plan)
    siting, is_known = selection.found, selection.rest.is_one_solve
    net_welfare, gap = siting.net_welfare, siting.gap
    if is_known:  # the plan may be more exact than the search's own
        net_welfare = float(selection.objective(plan.answer))
        lag, now = (max(siting.upper_bound - x, 0) for x in (siting.net_welfare, net_welfare))
        gap = float(relative_gap(now, abs(net_welfare), siting.total_cost)) if gap and lag else gap
    return {
        "status": siting.status.name.lower(),
        "converged": siting.converged,
        "message": _REASONS[siting.status],
        "chosen_for": "demand" if is_known else "mean demand",
        "open": [plan.study.station_ids[i] for i in np.flatnonzero(siting.open)],
        "proved": int(siting.proved.sum()),
        "opening_cost": float(selection.opening_cost @ siting.open),
        "net_welfare": net_welfare + plan.settled.welfare,
        "upper_bound": float(siting.upper_bound) + plan.settled.welfare,
        "gap": gap,
        "nodes": int(siting.nodes),
        "solves": int(siting.solves),
    }


def _lines(siting: dict[str, Any], stations: int) -> list[tuple[str, str]]:
    ids, cost = siting["open"], siting["opening_cost"]
    named = ", ".join(ids[:12]) + (f" and {len(ids) - 12:,} more" if len(ids) > 12 else "")
    opened = f"{len(ids):,} of {stations:,} stations"
    opened += f", at an opening cost of {words.number(cost)}" if cost else ""
    choice = "" if siting["chosen_for"] == "demand" else "for the scenarios' mean demand; "
    choice += f"net welfare {words.number(siting['net_welfare'])}, gap {words.gap(siting['gap'])}"
    return [
        ("Open", opened + f": {named}" * bool(ids)),
        ("Choice", f"{choice}. {siting['message']}"),
    ]


def _numbered(table: pd.DataFrame) -> pd.DataFrame:
    """The open stations and then the closed ones, numbered as on the map. Of very many, only
    those of each kind whose swap costs least."""
    table = table.sort_values("open", ascending=False, kind="stable").reset_index(drop=True)
    table = table.assign(number=table.index + 1)
    labels = {
        row["station"]: f"{row['number']}. {row['station_name']}" for _, row in table.iterrows()
    }
    table = table.assign(partner=[labels.get(station, "") for station in table["swap_station"]])
    if len(table) <= MOST_STATIONS:
        return table
    closest = table.sort_values("swap_gain", ascending=False, kind="stable")
    return closest.groupby("open").head(MOST_STATIONS // 2).sort_index()


FEATURE = SitingFeature
