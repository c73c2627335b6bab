"""Capacity by station and period, and what a budget may buy."""

import calendar
import contextlib
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from stjax.io.errors import InputError, gather, listing
from stjax.io.geo.places import (
    Places,
    expected_columns,
    find_places,
    read_index,
    sound_index,
)
from stjax.io.notes import cached, note
from stjax.io.tables import dates
from stjax.io.tables.cells import as_text, fold
from stjax.io.tables.ids import Index, id_names
from stjax.io.tables.matrix import Axis, read_entries, refuse_repeats, value_column
from stjax.io.tables.reading import Reader
from stjax.io.tables.rows import complete, filter_columns
from stjax.io.tables.table import InputTable
from stjax.io.tables.timeline import (
    MAX_PERIODS,
    PERIOD_NAMES,
    SLOT_NAMES,
    Timeline,
    containing,
    time_column,
)
from stjax.io.tables.values import Quantity, read_numbers
from stjax.study.config import Config
from stjax.study.inputs.closures import open_shares
from stjax.study.sections import CapacitySection, CapacityTableSection

USUAL_COLUMNS = ("capacity", "daily_capacity", "capacity_per_day", "capacity_per_period")
_PLACES = Quantity(words=(("closed", 0.0),))
"""A number of places, which a closed station has none of."""

_VALUES = ("capacity", "value", "factor")

Schedule = Float[np.ndarray, "stations periods"]


def read_capacity(
    spec: CapacitySection,
    stations: Callable[[], Places],
    timeline: Timeline,
    reader: Reader,
) -> Schedule:
    """The base amounts, times the profile, less closed days, then shares, total and scale.

    `stations` is called only where it is needed, so that its faults do not hide the profile's.
    """

    def base() -> np.ndarray:
        if spec.table is None:
            return _per_period(spec, stations().table)[:, None]
        named = (spec.table.station, spec.table.period, spec.table.value)
        expected = (*named, *id_names("station"), *PERIOD_NAMES, *_VALUES)
        table = reader.read(spec.table, "capacity.table", expected)
        return _tabulated(table, sound_index(stations()), timeline)

    def factors() -> np.ndarray | float:
        if (profile := spec.profile) is None:
            return 1.0
        expected = (profile.period, profile.value, *PERIOD_NAMES, *_VALUES)
        table = reader.read(profile, "capacity.profile", expected)
        periods, values = _profile(table, timeline, profile.period, profile.value)
        return _smoothed(periods, values, timeline, profile.smoothing)

    parts = gather(
        base,
        factors,
        lambda: open_shares(spec, stations().table, timeline),
        lambda: read_index(stations()),
    )
    capacity = parts[0] * parts[1] * parts[2]
    if spec.share_by is not None and spec.shares is not None:
        capacity = _shared(capacity, stations().table, spec.share_by, spec.shares)
    if spec.total is not None and stations().table.options.exclude:
        note("capacity.total is shared among the stations that stations.exclude leaves.")
    return rescaled(capacity, spec.total, "capacity") * spec.scale


def read_stations(config: Config, reader: Reader) -> Places:
    """The stations table. An incomplete row is one that lacks a value that any section needs."""
    spec, budget = config.capacity, config.budget
    named = [name for name in (spec.per_period, spec.share_by) if isinstance(name, str)]
    expected = [*expected_columns(config.stations, "station"), *USUAL_COLUMNS, *named]
    table = reader.read(config.stations, "stations", expected)

    def column(given: float | str | None, usual: tuple[str, ...] = ()) -> tuple[int, ...]:
        with contextlib.suppress(InputError):  # a missing column is reported when it is read
            if (
                not isinstance(given, int | float)
                and (k := table.choose(given, usual, "")) is not None
            ):
                return (k,)
        return ()

    amounts = column(spec.per_period, () if spec.table else USUAL_COLUMNS)
    amounts += column(budget.unit_cost) if budget else ()
    return find_places(table, "station", amounts, column(spec.share_by), _PLACES)


def rescaled(mass: np.ndarray, total: float | None, section: str) -> np.ndarray:
    if total is None or total == mass.sum():
        return mass
    if not mass.any():
        raise InputError(f"{section}.total cannot be reached: all {section} is zero.")
    return mass * (total / mass.sum())


def _per_period(spec: CapacitySection, table: InputTable) -> Float[np.ndarray, " stations"]:
    key = "capacity.per_period"
    if isinstance(spec.per_period, int | float):
        return np.full(len(table), spec.per_period)
    column = table.choose(spec.per_period, USUAL_COLUMNS, key)
    if column is not None:
        if spec.per_period is None and fold(heading := table.header[column]) != "capacity":
            note(f"{table.label}: column {heading!r} is taken as the capacity of one period.")
        return read_numbers(table, column, _PLACES)
    if spec.total is None:
        raise table.missing("capacity", key)
    note(f"{table.label} has no column 'capacity', so its stations are taken as equal.")
    return np.ones(len(table))


@cached(2)
def _tabulated(table: InputTable, stations: Index, timeline: Timeline) -> Schedule:
    spec, advice = table.options, "List it with a capacity of 0 if it is closed"
    assert isinstance(spec, CapacityTableSection)
    axes = (
        Axis("station", spec.station, (*id_names("station"), "name"), stations, advice),
        Axis("period", spec.period, PERIOD_NAMES, timeline),
    )
    if spec.value is None and _lists_single_slots(table, axes):
        note(f"{table.label} has no column of capacities, so each row is one place.")
        table = table.with_column("capacity", [1] * len(table))
        table = table.with_column("slot_id", range(len(table)))
    who, when, values = read_entries(table, axes, spec.value, _VALUES, _PLACES)
    periods = containing(when)
    inside = (periods >= 0) & (periods < len(timeline))
    horizon = f"{timeline.labels[0]} to {timeline.labels[-1]}"
    if not inside.any():
        raise InputError(f"{table.label} has no entry within the periods, {horizon}.")
    if not inside.all():
        note(f"{table.label}: left out {(~inside).sum():,} entries outside {horizon}.")
    shape = (len(stations), len(timeline))
    capacity, listed = np.zeros(shape), np.zeros(shape, bool)
    np.add.at(capacity, (who[inside], periods[inside]), values[inside])
    listed[who[inside], periods[inside]] = True
    if not listed.all():
        i, t = np.argwhere(~listed)[0]
        note(
            f"{table.label} does not list {(~listed).sum():,} of {listed.size:,} pairs of station "
            f"and period, such as {stations.ids[i]!r} in {timeline.labels[t]}. They are closed."
        )
    return capacity


def _lists_single_slots(table: InputTable, axes: tuple[Axis, Axis]) -> bool:
    """Whether the table says only where and at what time of day each of its rows is."""
    station, period = gather(*(lambda axis=axis: axis.find(table) for axis in axes))
    if station is None or period is None:
        return False
    clock = time_column(table)
    timed = clock is not None or dates.has_time(as_text(table.columns[period][0]))
    known = {station, period, clock, *table.find_all(*SLOT_NAMES, "id"), *filter_columns(table)}
    return timed and known >= set(range(len(table.header)))


@cached(2)
def _profile(
    table: InputTable, timeline: Timeline, period: str | None, value: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The periods that the table lists, within the horizon or not, and the sum in each."""
    axis = Axis("period", period, PERIOD_NAMES, timeline)
    column = axis.find(table)
    if column is None:
        raise table.missing("date" if timeline.start else "period", f"{table.section}.period")
    amounts = value_column(table, value, _VALUES, taken=(column,))
    table = complete(table, texts=[column], amounts=[amounts], quantity=_PLACES)
    when, values = gather(
        lambda: axis.column_positions(table, column), lambda: read_numbers(table, amounts, _PLACES)
    )
    refuse_repeats(table, [column], [when])
    periods, codes = np.unique(containing(when), return_inverse=True)
    values = np.bincount(codes, values)
    if np.setdiff1d(np.arange(len(timeline)), periods).size and timeline.start is not None:
        periods, values = _held(table, timeline, np.sort(when), values) or (periods, values)
    if (absent := np.setdiff1d(np.arange(len(timeline)), periods)).size:
        raise InputError(
            f"{table.label} has no row for {listing((timeline.labels[t] for t in absent), 3)}. For "
            "a closed period, write 0. To spread a factor over a day, a week or a month, give the "
            "first date of each, with none missing."
        )
    return periods, values


def _held(
    table: InputTable, timeline: Timeline, when: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """If the rows are days, weeks or months, the shorter periods that they cover, with factors."""
    per_day = dates.DAY / timeline.step
    gaps = set(np.round(np.diff(when) / per_day, 6).tolist())
    kinds = {"day": {1}, "week": {7}, "month": {28, 29, 30, 31}}
    kind = next((kind for kind, lengths in kinds.items() if gaps and gaps <= lengths), None)
    if kind is None or min(gaps) * per_day <= 1 or timeline.start is None:
        return None
    last = timeline.start + when[-1] * timeline.step
    days = calendar.monthrange(last.year, last.month)[1] if kind == "month" else max(gaps)
    edges = -containing(-np.append(when, when[-1] + days * per_day))
    periods = np.arange(max(edges[0], -MAX_PERIODS), min(edges[-1], 2 * MAX_PERIODS))
    note(f"{table.label}: each factor holds for the {kind} that starts on its date.")
    return periods, values[np.searchsorted(edges, periods, "right") - 1]


def _smoothed(
    periods: np.ndarray, values: np.ndarray, timeline: Timeline, smoothing: float
) -> Float[np.ndarray, " periods"]:
    """A Gaussian mean of the listed periods, which reaches past the horizon where they do."""
    if smoothing == 0:
        return values[(periods >= 0) & (periods < len(timeline))]
    deviation = smoothing / timeline.time.step
    means = np.empty(len(timeline))
    for t in range(len(timeline)):
        near = slice(*np.searchsorted(periods, [t - 6 * deviation - 0.5, t + 6 * deviation + 0.5]))
        weights = np.exp(-0.5 * ((periods[near] - t) / deviation) ** 2)
        means[t] = np.average(values[near], weights=weights)
    return means


def _shared(
    capacity: Schedule, table: InputTable, share_by: str, shares: dict[str, float]
) -> Schedule:
    """The same total, divided among the groups of stations in proportion to `shares`."""
    column = table.require(share_by, "capacity.share_by")
    groups = Index("group in capacity.shares", list(shares))
    member = Axis("share_by", share_by, (), groups).column_positions(table, column)
    held = np.bincount(member, capacity.sum(axis=1), minlength=len(shares))
    wanted = np.array(list(shares.values())) / sum(shares.values()) * capacity.sum()
    empty: Bool[np.ndarray, " groups"] = (held == 0) & (wanted > 0)
    if empty.any():
        raise InputError(
            f"capacity.shares gives a share to {groups.ids[int(empty.argmax())]!r}, but no station "
            f"with capacity has that in column {share_by!r} of {table.label}."
        )
    return capacity * (wanted / np.where(held > 0, held, 1))[member, None]
