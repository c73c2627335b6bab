"""Result tables as CSV and Excel files, in which text stays text."""

import io
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stjax.io.text import guard, unguard


class SheetColumn(NamedTuple):
    """How a column of a sheet looks."""

    heading: str
    """Shown in place of the column's name, which stays the value of its cell."""
    number_format: str = "General"


class Worksheet(NamedTuple):
    table: pd.DataFrame
    columns: Mapping[str, SheetColumn] = {}
    title: str = ""
    """With a title, the sheet is for reading: paragraphs come first, and the table follows."""
    paragraphs: Sequence[str] = ()


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write UTF-8 CSV, with an apostrophe before any text that looks like a formula."""
    _map_text(table, guard).to_csv(path, index=False, lineterminator="\r\n")


def read_csv(path: Path, *, text: Collection[str]) -> pd.DataFrame:
    """Undo `write_csv`. The `text` columns are never read as numbers or as missing."""
    columns = pd.read_csv(path, nrows=0).columns
    table = pd.read_csv(
        path,
        dtype={column: str for column in columns if column in text},
        keep_default_na=False,
        na_values={column: [""] for column in columns if column not in text},
    )
    return _map_text(table, unguard)


def write_workbook(sheets: Mapping[str, Worksheet], path: Path) -> None:
    """Write each sheet under its name. Unlike CSV, this keeps the leading zeros of ids."""
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    for name, contents in sheets.items():
        sheet = book.create_sheet(name)
        try:
            _fill(sheet, contents)
            sheet.close()
        except BaseException:
            # A sheet streams to a temporary file. Left open, it fails again when it is collected.
            with suppress(Exception):
                sheet.close()
            raise
    # Through memory, so that a full disk leaves no half-closed archive behind.
    archive = io.BytesIO()
    book.save(archive)
    path.write_bytes(archive.getbuffer())


def _fill(sheet: Any, contents: Worksheet) -> None:
    from openpyxl.cell.cell import WriteOnlyCell
    from openpyxl.styles import Alignment, Font, PatternFill
    from openpyxl.utils import get_column_letter

    table = contents.table
    columns = [contents.columns.get(name, SheetColumn(name)) for name in table.columns]
    widths = [_width(table[name], look) for name, look in zip(table, columns, strict=True)]
    for number, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(number)].width = width
    last, top = get_column_letter(len(columns)), 1
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    if contents.title:
        sheet.freeze_panes, sheet.sheet_view.showGridLines = "A2", False
        for top, text in enumerate([contents.title, *contents.paragraphs, ""], 2):
            cell = _set(WriteOnlyCell(sheet), text)
            cell.font = Font(name="Calibri", size=11 if top > 2 else 15, bold=top == 2)
            cell.alignment = Alignment(wrap_text=True, vertical="top")
            # Excel does not fit the height of merged cells to their text.
            sheet.row_dimensions[top - 1].height = 24 + 15 * (len(text) // sum(widths))
            sheet.merged_cells.add(f"A{top - 1}:{last}{top - 1}")
            sheet.append([cell])
    else:
        sheet.freeze_panes, sheet.print_title_rows = "A2", "1:1"
        sheet.auto_filter.ref = f"A1:{last}{len(table) + 1}"

    header, cells = [], []
    for name, look in zip(table, columns, strict=True):
        header.append(cell := _set(WriteOnlyCell(sheet), str(name)))
        cell.font, cell.fill = Font(name="Calibri", bold=True), PatternFill("solid", "E8ECF2")
        side = "right" if pd.api.types.is_numeric_dtype(table[name]) else "left"
        cell.alignment = Alignment(side, "top", wrap_text=True)
        if look.heading != name:  # the fourth part of a format is for text
            cell.number_format = ';;;"{}"'.format(re.sub(r'["\\]', "", _legal(look.heading))[:200])
        cells.append(cell := WriteOnlyCell(sheet))
        cell.number_format, cell.alignment = look.number_format, Alignment(side)
    sheet.row_dimensions[top].height = 48
    sheet.append(header)
    for row in table.itertuples(index=False, name=None):  # each is written before the next is set
        sheet.append(list(map(_set, cells, row)))


def _width(values: pd.Series, look: SheetColumn) -> int:
    """In letters. A heading may take three lines, and has a filter's button beside it."""
    texts = () if pd.api.types.is_numeric_dtype(values) else values.unique()
    needed = [*(len(str(text)) for text in texts), *map(len, look.heading.split())]
    return min(max(*needed, len(look.heading) // 2, 11) + 3, 50)


def _set(cell: Any, value: Any) -> Any:
    if isinstance(value, str) and value:
        cell.value = _legal(value)
        cell.data_type = "s"  # openpyxl takes "=…" for a formula and "#…" for an error code
    else:
        cell.value = None if pd.isna(value) or value in ("", np.inf, -np.inf) else value
    return cell


def _legal(text: str) -> str:
    """Without the characters that XML forbids."""
    return re.sub("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", " ", text)


def _map_text(table: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    table = table.rename(columns=change)  # a heading may hold the id of a type
    for name, column in table.items():
        if not pd.api.types.is_numeric_dtype(column):
            texts = [text for text in column.unique() if isinstance(text, str)]
            changes = {text: new for text in texts if (new := change(text)) != text}
            if changes:
                table[name] = column.map(changes).fillna(column)
    return table
