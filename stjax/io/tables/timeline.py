"""The periods of a study, and which of them a date in a table falls in."""

import dataclasses
import datetime as dt
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from stjax.io.errors import LISTED_FAULTS, InputError
from stjax.io.notes import note
from stjax.io.sections import TimeSection
from stjax.io.tables import dates
from stjax.io.tables.cells import as_text
from stjax.io.tables.table import InputTable

MAX_PERIODS = 100_000
PERIOD_NAMES = ("period", "date", "day", "datetime", "time", "week", "hour")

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
        return bool(_NUMBERED.fullmatch(as_text(cell)) or dates.readings(cell))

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
        start, step = self.start, self.step
        return np.array([(m - start) / step for m in self.moments(cells, table, where)])

    def moments(self, cells: Sequence[Any], table: InputTable, where: Where) -> list[dt.datetime]:
        """The cells as dates, all read in one order of day, month and year."""
        given, fix = table.options.date_order, f"{table.section}.date_order"
        found = [dates.readings(cell) for cell in cells]
        orders = [given] if given else list(dates.ORDERS)
        faults = []
        for k, readings in enumerate(found):
            if fitting := [order for order in orders if order in readings]:
                orders = fitting
            elif len(faults) < LISTED_FAULTS:
                why = f" in the order of {fix if given else 'the dates before it'}"
                fault = f"{as_text(cells[k])[:60]!r} is not a date{why if readings else ''}."
                faults.append(f"{where(k)}: {fault}")
        if faults:
            raise InputError(*faults)
        options = {tuple(readings[order] for readings in found): order for order in orders[::-1]}
        if len(options) == 1:
            return list(next(iter(options)))
        assert self.dates is not None
        first, last = self.dates[0], self.dates[-1]
        fitting = [option for option in options if all(first <= m < last for m in option)]
        k = next(k for k in range(len(cells)) if len({option[k] for option in options}) > 1)
        if len(fitting) != 1:
            meanings = " or ".join(sorted({f"{option[k]:%d %B %Y}" for option in options}))
            raise InputError(
                f"{where(k)}: {as_text(cells[k])!r} could be {meanings}. "
                f"Set {fix} to {' or '.join(map(repr, orders))}."
            )
        note(
            f"{where(k)}: read {as_text(cells[k])!r} as {fitting[0][k]:%d %B %Y}, since only that "
            f"order puts every date within the periods. If not, set {fix}."
        )
        return list(fitting[0])


def containing(positions: Float[np.ndarray, " cells"]) -> Int[np.ndarray, " cells"]:
    """The period of each position, which is negative or too large outside the horizon."""
    return np.floor(positions + 1e-9).astype(int)
