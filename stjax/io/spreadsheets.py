"""Result tables as CSV and Excel files, in which text stays text."""

import io
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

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
    book.active = next((k for k, each in enumerate(sheets.values()) if each.title), 0)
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
    widths = [_width(cells, look) for (_, cells), look in zip(table.items(), columns, strict=True)]
    for number, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(number)].width = width
    last, lines = get_column_letter(len(columns)), [contents.title, *contents.paragraphs]
    sheet.freeze_panes, sheet.sheet_properties.pageSetUpPr.fitToPage = "A2", True
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    if contents.title:
        sheet.sheet_view.showGridLines = False
    else:
        sheet.auto_filter.ref, sheet.print_title_rows, lines = (
            f"A1:{last}{len(table) + 1}",
            "1:1",
            [],
        )
    for row, text in enumerate(lines, 1):
        cell = _text_cell(sheet, text)
        cell.font = Font(name="Calibri", size=15 if row == 1 else 11, bold=row == 1)
        cell.alignment = Alignment(wrap_text=True, vertical="top")
        # Excel does not fit the height of merged cells to their text.
        sheet.row_dimensions[row].height = 24 + 15 * (len(text) // sum(widths))
        sheet.merged_cells.add(f"A{row}:{last}{row}")
        sheet.append([cell])

    header, styled = [_text_cell(sheet, str(name)) for name in table], {}
    for k, (cell, name, look) in enumerate(zip(header, table, columns, strict=True)):
        cell.font, cell.fill = Font(name="Calibri", bold=True), PatternFill("solid", "E8ECF2")
        cell.alignment = Alignment("center", "center", wrap_text=True)
        if look.heading != name:  # the fourth part of a format is for text
            cell.number_format = ';;;"{}"'.format(re.sub(r'["\\]', "", _legal(look.heading))[:200])
        if look.number_format != "General":  # a cell with a style takes longer to write
            styled[k] = WriteOnlyCell(sheet)
            styled[k].number_format = look.number_format
    sheet.row_dimensions[len(lines) + 1].height = 48
    sheet.append(header)
    for row in table.itertuples(index=False, name=None):
        sheet.append([_value(sheet, value, styled.get(k)) for k, value in enumerate(row)])


def _width(values: pd.Series, look: SheetColumn) -> int:
    """In letters. A heading may take three lines, and has a filter's button beside it."""
    texts = () if pd.api.types.is_numeric_dtype(values) else values.unique()
    needed = [*(len(str(text)) for text in texts), *map(len, look.heading.split())]
    return min(max(*needed, len(look.heading) // 2, 11) + 3, 50)


def _value(sheet: Any, value: Any, styled: Any) -> Any:
    """A column's `styled` cell serves for all rows, since each is written before the next."""
    if isinstance(value, str):  # openpyxl takes "=…" for a formula and "#…" for an error code
        is_plain = value[:1] not in "=#" and value.isprintable()
        return value if is_plain else _text_cell(sheet, value) if value else None
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if styled is not None:
        styled.value = value
    return value if styled is None else styled


def _text_cell(sheet: Any, text: str) -> Any:
    from openpyxl.cell.cell import WriteOnlyCell

    cell = WriteOnlyCell(sheet, _legal(text))
    cell.data_type = "s"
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
