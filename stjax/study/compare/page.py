"""The folder of a comparison: its tables, its maps and its page."""

# pandas has no annotations for indexing, so pyright takes each column for a table or an array too.
# pyright: reportArgumentType=false, reportAttributeAccessIssue=false, reportCallIssue=false

import json
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stjax.io.atomic import staged_folder
from stjax.io.errors import InputError
from stjax.io.spreadsheets import write_csv
from stjax.report import words
from stjax.report.pages import embedded, templates
from stjax.study.compare.maps import ROLES, VERDICT_NAMES, ChangeMap, role_of
from stjax.study.compare.tables import (
    MEASURES,
    NOTICEABLE,
    VERDICTS,
    Comparison,
    compare,
    grouped_by,
    has_standing,
)
from stjax.study.results.folder import check_destination, files_in, load_result
from stjax.study.results.headings import has_real_reward, units_of
from stjax.study.results.map import read_map

_FORMAT = "stjax-comparison"
_MOST_ROWS = 40  # of stations, groups or settings; the CSV files have the rest
_MOST_AREAS = 10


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
    units, tables, sections = units_of(base.config), comparison.tables, []
    for number, (name, result) in enumerate(others, 1):
        config, stations, areas = (
            tables[stem][tables[stem]["plan"] == name] for stem in ("config", "stations", "areas")
        )
        # The plan with more stations can show those that the other one closes.
        pair = sorted([result, base], key=lambda each: -len(each.tables["stations"]))
        stored, path, drawn = read_map(pair), folder / f"map-{number}.png", None
        if stored is not None:
            drawn = ChangeMap(comparison, name, stored, stations)
            drawn.save(path)
        grouping = grouped_by(base, result)
        groups = grouping and tables["groups"][tables["groups"]["plan"] == name]
        if len(stations) > _MOST_ROWS:
            shown = stations.loc[stations["served_change"].abs().nlargest(_MOST_ROWS).index]
        else:
            shown = stations
        verdicts = areas.groupby("verdict")["demand"].agg(["size", "sum"])
        sections.append(
            {
                "name": name,
                "overall": _overall(tables["totals"], number, comparison.doubts[name]),
                "doubts": comparison.doubts[name],
                "as_booked": has_standing(base, result),
                "config": config,
                "closed": list(stations["station_name"][role_of(stations) == "closed"]),
                "opened": list(stations["station_name"][role_of(stations) == "new"]),
                "stations": shown,
                "station_count": len(stations),
                "verdicts": verdicts.reindex(VERDICTS, fill_value=0).assign(name=VERDICT_NAMES),
                "unmatched": int(((areas["base_demand"] > 0) != (areas["demand"] > 0)).sum()),
                "areas": _most_affected(areas),
                "map": drawn and drawn.for_page(),
                "image": drawn and embedded(path),
                "group_column": grouping and grouping.config.access.group,
                "groups": groups,
                "top_groups": {} if groups is None else _most_affected(groups),
                "by_area": stored and stored.by_area,
            }
        )
    environment = templates()
    environment.filters |= {"amount": words.amount, "change": words.change}
    environment.filters["against_base"] = partial(_against_base, units=units)
    summaries = [result.summary for result in comparison.results.values()]
    page = environment.get_template("study/compare/comparison.html").render(
        base=base_name,
        summaries=summaries,
        totals=tables["totals"].to_dict("records"),
        sections=sections,
        units=units,
        real_reward=all(has_real_reward(each.config) for each in comparison.results.values()),
        roles=ROLES,
        most_rows=_MOST_ROWS,
        credits=list(dict.fromkeys(line for each in summaries for line in each.get("credits", ()))),
    )
    (folder / "comparison.html").write_text(page, "utf-8")


def _overall(totals: pd.DataFrame, number: int, doubts: Mapping[str, Any]) -> dict[str, float]:
    """The totals of a plan as a row of changes."""
    base, own = totals.iloc[0], totals.iloc[number]
    row = {f"{m}_change": np.nan if doubts.get(m) else own[m] - base[m] for m in MEASURES}
    return row | dict(own) | dict(base.add_prefix("base_"))


def _most_affected(changes: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The rows that lose and those that gain, the largest first: each measure in proportion to its
    mean, times demand. Shorter means are no gain if they come of serving fewer."""
    gains = pd.DataFrame(
        sign * changes[f"{m}_change"].fillna(0) / (np.nan_to_num(changes[f"base_{m}"].mean()) or 1)
        for m, sign in MEASURES.items()
    ).T.mul(changes["demand"], axis=0)
    verdict, serves_fewer = changes["verdict"], changes["served_share_change"] < -NOTICEABLE
    sizes = {
        "loses": -gains.clip(upper=0).sum(axis=1)[verdict.isin(["loses", "mixed"])],
        "gains": gains.clip(lower=0).sum(axis=1)[verdict.isin(["gains", "mixed"]) & ~serves_fewer],
    }
    return {way: changes.loc[size.nlargest(_MOST_AREAS).index] for way, size in sizes.items()}


def _against_base(row: Mapping[str, Any], units: Mapping[str, str]) -> str:
    """A row of changes in words. What is not comparable is left out."""
    means = {f"{m}_mean": row[f"{m}_change"] for m in ("travel", "waiting")}
    before = {"demand": row["base_demand"], "served": row["base_demand"] * row["base_served_share"]}
    after = {"served": row["demand"] * row["served_share"]}
    return words.contrast(after | means, before | dict.fromkeys(means, 0.0), units)
