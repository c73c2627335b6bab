"""What a result's figures show, as plain arrays that can be sent to another process."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from stjax.plot.landmarks import Frame, Site

# Beyond this many stations, their service areas are too small to see on a page, and only those
# that matter most get a figure of their schedule.
CROWDED = 500
_CHOSEN = 24
ROLES = {"new": "New", "open": "Open", "closed": "Closed"}
PAINTER = "stjax.report.figures:Painter"


class Picture(NamedTuple):
    """A figure of the result. The report finds it by its `kind`."""

    kind: str
    title: str
    file: str
    draw: str
    """`module:function`, which takes a `Painter` and `data`. A name, so that only the process that
    draws loads matplotlib."""
    data: Mapping[str, Any] = {}
    effort: int = 2
    """The time that it takes to draw, relative to a schedule."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Scene:
    """The labels and values that the figures need. Unpickling it loads neither JAX nor pandas.

    Its stations are those that the report shows.
    """

    synthetic: bool
    mass_unit: str
    cost_unit: str
    period_unit: str
    time_label: str
    edges: Shaped[np.ndarray, " periods+1"]
    type_ids: tuple[str, ...]
    type_names: tuple[str, ...]
    station_ids: tuple[str, ...]
    station_labels: tuple[str, ...]
    basemap: dict[str, Any] | None
    """The arguments of a `Basemap`, if the study has coordinates."""
    frame: Frame | None = None
    sites: tuple[Site, ...] = ()
    """The stations on the map, and after them any that stay closed."""

    station_of_point: Int[np.ndarray, "points types"]
    demand: Float[np.ndarray, " points"]
    unserved: Float[np.ndarray, " points"]
    schedule: Float[np.ndarray, "stations types periods"]
    """All visits, the later ones too."""
    capacity: Float[np.ndarray, "stations periods"]
    value: Float[np.ndarray, "stations periods"]
    value_by_station: Float[np.ndarray, " stations"]
    value_by_period: Float[np.ndarray, " periods"]
    duration: Float[np.ndarray, "#types 1"] | None = None
    further: tuple[Picture, ...] = ()
    """The figures of the study's features."""

    @property
    def capacity_used(self) -> Float[np.ndarray, "stations types periods"]:
        return self.schedule if self.duration is None else self.schedule * self.duration

    def foremost(self, count: int) -> Int[np.ndarray, " count"]:
        """The stations where capacity is worth most, and then the busiest, in their own order."""
        worth = (self.value_by_station / (self.value_by_station.max() or 1)).round(4)
        return np.sort(np.lexsort((-self.schedule.sum((1, 2)), -worth))[:count])

    def pictures(self) -> list[Picture]:
        """Every figure that applies, with the maps first."""

        def own(kind: str, title: str, file: str, effort: int, **data: int) -> Picture:
            return Picture(kind, title, file, f"{PAINTER}.{kind}", data, effort)

        # The overview comes first, and so also pays for the raster that all maps share.
        pictures = [own("overview", "The plan at a glance", "overview.png", 8)]
        if self.basemap:
            for j, name in enumerate(self.type_names):
                pictures.append(own("map", name, _file("map", j, self.type_ids), 2, j=j))
            if self.unserved.sum() > 1e-4 * self.demand.sum():
                pictures.append(own("unserved", "Share left unserved", "unserved.png", 2))
        title = "Where and when capacity is worth most"
        pictures += [*self.further, own("value", title, "capacity-value.png", 3)]
        pictures.append(own("load", "All stations together", "load.png", 1))
        stations = len(self.station_ids)
        for i in self.foremost(stations if stations <= CROWDED else _CHOSEN).tolist():
            file = _file("schedule", i, self.station_ids)
            pictures.append(own("schedule", self.station_labels[i], file, 1, i=i))
        return pictures


def _file(kind: str, number: int, ids: tuple[str, ...]) -> str:
    """A file name that is safe on any system; the number keeps it unique."""
    letters = unicodedata.normalize("NFKD", ids[number]).encode("ascii", "ignore").decode()
    words = re.sub(r"[^a-z0-9]+", "-", letters.lower())[:40].strip("-")
    return f"{kind}-{number + 1:0{len(str(len(ids)))}}-{words}".rstrip("-") + ".png"
