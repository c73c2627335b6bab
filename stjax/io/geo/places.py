"""The areas or stations of a table: their ids, names and geometry."""

import dataclasses
import functools

import numpy as np
import pyproj
import pyproj.exceptions
import shapely
from jaxtyping import Float, Shaped

from stjax.io.config import schema
from stjax.io.errors import InputError
from stjax.io.tables.ids import Index
from stjax.io.tables.table import LATITUDES, LONGITUDES, Table, fold, without_unit

PLANE = "plane"
_X = (*LONGITUDES, "x", "easting")
_Y = (*LATITUDES, "y", "northing")
_WKT = ("geometry", "wkt", "geom")


@dataclasses.dataclass(frozen=True, eq=False)
class Geometry:
    """Where the rows of a table are, in the table's own coordinates."""

    table: Table
    rows: Shaped[np.ndarray, " places"]
    """The row of `table` that each place comes from."""
    anchors: Float[np.ndarray, "places 2"]
    """The point itself, or one inside the shape."""
    shapes: Shaped[np.ndarray, " places"] | None
    crs: pyproj.CRS | None
    """None on a bare plane."""
    crs_given: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Places:
    table: Table
    noun: str
    ids: tuple[str, ...]
    names: tuple[str, ...]
    geometry: Geometry | None

    @functools.cached_property
    def index(self) -> Index:
        return Index(self.noun, self.ids, self.names)


def id_names(noun: str) -> tuple[str, ...]:
    """The usual headings of an id column, most telling first."""
    nouns = ("station", "site", "clinic") if noun == "station" else ("area", "zone", "district")
    return ("id", *(f"{n}_id" for n in nouns), "geoid", "code", *nouns)


def expected_columns(spec: schema.Places, noun: str) -> list[str | None]:
    return [spec.id, spec.name, spec.x, spec.y, "name", *id_names(noun), *_X, *_Y, *_WKT]


def read_places(table: Table, spec: schema.Places, noun: str) -> Places:
    return _read_places(table, noun, spec.id, spec.name, spec.x, spec.y, spec.crs)


@functools.lru_cache(maxsize=6)
def _read_places(
    table: Table,
    noun: str,
    id_key: str | None,
    name_key: str | None,
    x: str | None,
    y: str | None,
    crs: str | None,
) -> Places:
    name_column = table.choose(name_key, ("name", f"{noun}_name"), f"{table.section}.name")
    # In a map file, a column called "area" is a size.
    usual = [name for name in id_names(noun) if name != "area" or table.geometry is None]
    id_column = table.choose(id_key, usual, f"{table.section}.id")
    id_column = name_column if id_column is None else id_column
    if id_column is None:
        ids = [str(number) for number in range(1, len(table) + 1)]
        table.note(
            f"{table.label} has no id column, so each {noun} is known by its position, from 1. "
            f"{table.section}.id can name one."
        )
    else:
        ids = table.texts(id_column)
        first: dict[str, int] = {}
        for row, text in enumerate(ids):
            if first.setdefault(text, row) != row:
                earlier = f"{table.row_word} {table.rows[first[text]]}"
                raise table.error(row, id_column, f"duplicate id {text!r}, also on {earlier}.")
    names = ids if name_column is None else table.texts(name_column, required=False)
    names = tuple(name or text for name, text in zip(names, ids, strict=True))
    return Places(table, noun, tuple(ids), names, _read_geometry(table, x, y, crs))


@functools.lru_cache(maxsize=2)
def with_shapes(areas: Places, outlines: Places) -> Places:
    """`areas` with the geometry of the rows of `outlines` that have their ids."""
    if outlines.geometry is None:
        raise no_coordinates(outlines.table)
    rows = [outlines.index.get(text) for text in areas.ids]
    taken: dict[int, int] = {}
    for row, found in enumerate(rows):
        if found is None:
            fault = f"in {outlines.table.label}, {outlines.index.unknown(areas.ids[row])}"
            raise areas.table.error(row, None, fault)
        if taken.setdefault(found, row) != row:
            fault = f"{areas.ids[row]!r} and {areas.ids[taken[found]]!r} match the same shape."
            raise areas.table.error(row, None, fault)
    if unused := len(outlines.ids) - len(rows):
        outlines.table.note(
            f"{outlines.table.label}: left out {unused:,} shapes not in {areas.table.label}."
        )
    whole, kept = outlines.geometry, np.array(rows)
    shapes = None if whole.shapes is None else whole.shapes[kept]
    geometry = dataclasses.replace(whole, rows=kept, anchors=whole.anchors[kept], shapes=shapes)
    names = areas.names if areas.names != areas.ids else tuple(outlines.names[k] for k in kept)
    return dataclasses.replace(areas, names=names, geometry=geometry)


def no_coordinates(table: Table) -> InputError:
    return InputError(
        f"{table.label} has no coordinates. Give it columns 'lon' and 'lat', name its own with "
        f"{table.section}.x and {table.section}.y, or give a [spatial_cost.table]."
    )


def _read_geometry(
    table: Table, x: str | None, y: str | None, given_crs: str | None
) -> Geometry | None:
    section, shapes = table.section, None
    if x is None and y is None:
        shapes = table.geometry if table.geometry is not None else _wkt_shapes(table)
    if shapes is not None and not shapely.is_missing(shapes).all():
        crs = _coordinate_system(table, given_crs or table.crs)
        shapes = _valid_shapes(table, shapes)
        anchors = shapely.get_coordinates(shapely.point_on_surface(shapes))
        shapes = None if (shapely.get_num_coordinates(shapes) == 1).all() else shapes
        columns = (None, None)
    else:
        across, up = table.choose(x, _X, f"{section}.x"), table.choose(y, _Y, f"{section}.y")
        if across is None and up is None:
            return None
        if across is None or up is None:
            name, key = ("lon", "x") if across is None else ("lat", "y")
            raise table.missing(name, f"{section}.{key}")
        heading = fold(without_unit(table.header[across]))
        if heading in LATITUDES:
            raise table.error(None, across, f"{section}.x is longitude: x and y are swapped.")
        if heading in LONGITUDES and given_crs == PLANE:
            raise table.error(None, across, f"degrees are not a plane. Remove {section}.crs.")
        crs = _coordinate_system(
            table, given_crs or ("OGC:CRS84" if heading in LONGITUDES else None)
        )
        if crs is not None and crs.is_geographic:
            anchors = np.column_stack([table.angles(across, "ew"), table.angles(up, "ns")])
        else:
            anchors = np.column_stack([table.numbers(c, negative=True) for c in (across, up)])
        shapes, columns = None, (across, up)
    if crs is not None:
        _check_range(table, anchors, crs, columns)
    return Geometry(table, np.arange(len(table)), anchors, shapes, crs, given_crs is not None)


def _wkt_shapes(table: Table) -> np.ndarray | None:
    column = table.find(*_WKT)
    if column is None:
        return None
    shapes = shapely.from_wkt(np.array(table.texts(column), dtype=object), on_invalid="ignore")
    if (broken := shapely.is_missing(shapes)).any():
        raise table.error(int(broken.argmax()), column, "not a geometry in WKT.")
    return shapes


def _valid_shapes(table: Table, shapes: np.ndarray) -> np.ndarray:
    if (absent := shapely.is_missing(shapes) | shapely.is_empty(shapes)).any():
        raise table.error(int(absent.argmax()), None, "there is no geometry.")
    vertices, owner = shapely.get_coordinates(shapes, return_index=True)
    if not (finite := np.isfinite(vertices).all(axis=1)).all():
        raise table.error(int(owner[finite.argmin()]), None, "a coordinate is not finite.")
    shapes = shapely.force_2d(shapes)
    if (invalid := ~shapely.is_valid(shapes)).any():
        shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure")
        first = table.place(int(invalid.argmax()))
        table.note(f"{first}: repaired an outline that crosses itself ({invalid.sum()} in all).")
    return shapes


def _coordinate_system(table: Table, name: str | None) -> pyproj.CRS | None:
    if name is None:
        raise InputError(
            f"{table.label} does not say what its coordinates are. Set {table.section}.crs: "
            "'EPSG:4326' for degrees, another code such as 'EPSG:3857', or 'plane' for plain km."
        )
    if name == PLANE:
        return None
    try:
        crs = pyproj.CRS.from_user_input(int(name) if name.isdecimal() else name)
    except pyproj.exceptions.CRSError:
        crs = None
    if crs is None or not (crs.is_geographic or crs.is_projected):
        raise InputError(
            f"{table.label}: {name[:80]!r} is not a known coordinate system of the ground. "
            f"Set {table.section}.crs to a code such as 'EPSG:4326', or to 'plane'."
        )
    return crs


def _check_range(
    table: Table, anchors: np.ndarray, crs: pyproj.CRS, columns: tuple[int | None, int | None]
) -> None:
    x, y = np.abs(anchors).T
    if not crs.is_geographic:
        if x.max() <= 180 and y.max() <= 90:
            raise InputError(
                f"{table.label}: the coordinates look like degrees, but {crs.name!r} is not in "
                f"degrees. Set {table.section}.crs = 'EPSG:4326'."
            )
    elif (outside := (x > 360) | (y > 90)).any():
        row = int(outside.argmax())
        cause = (
            "Latitude and longitude look swapped."
            if x[row] <= 90 and y[row] <= 180
            else f"If these are not degrees, set {table.section}.crs."
        )
        fault = "longitude {:.10g}, latitude {:.10g} is not on Earth.".format(*anchors[row])
        raise table.error(row, columns[int(y[row] > 90)], f"{fault} {cause}")
