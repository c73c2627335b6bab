"""The areas or stations of a table: which rows they are, and their ids and names."""

import dataclasses
import re

import numpy as np

from stjax.io.errors import InputError, gather
from stjax.io.geo.coordinates import Location, find_location
from stjax.io.notes import cached, note
from stjax.io.sections import PlacesSection
from stjax.io.tables.cells import WKT_NAMES, X_NAMES, Y_NAMES, as_text
from stjax.io.tables.ids import Index, id_names
from stjax.io.tables.rows import complete
from stjax.io.tables.table import Cells, InputTable, Name, earlier_rows
from stjax.io.tables.values import AMOUNT, Quantity

_SIZE = re.compile(r"(?i)area ?[(\[](sq.*|(k?m|mi|ft)\^?[2²]|ha|hectares|acres)[)\]]")


@dataclasses.dataclass(frozen=True, eq=False)
class Places:
    """A table with a row for each place, and the columns that say which place it is and where.

    Ids, coordinates and amounts are read from it separately, so that a fault in one of them does
    not hide the faults in the others.
    """

    table: InputTable
    noun: str
    id_column: int | None
    name_column: int | None
    location: Location
    amounts: tuple[int, ...] = ()
    """The columns that are read as numbers, and so are not ids."""


def expected_columns(spec: PlacesSection, noun: str) -> list[Name | None]:
    """The headings that a table of places is likely to have."""
    named = (spec.id, spec.name, spec.x, spec.y, spec.geometry)
    return [*named, "name", *id_names(noun), *X_NAMES, *Y_NAMES, *WKT_NAMES]


@cached(6)
def find_places(
    table: InputTable,
    noun: str,
    amounts: tuple[int, ...] = (),
    texts: tuple[int, ...] = (),
    quantity: Quantity = AMOUNT,
) -> Places:
    """The places in a table. Each needs a value in the columns `amounts` and `texts`."""
    spec = table.options
    assert isinstance(spec, PlacesSection)
    id_column, name_column, location = gather(
        lambda: find_id(table, spec.id, noun),
        lambda: table.choose(spec.name, ("name", f"{noun}_name"), f"{table.section}.name"),
        lambda: find_location(table, spec),
    )
    table = complete(
        table,
        texts=[id_column, *texts],
        coordinates=location.columns,
        amounts=amounts,
        quantity=quantity,
        lacking=location.lacking(table),
    )
    if spec.incomplete == "skip":
        table = complete(table, lacking=location.off_the_globe(table))
    return Places(table, noun, id_column, name_column, location, amounts)


def find_id(table: InputTable, given: Name | None, noun: str) -> int | None:
    """The column of ids. The numbers that a map format gives to its features come last."""
    if given is not None:
        return table.require(given, f"{table.section}.id")
    # A column called "area" is a size if it has a unit of size, or if it is in a map file.
    sized = table.geometry is not None or any(_SIZE.fullmatch(as_text(h)) for h in table.header)
    usual = [name for name in id_names(noun) if name != "area" or not sized]
    if table.feature_id is None:
        return table.find(*usual)
    own = table.texts(table.feature_id, required=False)
    counted = all(text.isdecimal() and text == str(int(text[:18])) for text in own)
    for name in usual:
        column = table.find(name)
        telling = counted or name.endswith("id")
        if column is not None and column != table.feature_id and telling:
            filled = list(filter(None, table.texts(column, required=False)))
            if len(set(filled)) == len(filled) > 0:
                return column
    return table.feature_id if table.header[table.feature_id] == "id" else None


@cached(6)
def read_index(places: Places) -> Index:
    """The id and name of each place. Without a column of ids, names or else positions serve."""
    table, noun, column = places.table, places.noun, places.id_column
    whole = table.unfiltered or table
    names = [] if places.name_column is None else table.texts(places.name_column, required=False)
    if column is None and len(set(names) - {""}) == len(table):
        column = places.name_column
    if column is None:
        everyone = [str(number) for number in range(1, len(whole) + 1)]
        ids = [everyone[k] for k in np.searchsorted(whole.rows, table.rows).tolist()]
        note(
            f"{table.label} has no id column, so each {noun} is known by its position, from 1. "
            f"{table.section}.id can name one."
        )
    else:
        ids, _ = gather(lambda: table.texts(column), lambda: _check_ids(table, column))
        everyone = ids if whole is table else whole.texts(column, required=False)
    named, start = getattr(table.options, "id", None) is not None, int(everyone[0] != "0")
    counts = not named and all(text == str(k) for k, text in enumerate(everyone, start))
    return Index(
        noun,
        ids,
        [name or text for name, text in zip(names or ids, ids, strict=True)],
        left_out=set(everyone) - set(ids),
        key=f"{table.section}.id",
        heading="" if column is None else as_text(table.header[column]),
        others=lambda: _other_indexes(places, column, named=named, counts=counts),
        positional=counts and column in (None, table.feature_id),
    )


def sound_index(places: Places) -> Index:
    """The index of the rows whose ids are sound, by which other tables can still be checked."""
    try:
        return read_index(places)
    except InputError:
        assert places.id_column is not None
        texts = places.table.texts(places.id_column, required=False)
        if not (rows := sorted({text: k for k, text in enumerate(texts) if text}.values())):
            raise
        return read_index(dataclasses.replace(places, table=places.table.take(np.array(rows))))


def _other_indexes(places: Places, chosen: int | None, *, named: bool, counts: bool) -> list[Index]:
    """The index by each other column that a second table could be referring to.

    If the ids only count the rows, that is any column that tells most of the rows apart.
    """
    table, columns, indexes = places.table, [places.name_column], []
    if not named:
        columns += [*table.find_all(*id_names(places.noun)), table.feature_id]
        columns += [
            k for k, heading in enumerate(table.header) if counts or (k, heading) == (0, "")
        ]
    for k in dict.fromkeys(columns):
        if k is None or k in (chosen, *places.amounts, *places.location.columns):
            continue
        ids, everyone = (t.texts(k, required=False) for t in (table, table.unfiltered or table))
        heading = as_text(table.header[k]) or f"(column {table.number(k)})"
        heading += " (of the feature)" * (k == table.feature_id)
        if 2 * len(set(ids) - {""}) > len(ids):
            indexes.append(Index(places.noun, ids, left_out={*everyone} - {*ids}, heading=heading))
    return indexes


def _check_ids(table: InputTable, column: int) -> None:
    texts = table.texts(column, required=False)
    if any(isinstance(cell, float) and cell >= 2**53 for cell in table.columns[column].sample):
        note(f"{table.place(None, column)}: ids this long have lost digits. Store them as text.")
    earlier = earlier_rows(Cells.of(texts).encoded()[1])
    key = table.section
    advice = f"Name another column in {key}.id, or choose rows with {key}.where."
    if key == "demand":
        advice += " If each area has a row for each type, set demand.type."

    def fault(row: int) -> str:
        also = f"{table.row_word} {table.rows[earlier[row]]}"
        return f"duplicate id {texts[row][:80]!r}, also on {also}. {advice}"

    table.refuse((earlier >= 0) & (np.array(texts, object) != ""), column, fault)
