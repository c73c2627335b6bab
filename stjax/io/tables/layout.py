"""Find the table in a sheet of cells: below its title, and above its totals and footnotes."""

import re
import statistics
from collections.abc import Sequence
from typing import Any

from stjax.io.config.schema import Source
from stjax.io.errors import InputError
from stjax.io.tables.table import Table, as_text, fold, without_unit

MAX_CELLS = 20_000_000
_HEAD_ROWS = 50
_TOTALS = {"total", "totals", "grandtotal", "sum", "summe", "gesamt", "totaal", "totale"}

Row = tuple[int, list[Any]]
"""The number that the user sees, and the cells up to the last one that is not empty."""


def require_cells_within_limit(count: int, label: str) -> None:
    if count > MAX_CELLS:
        raise InputError(
            f"{label} has more than the limit of {MAX_CELLS:,} cells. "
            "Remove unused columns, or merge small areas."
        )


def expected_names(cells: Sequence[Any], expected: frozenset[str]) -> int:
    """How many of the folded names in `expected` these cells spell."""
    return len(expected & {fold(form) for c in cells for form in (c, without_unit(c))})


def tabulate(
    rows: list[Row], *, label: str, section: str, options: Source, expected: frozenset[str]
) -> Table:
    """The table in `rows`, none of which is empty."""
    if not rows:
        raise InputError(f"{label} is empty.")
    top = _find_header(rows[:_HEAD_ROWS], expected)
    if options.header_row is not None:
        top = next((k for k, row in enumerate(rows) if row[0] == options.header_row), None)
        if top is None:
            raise InputError(f"{label}, row {options.header_row}: 'header_row' is an empty row.")
    header = rows[top][1]
    body = [row for row in rows[top + 1 :] if row[1] != header and not _is_comment(row[1])]
    notes = _drop_footer(body, header, label)
    if not body:
        raise InputError(f"{label} has no rows below its header on row {rows[top][0]}.")
    require_cells_within_limit(len(body) * len(header), label)
    for number, cells in body:
        if len(cells) > len(header):
            raise InputError(
                f"{label}, row {number}, column {len(cells)}: {as_text(cells[-1])!r} has no "
                f"heading on row {rows[top][0]}. Add one, put quotes around any cell that holds "
                f"the separator, or set {section}.header_row."
            )
        cells.extend([""] * (len(header) - len(cells)))
    columns = list(zip(*(cells for _, cells in body), strict=True))
    kept = [k for k, name in enumerate(header) if name != "" or any(c != "" for c in columns[k])]
    return Table(
        label=label,
        section=section,
        options=options,
        header=[header[k] for k in kept],
        columns=[columns[k] for k in kept],
        rows=[number for number, _ in body],
        notes=notes,
    )


def _filled(cells: list[Any]) -> list[Any]:
    return [cell for cell in cells if cell != ""]


def _is_comment(cells: list[Any]) -> bool:
    """A lone cell that starts with `#`. With other cells beside it, `#1` is an id."""
    return len(cells) == 1 and str(cells[0]).startswith("#")


def _find_header(head: list[Row], expected: frozenset[str]) -> int:
    """The wide row with most of the expected names; failing that, the first full-width row."""
    filled = [len(_filled(cells)) for _, cells in head]
    scores = [
        expected_names(cells, expected) if count > 1 or max(filled) == 1 else 0
        for (_, cells), count in zip(head, filled, strict=True)
    ]
    width = statistics.median_high(len(cells) for _, cells in head)
    full = (k for k, (_, c) in enumerate(head) if len(c) >= width and 2 * filled[k] >= max(filled))
    first_full = next(full, 0)
    best = scores.index(max(scores))
    # One name alone is weak evidence: a title or a row of data may hold it too.
    if scores[best] > 1 or (scores[best] == 1 and filled[best] >= filled[first_full] > 0):
        return best if scores[best] > 1 or not _has_number(head[best][1]) else first_full
    return first_full


def _has_number(cells: list[Any]) -> bool:
    return any(re.fullmatch(r"[-+]?[\d.,]+", as_text(cell)) for cell in cells)


def _drop_footer(body: list[Row], header: list[Any], label: str) -> list[str]:
    notes = []
    while len(body) > 1:
        number, cells = body[-1]
        first, *others = _filled(cells)
        apart = number > body[-2][0] + 1 or len(_filled(body[-2][1])) == 1
        worded = re.match(r"(?i)(source|notes?)\b|[*©]", str(first))
        remark = (
            not others and len(_filled(header)) > 1 and (worded or (apart and " " in str(first)))
        )
        if not remark and fold(first) not in _TOTALS:
            break
        body.pop()
        notes.append(f"{label}, row {number}: left out {as_text(first)[:60]!r}, below the table.")
    return notes
