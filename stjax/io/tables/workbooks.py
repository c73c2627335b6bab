"""Excel and OpenDocument workbooks, as rows of cells."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from stjax.io.errors import InputError, Undecided, listing
from stjax.io.tables.cells import fold
from stjax.io.tables.layout import HEAD_ROWS, Row, expected_names, filled_rows
from stjax.io.text import MAX_FILE_BYTES

Sheets = dict[str, Callable[[], Iterable[Iterable[Any]]]]


def workbook_rows(
    data: bytes, label: str, sheet: str | None, expected: frozenset[str]
) -> tuple[list[Row], str]:
    """The rows of one sheet, and its name."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, not values
            sheets = _open_xlsx(data) if _is_xlsx(data, label) else _open_other(data)
            name = _choose_sheet(sheets, label, sheet, expected)
            return list(filled_rows(sheets[name](), label)), name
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
        if head := list(itertools.islice(filled_rows(rows(), label), HEAD_ROWS)):
            scores[name] = max(expected_names(row.cells, expected) for row in head)
    if not scores:
        raise InputError(f"{label} is empty.")
    likely = [name for name, score in scores.items() if score] or list(scores)
    if len(likely) > 1:
        raise Undecided.of(label, "sheet", likely)
    return likely[0]
