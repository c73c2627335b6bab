"""The cells and rows of a table that count: not its totals, and those that the config keeps."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from stjax.io.errors import InputError, listing, suggestion
from stjax.io.notes import collect_notes, note
from stjax.io.sections import PlacesSection, as_tuple
from stjax.io.tables.cells import MISSING, WKT_NAMES, X_NAMES, Y_NAMES, as_text, fold, is_suppressed
from stjax.io.tables.ids import Index, id_names
from stjax.io.tables.table import InputTable, rows_where
from stjax.io.tables.values import AMOUNT, Quantity, read_numbers

_TOTALS = re.compile(r"(grand)?totals?|totaal|totale|sum|summe|(ins)?gesamt")
_PLACE_NAMES = (*X_NAMES, *Y_NAMES, *WKT_NAMES)
_POSITION = re.compile(r"\d[.,]\d+\D{1,5}\d+[.,]\d")  # two coordinates in one cell
_NAMED_ROWS = 20


def without_totals(table: InputTable, is_id: Callable[[Any], bool] = lambda _: False) -> InputTable:
    """The table without a row of totals at its end or its start. `is_id` spares a known id."""
    for end in (-1, -1, 0):  # subtotals may stand above the totals
        row = end % len(table)
        column = next((column for column in table.columns if column[row] != ""), None)
        if len(table) == 1 or column is None or not _TOTALS.fullmatch(fold(name := column[row])):
            continue
        # A name that repeats is a category of a long table, such as the age band "Total".
        if is_id(name) or list(column.sample).count(name) > 1:
            continue
        if _is_total(table, row, name):
            note(f"{table.place(row)}: left out {as_text(name)!r}, a row of totals.")
            table = table.take(np.arange(len(table)) != row)
        elif end:
            note(f"{table.place(row)}: kept {as_text(name)!r}, which is not the sum of the others.")
    return dataclasses.replace(table, unfiltered=None)


def _is_total(table: InputTable, row: int, name: Any) -> bool:
    """Whether a row that is named like a total is one. A station may be called SUM."""
    given = (getattr(table.options, key, None) for key in ("x", "y", "geometry"))
    located = table.find_all(*filter(None, given), *_PLACE_NAMES)
    placed = smaller = gaps = False
    error = np.inf  # the least by which a cell differs from the sum of its column, relatively
    for k, column in enumerate(table.columns):
        if column[row] == "":
            gaps |= all(cell != "" for cell in column.sample[1 : len(table) - 1])
        elif k in located or (table.is_wordy(k) and _POSITION.search(str(column[row])[:200])):
            placed = True
        elif not table.is_wordy(k):
            blanks = [as_text(c).casefold() for c in column.sample if is_suppressed(c)]
            lenient = Quantity(words=tuple((word, 0.0) for word in (*MISSING, "closed", *blanks)))
            with collect_notes(), contextlib.suppress(InputError):
                values = read_numbers(table, k, lenient)
                others = np.delete(values, row)
                smaller |= bool(values[row] < others.max())
                if values[row] > 0:
                    error = min(error, abs(1 - others.sum() / values[row]))
    if placed:  # it takes more than a likeness to drop a row that has a position
        return error < 1e-9 and len(table) > 2
    # Published totals are rounded apart from their parts, and may cover rows that were deleted.
    return error <= 0.01 or (row > 0 and (gaps or (not smaller and fold(name) != "sum")))


def with_blanks(table: InputTable) -> InputTable:
    """The table with the cells that the key `blank` lists made empty."""

    def plain(cell: object) -> str:
        return re.sub(r"(?<=\d)\.0+$", "", as_text(cell).casefold())

    if not (words := set(map(plain, table.options.blank or ()))):
        return table
    columns = [column.map(lambda c: "" if plain(c) in words else c) for column in table.columns]
    return dataclasses.replace(table, columns=columns)


def with_joined_ids(table: InputTable) -> InputTable:
    """The table with a column for each id that the config gives as a list of columns."""
    for key, names in _split_ids(table):
        parts = [table.texts(table.require(name, key), required=False) for name in names]
        ids = ("".join(row) if all(row) else "" for row in zip(*parts, strict=True))
        table = table.with_column("+".join(names), ids)
    return table


def _split_ids(table: InputTable) -> list[tuple[str, list[str]]]:
    given = (
        (key, as_tuple(getattr(table.options, key, None))) for key in ("id", "area", "station")
    )
    return [(f"{table.section}.{key}", [*names]) for key, names in given if len(names) > 1]


def filter_columns(table: InputTable) -> list[int]:
    """The columns that only choose rows, or that hold a part of an id."""
    named = [(key, getattr(table.options, key) or ()) for key in ("where", "exclude")]
    return [_column(table, name, key) for key, names in named + _split_ids(table) for name in names]


def _column(table: InputTable, name: str, key: str) -> int:
    """The column with this name. In a table of places, `id` also stands for the column of ids."""
    key = f"{table.section}.{key}"
    if name != "id" or table.find_all(name) or not isinstance(table.options, PlacesSection):
        return table.require(name, key)
    noun = "station" if table.section == "stations" else "area"
    usual = None if table.options.id else table.find(*id_names(noun), "name", f"{noun}_name")
    return table.require(table.options.id or name, key) if usual is None else usual


def filtered(table: InputTable) -> InputTable:
    """The rows that `where` matches and `exclude` does not."""
    kept = np.ones(len(table), bool)
    for key, verb in (("where", "keeps"), ("exclude", "leaves out")):
        if wanted := getattr(table.options, key):
            rows = np.all([_matching(table, key, *item) for item in wanted.items()], axis=0)
            kept &= rows if key == "where" else ~rows
            key = f"{table.section}.{key}"
            if not rows.any():
                raise InputError(
                    f"{key}: no row of {table.label} has all of these values together."
                )
            if not rows.all():
                note(f"{table.label}: {key} {verb} {rows.sum():,} of {len(table):,} rows.")
    if not kept.any():
        raise InputError(f"{table.section}.exclude leaves no row of {table.label}.")
    return table.take(kept)


def _matching(table: InputTable, key: str, name: str, wanted: list[str]) -> np.ndarray:
    """Which rows have one of the wanted values in the column with this name."""
    column, key = _column(table, name, key), f"{table.section}.{key}"
    cells, codes = table.columns[column].encoded()
    texts = [as_text(cell).removesuffix(" 00:00:00") for cell in cells]  # a workbook's dates
    present = Index("value", list(dict.fromkeys(texts)))
    chosen = set()
    for value in wanted:
        # East and EAST are one region, but 01 and 1 may be two.
        word = as_text(value).casefold()
        same = {text for text in present.ids if text.casefold() == word}
        if not same and (position := present.get(value)) is not None:
            same = {present.ids[position]}
        if not same:
            hint = suggestion(value, present.ids[:10_000]) or f" It holds {listing(present.ids)}."
            heading = table.heading(column)
            raise InputError(
                f"{key}: no row of {table.label} has {value!r} in column {heading}.{hint}"
            )
        chosen |= same
    words = {fold(text) for text in chosen if not re.search(r"\d", text)}
    if similar := [text for text in present.ids if text not in chosen and fold(text) in words]:
        verb = "leaves out" if key.endswith("where") else "keeps"
        note(f"{table.label}: {key} {verb} {listing(similar)}. List that too if it is meant.")
    return np.array([text in chosen for text in texts])[codes]


def complete(
    table: InputTable,
    *,
    texts: Iterable[int | None] = (),
    coordinates: Iterable[int] = (),
    amounts: Iterable[int] = (),
    quantity: Quantity = AMOUNT,
    lacking: np.ndarray | None = None,
) -> InputTable:
    """Under `incomplete = "skip"`, the rows that have a value in each of these columns.

    Otherwise the table is returned as it is, and whatever reads a column refuses its empty cells.
    `lacking` marks rows that the caller already knows to be incomplete.
    """
    if table.options.incomplete != "skip":
        return table
    blank = set(MISSING) - set(quantity.meanings(table))
    tests = (
        (texts, lambda cell: not as_text(cell)),  # NA is a fine id
        (coordinates, lambda cell: not re.search(r"\d", str(cell))),
        (amounts if blank else (), lambda cell: as_text(cell).casefold() in blank),
    )
    lacking = np.zeros(len(table), bool) if lacking is None else lacking
    for columns, test in tests:
        for column in columns:
            if column is not None:
                lacking = lacking | rows_where(table.columns[column], test)
    if lacking.all():
        raise InputError(f"{table.label}: every row lacks a needed value, so none is left.")
    if count := int(lacking.sum()):
        named = ", ".join(f"{table.row_word} {k}" for k in table.rows[lacking][:_NAMED_ROWS])
        rest = f" and {count - _NAMED_ROWS:,} more" if count > _NAMED_ROWS else ""
        note(f"{table.label}: left out {named}{rest}, for lack of a needed value.")
    return table.take(~lacking)
