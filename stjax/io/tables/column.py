"""A column of cells, stored as its distinct cells and a code for each row."""

import collections
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

SAMPLE_ROWS = 1000

Rows = Int[np.ndarray, " rows"]


class Column(Protocol):
    """What a table needs of a column, whether it is in memory or still in a large file."""

    sample: Sequence[Any]
    """The first cells in the file, which show what kind of column this is."""

    def __getitem__(self, row: int, /) -> Any: ...

    def encoded(self) -> tuple[Sequence[Any], Rows]:
        """The distinct cells, and for each row the position of its cell among them."""
        ...

    def floats(self, decimal: str) -> Float[np.ndarray, " rows"] | None:
        """The numbers, with NaN for a missing value, if a library can parse them all at once."""
        ...

    def take(self, rows: Rows) -> "Column":
        """The column with only these rows."""
        ...


class Cells:
    """A column in memory. Work on its cells is done once for each distinct one."""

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
        return self._cells, self._codes

    def floats(self, decimal: str) -> None:
        return None

    def take(self, rows: Rows) -> "Cells":
        codes = self._codes[rows]
        used = np.zeros(len(self._cells), bool)
        used[codes] = True
        cells = [self._cells[k] for k in np.flatnonzero(used).tolist()]
        return Cells(cells, (np.cumsum(used, dtype=np.int32) - 1)[codes], self.sample)


def rows_where(column: Column, test: Callable[[Any], object]) -> Bool[np.ndarray, " rows"]:
    """Which rows hold a cell that passes `test`."""
    cells, codes = column.encoded()
    return np.array([bool(test(cell)) for cell in cells], bool)[codes]


def first_rows(codes: Rows, count: int) -> Rows:
    """The first row that holds each of `count` codes."""
    first = np.full(count, len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    return first
