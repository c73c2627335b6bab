"""Limit what the stations share, such as stock or staff."""

from typing import ClassVar, Self

from pydantic import model_validator

from stjax.io.sections import Amount, Count, Source, Text, Unbounded


class ResourceSection(Source):
    """One section for each [thing that the stations share](resources.md). `NAME` is its id. Its
    table has a row for each delivery, or for each period in which staff work."""

    _needs_table: ClassVar[bool] = False

    name: Text | None = None
    """The name shown, if it is not `NAME`."""
    period: Text | None = None
    """The column of dates, or of period numbers from 1. Rows of one period add up."""
    amount: Text | None = None
    """The column of amounts."""
    per_period: Amount | None = None
    """In place of a table, what arrives in every period."""
    scale: Amount = 1.0
    """Multiplies every amount."""
    keeps: Count | None = None
    """In how many periods a delivery can be used, from its own. It is 1 for staff. By default it
    keeps for ever."""
    use: Amount | list[Amount] | dict[str, Amount] = 1.0
    """What one visit takes: a number, or one for each type, as in `{ adult = 1, child = 0.5 }`."""
    stations: Text | None = None
    """A column of the stations table that says which stations draw on it. The others need none."""
    holding_cost: Amount = 0.0
    """The cost of each period that a unit waits before it is used."""
    overtime: Unbounded | None = None
    """How much more can be had with each delivery or shift, at `overtime_cost`."""
    overtime_cost: Amount | None = None
    """The cost of one unit of that."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.has_table == (self.per_period is not None):
            raise ValueError("Give one of 'file', 'rows' and 'per_period'")
        if (self.overtime is None) != (self.overtime_cost is None):
            raise ValueError("'overtime' and 'overtime_cost' go together")
        return self
