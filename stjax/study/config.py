"""The config: its top-level keys and its sections."""

import math
from typing import Annotated, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from stjax.io.sections import (
    Amount,
    Count,
    DatasetSection,
    DemandSection,
    Number,
    PlacesSection,
    Positive,
    Section,
    Source,
    Text,
    TimeSection,
    Unbounded,
    Whole,
    as_list,
)
from stjax.study.sections import (
    CapacitySection,
    SolverSection,
    SpatialCostSection,
    TemporalCostSection,
    TypeSection,
    UnitsSection,
)
from stjax.study.sweep_section import SweepConfig
from stjax.sweeps.points import MAX_POINTS

FORMAT_VERSION = 1
# A larger spread is likelier a percentage than a turnout that is nearly always almost nothing.
Spread = Annotated[Amount, Field(le=3)]
Thresholds = Annotated[list[Amount], BeforeValidator(as_list), Field(max_length=10)]


class BudgetSection(Section):
    total: Amount
    unit_cost: Positive | str = 1.0
    lower: Amount | str | None = None
    upper: Unbounded | str | None = None
    basis: Literal["scale", "capacity"] = "scale"


class SitingSection(Section):
    count: Count | None = None
    opening_cost: Amount | str = 0.0
    budget: Amount | None = None
    keep: list[Text] | Text = []
    tolerance: Positive = 1e-3
    time_limit: Positive | None = None


class ScenariosSection(Source):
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


class BookedSection(Source):
    area: Text | None = None
    type: Text | None = None
    station: Text | None = None
    period: Text | None = None
    count: Text | None = None
    replan: bool = False


class AccessSection(Section):
    travel: Thresholds = []
    waiting: Thresholds = []
    group: Text | None = None

    @field_validator("travel", "waiting")
    @classmethod
    def _in_order(cls, thresholds: list[float]) -> list[float]:
        return sorted(set(thresholds))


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
    dataset: DatasetSection | None = None
    units: UnitsSection = UnitsSection()
    time: TimeSection
    demand: DemandSection = DemandSection()
    types: Annotated[dict[str, TypeSection], Field(min_length=1)]
    stations: PlacesSection
    capacity: CapacitySection = CapacitySection()
    spatial_cost: SpatialCostSection = SpatialCostSection()
    temporal_cost: TemporalCostSection = TemporalCostSection()
    budget: BudgetSection | None = None
    siting: SitingSection | None = None
    scenarios: ScenariosSection | None = None
    booked: BookedSection | None = None
    access: AccessSection = AccessSection()
    solver: SolverSection = SolverSection()
    sweep: SweepConfig | None = None

    @field_validator("types")
    @classmethod
    def _names_differ(cls, types: dict[str, TypeSection]) -> dict[str, TypeSection]:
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
