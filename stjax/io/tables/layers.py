"""Tables whose fields are named and typed: map files, Parquet, and rows written in a config."""

import dataclasses
import functools
import io
import json
import re
import tempfile
import warnings
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from stjax.io.errors import InputError, listing
from stjax.io.notes import note
from stjax.io.sections import PLANE, Source
from stjax.io.tables.layout import require_cells_within_limit
from stjax.io.tables.table import Cells, InputTable
from stjax.io.tables.workbooks import require_unpacked_within_limit

_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, OverflowError)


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


def geojson_table(text: str, *, label: str, section: str, options: Source) -> InputTable:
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


SIGNS = {
    ".gpkg": b"SQLite format 3",
    ".shp": b"\x00\x00\x27\x0a",
    ".dbf": (b"\x03", b"\x83"),
    ".zip": b"PK",
}
"""How the files with each extension begin."""

_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")


def companions(path: Path) -> list[Path]:
    """The other files that hold part of this one's content, whatever the case of their names."""
    suffix = path.suffix.lower()
    if suffix not in (".shp", ".dbf", ".gpkg") or not path.is_file():
        return []
    if suffix == ".gpkg":  # edits stay in this log while the file is open in QGIS
        log = path.with_name(f"{path.name}-wal")
        return [log] if log.is_file() and log.stat().st_size else []
    beside = {p.suffix.lower(): p for p in path.parent.iterdir() if p.stem == path.stem}
    wanted = _SHAPEFILE_PARTS if suffix == ".shp" else (".cpg",)
    return [beside[part] for part in wanted if part in beside]


def layer_table(
    contents: dict[Path, bytes], *, label: str, section: str, options: Source
) -> InputTable:
    """One layer of the first file in `contents`. The rest are its companions."""
    parts = {path.suffix.lower(): data for path, data in contents.items()}
    suffix, stem = next(iter(parts)), next(iter(contents)).stem
    if suffix == ".zip" and parts[suffix].startswith(SIGNS[suffix]):
        stem, parts = _unzipped(parts[suffix], label, options.layer)
        suffix = ".shp"
    # GDAL goes by content, and would open any of its hundred formats under these names.
    if not parts[suffix].startswith(SIGNS[suffix]):
        raise InputError(f"{label} is damaged, or is not the {suffix} file that its name says.")
    if suffix == ".shp" and (absent := [s for s in (".shx", ".dbf") if s not in parts]):
        raise InputError(f"{label} needs {stem}{absent[0]} in the same folder.")
    encoding = None
    if ".dbf" in parts:
        encoding = options.encoding or (None if ".cpg" in parts else _unmarked_utf8(parts[".dbf"]))
    # A copy under a plain name, since GDAL gives meanings to characters such as ! in a path.
    with tempfile.TemporaryDirectory(prefix="stjax-") as folder:
        for part, data in parts.items():
            Path(folder, f"layer{part}").write_bytes(data)
        return _read(Path(folder, f"layer{suffix}"), encoding, label, section, options)


def _read(
    path: Path, encoding: str | None, label: str, section: str, options: Source
) -> InputTable:
    import pyogrio
    import pyogrio.errors
    import pyogrio.raw
    import shapely

    try:
        with warnings.catch_warnings(action="ignore"):  # about heights and measures, unused here
            layer = None
            if path.suffix == ".gpkg":
                names = [name for name, _ in pyogrio.list_layers(path)]
                layer = _choose_layer(names, label, options.layer)
            info = pyogrio.read_info(path, layer=layer, encoding=encoding)
            require_cells_within_limit(info["features"] * len(info["fields"]), label)
            meta, fids, geometry, fields = pyogrio.raw.read(
                path,
                layer=layer,
                encoding=encoding,
                force_2d=True,
                return_fids=True,
                datetime_as_string=True,
            )
    except (
        pyogrio.errors.DataSourceError,
        pyogrio.errors.DataLayerError,
        UnicodeError,
        LookupError,
    ) as error:
        cause = str(error).replace(str(path), label)
        raise InputError(f"{label} cannot be read as a map: {cause}") from None
    assert fids is not None
    if not len(fids):
        raise InputError(f"{label} is empty.")
    columns = dict(zip(meta["fields"], fields, strict=True))
    if numbered := bool(info.get("fid_column")) and info["fid_column"] not in columns:
        columns[info["fid_column"]] = fids
    return InputTable(
        label=label if options.layer is None else f"{label}, layer {options.layer!r}",
        section=section,
        options=options,
        header=list(columns),
        columns=[Cells.of(map(record_cell, values.tolist())) for values in columns.values()],
        rows=np.arange(1, len(fids) + 1),
        row_word="feature",
        feature_id=len(columns) - 1 if numbered else None,
        geometry=None if geometry is None else shapely.from_wkb(geometry, on_invalid="fix"),
        crs=None if re.search("(?i)undefined", meta["crs"] or "undefined") else meta["crs"],
    )


def _unmarked_utf8(dbf: bytes) -> str | None:
    """Text in another code page is hardly ever valid UTF-8 by chance."""
    records = int.from_bytes(dbf[8:10], "little")
    names = [dbf[k : k + 11].partition(b"\0")[0] for k in range(32, records - 1, 32)]
    try:
        return None if b" ".join([*names, dbf[records:]]).decode().isascii() else "UTF-8"
    except UnicodeError:
        return None


def _unzipped(data: bytes, label: str, layer: str | None) -> tuple[str, dict[str, bytes]]:
    """The name of the chosen shapefile in an archive, and its parts by extension."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            require_unpacked_within_limit(archive, label)
            members = {n: PurePosixPath(n) for n in archive.namelist() if "__MACOSX" not in n}
            shapefiles = {p.stem: p for p in members.values() if p.suffix.lower() == ".shp"}
            chosen = shapefiles[_choose_layer(list(shapefiles), label, layer)]
            return chosen.stem, {
                path.suffix.lower(): archive.read(name)
                for name, path in members.items()
                if (path.parent, path.stem) == (chosen.parent, chosen.stem)
                and path.suffix.lower() in (".shp", *_SHAPEFILE_PARTS)
            }
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise InputError(f"{label} cannot be unpacked: {error}") from None


def _choose_layer(names: list[str], label: str, layer: str | None) -> str:
    names = [name for name in names if name != "layer_styles"]  # QGIS keeps its styles there
    if not names:
        raise InputError(f"{label} holds no map layer.")
    if layer in names or (layer is None and len(names) == 1):
        return layer or names[0]
    raise InputError(f"{label} has the layers {listing(names)}. Choose one with 'layer'.")
