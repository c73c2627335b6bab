"""A study: the problem that a config describes, with the names and places behind its axes."""

import dataclasses
import datetime as dt
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from stjax.io import datasets
from stjax.io.errors import gather
from stjax.io.notes import collect_notes
from stjax.io.tables.reading import Reader
from stjax.kernels.devices import default_device
from stjax.model.problem import Problem
from stjax.model.sparse import SparseCost
from stjax.solvers.options import Settings
from stjax.solvers.simplex import Simplex
from stjax.study.config import Config, FeatureKeys, allows_simplex
from stjax.study.feature import Feature, feature_of
from stjax.study.inputs.parts import StudyInputs
from stjax.sweeps.decisions import Decision

if TYPE_CHECKING:
    from stjax.study.features.booked.standing import Standing
    from stjax.study.features.scenarios.feature import Uncertainty

_SIMPLEX_POINTS = 400  # for each station; with more, Newton's method is the quicker one


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """A problem with the names and places behind its axes, as `load_study` returns it.

    An area is a place in the demand table or a block of a raster, and has one or more of the
    problem's points. Map coordinates (`*_xy`, `area_shapes`) are km east and north on an
    equal-area map. They are None when a travel table stands in for coordinates, and `*_lonlat` are
    None on a bare plane too.

    Examples:
        >>> from stjax.io import Config, load_study
        >>> config = Config(
        ...     time={"start": "2027-03-01", "periods": 2},
        ...     demand={"rows": [{"id": "A", "lon": 10.0, "lat": 50.0, "people": 30}]},
        ...     types={"people": {}},
        ...     stations={"rows": [{"id": "N", "lon": 10.0, "lat": 50.1, "capacity": 20}]},
        ... )
        >>> study = load_study(config)
        >>> study.station_ids, study.period_labels
        (('N',), ('2027-03-01', '2027-03-02'))
    """

    config: Config
    problem: Problem
    """It has the resources and the visits. Only `stjax.run` and `stjax.sweep` add `[targets]`."""
    allocation: dict[str, Any] | None = None
    """Keyword arguments of `stjax.allocate`, if the config has a budget."""
    siting: dict[str, Any] | None = None
    """Keyword arguments of `stjax.locate`, if the config has `[siting]`."""
    uncertainty: "Uncertainty | None" = None
    """The `names` and the `scenarios` of `[scenarios]`. `problem` has the demand as it was read."""
    standing: "Standing | None" = None
    """The bookings of `[booked]`. `problem` has only the demand and capacity that they leave.
    With a budget it has all capacity, and `allocation` reserves their places."""

    type_ids: tuple[str, ...]
    type_names: tuple[str, ...]
    station_ids: tuple[str, ...]
    station_names: tuple[str, ...]
    area_ids: tuple[str, ...]
    area_names: tuple[str, ...]
    area_of_point: Int[np.ndarray, " points"]
    area_groups: tuple[str, ...] | None = None
    """Each area's value in the column `access.group`."""

    period_labels: tuple[str, ...]
    """ISO dates or times at which the periods start; without dates, numbers from 1."""
    period_edges: Float[np.ndarray, " periods+1"]
    """In `config.time.unit`, counted from the start if that is a date."""
    period_dates: tuple[dt.datetime, ...] | None
    """The same edges on the calendar, so one more than there are periods."""

    point_xy: Float[np.ndarray, "points 2"] | None
    station_xy: Float[np.ndarray, "stations 2"] | None
    point_lonlat: Float[np.ndarray, "points 2"] | None
    station_lonlat: Float[np.ndarray, "stations 2"] | None
    area_shapes: Shaped[np.ndarray, " areas"] | None
    """Shapely geometries on the map; None if every area is a point."""
    spacing: float | None
    """Side of the grid in km. A point stands for its area's part of cell `floor(xy / spacing)`."""
    map_crs: str | None
    """PROJ string of the map, to take its coordinates back to the globe."""

    synthetic: bool
    credits: tuple[str, ...]
    inputs: dict[str, str]
    """SHA-256 of each file read."""
    notes: tuple[str, ...]
    """What the user should know about how the files were read."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class PosedStudy(Study):
    """A study with all that is needed to solve it."""

    features: tuple[Feature, ...]
    whole: Problem
    """The problem as it was read, before any feature changed it."""
    decision: Decision = dataclasses.field(default_factory=Decision)
    keeping: Callable[[Decision], Decision] = lambda decision: decision
    """Makes a further decision keep the study's targets, as `decision` does."""

    def posed(self) -> "PosedStudy":
        """The study as its features pose it, starting from the problem as it was read."""
        study = self.replace(problem=self.whole, decision=Decision())
        for feature in self.features:
            study = feature.pose(study)
        return study

    @property
    def settings(self) -> Settings:
        given = self.config.solver.model_dump(exclude={"precision", "method"}, exclude_none=True)
        if self.config.solver.method != "simplex" and not self._suits_simplex():
            return Settings(**given)
        # Ties go by the ids, so that they do not depend on the order of any table's rows.
        areas, stations = (np.array(ids) for ids in (self.area_ids, self.station_ids))
        order = (np.argsort(ids, kind="stable") for ids in (areas[self.area_of_point], stations))
        return Settings(**given, solver=Simplex(_ranks=tuple(map(np.argsort, order))))  # pyright: ignore[reportArgumentType]

    def _suits_simplex(self) -> bool:
        solver, cost = self.config.solver, self.problem.spatial_cost
        return (
            (solver.method, solver.max_steps, default_device().platform) == ("auto", None, "cpu")
            and allows_simplex(self.config)
            and isinstance(cost, SparseCost)
            and cost.shape[0] <= _SIMPLEX_POINTS * cost.shape[1]
        )

    def replace(self, **changes: Any) -> "PosedStudy":
        return dataclasses.replace(self, **changes)


def load_study(config: Config) -> Study:
    """Read the files that a config names, and build its problem.

    Files are parsed and gridded once, so loading again with other numbers is cheap. The arrays
    are float32 if `solver.precision` says so, or if JAX's 64-bit mode is off.

    Args:
        config: A config from `load_config` or `with_values`.

    Returns:
        The problem, with the names and places behind its axes and the notes on how it was read.

    Raises:
        InputError: With every fault that could be found in the files.

    Examples:
        >>> from stjax.io import Config, load_study
        >>> config = Config(
        ...     time={"periods": 2},
        ...     demand={"rows": [{"id": "A", "lon": 10.0, "lat": 50.0, "people": 30}]},
        ...     types={"people": {}},
        ...     stations={"rows": [{"id": "N", "lon": 10.0, "lat": 50.1, "capacity": 20}]},
        ... )
        >>> load_study(config).problem.capacity.tolist()
        [[20.0, 20.0]]
    """
    return pose_study(config)


def pose_study(config: Config) -> PosedStudy:
    """Read a config's files, and let each of its features pose its part."""
    dataset = None if config.dataset is None else datasets.prepare(config.dataset)
    parts = StudyInputs(config, Reader(dataset and dataset.folder))
    features: list[Feature] = []

    def read(key: str) -> None:
        if section := getattr(config, key):
            with parts.refusing_overflow():
                features.append(feature_of(key)(section, parts))

    with collect_notes() as notes:
        gather(
            *(parts.area_index, parts.station_index, parts.geography, parts.demand),
            *(parts.capacity, parts.trips, parts.temporal_cost),
            *(functools.partial(read, key) for key in FeatureKeys.model_fields),
        )
        problem, geography, timeline = parts.problem(), parts.geography(), parts.timeline()
        located = {f.name: getattr(geography, f.name) for f in dataclasses.fields(geography)}
        del located["share"]
        study = PosedStudy(
            config=config,
            problem=problem,
            whole=problem,
            features=tuple(features),
            type_ids=parts.type_index().ids,
            type_names=parts.type_index().names,
            station_ids=parts.station_index().ids,
            station_names=parts.station_index().names,
            area_ids=parts.area_index().ids,
            area_names=parts.area_names(),
            period_labels=timeline.labels,
            period_edges=timeline.edges,
            period_dates=timeline.dates,
            synthetic=config.synthetic or (dataset is not None and dataset.synthetic),
            credits=(*config.credits, *(dataset.credits if dataset else ())),
            inputs=(dataset.sources if dataset else {}) | parts.reader.inputs,
            notes=(),
            **located,
        )
        with parts.refusing_overflow():
            study = study.posed()
    return study.replace(notes=tuple(notes))


def changed_inputs(before: Mapping[str, str], after: Mapping[str, str]) -> list[str]:
    """The files whose contents differ, or that only one side read."""
    return sorted(name for name in {*before, *after} if before.get(name) != after.get(name))
