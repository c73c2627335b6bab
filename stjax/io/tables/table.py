"""A table as it was read, whose every error names the file, the row and the column."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from stjax.io.errors import LISTED_FAULTS, InputError, listing, suggestion
from stjax.io.notes import note
from stjax.io.sections import Source, as_tuple
from stjax.io.tables.cells import (
    LATITUDES,
    LONGITUDES,
    as_text,
    fold,
    is_suppressed,
    number_readings,
    without_unit,
)

SAMPLE_ROWS = 1000

Rows = Int[np.ndarray, " rows"]
Name = str | list[str]
"""How a config names a column. A list names the column that joins those in it."""


class Cells:
    """A column, as its distinct cells and a code for each row. Work is done once for each cell.

    `sample` holds the first cells in the file, which show what kind of column this is.
    """

    def __init__(self, cells: Sequence[Any], codes: Rows, sample: Sequence[Any]) -> None:
        self._cells, self._codes, self.sample = cells, codes, sample

    @classmethod
    def of(cls, cells: Iterable[Any]) -> "Cells":
        seen: dict[Any, int] = collections.defaultdict(itertools.count().__next__)
        codes = np.fromiter(map(seen.__getitem__, cells), np.int32)  # no loop in Python
        distinct = list(seen)
        return cls(distinct, codes, [distinct[k] for k in codes[:SAMPLE_ROWS].tolist()])

    def __getitem__(self, row: int, /) -> Any:
        return self._cells[self._codes[row]]

    def encoded(self) -> tuple[Sequence[Any], Rows]:
        """The distinct cells, and for each row the position of its cell among them."""
        return self._cells, self._codes

    def floats(self, decimal: str) -> Float[np.ndarray, " rows"] | None:
        """The numbers, with NaN for a missing value, if a library can parse them all at once."""
        return None

    def map(self, change: Callable[[Any], Any]) -> "Cells":
        cells, codes = self.encoded()
        changed, merged = Cells.of(map(change, cells)).encoded()
        return Cells(changed, merged[codes], [change(cell) for cell in self.sample])

    def take(self, rows: Rows) -> "Cells":
        codes = self._codes[rows]
        used = np.zeros(len(self._cells), bool)
        used[codes] = True
        cells = [self._cells[k] for k in np.flatnonzero(used).tolist()]
        return Cells(cells, (np.cumsum(used, dtype=np.int32) - 1)[codes], self.sample)


def rows_where(column: Cells, test: Callable[[Any], object]) -> Bool[np.ndarray, " rows"]:
    """Which rows hold a cell that passes `test`."""
    cells, codes = column.encoded()
    return np.array([bool(test(cell)) for cell in cells], bool)[codes]


def first_rows(codes: Rows, count: int) -> Rows:
    """The first row that holds each of `count` codes."""
    first = np.full(count, len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    return first


def earlier_rows(*keys: np.ndarray) -> Rows:
    """For each row, the first row before it that agrees in every key, or else -1."""
    combined = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        codes = key if key.dtype.kind == "i" else np.unique(key, return_inverse=True)[1]
        combined *= int(codes.max(initial=0)) + 1
        combined += codes
    if np.diff(np.sort(combined)).all():  # the usual case, and far quicker
        return np.broadcast_to(-1, len(combined))
    _, first, codes = np.unique(combined, return_index=True, return_inverse=True)
    return np.where(first[codes] == np.arange(len(codes)), -1, first[codes])


_DBF_NAME_LENGTH = 10


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class InputTable:
    """Named columns of cells. A cell is trimmed text, "" if empty, or a typed value.

    Rows and columns are addressed by position from 0. Messages use the file's own numbers.
    """

    label: str
    section: str
    """The config section that names the table, for messages that point to a key."""
    options: Source
    header: Sequence[Any]
    columns: Sequence[Cells]
    rows: Rows
    """The number that the user sees beside each row."""
    row_word: str = "row"
    column_numbers: Sequence[int] = ()
    """The number of each column in the file, if that has empty columns between them."""
    subheadings: Sequence[Sequence[Any]] = ()
    """Rows of labels or units below the header. A key may name a column by one of these too."""
    header_like_data: bool = False
    """Whether the row that was taken for the header could as well be the first row of data."""
    delimiter: str | None = None
    geometry: Shaped[np.ndarray, " rows"] | None = None
    crs: str | None = None
    feature_id: int | None = None
    """The column that a map format adds to number its features, which is seldom the user's id."""
    unfiltered: "InputTable | None" = None
    """The table before any rows were left out of it."""

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: Rows | Bool[np.ndarray, " rows"]) -> "InputTable":
        """The table with only these rows, given by position or by a mask."""
        if rows.dtype == bool:
            if rows.all():
                return self
            rows = np.flatnonzero(rows)
        return dataclasses.replace(
            self,
            columns=[column.take(rows) for column in self.columns],
            rows=self.rows[rows],
            geometry=None if self.geometry is None else self.geometry[rows],
            unfiltered=self.unfiltered or self,
        )

    def with_column(self, heading: str, cells: Iterable[Any]) -> "InputTable":
        """The table with one more column, which is not in its file."""
        header, columns = [*self.header, heading], [*self.columns, Cells.of(cells)]
        return dataclasses.replace(self, header=header, columns=columns)

    def number(self, column: int) -> int:
        """The number of a column in the file, from 1."""
        return self.column_numbers[column] if column < len(self.column_numbers) else column + 1

    def heading(self, column: int) -> str:
        """A column as messages name it: by its heading in quotes, or else by its number."""
        return repr(as_text(self.header[column])[:80] or self.number(column))

    def shown(self, row: int, column: int) -> str:
        """A cell as messages quote it."""
        return repr(as_text(self.columns[column][row])[:60])

    def place(self, row: int | None, column: int | None = None) -> str:
        """Where a cell is. No row means the header."""
        within = "header" if row is None else f"{self.row_word} {self.rows[row]}"
        named = "" if column is None else f", column {self.heading(column)}"
        return f"{self.label}, {within}{named}"

    def error(self, row: int | None, column: int | None, fault: str) -> InputError:
        return InputError(f"{self.place(row, column)}: {fault}")

    def refuse(
        self, faulty: Bool[np.ndarray, " rows"], column: int | None, fault: Callable[[int], str]
    ) -> None:
        """Raise if any row is faulty. `fault` describes the fault of one row."""
        if not faulty.any():
            return
        rows = np.flatnonzero(faulty)
        faults = [f"{self.place(k, column)}: {fault(k)}" for k in rows[:LISTED_FAULTS].tolist()]
        if len(rows) > LISTED_FAULTS:
            place = self.place(int(rows[LISTED_FAULTS]), column)
            faults.append(f"{place}: {len(rows) - LISTED_FAULTS:,} more such faults from here on.")
        raise InputError(*faults)

    @property
    def skip_hint(self) -> str:
        """The advice for a row that lacks a value."""
        return f"To leave out such rows, set {self.section}.incomplete = 'skip'."

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that the table has."""
        for name in names:
            for found in self._candidates(name):
                if len(found) > 1:
                    one, other = (self.number(column) for column in found[:2])
                    fault = f"columns {one} and {other} could both be {name!r}."
                    raise self.error(None, None, f"{fault} Rename one, or give it by its number.")
                if found:
                    return found[0]
        return None

    def find_all(self, *names: str) -> list[int]:
        """Every column that has one of these names, in the order of the names."""
        found = (next(filter(None, self._candidates(name)), []) for name in names)
        return list(dict.fromkeys(column for columns in found for column in columns))

    def choose(self, given: Name | None, usual: Sequence[str], key: str) -> int | None:
        """The column that a config key names, which must exist; else one with a usual name."""
        return self.find(*usual) if given is None else self.require(given, key)

    def require(self, name: Name, key: str, *, by_number: bool = True) -> int:
        """The column that a key names: by its heading, else by a label below, else by number."""
        name = "+".join(as_tuple(name))
        if (column := self.find(name)) is not None:
            return column
        for labels in self.subheadings:
            found = [k for k, label in enumerate(labels) if fold(label) == fold(name) != ""]
            if len(found) == 1:
                return found[0]
        numbered = [k for k in range(len(self.header)) if by_number and str(self.number(k)) == name]
        if not numbered:
            raise self.missing(name, key)
        if self.header_like_data:
            raise InputError(
                f"{self.label}: the row {listing(map(as_text, self.header), 5)} could be headings "
                f"or data. Set {self.section}.header_row to its number if it is headings, or to 0 "
                "if the table has none."
            )
        if as_text(self.header[numbered[0]]).isdecimal():
            note(
                f"{self.label}: no column is headed {name!r}, so {key} is taken as column number "
                f"{name}, which is headed {self.heading(numbered[0])}."
            )
        return numbered[0]

    def missing(self, name: str, key: str) -> InputError:
        names = [as_text(heading) for heading in self.header]
        shown = (text or f"(column {self.number(k)})" for k, text in enumerate(names))
        return InputError(
            f"{self.label} has no column {name!r}, only {listing(shown)}."
            f"{suggestion(name, names)} The key {key!r} names this column."
        )

    def require_filled(self, column: int) -> None:
        empty = rows_where(self.columns[column], lambda cell: not as_text(cell))
        self.refuse(empty, column, lambda _: f"the cell is empty. {self.skip_hint}")

    def texts(self, column: int, *, required: bool = True) -> list[str]:
        """A column as text. If it is `required`, an empty cell is an error."""
        cells, codes = self.columns[column].encoded()
        texts = [as_text(cell) for cell in cells]
        if required and "" in texts:
            self.require_filled(column)
        return [texts[code] for code in codes.tolist()]

    def distinct(self, column: int) -> Sequence[Any]:
        return self.columns[column].encoded()[0]

    def is_wordy(self, column: int) -> bool:
        """Whether a column holds remarks or names: its first cells include no number."""
        return not any(number_readings(as_text(cell)) for cell in self.columns[column].sample)

    @functools.cached_property
    def decimal_marks(self) -> frozenset[str]:
        """The decimal marks that the first rows of the file prove, in columns of numbers."""
        proven = set()
        step = 1 + len(self.header) // 20  # a matrix need not be searched in every column
        for k, (heading, column) in enumerate(zip(self.header, self.columns, strict=True)):
            if (k >= 20 and k % step) or fold(heading) in ("id", "code", "name"):
                continue
            texts = {c for c in column.sample if isinstance(c, str) and ("." in c or "," in c)}
            found = [number_readings(text) for text in texts if not is_suppressed(text)]
            if all(found):
                proven |= {mark for readings in found if len(readings) == 1 for mark in readings}
                if fold(without_unit(heading)) in (*LONGITUDES, *LATITUDES):
                    proven |= {mark for text in texts for mark in ".," if mark in text}
        return frozenset(proven)

    def _candidates(self, name: str) -> Iterator[list[int]]:
        """The columns that could be `name`, from the strictest spelling to the loosest."""
        exact, folded, bare = self._spellings
        yield exact.get(name, [])
        if wanted := fold(name):
            yield folded.get(wanted, [])
            yield bare.get(wanted, [])
        if (self.options.file or "").lower().endswith((".shp", ".zip", ".dbf")):
            yield exact.get(name[:_DBF_NAME_LENGTH], [])

    @functools.cached_property
    def _spellings(self) -> list[dict[str, list[int]]]:
        spellings = []
        for spell in (as_text, fold, lambda heading: fold(without_unit(heading))):
            spellings.append(columns := {})
            for k, heading in enumerate(self.header):
                columns.setdefault(spell(heading), []).append(k)
        return spellings
