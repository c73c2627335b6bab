"""The table of `[scenarios]`: factors on the demand, by scenario, type and area."""

import functools
import unicodedata
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from stjax.io.errors import InputError, gather, listing
from stjax.io.notes import cached, note
from stjax.io.tables.cells import as_text
from stjax.io.tables.ids import OUTSIDE, Index
from stjax.io.tables.matrix import Axis, refuse_repeats
from stjax.io.tables.reading import Reader
from stjax.io.tables.rows import complete, filter_columns, without_totals
from stjax.io.tables.table import Cells, InputTable, Rows, first_rows, rows_where
from stjax.io.tables.values import Quantity, read_numbers
from stjax.study.features.booked.reading import AREA_NAMES
from stjax.study.features.scenarios import ScenariosSection
from stjax.study.inputs.rules import TYPE_NAMES

_SCENARIOS = ("scenario", "scenario_id", "scenario_name", "case")
_TYPES = (*TYPE_NAMES, "type_name")
_FACTORS = ("factor", "turnout", "multiplier", "value")
_WEIGHTS = ("weight", "probability", "prob", "likelihood")
_FACTOR = Quantity(advice="A factor multiplies the demand, so 1 leaves it as it is.")
_WEIGHT = Quantity(advice="A weight says how likely its scenario is, as in 0.25.")
_EVERY = ("", "all", "*")
_ALL = OUTSIDE - 1  # in place of the position of a type or an area
_SUSPICIOUS = 10  # a larger factor may well be a percentage or a count


class Factors(NamedTuple):
    """Named scenarios with their weights, and entries that each multiply a part of the demand."""

    names: tuple[str, ...]
    weights: Float[np.ndarray, " scenarios"]
    where: tuple[Int[np.ndarray, " entries"], ...]
    """The scenario, the area and the type of each entry."""
    values: Float[np.ndarray, " entries"]

    def dense(self, areas: int, types: int) -> Float[np.ndarray, "scenarios areas types"]:
        """The product of the entries that cover each area and type."""
        scenario, area, kind = self.where
        # A last row and a last column hold the entries for all areas and for all types.
        table = np.ones((len(self.names), areas + 1, types + 1))
        at = scenario, np.where(area == _ALL, -1, area), np.where(kind == _ALL, -1, kind)
        table[at] = self.values
        table = table[:, :-1] * table[:, -1:]
        return table[..., :-1] * table[..., -1:]


def read_factor_table(spec: ScenariosSection, reader: Reader, types: Index) -> InputTable:
    named = (spec.scenario, spec.type, spec.area, spec.value, spec.weight)
    usual = (*_SCENARIOS, *_TYPES, *AREA_NAMES, *_FACTORS, *_WEIGHTS, *types.ids, *types.names)
    return reader.read(spec, "scenarios", (*named, *usual))


@cached(2, key=lambda table, areas, types: (table, areas, types.ids, types.names))
def read_factors(table: InputTable, areas: Index, types: Index) -> Factors:
    """The factors of a table that has a column of them, or one such column for each type."""
    spec = table.options
    assert isinstance(spec, ScenariosSection)
    by_area = Axis("area", spec.area, AREA_NAMES, areas)
    by_type = Axis("type", spec.type, _TYPES, types)
    name, area, kind, weight = keys = gather(
        lambda: _required(table, spec.scenario, _SCENARIOS, "scenario"),
        lambda: by_area.find(table),
        lambda: by_type.find(table),
        lambda: table.choose(spec.weight, _WEIGHTS, "scenarios.weight"),
    )
    columns = _factor_columns(table, spec, types, long=kind is not None)
    read = {*keys, *columns.values(), *filter_columns(table)}
    if unread := [table.header[k] for k in range(len(table.header)) if k not in read]:
        note(f"{table.label}: left out column {listing(map(as_text, unread))}.")
    table = complete(without_totals(table), texts=[name], amounts=columns.values())

    names, scenario = _scenarios(table, name)
    weights, at_area, of_type, *values = gather(
        lambda: _weights(table, weight, names, scenario),
        lambda: _positions(table, area, by_area),
        lambda: _positions(table, kind, by_type),
        *(functools.partial(_values, table, column) for column in columns.values()),
    )
    inside = at_area != OUTSIDE
    scenario, at_area, of_type = (each[inside] for each in (scenario, at_area, of_type))
    if inside.any():
        told_by = [column for column in (name, area, kind) if column is not None]
        refuse_repeats(table.take(inside), told_by, [scenario, at_area - _ALL, of_type - _ALL])
    kinds = [of_type if j == _ALL else np.full_like(of_type, j) for j in columns]
    where = np.tile(scenario, len(columns)), np.tile(at_area, len(columns)), np.concatenate(kinds)
    return Factors(names, weights, where, np.concatenate([each[inside] for each in values]))


def _factor_columns(
    table: InputTable, spec: ScenariosSection, types: Index, *, long: bool
) -> dict[int, int]:
    """The column of each type that has its own, or else the one for all."""
    if not long and spec.value is None:
        found = map(table.find, types.ids, types.names)
        if own := {j: column for j, column in enumerate(found) if column is not None}:
            if lacking := [kind for j, kind in enumerate(types.ids) if j not in own]:
                note(
                    f"{table.label} has no column for type {listing(lacking)}, so its factor is 1."
                )
            return own
    return {_ALL: _required(table, spec.value, _FACTORS, "value")}


def _required(table: InputTable, given: str | None, usual: tuple[str, ...], key: str) -> int:
    if (column := table.choose(given, usual, f"scenarios.{key}")) is None:
        raise table.missing(usual[0], f"scenarios.{key}")
    return column


def _scenarios(table: InputTable, column: int) -> tuple[tuple[str, ...], Rows]:
    """The names in the order of their first rows, and the scenario of each row."""
    names, scenario = Cells.of(table.texts(column)).encoded()
    first = first_rows(scenario, len(names))
    spelled: dict[str, str] = {}
    for text, row in zip(names, first.tolist(), strict=True):
        # Signs and inner points stay, since "-10%" and "10%" are two scenarios.
        plain = "".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".,;:")
        if (other := spelled.setdefault(plain, text)) != text:
            raise table.error(row, column, f"{text!r} is also written {other!r}. Use one spelling.")
    return tuple(names), scenario


def _positions(table: InputTable, column: int | None, axis: Axis) -> Int[np.ndarray, " rows"]:
    """Each row's place on the axis, or `_ALL`."""
    positions = np.full(len(table), _ALL)
    if column is not None:
        every = [word for word in _EVERY if not (word and axis.knows(word))]
        named = ~rows_where(table.columns[column], lambda cell: as_text(cell).casefold() in every)
        if named.any():
            positions[named] = axis.column_positions(table.take(named), column)
    return positions


def _values(table: InputTable, column: int) -> Float[np.ndarray, " rows"]:
    values = read_numbers(table, column, _FACTOR)
    if values[row := int(values.argmax())] > _SUSPICIOUS:
        note(
            f"{table.place(row, column)}: this multiplies the demand by {values[row]:g}. "
            "For 20% more, write 1.2."
        )
    return values


def _weights(
    table: InputTable, column: int | None, names: tuple[str, ...], scenario: Rows
) -> Float[np.ndarray, " scenarios"]:
    """A scenario's weight may stand on any of its rows, and all that give it must agree."""
    if column is None:
        return np.ones(len(names))
    filled = rows_where(table.columns[column], lambda cell: as_text(cell) != "")
    lacking = ~np.isin(scenario, scenario[filled])
    lacking &= first_rows(scenario, len(names))[scenario] == np.arange(len(table))
    table.refuse(lacking, column, lambda row: f"scenario {names[scenario[row]]!r} has no weight.")
    given, scenario = table.take(filled), scenario[filled]
    values, first = read_numbers(given, column, _WEIGHT), first_rows(scenario, len(names))

    def differs(row: int) -> str:
        earlier = int(first[scenario[row]])
        return (
            f"scenario {names[scenario[row]]!r} has the weight {given.shown(earlier, column)} on "
            f"{given.row_word} {given.rows[earlier]}, and {given.shown(row, column)} here."
        )

    given.refuse(values != values[first][scenario], column, differs)
    total = values[first].sum()
    if total == 0:
        raise InputError(f"{table.place(0, column)}: every weight is 0. One must be above zero.")
    if not np.isclose(total, [1, 100]).any():
        note(f"{table.label}: the weights add up to {total:g}, and are divided by that.")
    return values[first]
