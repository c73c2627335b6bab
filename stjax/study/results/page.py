"""What `report.html` and its figures show of a solved study."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from stjax.report import words
from stjax.report.pages import embedded, templates
from stjax.report.scene import CROWDED, Picture, Scene
from stjax.study.feature import Assessment
from stjax.study.inputs.rules import by_type, given_rules
from stjax.study.results.map import basemap_of
from stjax.study.results.solved import SolvedStudy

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
_RULE_NAMES = {
    "travel_weight": "Weight on travel",
    "travel_limit": "Limit on spatial cost",
    "duration": "Places that one takes",
}


def scene_of(plan: SolvedStudy, further: Sequence[Picture]) -> Scene:
    study, config, shown = plan.study, plan.study.config, plan.shown
    dates, duration = study.period_dates, plan.solution.problem.duration
    if (basemap := basemap_of(study)) is not None:
        basemap["stations"] = basemap["stations"][shown]
    station = plan.catchments.station_of_point
    return Scene(
        synthetic=study.synthetic,
        mass_unit=config.units.mass,
        cost_unit=config.units.cost,
        period_unit=config.time.unit if config.time.step == 1 else "period",
        time_label="Date" if dates else f"Time ({config.time.unit}s)",
        edges=np.array(dates, "datetime64[s]") if dates else study.period_edges,
        type_ids=study.type_ids,
        type_names=study.type_names,
        station_ids=tuple(study.station_ids[i] for i in shown),
        station_labels=tuple(f"{k}. {study.station_names[i]}" for k, i in enumerate(shown, 1)),
        basemap=basemap,
        station_of_point=np.where(station < 0, station, np.searchsorted(shown, station)),
        demand=plan.demand.sum(1),
        unserved=plan.unserved.sum(1),
        schedule=plan.schedule[shown],
        duration=None if duration is None else np.asarray(duration, float).reshape(-1, 1),
        capacity=plan.capacity[shown],
        value=np.asarray(plan.marginal.capacity)[shown],
        value_by_station=np.asarray(plan.marginal.capacity_by_station)[shown],
        value_by_period=np.asarray(plan.marginal.capacity_by_period),
        further=tuple(further),
    )


def render_report(
    plan: SolvedStudy, found: Assessment, pictures: Sequence[Picture], figures: Path
) -> str:
    """The report's HTML, with `pictures` read from the folder `figures`."""
    config, summary, tables = plan.study.config, found.summary, found.tables
    costs = abs(summary["spatial_cost"]) + abs(summary["temporal_cost"])
    cost_per_head = costs / summary["served"] if costs and summary["served"] else 1.0
    environment = templates()
    environment.filters |= found.filters | {
        "amount": lambda value: words.amount(value, summary["demand"]),
        "price": lambda value: words.amount(value, cost_per_head),
        "per_head": words.per_head,
        "beside": lambda value, typical: words.amount(value, 100 * (typical or 0)),
        "change": lambda value: words.change(value, costs or 1.0),
        "exact": "{:.15g}".format,
        "moment": lambda t: t.replace("T", " ") if isinstance(t, str) else words.number(t),
        "embedded": lambda picture: embedded(figures / picture.file),
    }
    shared: dict[str, Any] = environment.globals
    shared |= found.variables | {
        "config": config,
        "summary": summary,
        "tables": tables,
        "mass": config.units.mass,
        "cost": config.units.cost,
        "objective": plan.decision.objective_name.lower(),
        "station_count": len(plan.shown),
        "pictures": lambda kind: [picture for picture in pictures if picture.kind == kind],
        "most_pictures": _MOST_PICTURES,
    }
    macros = environment.get_template("report/macros.html").module
    shared |= {name: getattr(macros, name) for name in ("images", "table", "counted")}
    # The last feature's decision is the outermost, so it speaks first.
    parts = [environment.get_template(each.template).module for each in plan.study.features[::-1]]

    def place(name: str) -> Markup:
        said = (getattr(part, name)().strip() for part in parts if hasattr(part, name))
        return Markup(" ").join(filter(None, said))

    stations, marginal = plan.numbered(tables["stations"]), tables["sensitivities"]
    is_listed = len(stations) <= MOST_STATIONS
    listed = stations if is_listed else stations.nlargest(LEADING, "served")
    slots = tables["slots"].loc[tables["slots"]["station"].isin(list(listed["station"]))]
    prices = tables["prices"].loc[tables["prices"]["station"].isin(list(stations["station"]))]
    return environment.get_template("study/results/report.html").render(
        place=place,
        stations=listed,
        station_columns=found.station_columns,
        crowded=len(stations) > CROWDED,
        loads=None if is_listed else _loads(stations),
        rankings={} if is_listed else _rankings(stations),
        slots=dict(iter(slots.groupby("station", sort=False))),
        most_slots=_MOST_SLOTS,
        rules={_RULE_NAMES[rule]: values for rule, values in given_rules(config).items()},
        equal_durations=len(set(by_type(config, "duration"))) == 1,
        dearest=prices.loc[prices["price"] > 1e-9 * prices["price"].max()].nlargest(5, "price"),
        demand_value=marginal[marginal["quantity"] == "demand"]["marginal_welfare"].tolist(),
        worst_served=tables["unserved"].nlargest(15, "unserved"),
        why_unserved=found.why_unserved,
    )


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
