"""The kinds of value in a config, and the sections that tell a reader where and how to read.

The config reference is generated from the docstrings of the sections and their keys.
"""

import datetime as dt
import math
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

PLANE = "plane"
"""The value of `crs` for coordinates that are km on a flat plane."""
DATASET_PREFIX = "dataset:"


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool) or (isinstance(value, float) and math.isnan(value)):
        raise ValueError("Input should be a number")
    return value


def as_moment(value: Any) -> Any:
    """Settle on a number or a date here, since pydantic would read a number as a timestamp."""
    if isinstance(value, str):
        for read in (float, dt.date.fromisoformat, dt.datetime.fromisoformat):
            try:
                return as_moment(read(value.strip()))
            except ValueError:
                continue
    if isinstance(value, dt.datetime):
        return value.replace(tzinfo=None)
    if isinstance(value, dt.date) or (
        isinstance(value, int | float) and abs(_not_a_flag(value)) < 1e300
    ):
        return value
    raise ValueError("Input should be a number, a date such as 2025-03-31, or 2025-03-31T08:00:00")


def _as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _as_cell(value: Any) -> Any:
    """A number, date or flag as the text that a table would hold."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return str(value) if isinstance(value, int | float | dt.date) else value


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def as_tuple(value: str | list[str] | None) -> tuple[str, ...]:
    """The items of a key that takes one name or a list of them."""
    return () if value is None else tuple(as_list(value))


_numeric = BeforeValidator(_not_a_flag)
Number = Annotated[float, Field(allow_inf_nan=False), _numeric]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False), _numeric]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), _numeric]
Unbounded = Annotated[float, Field(ge=0), _numeric]
Count = Annotated[int, Field(ge=1), _numeric]
Whole = Annotated[int, Field(ge=0), _numeric]
Moment = Annotated[float | dt.date | dt.datetime, BeforeValidator(as_moment)]
Text = Annotated[str, BeforeValidator(_as_text)]
Texts = Text | Annotated[list[Text], Field(min_length=1)]
CellValues = Annotated[list[Annotated[str, BeforeValidator(_as_cell)]], BeforeValidator(as_list)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Source(Section):
    """These keys go in each section that names a table. Give `file` or `rows`. The others are
    needed only when a message asks for them.

    A key that names a column takes its heading, its label in a second header row, or its number
    from 1, as in `id = 1`. A heading wins over a number, so `column = 2026` is the column headed
    2026. Where a bare number would be an amount, as in `per_period`, put a column's number in
    quotes. A key that names a column of ids also takes a list of columns, whose cells are joined
    end to end, as in `id = ["county", "parish"]`.
    """

    file: str | None = None
    """A path from the config's folder (in `--set` too), or `dataset:NAME` for a table of the
    `[dataset]`."""
    rows: list[dict[str, Any]] | None = None
    """The table itself, as in `[{ id = "A", lon = 10.1, lat = 50.0, capacity = 90 }]`."""
    sheet: Text | None = None
    """The sheet of a workbook."""
    layer: Text | None = None
    """The layer of a GeoPackage or a zip of shapefiles, the folder of a KML file, or the object of
    a TopoJSON file."""
    encoding: str | None = None
    """The code page of text without a byte-order mark, such as `"cp1251"`."""
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    """The character between cells."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, `"."` or `","`."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """`"dmy"`, `"mdy"` or `"ymd"`."""
    header_row: Whole | None = None
    """The row of the column names, from 1. With 0 the table has none, and columns are given by
    number."""
    first_row: Count | None = None
    """The first row of data. Rows between the header and this one are labels or units."""
    zero: CellValues | None = None
    """Cells that stand for 0, as in `["-", "NONE"]`. `""` is the empty cell. Coordinates are not
    affected."""
    blank: CellValues | None = None
    """Cells that stand for an empty cell, as in `["TBC", -999]`, in every column."""
    where: dict[str, Annotated[CellValues, Field(min_length=1)]] | None = None
    """Keep only the rows that have this value, or one of a list, in each named column:
    `{ region = "East", year = [2026, 2027] }`. A value that no row has is an error."""
    exclude: dict[str, Annotated[CellValues, Field(min_length=1)]] | None = None
    """The opposite of `where`: leave out the rows that it would keep, as in `{ id = ["S4"] }`. With
    several columns, a row must match in each."""
    incomplete: Literal["error", "skip"] = "error"
    """`"skip"` leaves out the rows that lack a needed value, and names them in a note."""

    _needs_table: ClassVar[bool] = True

    @property
    def has_table(self) -> bool:
        return self.file is not None or self.rows is not None

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        both = self.file is not None and self.rows is not None
        if both or (self._needs_table and not self.has_table):
            raise ValueError("Give either 'file' or 'rows'")
        if self.delimiter in ('"', "\n", "\r"):
            raise ValueError("A quote or a line end cannot be the 'delimiter'")
        return self


class PlacesSection(Source):
    """A table with a row for each place. Columns with a usual name are found without a key."""

    id: Texts | None = None
    """The column of ids. Without one, the names serve if they all differ, and otherwise the
    positions of the rows, from 1."""
    name: Text | None = None
    """The column of names."""
    x: Text | None = None
    """The column of longitude or easting."""
    y: Text | None = None
    """The column of latitude or northing."""
    geometry: Text | None = None
    """In place of `x` and `y`, one column with a whole position or shape in each cell. A column
    of WKT is found without it."""
    crs: Text | None = None
    """The coordinate system, as anything PROJ knows (`"EPSG:3857"`), or `"plane"` for km on a flat
    plane. The default is the file's own, or degrees for columns `lon` and `lat`."""

    @model_validator(mode="after")
    def _has_one_position(self) -> Self:
        if self.geometry is not None and (self.x is not None or self.y is not None):
            raise ValueError("Give either 'geometry' or 'x' and 'y', not both")
        return self


class DemandSection(PlacesSection):
    """The areas, and how many of each type they hold. If every type has a `raster`, this section
    needs no table and may be left out."""

    _needs_table: ClassVar[bool] = False

    type: Text | None = None
    """For demand in long form, the column that says which type a row counts."""
    value: Text | None = None
    """With `type`, the column of counts."""
    shapes: PlacesSection | None = None
    """A second table that holds the areas' geometry, joined by id, for counts that are in a
    spreadsheet and outlines that are in a map file."""
    spacing: Positive | None = None
    """The side in km of the grid that polygons are spread on or that a raster is merged into, or
    the step along lines. The default gives about 10,000 cells, or at most about 40,000 blocks of a
    raster."""
    total: Amount | None = None
    """Rescale all demand to this total."""
    scale: Amount = 1.0
    """Then multiply it by this."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.value is not None and self.type is None:
            raise ValueError("'value' goes with 'type', the column that says which type a row is")
        return self


class TimeSection(Section):
    """The periods of the plan. Times are those on the clock: time zones and daylight saving are
    ignored."""

    periods: Count
    """How many periods."""
    start: Moment = 0.0
    """When the first begins: a number, a date, or a date and time."""
    step: Positive = 1.0
    """The length of a period, in `unit`."""
    unit: Literal["minute", "hour", "day", "week"] = "day"
    """`"minute"`, `"hour"`, `"day"` or `"week"`. Sensitivities are per this unit."""


class ProfileSection(Source):
    """A factor for each period, which multiplies every station."""

    period: Text | None = None
    """The column of dates or period numbers. Every period needs a row, and several in one period
    add up. Dates a day, a week or a month apart each hold for the shorter periods to the next."""
    value: Text | None = None
    """The column of factors. With `capacity.total`, only their shape matters."""
    smoothing: Amount = 0.0
    """The standard deviation, in `time.unit`, of a Gaussian mean over the rows, including any
    outside the periods."""


class DatasetSection(Section):
    """Tables that the package prepares, which `file = "dataset:NAME"` names."""

    name: Literal["toronto", "synthetic-city"]
    """`"toronto"` or `"synthetic-city"`."""
    seed: Whole = 0
    """Draws another synthetic city."""
