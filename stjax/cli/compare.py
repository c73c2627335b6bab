"""`stjax compare`."""

import json
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from stjax.cli.terminal import console, printable
from stjax.io.atomic import staged_folder
from stjax.io.errors import InputError
from stjax.report import words
from stjax.report.comparison import write_page
from stjax.study.results.comparison import Comparison, compare
from stjax.study.results.folder import check_destination, files_in, load_result
from stjax.study.results.spreadsheets import write_csv

_FORMAT = "stjax-comparison"


def compare_results(folders: Sequence[Path], out: Path, *, overwrite: bool) -> None:
    """Compare the results in `folders` with the first, and write the page and tables to `out`."""
    if len(folders) < 2:
        raise InputError("Name at least two result folders: stjax compare BASE OTHER --out DIR.")
    out = out.expanduser()
    guard = partial(check_destination, out, overwrite=overwrite, command="compare", kind=_FORMAT)
    guard()
    comparison = compare([load_result(folder) for folder in folders])
    with staged_folder(out, guard=guard) as folder:
        for stem, table in comparison.tables.items():
            write_csv(table, folder / f"{stem}.csv")
        write_page(comparison, folder)
        summary = {
            "format": _FORMAT,
            "format_version": 1,
            "plans": {name: str(result.folder) for name, result in comparison.results.items()},
            "files": sorted([*files_in(folder), "summary.json"]),
        }
        (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", "utf-8")
    console().print(printable(_describe(comparison, out)))


def _describe(comparison: Comparison, out: Path) -> str:
    lines = []
    for row in comparison.tables["totals"].to_dict("records"):
        line = f"{row['plan']}: {words.amount(row['served'], row['demand'])} served"
        line += f", welfare {words.number(row['welfare'])}"
        if math.isnan(row["welfare_change"]):
            line += f" (not comparable: {row['not_comparable']})"
        elif lines:
            line += f" ({words.change(row['welfare_change'], abs(row['welfare']))})"
        lines.append(line)
    return "\n".join([*lines, f"Report: {out / 'comparison.html'}"])
