"""`report.html`: one file, with no scripts and nothing to fetch."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from PIL import Image

from stjax.io.config import Config
from stjax.report import words
from stjax.report.scene import Picture

# Past these the page gets slow to open, and it points to the files instead.
_MOST_PICTURES = 120
_MOST_STATIONS = 200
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
        "moment": lambda t: t.replace("T", " ") if isinstance(t, str) else words.number(t),
        "rows": lambda table: table.to_dict("records"),
        "embedded": lambda picture: _embedded(figures / picture.file),
    }
    stations = tables["stations"].assign(number=lambda table: table.index + 1)
    prices, marginal = tables["prices"], tables["sensitivities"]
    return environment.get_template("report.html").render(
        config=config,
        summary=summary,
        tables=tables,
        pictures=lambda kind: [picture for picture in pictures if picture.kind == kind],
        stations=stations.head(_MOST_STATIONS),
        slots=dict(iter(tables["slots"].groupby("station", sort=False))),
        dearest=prices.loc[prices["price"] > 1e-9 * prices["price"].max()].nlargest(5, "price"),
        demand_value=marginal[marginal["quantity"] == "demand"]["marginal_welfare"].tolist(),
        worst_served=tables["unserved"].nlargest(15, "unserved"),
        why_unserved=why_unserved,
        policy_names=words.POLICY_NAMES,
        most_pictures=_MOST_PICTURES,
        most_slots=_MOST_SLOTS,
    )


def _embedded(path: Path) -> dict[str, Any]:
    """The attributes of an image that carries its own data."""
    with Image.open(path) as image:
        width, height = image.size
    data = base64.b64encode(path.read_bytes()).decode()
    return {"src": f"data:image/png;base64,{data}", "width": width, "height": height}
