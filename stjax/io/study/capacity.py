"""Capacity by station and period, and what a budget may buy."""

import datetime as dt
import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from stjax.io.config import schema
from stjax.io.errors import InputError, listing
from stjax.io.geo.places import Places, id_names
from stjax.io.tables.ids import Index
from stjax.io.tables.matrix import Axis, read_entries, refuse_repeats, value_column
from stjax.io.tables.reading import Reader
from stjax.io.tables.table import Table, as_text, fold
from stjax.io.tables.timeline import PERIOD_NAMES, Timeline, Where, containing

USUAL_COLUMNS = ("capacity", "daily_capacity", "capacity_per_day", "capacity_per_period")
_VALUES = ("capacity", "value", "factor")
_CLOSED = (("closed", 0.0),)
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")

Schedule = Float[np.ndarray, "stations periods"]


def read_capacity(
    spec: schema.Capacity, stations: Places, timeline: Timeline, reader: Reader
) -> Schedule:
    """The base amounts, times the profile, less closed days, then shares, total and scale."""
    if spec.table is not None:
        named = (spec.table.station, spec.table.period, spec.table.value)
        expected = (*named, *id_names("station"), *PERIOD_NAMES, *_VALUES)
        table = reader.read(spec.table, "capacity.table", expected)
        capacity = _tabulated(table, stations.index, timeline, *named)
    else:
        capacity = np.outer(_per_period(spec, stations), np.ones(len(timeline)))
    if (profile := spec.profile) is not None:
        expected = (profile.period, profile.value, *PERIOD_NAMES, *_VALUES)
        table = reader.read(profile, "capacity.profile", expected)
        periods, values = _profile(table, timeline, profile.period, profile.value)
        capacity = capacity * _smoothed(periods, values, timeline, profile.smoothing)
    capacity = capacity * _open(spec, stations, timeline)
    if spec.share_by is not None and spec.shares is not None:
        capacity = _shared(capacity, stations.table, spec.share_by, spec.shares)
    return rescaled(capacity, spec.total, "capacity") * spec.scale


def rescaled(mass: np.ndarray, total: float | None, section: str) -> np.ndarray:
    if total is None or total == mass.sum():
        return mass
    if not mass.any():
        raise InputError(f"{section}.total cannot be reached: all {section} is zero.")
    return mass * (total / mass.sum())


def _per_period(spec: schema.Capacity, stations: Places) -> Float[np.ndarray, " stations"]:
    table, key = stations.table, "capacity.per_period"
    if isinstance(spec.per_period, int | float):
        return np.full(len(table), spec.per_period)
    column = table.choose(spec.per_period, USUAL_COLUMNS, key)
    if column is not None:
        if spec.per_period is None and fold(heading := table.header[column]) != "capacity":
            table.note(f"{table.label}: column {heading!r} is taken as the capacity of one period.")
        return table.numbers(column, words=_CLOSED)
    if spec.total is None:
        raise table.missing("capacity", key)
    table.note(f"{table.label} has no column 'capacity', so its stations are taken as equal.")
    return np.ones(len(table))


@functools.lru_cache(maxsize=2)
def _tabulated(
    table: Table,
    stations: Index,
    timeline: Timeline,
    station: str | None,
    period: str | None,
    value: str | None,
) -> Schedule:
    who, when, values = read_entries(
        table,
        Axis("station", station, (*id_names("station"), "name"), stations),
        Axis("period", period, PERIOD_NAMES, timeline),
        value,
        _VALUES,
        words=_CLOSED,
    )
    periods = containing(when)
    inside = (periods >= 0) & (periods < len(timeline))
    horizon = f"{timeline.labels[0]} to {timeline.labels[-1]}"
    if not inside.any():
        raise InputError(f"{table.label} has no entry within the periods, {horizon}.")
    if not inside.all():
        table.note(f"{table.label}: left out {(~inside).sum():,} entries outside {horizon}.")
    shape = (len(stations), len(timeline))
    capacity, listed = np.zeros(shape), np.zeros(shape, bool)
    np.add.at(capacity, (who[inside], periods[inside]), values[inside])
    listed[who[inside], periods[inside]] = True
    if not listed.all():
        i, t = np.argwhere(~listed)[0]
        table.note(
            f"{table.label} does not list {(~listed).sum():,} of {listed.size:,} pairs of station "
            f"and period, such as {stations.ids[i]!r} in {timeline.labels[t]}. They are closed."
        )
    return capacity


@functools.lru_cache(maxsize=2)
def _profile(
    table: Table, timeline: Timeline, period: str | None, value: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The periods that the table lists, within the horizon or not, and the sum in each."""
    axis = Axis("period", period, PERIOD_NAMES, timeline)
    column = axis.find(table)
    if column is None:
        raise table.missing("date" if timeline.start else "period", f"{table.section}.period")
    when = axis.column_positions(table, column)
    refuse_repeats(table, (column,), when[:, None])
    values = table.numbers(value_column(table, value, _VALUES, taken=(column,)), words=_CLOSED)
    periods, codes = np.unique(containing(when), return_inverse=True)
    if (absent := np.setdiff1d(np.arange(len(timeline)), periods)).size:
        labels = listing((timeline.labels[t] for t in absent), 3)
        raise InputError(f"{table.label} has no row for {labels}. For a closed period, write 0.")
    return periods, np.bincount(codes, values)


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


def _open(spec: schema.Capacity, stations: Places, timeline: Timeline) -> Schedule:
    """The open share of each period."""
    table = stations.table
    everywhere = _closures(spec.closed, timeline, table, lambda _: "capacity.closed")
    own: list[list[Any]] = [[] for _ in stations.ids]
    if spec.closed_column is not None:
        column = table.require(spec.closed_column, "capacity.closed_column")
        # A comma separates days, unless it is the one in "March 3, 2025".
        listed = [
            (row, item.strip())
            for row, text in enumerate(table.texts(column, required=False))
            for item in re.split(r"[;|]|,(?! ?\d{4}\s*(?:[,;|]|$))", text)
            if item.strip()
        ]
        items = [item for _, item in listed]
        found = _closures(items, timeline, table, lambda k: table.place(listed[k][0], column))
        for (row, _), closure in zip(listed, found, strict=True):
            own[row].append(closure)
    share = functools.cache(functools.partial(_open_share, timeline))
    return np.array([share(frozenset(everywhere + closures)) for closures in own])


def _closures(
    items: Sequence[Any], timeline: Timeline, table: Table, where: Where
) -> list[int | str | dt.date]:
    """Each item as a period number, a weekday's name or a date."""
    closures: dict[int, int | str | dt.date] = {}
    for k, item in enumerate(items):
        text = as_text(item).casefold()
        named = [day for day in _WEEKDAYS if len(text) > 2 and f"{day}s".startswith(text)]
        if text.isdecimal() and 1 <= int(text) <= len(timeline):
            closures[k] = int(text)
        elif timeline.start is None:
            raise InputError(
                f"{where(k)}: {as_text(item)!r} is not a period from 1 to {len(timeline)}. "
                "To use dates and weekdays, make time.start a date."
            )
        elif named:
            closures[k] = named[0]
    dated = [k for k in range(len(items)) if k not in closures]
    if dated:
        moments = timeline.moments([items[k] for k in dated], table, lambda n: where(dated[n]))
        closures |= {k: moment.date() for k, moment in zip(dated, moments, strict=True)}
    return [closures[k] for k in range(len(items))]


def _open_share(
    timeline: Timeline, closures: frozenset[int | str | dt.date]
) -> Float[np.ndarray, " periods"]:
    share = np.ones(len(timeline))
    if timeline.dates is not None and not all(isinstance(c, int) for c in closures):
        day = dt.timedelta(days=1)
        midnight = dt.datetime.combine(timeline.dates[0].date(), dt.time())
        edges = np.array([(moment - midnight) / day for moment in timeline.dates])
        days = [(midnight + k * day).date() for k in range(int(np.ceil(edges[-1])))]
        is_open = [d not in closures and _WEEKDAYS[d.weekday()] not in closures for d in days]
        open_so_far = np.interp(edges, np.arange(len(days) + 1), np.cumsum([0, *is_open]))
        share = (np.diff(open_so_far) / np.diff(edges)).round(9)
    share[[c - 1 for c in closures if isinstance(c, int)]] = 0
    return share


def _shared(capacity: Schedule, table: Table, share_by: str, shares: dict[str, float]) -> Schedule:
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


def read_allocation(budget: schema.Budget, table: Table, capacity: Schedule) -> dict[str, Any]:
    """The keyword arguments of `stjax.allocate`."""

    def per_station(key: str, **options: Any) -> np.ndarray | None:
        value = getattr(budget, key)
        if isinstance(value, str):
            return table.numbers(table.require(value, f"budget.{key}"), **options)
        return None if value is None else np.full(len(table), value)

    unit_cost = per_station("unit_cost")
    lower = per_station("lower", words=(("", 0.0),))
    upper = per_station("upper", words=(("", np.inf),), infinite=True)
    assert unit_cost is not None
    if not unit_cost.all():
        column = table.find(str(budget.unit_cost))
        raise table.error(int(unit_cost.argmin()), column, "a unit cost must be above zero.")
    if lower is not None:
        if upper is not None and (crossed := lower > upper).any():
            row = int(crossed.argmax())
            fault = f"budget.lower, {lower[row]:g}, is above budget.upper, {upper[row]:g}."
            raise table.error(row, table.find(str(budget.lower), str(budget.upper)), fault)
        if (needed := unit_cost @ lower) > budget.total * (1 + 1e-12):
            raise InputError(
                f"budget.total is {budget.total:g}, but budget.lower costs {needed:g}."
            )
    if budget.basis == "capacity":
        size = np.where(capacity.any(axis=1), capacity.sum(axis=1), 1.0)
        unit_cost = unit_cost * size
        lower, upper = (None if limit is None else limit / size for limit in (lower, upper))
    return {"budget": budget.total, "unit_cost": unit_cost, "lower": lower, "upper": upper}
