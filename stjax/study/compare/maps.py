"""The maps of who gains and who loses, as a figure and for the page."""

# pandas has no annotations for indexing, so pyright takes each column for a table or an array too.
# pyright: reportArgumentType=false, reportAttributeAccessIssue=false, reportCallIssue=false

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from stjax.plot import maps as plots
from stjax.plot.landmarks import Site
from stjax.plot.style import UNSERVED, house_style, plain
from stjax.report import maps, words
from stjax.report.figures import place_axes
from stjax.report.scene import CROWDED
from stjax.study.compare.tables import MEASURES, VERDICTS, Comparison
from stjax.study.results.headings import units_of
from stjax.study.results.map import StoredMap

ROLES = {"new": "Opens", "open": "Open in both", "closed": "Closes"}
VERDICT_NAMES = ("Gains", "Loses", "Gains and loses", "About the same")
_VERDICT_COLOURS = (maps.BETTER[1], maps.WORSE[1], "#f2dc78", UNSERVED)
_TITLES = {"served_share": "Share served", "travel": "Mean trip", "waiting": "Mean wait"}
_LEAST = {"served_share": 0.5, "travel": 0.01, "waiting": 0.01}  # a smaller change is not shown


def role_of(stations: pd.DataFrame) -> np.ndarray:
    """Each station's key in `ROLES`, or nothing if it is closed in both plans."""
    was_open, is_open = stations[["base_capacity", "capacity"]].to_numpy(float).T > 0
    return np.select([was_open & is_open, is_open, was_open], ["open", "new", "closed"], "")


class ChangeMap:
    """What one plan changes, by place."""

    def __init__(
        self, comparison: Comparison, name: str, stored: StoredMap, stations: pd.DataFrame
    ) -> None:
        results = list(comparison.results.values())
        self.stored, self.frame = stored, maps.frame_of(stored.basemap)
        self.synthetic = any(result.summary["synthetic"] for result in results)
        self.units = units_of(results[0].config) | {"served_share": "percentage points"}
        places = range(stored.place_of_point.max() + 1)
        self.changes = comparison.changes(name, stored.members).reindex(places)
        self.names = comparison.tables["areas"].groupby("area")["area_name"].first()
        rows = stations.set_index("station").reindex(stored.stations)
        self.stations = [
            (Site(xy, row["station_name"], role=role), row)
            for xy, role, row in zip(
                stored.basemap["stations"], role_of(rows), rows.to_dict("records"), strict=True
            )
            if role and (role != "open" or len(rows) <= CROWDED)
        ]

    def change(self, measure: str) -> np.ndarray:
        factor = 100 if measure == "served_share" else 1
        return factor * self.changes[f"{measure}_change"].to_numpy(float)

    def for_page(self) -> dict[str, Any] | None:
        """None if the places are too many, or are not areas."""
        stored, verdict = self.stored, self.changes["verdict"].to_numpy()
        if len(verdict) > maps.MOST_AREAS or not stored.by_area:
            return None
        shapes = maps.area_shapes(stored.basemap, stored.place_of_point)
        named = zip(VERDICTS, _VERDICT_COLOURS, VERDICT_NAMES, strict=True)
        fills = [maps.Fill(colour, shapes[verdict == key], name) for key, colour, name in named]
        views = [maps.View("Overall", "Who gains and who loses", fills)]
        for measure, sign in MEASURES.items():
            ways = ("more", "less") if sign > 0 else ("shorter", "longer")
            if (abs(gains := sign * self.change(measure)) > _LEAST[measure]).any():
                phrases = [f"{self.units[measure]} {way}" for way in ways]
                fills = maps.changed(shapes, gains, _LEAST[measure], phrases)
                title = _TITLES[measure]
                views.append(maps.View(title, f"Change in the {title.lower()}", fills))
        names = self.names.reindex(stored.members["area"]).fillna("")
        tips = map(self._area_tip, names, self.changes.to_dict("records"))
        stations = [(site, _station_tip(row)) for site, row in self.stations]
        return maps.page_map(self.frame, views, zip(shapes, tips, strict=True), stations)

    def _area_tip(self, name: str, row: Mapping[str, Any]) -> maps.Tip:
        shares = " → ".join(words.percent(row[f"{at}served_share"]) for at in ("base_", ""))
        lines = [
            f"{_TITLES[m]} {words.rough(row[f'base_{m}'])} → {words.rough(row[m])} {self.units[m]}"
            for m in ("travel", "waiting")
        ]
        demand = f"{words.number(row['demand'])} {self.units['mass']}"
        return maps.Tip(name, [demand, f"Served {shares}", *lines])

    def save(self, path: Path) -> None:
        with house_style():
            self._figure().savefig(path)

    def _figure(self) -> Figure:
        basemap, sites = plots.Basemap(**self.stored.basemap), [site for site, _ in self.stations]
        place, high = self.stored.place_of_point, 5 * self.frame.aspect
        figure = Figure((10.4, 2 * (high + 1.05)))
        FigureCanvasAgg(figure)
        first, *others = (
            place_axes(figure, left, bottom, left + 5, bottom + high)
            for bottom in (high + 1.75, 0.7)
            for left in (0.1, 5.3)
        )
        verdict = self.changes["verdict"].map({word: k for k, word in enumerate(VERDICTS)})
        palette, values = ListedColormap(_VERDICT_COLOURS), verdict.to_numpy(float)[place]
        plots.draw_value_map(first, basemap, values, limits=(-0.5, 3.5), colour_map=palette)
        first.set_title("Who gains and who loses")
        named = zip(_VERDICT_COLOURS, VERDICT_NAMES, strict=True)
        key = [Patch(color=colour, label=label) for colour, label in named]
        key = [*key, *plots.role_key(sites, ROLES)]
        first.legend(
            handles=key, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, fontsize=7.5
        )
        for ax, (measure, sign) in zip(others, MEASURES.items(), strict=True):
            values, least = self.change(measure)[place], _LEAST[measure]
            reach = np.r_[least, abs(values[abs(values) > least])]
            top = float(np.quantile(reach, 0.99, method="higher"))
            colours = "coolwarm_r" if sign > 0 else "coolwarm"
            scale = plots.draw_value_map(
                ax, basemap, values, limits=(-top, top), colour_map=colours
            )
            plots.draw_colour_bar(ax, scale, plain(self.units[measure]))
            title = f"Change in the {_TITLES[measure].lower()}"
            ax.set_title(title if np.isfinite(values).any() else f"{title}: not comparable")
        for ax in (first, *others):
            plots.draw_landmarks(ax, self.frame, sites)
        if self.synthetic:
            figure.text(0.995, 0.005, "Synthetic data", ha="right", va="bottom", size=7, alpha=0.6)
        return figure


def _station_tip(row: Mapping[str, Any]) -> maps.Tip:
    served = (words.number(np.nan_to_num(row[f"{at}served"]).round(1)) for at in ("base_", ""))
    used = (words.percent(row[f"{at}used_share"]) for at in ("base_", ""))
    return maps.Tip(
        row["station_name"], [f"Serves {' → '.join(served)}", f"Used {' → '.join(used)}"]
    )
