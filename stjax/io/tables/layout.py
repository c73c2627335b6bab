"""Find the table in a sheet of cells: below its title and headings, and above its footnotes."""

import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from stjax.io.errors import LISTED_FAULTS, InputError
from stjax.io.notes import note
from stjax.io.sections import Source
from stjax.io.tables import dates
from stjax.io.tables.cells import (
    MISSING,
    as_text,
    fold,
    is_suppressed,
    number_readings,
    trim,
    without_unit,
)
from stjax.io.tables.table import Cells, InputTable

MAX_CELLS = 20_000_000
HEAD_ROWS = 50

_PLACEHOLDERS = {*MISSING, "closed", "forbidden", "unreachable", "unknown", "tbc", "tbd", "?"}
_UNIT = re.compile(
    r"[(\[#].*|[%°]|units?|deg(rees?)?|persons?|people|number|count|anzahl|k?m|min(ute)?s?"
    r"|h(ours?)?|s(ec(ond)?s?)?|met(re|er)s|miles|.*(\bper |/ ?)(hour|day|week|period)"
)
_ERROR_CODE = re.compile(r"#\S+[!?]|#n/?[avd]|##+|err:\d+")  # of a spreadsheet, such as #DIV/0!


class NoRows(InputError):
    """A table has the headings that were expected of it, and nothing below them."""


class Row(NamedTuple):
    number: int
    """As the user sees it, from 1."""
    cells: list[Any]
    """Up to the last one that is not empty."""
    width: int | None = None
    """In delimited text, how many cells the line has, counting the empty ones at its end."""


def require_cells_within_limit(count: int, label: str) -> None:
    if count > MAX_CELLS:
        raise InputError(
            f"{label} has more than the limit of {MAX_CELLS:,} cells. "
            "Remove unused columns, or merge small areas."
        )


def filled_rows(
    lines: Iterable[Iterable[Any]], label: str, *, delimited: bool = False
) -> Iterator[Row]:
    """The lines that are not empty, numbered from 1 and with their cells trimmed."""
    count = 0
    for number, line in enumerate(lines, start=1):
        cells = [trim(cell) for cell in line]
        count += (width := len(cells))
        require_cells_within_limit(count, label)
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            yield Row(number, cells, width if delimited else None)


def expected_names(cells: Sequence[Any], expected: frozenset[str]) -> int:
    """How many of the folded names in `expected` these cells spell."""
    return len(expected & {fold(form) for c in cells for form in (c, without_unit(c))})


def tabulate(
    rows: list[Row], *, label: str, section: str, options: Source, expected: frozenset[str]
) -> InputTable:
    """The table in `rows`, none of which is empty. `expected` holds likely headings, folded."""
    if not rows:
        raise InputError(f"{label} is empty.")
    header = _header(rows, label, options, expected)
    start = max(header.number + 1, options.first_row or 0)
    body = [
        row
        for row in rows
        if row.number >= start and row.cells != header.cells and not _is_comment(row.cells)
    ]
    _drop_footnotes(body, label)
    subheadings = [row for row in rows[:HEAD_ROWS] if header.number < row.number < start]
    if options.first_row is None:
        for row in body[: _count_subheadings(body[:HEAD_ROWS], options, expected)]:
            subheadings.append(body.pop(0))
            note(
                f"{label}, row {row.number}: taken as labels or units under the header. If it is "
                f"data, set {section}.first_row = {row.number}."
            )
        labels = [row.cells for row in subheadings]
        body = [row for row in body if row.cells not in labels] if labels else body
    if not body:
        error = NoRows if expected_names(header.cells, expected) > 2 else InputError
        raise error(f"{label} has no rows below its header on row {header.number}.")
    _refuse_overlong(body, header, label, section)
    width = max(len(row.cells) for row in (header, *body))
    require_cells_within_limit(len(body) * width, label)

    def padded(row: Row) -> list[Any]:
        return row.cells + [""] * (width - len(row.cells))

    headings, columns = padded(header), list(zip(*map(padded, body), strict=False))
    kept = [k for k in range(width) if headings[k] != "" or any(c != "" for c in columns[k])]
    return InputTable(
        label=label,
        section=section,
        options=options,
        header=[headings[k] for k in kept],
        columns=[Cells.of(columns[k]) for k in kept],
        column_numbers=[k + 1 for k in kept],
        subheadings=[[cells[k] for k in kept] for cells in map(padded, subheadings)],
        header_like_data=options.header_row is None and _alike(header.cells, body[0].cells),
        rows=np.array([row.number for row in body]),
    )


def _filled(cells: list[Any]) -> list[Any]:
    return [cell for cell in cells if cell != ""]


def _is_number(cell: Any) -> bool:
    return bool(number_readings(as_text(cell)))


def _is_comment(cells: list[Any]) -> bool:
    """A lone cell that starts with `#`. With other cells beside it, `#1` is an id."""
    return len(cells) == 1 and str(cells[0]).startswith("#")


def _alike(one: list[Any], other: list[Any]) -> bool:
    """Whether two rows have numbers in the same columns, as two rows of data would."""
    pairs = [(a, b) for a, b in zip(one, other, strict=False) if _is_number(b)]
    return bool(pairs) and all(_is_number(a) for a, _ in pairs) and (one[0] != "" or other[0] == "")


def _header(rows: list[Row], label: str, options: Source, expected: frozenset[str]) -> Row:
    if options.header_row is None:
        return rows[_find_header([row.cells for row in rows[:HEAD_ROWS]], expected)]
    if options.header_row == 0:
        first = next((row for row in rows if row.number >= (options.first_row or 0)), rows[0])
        return Row(0, [], first.width)
    for row in rows:
        if row.number == options.header_row:
            return row
    raise InputError(f"{label}, row {options.header_row}: 'header_row' is an empty row.")


def _find_header(head: list[list[Any]], expected: frozenset[str]) -> int:
    """The wide row with most of the expected names; failing that, the first full-width row."""
    filled = [len(_filled(cells)) for cells in head]
    scores = [
        expected_names(cells, expected) if count > 1 or max(filled) == 1 else 0
        for cells, count in zip(head, filled, strict=True)
    ]
    best = scores.index(max(scores))
    if scores[best] > 1:
        return best
    # Titles and footnotes have one cell, and may outnumber the rows of a short table.
    width = statistics.median_high([len(cells) for cells in head if len(cells) > 1] or [1])
    full = (k for k, c in enumerate(head) if len(c) >= width and 2 * filled[k] >= max(filled))
    first = next(full, 0)
    # One name alone is weak evidence: a title or a row of data may hold it too.
    if scores[best] and filled[best] >= filled[first] and not any(map(_is_number, head[best])):
        return best
    # Statistics offices head only the columns of values, and leave ids and names unheaded.
    if first > 0 and not scores[first] and head[first - 1][0] == "":
        as_wide = len(head[first - 1]) == len(head[first])
        if as_wide and all(_alike(head[first], cells) for cells in head[first + 1 : first + 2]):
            return first - 1
    return first


def _has_values(cells: list[Any]) -> bool:
    """Whether a row has numbers, other than the years that label columns in a row with no id."""
    found = [as_text(cell) for cell in cells if _is_number(cell)]
    years = cells[0] == "" and len(found) == len(_filled(cells))
    return bool(found) and not (years and all(re.fullmatch(r"(19|20)\d\d", t) for t in found))


def _count_subheadings(head: list[Row], options: Source, expected: frozenset[str]) -> int:
    """How many of the first rows hold labels or units: words above columns of numbers.

    A first row of data with a mistake in it must be refused and not dropped, so words alone are
    not enough. They must look like headings, or the row must lack an id like the others'.
    """
    first = next((k for k, row in enumerate(head[:4]) if _has_values(row.cells)), 0)
    if first == 0:
        return 0
    data = [row.cells for row in head[first:]]
    numeric = [
        k
        for k in range(max(len(row.cells) for row in head[:first]))
        if 2 * sum(k < len(cells) and _is_number(cells[k]) for cells in data) >= len(data)
    ]
    left = min(next(k for k, cell in enumerate(cells) if cell != "") for cells in data)
    ids = [as_text(cells[left]) for cells in data if left < len(cells)]
    declared = [w for key in ("zero", "blank", "no_route") for w in getattr(options, key, ()) or ()]
    values = _PLACEHOLDERS | {word.casefold() for word in declared}
    for count, (_, cells, _) in enumerate(head[:first]):
        words = [as_text(cells[k]).casefold() for k in numeric if left < k < len(cells)]
        words = _filled(words)
        name = as_text(cells[left])
        # In a row without an id, "(m)" and "-" are units sooner than marks for a count.
        plain = [word for word in words if word != "s" and (name or word[0] not in "([-")]
        if not words or any(word in values or is_suppressed(word) for word in plain):
            return count
        if any(_ERROR_CODE.fullmatch(word) for word in words):
            return count
        lacks_id = not name or fold(name) in expected or _UNIT.fullmatch(name.casefold()[:99])
        lacks_id = lacks_id and (len(name) != 1)  # M is an id sooner than it is metres
        odd_id = not re.search(r"\d", name) and all(re.search(r"\d", text) for text in ids)
        headings = all(_UNIT.fullmatch(word[:99]) or fold(word) in expected for word in words)
        varied = len(set(words)) == len(words) > 1 and not re.search(
            r"(?m)^\W?\d", "\n".join(words)
        )
        if dates.readings(name) or not (lacks_id or odd_id or headings or varied):
            return count
    return first


def _drop_footnotes(body: list[Row], label: str) -> None:
    """Remove the closing rows of one cell each, from the first that is plainly a remark."""
    start = len(body)
    while start > 0 and len(_filled(body[start - 1].cells)) == 1:
        start -= 1
    for k in range(start or len(body), len(body)):
        text = str(_filled(body[k].cells)[0])
        apart = body[k].number > body[k - 1].number + 1 or k > start
        if re.match(r"(?i)(source|notes?)\b|[*©]|[\W_]{3,}$", text) or (apart and " " in text):
            for number, cells, _ in body[k : k + LISTED_FAULTS]:
                shown = as_text(_filled(cells)[0])[:60]
                note(f"{label}, row {number}: left out {shown!r}, below the table.")
            del body[k:]
            return


def _refuse_overlong(body: list[Row], header: Row, label: str, section: str) -> None:
    """A separator inside an unquoted cell shifts the rest of its row, and must not pass.

    A column without a heading differs from that in having its separator on the header's line too.
    """
    if header.width is None:
        return
    regular = 2 * sum(row.width == header.width for row in body) > len(body)
    overlong = [
        row
        for row in body
        if len(row.cells) > len(header.cells) and not (regular and row.width == header.width)
    ]
    if overlong:
        raise InputError(
            *(
                f"{label}, row {number}, column {len(cells)}: {as_text(cells[-1])[:60]!r} has no "
                f"heading on row {header.number}. Add one, put quotes around any cell that holds "
                f"the separator, or set {section}.header_row."
                for number, cells, _ in overlong[:LISTED_FAULTS]
            )
        )
