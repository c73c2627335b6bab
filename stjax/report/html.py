"""`report.html`: one file, with no scripts and nothing to fetch."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from PIL import Image

from stjax.io.config import Config
from stjax.io.study.rules import by_type, given_rules
from stjax.report import words
from stjax.report.scene import Picture

# Past these the page gets slow to open, and it points to the files instead.
_MOST_PICTURES = 120
_MOST_STATIONS = 200
_LEADING = 20  # stations in each ranking, where there are too many to list
_MOST_GROUPS = 60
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
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("stjax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    costs = abs(summary["spatial_cost"]) + abs(summary["temporal_cost"])
    cost_per_head = costs / summary["served"] if costs and summary["served"] else 1.0
    environment.filters |= {
        "number": words.number,
        "amount": lambda value: words.amount(value, summary["demand"]),
        "price": lambda value: words.amount(value, cost_per_head),
        "percent": words.percent,
        "per_head": words.per_head,
        "gap": words.gap,
        "beside": lambda value, typical: words.amount(value, 100 * (typical or 0)),
        "exact": "{:.15g}".format,
        "moment": lambda t: t.replace("T", " ") if isinstance(t, str) else words.number(t),
        "rows": lambda table: table.to_dict("records"),
        "embedded": lambda picture: _embedded(figures / picture.file),
    }
    stations = tables["stations"].assign(number=lambda table: table.index + 1)
    rules = given_rules(config)
    is_listed = len(stations) <= _MOST_STATIONS
    shown = stations if is_listed else stations.nlargest(_LEADING, "served")
    slots = tables["slots"][tables["slots"]["station"].isin(shown["station"])]
    prices, marginal = tables["prices"], tables["sensitivities"]
    return environment.get_template("report.html").render(
        config=config,
        summary=summary,
        tables=tables,
        pictures=lambda kind: [picture for picture in pictures if picture.kind == kind],
        stations=shown,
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


def _loads(stations: pd.DataFrame) -> pd.DataFrame:
    """The stations counted and summed by how full they are."""
    names = ["Closed", "Under 10%", "10% to 50%", "50% to 90%", "90% to 99%", "Over 99%"]
    band = pd.cut(stations["used_share"].fillna(-1), [-2, -1, 0.1, 0.5, 0.9, 0.99, 2], labels=names)
    sums = stations.assign(count=1).groupby(band.rename("band"), observed=True)
    return sums[["count", "capacity", "served"]].sum().iloc[::-1].reset_index()


def _rankings(stations: pd.DataFrame) -> dict[str, pd.DataFrame]:
    stations = stations.assign(idle=stations["capacity"] - stations["used"])
    idle = stations[stations["used_share"] < 0.999]
    return {
        "The stations where one more place is worth most": stations.nlargest(
            _LEADING, "capacity_value"
        ),
        "The stations with the most idle places": idle.nlargest(_LEADING, "idle"),
    }


def _worst_areas(areas: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The areas that do worst by each measure, of those that do badly by it at all."""
    measures = {
        "the longest trips": areas["travel_mean"],
        "the longest waits": areas["waiting_mean"],
        "the smallest share served": (1 - areas["served"] / areas["demand"]).round(3),
    }
    by_size = areas["demand"].sort_values(ascending=False, kind="stable").index  # to break ties
    return {
        name: areas.loc[badness[by_size][lambda b: b > 1e-6].nlargest(_WORST_AREAS).index]
        for name, badness in measures.items()
    }


def _embedded(path: Path) -> dict[str, Any]:
    """The attributes of an image that carries its own data."""
    with Image.open(path) as image:
        width, height = image.size
    data = base64.b64encode(path.read_bytes()).decode()
    return {"src": f"data:image/png;base64,{data}", "width": width, "height": height}
