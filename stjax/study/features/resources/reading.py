"""Read the deliveries of a resource, and who uses it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from stjax.io.errors import InputError, gather, listing, suggestion
from stjax.io.notes import note
from stjax.io.tables.matrix import Axis
from stjax.io.tables.rows import complete, filter_columns, without_totals
from stjax.io.tables.table import InputTable, earlier_rows
from stjax.io.tables.timeline import PERIOD_NAMES, containing
from stjax.io.tables.values import AMOUNT, read_numbers
from stjax.model.resources import Resource
from stjax.study.features.resources import ResourceSection
from stjax.study.inputs.parts import StudyInputs
from stjax.study.inputs.rules import read_flags

_DATES = (*PERIOD_NAMES, "delivery_date", "arrival", "delivered")
_AMOUNTS = ("amount", "quantity", "qty", "doses", "units", "staff", "hours", "supply", "value")


class Supplies(NamedTuple):
    """A resource of a study. Its lots are the deliveries, and then the overtime of each."""

    id: str
    section: ResourceSection
    arrival: Int[np.ndarray, " deliveries"]
    resource: Resource

    @property
    def name(self) -> str:
        return self.section.name or self.id


def read_supplies(key: str, section: ResourceSection, inputs: StudyInputs) -> Supplies:
    name, periods = f"resources.{key}", len(inputs.timeline())
    (arrival, amount), use, draws = gather(
        lambda: _deliveries(name, section, inputs),
        lambda: _use(f"{name}.use", section.use, list(inputs.config.types)),
        lambda: _drawing_stations(f"{name}.stations", section.stations, inputs),
    )
    age = np.arange(periods) - arrival[:, None]
    usable = (age >= 0) & (age < (section.keeps or periods))
    amount, cost = section.scale * amount, np.where(usable, section.holding_cost * age, np.inf)
    if section.overtime is not None:
        amount = np.r_[amount, np.where(amount > 0, section.overtime, 0)]
        cost = np.r_[cost, cost + section.overtime_cost]
    arrays = (np.asarray(x, inputs.dtype) for x in (amount, cost, np.outer(draws, use)))
    return Supplies(key, section, arrival, Resource(*arrays))


def _deliveries(
    name: str, section: ResourceSection, inputs: StudyInputs
) -> tuple[Int[np.ndarray, " deliveries"], Float[np.ndarray, " deliveries"]]:
    timeline = inputs.timeline()
    if section.per_period is not None:
        return np.arange(len(timeline)), np.full(len(timeline), section.per_period)
    table = inputs.reader.read(section, name, (section.period, section.amount, *_DATES, *_AMOUNTS))
    axis = Axis("period", section.period, _DATES, timeline)
    column = axis.require(table)
    amounts = _amount_column(table, section.amount, column)
    table = complete(
        without_totals(table, axis.knows), texts=[column], amounts=[amounts], quantity=AMOUNT
    )

    def arrivals() -> np.ndarray:
        period, ends = containing(axis.column_positions(table, column)), timeline.labels

        def outside(row: int) -> str:
            advice = "Give what is left of it as a delivery in the first period."
            advice = advice if period[row] < 0 else f"Leave it out with {name}.exclude."
            span = f"{ends[0]} to {ends[-1]}"
            return f"{table.shown(row, column)} is outside the study's periods, {span}. {advice}"

        table.refuse((period < 0) | (period >= len(timeline)), column, outside)
        return period

    period, amount = gather(arrivals, lambda: read_numbers(table, amounts))
    for row in np.flatnonzero(earlier_rows(period) >= 0)[:1]:
        note(f"{table.place(row, column)}: an earlier row has this period too, and they add up.")
    arrival, delivery = np.unique(period, return_inverse=True)
    return arrival, np.bincount(delivery, amount)


def _amount_column(table: InputTable, given: str | None, dates: int) -> int:
    """The one that the config names, else `amount`, else the only one that it could be."""
    key = f"{table.section}.amount"
    if (column := table.choose(given, ("amount",), key)) is not None:
        return column
    left = set(range(len(table.header))) - {dates, *filter_columns(table)}
    likely = left if len(left) == 1 else left & set(table.find_all(*_AMOUNTS))
    if len(likely) != 1:
        raise table.missing("amount", key)
    return likely.pop()


def _use(key: str, use: float | list[float] | dict[str, float], types: list[str]) -> np.ndarray:
    if isinstance(use, dict):
        for name in sorted(use.keys() - set(types)):
            raise InputError(f"{key} names {name!r}, which is no type.{suggestion(name, types)}")
        if missing := [name for name in types if name not in use]:
            raise InputError(f"{key} has no value for {listing(missing)}. Write 0 for no use.")
        use = [use[name] for name in types]
    if isinstance(use, list) and len(use) != len(types):
        raise InputError(f"{key} has {len(use)} values, but there are {len(types)} types.")
    return np.broadcast_to(use, len(types))


def _drawing_stations(key: str, name: str | None, inputs: StudyInputs) -> np.ndarray:
    table = inputs.stations().table
    if name is None:
        return np.ones(len(table), bool)
    column = table.require(name, key)
    if not (yes := read_flags(table, column)).any():
        note(f"{table.label}: column {table.heading(column)} has no yes, so {key} limits nothing.")
    return yes
