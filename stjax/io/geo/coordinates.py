"""Where the rows of a table are: in two columns of coordinates, in one cell, or in its shapes."""

import contextlib
import dataclasses
import itertools
import json
import re
from typing import Any, NamedTuple

import numpy as np
import pyproj
import pyproj.exceptions
import shapely
from jaxtyping import Bool, Float, Shaped

from stjax.io.errors import InputError, gather, listing
from stjax.io.notes import cached, note
from stjax.io.sections import PLANE, PlacesSection
from stjax.io.tables.cells import (
    LATITUDES,
    LONGITUDES,
    WKT_NAMES,
    X_NAMES,
    Y_NAMES,
    as_text,
    fold,
    without_unit,
)
from stjax.io.tables.ids import Index
from stjax.io.tables.records import geojson_shape
from stjax.io.tables.table import Cells, InputTable, earlier_rows
from stjax.io.tables.values import COORDINATE, read_angles, read_numbers

DEGREES = "OGC:CRS84"

_SHAPE = re.compile(
    r"(?i)(?:SRID=(\d+);)?(?:MULTI|GEOMETRY)?(?:POINT|LINESTRING|POLYGON|COLLECTION) ?[ZM]* ?\("
    r'|\{ ?"(?:type|coordinates)"'
)
_DEEPEST = 20  # collections within collections; GEOS reads them recursively


@dataclasses.dataclass(frozen=True, eq=False)
class Geometry:
    """Where the rows of a table are, in the table's own coordinates."""

    table: InputTable
    rows: Shaped[np.ndarray, " places"]
    """The row of `table` that each place comes from."""
    anchors: Float[np.ndarray, "places 2"]
    """The point itself, or one inside the shape."""
    shapes: Shaped[np.ndarray, " places"] | None
    crs: pyproj.CRS | None
    """None on a bare plane."""
    crs_given: bool


class Location(NamedTuple):
    """Which part of a table holds its positions."""

    columns: tuple[int, ...] = ()
    """Either x and y, or one column that holds a whole position in each cell."""
    features: bool = False
    """Whether the positions are the shapes of a map file."""
    crs: str | None = None
    """The coordinate system that the config gives."""

    def lacking(self, table: InputTable) -> Bool[np.ndarray, " rows"] | None:
        """The features of a map file that have no shape."""
        return _absent(table.geometry) if self.features else None

    def off_the_globe(self, table: InputTable) -> Bool[np.ndarray, " rows"] | None:
        """The rows whose degrees are a mark for no position, such as 99.999999."""
        with contextlib.suppress(InputError):  # reported when the positions are read
            if (
                (geometry := _positions(table, self))
                and geometry.crs
                and geometry.crs.is_geographic
            ):
                return _off_the_globe(geometry.anchors)[1]
        return None


def find_location(table: InputTable, spec: PlacesSection) -> Location:
    """The columns that the config names, else the table's shapes, else the usual columns."""
    section = table.section
    if spec.geometry is not None:
        return Location((table.require(spec.geometry, f"{section}.geometry"),), crs=spec.crs)
    if spec.x is None and spec.y is None:
        if table.geometry is not None and not shapely.is_missing(table.geometry).all():
            return Location(features=True, crs=spec.crs)
        column = table.find(*WKT_NAMES)
        if column is not None and _holds_shapes(table, column):
            return Location((column,), crs=spec.crs)
    across, up = gather(
        lambda: table.choose(spec.x, X_NAMES, f"{section}.x"),
        lambda: table.choose(spec.y, Y_NAMES, f"{section}.y"),
    )
    if across is None and up is None:
        found = [k for k in range(len(table.header)) if _holds_shapes(table, k)]
        return Location(tuple(found) if len(found) == 1 else (), crs=spec.crs)
    if across is None or up is None:
        name, key = ("lon", "x") if across is None else ("lat", "y")
        raise table.missing(name, f"{section}.{key}")
    return Location((across, up), crs=spec.crs)


@cached(6)
def read_geometry(table: InputTable, location: Location) -> Geometry | None:
    """The position of each row, or None if the table gives none."""
    geometry = _positions(table, location)
    if geometry is not None and geometry.crs is not None:
        _check_range(table, geometry.anchors, geometry.crs, location.columns)
    return geometry


@cached(6)
def _positions(table: InputTable, location: Location) -> Geometry | None:
    columns, given, shapes = location.columns, location.crs, None
    anchors = np.empty((0, 2))
    if location.features:
        shapes, name = _valid_shapes(table, table.geometry), given or table.crs
        crs = coordinate_system(name, table.label, table.section)
    elif len(columns) == 1 and _holds_shapes(table, columns[0]):
        shapes, name = _read_shapes(table, columns[0], given)
        crs = coordinate_system(name, table.label, table.section)
    elif len(columns) == 1:
        crs = coordinate_system(given or DEGREES, table.label, table.section)
        anchors = _read_pairs(_in_two_columns(table, columns[0], crs), (0, 1), crs)
    elif columns:
        crs = _system_of_columns(table, columns[0], given)
        anchors = _read_pairs(table, columns, crs)
    else:
        return None
    if shapes is not None:
        anchors = shapely.get_coordinates(shapely.point_on_surface(shapes))
        shapes = None if (shapely.get_num_coordinates(shapes) == 1).all() else shapes
    return Geometry(table, np.arange(len(table)), anchors, shapes, crs, given is not None)


@cached(2)
def joined_shapes(table: InputTable, areas: Index, outlines: Index, whole: Geometry) -> Geometry:
    """For each row of `table`, the geometry of the row of `whole` that has its id."""

    def joined(ours: Index, theirs: Index) -> np.ndarray:
        return np.array([-1 if (row := theirs.get(text)) is None else row for text in ours.ids])

    rows, label = joined(areas, outlines), whole.table.label
    sides = [(index, *(index.others() if index.positional else ())) for index in (areas, outlines)]
    for pair in itertools.product(*sides):
        fits = all(pair[1].get(text) is not None for text in pair[0].ids)
        if fits and (joined(*pair) != rows).any():
            named = zip((areas, outlines), pair, strict=True)
            keys = " and ".join(f"{a.key} = {b.heading!r}" for a, b in named if a is not b)
            raise InputError(f"{table.label} and {label} must not be joined by row. Set {keys}.")
    hint = "" if outlines.positional else f" {outlines.key} names their column."
    table.refuse(rows < 0, None, lambda k: f"in {label}, {outlines.unknown(areas.ids[k])}{hint}")
    twin, ids = earlier_rows(rows), areas.ids
    table.refuse(
        twin >= 0, None, lambda k: f"{ids[k]!r} and {ids[twin[k]]!r} match the same shape."
    )
    if unused := len(outlines) - len(rows):
        note(f"{label}: left out {unused:,} shapes not in {table.label}.")
    shapes = None if whole.shapes is None else whole.shapes[rows]
    return dataclasses.replace(whole, rows=rows, anchors=whole.anchors[rows], shapes=shapes)


def no_coordinates(table: InputTable) -> InputError:
    key = table.section
    return InputError(
        f"{table.label} has no coordinates. Give it columns 'lon' and 'lat', name its own with "
        f"{key}.x and {key}.y, name one column of positions with {key}.geometry, or give a "
        "[spatial_cost.table]."
    )


def split_position(cell: object) -> tuple[str, str] | None:
    """The two coordinates in a cell such as `50.02, 10.01` or `High Street (50.02 10.01)`."""
    text = as_text(cell)[-200:]
    if bracketed := re.search(r"[(\[]([^(\[]*)[)\]]$", text):
        text = bracketed[1].strip()
    for separator in (" ?; ?", " ?, ", "(?<=[NSEW]),? ", " ", ","):
        if len(parts := re.split(separator, text)) == 2 and all(re.search(r"\d", p) for p in parts):
            # A lone comma between whole numbers is more likely to be a decimal mark.
            return (
                None
                if separator == "," and text.replace(",", "").isdecimal()
                else (parts[0], parts[1])
            )
    return None


def coordinate_system(name: str | None, label: str, section: str) -> pyproj.CRS | None:
    """The system with this name, or None for a bare plane."""
    if name is None:
        raise InputError(
            f"{label} does not say what its coordinates are. Set {section}.crs: "
            "'EPSG:4326' for degrees, another code such as 'EPSG:3857', or 'plane' for plain km."
        )
    if name == PLANE:
        return None
    try:
        crs = pyproj.CRS.from_user_input(f"EPSG:{name}" if name.isdecimal() else name)
    except pyproj.exceptions.CRSError:
        crs = None
    if crs is None or not (crs.is_geographic or crs.is_projected):
        raise InputError(
            f"{label}: {name[:80]!r} is not a known coordinate system of the ground. "
            f"Set {section}.crs to a code such as 'EPSG:4326', or to 'plane'."
        )
    return crs


def _system_of_columns(table: InputTable, across: int, given: str | None) -> pyproj.CRS | None:
    heading, section = fold(without_unit(table.header[across])), table.section
    if heading in LATITUDES:
        raise table.error(None, across, f"{section}.x is longitude: x and y are swapped.")
    if heading in LONGITUDES and given == PLANE:
        raise table.error(None, across, f"degrees are not a plane. Remove {section}.crs.")
    name = given or (DEGREES if heading in LONGITUDES else None)
    return coordinate_system(name, table.label, section)


def _read_pairs(table: InputTable, columns: tuple[int, ...], crs: pyproj.CRS | None) -> np.ndarray:
    def read(column: int, hemispheres: str) -> np.ndarray:
        if crs is not None and crs.is_geographic:
            return read_angles(table, column, hemispheres)
        return read_numbers(table, column, COORDINATE)

    return np.column_stack(gather(lambda: read(columns[0], "ew"), lambda: read(columns[1], "ns")))


def _in_two_columns(table: InputTable, column: int, crs: pyproj.CRS | None) -> InputTable:
    """A table of x and y from a column of pairs. In degrees, the latitude usually comes first."""
    pairs = [split_position(text) for text in table.texts(column)]
    fault = "is neither a shape in WKT nor a position such as '50.02, 10.01'."
    unread = np.array([pair is None for pair in pairs])
    table.refuse(unread, column, lambda k: f"{table.shown(k, column)} {fault} {table.skip_hint}")
    heading = table.header[column]
    x_first = crs is None or crs.is_projected or re.search("(lon|lng).*lat", fold(heading))
    halves = [Cells.of(half) for half in zip(*filter(None, pairs), strict=True)]
    return dataclasses.replace(
        table,
        header=[heading] * 2,
        columns=halves if x_first else halves[::-1],
        column_numbers=[table.number(column)] * 2,
    )


def _holds_shapes(table: InputTable, column: int) -> bool:
    return any(_SHAPE.match(str(cell)) for cell in table.columns[column].sample[:50])


def _read_shapes(table: InputTable, column: int, crs: str | None) -> tuple[np.ndarray, str | None]:
    """The shapes in a column of WKT or GeoJSON, and the name of their coordinate system."""
    texts = table.texts(column)
    shapes = np.array([_shape(text) for text in texts], object)
    fault = f"not a geometry in WKT. {table.skip_hint}"
    table.refuse(shapely.is_missing(shapes), column, lambda _: fault)
    shapes = _valid_shapes(table, shapes)
    codes = {found[1] if (found := _SHAPE.match(text)) else None for text in texts}
    if crs is None and len(codes) == 1:
        crs = codes.pop()
        corners = shapely.total_bounds(shapes).reshape(2, 2)
        # Coordinates on a plane tend to start near its origin, which on the globe is open sea.
        off_origin = np.abs(corners.mean(axis=0)).max() > max(5, 2 * np.ptp(corners, axis=0).max())
        if crs is None and off_origin and (np.abs(corners) <= [180, 90]).all():
            note(
                f"{table.label}: its shapes are taken as degrees. If not, set {table.section}.crs."
            )
            crs = DEGREES
    return shapes, crs


def _shape(text: str) -> Any:
    if text.startswith("{"):
        try:
            return geojson_shape(json.loads(text))
        except (ValueError, RecursionError):
            return None
    if text.upper().count("COLLECTION") > _DEEPEST:
        return None
    try:
        with np.errstate(all="ignore"):
            return shapely.from_wkt(re.sub(r"(?i)^SRID=\d+;", "", text), on_invalid="ignore")
    except NotImplementedError:  # a curved shape
        return None


def _absent(shapes: Any) -> Bool[np.ndarray, " rows"]:
    return shapely.is_missing(shapes) | shapely.is_empty(shapes)


def _valid_shapes(table: InputTable, shapes: Any) -> np.ndarray:
    table.refuse(_absent(shapes), None, lambda _: f"there is no geometry. {table.skip_hint}")
    vertices, owner = shapely.get_coordinates(shapes, return_index=True)
    endless = np.isin(np.arange(len(table)), owner[~np.isfinite(vertices).all(axis=1)])
    table.refuse(endless, None, lambda _: "a coordinate is not finite.")
    shapes = shapely.force_2d(shapes)
    if (invalid := ~shapely.is_valid(shapes)).any():
        shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure")
        first = table.place(int(invalid.argmax()))
        note(f"{first}: repaired an outline that crosses itself ({invalid.sum()} in all).")
    return shapes


def _check_range(
    table: InputTable, anchors: np.ndarray, crs: pyproj.CRS, columns: tuple[int, ...]
) -> None:
    x, y = np.abs(anchors).T
    if (origin := (x < 1e-6) & (y < 1e-6)).any():
        note(
            f"{table.place(int(origin.argmax()))}: the place is at (0, 0), as if it was not found "
            f"(in {table.row_word}s {listing(table.rows[origin])}). Check its coordinates, or "
            f"leave it out with {table.section}.exclude."
        )
    if not crs.is_geographic:
        if x.max() <= 180 and y.max() <= 90:
            raise InputError(
                f"{table.label}: the coordinates look like degrees, but {crs.name!r} is not in "
                f"degrees. Set {table.section}.crs = 'EPSG:4326'."
            )
        return

    off, marks = _off_the_globe(anchors)

    def fault(row: int) -> str:
        cause = f"If these are not degrees, set {table.section}.crs."
        if marks[row]:
            cause += f" It may also mark a missing position. {table.skip_hint}"
        elif x[row] <= 90 and y[row] <= 180:
            cause = "Latitude and longitude look swapped."
        lon, lat = anchors[row]
        return f"longitude {lon:.10g}, latitude {lat:.10g} is not on Earth. {cause}"

    table.refuse(off, columns[-1 if (y > 90).any() else 0] if columns else None, fault)


def _off_the_globe(anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions that are not on Earth, and those of them that no swap brings near the rest."""
    off = np.asarray((np.abs(anchors) > [360, 90]).any(axis=1))
    if off.all():
        return off, ~off
    low, high = anchors[~off].min(axis=0) - 10, anchors[~off].max(axis=0) + 10
    return off, off & ((anchors[:, ::-1] < low) | (anchors[:, ::-1] > high)).any(axis=1)
