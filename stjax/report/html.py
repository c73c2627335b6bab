"""`report.html`: one file, with no scripts and nothing to fetch."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stjax.report import words
from stjax.report.pages import embedded, templates
from stjax.report.scene import CROWDED, Picture
from stjax.study.config import Config
from stjax.study.inputs.rules import by_type, given_rules
from stjax.study.results.risk import FULL

# Past these the page gets slow to open, and it points to the files instead.
_MOST_PICTURES = 120
_MOST_STATIONS = 200
_LEADING = 20  # stations in each ranking, where there are too many to list
_BANDS = {
    "Over 99%": 0.99,
    "90% to 99%": 0.9,
    "50% to 90%": 0.5,
    "10% to 50%": 0.1,
    "Up to 10%": -1,
}
_MOST_GROUPS = 60
_MOST_SCENARIOS = 20
_WORST_AREAS = 10
_MOST_SLOTS = 50  # for each station


def render_report(
    config: Config,
    summary: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    pictures: Sequence[Picture],
    *,
    figures: Path,
    why_unserved: str,
) -> str:
    """The report's HTML, with `pictures` read from the folder `figures`.

    All text is escaped by the template engine.
    """
    environment = templates()
    costs = abs(summary["spatial_cost"]) + abs(summary["temporal_cost"])
    cost_per_head = costs / summary["served"] if costs and summary["served"] else 1.0
    resolution = words.resolution(summary)
    environment.filters |= {
        "resolved": lambda value: words.resolved(value, resolution),
        "amount": lambda value: words.amount(value, summary["demand"]),
        "price": lambda value: words.amount(value, cost_per_head),
        "per_head": words.per_head,
        "beside": lambda value, typical: words.amount(value, 100 * (typical or 0)),
        "change": lambda value: words.change(value, costs or 1.0),
        "exact": "{:.15g}".format,
        "moment": lambda t: t.replace("T", " ") if isinstance(t, str) else words.number(t),
        "embedded": lambda picture: embedded(figures / picture.file),
    }
    stations, prices, marginal = tables["stations"], tables["prices"], tables["sensitivities"]
    candidates = tables.get("candidates")
    if candidates is not None and any(candidates["open"]):
        stations = stations.loc[candidates["open"]].reset_index(drop=True)
        prices = prices.loc[prices["station"].isin(list(stations["station"]))]
    stations = stations.assign(number=lambda table: table.index + 1)
    rules = given_rules(config)
    is_listed = len(stations) <= _MOST_STATIONS
    shown = stations if is_listed else stations.nlargest(_LEADING, "served")
    slots = tables["slots"].loc[tables["slots"]["station"].isin(list(shown["station"]))]
    return environment.get_template("report.html").render(
        config=config,
        summary=summary,
        tables=tables,
        pictures=lambda kind: [picture for picture in pictures if picture.kind == kind],
        stations=shown,
        station_count=len(stations),
        candidates=None if candidates is None else _candidates(candidates),
        fullest=_fullest(stations) if "scenarios" in tables else None,
        most_scenarios=_MOST_SCENARIOS,
        full=FULL,
        resolution=resolution,
        crowded=len(stations) > CROWDED,
        loads=None if is_listed else _loads(stations),
        rankings={} if is_listed else _rankings(stations),
        slots=dict(iter(slots.groupby("station", sort=False))),
        rules=rules,
        rule_names=[words.RULE_NAMES[rule] for rule in rules],
        equal_durations=len(set(by_type(config, "duration"))) == 1,
        travel_unit=words.travel_unit(config),
        worst_areas=_worst_areas(tables["access_by_area"]),
        most_groups=_MOST_GROUPS,
        dearest=prices.loc[prices["price"] > 1e-9 * prices["price"].max()].nlargest(5, "price"),
        demand_value=marginal[marginal["quantity"] == "demand"]["marginal_welfare"].tolist(),
        worst_served=tables["unserved"].nlargest(15, "unserved"),
        why_unserved=why_unserved,
        policy_names=words.POLICY_NAMES,
        most_pictures=_MOST_PICTURES,
        most_slots=_MOST_SLOTS,
    )


def _candidates(table: pd.DataFrame) -> pd.DataFrame:
    """The open stations and then the closed ones, numbered as on the map. Of very many, only
    those of each kind whose swap costs least."""
    table = table.sort_values("open", ascending=False, kind="stable").reset_index(drop=True)
    table = table.assign(number=table.index + 1)
    labels = {
        row["station"]: f"{row['number']}. {row['station_name']}" for _, row in table.iterrows()
    }
    table = table.assign(partner=[labels.get(station, "") for station in table["swap_station"]])
    if len(table) <= _MOST_STATIONS:
        return table
    closest = table.sort_values("swap_gain", ascending=False, kind="stable")
    return closest.groupby("open").head(_MOST_STATIONS // 2).sort_index()


def _fullest(stations: pd.DataFrame) -> pd.DataFrame:
    if len(stations) <= _MOST_STATIONS:
        return stations
    return stations.nlargest(_LEADING, ["full_probability", "mean_used_share", "served"])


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
        "The stations where one more place is worth most": _top(stations, value, _LEADING),
        "The stations with the most idle places": _top(stations, idle, _LEADING),
    }


def _worst_areas(areas: pd.DataFrame) -> dict[str, pd.DataFrame]:
    areas = areas.sort_values("demand", ascending=False, kind="stable")  # to break ties
    measures = {
        "the longest trips": areas["travel_mean"],
        "the longest waits": areas["waiting_mean"],
        "the smallest share served": (1 - areas["served"] / areas["demand"]).round(3),
    }
    return {name: _top(areas, badness, _WORST_AREAS) for name, badness in measures.items()}


def _top(table: pd.DataFrame, score: Any, count: int) -> pd.DataFrame:
    """The rows with the highest scores, of those that score at all."""
    score = np.asarray(score, float).round(6)
    best = np.argsort(-score, kind="stable")[:count]
    return table.iloc[best[score[best] > 0]]
