"""Counts of people on a grid, from a GeoTIFF file."""

import contextlib
import dataclasses
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pyproj
import shapely
from jaxtyping import Float, Int

from stjax.io.errors import InputError, listing
from stjax.io.geo import ground
from stjax.io.geo.coordinates import DEGREES, Geometry, coordinate_system
from stjax.io.geo.geography import MAX_POINTS, Geography
from stjax.io.geo.ground import Pairs
from stjax.io.notes import cached, note
from stjax.io.sections import DemandSection, as_tuple
from stjax.io.tables.cells import fold
from stjax.io.tables.ids import Index
from stjax.io.tables.layers import plain_copy
from stjax.io.tables.marks import is_largest_of_a_type, suspect_value
from stjax.io.tables.reading import Reader, is_raster
from stjax.io.tables.table import InputTable

MAX_CELLS = 2**31
_DEFAULT_BLOCKS = 40_000
_CELLS_AT_ONCE = 2**21
_COMPANIONS = {".xml": ".tif.aux.xml", ".msk": ".tif.msk"}  # any other is a world file
_NEAR = 50.0  # km, within which a cell may belong to an area without an outline


@dataclasses.dataclass(frozen=True)
class Raster:
    """One file that counts towards a type. Rasters are equal if they give the same counts."""

    label: str
    parts: dict[str, bytes] = dataclasses.field(compare=False, repr=False)
    """The file and its companions, by their extensions."""
    digest: str
    kind: str
    """The id of the type."""
    bands: tuple[str, ...] | None
    crs: str | None
    crs_overrides: bool
    """False if `crs` describes a table of areas, and only stands in where the file has none."""
    zero: tuple[str, ...]

    @classmethod
    def read(cls, reader: Reader, path: Path, kind: str, bands: Any, spec: DemandSection) -> Self:
        (_, data), *beside = (contents := reader.with_companions(path)).items()
        parts = {".tif": data} | {_COMPANIONS.get(p.suffix.lower(), ".tfw"): d for p, d in beside}
        if not all(is_raster(parts.get(part, data)) for part in (".tif", ".tif.msk")):
            what = "The mask of " * is_raster(data) + path.name
            raise InputError(
                f"{what} is not a GeoTIFF, which types.{kind}.raster needs. Convert it."
            )
        digest = " ".join(reader.digests[file] for file in contents)
        marks = (*as_tuple(spec.zero), *as_tuple(spec.blank))
        return cls(path.name, parts, digest, kind, bands, spec.crs, not spec.has_table, marks)


class _Grid(NamedTuple):
    crs: pyproj.CRS | None
    transform: tuple[float, ...]
    height: int
    width: int

    def position(self, row: Any, column: Any) -> Pairs:
        """Coordinates in `crs`, from distances in cells from the first corner."""
        a, b, c, d, e, f = self.transform
        return np.column_stack([a * column + b * row + c, d * column + e * row + f])

    def convert(self, pairs: Pairs, crs: str | None) -> Pairs:
        if self.crs is None or crs is None:
            return pairs
        return ground.transform(pairs, ground.transformer(self.crs, crs))

    @property
    def cell_km(self) -> float:
        """The side of a square as large as the middle cell."""
        rows, columns = self.height / 2 + np.array([0, 1, 0]), self.width / 2 + np.array([0, 0, 1])
        corners = self.convert(self.position(rows, columns), DEGREES)
        corners = corners if self.crs is None else ground.earth_centred(corners)
        return math.sqrt(np.linalg.norm(corners[1:] - corners[0], axis=1).prod())


class _Strip(NamedTuple):
    """The cells that hold anyone, in some rows of a raster."""

    rows: Int[np.ndarray, " cells"]
    columns: Int[np.ndarray, " cells"]
    counts: Float[np.ndarray, " cells"]


class RasterAreas(NamedTuple):
    """Areas made of square blocks of cells."""

    areas: Index
    geometry: Geometry
    counts: Float[np.ndarray, "areas rasters"]


@cached(2)
def read_blocks(rasters: tuple[Raster, ...], spacing: float | None) -> RasterAreas:
    """Merge cells into blocks about `spacing` km wide, each at the centre of its people.

    Rasters on the same grid share their blocks. Every cell is in one block, so nobody is lost.
    """
    grids: dict[_Grid, dict[int, np.ndarray]] = {}
    for number, raster in enumerate(rasters):
        with _opened(raster) as (file, grid):
            side = _block_side(grid, spacing)
            sums = [_summed(strip, side, grid.width) for strip in _strips(raster, file)]
            if sum(map(len, sums)) > MAX_POINTS:
                raise InputError(
                    f"{raster.label} gives over {MAX_POINTS:,} points. Use a wider demand.spacing."
                )
            if side > 1:
                note(
                    f"{raster.label}: cells are merged {side} by {side}, into areas about "
                    f"{side * grid.cell_km:.2g} km wide. demand.spacing sets that width."
                )
            grids.setdefault(grid, {})[number] = np.concatenate(sums)
    label = ", ".join(dict.fromkeys(raster.label for raster in rasters))
    if len({grid.crs is None for grid in grids}) > 1:
        raise InputError(f"{label}: either all rasters lie on a plane, or none.")
    ids, anchors, counts = [], [], []
    for number, (grid, parts) in enumerate(grids.items(), start=1):
        block, people, *moments = np.concatenate(list(parts.values())).T
        blocks, codes = np.unique(block.astype(np.int64), return_inverse=True)
        owner = np.repeat(list(parts), [len(part) for part in parts.values()])
        counts.append(np.zeros((len(blocks), len(rasters))))
        np.add.at(counts[-1], (codes, owner), people)
        centres = (np.bincount(codes, moment) / counts[-1].sum(axis=1) for moment in moments)
        anchors.append(grid.convert(grid.position(*centres), DEGREES))
        prefix = f"g{number}" if len(grids) > 1 else ""
        ids += [f"{prefix}r{k // grid.width + 1}c{k % grid.width + 1}" for k in blocks.tolist()]
    if not ids:
        raise InputError(f"{label}: no cell has a count above zero.")
    rows = np.arange(len(ids))
    table = InputTable(
        label=label,
        section="demand",
        options=DemandSection(),
        header=[],
        columns=[],
        rows=rows + 1,
        row_word="block",
    )
    crs = next(iter(grids)).crs and pyproj.CRS(DEGREES)
    geometry = Geometry(table, rows, np.concatenate(anchors), None, crs, crs_given=True)
    return RasterAreas(Index("area", ids), geometry, np.concatenate(counts))


@cached(16)
def counts_at_points(raster: Raster, geography: Geography) -> Float[np.ndarray, " points"]:
    """Add each cell to the nearest demand point. Where areas are polygons, that is the nearest
    point of the one that holds the cell's centre, and cells outside them all are left out."""
    from scipy.spatial import KDTree

    points, shapes = geography.point_xy, geography.area_shapes
    if points is None:
        raise InputError(f"{raster.label} needs coordinates for both the areas and the stations.")
    outlined = shapes is not None and bool((shapely.area(shapes) > 0).all())
    outlines = shapely.STRtree(shapes if outlined and shapes is not None else [])
    # A third coordinate keeps the points of different areas farther apart than any two cells.
    apart = 1e5 * outlined
    tree = KDTree(np.column_stack([points, apart * geography.area_of_point]))
    counts, total, remote = np.zeros(len(points)), 0.0, 0.0
    reach = max(_NEAR if geography.map_crs else np.inf, np.ptp(points, axis=0).max())
    with _opened(raster) as (file, grid):
        if (grid.crs is None) != (geography.map_crs is None):
            raise InputError(f"{raster.label} and the areas must both lie on a plane, or neither.")
        for rows, columns, people in _strips(raster, file):
            total += people.sum()
            xy = grid.convert(grid.position(rows + 0.5, columns + 0.5), geography.map_crs)
            cells = np.flatnonzero(np.isfinite(xy).all(axis=1))
            area = np.zeros(len(cells))
            if outlined:
                bounds = shapely.total_bounds(shapes)
                cells = np.flatnonzero(((xy >= bounds[:2]) & (xy <= bounds[2:])).all(axis=1))
                found, area = outlines.query(shapely.points(xy[cells]), "intersects")
                found, first = np.unique(found, return_index=True)  # once, even on a border
                cells, area = cells[found], area[first]
            km, nearest = tree.query(np.column_stack([xy[cells], apart * area]))
            counts += np.bincount(nearest, people[cells], len(points))
            remote += people[cells][km > reach].sum() * (not outlined)
    if total > 0 and counts.sum() <= remote * (1 + 1e-9):
        raise InputError(
            f"{raster.label} has nobody in or near the areas. Its centre is "
            f"{_distance(grid, geography):,.0f} km from the first. Check the file and demand.crs."
        )
    if remote:
        note(
            f"{raster.label}: {remote:,.6g} of {total:,.6g} live over {reach:,.0f} km from any "
            "area. Cut the raster to the study's region, or give outlines in demand.shapes."
        )
    if not outlined:
        note(f"{raster.label}: each cell is added to the nearest area, as areas have no outlines.")
    if (lost := total - counts.sum()) > 1e-9 * total:
        note(f"{raster.label}: left out {lost:,.6g} of {total:,.6g}, in cells outside every area.")
    return counts


def _distance(grid: _Grid, geography: Geography) -> float:
    centre = grid.convert(grid.position(grid.height / 2, grid.width / 2), DEGREES)[0]
    if geography.point_lonlat is None:
        return float(np.linalg.norm(centre - np.asarray(geography.point_xy)[0]))
    return pyproj.Geod(ellps="WGS84").inv(*centre, *geography.point_lonlat[0])[2] / 1000


def _block_side(grid: _Grid, spacing: float | None) -> int:
    if spacing is None:
        return math.ceil(math.sqrt(grid.height * grid.width / _DEFAULT_BLOCKS))
    return max(1, round(min(spacing / grid.cell_km, max(grid.height, grid.width))))


def _summed(strip: _Strip, side: int, width: int) -> Float[np.ndarray, "blocks 4"]:
    """For each block: its number, its count, and its count times its mean row and column."""
    rows, columns, counts = strip
    blocks, codes = np.unique(rows // side * width + columns // side, return_inverse=True)
    sums = (np.bincount(codes, counts * factor) for factor in (1, rows + 0.5, columns + 0.5))
    return np.column_stack([blocks, *sums])


@contextlib.contextmanager
def _opened(raster: Raster) -> Iterator[tuple[Any, _Grid]]:
    try:
        import rasterio.errors
    except ImportError:
        raise InputError(
            f"Reading {raster.label} needs rasterio. Install it with: pip install 'stjax[raster]'"
        ) from None
    try:
        with (
            warnings.catch_warnings(action="ignore"),  # a missing position is refused below
            plain_copy(raster.parts) as stem,
            rasterio.open(stem.with_suffix(".tif"), driver="GTiff") as file,
        ):
            if file.transform.is_identity or file.transform.is_degenerate:
                raise InputError(f"{raster.label} does not say where its cells lie on the ground.")
            if file.height * file.width > MAX_CELLS or file.width > _CELLS_AT_ONCE:
                raise InputError(
                    f"{raster.label} has too many cells. Cut it to the study's region."
                )
            own = file.crs.to_wkt() if file.crs else None
            name = (raster.crs or own) if raster.crs_overrides else (own or raster.crs)
            crs = coordinate_system(name, raster.label, "demand")
            grid = _Grid(crs, tuple(file.transform)[:6], file.height, file.width)
            if not grid.cell_km > 0:
                raise InputError(f"{raster.label} lies outside its system. Check demand.crs.")
            yield file, grid
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError):
        raise InputError(f"{raster.label} is damaged, and cannot be read as a GeoTIFF.") from None


def _strips(raster: Raster, file: Any) -> Iterator[_Strip]:
    """The sum of the chosen bands, a few rows at a time. Cells without data hold nobody."""
    bands, height = _bands(raster, file), _CELLS_AT_ONCE // file.width
    peaks = []
    for top in range(0, file.height, height):
        window = ((top, min(top + height, file.height)), (0, file.width))
        total = np.zeros((window[0][1] - top, file.width))
        for band in bands:
            stored = _cells(raster, file, band, window)
            counts = np.where(np.isnan(stored), 0, stored * file.scales[band] + file.offsets[band])
            top_value = np.fmax.reduce(stored, axis=None, initial=0)
            peaks += [top_value] * min(2, int((stored == top_value).sum()))
            peaks.append(stored.max(initial=0, where=stored < top_value))
            if (unfit := (counts < 0) | np.isinf(counts)).any():
                row, column = np.argwhere(unfit)[0]
                raise InputError(
                    f"{raster.label}, row {top + row + 1}, column {column + 1}: "
                    f"{stored[row, column]:.10g} is not a count. If it marks cells without data, "
                    "list it in demand.zero."
                )
            total += counts
        rows, columns = np.nonzero(total)
        yield _Strip(rows + top, columns, total[rows, columns])
    suspect = (
        "255" if file.dtypes[0] == "uint8" and 255 in peaks else suspect_value(np.array(peaks))
    )
    if suspect is not None and not suspect.endswith("0"):
        note(
            f"{raster.label}: its largest value, {suspect}, is read as a count. If it marks cells "
            f"without data, set demand.zero = [{suspect}]."
        )


def _cells(raster: Raster, file: Any, band: int, window: Any) -> Float[np.ndarray, "rows columns"]:
    """The stored values, and NaN where there is no data."""
    from rasterio.enums import MaskFlags

    # GDAL takes the fourth of four bands of bytes for transparency, but here it is a count.
    is_masked = MaskFlags.alpha not in file.mask_flag_enums[band]
    stored = np.ma.asarray(file.read(band + 1, window=window, masked=is_masked))
    words = (*raster.zero, str(file.nodatavals[band]))
    marks = np.array(
        [float(word) for word in words if re.fullmatch(r"-?[\d.]*\d(e[+-]?\d+)?", word)]
    )
    if stored.dtype.kind == "f":  # a mark is meant as the band would store it
        marks = marks.clip(np.finfo(stored.dtype).min, np.finfo(stored.dtype).max).astype(
            stored.dtype
        )
    values = np.ma.filled(stored.astype(float), np.nan)
    values[np.isin(values, marks)] = np.nan
    limit = np.iinfo(stored.dtype).max if stored.dtype in (np.int16, np.uint16) else np.nan
    if (untagged := is_largest_of_a_type(values) | (values == limit)).any():
        mark = f"{values[untagged][0]:.10g}"
        note(f"{raster.label}: {mark} is taken to mark cells without data, as no tag says so.")
    return np.where(untagged, np.nan, values)


def _bands(raster: Raster, file: Any) -> list[int]:
    """The bands that the type's `column` names, by description or by number, counted from 0."""
    if raster.bands is None and file.count == 1:
        return [0]
    names = [name or str(k) for k, name in enumerate(file.descriptions, start=1)]
    bands = []
    for name in raster.bands or (raster.kind,):
        found = [k for k, text in enumerate(names) if fold(text) == fold(name)]
        found = found or [k for k in range(file.count) if str(k + 1) == name]
        if len(found) != 1 or found[0] in bands:
            raise InputError(
                f"{raster.label} has the bands {listing(names)}. Name one, or a list of different "
                f"ones to add up, in types.{raster.kind}.column."
            )
        bands += found
    return bands
