"""Result tables as CSV and Excel files, in which text stays text."""

import io
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stjax.io.text import guard, unguard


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


def write_workbook(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """Write a sheet for each table. Unlike CSV, this keeps the leading zeros of ids in Excel."""
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    for name, table in tables.items():
        sheet = book.create_sheet(name)
        try:
            _fill(sheet, table)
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


def _fill(sheet: Any, table: pd.DataFrame) -> None:
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    sheet.freeze_panes = "A2"
    for number, column in enumerate(table.columns, 1):
        width = 32 if column.endswith("_name") else max(12, len(column) + 3)
        sheet.column_dimensions[get_column_letter(number)].width = width
    header = [_text_cell(sheet, column) for column in table.columns]
    for cell in header:
        cell.font = Font(bold=True)
    sheet.append(header)
    for row in table.itertuples(index=False, name=None):
        sheet.append([_value(sheet, value) for value in row])


def _value(sheet: Any, value: Any) -> Any:
    if not isinstance(value, str):
        return value if np.isfinite(value) else None
    # openpyxl takes "=…" for a formula and "#…" for an error code.
    return value if value[:1] not in "=#" and value.isprintable() else _text_cell(sheet, value)


def _text_cell(sheet: Any, text: str) -> Any:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    cell = WriteOnlyCell(sheet, re.sub("[\ufffe\uffff]", " ", ILLEGAL_CHARACTERS_RE.sub(" ", text)))
    cell.data_type = "s"
    return cell


def _map_text(table: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    table = table.rename(columns=change)  # a heading may hold the id of a type
    for name, column in table.items():
        if not pd.api.types.is_numeric_dtype(column):
            texts = [text for text in column.unique() if isinstance(text, str)]
            changes = {text: new for text in texts if (new := change(text)) != text}
            if changes:
                table[name] = column.map(changes).fillna(column)
    return table
