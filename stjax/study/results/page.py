"""What `report.html` shows of a solved study."""

import datetime as dt
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from stjax.io.tables.dates import DAY
from stjax.report import words
from stjax.report.pages import embedded, templates
from stjax.report.scene import CROWDED, ROLES, Picture
from stjax.study.config import Config
from stjax.study.feature import Assessment
from stjax.study.inputs.rules import by_type
from stjax.study.results.headings import has_real_reward, units_of
from stjax.study.results.measures import find_limits
from stjax.study.results.page_map import MOST_TYPES
from stjax.study.results.solved import SolvedStudy
from stjax.study.study import Study

# Past these the page gets slow to open, and it points to the files instead.
_MOST_PICTURES = 120
MOST_STATIONS = 200
LEADING = 20  # stations in each ranking, where there are too many to list
_BANDS = {
    "Over 99%": 0.99,
    "90% to 99%": 0.9,
    "50% to 90%": 0.5,
    "10% to 50%": 0.1,
    "Up to 10%": -1,
}
_MOST_SLOTS = 50  # for each station


class ReportPage:
    """The report of one plan. Its `pictures` are read from `figures` once it is rendered."""

    def __init__(
        self, plan: SolvedStudy, found: Assessment, pictures: Sequence[Picture], figures: Path
    ) -> None:
        config, summary = plan.study.config, found.summary
        costs = abs(summary["spatial_cost"]) + abs(summary["temporal_cost"])
        cost_per_head = costs / summary["served"] if costs and summary["served"] else 1.0
        units = units_of(config)
        self.plan, self.found, self._environment = plan, found, (environment := templates())
        environment.filters |= found.filters | {
            "amount": lambda value: words.amount(value, summary["demand"]),
            "price": lambda value: words.amount(value, cost_per_head),
            "per_head": words.per_head,
            "beside": lambda value, typical: words.amount(value, 100 * (typical or 0)),
            "change": lambda value: words.change(value, costs or 1.0),
            "against": partial(words.contrast, units=units),
            "exact": "{:.15g}".format,
            "moment": lambda t: t.replace("T", " ") if isinstance(t, str) else words.number(t),
            "period_end": partial(_end_of, plan.study),
            "embedded": lambda picture: embedded(figures / picture.file),
        }
        problem = plan.solution.problem
        shared: dict[str, Any] = environment.globals
        shared |= found.variables | {
            "config": config,
            "summary": summary,
            "tables": found.tables,
            "mass": config.units.mass,
            "cost": config.units.cost,
            "travel_unit": units["travel"],
            "waiting_unit": units["waiting"],
            "real_reward": has_real_reward(config),
            "objective": plan.decision.objective_name.lower(),
            "station_count": len(plan.shown),
            "has_visits": bool(problem.visits),
            "has_resources": bool(problem.resources),
            "why_unserved": found.why_unserved,
            "pictures": lambda kind: [picture for picture in pictures if picture.kind == kind],
            "most_pictures": _MOST_PICTURES,
            "place": self._place,
        }
        macros = environment.get_template("report/macros.html").module
        shared |= {name: getattr(macros, name) for name in ("images", "table", "counted")}
        # The last feature's decision is the outermost, so it speaks first.
        features = plan.study.features[::-1]
        self._parts = [environment.get_template(each.template).module for each in features]
        opening = environment.get_template("study/results/opening.html")
        self._opening = Markup(" ".join(opening.render(limits=find_limits(plan)).split()))

    def opening(self) -> list[str]:
        """The first paragraphs, as plain text."""
        return [text for part in self._opening.split("</p>") if (text := part.striptags())]

    def render(self, shown_map: dict[str, Any] | None) -> str:
        plan, tables, config = self.plan, self.found.tables, self.plan.study.config
        stations, marginal = plan.numbered(tables["stations"]), tables["sensitivities"]
        is_listed = len(stations) <= MOST_STATIONS
        listed = stations if is_listed else stations.nlargest(LEADING, "served")
        slots = tables["slots"].loc[tables["slots"]["station"].isin(list(listed["station"]))]
        prices = tables["prices"].loc[tables["prices"]["station"].isin(list(stations["station"]))]
        return self._environment.get_template("study/results/report.html").render(
            opening=self._opening,
            map=shown_map,
            roles=ROLES,
            most_types=MOST_TYPES,
            stations=listed,
            station_columns=self.found.station_columns,
            crowded=len(stations) > CROWDED,
            loads=None if is_listed else _loads(stations),
            rankings={} if is_listed else _rankings(stations),
            slots=dict(iter(slots.groupby("station", sort=False))),
            most_slots=_MOST_SLOTS,
            rules=_rules(config),
            equal_durations=len(set(by_type(config, "duration"))) == 1,
            dearest=prices.loc[prices["price"] > 1e-9 * prices["price"].max()].nlargest(5, "price"),
            demand_value=marginal[marginal["quantity"] == "demand"]["marginal_welfare"].tolist(),
            worst_served=tables["unserved"].nlargest(15, "unserved"),
        )

    def _place(self, name: str) -> Markup:
        """What the features' templates say in a macro of this name."""
        said = (getattr(part, name)().strip() for part in self._parts if hasattr(part, name))
        return Markup(" ").join(filter(None, said))


def _end_of(study: Study, period: int | None) -> str:
    """When a period is over, as one would say it after "by"."""
    if period is None:
        return words.MISSING
    if study.period_dates is None:
        time = study.config.time
        return f"the end of {time.unit if time.step == 1 else 'period'} {period + 1}"
    start, end = study.period_dates[period : period + 2]
    if end - start >= DAY and end.time() == dt.time():
        return words.day(end - DAY)
    is_one_day = study.period_dates[0].date() == study.period_dates[-1].date()
    return f"{end:%H:%M}" + f" on {words.day(end)}" * (not is_one_day)


def _rules(config: Config) -> dict[str, list[str]]:
    """A column for each rule that any type has."""
    written: dict[str, tuple[str, Callable[[Any], str]]] = {
        "earliest": ("Eligible from", str),
        "latest": ("Deadline", str),
        "uptake": ("Share who come", words.percent),
        "visits": ("Visits, in periods from the first", lambda lags: ", ".join(map(str, lags))),
        "travel_table": ("Travel table", lambda table: Path(table.file or "its own").name),
        "travel_weight": ("Weight on travel", words.number),
        "travel_limit": ("Limit on the cost of a trip", words.number),
        "duration": ("Places that one takes", words.number),
        "stations": ("Stations", "marked in “{}”".format),
    }
    given = {key: [getattr(kind, key) for kind in config.types.values()] for key in written}
    return {
        heading: [words.MISSING if value is None else write(value) for value in given[key]]
        for key, (heading, write) in written.items()
        if any(value is not None for value in given[key])
    }


def _loads(stations: pd.DataFrame) -> list[dict[str, Any]]:
    """The stations counted and summed by how full they are."""
    share, capacity, served = stations[["used_share", "capacity", "served"]].to_numpy().T
    band = np.select([share > least for least in _BANDS.values()], list(_BANDS), "Closed")
    return [
        {
            "band": name,
            "count": at.sum(),
            "capacity": capacity[at].sum(),
            "served": served[at].sum(),
        }
        for name in (*_BANDS, "Closed")
        if (at := band == name).any()
    ]


def _rankings(stations: pd.DataFrame) -> dict[str, pd.DataFrame]:
    value, capacity, used = stations[["capacity_value", "capacity", "used"]].to_numpy().T
    idle = np.where(used < 0.999 * capacity, capacity - used, 0)
    return {
        "The stations where one more place is worth most": top_rows(stations, value, LEADING),
        "The stations with the most idle places": top_rows(stations, idle, LEADING),
    }


def top_rows(table: pd.DataFrame, score: Any, count: int) -> pd.DataFrame:
    """The rows with the highest scores, of those that score at all."""
    score = np.asarray(score, float).round(6)
    best = np.argsort(-score, kind="stable")[:count]
    return table.iloc[best[score[best] > 0]]
