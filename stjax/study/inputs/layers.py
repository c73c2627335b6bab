"""Types whose trips differ live on different copies of the points, which are called layers.

A problem has one spatial cost for each point and station. So every point stands once in each layer,
and has demand there only of that layer's types. The layers follow one another along the points.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from stjax.io.geo.geography import Geography
from stjax.study.config import Config
from stjax.study.inputs.travel import SECTION, Routes
from stjax.study.sections import TravelTableSection


@dataclasses.dataclass(frozen=True, eq=False)
class Layers:
    of_type: Int[np.ndarray, " types"]
    tables: tuple[tuple[str, TravelTableSection | None], ...]
    """The config key and the travel table of each layer. Without a table, trips are distances."""

    @staticmethod
    def of(config: Config) -> "Layers":
        """Types share a layer if they share a table, unless each is to get a station of its own."""
        own = [
            (f"types.{key}.travel_table", kind.travel_table)
            if kind.travel_table
            else (SECTION, config.spatial_cost.table)
            for key, kind in config.types.items()
        ]
        specs = [spec for _, spec in own]
        apart = config.bookings is not None and config.bookings.one_station == "area_and_type"
        twin = [j if apart else specs.index(spec) for j, spec in enumerate(specs)]
        first, of_type = np.unique(twin, return_inverse=True)
        return Layers(of_type, tuple(own[j] for j in first))

    def __len__(self) -> int:
        return len(self.tables)

    @property
    def tabulated(self) -> list[bool]:
        """Which layers have a travel table."""
        return [spec is not None for _, spec in self.tables]

    def geography(self, once: Geography) -> Geography:
        """The points of all layers."""
        if len(self) == 1:
            return once
        copies = {
            name: np.concatenate([values] * len(self))
            for name in ("area_of_point", "point_xy", "point_lonlat")
            if (values := getattr(once, name)) is not None
        }
        return dataclasses.replace(once, share=np.tile(once.share / len(self), len(self)), **copies)

    def demand(self, once: Float[np.ndarray, "places types"]) -> Float[np.ndarray, "points types"]:
        """Each type's demand in its own layer."""
        return np.concatenate([once * (self.of_type == layer) for layer in range(len(self))])

    @staticmethod
    def routes(each: list[Routes], areas: int) -> Routes:
        """The routes of all layers, from those of each."""
        if len(each) == 1:
            return each[0]
        parts = [(own.points + k * areas, own.stations, own.costs) for k, own in enumerate(each)]
        points, stations, costs = map(np.concatenate, zip(*parts, strict=True))
        longest = [own.listed for own in each if own.listed is not None]
        return Routes(points, stations, costs, max(longest) if len(longest) == len(each) else None)
