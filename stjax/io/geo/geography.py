"""Put areas and stations on one map, and turn the areas into demand points."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyproj
import shapely
from jaxtyping import Float, Int, Shaped
from shapely.geometry.base import BaseGeometry

from stjax.io.errors import InputError
from stjax.io.geo import ground
from stjax.io.geo.coordinates import DEGREES, Geometry
from stjax.io.geo.ground import Pairs
from stjax.io.notes import cached, note
from stjax.io.tables.ids import Index

# Within this many km of its centre the map's distances are within 1e-4 of the ground's.
_FLAT_RADIUS = 150.0
# A straight edge in one system is a curve in another: this many km of it are as good as straight.
_LONGEST_EDGE = 5.0
_FAR = 50.0  # km; nearer than this, no station is called far
MAX_POINTS = 10_000_000
_DEFAULT_CELLS = 10_000
_DEFAULT_SEGMENTS = 500
_BLOCK = 8  # cells along the side of a block that is cut without dividing it further

Shapes = Shaped[np.ndarray, " areas"]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Geography:
    """The fields of `Study` that say where things are, and each point's share of its area."""

    area_of_point: Int[np.ndarray, " points"]
    share: Float[np.ndarray, " points"]
    point_xy: Pairs | None = None
    station_xy: Pairs | None = None
    point_lonlat: Pairs | None = None
    station_lonlat: Pairs | None = None
    area_shapes: Shapes | None = None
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
        spacing, pieces = None, Spread(anchors, np.arange(count), np.ones(count))
    else:
        spacing = spacing or default_spacing(shapes)
        pieces = spread(shapes, spacing)

    flat = Geography(
        area_of_point=pieces.area,
        share=pieces.share,
        point_xy=pieces.points,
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
        point_lonlat=to_globe(pieces.points),
        station_lonlat=to_globe(station_xy),
    )


def _on_map(geometry: Geometry, map_crs: str | None) -> tuple[Pairs, Shapes | None]:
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


def _with_short_edges(geometry: Geometry, shapes: Shapes, crs: pyproj.CRS) -> np.ndarray:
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


class Spread(NamedTuple):
    points: Float[np.ndarray, "points 2"]
    area: Int[np.ndarray, " points"]
    share: Float[np.ndarray, " points"]
    """Of its area's mass. The shares of an area sum to one."""


def default_spacing(shapes: Shapes) -> float | None:
    """A round spacing that gives about ten thousand cells. None if all shapes are points."""
    size = math.sqrt(shapely.area(shapes).sum() / _DEFAULT_CELLS)
    size = size or shapely.length(shapes).sum() / _DEFAULT_SEGMENTS
    return float(f"{size:.2g}") or None


def spread(shapes: Shapes, spacing: float | None) -> Spread:
    """Cut polygons along the grid, and lines into equal steps. Each piece acts at its centroid."""
    if spacing is not None:
        with np.errstate(over="ignore"):
            count = (shapely.area(shapes) / spacing + shapely.length(shapes)).sum() / spacing
        if count > MAX_POINTS:
            raise InputError(
                f"demand.spacing = {spacing:g} km gives about {count:,.0f} points, over the limit "
                f"of {MAX_POINTS:,}. Use a wider spacing."
            )
    pieces = [_pieces(shape, spacing or math.inf) for shape in shapes]
    return Spread(
        points=np.concatenate([piece[:, :2] for piece in pieces]),
        area=np.repeat(np.arange(len(shapes)), [len(piece) for piece in pieces]),
        share=np.concatenate([piece[:, 2] / piece[:, 2].sum() for piece in pieces]),
    )


def _pieces(shape: BaseGeometry, spacing: float) -> Float[np.ndarray, "pieces 3"]:
    """Rows of x, y and weight."""
    if shape.area > 0:
        bounds = np.array(shape.bounds) / spacing
        low, high = np.floor(bounds[:2]), np.floor(bounds[2:]) + 1
        pieces = np.concatenate(list(_cut(shape, low, high, spacing)))
        # An outline that runs along a grid line leaves slivers of rounding error.
        return pieces[pieces[:, 2] > 1e-9 * pieces[:, 2].max()]
    if shape.length > 0:
        count = max(1, math.ceil(shape.length / spacing - 1e-9))
        steps = (np.arange(count) + 0.5) / count
        lines = [part for part in shapely.get_parts(shape) if part.length > 0]
        line = shapely.MultiLineString([p for part in lines for p in shapely.get_parts(part)])
        points = shapely.get_coordinates(line.interpolate(steps, normalized=True))
    else:
        points = shapely.get_coordinates(shape)
    return np.column_stack([points, np.ones(len(points))])


def _cut(
    shape: BaseGeometry, low: np.ndarray, high: np.ndarray, spacing: float
) -> Iterator[Float[np.ndarray, "pieces 3"]]:
    """Halve the block of cells from `low` to `high`, so that each cut meets few vertices."""
    if shape.area == 0:
        return
    sides = high - low
    full = shape.area >= (1 - 1e-12) * sides.prod() * spacing**2
    if full or sides.max() <= _BLOCK:
        x, y = (axis.ravel() for axis in np.meshgrid(*map(np.arange, low, high)))
        if full:
            yield np.column_stack([x + 0.5, y + 0.5, np.full(x.size, spacing)]) * spacing
            return
        parts = shapely.intersection(shape, shapely.box(*np.array([x, y, x + 1, y + 1]) * spacing))
        parts = parts[shapely.area(parts) > 0]
        centroids = shapely.get_coordinates(shapely.centroid(parts))
        yield np.column_stack([centroids, shapely.area(parts)])
        return
    step = np.where(np.arange(2) == sides.argmax(), sides // 2, 0)
    for start, stop in ((low, np.where(step, low + step, high)), (low + step, high)):
        half = shapely.intersection(shape, shapely.box(*start * spacing, *stop * spacing))
        yield from _cut(half, start, stop, spacing)
