"""Delimited text, such as CSV and TSV.

The regular middle of a large file is parsed by pandas, a few columns at a time. Its first and last
lines go through the ordinary reader, which finds the headings and footnotes. If every line between
them has the same number of cells, the columns stay in the file's bytes until one is asked for. Any
other file is left to the ordinary reader, which can say what is wrong.
"""

import collections
import csv
import dataclasses
import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from stjax.io.errors import InputError
from stjax.io.notes import collect_notes, note
from stjax.io.tables.cells import MISSING, trim
from stjax.io.tables.layout import HEAD_ROWS, Row, filled_rows, require_cells_within_limit
from stjax.io.tables.table import SAMPLE_ROWS, Cells, InputTable, Rows, first_rows
from stjax.io.tables.values import certain_mark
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


SMALLEST_FILE = 2**20
"""Below this many bytes, importing pandas takes longer than it saves."""

_SAMPLE_CELLS = 20_000
_MOST_WORDS = 4
_BLOCK = 2**22  # bytes searched for separators at a time
_MISSING = sorted({s for w in MISSING for s in (w, w.upper(), w.title())} | {"NaN"})


class _Lines:
    """The lines of a file that hold data, and those of its columns that have been parsed."""

    def __init__(self, data: bytes, ends: np.ndarray, lines: Rows, delimiter: str) -> None:
        self.data, self.ends, self.lines, self.delimiter = data, ends, lines, delimiter
        self.text_types: dict[int, str] = {}
        self.texts: dict[int, Cells] = {}
        self.numbers: dict[tuple[int, str], np.ndarray | None] = {}

    def cell(self, row: int, field: int) -> Any:
        line = int(self.lines[row])
        text = _text(self.data, self.ends, line, line + 1)
        cells = [cell for row in delimited_rows(text, "", self.delimiter) for cell in row.cells]
        return cells[field] if field < len(cells) else ""

    def parse(self, texts: Sequence[int], numbers: Sequence[int], decimal: str = ".") -> None:
        """Parse these fields in one pass over the file, unless that has been done."""
        texts = [k for k in texts if k not in self.texts]
        numbers = [k for k in numbers if (k, decimal) not in self.numbers and k not in texts]
        if not texts and not numbers:
            return
        # Short text is read as bytes of a fixed width, which takes no Python object for each cell.
        types = {k: self.text_types[k] for k in texts} | dict.fromkeys(numbers, "float64")
        try:
            frame = self._read(types, decimal)
        except ValueError:
            if not numbers:
                raise
            # Some cell is not a plain number, so these columns will be read cell by cell.
            self.numbers |= dict.fromkeys((k, decimal) for k in numbers)
            self.parse([*texts, *numbers], ())
            return
        for k in numbers:
            self.numbers[k, decimal] = frame[k].to_numpy()
        for k in texts:
            found = _distinct(np.asarray(frame.pop(k), types[k]))
            distinct, rows = found or Cells.of(self._read({k: "object"}, decimal)[k]).encoded()
            merged, codes = Cells.of(map(trim, distinct)).encoded()
            self.texts[k] = Cells(merged, codes[rows], ())

    def _read(self, types: Mapping[int, str], decimal: str) -> Any:
        import pandas as pd

        first = int(self.lines[0])
        file = io.BytesIO(self.data)
        file.seek(self.ends[first - 1] + 1 if first else 0)
        skipped = np.ones(self.lines[-1] + 1 - first, bool)
        skipped[self.lines - first] = False
        options: dict[str, Any] = {
            "usecols": list(types),
            "dtype": types,
            "skiprows": set(np.flatnonzero(skipped).tolist()),
            "na_values": {k: _MISSING for k, kind in types.items() if kind == "float64"},
        }
        with warnings.catch_warnings(action="ignore"):
            return pd.read_csv(
                file,
                sep=self.delimiter,
                decimal=decimal,
                header=None,
                nrows=len(self.lines),
                skipinitialspace=True,
                keep_default_na=False,
                float_precision="round_trip",  # the default drops digits past the 17th
                **options,
            )


def _text_type(sample: Sequence[Any]) -> str:
    """A whole number of 8-byte words, with room for cells a little longer than these."""
    words = (max(len(str(cell).encode()) for cell in sample) + 1) // 8 + 1
    return f"S{8 * words}" if words <= _MOST_WORDS else "object"


def _distinct(cells: np.ndarray) -> tuple[Sequence[str], Rows] | None:
    """The distinct cells and the code of each row, or None if a cell may have been cut short."""
    import pandas as pd

    if cells.dtype == object:
        return Cells.of(cells).encoded()
    cells = np.ascontiguousarray(cells)
    if cells.view(np.uint8)[cells.itemsize - 1 :: cells.itemsize].any():
        return None
    first, *later = cells.view(np.uint64).reshape(len(cells), -1).T
    codes, keys = pd.factorize(first)
    for word in later:
        codes, keys = pd.factorize(codes * len(cells) + pd.factorize(word)[0])
    return [cell.decode() for cell in cells[first_rows(codes, len(keys))].tolist()], codes


@dataclasses.dataclass(eq=False)
class _Column(Cells):
    """A column that is still in the bytes of its file."""

    source: _Lines
    field: int
    sample: Sequence[Any]
    rows: Rows | None = None
    """The lines of `source` that are left, if any were taken out."""

    def __getitem__(self, row: int, /) -> Any:
        return self.source.cell(row if self.rows is None else int(self.rows[row]), self.field)

    def encoded(self) -> tuple[Sequence[Any], Rows]:
        self.source.parse([self.field], ())
        cells = self.source.texts[self.field]
        return (cells if self.rows is None else cells.take(self.rows)).encoded()

    def floats(self, decimal: str) -> Float[np.ndarray, " rows"] | None:
        flags = {"true", "false"} & {str(cell).lower() for cell in self.sample[:50]}
        if decimal == self.source.delimiter or flags:  # pandas would read flags as 1 and 0
            return None
        self.source.parse((), [self.field], decimal)
        values = self.source.numbers[self.field, decimal]
        return values if values is None or self.rows is None else values[self.rows]

    def take(self, rows: Rows) -> "_Column":
        return dataclasses.replace(self, rows=rows if self.rows is None else self.rows[rows])


def preload(table: InputTable, texts: Sequence[int], numbers: Sequence[int]) -> None:
    """Have these columns of a large file parsed in one pass. Nothing is done for other tables."""
    columns = {k: c for k, c in enumerate(table.columns) if isinstance(c, _Column)}
    if not columns.keys() >= {*texts, *numbers} or not columns:
        return
    source = next(iter(columns.values())).source
    marks = {k: certain_mark(table, k) for k in numbers}
    decimal = next((m for m in marks.values() if m not in (None, source.delimiter)), None) or "."
    as_text = [*texts, *(k for k in numbers if marks[k] != decimal)]
    as_numbers = [k for k in numbers if marks[k] == decimal]
    source.parse(*([columns[k].field for k in ks] for ks in (as_text, as_numbers)), decimal=decimal)


def bulk_table(
    data: bytes, label: str, delimiter: str, tabulate: Callable[[list[Row]], InputTable]
) -> InputTable | None:
    """The table in UTF-8 text that ends with a line feed, or None if its lines are irregular."""
    found = _line_ends(data, delimiter)
    if found is None:
        return None
    ends, widths = found
    head = max(2 * HEAD_ROWS, min(SAMPLE_ROWS, _SAMPLE_CELLS // int(widths.max())))
    tail = len(ends) - HEAD_ROWS
    if tail <= head:
        return None
    try:
        with collect_notes() as notes:
            top = delimited_rows(_text(data, ends, 0, head), label, delimiter)
            bottom = delimited_rows(_text(data, ends, tail, len(ends)), label, delimiter)
            sample = tabulate(top + [row._replace(number=row.number + tail) for row in bottom])
    except InputError:
        return None
    if sample.rows[0] > head or sample.rows[-1] <= tail:
        return None

    holds_data = np.zeros(len(ends), bool)
    holds_data[head:tail] = True
    holds_data[_empty_lines(data, ends, delimiter)] = False
    holds_data[sample.rows - 1] = True
    # Files that were joined end to end repeat their headings.
    for row in top:
        if row.number < sample.rows[0] and len(row.cells) > 1:
            line = b"\n" + _text(data, ends, row.number - 1, row.number).encode()
            position = int(ends[head - 1]) - 1
            while (position := data.find(line, position + 1)) >= 0:
                holds_data[np.searchsorted(ends, position) + 1] = False
    lines = np.flatnonzero(holds_data).astype(np.int32)
    width = widths[lines[0]]
    if (widths[lines] != width).any() or not 1 < sample.number(len(sample.header) - 1) <= width:
        return None
    for text in notes:
        note(text)
    source = _Lines(data, ends, lines, delimiter)
    columns = [
        _Column(source, sample.number(k) - 1, c.sample) for k, c in enumerate(sample.columns)
    ]
    source.text_types = {column.field: _text_type(column.sample) for column in columns}
    return dataclasses.replace(sample, columns=columns, rows=lines + 1)


def _empty_lines(data: bytes, ends: np.ndarray, delimiter: str) -> list[int]:
    """The lines with nothing but separators, quotes and spaces, other than the first."""
    marks, text = f'{delimiter}" \t\n'.encode(), np.frombuffer(data, np.uint8)
    starts = ends[:-1][np.isin(text[ends[:-1] + 1], list(marks))] + 1
    second = text[(starts + 1).clip(max=len(text) - 1)]
    starts = starts[np.isin(second, list(marks)) | (text[starts] == ord("\n"))]
    lines = np.searchsorted(ends, starts).tolist()
    return [k for k in lines if not data[ends[k - 1] + 1 : ends[k]].strip(marks)]


def _text(data: bytes, ends: np.ndarray, start: int, stop: int) -> str:
    """The lines from `start` up to `stop`, counted from 0."""
    return data[ends[start - 1] + 1 if start else 0 : ends[stop - 1] + 1].decode()


def _line_ends(
    data: bytes, delimiter: str
) -> tuple[Int[np.ndarray, " lines"], Int[np.ndarray, " lines"]] | None:
    """Where each line ends and how many cells it has. None if a quote spans the end of a line."""
    if not delimiter.isascii() or delimiter in ' "\n':
        return None
    ends, widths, start, has_quotes = [], [], 0, b'"' in data
    while start < len(data):
        stop = data.find(b"\n", start + _BLOCK) + 1 or len(data)
        block = np.frombuffer(data, np.uint8, stop - start, start)
        wanted = (block == ord(delimiter)) | (block == ord("\n"))
        marks = np.flatnonzero(wanted | (block == ord('"')) if has_quotes else wanted)
        kinds = block[marks]
        if has_quotes and (quotes := kinds == ord('"')).any():
            quoted = np.logical_xor.accumulate(quotes)
            if (quoted & (kinds == ord("\n"))).any():
                return None
            marks, kinds = marks[~quoted & ~quotes], kinds[~quoted & ~quotes]
        breaks = np.flatnonzero(kinds == ord("\n"))
        ends.append((marks[breaks] + start).astype(np.int32))
        widths.append(np.diff(breaks, prepend=-1).astype(np.int32))
        start = stop
    return np.concatenate(ends), np.concatenate(widths)
