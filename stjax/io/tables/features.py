"""GeoJSON, GeoPackage and shapefile, as tables with a geometry in each row."""

import functools
import json
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import shapely.errors
import shapely.geometry

from stjax.io.config.schema import Source
from stjax.io.errors import InputError, listing
from stjax.io.tables.layout import require_cells_within_limit
from stjax.io.tables.sheets import require_unpacked_within_limit
from stjax.io.tables.table import Table

_MALFORMED = (shapely.errors.ShapelyError, ValueError, TypeError, LookupError, AttributeError)


def record_table(records: list[dict[str, Any]], **fields: Any) -> Table:
    """A table of records, which need not all have the same keys."""
    header = list(dict.fromkeys(key for record in records for key in record))
    if not records:
        raise InputError(f"{fields['label']} is empty.")
    require_cells_within_limit(len(records) * len(header), fields["label"])
    columns: list[Any] = [[_cell(record.get(key)) for record in records] for key in header]
    return Table(header=header, columns=columns, rows=range(1, len(records) + 1), **fields)


def _cell(value: Any) -> Any:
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
    except RecursionError:
        raise InputError(f"{label} is nested too deeply to be GeoJSON.") from None
    if isinstance(document, dict) and document.get("type") == "Feature":
        document = {"features": [document]}
    if not isinstance(document, dict) or not isinstance(document.get("features"), list):
        raise InputError(f"{label} is not GeoJSON: it has no list of 'features'.")
    records, shapes = [], []
    for number, feature in enumerate(document["features"], start=1):
        try:
            outer = {"id": feature["id"]} if "id" in feature else {}
            properties = feature.get("properties") or {}
            has_id = any(key.strip().casefold() == "id" for key in properties)
            records.append(properties if has_id else outer | properties)
            geometry = feature.get("geometry")
            shapes.append(_shape(geometry) if geometry else None)
        except _MALFORMED as error:
            raise InputError(f"{label}, feature {number}: not valid GeoJSON ({error}).") from None
    overridden = getattr(options, "crs", None) is not None
    return record_table(
        records,
        label=label,
        section=section,
        options=options,
        row_word="feature",
        geometry=np.array(shapes, dtype=object),
        crs=None if overridden else _declared_crs(document.get("crs"), label),
    )


def _shape(geometry: dict[str, Any]) -> shapely.Geometry:
    """GEOS is the faster reader; the other also takes open rings and numbers in quotes."""
    fast = shapely.from_geojson(json.dumps(geometry), on_invalid="ignore")
    return shapely.geometry.shape(geometry) if fast is None else fast


def _object(label: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        for key, value in pairs:
            if found[key] != value:
                raise InputError(f"{label}: an object gives {key!r} twice, with different values.")
    return found


def _declared_crs(member: Any, label: str) -> str:
    """GeoJSON is in degrees, unless it follows the 2008 format and names another system."""
    if not member:
        return "OGC:CRS84"
    try:
        properties = member["properties"]
        return str(properties.get("name") or f"EPSG:{properties['code']}")
    except _MALFORMED:
        raise InputError(f"{label}: its 'crs' names no coordinate system. Set 'crs'.") from None


def shapefile_parts(path: Path) -> list[Path]:
    """The files that belong with a `.shp`, whatever the case of their extensions."""
    beside = {p.suffix.lower(): p for p in path.parent.iterdir() if p.stem == path.stem}
    for suffix in (".shx", ".dbf"):
        if suffix not in beside:
            raise InputError(f"{path} needs {path.stem}{suffix} in the same folder.")
    return [beside[suffix] for suffix in (".shx", ".dbf", ".prj", ".cpg") if suffix in beside]


def layer_table(path: Path, *, label: str, section: str, options: Source) -> Table:
    """One layer of a GeoPackage, a shapefile or a zipped shapefile."""
    import pyogrio
    import pyogrio.errors
    import pyogrio.raw

    try:
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as archive:
                require_unpacked_within_limit(archive, label)
                path = _zipped_shapefile(path, archive, label, options.layer)
            layer = None
        else:
            layer = _choose_layer([n for n, _ in pyogrio.list_layers(path)], label, options.layer)
        with warnings.catch_warnings(action="ignore"):  # about heights and measures, unused here
            info = pyogrio.read_info(path, layer=layer)
            require_cells_within_limit(info["features"] * len(info["fields"]), label)
            meta, fids, geometry, fields = pyogrio.raw.read(
                path,
                layer=layer,
                encoding=options.encoding if info["driver"] == "ESRI Shapefile" else None,
                force_2d=True,
                return_fids=True,
                datetime_as_string=True,
            )
    except (
        pyogrio.errors.DataSourceError,
        pyogrio.errors.DataLayerError,
        zipfile.BadZipFile,
        UnicodeError,
        LookupError,
    ) as error:
        raise InputError(f"{label} cannot be read as a map: {error}") from None
    assert fids is not None
    if not len(fids):
        raise InputError(f"{label} is empty.")
    columns = dict(zip(meta["fields"], fields, strict=True))
    if info.get("fid_column"):
        columns.setdefault(info["fid_column"], fids)
    return Table(
        label=label if options.layer is None else f"{label}, layer {options.layer!r}",
        section=section,
        options=options,
        header=list(columns),
        columns=[[_cell(value) for value in values.tolist()] for values in columns.values()],
        rows=range(1, len(fids) + 1),
        row_word="feature",
        geometry=None if geometry is None else shapely.from_wkb(geometry, on_invalid="fix"),
        crs=None if re.search("(?i)undefined", meta["crs"] or "undefined") else meta["crs"],
    )


def _zipped_shapefile(path: Path, archive: zipfile.ZipFile, label: str, layer: str | None) -> Any:
    members = [n for n in archive.namelist() if n.lower().endswith(".shp") and "__MACOSX" not in n]
    by_name = {Path(member).stem: member for member in members}
    return f"/vsizip/{path}/{by_name[_choose_layer(list(by_name), label, layer)]}"


def _choose_layer(names: list[str], label: str, layer: str | None) -> str:
    names = [name for name in names if name != "layer_styles"]  # QGIS keeps its styles there
    if not names:
        raise InputError(f"{label} holds no map layer.")
    if layer in names or (layer is None and len(names) == 1):
        return layer or names[0]
    raise InputError(f"{label} has the layers {listing(names)}. Choose one with 'layer'.")
