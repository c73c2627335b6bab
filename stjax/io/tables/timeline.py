"""The periods of a study, and which of them a date in a table falls in."""

import dataclasses
import datetime as dt
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from stjax.io.errors import LISTED_FAULTS, InputError, listing
from stjax.io.notes import note
from stjax.io.sections import TimeSection
from stjax.io.tables import dates
from stjax.io.tables.cells import as_text
from stjax.io.tables.dates import Span
from stjax.io.tables.table import InputTable

MAX_PERIODS = 100_000
PERIOD_NAMES = ("period", "date", "day", "datetime", "time", "week", "hour")
SLOT_NAMES = ("slot", "slot_id", "session", "shift", "room")
"""Columns that tell apart the entries of one station and time, which then add up."""

_NUMBERED = re.compile(r"(?i)(?:period|day|week|hour|[pt])?[ _]?(\d{1,6})(?:[.,]0+)?")

Where = Callable[[int], str]
"""The place in a file of the cell with this position."""


@dataclasses.dataclass(frozen=True)
class Timeline:
    time: TimeSection

    def __post_init__(self) -> None:
        if self.time.periods > MAX_PERIODS:
            raise InputError(f"time.periods is over the limit of {MAX_PERIODS:,}.")
        if self.start is not None:
            try:
                self.start + self.step * self.time.periods  # pyright: ignore[reportUnusedExpression]
            except OverflowError:
                raise InputError("The periods of [time] run past the year 9999.") from None
            if self.step < dt.timedelta(seconds=1):
                raise InputError("With dates, time.step must be at least a second.")

    def __len__(self) -> int:
        return self.time.periods

    @property
    def start(self) -> dt.datetime | None:
        return (
            None if isinstance(self.time.start, float) else dates.readings(self.time.start)["ymd"]
        )

    @property
    def step(self) -> dt.timedelta:
        return dt.timedelta(**{f"{self.time.unit}s": self.time.step})

    @property
    def edges(self) -> Float[np.ndarray, " periods+1"]:
        origin = self.time.start if isinstance(self.time.start, float) else 0.0
        return origin + self.time.step * np.arange(len(self) + 1)

    @functools.cached_property
    def dates(self) -> tuple[dt.datetime, ...] | None:
        start, step = self.start, self.step
        return None if start is None else tuple(start + k * step for k in range(len(self) + 1))

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        if self.dates is None:
            return tuple(str(number) for number in range(1, len(self) + 1))
        if all(moment.time() == dt.time() for moment in self.dates):
            return tuple(moment.date().isoformat() for moment in self.dates[:-1])
        precision = "seconds" if any(moment.second for moment in self.dates) else "minutes"
        return tuple(moment.isoformat(" ", precision) for moment in self.dates[:-1])

    def offset(self, moment: float | dt.date, key: str) -> float:
        """A number or date from the config, on the scale of `edges`."""
        if isinstance(moment, int | float):
            return moment
        if self.start is None:
            raise InputError(f"{key} is a date, so time.start must be a date too.")
        return (dates.readings(moment)["ymd"] - self.start) / self.step * self.time.step

    def names_a_period(self, cell: object) -> bool:
        return bool(_NUMBERED.fullmatch(as_text(cell)) or dates.spans(cell))

    def positions(
        self, cells: Sequence[Any], table: InputTable, where: Where
    ) -> Float[np.ndarray, " cells"]:
        """How many periods after the start each date or period number lies."""
        numbered = [_NUMBERED.fullmatch(as_text(cell)) for cell in cells]
        # A five-digit number past the last period is a spreadsheet's date.
        largest = max(len(self), 9999) if self.start else np.inf
        if all(match and int(match[1]) <= largest for match in numbered):
            counts = np.array([float(match[1]) for match in numbered if match])
            if (counts == 0).any():
                raise InputError(f"{where(int(counts.argmin()))}: periods are numbered from 1.")
            return counts - 1
        if self.start is None:
            k = next(k for k, match in enumerate(numbered) if not match)
            raise InputError(
                f"{where(k)}: {as_text(cells[k])!r} is not a period number. "
                "To use dates, make time.start a date."
            )
        start, step, positions = self.start, self.step, []
        for k, (first, stop, hours) in enumerate(self.spans(cells, table, where)):
            if hours:  # a night shift counts for its start
                first, stop = first + hours[0], stop - dates.DAY + hours[hours[1] <= dates.DAY]
            if stop - first > step:
                fault = "covers more than one period. Give a row for each."
                raise InputError(f"{where(k)}: {as_text(cells[k])!r} {fault}")
            positions.append((first - start) / step)
        return np.array(positions)

    def with_times(self, positions: np.ndarray, table: InputTable) -> Float[np.ndarray, " rows"]:
        """Each row's position, moved on to its time of day if that has a column of its own."""
        origin = self.start or dt.datetime.min
        days = positions * (self.step / dates.DAY) + (origin - dt.datetime.min) / dates.DAY % 1
        if (column := time_column(table)) is None or not np.allclose(days, days.round(), 0, 1e-7):
            return positions
        cells, codes = table.columns[column].encoded()
        times = [_start_time(cell) if cell != "" else dt.timedelta() for cell in cells]
        later = np.array([np.nan if time is None else time / self.step for time in times])[codes]
        table.refuse(np.isnan(later), column, lambda k: f"{table.shown(k, column)} is not a time.")
        return positions + later

    def spans(self, cells: Sequence[Any], table: InputTable, where: Where) -> list[Span]:
        """The cells as dates or ranges, all read in one order of day, month and year."""
        zones = {dates.zone(as_text(cell)[:200]): k for k, cell in enumerate(cells)}
        if len(zones) > 1 or "UTC" in zones:
            note(
                f"{where(zones.get('UTC', zones[max(zones)]))}: times are read as on the clock, "
                f"without their zones, here {listing(z or 'none' for z in zones)}. Write them all "
                "in the local time of time.start."
            )
        given, fix = table.options.date_order, f"{table.section}.date_order"
        found = [dates.spans(cell) for cell in cells]
        orders = [given] if given else list(dates.ORDERS)
        faults = []
        for k, readings in enumerate(found):
            if fitting := [order for order in orders if order in readings]:
                orders = fitting
            elif len(faults) < LISTED_FAULTS:
                text, why = as_text(cells[k]), ". Write 2027-03-22, or 2027-03-22..2027-05-23."
                if readings:
                    why = f" in the order of {fix if given else 'the dates before it'}."
                elif not re.search(r"\d", text) and where(k).startswith(table.label):
                    why = f". If it stands for an empty cell, list it in {table.section}.blank."
                faults.append(f"{where(k)}: {text[:60]!r} is not a date{why}")
        if faults:
            raise InputError(*faults)
        options = {tuple(readings[order] for readings in found): order for order in orders[::-1]}
        if len(options) == 1:
            return list(next(iter(options)))
        assert self.dates is not None
        first, last = self.dates[0], self.dates[-1]
        fitting = [o for o in options if all(first <= a < last and b <= last for a, b, _ in o)]
        k = next(k for k in range(len(cells)) if len({option[k] for option in options}) > 1)
        if len(fitting) != 1:
            meanings = " or ".join(sorted({_in_words(option[k]) for option in options}))
            raise InputError(
                f"{where(k)}: {as_text(cells[k])!r} could be {meanings}. "
                f"Set {fix} to {' or '.join(map(repr, orders))}."
            )
        note(
            f"{where(k)}: read {as_text(cells[k])!r} as {_in_words(fitting[0][k])}, since only "
            f"that order puts every date within the periods. If not, set {fix}."
        )
        return list(fitting[0])


def containing(positions: Float[np.ndarray, " cells"]) -> Int[np.ndarray, " cells"]:
    """The period of each position, which is negative or too large outside the horizon."""
    return np.floor(positions + 1e-9).astype(int)


def time_column(table: InputTable) -> int | None:
    """The first column that says at what time of day each row starts."""
    for k, column in enumerate(table.columns):
        heading, cells = as_text(table.header[k]), [c for c in column.sample[:50] if c != ""]
        if cells and not re.search(r"(?i)dur|leng|\bend|clos|until|travel|wait|\d", heading):
            hours = heading.casefold() == "hour" and table.find_all(*PERIOD_NAMES)[0] != k
            if hours or not any(as_text(c).isdecimal() or _start_time(c) is None for c in cells):
                return k
    return None


def _start_time(cell: object) -> dt.timedelta | None:
    days, hours = dates.split_hours(text := as_text(cell)[:100])
    return hours[0] if hours and not days else dates.time_of_day(text + ":00" * text.isdecimal())


def _in_words(span: Span) -> str:
    days = dict.fromkeys((span.start, max(span.start, span.stop - dt.timedelta(seconds=1))))
    return " to ".join(dict.fromkeys(f"{day:%d %B %Y}" for day in days))
