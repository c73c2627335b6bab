"""The table of `[booked]`: bookings that were made before this plan."""

import datetime as dt
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from stjax.io.errors import gather
from stjax.io.geo.places import id_names
from stjax.io.notes import note
from stjax.io.tables.cells import as_text
from stjax.io.tables.ids import OUTSIDE, Index
from stjax.io.tables.layout import NoRows
from stjax.io.tables.matrix import Axis
from stjax.io.tables.reading import Reader
from stjax.io.tables.rows import complete, without_totals
from stjax.io.tables.table import Cells, InputTable, first_rows
from stjax.io.tables.timeline import PERIOD_NAMES, Timeline, containing
from stjax.io.tables.values import read_numbers
from stjax.io.text import unguard
from stjax.study.features.booked import BookedSection
from stjax.study.features.booked.journeys import distinct
from stjax.study.inputs.rules import TYPE_NAMES

COUNTS = ("count", "people", "persons", "bookings", "booked", "number", "quantity", "value")
# A bare "id" would be that of the booking.
AREA_NAMES, _STATIONS = (
    (noun, *(name for name in id_names(noun) if name not in ("id", "code")), f"{noun}_name")
    for noun in ("area", "station")
)
_MOST_IN_A_ROW = 1e12


class Booked(NamedTuple):
    """Rows of a table of bookings. A station or a period may lie outside the study."""

    area: Int[np.ndarray, " bookings"]
    type: Int[np.ndarray, " bookings"]
    station: Int[np.ndarray, " bookings"]
    period: Int[np.ndarray, " bookings"]
    people: Int[np.ndarray, " bookings"]
    row: Int[np.ndarray, " bookings"]
    """The number of the row in its file."""
    station_text: Shaped[np.ndarray, " bookings"]
    period_text: Shaped[np.ndarray, " bookings"]

    def part(self, people: Int[np.ndarray, " bookings"]) -> "Booked":
        """The bookings with only so many people each, and without those that have none."""
        return Booked(*(column[people > 0] for column in self._replace(people=people)))

    def merged(self) -> "Booked":
        """One row for each distinct booking, where its first row was."""
        outside = Cells.of(zip(self.station_text, self.period_text, strict=True)).encoded()[1]
        is_outside = (self.station == OUTSIDE) | (self.period < 0)
        _, number = distinct(*self[:4], np.where(is_outside, outside, -1))
        first = first_rows(number, int(number.max(initial=-1)) + 1)
        people = np.zeros_like(self.people)
        people[first] = np.bincount(number, self.people)
        return self.part(people)


def read_booked_table(spec: BookedSection, reader: Reader) -> InputTable | None:
    """The table, or None if it is a list in which nobody is booked yet."""
    named = (spec.area, spec.type, spec.station, spec.period, spec.count)
    usual = (*AREA_NAMES, *TYPE_NAMES, *_STATIONS, *PERIOD_NAMES, *COUNTS)
    try:
        return reader.read(spec, "booked", (*named, *usual))
    except NoRows as empty:
        note(f"{empty} No booking stands.")
        return None


def read_booked(
    table: InputTable, areas: Index, types: Index, stations: Index, timeline: Timeline
) -> Booked:
    """The bookings of the study's areas. Rows may repeat, as in a list with one for each person."""
    spec = table.options
    assert isinstance(spec, BookedSection)
    by_type = Axis("type", spec.type, (*TYPE_NAMES, "type_name"), types)
    when = Axis("period", spec.period, PERIOD_NAMES, timeline)
    area, kind, station, period, count = gather(
        lambda: Axis("area", spec.area, AREA_NAMES, areas).require(table),
        lambda: by_type.find(table) if len(types) == 1 else by_type.require(table),
        lambda: Axis("station", spec.station, _STATIONS, stations).require(table),
        lambda: when.require(table),
        lambda: table.choose(spec.count, COUNTS, "booked.count"),
    )
    table = without_totals(table, lambda cell: areas.get(cell) is not None)
    amounts = [] if count is None else [count]
    table = complete(table, texts=[area, kind, station, period], amounts=amounts)
    advice = " A station that has closed must stay in its table, with a capacity of 0."
    at_area, of_type, at_station, times, people = gather(
        functools.partial(positions_in, table, area, areas),
        functools.partial(positions_in, table, kind, types),
        functools.partial(positions_in, table, station, stations, advice),
        lambda: when.column_positions(table, period),
        lambda: people_in(table, count),
    )
    texts = _texts(table, station), _dated(_texts(table, period), times, timeline)
    booked = Booked(at_area, of_type, at_station, containing(times), people, table.rows, *texts)
    if (elsewhere := booked.area == OUTSIDE).any():
        note(
            f"{table.label}: left out the bookings of {people[elsewhere].sum():,} from areas that "
            "the study leaves out. They use none of its capacity."
        )
    return booked.part(np.where(elsewhere, 0, people))


def positions_in(
    table: InputTable, column: int | None, index: Index, advice: str = ""
) -> np.ndarray:
    """Each row's place in `index`. An unknown id is a fault, since it would lose a booking."""
    if column is None:
        return np.zeros(len(table), np.int64)
    table.require_filled(column)
    cells, codes = table.columns[column].encoded()

    def position(cell: object) -> float:
        for text in (unguard(as_text(cell)), cell):
            if (found := index.get(text)) is not None:
                return found
            if index.is_left_out(text):
                return OUTSIDE
        return np.nan

    found = np.array([position(cell) for cell in cells], float)[codes]
    table.refuse(np.isnan(found), column, lambda row: index.unknown(cells[codes[row]]) + advice)
    return found.astype(np.int64)


def _texts(table: InputTable, column: int) -> Shaped[np.ndarray, " bookings"]:
    cells, codes = table.columns[column].encoded()
    return np.array([unguard(as_text(cell)) for cell in cells], object)[codes]


def _dated(texts: np.ndarray, times: np.ndarray, timeline: Timeline) -> np.ndarray:
    """The texts with ISO dates for past bookings, which the next booking list carries on."""
    if timeline.start is not None:
        past, codes = np.unique(times[times < 0], return_inverse=True)
        seconds = np.rint(past * timeline.step.total_seconds())
        moments = (timeline.start + dt.timedelta(seconds=s) for s in seconds)
        labels = [str(moment).removesuffix(" 00:00:00") for moment in moments]
        texts[times < 0] = np.array(labels, object)[codes]
    return texts


def people_in(table: InputTable, column: int | None) -> Int[np.ndarray, " bookings"]:
    if column is None:
        key = f"{table.section}.count"
        note(f"{table.label} has no column 'count', so each row books one. See {key}.")
        return np.ones(len(table), np.int64)
    people = read_numbers(table, column)
    unfit = (people != np.floor(people)) | (people > _MOST_IN_A_ROW)
    table.refuse(
        unfit, column, lambda row: f"{table.shown(row, column)} is not a whole number of people."
    )
    return people.astype(np.int64)
