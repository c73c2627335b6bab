"""A number for each pair of two things, from a long table or a wide one either way round."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from stjax.io.errors import InputError, listing
from stjax.io.tables.ids import Index
from stjax.io.tables.table import Table, as_text, fold
from stjax.io.tables.timeline import Timeline, Where


@dataclasses.dataclass(frozen=True)
class Axis:
    """One side of the pairs: places or types to find by id, or periods."""

    key: str
    """The config key that names its column."""
    column: str | None
    usual: tuple[str, ...]
    known: Index | Timeline

    def find(self, table: Table) -> int | None:
        return table.choose(self.column, self.usual, f"{table.section}.{self.key}")

    def share_known(self, cells: Sequence[Any]) -> float:
        """The share of the first cells that belong on this axis."""
        cells, known = cells[:200], self.known
        if isinstance(known, Timeline):
            return float(np.mean([known.names_a_period(cell) for cell in cells]))
        return float(np.mean([known.get(cell) is not None for cell in cells]))

    def positions(self, cells: Sequence[Any], table: Table, where: Where) -> np.ndarray:
        if isinstance(self.known, Timeline):
            return self.known.positions(cells, table, where)
        found = [self.known.get(cell) for cell in cells]
        if None in found:
            k = found.index(None)
            raise InputError(f"{where(k)}: {self.known.unknown(cells[k])}")
        return np.array(found)

    def column_positions(self, table: Table, column: int) -> np.ndarray:
        cells, rows, codes = table.distinct(column)
        return self.positions(cells, table, lambda k: table.place(rows[k], column))[codes]


class Entries(NamedTuple):
    first: Float[np.ndarray, " entries"]
    second: Float[np.ndarray, " entries"]
    values: Float[np.ndarray, " entries"]


def read_entries(
    table: Table,
    first: Axis,
    second: Axis,
    value: str | None,
    usual_values: tuple[str, ...],
    **number_options: Any,
) -> Entries:
    """Each pair's positions on the two axes and its value. No pair may come twice."""
    a, b = first.find(table), second.find(table)
    if a is not None and b is not None and a != b:
        column = value_column(table, value, usual_values, taken=(a, b))
        ones, others = first.column_positions(table, a), second.column_positions(table, b)
        refuse_repeats(table, (a, b), np.column_stack([ones, others]))
        return Entries(ones, others, table.numbers(column, **number_options))
    if value is not None:
        lacking = first if a is None else second
        raise table.missing(lacking.usual[0], f"{table.section}.{lacking.key}")

    down, across = _orientation(table, first, second, a, b)
    label = (a if down is first else b) or 0
    columns = [k for k in range(len(table.header)) if k != label]
    columns = [k for k in columns if across.share_known([table.header[k]]) or not _aside(table, k)]
    if not columns:
        raise InputError(f"{table.label} has no column of values.")
    headings = [table.header[k] for k in columns]
    at = across.positions(headings, table, lambda k: table.place(None, columns[k]))
    if (repeat := _first_repeat(at[:, None])) is not None:
        fault = f"duplicate of column {columns[repeat[0]] + 1}, {as_text(headings[repeat[0]])!r}."
        raise table.error(None, columns[repeat[1]], fault)
    rows = down.column_positions(table, label)
    refuse_repeats(table, (label,), rows[:, None])
    values = np.concatenate([table.numbers(k, **number_options) for k in columns])
    rows, at = np.tile(rows, len(columns)), np.repeat(at, len(table))
    return Entries(rows, at, values) if down is first else Entries(at, rows, values)


def _aside(table: Table, column: int) -> bool:
    """Whether a wide table's column holds names, remarks or totals, which are not values."""
    if aside := fold(table.header[column]) == "total" or table.is_wordy(column):
        table.note(f"{table.label}: left out column {as_text(table.header[column])!r}.")
    return aside


def value_column(
    table: Table, given: str | None, usual: Sequence[str], taken: Sequence[int]
) -> int:
    """The column that the config names, else the only one left, else the only usual one."""
    key = f"{table.section}.value"
    if given is not None:
        return table.require(given, key)
    left = [k for k in range(len(table.header)) if k not in taken]
    if not left:
        raise table.missing(usual[0], key)
    likely = left if len(left) == 1 else {table.find(name) for name in usual} & set(left)
    if len(likely) != 1:
        names = listing(table.header[k] for k in left)
        raise InputError(f"{table.label}: set {key} to the column to use, one of {names}.")
    return next(k for k in left if k in likely)


def refuse_repeats(table: Table, columns: Sequence[int], keys: np.ndarray) -> None:
    if (repeat := _first_repeat(keys)) is not None:
        earlier, row = repeat
        shown = listing(as_text(table.columns[k][row]) for k in columns)
        fault = f"duplicate entry for {shown}, also on {table.row_word} {table.rows[earlier]}."
        raise table.error(row, columns[-1], fault)


def _first_repeat(keys: np.ndarray) -> tuple[int, int] | None:
    order = np.lexsort(keys.T)
    same = np.flatnonzero((keys[order[1:]] == keys[order[:-1]]).all(axis=1))
    if not same.size:
        return None
    k = same[order[same + 1].argmin()]
    return int(order[k]), int(order[k + 1])


def _orientation(
    table: Table, first: Axis, second: Axis, a: int | None, b: int | None
) -> tuple[Axis, Axis]:
    """Which axis runs down a wide table, and which across."""
    fits = {}
    for down, across, label in ((first, second, a or 0), (second, first, b or 0)):
        headings = [heading for k, heading in enumerate(table.header) if k != label]
        across_known = across.share_known(headings) if headings else 0.0
        if across_known:
            fits[down.key] = across_known + down.share_known(table.columns[label])
    if not fits:
        raise InputError(
            f"{table.label} has the columns {listing(map(as_text, table.header))}. It needs "
            f"either one column for each {second.key} or {first.key}, or the two columns that "
            f"{table.section}.{first.key} and {table.section}.{second.key} name. "
            f"If those are not its headings, set {table.section}.header_row."
        )
    if (a is None) != (b is None) and (first if b is None else second).key in fits:
        return (first, second) if b is None else (second, first)
    if fits.get(first.key) == fits.get(second.key):
        raise InputError(
            f"{table.label}: its ids do not show whether each row is one {first.key} or one "
            f"{second.key}. Head the first column {first.key!r} or {second.key!r}."
        )
    return (first, second) if max(fits, key=lambda key: fits[key]) == first.key else (second, first)
