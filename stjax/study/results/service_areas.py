"""The region that each station serves for each type, as GeoJSON."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyproj
import shapely
from jaxtyping import Float, Int

from stjax.io.geo import ground
from stjax.io.geo.coordinates import DEGREES
from stjax.study.results.solved import SolvedStudy
from stjax.study.study import Study

_MOST_POINTS = 200_000  # over all types; beyond this, points are merged into grid cells
_FEW_POINTS = 100  # for each station; a grid would lose regions that small
_CELLS_ACROSS = 300
_DIGITS = 6  # of a degree: about 10 cm


Regions = list[dict[int, Any]]
"""For each type, each station's shape on the map. The unserved region is that of station -1."""


def service_regions(plan: SolvedStudy) -> Regions:
    stations = plan.catchments.station_of_point.T
    return [dict(_regions(plan.study, *own)) for own in zip(stations, plan.demand.T, strict=True)]


def service_areas(plan: SolvedStudy, regions: Regions) -> dict[str, Any]:
    """A feature for each type and station in use; the unserved region has a null station."""
    study = plan.study
    flow, unserved = plan.schedule.sum(2), plan.unserved.sum(0)
    to_globe = study.map_crs and ground.transformer(study.map_crs, DEGREES)
    features = []
    for j, (kind, name) in enumerate(zip(study.type_ids, study.type_names, strict=True)):
        for i, region in regions[j].items():
            if to_globe:
                region = on_globe(region, to_globe)
            properties = {
                "type": kind,
                "type_name": name,
                "station": study.station_ids[i] if i >= 0 else None,
                "station_name": study.station_names[i] if i >= 0 else None,
                "amount": float(flow[i, j] if i >= 0 else unserved[j]),
            }
            region = shapely.orient_polygons(_main_parts(region))
            if not region.is_empty:
                geometry = json.loads(shapely.to_geojson(region))
                features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    # A null "crs" is GeoJSON's way to say that coordinates are not on the globe.
    return {
        "type": "FeatureCollection",
        **({} if to_globe else {"crs": None}),
        "features": features,
    }


def on_globe(region: Any, to_globe: pyproj.Transformer) -> Any:
    """A region of the map in degrees, cut in two where it crosses the date line (RFC 7946)."""
    centre = to_globe.transform(0.0, 0.0)[0]

    def unwrapped(xy: ground.Pairs) -> ground.Pairs:
        lon, lat = ground.transform(xy, to_globe).T
        return np.column_stack([lon - 360 * np.round((lon - centre) / 360), lat])

    region = shapely.make_valid(shapely.transform(region, unwrapped))
    if not region.is_empty and max(-region.bounds[0], region.bounds[2]) > 180:
        turned = (shapely.transform(region, np.array([t, 0]).__add__) for t in (-360, 0, 360))
        globe = shapely.box(-180, -90, 180, 90)
        region = _main_parts(shapely.union_all([part.intersection(globe) for part in turned]))
    return shapely.set_precision(region, 10.0**-_DIGITS)


def _regions(
    study: Study, station: Int[np.ndarray, " points"], demand: Float[np.ndarray, " points"]
) -> Iterator[tuple[int, Any]]:
    """Each station's region on the map, from the station of each point."""
    xy, shapes = study.point_xy, study.area_shapes
    assert xy is not None
    most = max(_MOST_POINTS / len(study.type_ids), _FEW_POINTS * len(study.station_ids))
    if shapes is None and len(xy) > most:
        spacing = float(np.ptp(xy, axis=0).max()) / _CELLS_ACROSS or 1.0
        cells = np.floor(xy / spacing).astype(np.int64)
        # A cell goes with its heaviest point.
        heaviest = np.argsort(-demand)
        key = (cells - cells.min(0)) @ [1, 2 * _CELLS_ACROSS]
        kept = heaviest[np.unique(key[heaviest], return_index=True)[1]]
        for i, rows in _groups(station[kept]):
            yield i, _union_of_cells(cells[kept[rows]], spacing)
        return
    areas = study.area_of_point
    points_in_area = np.bincount(areas)
    for i, rows in _groups(station):
        if shapes is None:
            yield i, shapely.multipoints(xy[rows])
            continue
        pieces = []
        for area, inside in _groups(areas[rows]):
            piece = shapes[area]
            if study.spacing and len(inside) < points_in_area[area]:
                cells = np.floor(xy[rows[inside]] / study.spacing).astype(np.int64)
                piece = _main_parts(piece.intersection(_union_of_cells(cells, study.spacing)))
            pieces.append(piece)
        yield i, shapely.union_all(pieces)


def _groups(labels: Int[np.ndarray, " rows"]) -> Iterator[tuple[int, np.ndarray]]:
    """Each label from -1 upwards, with the rows that have it."""
    order = np.argsort(labels, kind="stable")
    values, first = np.unique(labels[order], return_index=True)
    for value, rows in zip(values, np.split(order, first[1:]), strict=True):
        if value >= -1:
            yield int(value), rows


def _union_of_cells(cells: Int[np.ndarray, "cells 2"], spacing: float) -> Any:
    """Joins each run of cells in a row into one box first, which leaves far fewer to unite."""
    x, y = cells[np.lexsort(cells.T)].T
    first = np.flatnonzero(np.append(True, (np.diff(y) != 0) | (np.diff(x) > 1)))
    last = np.append(first[1:], len(x)) - 1
    corners = spacing * np.array([x[first], y[first], x[last] + 1, y[last] + 1])
    return shapely.union_all(shapely.box(*corners))


def _main_parts(region: Any) -> Any:
    """Without the stray lines and points that cutting a polygon leaves along its edge."""
    if region.geom_type != "GeometryCollection" or region.is_empty:
        return region
    parts = shapely.get_parts(region)
    dimensions = shapely.get_dimensions(parts)
    return shapely.union_all(parts[dimensions == dimensions.max()])
