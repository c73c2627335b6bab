"""Delimited text, such as CSV and TSV, as rows of cells."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator

from stjax.io.errors import InputError
from stjax.io.tables.layout import HEAD_ROWS, Row, filled_rows, require_cells_within_limit
from stjax.io.text import MAX_FILE_BYTES

_DELIMITERS = "\t;|,"  # a tie goes to the first, since commas also appear inside numbers


def find_delimiter(text: str, given: str | None) -> tuple[str, str]:
    """The delimiter, and the text with any line that declares it made empty."""
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):
        given, text = given or declared[1], text[declared.end() - 1 :]
    return given or max(_DELIMITERS, key=lambda mark: _regularity(text[: 2**20], mark)), text


def delimited_rows(text: str, label: str, delimiter: str) -> list[Row]:
    """The rows that are not empty."""
    require_cells_within_limit(text.count("\n"), label)
    require_cells_within_limit("".join(text.split('"')[::2]).count(delimiter), label)
    rows: list[Row] = []
    # The default limit on a cell is too small for a polygon in WKT.
    limit = csv.field_size_limit(MAX_FILE_BYTES)
    try:
        for row in filled_rows(_split(text, delimiter), label, delimited=True):
            rows.append(row)
            if any("\n" in cell and cell.count(delimiter) > 2 for cell in row.cells):
                _refuse_open_quote(text, label, row.number, delimiter)
    except InputError:
        raise
    except (csv.Error, ValueError) as error:
        raise InputError(f"{label}, after row {rows[-1][0] if rows else 0}: {error}.") from None
    finally:
        csv.field_size_limit(limit)
    return rows


def _split(text: str, delimiter: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _refuse_open_quote(text: str, label: str, number: int, delimiter: str) -> None:
    """A quote left open swallows the rows after it. Strict parsing tells it from a long cell."""
    strict = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        next(itertools.islice(strict, number - 1, None))
    except csv.Error:
        raise InputError(f"{label}, row {number}: a quote is opened and not closed.") from None


def _regularity(text: str, delimiter: str) -> int:
    """How many of the first rows this delimiter cuts into one same number of cells."""
    try:
        rows = itertools.islice(filter(None, _split(text, delimiter)), HEAD_ROWS)
        widths = collections.Counter(len(row) for row in rows if len(row) > 1)
    except csv.Error:
        return 0
    return max(widths.values(), default=0) or -(delimiter != ",")
