"""Delimited text and workbooks, as rows of cells."""

import collections
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from stjax.io.errors import InputError, listing
from stjax.io.tables.layout import Row, expected_names, require_cells_within_limit
from stjax.io.tables.table import fold
from stjax.io.text import MAX_FILE_BYTES

_DELIMITERS = "\t;|,"  # a tie goes to the first, since commas also appear inside numbers
_HEAD_ROWS = 50
_INVISIBLE = " \t\n\u00a0\u202f\u200b\u200e\u200f\ufeff"

Sheets = dict[str, Callable[[], Iterable[Iterable[Any]]]]


def delimited_rows(text: str, label: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows of a CSV or TSV file, and its delimiter."""
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = delimiter or max(_DELIMITERS, key=lambda mark: _regularity(text[: 2**20], mark))
    require_cells_within_limit(text.count("\n"), label)
    require_cells_within_limit("".join(text.split('"')[::2]).count(delimiter), label)
    rows: list[Row] = []
    # The default limit on a cell is too small for a polygon in WKT.
    limit = csv.field_size_limit(MAX_FILE_BYTES)
    try:
        for row in _filled_rows(_split(text, delimiter), label):
            rows.append(row)
            if any("\n" in cell and cell.count(delimiter) > 2 for cell in row[1]):
                _refuse_open_quote(text, label, row[0], delimiter)
    except csv.Error as error:
        raise InputError(f"{label}, after row {rows[-1][0] if rows else 0}: {error}.") from None
    finally:
        csv.field_size_limit(limit)
    return rows, delimiter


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
        rows = itertools.islice(filter(None, _split(text, delimiter)), _HEAD_ROWS)
        widths = collections.Counter(len(row) for row in rows if len(row) > 1)
    except csv.Error:
        return 0
    return max(widths.values(), default=0) or -(delimiter != ",")


def _filled_rows(rows: Iterable[Iterable[Any]], label: str) -> Iterator[Row]:
    count = 0
    for number, row in enumerate(rows, start=1):
        cells = [_trim(cell) for cell in row]
        count += len(cells)
        require_cells_within_limit(count, label)
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            yield number, cells


def _trim(cell: Any) -> Any:
    if not isinstance(cell, str):
        return "" if cell is None else str(cell) if isinstance(cell, bool) else cell
    cell = cell.strip(_INVISIBLE)
    # ="007" is how exports stop a spreadsheet from dropping leading zeros.
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def workbook_rows(
    data: bytes, label: str, sheet: str | None, expected: frozenset[str]
) -> tuple[list[Row], str]:
    """The rows of one sheet, and its name."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, not values
            sheets = _open_xlsx(data) if _is_xlsx(data, label) else _open_other(data)
            name = _choose_sheet(sheets, label, sheet, expected)
            return list(_filled_rows(sheets[name](), label)), name
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the readers raise whatever their XML and ZIP layers do
        raise InputError(
            f"{label} is not a readable workbook; it may be damaged or have a password ({error})."
        ) from error


def require_unpacked_within_limit(archive: zipfile.ZipFile, label: str) -> None:
    if sum(member.file_size for member in archive.infolist()) > 2 * MAX_FILE_BYTES:
        raise InputError(f"{label} unpacks to over the limit of {MAX_FILE_BYTES >> 19} MiB.")


def _is_xlsx(data: bytes, label: str) -> bool:
    if not data.startswith(b"PK"):
        return False
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        require_unpacked_within_limit(archive, label)
        return "xl/workbook.xml" in archive.namelist()


def _open_xlsx(data: bytes) -> Sheets:
    """openpyxl, unlike calamine, shows the format that makes the number 7 the id 007."""
    import openpyxl

    def shown(cell: Any) -> Any:
        padded = type(cell.value) is int and re.fullmatch("00+", cell.number_format or "")
        return str(cell.value).zfill(len(cell.number_format)) if padded else cell.value

    def rows(sheet: Any) -> Iterator[list[Any]]:
        sheet.reset_dimensions()  # many programs record a wrong size
        return ([shown(cell) for cell in row] for row in sheet.iter_rows())

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    return {sheet.title: lambda sheet=sheet: rows(sheet) for sheet in book.worksheets}


def _open_other(data: bytes) -> Sheets:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    return {
        name: lambda name=name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        for name in book.sheet_names
    }


def _choose_sheet(sheets: Sheets, label: str, sheet: str | None, expected: frozenset[str]) -> str:
    if sheet is not None:
        found = [n for n in sheets if n == sheet] or [n for n in sheets if fold(n) == fold(sheet)]
        if len(found) != 1:
            raise InputError(f"{label} has no sheet {sheet!r}, only {listing(sheets)}.")
        return found[0]
    scores = {}
    for name, rows in sheets.items():
        if head := list(itertools.islice(_filled_rows(rows(), label), _HEAD_ROWS)):
            scores[name] = max(expected_names(cells, expected) for _, cells in head)
    if not scores:
        raise InputError(f"{label} is empty.")
    likely = [name for name, score in scores.items() if score] or list(scores)
    if len(likely) > 1:
        raise InputError(f"{label} has the sheets {listing(likely)}. Choose one with 'sheet'.")
    return likely[0]
