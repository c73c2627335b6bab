"""The days, hours and periods in which stations are closed."""

import datetime as dt
import functools
import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from stjax.io.errors import InputError, gather, listing
from stjax.io.notes import note
from stjax.io.sections import TimeSection
from stjax.io.tables import dates
from stjax.io.tables.cells import as_text
from stjax.io.tables.table import InputTable, first_rows
from stjax.io.tables.timeline import Timeline, Where
from stjax.study.inputs.hours import Week, read_week
from stjax.study.sections import CapacitySection

_DAY = 86_400
# A comma separates days, unless it is the one in "March 3, 2025" or stands before a time of day.
_COMMA = re.compile(r",(?! ?\d{4}(?![-/.]?\d)| ?\d\d?:)")


class ClosedSpan(NamedTuple):
    """A closed stretch of time, in whole seconds from the start, so that shares add up exactly."""

    start: int
    stop: int


def open_shares(
    spec: CapacitySection, stations: InputTable, timeline: Timeline
) -> Float[np.ndarray, "stations periods"]:
    """The share of each period's capacity that opening hours and closures leave to a station."""
    everywhere, own, weeks = gather(
        lambda: _closures(spec.closed, timeline, stations, lambda _: "capacity.closed"),
        lambda: _own_closures(spec.closed_column, stations, timeline),
        lambda: _weeks(spec, stations, timeline),
    )
    shared = frozenset().union(*everywhere)

    @functools.cache
    def share(closures: frozenset[ClosedSpan], week: Week | None) -> np.ndarray:
        if week is None:
            return _open_share(timeline, shared | closures)
        left = _open_share(timeline, shared | closures | _outside(week, timeline))
        return left if timeline.step < dates.DAY else (left * _full_days(week)).clip(max=1)

    return np.array([share(frozenset(c), week) for c, week in zip(own, weeks, strict=True)])


def _weeks(spec: CapacitySection, table: InputTable, timeline: Timeline) -> list[Week | None]:
    """The opening hours of each station, if it has any."""
    if spec.hours is None and spec.hours_column is None:
        return [None] * len(table)
    key = "capacity.hours" if spec.hours_column is None else "capacity.hours_column"
    if timeline.start is None:
        raise InputError(f"{key} needs a clock, so make time.start a date, or a date and time.")
    if timeline.step >= dates.DAY:
        note(
            f"{key}: a period is a day or longer, so a station's longest day counts as a whole "
            "day of its capacity, and a shorter one in proportion to its hours."
        )
    usual = None if spec.hours is None else read_week(spec.hours, "capacity.hours")
    if spec.hours_column is None:
        return [usual] * len(table)
    column = table.require(spec.hours_column, key)
    cells, codes = table.columns[column].encoded()

    def read(cell: Any, row: int) -> Week | None:
        text = cell if isinstance(cell, str) else as_text(cell)  # a line break parts two rules
        return read_week(text, table.place(row, column)) if as_text(cell) else usual

    first = zip(cells, first_rows(codes, len(cells)).tolist(), strict=True)
    found = gather(*(functools.partial(read, *each) for each in first))
    weeks = [found[k] for k in codes.tolist()]
    if always := [row for row, week in zip(table.rows, weeks, strict=True) if week is None]:
        note(
            f"{table.place(None, column)}: {table.row_word} {listing(always)} has no hours, and so "
            "is always open. capacity.hours can give hours to such stations."
        )
    return weeks


def _outside(week: Week, timeline: Timeline) -> set[ClosedSpan]:
    """The stretches of time between the opening hours."""
    opened = sorted(
        (at + round(start.total_seconds()), at + round(stop.total_seconds()))
        for day, at in _midnights(timeline).items()
        for start, stop in week[day.weekday()]
    )
    starts = [*(start for start, _ in opened), int(_edges(timeline)[-1])]
    stops = itertools.accumulate((stop for _, stop in opened), max, initial=0)
    return {ClosedSpan(*gap) for gap in zip(stops, starts, strict=True) if gap[0] < gap[1]}


def _full_days(week: Week) -> float:
    """How many times the open hours of the week's longest day fit into 24."""
    days = Timeline(TimeSection(start=dt.date(2024, 1, 1), periods=7))
    return 1 / (_open_share(days, frozenset(_outside(week, days))).max() or 1)


def _own_closures(
    name: str | None, table: InputTable, timeline: Timeline
) -> list[list[ClosedSpan]]:
    own: list[list[ClosedSpan]] = [[] for _ in range(len(table))]
    if name is None:
        return own
    column = table.require(name, "capacity.closed_column")
    cells, codes = table.columns[column].encoded()
    listed = [(row, item) for row, k in enumerate(codes.tolist()) for item in _items(cells[k])]
    items = [item for _, item in listed]
    found = _closures(items, timeline, table, lambda k: table.place(listed[k][0], column))
    for (row, _), closures in zip(listed, found, strict=True):
        own[row] += closures
    return own


def _items(cell: Any) -> list[Any]:
    if isinstance(cell, dt.datetime) and cell.time() == dt.time():
        return [cell.date()]  # a workbook stores every date with a time
    items = []
    for part in re.split(r"[;|\n]", cell if isinstance(cell, str) else as_text(cell)):
        pieces = [piece.strip() for piece in _COMMA.split(as_text(part))]
        for piece, following in zip(pieces, [*pieces[1:], ""], strict=True):
            # "Monday, 1 March 2027" is one day, and not every Monday as well.
            days = [[span.start.weekday()] for span in dates.spans(following).values()]
            if piece and dates.weekdays(piece) not in days:
                items.append(piece)
    return items


def _closures(
    items: Sequence[Any], timeline: Timeline, table: InputTable, where: Where
) -> list[list[ClosedSpan]]:
    """The stretches of time that each item closes."""
    # After a T, 09:00-12:00 could be a time and its zone, but nobody closes in that way.
    texts = [re.sub(r"T(\d\d:\d\d)-(\d\d:\d\d)$", _as_hours, as_text(item)) for item in items]
    found = [_undated(text, timeline, where(k)) for k, text in enumerate(texts)]
    if dated := [k for k, closures in enumerate(found) if closures is None]:
        spans = timeline.spans([texts[k] for k in dated], table, lambda n: where(dated[n]))
        for k, span in zip(dated, spans, strict=True):
            found[k] = _dated(span, texts[k], timeline, where(k))
    return [closures or [] for closures in found]


def _as_hours(match: re.Match[str]) -> str:
    return f" {match[0][1:]}" if match[1] < match[2] else match[0]


def _undated(text: str, timeline: Timeline, place: str) -> list[ClosedSpan] | None:
    """What period numbers, weekdays or daily hours close. None for anything else."""
    if numbers := re.fullmatch(rf"(\d{{1,8}})(?:{dates.TO}(\d{{1,8}}))?", text):
        first, last = int(numbers[1]), int(numbers[2] or numbers[1])
        if 1 <= first <= last <= len(timeline):
            return [ClosedSpan(*_edges(timeline)[[first - 1, last]].tolist())]
    if timeline.start is None:
        raise InputError(
            f"{place}: {text[:60]!r} is not a period from 1 to {len(timeline)}. To use dates and "
            "weekdays, make time.start a date. A table's key 'blank' lists words for an empty cell."
        )
    days, hours = dates.split_hours(text[:200])
    if hours and not days:
        note(f"{place}: {text!r} closes these hours of every day.")
    elif not dates.weekdays(days):
        return None
    weekdays = dates.weekdays(days) or range(7)
    closed = [at for day, at in _midnights(timeline).items() if day.weekday() in weekdays]
    return _on_days(closed, hours, text, timeline, place)


def _dated(span: dates.Span, text: str, timeline: Timeline, place: str) -> list[ClosedSpan]:
    """A range closes all that it covers, a date its day, and a time the period that it is in."""
    assert timeline.start is not None
    start, stop = (round((moment - timeline.start).total_seconds()) for moment in span[:2])
    if span.hours:
        days = [at for at in _midnights(timeline).values() if start <= at < stop]
        return _on_days(days, span.hours, text, timeline, place)
    midnight = span.start.time() == span.stop.time() == dt.time()
    if midnight and (start < stop or timeline.step >= dates.DAY or not dates.has_time(text)):
        return [ClosedSpan(start, max(stop, start + _DAY))]
    if start == stop:
        period, into = divmod(span.start - timeline.start, timeline.step)
        if timeline.step > dates.DAY or (timeline.step == dates.DAY and into):
            raise _part_of_a_day(text, place)
        if not 0 <= period < len(timeline):
            return []
        if midnight or into:
            note(
                f"{place}: {text!r} closes the one period from {timeline.labels[period]}. "
                "A date without a time closes its whole day."
            )
        start, stop = _edges(timeline)[period : period + 2].tolist()
    return _timed([ClosedSpan(start, stop)], text, timeline, place)


def _on_days(
    midnights: list[int], hours: dates.Hours | None, text: str, timeline: Timeline, place: str
) -> list[ClosedSpan]:
    start, stop = (0, _DAY) if hours is None else (round(time.total_seconds()) for time in hours)
    closures = [ClosedSpan(at + start, at + stop) for at in midnights]
    return closures if (start, stop) == (0, _DAY) else _timed(closures, text, timeline, place)


def _timed(
    closures: list[ClosedSpan], text: str, timeline: Timeline, place: str
) -> list[ClosedSpan]:
    """The share of a day's capacity that falls in some of its hours is unknown."""
    step = round(timeline.step.total_seconds())
    if step >= _DAY and any(end % step for closure in closures for end in closure):
        raise _part_of_a_day(text, place)
    return closures


def _part_of_a_day(text: str, place: str) -> InputError:
    return InputError(
        f"{place}: {text!r} has a time of day, but a period is a day or longer. Give the date "
        "alone to close the whole day, or make periods shorter with time.unit."
    )


@functools.lru_cache(4)
def _edges(timeline: Timeline) -> np.ndarray:
    """Where the periods begin and end, in seconds. Without dates, each counts as one."""
    step = 1 if timeline.start is None else timeline.step.total_seconds()
    return np.rint(step * np.arange(len(timeline) + 1)).astype(int)


@functools.lru_cache(4)
def _midnights(timeline: Timeline) -> dict[dt.date, int]:
    """Where each day begins, from the eve of the periods, whose night may reach into them."""
    assert timeline.dates is not None
    start = timeline.dates[0]
    days = range(max(1, start.toordinal() - 1), timeline.dates[-1].toordinal() + 1)
    midnights = map(dt.datetime.fromordinal, days)
    return {day.date(): round((day - start).total_seconds()) for day in midnights}


def _open_share(
    timeline: Timeline, closures: frozenset[ClosedSpan]
) -> Float[np.ndarray, " periods"]:
    edges = _edges(timeline)
    # A running maximum cuts from each stretch what earlier ones have closed already.
    ends = np.maximum.accumulate(np.ravel(sorted({*closures, ClosedSpan(0, 0)})))
    closed_so_far = np.cumsum(np.diff(ends, prepend=ends[0]) * (np.arange(len(ends)) % 2))
    return np.diff(edges - np.interp(edges, ends, closed_so_far)) / np.diff(edges)
