"""The days and periods in which stations are closed."""

import datetime as dt
import functools
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from stjax.io.errors import InputError, gather
from stjax.io.notes import note
from stjax.io.tables.cells import as_text
from stjax.io.tables.table import InputTable
from stjax.io.tables.timeline import Timeline, Where
from stjax.study.sections import CapacitySection

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY = dt.timedelta(days=1)
# A comma separates days, unless it is the one in "March 3, 2025" or stands before a time of day.
_SEPARATOR = re.compile(r"[;|]|,(?! ?\d{4}(?:\s*(?:[,;|]|$)| \d\d?:)| ?\d\d?:)")

Closure = int | str | dt.date
"""A period's number from 1, a weekday's name, or a date."""


def open_shares(
    spec: CapacitySection, stations: InputTable, timeline: Timeline
) -> Float[np.ndarray, "stations periods"]:
    """The share of each period in which each station is open."""
    everywhere, own = gather(
        lambda: _closures(spec.closed, timeline, stations, lambda _: "capacity.closed"),
        lambda: _own_closures(spec.closed_column, stations, timeline),
    )
    share = functools.cache(functools.partial(_open_share, timeline))
    return np.array([share(frozenset(everywhere + closures)) for closures in own])


def _own_closures(name: str | None, table: InputTable, timeline: Timeline) -> list[list[Closure]]:
    own: list[list[Closure]] = [[] for _ in range(len(table))]
    if name is None:
        return own
    column = table.require(name, "capacity.closed_column")
    cells, codes = table.columns[column].encoded()
    listed = [
        (row, item) for row, code in enumerate(codes.tolist()) for item in _items(cells[code])
    ]
    items = [item for _, item in listed]
    found = _closures(items, timeline, table, lambda k: table.place(listed[k][0], column))
    for (row, _), closure in zip(listed, found, strict=True):
        own[row].append(closure)
    return own


def _items(cell: Any) -> list[Any]:
    if isinstance(cell, dt.datetime) and cell.time() == dt.time():
        return [cell.date()]  # a workbook stores every date with a time
    return [item.strip() for item in _SEPARATOR.split(as_text(cell)) if item.strip()]


def _closures(
    items: Sequence[Any], timeline: Timeline, table: InputTable, where: Where
) -> list[Closure]:
    closures: dict[int, Closure] = {}
    for k, item in enumerate(items):
        text = as_text(item).casefold()
        named = [day for day in _WEEKDAYS if len(text) > 2 and f"{day}s".startswith(text)]
        if text.isdecimal() and len(text) < 9 and 1 <= int(text) <= len(timeline):
            closures[k] = int(text)
        elif timeline.start is None:
            raise InputError(
                f"{where(k)}: {as_text(item)[:60]!r} is not a period from 1 to {len(timeline)}. "
                "To use dates and weekdays, make time.start a date."
            )
        elif named:
            closures[k] = named[0]
    if dated := [k for k in range(len(items)) if k not in closures]:
        moments = timeline.moments([items[k] for k in dated], table, lambda n: where(dated[n]))
        for k, moment in zip(dated, moments, strict=True):
            closures[k] = _day_or_period(moment, as_text(items[k]), timeline, where(k))
    return [closures[k] for k in range(len(items))]


def _day_or_period(moment: dt.datetime, text: str, timeline: Timeline, place: str) -> Closure:
    """A date closes its day. A date with a time closes the one period that it falls in."""
    assert timeline.start is not None
    midnight = moment.time() == dt.time()
    if midnight and (timeline.step >= _DAY or not re.search(r"(?i)\d:\d|\d ?am\b", text)):
        return moment.date()
    period, into = divmod(moment - timeline.start, timeline.step)
    if timeline.step > _DAY or (timeline.step == _DAY and into):
        raise InputError(
            f"{place}: {text!r} has a time of day, but a period is a day or longer. Give the date "
            "alone to close the whole day, or make periods shorter with time.unit."
        )
    if (midnight or into) and 0 <= period < len(timeline):
        note(
            f"{place}: {text!r} closes the one period from {timeline.labels[period]}. "
            "A date without a time closes its whole day."
        )
    return period + 1


def _open_share(timeline: Timeline, closures: frozenset[Closure]) -> Float[np.ndarray, " periods"]:
    share = np.ones(len(timeline))
    if timeline.dates is not None and not all(isinstance(c, int) for c in closures):
        midnight, day = dt.datetime.combine(timeline.dates[0].date(), dt.time()), 86_400
        # Whole seconds add up exactly, so six sevenths of 70 places are 60 and not a little less.
        edges = np.array([round((moment - midnight).total_seconds()) for moment in timeline.dates])
        days = [(midnight + k * _DAY).date() for k in range(math.ceil(edges[-1] / day))]
        is_open = [d not in closures and _WEEKDAYS[d.weekday()] not in closures for d in days]
        open_so_far = np.interp(
            edges, day * np.arange(len(days) + 1), day * np.cumsum([0, *is_open])
        )
        share = np.diff(open_so_far) / np.diff(edges)
    share[[c - 1 for c in closures if isinstance(c, int) and 1 <= c <= len(timeline)]] = 0
    return share
