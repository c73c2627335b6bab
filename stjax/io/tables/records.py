"""Tables of named and typed fields: GeoJSON, Parquet, and rows written in a config."""

import dataclasses
import functools
import io
import json
from typing import Any

import numpy as np
from jaxtyping import Float

from stjax.io.errors import InputError
from stjax.io.notes import note
from stjax.io.sections import PLANE, Source
from stjax.io.tables.layout import require_cells_within_limit
from stjax.io.tables.table import SAMPLE_ROWS, Cells, InputTable, Rows

_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, OverflowError)
_DENSER = 5  # so many more cells fit in memory as arrays than as Python objects


def record_table(records: list[dict[str, Any]], **fields: Any) -> InputTable:
    """A table of records, which need not all have the same keys."""
    header = list(dict.fromkeys(key for record in records for key in record))
    if not records:
        raise InputError(f"{fields['label']} is empty.")
    require_cells_within_limit(len(records) * len(header), fields["label"])
    columns = [Cells.of(record_cell(record.get(key)) for record in records) for key in header]
    return InputTable(header=header, columns=columns, rows=np.arange(1, len(records) + 1), **fields)


def record_cell(value: Any) -> Any:
    """A field of a record as a cell of a table."""
    if value is None or value != value:
        return ""
    if isinstance(value, list):
        return "; ".join(map(str, value))
    return str(value).strip() if isinstance(value, str | bool | dict | bytes) else value


def json_document(text: str, label: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=functools.partial(_object, label))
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


def geojson_table(document: Any, *, label: str, section: str, options: Source) -> InputTable:
    """Read here rather than by GDAL, so that a fault is traced to its feature."""
    if isinstance(document, dict) and document.get("type") == "Feature":
        document = {"features": [document]}
    if not isinstance(document, dict) or not isinstance(document.get("features"), list):
        raise InputError(
            f"{label} is not GeoJSON: it has no list of 'features'. Give other JSON, such as a "
            "routing service's answer, as CSV with the ids of its places: for travel, in the "
            "columns area, station and minutes."
        )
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


class _Field(Cells):
    """A column of a Parquet file, which becomes Python objects only if it is asked for."""

    def __init__(self, array: Any, sample: list[Any] | None = None) -> None:
        self._array = array
        self.sample = sample or [record_cell(cell) for cell in array[:SAMPLE_ROWS].to_pylist()]

    def __getitem__(self, row: int, /) -> Any:
        return record_cell(self._array[row].as_py())

    def encoded(self) -> tuple[Any, Rows]:
        return self._encoded

    @functools.cached_property
    def _encoded(self) -> tuple[Any, Rows]:
        if self._array.type.num_fields or self._array.null_count == len(self._array):
            return Cells.of(map(record_cell, self._array.to_pylist())).encoded()
        coded = self._array.dictionary_encode(null_encoding="encode")
        cells, codes = Cells.of(map(record_cell, coded.dictionary.to_pylist())).encoded()
        return cells, codes[coded.indices.to_numpy()]

    def floats(self, decimal: str) -> Float[np.ndarray, " rows"] | None:
        if not str(self._array.type).startswith(("int", "uint", "float", "double")):
            return None
        return self._array.to_numpy(zero_copy_only=False).astype(float)

    def take(self, rows: Rows) -> "_Field":
        return _Field(self._array.take(rows), list(self.sample))


def parquet_table(data: bytes, *, label: str, section: str, options: Source) -> InputTable:
    """A Parquet file, with its shapes if it is GeoParquet."""
    try:
        import pyarrow as pa
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f"Reading {label} needs pyarrow. Install it with: pip install 'stjax[parquet]'"
        ) from None
    import shapely.errors

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        size = file.metadata.num_rows * file.metadata.num_columns
        require_cells_within_limit(size // _DENSER, label)
        table, shapes, crs = file.read(), None, None
        if geo := json.loads((table.schema.metadata or {}).get(b"geo", "{}")):
            name = geo["primary_column"]
            if geo["columns"][name]["encoding"] != "WKB":
                raise InputError(f"{label} has its shapes in GeoArrow. Save them as WKB.")
            shapes = shapely.from_wkb(table[name].to_pylist(), on_invalid="fix")
            crs = geo["columns"][name].get("crs", "OGC:CRS84")
            table = table.drop_columns(list(geo["columns"]))
        plain = (
            column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
            for column in table.columns
        )
        columns = [_Field(column.combine_chunks()) for column in plain]
    except InputError:
        raise
    except (pa.ArrowException, OSError, shapely.errors.ShapelyError, *_MALFORMED) as error:
        raise InputError(f"{label} is damaged, and cannot be read as Parquet ({error}).") from None
    if not file.metadata.num_rows:
        raise InputError(f"{label} is empty.")
    return InputTable(
        label=label,
        section=section,
        options=options,
        header=table.column_names,
        columns=columns,
        rows=np.arange(1, file.metadata.num_rows + 1),
        row_word="record",
        geometry=shapes,
        crs=json.dumps(crs) if isinstance(crs, dict) else crs,
    )
