"""Travel times or costs between areas and stations, as planners and routing tools list them."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float, Int

from stjax.io.errors import InputError, listing
from stjax.io.geo.geography import Geography
from stjax.io.notes import cached, note
from stjax.io.tables.cells import MISSING, as_text, fold
from stjax.io.tables.delimited import preload
from stjax.io.tables.ids import Index, id_names
from stjax.io.tables.marks import is_largest_of_a_type, suspect_value
from stjax.io.tables.matrix import Axis, Entries, long_entries, read_entries, value_column
from stjax.io.tables.reading import Reader
from stjax.io.tables.table import Cells, InputTable, first_rows
from stjax.io.tables.values import Quantity
from stjax.study.sections import TravelTableSection

SECTION = "spatial_cost.table"

# The headings that r5py, r5r, QGIS, QNEAT3 and ArcGIS give to their columns are among these.
_ORIGINS = (
    *("origin", "origin_id", "from", "from_id", "source", "source_id", "input_id"),
    *("origin_oid", "origin_name"),
)
_DESTINATIONS = (
    *("destination", "destination_id", "to", "to_id", "target", "target_id"),
    *("destination_oid", "destination_name", "destinatio"),  # dBASE cuts names to ten letters
)
_VALUES = (
    *("cost", "value", "minutes", "time", "travel_time", "duration", "distance", "total_cost"),
    *("travel_time_p50", "travel_time_p050"),
)
# A bare "id" could head either kind, so the ids themselves must tell.
_AREAS, _STATIONS = (
    tuple(name for name in id_names(noun) if name not in ("id", "code"))
    for noun in ("area", "station")
)

_NO_ROUTE_WORDS = (*MISSING, "-", "unreachable")
_INSTANT = 5.0  # km; a longer trip cannot take no time


class Routes(NamedTuple):
    """The pairs that have a route. Every other pair is forbidden."""

    points: Int[np.ndarray, " pairs"]
    stations: Int[np.ndarray, " pairs"]
    costs: Float[np.ndarray, " pairs"]
    listed: int | None
    """The most routes of one area; or None if the table is so full that a matrix holds it best."""


def read_travel_table(
    spec: TravelTableSection, reader: Reader, section: str = SECTION
) -> InputTable:
    named = (spec.area, spec.station, spec.value)
    usual = (*id_names("area"), *id_names("station"), *_ORIGINS, *_DESTINATIONS, *_VALUES)
    return reader.read(spec, section, (*named, *usual))


@cached(6)
def read_trips(table: InputTable, areas: Index, stations: Index) -> Routes:
    """The values of a travel table as it gives them, before any scale or power."""
    from stjax.model.sparse import NEARLY_FULL  # it loads JAX, which drafting a config must not

    origins, destinations, values = _entries(table, areas, stations)
    has_every_pair = len(values) == len(areas) * len(stations)
    marked = is_largest_of_a_type(values)
    if marked.any():
        marks = listing((f"{value:.10g}" for value in np.unique(values[marked])), 3)
        note(f"{table.label}: {marks} is taken to mean no route, in {marked.sum():,} pairs.")
    if not (routed := np.isfinite(values) & ~marked).all():
        origins, destinations, values = origins[routed], destinations[routed], values[routed]
    if not len(values):
        raise InputError(f"{table.label} gives no value for any pair, so nobody could be served.")
    if (suspect := suspect_value(values)) is not None:
        note(
            f"{table.label}: its largest value, {suspect}, is read as given. If it means no route, "
            f"set {table.section}.no_route = [{suspect}]."
        )
    if missing := (pairs := len(areas) * len(stations)) - len(values):
        note(
            f"{table.label}: {missing:,} of {pairs:,} pairs of area and station are missing, and "
            "so forbidden."
        )
    for index, other, rows in ((areas, stations, origins), (stations, areas, destinations)):
        alone = np.flatnonzero(np.bincount(rows, minlength=len(index)) == 0).tolist()
        if cut_off := [index.ids[k] for k in alone]:
            note(f"{table.label} joins no {other.noun} to {index.noun} {listing(cut_off)}.")
    # Some routing tools write a row for every pair, and leave most of them without a route.
    longest = int(np.bincount(origins).max())
    is_full = has_every_pair and len(stations) <= NEARLY_FULL * longest
    return Routes(origins, destinations, values, None if is_full else longest)


def note_instant_trips(
    section: str, trips: Routes, places: Geography, areas: Index, stations: Index
) -> None:
    """Some routing tools write 0 where they find no route."""
    if places.point_xy is None or places.station_xy is None:
        return
    area, station = trips.points[trips.costs == 0], trips.stations[trips.costs == 0]
    shapes = places.area_shapes
    origins = shapely.points(places.point_xy[area]) if shapes is None else shapes[area]
    km = np.asarray(shapely.distance(origins, shapely.points(places.station_xy[station])))
    if (far := km > _INSTANT).any():
        k = int(km.argmax())
        note(
            f"The travel table gives 0 for {far.sum():,} of its trips over {_INSTANT:g} km, such "
            f"as the {km[k]:,.0f} km from area {areas.ids[area[k]]!r} to station "
            f"{stations.ids[station[k]]!r}. If 0 means no route, set {section}.no_route = [0]."
        )


def _entries(table: InputTable, areas: Index, stations: Index) -> Entries:
    spec = table.options
    assert isinstance(spec, TravelTableSection)
    advice = "List it with an empty cell if it has no route"
    axes = (
        Axis("area", spec.area, (*_AREAS, *_ORIGINS), areas, advice),
        Axis("station", spec.station, (*_STATIONS, *_DESTINATIONS), stations, advice),
    )
    words = (*_NO_ROUTE_WORDS, *(as_text(word).casefold() for word in spec.no_route or ()))
    quantity = Quantity(
        words=tuple((word, np.inf) for word in words),
        infinite=True,
        durations=True,
        advice=f"If it means no route, list it in {table.section}.no_route.",
    )
    start, end = table.find_all(*_ORIGINS), table.find_all(*_DESTINATIONS)
    own_headings = table.find_all(*_AREAS, *_STATIONS)
    if spec.area or spec.station or own_headings or not start or not end or start[0] == end[0]:
        return read_entries(table, axes, spec.value, _VALUES, quantity)
    keys, value = (start[0], end[0]), spec.value
    if from_arcgis := _is_from_arcgis(table):
        value = value or _arcgis_value(table)
    column = value_column(table, value, _VALUES, taken=keys)
    preload(table, keys, [column])
    if from_arcgis:
        table = _with_arcgis_names(table, keys, areas, stations)
    if _runs_backwards(table, keys, axes):
        note(f"{table.label}: its trips start at the stations, and are taken to hold both ways.")
        keys = keys[1], keys[0]
    return long_entries(table, axes, keys, column, quantity)


def _runs_backwards(table: InputTable, keys: tuple[int, int], axes: tuple[Axis, Axis]) -> bool:
    """Whether the origins are stations. Routing from the few stations is often quicker."""
    start, end = ([c for c in table.columns[k].encoded()[0] if c != ""] for k in keys)
    forwards = [axes[0].fit(start), axes[1].fit(end)]
    if all(fit.share == 1 for fit in forwards):
        return False
    backwards = [axes[0].fit(end), axes[1].fit(start)]
    if all(fit.possible for fit in forwards):
        return all(fit.share == 1 for fit in backwards)
    return all(fit.possible for fit in backwards)


def _is_from_arcgis(table: InputTable) -> bool:
    """A shapefile cuts `DestinationRank` down to `Destinat_1`."""
    marked = table.find_all("DestinationRank", "Destinat_1", "OriginOID")
    return bool(marked) or {"Name", "OriginID", "DestinationID"} <= set(map(as_text, table.header))


def _arcgis_value(table: InputTable) -> str | None:
    """The one total of time, such as `Total_TravelTime`, or else the only total."""
    totals = [as_text(h) for h in table.header if fold(h).startswith("total")]
    times = [name for name in totals if re.search("(?i)time|minu|trav|walk|driv", name)]
    if len(times or totals) != 1:
        return None
    name = (times or totals)[0]
    if len(totals) > 1 or not times:
        note(f"{table.label}: read column {name!r}. {table.section}.value can name another.")
    return name


def _with_arcgis_names(table: InputTable, keys: tuple[int, int], *indexes: Index) -> InputTable:
    """The table with names in place of `OriginID` and `DestinationID`.

    ArcGIS numbers the places itself as it loads them. The planner's ids are in `OriginName` and
    `DestinationName`, or joined in `Name` as `origin - destination`.
    """

    def known(text: str) -> bool:
        return any(index.get(text) is not None for index in indexes)

    def half(name: str, side: int) -> str:
        cuts = [(name[: m.start()], name[m.end() :]) for m in re.finditer(" [-–] ", name)]
        best = max(cuts, key=lambda cut: known(cut[0]) + known(cut[1]), default=(name, name))
        return best[side]

    columns, joined = list(table.columns), table.find("Name")
    for side, (key, heading) in enumerate(
        zip(keys, ("OriginName", "DestinationName"), strict=True)
    ):
        numbers, codes = columns[key].encoded()
        rows = first_rows(codes, len(numbers)).tolist()
        names = []
        if (own := table.find(heading)) is not None:
            names = [as_text(table.columns[own][row]) for row in rows]
        if not any(map(known, names)) and joined is not None:
            names = [half(as_text(table.columns[joined][row]), side) for row in rows]
        if any(map(known, names)):
            columns[key] = Cells(names, codes, names)
        else:
            _require_numbers_are_ids(table, key, indexes[side])
    return dataclasses.replace(table, columns=columns)


def _require_numbers_are_ids(table: InputTable, column: int, index: Index) -> None:
    """ArcGIS's own numbers must not be taken for ids that are the same numbers in another order."""
    texts = [as_text(cell) for cell in table.columns[column].encoded()[0]]
    positions = {str(row + 1): row for row in range(len(index))}
    cause = (
        f"{table.label} names no {index.noun} of the study, and ArcGIS fills column "
        f"{table.heading(column)} with numbers of its own"
    )
    if all(text in positions for text in texts) and any(
        index.get(t) != positions[t] for t in texts
    ):
        raise InputError(
            f"{cause}. Load the places into ArcGIS with their ids in its field 'Name'. If the "
            f"numbers are the ids, name their columns in {table.section}.area and "
            f"{table.section}.station."
        )
    note(f"{cause}. They are taken as the ids.")
