"""The folder of a comparison: its tables, its page, and its maps of who gains and who loses."""

# pandas has no annotations for indexing, so pyright takes each column for a table or an array too.
# pyright: reportArgumentType=false, reportAttributeAccessIssue=false, reportCallIssue=false

import json
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from stjax.io.atomic import staged_folder
from stjax.io.errors import InputError
from stjax.io.spreadsheets import write_csv
from stjax.plot import maps
from stjax.plot.style import INK, UNSERVED, house_style, plain
from stjax.report import words
from stjax.report.pages import embedded, templates
from stjax.study.compare.tables import MEASURES, VERDICTS, Comparison, compare, has_standing
from stjax.study.config import travel_unit
from stjax.study.results.folder import check_destination, files_in, load_result
from stjax.study.results.map import StoredMap, read_map

_FORMAT = "stjax-comparison"
_MOST_ROWS = 40  # of stations or of settings; the CSV files have the rest
_MOST_AREAS = 10
_MOST_MARKERS = 500  # of one kind of station; more would hide the areas
_VERDICT_COLOURS = ("#2166ac", "#b2182b", "#e6b800", UNSERVED)
_VERDICT_NAMES = ("Gains", "Loses", "Gains and loses", "About the same")


def compare_results(folders: Sequence[Path], out: Path, *, overwrite: bool) -> str:
    """Compare results with the first, write the page and tables, and return a line on each plan."""
    if len(folders) < 2:
        raise InputError("Name at least two result folders: stjax compare BASE OTHER --out DIR.")
    out = out.expanduser()
    guard = partial(check_destination, out, overwrite=overwrite, command="compare", kind=_FORMAT)
    guard()
    comparison = compare([load_result(folder) for folder in folders])
    with staged_folder(out, guard=guard) as folder:
        for stem, table in comparison.tables.items():
            write_csv(table, folder / f"{stem}.csv")
        _write_page(comparison, folder)
        summary = {
            "format": _FORMAT,
            "format_version": 1,
            "plans": {name: str(result.folder) for name, result in comparison.results.items()},
            "files": sorted([*files_in(folder), "summary.json"]),
        }
        (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", "utf-8")
    totals = enumerate(comparison.tables["totals"].to_dict("records"))
    lines = [_headline(row, is_base=k == 0) for k, row in totals]
    return "\n".join([*lines, f"Report: {out / 'comparison.html'}"])


def _headline(row: Mapping[Hashable, Any], *, is_base: bool) -> str:
    served, welfare = words.amount(row["served"], row["demand"]), words.number(row["welfare"])
    line = f"{row['plan']}: {served} served, welfare {welfare}"
    if np.isnan(row["welfare_change"]):
        return f"{line} (not comparable: {row['not_comparable']})"
    change = words.change(row["welfare_change"], abs(row["welfare"]))
    return line if is_base else f"{line} ({change})"


def _write_page(comparison: Comparison, folder: Path) -> None:
    """Write the page into `folder`, and a map for each plan other than the base."""
    (base_name, base), *others = comparison.results.items()
    units, tables, sections = base.summary["units"], comparison.tables, []
    for number, (name, result) in enumerate(others, 1):
        config, stations, areas = (
            tables[stem][tables[stem]["plan"] == name] for stem in ("config", "stations", "areas")
        )
        # The plan with more stations can show those that the other one closes.
        pair = sorted([result, base], key=lambda each: -len(each.tables["stations"]))
        stored, path = read_map(pair), folder / f"map-{number}.png"
        if stored is not None:
            with house_style():
                _draw(comparison, name, stored, stations).savefig(path)
        if len(stations) > _MOST_ROWS:
            shown = stations.loc[stations["served_change"].abs().nlargest(_MOST_ROWS).index]
        else:
            shown = stations
        verdicts = areas.groupby("verdict")["demand"].agg(["size", "sum"])
        sections.append(
            {
                "name": name,
                "doubts": comparison.doubts[name],
                "as_booked": has_standing(base, result),
                "config": config,
                "stations": shown,
                "station_count": len(stations),
                "verdicts": verdicts.reindex(VERDICTS, fill_value=0).assign(name=_VERDICT_NAMES),
                "unmatched": int(((areas["base_demand"] > 0) != (areas["demand"] > 0)).sum()),
                "losers": _most_affected(areas, "loses"),
                "gainers": _most_affected(areas, "gains"),
                "map": stored and embedded(path),
                "by_area": stored and stored.by_area,
            }
        )
    environment = templates()
    environment.filters |= {"amount": words.amount, "change": words.change}
    summaries = [result.summary for result in comparison.results.values()]
    page = environment.get_template("study/compare/comparison.html").render(
        base=base_name,
        summaries=summaries,
        totals=tables["totals"].to_dict("records"),
        sections=sections,
        units=units,
        travel_unit=travel_unit(base.config),
        most_rows=_MOST_ROWS,
        credits=list(dict.fromkeys(line for each in summaries for line in each.get("credits", ()))),
    )
    (folder / "comparison.html").write_text(page, "utf-8")


def _most_affected(areas: pd.DataFrame, verdict: str) -> pd.DataFrame:
    """The areas with the largest changes, each measure in proportion to its mean, times demand."""
    size = sum(
        areas[f"{m}_change"].abs().fillna(0) / (np.nan_to_num(areas[f"base_{m}"].mean()) or 1)
        for m in MEASURES
    )
    chosen = (size * areas["demand"])[areas["verdict"] == verdict].nlargest(_MOST_AREAS)
    return areas.loc[chosen.index]


def _draw(comparison: Comparison, name: str, stored: StoredMap, stations: pd.DataFrame) -> Figure:
    basemap = maps.Basemap(**stored.basemap)
    changes = comparison.changes(name, stored.members).reindex(stored.place_of_point)
    height = 2 * (0.9 + 3.9 * float(np.clip(basemap.aspect, 0.25, 1.0)))
    figure = Figure((10.5, height), layout="constrained")
    FigureCanvasAgg(figure)
    first, *others = axes = figure.subplots(2, 2, sharex=True, sharey=True).ravel()
    verdict = changes["verdict"].map({word: k for k, word in enumerate(VERDICTS)}).to_numpy(float)
    palette = ListedColormap(_VERDICT_COLOURS)
    maps.draw_value_map(first, basemap, verdict, limits=(-0.5, 3.5), colour_map=palette)
    first.set_title("Who gains and who loses")
    named = zip(_VERDICT_COLOURS, _VERDICT_NAMES, strict=True)
    key: list[Artist] = [Patch(color=colour, label=label) for colour, label in named]
    base = next(iter(comparison.results.values()))
    panels = [
        ("Change in the share served", "Percentage points", 100, 1.0),
        ("Change in mean travel", plain(travel_unit(base.config)), 1, 0.01),
        ("Change in mean waiting", f"{base.config.time.unit}s", 1, 0.01),
    ]
    for ax, (measure, sign), panel in zip(others, MEASURES.items(), panels, strict=True):
        title, unit, factor, least = panel
        values = factor * changes[f"{measure}_change"].to_numpy(float)
        known = abs(values[np.isfinite(values)])
        reach = known[known > least]
        top = float(np.quantile(reach, 0.99, method="higher")) if reach.size else least
        colours = "coolwarm_r" if sign > 0 else "coolwarm"
        scale = maps.draw_value_map(ax, basemap, values, limits=(-top, top), colour_map=colours)
        figure.colorbar(scale, ax=ax, label=unit, shrink=0.8)
        ax.set_title(title if known.size else f"{title}: not comparable")
    capacity = stations.set_index("station").reindex(stored.stations)[["base_capacity", "capacity"]]
    was_open, is_open = capacity.to_numpy(float).T > 0
    kinds = {
        "Station": was_open & is_open,
        "Closes": was_open > is_open,
        "Opens": is_open > was_open,
    }
    for (label, at), marker in zip(kinds.items(), "oXP", strict=True):
        if 0 < at.sum() <= _MOST_MARKERS:
            size = (28 if marker == "o" else 80) * min(1, 10 / at.sum()) ** 0.7
            style = {"marker": marker, "c": "white" if marker == "o" else INK, "edgecolors": INK}
            marks = [
                ax.scatter(*basemap.stations[at].T, size, lw=0.1 * size**0.5, **style)
                for ax in axes
            ]
            marks[0].set_label(label)
            key.append(marks[0])
    figure.legend(handles=key, loc="outside upper left", ncols=len(key))
    for ax in axes:
        ax.label_outer()
    if any(result.summary["synthetic"] for result in comparison.results.values()):
        figure.text(0.995, 0.005, "Synthetic data", ha="right", va="bottom", size=7, alpha=0.6)
    return figure
