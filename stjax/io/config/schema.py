"""The keys of a config. `docs/config.md` says what each one means."""

import datetime as dt
import math
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from stjax.io.config.sweep import SweepConfig
from stjax.sweeps.points import MAX_POINTS

FORMAT_VERSION = 1
PLANE = "plane"
"""The value of `crs` for coordinates that are km on a flat plane."""


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool) or (isinstance(value, float) and math.isnan(value)):
        raise ValueError("Input should be a number")
    return value


def _moment(value: Any) -> Any:
    """Settle on a number or a date here, since pydantic would read a number as a timestamp."""
    if isinstance(value, str):
        for read in (float, dt.date.fromisoformat, dt.datetime.fromisoformat):
            try:
                return _moment(read(value.strip()))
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


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def as_tuple(value: str | list[str] | None) -> tuple[str, ...]:
    """The items of a key that takes one name or a list of them."""
    return () if value is None else tuple(_as_list(value))


_numeric = BeforeValidator(_not_a_flag)
Number = Annotated[float, Field(allow_inf_nan=False), _numeric]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False), _numeric]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), _numeric]
Unbounded = Annotated[float, Field(ge=0), _numeric]
Count = Annotated[int, Field(ge=1), _numeric]
Whole = Annotated[int, Field(ge=0), _numeric]
# A larger spread is likelier a percentage than a turnout that is nearly always almost nothing.
Spread = Annotated[Amount, Field(le=3)]
Moment = Annotated[float | dt.date | dt.datetime, BeforeValidator(_moment)]
Text = Annotated[str, BeforeValidator(_as_text)]
Texts = Text | Annotated[list[Text], Field(min_length=1)]
CellValues = Annotated[list[Annotated[str, BeforeValidator(_as_cell)]], BeforeValidator(_as_list)]
Thresholds = Annotated[list[Amount], BeforeValidator(_as_list), Field(max_length=10)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Source(Section):
    """Where a table is, and how to read it where the file itself does not say."""

    file: str | None = None
    rows: list[dict[str, Any]] | None = None
    sheet: Text | None = None
    layer: Text | None = None
    encoding: str | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    header_row: Whole | None = None
    first_row: Count | None = None
    zero: CellValues | None = None
    where: dict[str, Annotated[CellValues, Field(min_length=1)]] | None = None
    incomplete: Literal["error", "skip"] = "error"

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


class Places(Source):
    """A table with one place in each row."""

    id: Text | None = None
    name: Text | None = None
    x: Text | None = None
    y: Text | None = None
    geometry: Text | None = None
    crs: Text | None = None

    @model_validator(mode="after")
    def _has_one_position(self) -> Self:
        if self.geometry is not None and (self.x is not None or self.y is not None):
            raise ValueError("Give either 'geometry' or 'x' and 'y', not both")
        return self


class Demand(Places):
    _needs_table: ClassVar[bool] = False  # rasters may give all of the demand

    type: Text | None = None
    value: Text | None = None
    shapes: Places | None = None
    spacing: Positive | None = None
    total: Amount | None = None
    scale: Amount = 1.0

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.value is not None and self.type is None:
            raise ValueError("'value' goes with 'type', the column that says which type a row is")
        return self


class DemandType(Section):
    name: Text | None = None
    column: Texts | None = None
    raster: Texts | None = None
    sensitivity: Amount = 1.0
    preferred: Moment | None = None
    reward: Number | None = None
    travel_weight: Amount | None = None
    travel_limit: Unbounded | None = None
    duration: Positive | None = None
    stations: Text | None = None


class Time(Section):
    periods: Count
    start: Moment = 0.0
    step: Positive = 1.0
    unit: Literal["minute", "hour", "day", "week"] = "day"


class Profile(Source):
    period: Text | None = None
    value: Text | None = None
    smoothing: Amount = 0.0


class CapacityTable(Source):
    station: Text | None = None
    period: Text | None = None
    value: Text | None = None


class Capacity(Section):
    per_period: Amount | str | None = None
    table: CapacityTable | None = None
    profile: Profile | None = None
    closed: list[int | dt.date | dt.datetime | str] = []
    closed_column: Text | None = None
    share_by: Text | None = None
    shares: dict[str, Amount] | None = None
    total: Amount | None = None
    scale: Amount = 1.0

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.per_period is not None and self.table is not None:
            raise ValueError("Give either 'per_period' or 'table', not both")
        if (self.share_by is None) != (self.shares is None):
            raise ValueError("'share_by' and 'shares' go together")
        if self.shares is not None and not any(self.shares.values()):
            raise ValueError("At least one of 'shares' must be above zero")
        return self


class TravelTable(Source):
    area: Text | None = None
    station: Text | None = None
    value: Text | None = None
    no_route: CellValues | None = None


class SpatialCost(Section):
    table: TravelTable | None = None
    power: Positive = 1.0
    scale: Amount = 1.0


class TemporalTable(Source):
    station: Text | None = None
    type: Text | None = None
    period: Text | None = None
    value: Text | None = None


class TemporalCost(Section):
    table: TemporalTable | None = None
    early: Unbounded = 1.0
    late: Unbounded = 1.0
    power: Annotated[Number, Field(ge=1)] = 1.0
    scale: Amount = 1.0
    station_factor: Text | None = None


class Budget(Section):
    total: Amount
    unit_cost: Positive | str = 1.0
    lower: Amount | str | None = None
    upper: Unbounded | str | None = None
    basis: Literal["scale", "capacity"] = "scale"


class Siting(Section):
    count: Count | None = None
    opening_cost: Amount | str = 0.0
    budget: Amount | None = None
    keep: list[Text] | Text = []
    tolerance: Positive = 1e-3
    time_limit: Positive | None = None


class Scenarios(Source):
    _needs_table: ClassVar[bool] = False  # they may be drawn
    _of_tables: ClassVar = (*Source.model_fields, "scenario", "type", "area", "value", "weight")

    scenario: Text | None = None
    type: Text | None = None
    area: Text | None = None
    value: Text | None = None
    weight: Text | None = None
    draws: Annotated[Count, Field(le=MAX_POINTS)] | None = None
    spread: Spread | dict[str, Spread] | None = None
    correlation_length: Unbounded = math.inf
    type_correlation: Annotated[Amount, Field(le=1)] = 0.0
    seed: Whole = 0
    fresh_draws: Annotated[Whole, Field(le=MAX_POINTS)] | None = None

    @model_validator(mode="after")
    def _is_listed_or_drawn(self) -> Self:
        if self.has_table == (self.draws is not None):
            raise ValueError("Give either a table of factors, in 'file' or 'rows', or 'draws'")
        for key in self.model_dump(exclude_defaults=True):
            if (key in self._of_tables) != self.has_table:
                owner = "'draws'" if self.has_table else "a table of factors"
                raise ValueError(f"{key!r} goes with {owner}")
        if self.draws is not None and self.spread is None:
            raise ValueError("'draws' needs a 'spread', such as 0.2 for about 20% either way")
        if self.fresh_draws == 1:
            raise ValueError("A confidence interval needs at least 2 'fresh_draws'")
        return self


class Booked(Source):
    area: Text | None = None
    type: Text | None = None
    station: Text | None = None
    period: Text | None = None
    count: Text | None = None
    replan: bool = False


class Access(Section):
    travel: Thresholds = []
    waiting: Thresholds = []
    group: Text | None = None

    @field_validator("travel", "waiting")
    @classmethod
    def _in_order(cls, thresholds: list[float]) -> list[float]:
        return sorted(set(thresholds))


class Solver(Section):
    tolerance: Positive | None = None
    smoothing: Positive | None = None
    max_steps: Count | None = None
    precision: Literal["float64", "float32"] = "float64"


class Units(Section):
    mass: Text = "people"
    cost: Text = "cost units"
    travel: Text | None = None


class Dataset(Section):
    name: Literal["toronto", "synthetic-city"]
    seed: Whole = 0


class Config(Section):
    """A validated config, which cannot be changed in place.

    Each section of the TOML file is an attribute, and the config reference lists their keys. Read
    a config with `load_config`, and make a changed copy with `with_values`.

    Examples:
        >>> from stjax.io import Config
        >>> config = Config(
        ...     time={"periods": 14},
        ...     demand={"file": "demand.csv"},
        ...     types={"urgent": {"sensitivity": 2}},
        ...     stations={"file": "stations.csv"},
        ... )
        >>> config.types["urgent"].sensitivity, config.time.unit
        (2.0, 'day')
    """

    format_version: Count = FORMAT_VERSION
    name: Text = "Study"
    description: Text = ""
    synthetic: bool = False
    credits: list[str] = []
    reward: Number | Literal["serve_all"] = "serve_all"
    compare_policies: bool = False
    dataset: Dataset | None = None
    units: Units = Units()
    time: Time
    demand: Demand = Demand()
    types: Annotated[dict[str, DemandType], Field(min_length=1)]
    stations: Places
    capacity: Capacity = Capacity()
    spatial_cost: SpatialCost = SpatialCost()
    temporal_cost: TemporalCost = TemporalCost()
    budget: Budget | None = None
    siting: Siting | None = None
    scenarios: Scenarios | None = None
    booked: Booked | None = None
    access: Access = Access()
    solver: Solver = Solver()
    sweep: SweepConfig | None = None

    @field_validator("types")
    @classmethod
    def _names_differ(cls, types: dict[str, DemandType]) -> dict[str, DemandType]:
        names = [kind.name or key for key, kind in types.items()]
        if len(set(names)) < len(names):
            raise ValueError("Two types have the same name")
        return types

    @model_validator(mode="after")
    def _capacity_is_known_to_bookings(self) -> Self:
        if self.booked is not None and self.budget is not None:
            raise ValueError(
                "[booked] needs the capacity that [budget] has yet to choose. Run the budget "
                "first, and name its prices.csv in capacity.table"
            )
        return self

    @model_validator(mode="after")
    def _siting_stands_alone(self) -> Self:
        if self.siting is not None and self.budget is not None:
            raise ValueError(
                "[siting] opens whole stations and [budget] sizes them, so give only one. To cap "
                "the cost of opening, use siting.budget"
            )
        if self.siting is not None and self.solver.smoothing is not None:
            raise ValueError(
                "[siting] compares exact plans, so it cannot be used with solver.smoothing"
            )
        return self

    @model_validator(mode="after")
    def _scenarios_vary_all_demand(self) -> Self:
        if self.scenarios is not None and self.siting is not None:
            raise ValueError(
                "[siting] chooses for one known demand, so it cannot be used with [scenarios]. "
                "Choose first, and then test those stations by selecting them in stations.where"
            )
        if self.scenarios is not None and self.booked is not None:
            raise ValueError(
                "[scenarios] varies all of the demand, and [booked] fixes a part of it, so give "
                "only one"
            )
        return self

    @model_validator(mode="after")
    def _has_demand(self) -> Self:
        if self.demand.has_table:
            return self
        if any(kind.raster is None for kind in self.types.values()):
            raise ValueError("'demand': Give either 'file' or 'rows', or give each type a 'raster'")
        if self.spatial_cost.table or self.demand.shapes or self.demand.where or self.access.group:
            raise ValueError(
                "A travel table, demand.shapes, demand.where and access.group refer to areas, "
                "which a raster does not have. Name a table of areas in demand.file"
            )
        return self
