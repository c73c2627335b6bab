"""Demand by area and type, from a table with a column for each type or a row for each."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from stjax.io.errors import InputError, gather, listing, suggestion
from stjax.io.geo.places import Places, expected_columns, find_places
from stjax.io.notes import cached, note
from stjax.io.sections import DemandSection, as_tuple
from stjax.io.tables.cells import as_text
from stjax.io.tables.ids import Index
from stjax.io.tables.marks import suspect_value, total_rows
from stjax.io.tables.matrix import refuse_repeats, value_column
from stjax.io.tables.reading import Reader
from stjax.io.tables.table import Cells, InputTable, Rows, first_rows
from stjax.io.tables.values import read_numbers
from stjax.study.sections import TypeSection

COUNT_NAMES = ("value", "count", "population", "people", "persons", "demand", "obs_value")


class Wanted(NamedTuple):
    """What one type adds up: columns of a wide table, or values of a long table's `type`."""

    kind: str
    names: tuple[str, ...]
    given: bool
    """False if the names are just the type's id, which is never taken as a column's number."""

    @property
    def key(self) -> str:
        return f"types.{self.kind}.column"


@dataclasses.dataclass(frozen=True, eq=False)
class DemandTable:
    """The areas of a demand table, and where their counts are."""

    areas: Places
    wanted: tuple[Wanted, ...]
    long: "_LongRows | None" = None


class _LongRows(NamedTuple):
    table: InputTable
    area: Rows
    """The area of each row."""
    band: Rows
    """The position of each row's type value in `bands`."""
    bands: list[str]
    members: list[list[int]]
    """The bands that each type adds up."""
    columns: tuple[int, int]
    """Those of the type and of the value."""


def read_demand_table(
    spec: DemandSection, types: Mapping[str, TypeSection], reader: Reader
) -> DemandTable:
    """The table of `[demand]`, for the types that have no raster."""
    wanted = tuple(
        Wanted(key, as_tuple(kind.column) or (key,), kind.column is not None)
        for key, kind in types.items()
        if kind.raster is None
    )
    expected = expected_columns(spec, "area")
    if spec.type is not None:
        table = reader.read(spec, "demand", [*expected, spec.type, spec.value, *COUNT_NAMES])
        return _long_table(table, wanted, spec.type, spec.value)
    table = reader.read(spec, "demand", [*expected, *(n for want in wanted for n in want.names)])
    return _wide_table(table, wanted)


@cached(2)
def read_counts(demand: DemandTable) -> dict[str, Float[np.ndarray, " areas"]]:
    """The demand of each area, by the id of its type."""
    table = demand.areas.table
    if demand.long is None:
        sums = gather(*(functools.partial(_sum_of_columns, table, w) for w in demand.wanted))
    else:
        sums = _sums_of_bands(demand.areas, demand.long)
    if sums:
        _note_implausible(demand.areas, np.transpose(sums))
    return {want.kind: total for want, total in zip(demand.wanted, sums, strict=True)}


def _note_implausible(areas: Places, counts: Float[np.ndarray, "areas types"]) -> None:
    table, column = areas.table, areas.id_column if areas.name_column is None else areas.name_column
    if rows := total_rows(counts):
        names = table.rows[rows] if column is None else (table.columns[column][k] for k in rows)
        note(
            f"{table.place(rows[0])}: the demand of {listing(names)} is that of other areas "
            "together. If they are totals, everyone counts more than once: leave them out with "
            "demand.exclude or demand.where."
        )
    for values in counts.T:
        if (suspect := suspect_value(values)) is not None and not suspect.endswith("0"):
            note(
                f"{table.place(int(values.argmax()))}: {suspect} is read as a count. If it marks "
                f"a missing one, set demand.zero = [{suspect}]."
            )


def _sums_of_bands(areas: Places, long: _LongRows) -> list[Float[np.ndarray, " areas"]]:
    table = areas.table
    keys = [k for k in (areas.id_column, long.columns[0]) if k is not None]
    _, values = gather(
        lambda: refuse_repeats(long.table, keys, [long.area, long.band]),
        lambda: read_numbers(long.table, long.columns[1]),
    )
    counts = np.full((len(table), len(long.bands)), np.nan)
    counts[long.area, long.band] = values
    if len(gaps := np.argwhere(np.isnan(counts))):
        area, band = gaps[0].tolist()
        note(
            f"{table.label} does not list {len(gaps):,} pairs of area and type, such as "
            f"{long.bands[band]!r} for the area on {table.row_word} {table.rows[area]}. They are 0."
        )
    return [np.nansum(counts[:, bands], axis=1) for bands in long.members]


@cached(2)
def _wide_table(table: InputTable, wanted: tuple[Wanted, ...]) -> DemandTable:
    amounts = []
    for want in wanted:
        try:
            amounts += _columns(table, want)
        except InputError:
            continue  # reported with the counts, so that the areas can be checked meanwhile
    return DemandTable(find_places(table, "area", tuple(amounts)), wanted)


def _columns(table: InputTable, want: Wanted) -> list[int]:
    find = functools.partial(table.require, key=want.key, by_number=want.given)
    return _each_once(gather(*(functools.partial(find, name) for name in want.names)), want)


def _sum_of_columns(table: InputTable, want: Wanted) -> Float[np.ndarray, " areas"]:
    steps = (functools.partial(read_numbers, table, k) for k in _columns(table, want))
    return np.sum(gather(*steps), axis=0)


def _each_once(positions: list[int], want: Wanted) -> list[int]:
    for k, position in enumerate(positions):
        if position in positions[:k]:
            raise InputError(f"{want.key} lists {want.names[k]!r} twice, which would double it.")
    return positions


@cached(2)
def _long_table(
    table: InputTable, wanted: tuple[Wanted, ...], type_key: str, value_key: str | None
) -> DemandTable:
    type_column, about = gather(
        lambda: table.require(type_key, "demand.type"), lambda: find_places(table, "area")
    )
    located = [k for k in (about.id_column, about.name_column) if k is not None]
    taken = (type_column, *located, *about.location.columns)
    value = value_column(table, value_key, COUNT_NAMES, taken)
    texts, codes = Cells.of(about.table.texts(type_column)).encoded()
    present = Index("value", texts)

    def band(name: str, want: Wanted) -> int:
        if (found := present.get(name)) is None:
            raise InputError(
                f"{table.label} has no {name!r} in column {table.heading(type_column)}, only "
                f"{listing(texts)}.{suggestion(name, texts)} The key {want.key!r} names these."
            )
        return found

    def bands_of(want: Wanted) -> list[int]:
        return _each_once(gather(*(functools.partial(band, n, want) for n in want.names)), want)

    members = gather(*(functools.partial(bands_of, want) for want in wanted))
    used = sorted({k for bands in members for k in bands})
    if unused := [text for k, text in enumerate(texts) if k not in used]:
        note(f"{table.label}: left out the rows of {listing(unused)}, which no type names.")
    if used:  # the table only names the areas if all types are rasters
        about = find_places(about.table.take(np.isin(codes, used)), "area", (value,))
    rows = about.table
    area, first = _areas_of_rows(about)
    bands = [texts[k] for k in used] or list(texts)
    position = {text: k for k, text in enumerate(bands)}
    long = _LongRows(
        table=rows,
        area=area,
        band=np.array([position[text] for text in rows.texts(type_column)]),
        bands=bands,
        members=[[used.index(k) for k in member] for member in members],
        columns=(type_column, value),
    )
    heads = rows.take(first)
    if about.id_column is None:  # positions count areas, and not the rows of the file
        heads = dataclasses.replace(heads, unfiltered=None)
    return DemandTable(dataclasses.replace(about, table=heads), wanted, long)


def _areas_of_rows(places: Places) -> tuple[Rows, Int[np.ndarray, " areas"]]:
    """The area of each row, and the first row of each area. An area's rows must agree on where
    it is. Without ids, areas are told apart by their names and positions."""
    table = places.table
    where = [table.texts(k, required=False) for k in places.location.columns]
    if places.location.features and table.geometry is not None:
        where.append([as_text(shape) for shape in table.geometry])
    if places.id_column is not None:
        keys = [table.texts(places.id_column)]
    elif places.name_column is not None:
        keys = [table.texts(places.name_column, required=False), *where]
    elif not (keys := where):
        raise InputError(
            f"{table.label} needs a column that says which area a row is. Set demand.id."
        )
    distinct, area = Cells.of(zip(*keys, strict=True)).encoded()
    first = first_rows(area, len(distinct))
    for texts in where:
        spot = Cells.of(_plain_number(text) for text in texts).encoded()[1]
        table.refuse(
            (spot != spot[first[area]]) & np.array([text != "" for text in texts]),
            None,
            lambda k: f"the area lies elsewhere on {table.row_word} {table.rows[first[area[k]]]}.",
        )
    return area, first


def _plain_number(text: str) -> float | str:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return text
