"""The sections of a config that state the problem and how to solve it.

The config reference is generated from the docstrings of the sections and their keys.
"""

import datetime as dt
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from stjax.io.sections import (
    Amount,
    CellValues,
    Count,
    Number,
    Positive,
    ProfileSection,
    Section,
    Source,
    Text,
    Texts,
    Unbounded,
    Whole,
    as_moment,
)
from stjax.io.tables.dates import time_of_day


def _moment_or_time(value: Any) -> Any:
    if isinstance(value, str) and (clock := time_of_day(value.strip())) is not None:
        value = dt.time.max if clock.days else (dt.datetime.min + clock).time()
    if isinstance(value, dt.time):
        return value.replace(tzinfo=None)
    try:
        return as_moment(value)
    except ValueError:
        raise ValueError(
            "Input should be a number, a date such as 2025-03-31 or 2025-03-31T08:00:00, or a time "
            "of day such as '08:00'"
        ) from None


MomentOrTime = Annotated[float | dt.date | dt.datetime | dt.time, BeforeValidator(_moment_or_time)]


class UnitsSection(Section):
    """Labels only: nothing is converted. Distances are always km."""

    mass: Text = "people"
    """What demand and capacity count."""
    cost: Text = "cost units"
    """The unit of rewards, costs and prices."""
    travel: Text | None = None
    """The unit of a travel table, such as `"minutes"`."""


class TravelTableSection(Source):
    """Travel times or costs, long or wide. A missing pair is forbidden, so a long table need list
    only nearby pairs. Each area is then one point, and coordinates are needed only for maps."""

    area: Texts | None = None
    """The column of area ids or names."""
    station: Texts | None = None
    """The column of station ids or names."""
    value: Text | None = None
    """The column of times or costs."""
    no_route: CellValues | None = None
    """Further numbers or words that mean no route, as in `[9999, -1]`."""


class TypeSection(Section):
    """One section for each type of demand, in the order that results list them. `NAME` is its id.

    With durations, capacity and its prices count places, while demand and bookings count people.
    Under `"serve_all"` short appointments then come first where capacity is short, since that
    serves the most.
    """

    name: Text | None = None
    """The name shown, if it is not `NAME`."""
    column: Texts | None = None
    """Its column in the demand table, if that is not `NAME`. In long form it is a value of
    `demand.type`, and with `raster` it is a band. A list is summed."""
    raster: Texts | None = None
    """A GeoTIFF of counts, or a list of them, which is summed."""
    uptake: Amount | None = None
    """Multiplies its demand, after `demand.total` and `demand.scale`: 0.7 if seven in ten come."""
    sensitivity: Amount = 1.0
    """Multiplies its temporal cost."""
    preferred: MomentOrTime | None = None
    """Its best time, if that is not `time.start`: a date (meaning its first instant), a time of
    every day such as `"10:00"`, or a number on the time axis. With a dated start, that axis counts
    from 0."""
    earliest: MomentOrTime | None = None
    """It is served only in periods that begin at or after this, which is written like `preferred`.
    See [eligibility and deadlines](rules.md#eligibility-and-deadlines)."""
    latest: MomentOrTime | None = None
    """It is served only in periods that end by this. A date includes its whole day."""
    visits: Annotated[list[Whole], Field(min_length=1)] | None = None
    """The periods in which one unit is served, counted from its first visit, as in `[0, 28]`. See
    [several visits](resources.md#several-visits)."""
    reward: Number | None = None
    """Its own reward, in place of the top-level one."""
    travel_weight: Amount | None = None
    """Multiplies its spatial cost."""
    travel_limit: Unbounded | None = None
    """A trip whose spatial cost, before the weight, exceeds this is forbidden. With the default
    `scale` and `power` that is km, or the unit of the travel table. Otherwise a note says what
    length it allows."""
    duration: Positive | None = None
    """The places of capacity that one appointment takes, if not 1."""
    stations: Text | None = None
    """A column of the stations table that says which stations serve it: yes or no, true or false,
    1 or 0. A column of `x` and empty cells works too."""
    travel_table: TravelTableSection | None = None
    """Its [own travel table](rules.md#a-travel-table-for-each-type), in place of
    `[spatial_cost.table]` or of distances. `spatial_cost.scale` and `power` apply to it too."""

    @field_validator("visits")
    @classmethod
    def _rise_from_zero(cls, visits: list[int] | None) -> list[int] | None:
        if visits and (visits[0] != 0 or visits != sorted(set(visits))):
            raise ValueError("The visits should start with 0 and then rise, as in [0, 28]")
        return visits


class CapacityTableSection(Source):
    """Instead of `per_period`, a long or wide table with a value for each station and period. The
    keys name the columns of a long one."""

    station: Texts | None = None
    """The column of station ids or names."""
    period: Text | None = None
    """The column of dates, or of period numbers from 1."""
    value: Text | None = None
    """The column of capacities."""


class CapacitySection(Section):
    """Capacity is built in the order of these keys.

    A closed day takes its part of a longer period: closing on Sundays leaves a week 6/7 of its
    capacity. Closed hours take their part of a period shorter than a day, and a date with one time,
    such as `"2027-03-01 12:00"`, closes the period that it falls in. Closed hours are refused where
    periods are a day or longer, unless periods begin and end at just those times.
    """

    per_period: Amount | str | None = None
    """What a station can serve in one period: a number for all, or a column of the stations table,
    by default `capacity`. With `total` and no such column, stations are equal."""
    table: CapacityTableSection | None = None
    profile: ProfileSection | None = None
    hours: str | None = None
    """The [opening hours](rules.md#opening-hours) of all stations, as `"09:00-17:00"` or
    `"Mo-Fr 09:00-17:00; Sa 09:00-12:00"`."""
    hours_column: Text | None = None
    """A column of the stations table with each one's own hours. An empty cell takes `hours`."""
    closed: list[int | dt.date | dt.datetime | str] = []
    """When all stations close: a list of weekdays, dates, times, period numbers and ranges of them,
    as in `["Sat-Sun", "2027-03-22..2027-05-23", "2027-03-01 09:00-12:00"]`."""
    closed_column: Text | None = None
    """A column of the stations table with each one's own closures, separated by `;` or `,`."""
    share_by: Text | None = None
    """A column of the stations table that puts them in groups."""
    shares: dict[str, Amount] | None = None
    """Each group's share of all capacity, as in `{ city = 1, hospital = 1 }`. Within a group,
    proportions stay."""
    total: Amount | None = None
    """Rescale to this total over all stations and periods."""
    scale: Amount = 1.0
    """Then multiply by this."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.per_period is not None and self.table is not None:
            raise ValueError("Give either 'per_period' or 'table', not both")
        if (self.share_by is None) != (self.shares is None):
            raise ValueError("'share_by' and 'shares' go together")
        if self.shares is not None and not any(self.shares.values()):
            raise ValueError("At least one of 'shares' must be above zero")
        return self


class SpatialCostSection(Section):
    """The cost is `scale · d^power`, where d is the distance on the ground in km, or the value in
    `table`."""

    table: TravelTableSection | None = None
    power: Positive = 1.0
    """Above 1, long trips weigh more."""
    scale: Amount = 1.0
    """The cost of one km, or of one unit of the table."""


class TemporalTableSection(Source):
    """A cost for every type and period, long or wide, in place of `slope · |t − preferred|^power`.
    A cell of `inf` or `forbidden` forbids its pair."""

    station: Texts | None = None
    """For costs that differ by station, the column of station ids or names. The table must then be
    long, with a row for every station, type and period."""
    type: Text | None = None
    """The column of type ids or names."""
    period: Text | None = None
    """The column of dates or period numbers."""
    value: Text | None = None
    """The column of costs."""


class TemporalCostSection(Section):
    """A type served in a period whose middle is t costs
    `scale · sensitivity · slope · |t − preferred|^power`, where the slope is `early` before its
    preferred time and `late` after it."""

    table: TemporalTableSection | None = None
    early: Unbounded = 1.0
    """`inf` forbids service before the preferred time."""
    late: Unbounded = 1.0
    """`inf` forbids service after it."""
    power: Annotated[Number, Field(ge=1)] = 1.0
    """1 is the two-piece linear cost; above 1 it is strictly convex."""
    scale: Amount = 1.0
    """Multiplies the cost of every type."""
    station_factor: Text | None = None
    """A column of the stations table that multiplies the cost at each station."""


class SolverSection(Section):
    """How the plan is computed. The defaults are those of `stjax.solve`."""

    method: Literal["auto", "newton", "simplex"] = "auto"
    """`"auto"` takes the [simplex](method.md#the-simplex) on one CPU, for a travel table of nearby
    pairs with at most 400 areas for each station, unless `max_steps` or a key that the simplex
    cannot be combined with is set. It takes `"newton"` otherwise."""
    tolerance: Positive | None = None
    """The certified gap to reach."""
    smoothing: Positive | None = None
    """Solve the smoothed problem at this ε, in cost units."""
    noise: Positive | None = None
    """People choose their station, or stay away, by a logit of this scale, in cost units. Capacity
    stays hard."""
    max_steps: Count | None = None
    """Give up after this many of Newton's steps."""
    precision: Literal["float64", "float32"] = "float64"
    """Or `"float32"`, which is faster on most GPUs and certifies less."""

    @model_validator(mode="after")
    def _blurs_once(self) -> Self:
        if self.noise is not None and self.smoothing is not None:
            raise ValueError("Give either 'noise' or 'smoothing', not both")
        return self
