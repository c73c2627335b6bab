"""A number for each pair of two things, from a long table or a wide one either way round."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from stjax.io.errors import LISTED_FAULTS, InputError, gather, listing
from stjax.io.notes import note
from stjax.io.tables.cells import ROW_NUMBERS, as_text, fold
from stjax.io.tables.delimited import preload
from stjax.io.tables.ids import OUTSIDE, Index
from stjax.io.tables.rows import complete, filter_columns, without_totals
from stjax.io.tables.table import InputTable, Name, earlier_rows, first_rows
from stjax.io.tables.timeline import SLOT_NAMES, Timeline, Where
from stjax.io.tables.values import Quantity, read_numbers


class Fit(NamedTuple):
    """How well some cells suit an axis. A better fit compares as greater."""

    possible: bool
    """Whether they could be joined: all of them are known, or they name every id."""
    share: float
    """The share of them that are known."""


@dataclasses.dataclass(frozen=True)
class Axis:
    """One side of the pairs: places or types to find by id, or periods."""

    key: str
    """The config key that names its column."""
    column: Name | None
    usual: tuple[str, ...]
    known: Index | Timeline
    advice: str | None = None
    """How to list an id that has no values. None if the table may hold no other ids."""

    def find(self, table: InputTable) -> int | None:
        column = table.choose(self.column, self.usual, f"{table.section}.{self.key}")
        if self.column is None and column is not None and fold(table.header[column]) == "id":
            # A bare id may be that of the row itself.
            others = (k for k in table.find_all(*self.usual) if k != column)
            return next((k for k in others if self.fit(table.distinct(k)).possible), column)
        return column

    def require(self, table: InputTable) -> int:
        if (column := self.find(table)) is None:
            raise table.missing(self.key, f"{table.section}.{self.key}")
        return column

    def knows(self, cell: Any) -> bool:
        if isinstance(self.known, Timeline):
            return self.known.names_a_period(cell)
        return self.known.get(cell) is not None

    def fit(self, cells: Sequence[Any]) -> Fit:
        if isinstance(self.known, Timeline):
            cells = cells[:200]
        share = sum(map(self.knows, cells)) / max(len(cells), 1)
        covers = share < 1 and isinstance(self.known, Index) and self.known.covered_by(cells)
        return Fit(share == 1 or covers, share)

    def positions(
        self, cells: Sequence[Any], table: InputTable, where: Where, heading: object = ""
    ) -> Shaped[np.ndarray, " cells"]:
        """Rows of the index, or periods since the start, which need not be whole."""
        if isinstance(self.known, Timeline):
            return self.known.positions(cells, table, where)
        index = self.known.for_column(heading, cells, table.label)
        advice = self.advice and f"{self.advice}, or select rows with {table.section}.where."
        return index.join(cells, where, label=table.label, advice=advice)

    def column_positions(self, table: InputTable, column: int) -> Shaped[np.ndarray, " rows"]:
        table.require_filled(column)
        cells, codes = table.columns[column].encoded()
        first = functools.cache(lambda: first_rows(codes, len(cells)))

        def where(k: int) -> str:
            return table.place(int(first()[k]), column)

        at = self.positions(cells, table, where, table.header[column])[codes]
        return self.known.with_times(at, table) if isinstance(self.known, Timeline) else at

    def inside(self, positions: np.ndarray) -> np.ndarray:
        """Which positions belong to the study. Periods outside it are left to the caller."""
        return (positions != OUTSIDE) | isinstance(self.known, Timeline)


class Entries(NamedTuple):
    """The listed pairs: the position of each on the two axes, and its value."""

    first: Shaped[np.ndarray, " entries"]
    second: Shaped[np.ndarray, " entries"]
    values: Float[np.ndarray, " entries"]


def read_entries(
    table: InputTable,
    axes: tuple[Axis, Axis],
    value: str | None,
    usual_values: Sequence[str],
    quantity: Quantity,
) -> Entries:
    """The pairs of a table, which is long if it has a column for each axis and else is wide."""
    a, b = gather(*(functools.partial(axis.find, table) for axis in axes))
    if a is not None and b is not None and a != b:
        column = value_column(table, value, usual_values, taken=(a, b))
        return long_entries(table, axes, (a, b), column, quantity)
    if value is not None:
        lacking = axes[0] if a is None else axes[1]
        raise table.missing(lacking.usual[0], f"{table.section}.{lacking.key}")
    return _wide_entries(_without_totals(table, axes), *axes, a, b, quantity)


def _without_totals(table: InputTable, axes: tuple[Axis, Axis]) -> InputTable:
    return without_totals(table, lambda cell: any(axis.knows(cell) for axis in axes))


def long_entries(
    table: InputTable,
    axes: tuple[Axis, Axis],
    keys: tuple[int, int],
    value: int,
    quantity: Quantity,
) -> Entries:
    """The pairs of a table with a row for each. No pair may come twice."""
    preload(table, keys, [value])
    table = _without_totals(table, axes)
    table = complete(table, texts=keys, amounts=[value], quantity=quantity)
    try:
        ones, others = gather(
            lambda: axes[0].column_positions(table, keys[0]),
            lambda: axes[1].column_positions(table, keys[1]),
        )
    except InputError as error:  # the values may have faults to report as well
        raise InputError(*error.faults, *_faults_of(table, [value], quantity)) from None
    inside = axes[0].inside(ones) & axes[1].inside(others)
    if not inside.any():
        raise InputError(f"{table.label} has no row that belongs to the study.")
    if not inside.all():
        _refuse_slips(table, axes, keys, (ones, others))
        table, ones, others = table.take(inside), ones[inside], others[inside]
    slots = table.find_all(*SLOT_NAMES) if isinstance(axes[1].known, Timeline) else []
    apart = [ones, others, *(table.columns[k].encoded()[1] for k in slots)]
    _, values = gather(
        lambda: refuse_repeats(table, keys, apart),
        lambda: read_numbers(table, value, quantity),
    )
    return Entries(ones, others, values)


def _refuse_slips(
    table: InputTable,
    axes: tuple[Axis, Axis],
    keys: tuple[int, int],
    positions: tuple[np.ndarray, ...],
) -> None:
    """An id may be misspelt in one row and right in the rest. Such rows are told from those of
    other places by their being just the ones that the table lacks to list every pair."""
    known = [axis.inside(at) for axis, at in zip(axes, positions, strict=True)]
    inside = known[0] & known[1]
    if len(strays := np.flatnonzero(~inside).tolist()) > LISTED_FAULTS:
        return
    listed = [np.unique(at[inside]) for at in positions]
    if len(listed[0]) * len(listed[1]) != len(table):
        return
    faults = []
    for row in strays:
        side = int(known[0][row])
        index, cell = axes[side].known, table.columns[keys[side]][row]
        beside = inside & (positions[1 - side] == positions[1 - side][row])
        gaps = np.setdiff1d(listed[side], positions[side][beside]).tolist()
        if not isinstance(index, Index) or index.is_left_out(cell) or not (beside.any() and gaps):
            return
        faults.append(
            f"{table.place(row, keys[side])}: there is no {index.noun} {as_text(cell)[:80]!r}, and "
            f"{table.shown(row, keys[1 - side])} has no row for "
            f"{listing(index.ids[k] for k in gaps)}. Correct the id, or remove the row if it is "
            "about another place."
        )
    raise InputError(*faults)


def _wide_entries(
    table: InputTable, first: Axis, second: Axis, a: int | None, b: int | None, quantity: Quantity
) -> Entries:
    down, across = _orientation(table, first, second, a, b)
    label, *rivals = _label_columns(table, down, across, a if down is first else b)
    if rivals:
        raise InputError(
            f"{table.label}: columns {table.heading(label)} and {table.heading(rivals[0])} could "
            f"both say which {down.key} a row is. Name one in {table.section}.{down.key}."
        )
    columns = _value_columns(table, across, label)
    for k in sorted(set(range(len(table.header))) - {label, *columns, *filter_columns(table)}):
        note(f"{table.label}: left out column {table.heading(k)}.")
    headings = [table.header[k] for k in columns]
    if unheaded := [k for k in columns if k > label and table.header[k] == ""]:
        raise table.error(
            None, unheaded[0], f"the values have no heading. Name their {across.key}."
        )
    try:
        at = across.positions(headings, table, lambda k: table.place(None, columns[k]))
        inside = across.inside(at)
        columns, at = [k for k, kept in zip(columns, inside, strict=True) if kept], at[inside]
        if ((earlier := earlier_rows(at)) >= 0).any():
            k = int((earlier >= 0).argmax())
            twin = columns[earlier[k]]
            fault = f"duplicate of column {table.number(twin)}, {table.heading(twin)}."
            raise table.error(None, columns[k], fault)
        preload(table, [label], columns)
        table = complete(table, texts=[label], amounts=columns, quantity=quantity)
        rows = down.column_positions(table, label)
    except InputError as error:
        faults = [*error.faults, *_faults_of(table, columns, quantity)]
        if table.header_like_data:
            faults.append(
                f"If {table.label} has no headings, set {table.section}.header_row = 0 and give "
                "its columns by number."
            )
        raise InputError(*faults) from None
    table, rows = table.take(down.inside(rows)), rows[down.inside(rows)]
    if not columns or not len(rows):
        raise InputError(f"{table.label} has no value that belongs to the study.")
    _, *values = gather(
        lambda: refuse_repeats(table, [label], [rows]),
        *(functools.partial(read_numbers, table, k, quantity) for k in columns),
    )
    rows, at = np.tile(rows, len(columns)), np.repeat(at, len(table))
    values = np.concatenate(values)
    return Entries(rows, at, values) if down is first else Entries(at, rows, values)


def _faults_of(table: InputTable, columns: Sequence[int], quantity: Quantity) -> tuple[str, ...]:
    preload(table, (), columns)
    try:
        gather(*(functools.partial(read_numbers, table, k, quantity) for k in columns))
    except InputError as error:
        return error.faults
    return ()


def _label_columns(table: InputTable, down: Axis, across: Axis, named: int | None) -> list[int]:
    """The likeliest columns, before the values of a wide table, to say which place a row is.

    There are several only if they disagree. A program's own row numbers come last.
    """
    if named is not None or not isinstance(down.known, Index):
        return [named or 0]
    ranks: dict[int, dict[tuple[int | None, ...], int]] = {}
    for k, heading in enumerate(itertools.takewhile(lambda h: not across.knows(h), table.header)):
        cells, name = table.distinct(k), fold(heading)
        for index in (down.known, *down.known.others()) if len(cells) == len(table) else ():
            rows = tuple(map(index.get, cells))
            if None not in rows or index.covered_by(cells):
                rank = 3 if name == fold(index.heading) else 2 if name in ("id", "code") else 1
                counts = ROW_NUMBERS.fullmatch(name) and not table.is_wordy(k)
                ranks.setdefault(0 if counts else rank, {}).setdefault(rows, k)
    return list(dict.fromkeys(ranks[max(ranks)].values())) if ranks else [0]


def _value_columns(table: InputTable, across: Axis, label: int) -> list[int]:
    """The columns of a wide table, other than those of ids, names, remarks or totals."""

    def is_aside(k: int) -> bool:
        name = fold(table.header[k])
        counts = ROW_NUMBERS.fullmatch(name) and (name or k < label)
        return bool(counts) or name in ("total", "id") or table.is_wordy(k)

    columns = sorted(set(range(len(table.header))) - {label, *filter_columns(table)})
    return [k for k in columns if across.knows(table.header[k]) or not is_aside(k)]


def _orientation(
    table: InputTable, first: Axis, second: Axis, a: int | None, b: int | None
) -> tuple[Axis, Axis]:
    """Which axis runs down a wide table, and which across."""
    options = {}
    for down, across, named in ((first, second, a), (second, first, b)):
        label = _label_columns(table, down, across, named)[0]
        columns = _value_columns(table, across, label)
        if (fit := across.fit([table.header[k] for k in columns])).share:
            options[down.key] = (down, across, label, fit)
    if not options:
        raise InputError(
            f"{table.label} has the columns {listing(map(as_text, table.header))}. It needs "
            f"either one column for each {second.key} or {first.key}, or the two columns that "
            f"{table.section}.{first.key} and {table.section}.{second.key} name. "
            f"If those are not its headings, set {table.section}.header_row."
        )
    if (a is None) != (b is None) and (headed := (first if b is None else second).key) in options:
        return options[headed][:2]
    if len(options) == 1:
        return next(iter(options.values()))[:2]
    fits = []
    for down, _, label, fit in options.values():
        other = down.fit(table.distinct(label))
        fits.append(Fit(fit.possible and other.possible, (fit.share + other.share) / 2))
    # A table that covers more than the study can be joined either way round, and wrongly.
    if fits[0] == fits[1] or (min(fits).possible and max(fits).share < 1):
        raise InputError(
            f"{table.label}: its ids do not show whether each row is one {first.key} or one "
            f"{second.key}. Head the first column {first.key!r} or {second.key!r}, or name it in "
            f"{table.section}.{first.key} or {table.section}.{second.key}."
        )
    return (first, second) if fits[0] > fits[1] else (second, first)


def value_column(
    table: InputTable, given: str | None, usual: Sequence[str], taken: Sequence[int]
) -> int:
    """The column that the config names, else the only one left, else the only usual one."""
    key = f"{table.section}.value"
    if given is not None:
        return table.require(given, key)
    left = [k for k in range(len(table.header)) if k not in (*taken, *filter_columns(table))]
    if not left:
        raise table.missing(usual[0], key)
    likely = left if len(left) == 1 else {table.find(name) for name in usual} & set(left)
    if len(likely) != 1:
        names = listing(table.header[k] for k in left)
        raise InputError(f"{table.label}: set {key} to the column to use, one of {names}.")
    return next(k for k in left if k in likely)


def refuse_repeats(table: InputTable, columns: Sequence[int], keys: Sequence[np.ndarray]) -> None:
    """Raise if two rows agree in all of `keys`, which were read from `columns`."""
    earlier = earlier_rows(*keys)

    def fault(row: int) -> str:
        shown = ", ".join(table.shown(row, k) for k in columns)
        return (
            f"duplicate entry for {shown}, also on {table.row_word} {table.rows[earlier[row]]}. "
            f"If another column tells them apart, choose with {table.section}.where."
        )

    table.refuse(earlier >= 0, columns[-1], fault)
