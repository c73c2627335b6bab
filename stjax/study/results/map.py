"""`map.npz`: where a result's areas and stations lie, for maps that need no input files."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from zipfile import BadZipFile

import numpy as np
import pandas as pd
import shapely
from jaxtyping import Int
from shapely.errors import ShapelyError

from stjax.io.errors import InputError
from stjax.study.results.folder import Result

if TYPE_CHECKING:
    from stjax.study.study import Study


class StoredMap(NamedTuple):
    """Places on a map. Each is an area, or a part of several areas."""

    basemap: dict[str, Any]
    """The arguments of a `Basemap`."""
    place_of_point: Int[np.ndarray, " points"]
    members: pd.DataFrame
    """The `weight` with which each `area` belongs to each `place`."""
    by_area: bool
    stations: Sequence[str] = ()
    """The ids of the basemap's stations."""


def basemap_of(study: "Study") -> dict[str, Any] | None:
    """The arguments of a `Basemap`, if the study has coordinates."""
    if study.point_xy is None or study.station_xy is None:
        return None
    shapes = study.area_shapes
    polygons = shapes is not None and all("Polygon" in s.geom_type for s in shapes)
    return {
        "points": study.point_xy,
        "stations": study.station_xy,
        "spacing": None if shapes is None else study.spacing,
        "outlines": list(shapes) if shapes is not None and polygons else (),
        "labels": ("East (km)", "North (km)") if study.map_crs else ("x", "y"),
    }


def write_map(study: "Study", path: Path) -> None:
    """Write the map of a study that has coordinates."""
    basemap = basemap_of(study)
    assert basemap is not None
    outlines = shapely.to_wkb(shapely.GeometryCollection(basemap["outlines"]))
    words = {"spacing": basemap["spacing"], "labels": basemap["labels"], "areas": study.area_ids}
    np.savez(
        path,
        points=basemap["points"],
        stations=basemap["stations"],
        area_of_point=study.area_of_point.astype(np.int32),
        outlines=np.frombuffer(outlines, np.uint8),
        words=np.frombuffer(json.dumps(words).encode(), np.uint8),
    )


def read_map(results: Sequence[Result]) -> StoredMap | None:
    """The first result's map that shows areas; or else the first that shows service regions."""
    for name, read in (("map.npz", _areas), ("service_areas.geojson", _service_regions)):
        for result in results:
            if (path := result.folder / name).is_file():
                try:
                    return read(path, result.tables)
                except (ValueError, LookupError, EOFError, BadZipFile, ShapelyError):
                    raise InputError(f"{path} is damaged.") from None
    return None


def _areas(path: Path, tables: Mapping[str, pd.DataFrame]) -> StoredMap:
    with path.open("rb") as file:
        arrays = dict(np.load(file))
    words = json.loads(arrays["words"].tobytes())
    areas = words.pop("areas")
    outlines = list(shapely.get_parts(shapely.from_wkb(arrays["outlines"].tobytes())))
    basemap = {"points": arrays["points"], "stations": arrays["stations"], "outlines": outlines}
    members = pd.DataFrame({"place": range(len(areas)), "area": areas, "weight": 1.0})
    stations = list(tables["stations"]["station"])
    if len(stations) != len(arrays["stations"]):
        raise ValueError("The map is that of another result.")
    return StoredMap(basemap | words, arrays["area_of_point"], members, True, stations)


def _service_regions(path: Path, tables: Mapping[str, pd.DataFrame]) -> StoredMap | None:
    """The regions of the type with most demand, each made of the areas that it draws on."""
    collection = json.loads(path.read_bytes())
    kind = tables["types"]["type"][tables["types"]["demand"].idxmax()]
    features = [each for each in collection["features"] if each["properties"]["type"] == kind]
    if not features:
        return None
    regions = shapely.from_geojson([json.dumps(each["geometry"]) for each in features])
    on_globe = "crs" not in collection
    if on_globe:
        centre = shapely.get_coordinates(regions)[0]
        km = 111.2 * np.array([np.cos(np.radians(centre[1])), 1])
        regions = shapely.transform(regions, lambda xy: ((xy - centre + 180) % 360 - 180) * km)
    filled = bool((shapely.get_dimensions(regions) == 2).all())
    spots = shapely.point_on_surface(regions) if filled else regions
    points, place_of_point = shapely.get_coordinates(spots, return_index=True)
    basemap = {
        "points": points,
        "stations": np.zeros((0, 2)),
        "outlines": list(regions) if filled else (),
        "labels": ("East (km)", "North (km)") if on_globe else ("x", "y"),
    }
    left = tables["unserved"].rename(columns={"unserved": "served"}).assign(station="")
    flows = pd.concat([tables["catchments"], left], ignore_index=True)
    places = {each["properties"]["station"] or "": k for k, each in enumerate(features)}
    flows["weight"] = flows["served"] / flows.groupby("area")["served"].transform("sum")
    flows = flows.loc[(flows["type"] == kind) & flows["station"].isin(list(places))]
    members = flows.assign(place=flows["station"].map(places)).loc[:, ["place", "area", "weight"]]
    return StoredMap(basemap, place_of_point, members, by_area=False)
