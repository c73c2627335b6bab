"""Put areas and stations on one map, and turn the areas into demand points."""

import dataclasses
import functools

import numpy as np
import pyproj
import shapely
from jaxtyping import Float, Int

from stjax.io.errors import InputError
from stjax.io.geo import gridding, ground
from stjax.io.geo.coordinates import DEGREES, Geometry
from stjax.io.geo.ground import Pairs
from stjax.io.notes import cached, note
from stjax.io.tables.ids import Index

# Within this many km of its centre the map's distances are within 1e-4 of the ground's.
_FLAT_RADIUS = 150.0
# A straight edge in one system is a curve in another: this many km of it are as good as straight.
_LONGEST_EDGE = 5.0
_FAR = 50.0  # km; nearer than this, no station is called far


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Geography:
    """The fields of `Study` that say where things are, and each point's share of its area."""

    area_of_point: Int[np.ndarray, " points"]
    share: Float[np.ndarray, " points"]
    point_xy: Pairs | None = None
    station_xy: Pairs | None = None
    point_lonlat: Pairs | None = None
    station_lonlat: Pairs | None = None
    area_shapes: gridding.Shapes | None = None
    spacing: float | None = None
    map_crs: str | None = None

    @functools.cached_property
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Points and stations for distances: on the map, or in space where it is too curved."""
        assert self.point_xy is not None and self.station_xy is not None
        radius = max(np.linalg.norm(xy, axis=1).max() for xy in (self.point_xy, self.station_xy))
        if self.point_lonlat is None or self.station_lonlat is None or radius <= _FLAT_RADIUS:
            return self.point_xy, self.station_xy
        points, stations = map(ground.earth_centred, (self.point_lonlat, self.station_lonlat))
        centre = points.mean(axis=0)  # small numbers keep their metres in float32
        return points - centre, stations - centre


@cached(2)
def locate(areas: Geometry, stations: Geometry, spacing: float | None, by_area: bool) -> Geography:
    """Put both on one map. With `by_area`, a table gives each area's costs, so it is one point."""
    if (areas.crs is None) != (stations.crs is None):
        raise InputError("demand.crs and stations.crs must both be 'plane', or neither.")
    map_crs, count = None, len(areas.anchors)
    if areas.crs is not None:
        ground.refuse_swapped(areas, stations)
        map_crs = ground.local_map(ground.lonlat(areas))
    anchors, shapes = _on_map(areas, map_crs)
    station_xy, _ = _on_map(stations, map_crs)

    if shapes is None or by_area:
        if spacing is not None:
            reason = "a travel table gives costs by area" if by_area else "the demand is points"
            note(f"demand.spacing is not used, since {reason}.")
        spacing, spread = None, gridding.Spread(anchors, np.arange(count), np.ones(count))
    else:
        spacing = spacing or gridding.default_spacing(shapes)
        spread = gridding.spread(shapes, spacing)

    flat = Geography(
        area_of_point=spread.area,
        share=spread.share,
        point_xy=spread.points,
        station_xy=station_xy,
        area_shapes=shapes,
        spacing=spacing,
    )
    if map_crs is None:
        return flat
    to_globe = functools.partial(ground.transform, transformer=ground.transformer(map_crs, DEGREES))
    return dataclasses.replace(
        flat,
        map_crs=map_crs,
        point_lonlat=to_globe(spread.points),
        station_lonlat=to_globe(station_xy),
    )


def _on_map(geometry: Geometry, map_crs: str | None) -> tuple[Pairs, gridding.Shapes | None]:
    """Each place's centre and shape."""
    anchors, shapes = geometry.anchors, geometry.shapes
    if map_crs is not None and geometry.crs is not None:
        transformer = ground.transformer(geometry.crs, map_crs)
        anchors = ground.transform(anchors, transformer)
        lost = ~np.isfinite(anchors).all(axis=1)
        if shapes is not None:
            shapes = _with_short_edges(geometry, shapes, geometry.crs)
            shapes = shapely.transform(shapes, lambda xy: ground.transform(xy, transformer))
            lost |= ~np.isfinite(shapely.bounds(shapes)).all(axis=1)
        if lost.any():
            row = int(geometry.rows[lost.argmax()])
            raise geometry.table.error(
                row, None, "the place does not fit on one map with the rest."
            )
    if shapes is None:
        return anchors, None
    shapes = np.where(shapely.is_valid(shapes), shapes, shapely.make_valid(shapes))
    return shapely.get_coordinates(shapely.centroid(shapes)), shapes


def _with_short_edges(geometry: Geometry, shapes: gridding.Shapes, crs: pyproj.CRS) -> np.ndarray:
    km_per_unit = crs.axis_info[0].unit_conversion_factor
    km_per_unit *= ground.EARTH_RADIUS if crs.is_geographic else 1e-3
    if (endless := shapely.length(shapes) * km_per_unit > 1e6).any():
        row = int(geometry.rows[endless.argmax()])
        raise geometry.table.error(row, None, "the outline has a corner that is not on Earth.")
    if crs.is_geographic:
        # An edge from 179° to -179° crosses the date line; it does not circle the globe.
        west, _, east, _ = shapely.bounds(shapes).T
        eastward = shapely.transform(shapes, lambda xy: np.column_stack([xy[:, 0] % 360, xy[:, 1]]))
        shapes = np.where(east - west > 180, eastward, shapes)
    return shapely.segmentize(shapes, _LONGEST_EDGE / km_per_unit)


@cached(2)
def name_far_places(
    geography: Geography, areas: Geometry, area_ids: Index, stations: Geometry, station_ids: Index
) -> None:
    """Make a note of the stations far from all demand, and of the areas far from everything."""
    points, station_xy = geography.point_xy, geography.station_xy
    assert points is not None and station_xy is not None
    centre = np.median(points, axis=0)
    radii = np.linalg.norm(points - centre, axis=1)
    reach = max(_FAR if geography.map_crs else 0.0, 3 * np.quantile(radii, 0.9, method="lower"))
    if reach == 0:
        return
    for row in np.flatnonzero(np.linalg.norm(station_xy - centre, axis=1) > reach)[:20].tolist():
        nearest = np.linalg.norm(points - station_xy[row], axis=1).min()
        if nearest > reach:
            note(
                f"{stations.table.place(row)}: station {station_ids.names[row]!r} "
                f"(id {station_ids.ids[row]}) is far from all demand, {nearest:,.0f} km from the "
                "nearest. Check its coordinates."
            )
    remote = np.flatnonzero(radii > 3 * reach)[:20]
    for area, point in {int(geography.area_of_point[k]): k for k in remote}.items():
        nearest = np.linalg.norm(station_xy - points[point], axis=1).min()
        if nearest > 3 * reach:
            note(
                f"{areas.table.place(int(areas.rows[area]))}: area {area_ids.names[area]!r} is far "
                f"from the other demand, and {nearest:,.0f} km from the nearest station. Check its "
                "coordinates."
            )
