"""A study: the problem that a config describes, with the names and places behind its axes."""

import dataclasses
import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from stjax.io.config.schema import Config
from stjax.model.problem import Problem


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """What `load_study` read. An area is a row of the demand table, and has one or more points.

    Map coordinates (`*_xy`, `area_shapes`) are km east and north on an equal-area map. They are
    None when a travel table stands in for coordinates; `*_lonlat` are None on a bare plane too.
    """

    config: Config
    problem: Problem
    allocation: dict[str, Any] | None
    """Keyword arguments of `stjax.allocate`, if the config has a budget."""

    type_ids: tuple[str, ...]
    type_names: tuple[str, ...]
    station_ids: tuple[str, ...]
    station_names: tuple[str, ...]
    area_ids: tuple[str, ...]
    area_names: tuple[str, ...]
    area_of_point: Int[np.ndarray, " points"]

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
    area_shapes_lonlat: Shaped[np.ndarray, " areas"] | None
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
