"""A column as numbers: its decimal mark, the words that stand for values, and its faults."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from stjax.io.errors import gather, listing
from stjax.io.notes import note
from stjax.io.tables.cells import (
    MISSING,
    as_text,
    degrees,
    is_suppressed,
    minutes,
    number_readings,
)
from stjax.io.tables.table import InputTable, Rows, first_rows, rows_where

Values = Float[np.ndarray, " rows"]


class Quantity(NamedTuple):
    """What a column of numbers may hold."""

    words: tuple[tuple[str, float], ...] = ()
    """Cells that stand for a value, in lower case, such as "closed" for 0."""
    infinite: bool = False
    durations: bool = False
    """Whether `00:12:30` and `12 mins` are read, as minutes."""
    coordinate: bool = False
    """A coordinate may be negative, and the table's words for zero do not apply to it."""
    advice: str = ""
    """What to say about a word or a negative number, in place of pointing to the key `zero`."""

    def meanings(self, table: InputTable) -> dict[str, float]:
        zeros = () if self.coordinate else table.options.zero or ()
        return dict(self.words) | {as_text(word).casefold(): 0.0 for word in zeros}


AMOUNT = Quantity()
COORDINATE = Quantity(coordinate=True)


def read_numbers(table: InputTable, column: int, quantity: Quantity = AMOUNT) -> Values:
    """A column as numbers. Every cell that is not a fit number is reported."""
    words = quantity.meanings(table)
    values = _parsed_at_once(table, column, words)
    if values is None:
        values = _parsed_by_cell(table, column, words, quantity.durations)
    for word, meaning in words.items():
        if re.fullmatch(r"-?\d+(\.\d+)?(e[+-]?\d+)?", word):  # -99 and -99.0 are the same mark
            values = np.where(values == float(word), meaning, values)
    if not (values.min(initial=0) >= 0 and values.max(initial=0) < np.inf):
        _refuse_unfit(table, column, values, quantity)
    return values


def read_angles(table: InputTable, column: int, hemispheres: str) -> Values:
    """A column of longitudes ("ew") or latitudes ("ns") in degrees."""
    cells, codes = table.columns[column].encoded()
    try:
        distinct = np.array(_with_points(cells), dtype=float)
    except ValueError:
        distinct = np.array([degrees(as_text(c), hemispheres) for c in cells], dtype=float)
    kind = "latitude" if hemispheres == "ns" else "longitude"

    def fault(row: int) -> str:
        text = as_text(table.columns[column][row])
        cause = f"{table.shown(row, column)} is not a {kind}." if text else "the cell is empty."
        return cause if re.search(r"\d", text) else f"{cause} {table.skip_hint}"

    table.refuse(~np.isfinite(distinct)[codes], column, fault)
    return distinct[codes]


def certain_mark(table: InputTable, column: int) -> str | None:
    """The decimal mark of a column, if its first cells or the file leave no doubt about it."""
    if table.options.decimal:
        return table.options.decimal
    proven = _proven_marks(table.columns[column].sample[:50])
    if len(proven) == 1:
        return proven.pop()
    return None if _points_may_group(table) else _file_mark(table)


def _refuse_unfit(table: InputTable, column: int, values: Values, quantity: Quantity) -> None:
    cells, zero = table.columns[column], f"{table.section}.zero"
    unread = np.isnan(values)
    suppressed = np.zeros_like(unread)
    if unread.any() and not (quantity.coordinate or quantity.advice):
        suppressed = unread & rows_where(cells, is_suppressed)

    def refuse_suppressed() -> None:
        if suppressed.any():
            row = int(suppressed.argmax())
            marks = [as_text(cell) for cell in cells.take(np.flatnonzero(suppressed)).encoded()[0]]
            raise table.error(
                row,
                column,
                f"{table.shown(row, column)} is not a number. Marks for a suppressed or nil count "
                f"are never guessed, and this column has {listing(marks)} in {suppressed.sum():,} "
                f"of its cells. Write numbers, or count them as 0 with {zero} = {marks[:12]}.",
            )

    def not_a_number(row: int) -> str:
        text = as_text(cells[row])
        advice = []
        if not quantity.coordinate and not re.search(r"\d", text):
            advice.append(quantity.advice or f"If it means zero, set {zero} = {[text[:60]]}.")
        if text.casefold() in MISSING:
            advice.append(table.skip_hint)
        elif (
            row == 0 and table.row_word == "row" and table.options.file and table.unfiltered is None
        ):
            first_row = f"{table.section}.first_row = {table.rows[0] + 1}"
            advice.append(f"If this row holds labels or units, set {first_row}.")
        cause = f"{table.shown(row, column)} is not a number." if text else "the cell is empty."
        return " ".join([cause, *advice])

    def negative(row: int) -> str:
        advice = quantity.advice
        if not advice and re.fullmatch(r"-(\d)\1+", as_text(values[row])):  # as -99 or -666666666
            advice = f"If it marks a missing count, {zero} can count it as 0."
        return f"{table.shown(row, column)} is negative. {advice}".strip()

    below = (values < 0) & (not quantity.coordinate)
    endless = np.isinf(values) & ~below & (not quantity.infinite)
    gather(
        refuse_suppressed,
        lambda: table.refuse(unread & ~suppressed, column, not_a_number),
        lambda: table.refuse(below, column, negative),
        lambda: table.refuse(endless, column, lambda k: f"{table.shown(k, column)} is not finite."),
    )


def _parsed_at_once(table: InputTable, column: int, words: dict[str, float]) -> Values | None:
    """The quick way, for a column whose cells can be read in one way only."""
    mark = certain_mark(table, column)
    values = table.columns[column].floats(mark) if mark else None
    if values is not None:
        gaps = np.isnan(values)
        meanings = {words.get(word) for word in MISSING}
        if not gaps.any():
            return values
        if len(meanings) == 1 and (meaning := meanings.pop()) is not None:
            return np.where(gaps, meaning, values)
    cells, codes = table.columns[column].encoded()
    kinds = set(map(type, cells))
    if kinds == {str}:
        text = "".join(cell for cell in cells if cell.casefold() not in words)
        if re.search(rf"[^0-9eE+\-{mark or ''}]", text):
            return None
        cells = [words.get(cell.casefold(), cell.replace(",", ".")) for cell in cells]
    elif not kinds <= {int, float}:
        return None
    try:
        return np.array(cells, dtype=float)[codes]
    except (ValueError, OverflowError):
        return None


def _parsed_by_cell(
    table: InputTable, column: int, words: dict[str, float], durations: bool
) -> Values:
    """NaN stands for a cell that is not a number."""
    cells, codes = table.columns[column].encoded()
    found = []
    for cell in cells:
        if (word := as_text(cell).casefold()) in words:
            found.append(dict.fromkeys(".,", words[word]))
        elif type(cell) in (int, float):
            found.append(dict.fromkeys(".,", float(str(cell))))
        elif durations and (length := minutes(word)) is not None:
            found.append(dict.fromkeys(".,", length))
            note(f"{table.label}: lengths of time such as 00:12:30 or 12 mins are read in minutes.")
        else:
            found.append(number_readings(word))
    mark = _decimal_mark(table, column, found, codes)
    return np.array([readings.get(mark, np.nan) for readings in found])[codes]


def _decimal_mark(
    table: InputTable, column: int, found: list[dict[str, float]], codes: Rows
) -> str:
    """The config's mark, else the one that this column proves, else the one that the file uses."""
    first = first_rows(codes, len(found))
    order = np.argsort(first).tolist()
    proof = next((k for k in order if len(found[k]) == 1), None)
    given, key = table.options.decimal, f"{table.section}.decimal"
    if mark := given or (None if proof is None else next(iter(found[proof]))):
        source = key if given or proof is None else table.shown(int(first[proof]), column)
        other = np.array([len(readings) == 1 and mark not in readings for readings in found])
        fault = f"does not have the decimal mark {mark!r} of {source}."
        table.refuse(other[codes], column, lambda row: f"{table.shown(row, column)} {fault}")
        return mark
    unsure = next((k for k in order if len(set(found[k].values())) > 1), None)
    if unsure is None:
        return "."
    row, mark = int(first[unsure]), _file_mark(table)
    shown, fix = table.shown(row, column), f"{key} to '.' or ','"
    if mark is None:
        both = " or ".join(f"{value:g}" for value in sorted(found[unsure].values()))
        raise table.error(row, column, f"{shown} could be {both}. Set {fix}.")
    if mark not in shown or _points_may_group(table):
        value = found[unsure][mark]
        note(f"{table.place(row, column)}: read {shown} as {value:g}. If not, set {fix}.")
    return mark


def _points_may_group(table: InputTable) -> bool:
    """Semicolons go with decimal commas, even where pasted coordinates have points."""
    return table.delimiter == ";" and _file_mark(table) == "."


def _file_mark(table: InputTable) -> str | None:
    """The decimal mark that the file as a whole shows, if it shows one."""
    proven = table.decimal_marks
    if not proven and table.delimiter in (",", None):
        return "."
    return next(iter(proven)) if len(proven) == 1 else None


def _proven_marks(cells: Sequence[Any]) -> set[str]:
    found = (number_readings(cell) for cell in cells if isinstance(cell, str))
    return {mark for readings in found if len(readings) == 1 for mark in readings}


def _with_points(cells: Sequence[Any]) -> list[str]:
    return [str(cell).replace(",", ".") for cell in cells]
