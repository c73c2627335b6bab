"""Spread shapes over a square grid without losing any mass."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float, Int, Shaped
from shapely.geometry.base import BaseGeometry

from stjax.io.errors import InputError

MAX_POINTS = 10_000_000
_DEFAULT_CELLS = 10_000
_DEFAULT_SEGMENTS = 500
_BLOCK = 8  # cells along the side of a block that is cut without dividing it further

Shapes = Shaped[np.ndarray, " areas"]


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
