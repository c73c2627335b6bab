"""True distances on the ground, from coordinates in any system."""

import functools

import numpy as np
import pyproj
from jaxtyping import Float

from stjax.io.geo.coordinates import DEGREES, Geometry

EARTH_RADIUS = 6371.0088  # km, the mean of WGS 84
_GEOCENTRIC = pyproj.Transformer.from_pipeline("+proj=cart +ellps=WGS84")

Pairs = Float[np.ndarray, "places 2"]


def transform(pairs: Pairs, transformer: pyproj.Transformer) -> Pairs:
    # Lists, because pyproj reads an array of one element as a scalar.
    x, y = (pairs[:, k].tolist() if len(pairs) == 1 else pairs[:, k] for k in (0, 1))
    return np.column_stack(transformer.transform(x, y))


@functools.lru_cache(maxsize=16)
def transformer(source: pyproj.CRS | str | None, target: pyproj.CRS | str) -> pyproj.Transformer:
    """From (east, north) to (east, north), whatever order the systems' definitions have."""
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def lonlat(geometry: Geometry) -> Pairs:
    """The anchors in degrees on WGS 84."""
    pairs = transform(geometry.anchors, transformer(geometry.crs, DEGREES))
    if not (finite := np.isfinite(pairs).all(axis=1)).all():
        row = int(geometry.rows[finite.argmin()])
        fault = f"the place is outside its coordinate system. Check {geometry.table.section}.crs."
        raise geometry.table.error(row, None, fault)
    return pairs


def earth_centred(pairs: Pairs) -> Float[np.ndarray, "places 3"]:
    """Positions in km on the WGS 84 ellipsoid, from degrees."""
    lon, lat = (pairs[:, k].tolist() if len(pairs) == 1 else pairs[:, k] for k in (0, 1))
    return np.column_stack(_GEOCENTRIC.transform(lon, lat, [0.0] * len(pairs))) / 1000


def local_map(pairs: Pairs) -> str:
    """An equal-area map in km, centred on these places even across the date line."""
    x, y, z = earth_centred(pairs).mean(axis=0)
    # The direction of the mean, as a latitude on the ellipsoid.
    flattened = (1 - pyproj.Geod(ellps="WGS84").es) * np.hypot(x, y)
    lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, flattened)])
    # Rounded, so that the same places in another file format get the same grid.
    return f"+proj=laea +lon_0={lon:.2f} +lat_0={lat:.2f} +datum=WGS84 +units=km +type=crs"


def refuse_swapped(areas: Geometry, stations: Geometry) -> None:
    """Name a place that is far from the demand, and would be near it with x and y exchanged."""
    demand = earth_centred(lonlat(areas))
    # Medians, so that a few swapped rows do not move the yardstick.
    centre = demand[np.linalg.norm(demand - np.median(demand, axis=0), axis=1).argmin()]
    reach = 100 + 5 * np.quantile(np.linalg.norm(demand - centre, axis=1), 0.5, method="lower")
    for geometry in (areas, stations):
        away = np.linalg.norm(earth_centred(lonlat(geometry)) - centre, axis=1)
        far = np.flatnonzero(away > reach)
        if not far.size:
            continue
        turned = transform(geometry.anchors[far, ::-1], transformer(geometry.crs, DEGREES))
        with np.errstate(invalid="ignore"):
            turned_away = np.linalg.norm(earth_centred(turned) - centre, axis=1)
        swapped = far[turned_away < np.minimum(reach, away[far] / 5)]
        everywhere = geometry is stations and far.size == len(away)
        if swapped.size or (everywhere and _near_when_turned(areas, stations, reach)):
            first = swapped[0] if swapped.size else 0
            x, y = geometry.anchors[first]
            either = f", here or in {areas.table.label}" if everywhere else ""
            raise geometry.table.error(
                int(geometry.rows[first]),
                None,
                f"({x:.10g}, {y:.10g}) is far from the demand. "
                f"Latitude and longitude look swapped{either}.",
            )
    if not areas.crs_given and (lonlat(areas)[:, 1] < -60).all():
        raise areas.table.error(
            int(areas.rows[0]),
            None,
            "all demand lies in Antarctica, so latitude and longitude look swapped. "
            f"If they are right, set {areas.table.section}.crs = 'EPSG:4326'.",
        )


def _near_when_turned(areas: Geometry, stations: Geometry, reach: float) -> bool:
    """Whether it is the demand that was swapped, when the two files differ in their systems."""
    turned = transform(areas.anchors[:1000, ::-1], transformer(areas.crs, DEGREES))
    with np.errstate(invalid="ignore"):
        offsets = earth_centred(turned) - earth_centred(lonlat(stations)[:1])
    near = np.linalg.norm(offsets, axis=1).min()
    plain = np.linalg.norm(
        earth_centred(lonlat(areas)) - earth_centred(lonlat(stations)[:1]), axis=1
    )
    return bool(near < min(reach, plain.min() / 5))
