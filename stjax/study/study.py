"""A study: the problem that a config describes, with the names and places behind its axes."""

import dataclasses
import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from stjax.model.problem import Problem
from stjax.study.config import Config
from stjax.study.standing import Standing
from stjax.study.uncertainty import Uncertainty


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
    allocation: dict[str, Any] | None
    """Keyword arguments of `stjax.allocate`, if the config has a budget."""
    siting: dict[str, Any] | None = None
    """Keyword arguments of `stjax.locate`, if the config has `[siting]`."""
    uncertainty: Uncertainty | None = None
    """The `names` and the `scenarios` of `[scenarios]`. `problem` has the demand as it was read."""
    standing: Standing | None = None
    """The bookings of `[booked]`. `problem` has only the demand and capacity that they leave."""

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


def changed_inputs(before: Mapping[str, str], after: Mapping[str, str]) -> list[str]:
    """The files whose contents differ, or that only one side read."""
    return sorted(name for name in {*before, *after} if before.get(name) != after.get(name))
