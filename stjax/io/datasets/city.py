"""A synthetic city on a bay, drawn from a seed. Coordinates are km on a plane."""

import numpy as np
import shapely
from jaxtyping import Float
from shapely.geometry.base import BaseGeometry

from stjax.io.text import csv_text

_DISTRICTS, _STATIONS, _DAYS = 48, 10, 56
_POPULATION = 400_000


def tables(seed: int) -> dict[str, str]:
    """The text of each file."""
    rng = np.random.default_rng(seed)
    land = _outline(rng)
    districts = _partition(land, _DISTRICTS, rng)
    centres = shapely.get_coordinates(shapely.centroid(districts))
    remoteness = np.linalg.norm(centres - [0.0, -1.0], axis=1) / 10

    # People crowd downtown, and the suburbs are older.
    people = shapely.area(districts) * np.exp(-1.5 * remoteness + rng.normal(0, 0.25, _DISTRICTS))
    mix = np.array([rng.dirichlet(60 * np.array([0.08 + 0.15 * r, 0.3, 0.55])) for r in remoteness])
    counts = np.rint(_POPULATION * people[:, None] / people.sum() * mix).astype(int)
    outlines = shapely.to_wkt(districts, rounding_precision=4)

    sites = shapely.get_coordinates(shapely.point_on_surface(_partition(land, _STATIONS, rng)))
    sizes = rng.uniform(0.5, 1.5, _STATIONS)
    sizes = 10 * np.rint(0.13 * _POPULATION / _DAYS * sizes / sizes.sum()).astype(int)
    ramp = np.minimum(1, 0.4 + 0.05 * np.arange(_DAYS))
    return {
        "districts.csv": csv_text(
            ("id", "name", "urgent", "priority", "routine", "geometry"),
            (
                (f"D{k + 1:02}", f"District {k + 1}", *counts[k], outlines[k])
                for k in range(_DISTRICTS)
            ),
        ),
        "stations.csv": csv_text(
            ("id", "name", "x", "y", "capacity", "closed"),
            (
                (
                    chr(65 + k),
                    f"Clinic {chr(65 + k)}",
                    *sites[k].round(3),
                    size,
                    "" if k % 2 else "Sunday",
                )
                for k, size in enumerate(sizes)
            ),
        ),
        "ramp.csv": csv_text(("period", "factor"), enumerate(ramp.round(2), start=1)),
    }


def _outline(rng: np.random.Generator) -> BaseGeometry:
    angles = np.linspace(0, 2 * np.pi, 120, endpoint=False)
    waves = sum(0.14 / k * np.cos(k * angles + rng.uniform(0, 2 * np.pi)) for k in range(2, 8))
    coast = (1 + waves) * np.array([12 * np.cos(angles), 8.5 * np.sin(angles)])
    return shapely.Polygon(coast.T).difference(shapely.Point(2, -8.5).buffer(4.5))


def _partition(land: BaseGeometry, count: int, rng: np.random.Generator) -> np.ndarray:
    """Voronoi cells of random seeds, evened out by a few of Lloyd's steps."""
    bounds = np.array(land.bounds)
    drawn: Float[np.ndarray, "draws 2"] = rng.uniform(bounds[:2], bounds[2:], (20 * count, 2))
    cells = shapely.points(drawn[shapely.contains_xy(land, *drawn.T)][:count])
    for _ in range(4):
        seeds = shapely.MultiPoint(shapely.get_coordinates(shapely.centroid(cells)))
        diagram = shapely.voronoi_polygons(seeds, extend_to=land, ordered=True)
        cells = shapely.intersection(shapely.get_parts(diagram), land)
    return np.asarray(cells)
