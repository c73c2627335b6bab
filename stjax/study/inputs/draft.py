"""The config that `stjax init --from` drafts for a planner's own files.

The files are read by the same code as in a study. Whatever had to be guessed is marked, and a key
that would change or drop data is only ever offered in a comment.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import tomli_w

from stjax.io.errors import InputError, Undecided, gather, listing
from stjax.io.geo.coordinates import read_geometry, split_position
from stjax.io.geo.places import Places, expected_columns, find_places, read_index
from stjax.io.sections import DemandSection, PlacesSection
from stjax.io.tables.cells import MISSING, as_text, degrees, fold, is_suppressed, number_readings
from stjax.io.tables.ids import Index, id_names
from stjax.io.tables.marks import suspect_value
from stjax.io.tables.reading import Reader, is_raster
from stjax.io.tables.table import Cells, InputTable, first_rows
from stjax.io.tables.values import Quantity, read_numbers
from stjax.study.config import FORMAT_VERSION
from stjax.study.inputs import travel
from stjax.study.inputs.capacity import USUAL_COLUMNS
from stjax.study.inputs.demand import COUNT_NAMES
from stjax.study.sections import TravelTableSection

_K = TypeVar("_K")

_MOST_TYPES = 12
_MOST_COLUMNS = 150  # that are searched for the parts of a total
_NOT_A_COUNT = re.compile(
    r"(?i)(^|[\W_])(o?id|fid|objectid|code|zip|postcode|year|area|km2|length|leng|density|percent"
    r"|pct|rate|median|mean|phone|moe|margin|aland|awater)([\W_]|$)|%|_\d+M$"
    r"|(?-i:[A-Za-z](FP|CE|ID|NS)|^A(LAND|WATER))\d*$|(code|_cd|_no|fips)\d*$"
)
_ALL = re.compile(
    r"(?i)(total|all|sum|insgesamt|gesamt)([\W_].*)?|.*[\W_]total|pop(ulation)?|persons|people|residents|both.?sexes"
)
_CAPACITY = re.compile(r"(?i)capac|kapaz|beds|slots|places|seats|doses|appointments|per.?day")


class Draft(NamedTuple):
    text: str
    guesses: list[str]
    """The dotted keys that are marked as guessed or as still to be filled in."""


class _Page:
    """A TOML file that is written line by line, with comments."""

    def __init__(self) -> None:
        self.sections: dict[str, list[str]] = {}
        self.guesses: list[str] = []

    def set(self, section: str, key: str, value: Any, remark: str = "") -> None:
        line = f"{key} = {_toml(value)}"
        self.sections.setdefault(section, []).append(f"{line:<25} # {remark}" if remark else line)

    def guess(self, section: str, key: str, value: Any, reason: str) -> None:
        self.set(section, key, value, f"GUESSED: {reason}")
        self.guesses.append(f"{section}.{key}")

    def ask(self, section: str, key: str, value: Any, question: str) -> None:
        """Offer a key in a comment, where only the planner can know whether it is right."""
        self.set(section, f"# {key}", value, f"DECIDE: {question}")
        self.guesses.append(f"{section}.{key}")


def draft_config(folder: Path, demand: Path, stations: Path, trips: Path | None = None) -> Draft:
    """A commented config for these files, to be saved in `folder`."""
    page, reader = _Page(), Reader()
    page.set("", "format_version", FORMAT_VERSION)
    page.set("", "name", "Study")
    page.set("", "reward", "serve_all", "or a number: what serving one person is worth")
    page.sections["time"] = []
    for section, path in (("demand", demand), ("stations", stations), (travel.SECTION, trips)):
        if path is not None:
            page.set(section, "file", _relative(path, folder))
    raster = is_raster(reader.content(demand)[0])
    if raster and trips is not None:
        raise InputError(
            f"{demand.name} is a raster, so it has no areas for a travel table to name."
        )

    def places(spec: PlacesSection, section: str, noun: str) -> InputTable:
        expected = [*expected_columns(spec, noun), *USUAL_COLUMNS]
        return _read(page, spec, section, lambda spec: reader.read(spec, section, expected))

    read_trips = functools.partial(travel.read_travel_table, reader=reader)
    area_table, station_table, trip_table = gather(
        lambda: None if raster else places(DemandSection(file=str(demand)), "demand", "area"),
        lambda: places(PlacesSection(file=str(stations)), "stations", "station"),
        lambda: (
            trips and _read(page, TravelTableSection(file=str(trips)), travel.SECTION, read_trips)
        ),
    )
    areas = people = None
    if area_table is None:
        page.sections["demand"].clear()
        page.set("demand", "# spacing", 1.0, "merge cells into areas this many km wide")
        page.set("types.people", "raster", _relative(demand, folder))
    else:
        areas = _places(page, area_table, "area", trip_table)
        people, areas = _types(page, areas)
    sites = _places(page, station_table, "station", trip_table)
    capacity = _capacity(page, sites, people)
    if trip_table is not None and areas is not None:
        _travel(page, trip_table, areas, sites)
    periods = min(365, math.ceil(people / capacity)) if people and capacity else 14
    page.guess("time", "periods", periods, "how many days there are to serve the demand")
    page.set("time", "unit", "day", 'or "minute", "hour", "week"')
    page.sections["time"].append("# start = 2027-03-01      # a date, to see dates in the results")
    text = (
        "# Drafted by `stjax init --from`. Review each line marked GUESSED or DECIDE, then run\n"
        "# `stjax check` on this file. File names are relative to it.\n"
    )
    order = ("", "time", "demand", "types", "stations", "capacity", "spatial_cost")
    for section in sorted(page.sections, key=lambda name: order.index(name.partition(".")[0])):
        text += "\n" + f"[{section}]\n" * bool(section)
        text += "".join(f"{line}\n" for line in page.sections[section])
    return Draft(text, page.guesses)


def _toml(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another Windows drive
        return path.resolve().as_posix()


def _read(page: _Page, spec: Any, section: str, read: Callable[[Any], InputTable]) -> InputTable:
    """The table, with a guess at its sheet or layer, and at whether it has headings."""
    try:
        table = read(spec)
    except Undecided as error:
        page.guess(section, error.key, error.choices[0], f"the first of {listing(error.choices)}")
        return _read(page, spec.model_copy(update={error.key: error.choices[0]}), section, read)
    headings = [as_text(heading) for heading in table.header]
    # Years and the ids of a wide travel table are headings too, though they are numbers.
    counts = [h for h in headings if number_readings(h) and not re.fullmatch(r"(19|20)\d\d", h)]
    named = table.find_all(*id_names("area"), *id_names("station"), "name", "origin", "from")
    is_wide = section == travel.SECTION and len(headings) != 3
    if table.header_like_data and counts and not named and not is_wide:
        page.guess(
            section, "header_row", 0, f"the first row, {listing(headings, 4)}, looks like data"
        )
        return read(spec.model_copy(update={"header_row": 0}))
    return table


def _key(table: InputTable, column: int) -> str:
    """How a config names a column: by its heading, or by its number if that is not its own."""
    heading = as_text(table.header[column])
    return heading if heading and table.find_all(heading) == [column] else str(table.number(column))


def _texts(table: InputTable, column: int) -> list[str]:
    return [as_text(cell) for cell in table.columns[column].encoded()[0]]


def _places(page: _Page, table: InputTable, noun: str, trips: InputTable | None) -> Places:
    """Settle the columns of ids and positions."""
    section, chosen = table.section, {}

    def found() -> Places:
        options = table.options.model_copy(update=chosen)
        return find_places(dataclasses.replace(table, options=options), noun)

    def guess(key: str, value: str, reason: str) -> None:
        page.guess(section, key, value, reason)
        chosen[key] = value

    places, columns = found(), range(len(table.header))
    if not places.location.columns and not places.location.features:
        if (column := next((k for k in columns if _holds_pairs(table, k)), None)) is not None:
            guess("geometry", _key(table, column), "its cells look like 'latitude, longitude'")
        elif trips is None:
            page.ask(section, "x", "longitude", "which column holds the longitude or easting?")
            page.ask(section, "y", "latitude", "which column holds the latitude or northing?")
    places = found()
    if places.id_column is not None:
        page.set(section, "id", _key(table, places.id_column))
    elif (column := _likely_id(places, trips)) is not None:
        guess("id", _key(table, column), "its cells tell the rows apart")
    if len(places.location.columns) == 2:
        for key, column in zip("xy", places.location.columns, strict=True):
            page.set(section, key, _key(table, column))
    places = found()
    lacking = any("" in _texts(table, k) for k in places.location.columns)
    if lacking or np.any(places.location.lacking(table)):
        page.ask(section, "incomplete", "skip", "leave out the rows that have no position?")
    try:
        read_geometry(places.table, places.location)
    except InputError as error:
        if "does not say what its coordinates are" in str(error):
            page.ask(section, "crs", "EPSG:4326", 'which system? This is degrees; "plane" is km')
    return places


def _holds_pairs(table: InputTable, column: int) -> bool:
    def is_position(text: str) -> bool:
        pair = None if number_readings(text) else split_position(text)
        return pair is not None and None not in map(degrees, pair, ("ns", "ew"))

    filled = [text for text in _texts(table, column) if text]
    return bool(filled) and all(map(is_position, filled))


def _likely_id(places: Places, trips: InputTable | None) -> int | None:
    """The column that the travel table refers to, or else a first column of codes."""
    table = places.table
    free = [k for k in range(len(table.header)) if k not in places.location.columns]
    free = [k for k in free if "" not in _texts(table, k)]
    if trips is not None:
        lists = [trips.header, *(_texts(trips, k) for k in range(min(4, len(trips.header))))]
        for k in free:
            index = Index(places.noun, list(dict.fromkeys(_texts(table, k))))
            tells_apart = 2 * len(index) > len(table) or k == _repeated_id(table, free)
            if tells_apart and any(map(index.covered_by, lists)):
                return k
    if places.noun == "area" and (column := _repeated_id(table, free)) is not None:
        return column
    if 0 not in free or places.name_column == 0 or len(table.header) == 1:
        return None
    texts = _texts(table, 0)
    coded = table.is_wordy(0) or table.header[0] == "" or _NOT_A_COUNT.search(str(table.header[0]))
    coded = coded or any(re.match(r"0\d", text) for text in texts)
    return 0 if coded and (len(texts) == len(table) or places.noun == "area") else None


def _repeated_id(table: InputTable, free: list[int]) -> int | None:
    """In a long table, the column that has a row for nearly every value of a shorter one."""
    sizes = {k: len(_texts(table, k)) for k in free[:_MOST_TYPES]}
    for k, band in itertools.permutations(sorted(sizes, key=lambda k: -sizes[k]), 2):
        fills = 1 < sizes[band] <= sizes[k] and len(table) <= sizes[k] * sizes[band] <= 1.2 * len(
            table
        )
        if fills and len({*zip(table.texts(k), table.texts(band), strict=True)}) == len(table):
            return k if table.is_wordy(k) or table.is_wordy(band) else None
    return None


def _amounts(places: Places) -> dict[int, np.ndarray]:
    """The columns that could be counts, with their values. Marks and gaps count as 0 here."""
    table, found = places.table, {}
    taken = {places.id_column, places.name_column, table.feature_id, *places.location.columns}
    for k, heading in enumerate(table.header):
        if k in taken or table.is_wordy(k) or _NOT_A_COUNT.search(as_text(heading)):
            continue
        if any(re.fullmatch(r"0\d+", text) for text in _texts(table, k)):  # a code
            continue
        words = (*MISSING, "closed", *(text.casefold() for text in _marks(table, [k])))
        with contextlib.suppress(InputError):
            found[k] = read_numbers(table, k, Quantity(tuple((word, 0.0) for word in words)))
    return found


def _marks(table: InputTable, columns: Sequence[int]) -> list[str]:
    texts = {text for k in columns for text in _texts(table, k)}
    return sorted(text for text in texts if is_suppressed(text) or text.casefold() in MISSING)


def _offer_zero(page: _Page, table: InputTable, columns: Sequence[int]) -> None:
    if marks := _marks(table, columns):
        page.ask(table.section, "zero", marks[:20], "do these cells stand for 0?")


def _types(page: _Page, areas: Places) -> tuple[float, Places]:
    """Add a section for each type. Returns the total demand, and the table of distinct areas."""
    table, amounts = areas.table, _amounts(areas)
    if not amounts:
        raise InputError(
            f"{table.label} has no column of counts, only {listing(map(as_text, table.header))}."
        )
    columns = {_key(table, k): values for k, values in amounts.items()}
    if (band := _band_column(areas, amounts)) is None:
        counts, chosen = {name: x.sum() for name, x in columns.items()}, _without_sums(columns)
    else:
        value = _value_column(table, amounts, band)
        page.guess(
            "demand", "type", _key(table, band), "each area has a row for each of its values"
        )
        page.guess("demand", "value", _key(table, value), "this column holds the counts")
        names, codes = Cells.of(table.texts(band)).encoded()
        area = Cells.of(table.texts(_area_column(areas) or 0, required=False)).encoded()[1]
        columns = {
            name: np.bincount(area, amounts[value] * (codes == k)) for k, name in enumerate(names)
        }
        counts, chosen = {name: x.sum() for name, x in columns.items()}, _without_sums(columns)
        amounts = {value: amounts[value]}
        areas = dataclasses.replace(areas, table=table.take(first_rows(area, area.max() + 1)))
    _offer_zero(page, table, [k for k in amounts if band is not None or _key(table, k) in chosen])
    if others := [name for name in counts if name not in chosen]:
        page.sections["demand"].append(f"# Counts that no type uses: {listing(others, 30)}")
    for number, name in enumerate(chosen, start=1):
        kind = re.sub(r"[^a-z0-9]+", "_", name.casefold().replace("+", " plus")).strip("_")
        section = f"types.{kind}" if kind and f"types.{kind}" not in page.sections else None
        section = section or f"types.type-{number}"
        page.guess(section, "column", name, f"a type of demand, {counts[name]:,.0f} in all")
        page.set(section, "sensitivity", 1.0, "the cost of waiting one day, in units of travel")
    return sum(counts[name] for name in chosen), areas


def _band_column(areas: Places, amounts: dict[int, np.ndarray]) -> int | None:
    """In a long table, the column that tells the rows of one area apart."""
    table = areas.table
    column = _area_column(areas)
    if column is None or 2 * len(_texts(table, column)) > len(table) + 1:
        return None
    ids = table.texts(column, required=False)
    for k in sorted(
        set(range(len(table.header))) - {column, max(amounts)}, key=amounts.__contains__
    ):
        texts = table.texts(k, required=False)
        distinct = len(set(zip(ids, texts, strict=True))) == len(table)
        if distinct and "" not in texts and k not in areas.location.columns:
            return k
    return None


def _area_column(areas: Places) -> int | None:
    return areas.name_column if areas.id_column is None else areas.id_column


def _value_column(table: InputTable, amounts: dict[int, np.ndarray], band: int) -> int:
    """In a long table: one with a usual name, else the total of the others, else the last."""
    counts = {k: values for k, values in amounts.items() if k != band}
    whole = max(counts, key=lambda k: counts[k].sum())
    is_total = _ALL.fullmatch(as_text(table.header[whole])) or _parts(counts, whole)
    return next(
        (k for k in table.find_all(*COUNT_NAMES) if k in counts), whole if is_total else max(counts)
    )


def _parts(counts: dict[_K, np.ndarray], whole: _K) -> list[_K]:
    """The longest run of other columns that adds up to `whole` in every row, or nearly."""
    others = [name for name in counts if name != whole]
    sums = np.cumsum([0 * counts[whole], *(counts[name] for name in others)], axis=0)
    for length in range(len(others), 1, -1):
        for start in range(len(others) - length + 1):
            error = abs(sums[start + length] - sums[start] - counts[whole]).sum()
            if error <= 0.01 * counts[whole].sum():
                return others[start : start + length]
    return []


def _without_sums(counts: dict[str, np.ndarray]) -> list[str]:
    """One set of parts if a total is their sum, else the total alone: nobody counts twice."""
    counts = dict(itertools.islice(counts.items(), _MOST_COLUMNS))
    whole = max(counts, key=lambda name: counts[name].sum())
    if parts := _parts(counts, whole):
        return parts if len(parts) <= _MOST_TYPES else [whole]
    return [whole] if _ALL.fullmatch(whole) else list(counts)[:_MOST_TYPES]


def _capacity(page: _Page, stations: Places, people: float | None) -> float:
    """Add `[capacity]`, and return that of all stations in one period."""
    table, amounts = stations.table, _amounts(stations)
    likely = [k for k in table.find_all(*USUAL_COLUMNS) if k in amounts]
    likely += [k for k in amounts if _CAPACITY.search(as_text(table.header[k]))]
    if table.options.header_row == 0:  # a list without headings tends to end in its amount
        likely = [k for k in reversed(amounts) if (amounts[k] % 1 == 0).all()]
    if not likely and len(amounts) != 1:
        each = math.ceil((people or 0) / len(table) / 14) or 100
        reason = "no column looks like a capacity; name one, or give a number for every station"
        page.guess("capacity", "per_period", each, reason)
        return each * len(table)
    column = (likely or list(amounts))[0]
    write = page.set if fold(table.header[column]) == "capacity" else page.guess
    write("capacity", "per_period", _key(table, column), "what a station can serve in one day")
    _offer_zero(page, table, [column])
    return amounts[column].sum()


def _travel(page: _Page, table: InputTable, areas: Places, stations: Places) -> None:
    """Name the columns of the travel table, unless it can be read as it is."""
    section = travel.SECTION
    page.set("spatial_cost", "scale", 1.0, "the cost of one unit of the travel table")
    try:
        indexes = {"area": read_index(areas), "station": read_index(stations)}
    except InputError:
        return  # `stjax check` names the faulty ids
    chosen: dict[str, int] = {}
    costs = _trip_costs(table, chosen, *indexes.values())
    if costs is None:
        for key, index in indexes.items():
            free = [k for k in range(len(table.header)) if k not in chosen.values()]
            named = {k: len({index.get(t) for t in _texts(table, k)} - {None}) for k in free}
            if any(named.values()):
                chosen[key] = max(named, key=named.__getitem__)
        values = [k for k in range(len(table.header)) if k not in chosen.values()]
        values = [k for k in values if not table.is_wordy(k)]
        timed = [k for k in values if re.search("(?i)time|min|dur|cost", as_text(table.header[k]))]
        if len(chosen) < 2 or not values:
            page.ask(section, "area", "origin", "which column holds the areas' ids?")
            page.ask(section, "station", "destination", "which column holds the stations' ids?")
            return
        chosen["value"] = timed[0] if timed else values[-1]
        for key, column in chosen.items():
            reason = "it holds times or costs" if key == "value" else f"it holds the {key}s' ids"
            page.guess(section, key, _key(table, column), reason)
        costs = _trip_costs(table, chosen, *indexes.values())
    if costs is not None and (suspect := suspect_value(costs)) is not None:
        page.ask(section, "no_route", [suspect], "does this value mean that there is no route?")


def _trip_costs(table: InputTable, columns: dict[str, int], *indexes: Index) -> np.ndarray | None:
    options = table.options.model_copy(update={key: _key(table, k) for key, k in columns.items()})
    try:
        return travel.read_trips(dataclasses.replace(table, options=options), *indexes).costs
    except InputError:
        return None
