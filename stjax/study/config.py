"""The config: its top-level keys, its sections, and which of them cannot be combined."""

import functools
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from stjax.io.sections import (
    Count,
    DatasetSection,
    DemandSection,
    Number,
    PlacesSection,
    Section,
    Text,
    TimeSection,
)
from stjax.study.features.access import AccessSection
from stjax.study.features.booked import BookedSection
from stjax.study.features.bookings import BookingsSection
from stjax.study.features.budget import BudgetSection
from stjax.study.features.online import OnlineSection
from stjax.study.features.resources import ResourceSection
from stjax.study.features.scenarios import ScenariosSection
from stjax.study.features.siting import SitingSection
from stjax.study.features.targets import TargetSection
from stjax.study.sections import (
    CapacitySection,
    SolverSection,
    SpatialCostSection,
    TemporalCostSection,
    TypeSection,
    UnitsSection,
)
from stjax.study.sweep_section import SweepSection

FORMAT_VERSION = 1

SIMPLEX = 'solver.method = "simplex"'
_SHARED = "resources", "targets", "types.NAME.visits"
CONFLICTS = {
    ("siting", "budget"): "[siting] opens whole stations and [budget] sizes them, so give only "
    "one. To cap the cost of opening, use siting.budget",
    ("siting", "solver.smoothing"): "[siting] compares exact plans, so it cannot be used with "
    "solver.smoothing",
    **{
        (SIMPLEX, key): f"The simplex solves one exact plan at a given capacity, so {key} needs "
        'solver.method = "newton" or "auto"'
        for key in ("budget", "siting", "scenarios", "solver.smoothing", "solver.noise")
    },
    **{
        (SIMPLEX, key): f"The simplex solves a flow network, which cannot state {key}, so they "
        'need solver.method = "newton" or "auto"'
        for key in _SHARED
    },
    **{
        (
            "siting",
            key,
        ): f"[siting] bounds each station's worth on its own, so it cannot take {key}. "
        "Choose the stations without them, and then plan with them"
        for key in _SHARED
    },
    **{
        ("targets", key): f"Targets come strictly before welfare, which {key} would blur"
        for key in ("solver.smoothing", "solver.noise")
    },
    (
        "bookings",
        "budget",
        "scenarios",
    ): "[bookings] chooses each area's station for one demand, and "
    "[budget] with [scenarios] buys capacity for many, so give only two of the three",
    ("targets", "bookings"): "The search of [bookings] does not keep targets, so give only one",
    ("targets", "online"): "[online] books each request on its own, so it cannot keep targets",
    ("siting", "solver.noise"): "[siting] compares exact plans, so it cannot be used with "
    "solver.noise",
    ("scenarios", "solver.noise"): "[scenarios] cannot be used with solver.noise. Use "
    "solver.smoothing",
    ("bookings", "solver.smoothing"): "[bookings] compares exact plans, so it cannot be used with "
    "solver.smoothing",
    ("bookings", "solver.noise"): "With solver.noise people choose their own station, so "
    "[bookings] cannot give them one",
    ("online", "solver.noise"): "[online] gives each request its best place, so it cannot be used "
    "with solver.noise",
}
"""The keys that are refused together, with the reason. All others combine."""


class ProblemKeys(Section):
    """The keys that every study has."""

    format_version: Count = FORMAT_VERSION
    """The version of this format. A newer one is refused."""
    name: Text = "Study"
    """The title of the results."""
    description: Text = ""
    """A sentence to go with it."""
    synthetic: bool = False
    """Label the results as made from synthetic data."""
    credits: list[str] = []
    """A list of sources to credit in the results."""
    reward: Number | Literal["serve_all"] = "serve_all"
    """The worth of serving one unit. Demand that would cost more goes unserved. `"serve_all"` picks
    a reward high enough to serve as much as capacity allows, at least cost. That reward follows the
    costs, so give a number when you compare welfare between studies or sweep a cost."""
    dataset: DatasetSection | None = None
    units: UnitsSection = UnitsSection()
    time: TimeSection
    demand: DemandSection = DemandSection()
    types: Annotated[dict[str, TypeSection], Field(min_length=1)]
    stations: PlacesSection
    """The stations, with their positions and their capacity in one period."""
    capacity: CapacitySection = CapacitySection()
    spatial_cost: SpatialCostSection = SpatialCostSection()
    temporal_cost: TemporalCostSection = TemporalCostSection()
    solver: SolverSection = SolverSection()


class FeatureKeys(Section):
    """A key for each folder in `features/`. The features take each step in this order."""

    access: AccessSection = AccessSection()
    resources: dict[str, ResourceSection] = {}
    budget: BudgetSection | None = None
    booked: BookedSection | None = None
    scenarios: ScenariosSection | None = None
    siting: SitingSection | None = None
    targets: dict[str, TargetSection] = {}
    bookings: BookingsSection | None = None
    online: OnlineSection | None = None
    compare_policies: bool = False
    """Also evaluate four simpler policies."""


class Config(FeatureKeys, ProblemKeys):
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

    sweep: SweepSection | None = None

    @field_validator("types")
    @classmethod
    def _names_differ(cls, types: dict[str, TypeSection]) -> dict[str, TypeSection]:
        names = [kind.name or key for key, kind in types.items()]
        if len(set(names)) < len(names):
            raise ValueError("Two types have the same name")
        return types

    @model_validator(mode="after")
    def _has_no_conflict(self) -> Self:
        for keys, reason in CONFLICTS.items():
            if all(map(self._sets, keys)):
                raise ValueError(reason)
        return self

    def _sets(self, key: str) -> bool:
        """Whether a dotted key is set, or has the value in `key = "value"`."""
        if key == "types.NAME.visits":
            return any(len(kind.visits or ()) > 1 for kind in self.types.values())
        path, _, word = key.partition(" = ")
        value = functools.reduce(getattr, path.split("."), self)
        return value == word.strip('"') if word else bool(value)

    @model_validator(mode="after")
    def _has_demand(self) -> Self:
        if self.demand.has_table:
            return self
        if any(kind.raster is None for kind in self.types.values()):
            raise ValueError("'demand': Give either 'file' or 'rows', or give each type a 'raster'")
        if has_travel_table(self) or self.demand.shapes or self.demand.where or self.access.group:
            raise ValueError(
                "A travel table, demand.shapes, demand.where and access.group refer to areas, "
                "which a raster does not have. Name a table of areas in demand.file"
            )
        return self


def allows_simplex(config: Config) -> bool:
    return not any(config._sets(keys[1]) for keys in CONFLICTS if keys[0] == SIMPLEX)


def has_travel_table(config: Config) -> bool:
    return bool(config.spatial_cost.table or any(k.travel_table for k in config.types.values()))


def travel_unit(config: Config) -> str:
    """The unit of a trip's length."""
    return config.units.travel or ("table units" if has_travel_table(config) else "km")
