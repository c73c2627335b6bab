"""Tables whose rows are records: those written in a config, and the features of GeoJSON."""

import dataclasses
import functools
import json
from typing import Any

import numpy as np

from stjax.io.errors import InputError
from stjax.io.notes import note
from stjax.io.sections import PLANE, Source
from stjax.io.tables.column import Cells
from stjax.io.tables.layout import require_cells_within_limit
from stjax.io.tables.table import Table

_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, OverflowError)


def record_table(records: list[dict[str, Any]], **fields: Any) -> Table:
    """A table of records, which need not all have the same keys."""
    header = list(dict.fromkeys(key for record in records for key in record))
    if not records:
        raise InputError(f"{fields['label']} is empty.")
    require_cells_within_limit(len(records) * len(header), fields["label"])
    columns = [Cells.of(record_cell(record.get(key)) for record in records) for key in header]
    return Table(header=header, columns=columns, rows=np.arange(1, len(records) + 1), **fields)


def record_cell(value: Any) -> Any:
    """A field of a record as a cell of a table."""
    if value is None or value != value:
        return ""
    if isinstance(value, list):
        return "; ".join(map(str, value))
    return str(value).strip() if isinstance(value, str | bool | dict | bytes) else value


def geojson_table(text: str, *, label: str, section: str, options: Source) -> Table:
    """Read here rather than by GDAL, so that a fault is traced to its feature."""
    try:
        document = json.loads(text, object_pairs_hook=functools.partial(_object, label))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{label}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg})."
        ) from None
    except InputError:
        raise
    except ValueError as error:  # a number of thousands of digits
        raise InputError(f"{label} is not valid JSON ({error}).") from None
    except RecursionError:
        raise InputError(f"{label} is nested too deeply to be GeoJSON.") from None
    if isinstance(document, dict) and document.get("type") == "Feature":
        document = {"features": [document]}
    if not isinstance(document, dict) or not isinstance(document.get("features"), list):
        raise InputError(f"{label} is not GeoJSON: it has no list of 'features'.")
    records, shapes, own_id = [], [], False
    for number, feature in enumerate(document["features"], start=1):
        try:
            outer = {"id": feature["id"]} if "id" in feature else {}
            properties = feature.get("properties") or {}
            has_id = any(key.strip().casefold() == "id" for key in properties)
            own_id |= has_id
            records.append(properties if has_id else outer | properties)
            geometry = feature.get("geometry")
            shapes.append(geojson_shape(geometry) if geometry else None)
        except _MALFORMED as error:
            raise InputError(f"{label}, feature {number}: not valid GeoJSON ({error}).") from None
    overridden = getattr(options, "crs", None) is not None
    table = record_table(
        records,
        label=label,
        section=section,
        options=options,
        row_word="feature",
        geometry=np.array(shapes, dtype=object),
        crs=None if overridden else _declared_crs(document, label, section),
    )
    if own_id or "id" not in table.header:
        return table
    return dataclasses.replace(table, feature_id=table.header.index("id"))


def geojson_shape(geometry: dict[str, Any]) -> Any:
    """GEOS is the faster reader; the other also takes open rings and numbers in quotes."""
    import shapely.errors
    import shapely.geometry

    try:
        fast = shapely.from_geojson(json.dumps(geometry), on_invalid="ignore")
        return shapely.geometry.shape(geometry) if fast is None else fast
    except (shapely.errors.ShapelyError, *_MALFORMED) as error:
        raise ValueError(error) from None


def _object(label: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        for key, value in pairs:
            if found[key] != value:
                raise InputError(f"{label}: an object gives {key!r} twice, with different values.")
    return found


def _declared_crs(document: dict[str, Any], label: str, section: str) -> str:
    """GeoJSON is in degrees, unless it follows the 2008 format and names another system."""
    member = document.get("crs", {})
    if member is None:
        note(
            f"{label} has a null 'crs', so its coordinates are taken as km on a plane. If they "
            f"are degrees, set {section}.crs = 'EPSG:4326'."
        )
        return PLANE
    if not member:
        return "OGC:CRS84"
    try:
        properties = member["properties"]
        return str(properties.get("name") or f"EPSG:{properties['code']}")
    except _MALFORMED:
        raise InputError(f"{label}: its 'crs' names no coordinate system. Set 'crs'.") from None
