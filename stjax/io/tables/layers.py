"""The map files that GDAL reads: GeoPackage, shapefile, FlatGeobuf, KML and TopoJSON."""

import contextlib
import dataclasses
import functools
import io
import json
import re
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any
from xml.etree import ElementTree

import numpy as np

from stjax.io.errors import InputError, Undecided
from stjax.io.sections import Source
from stjax.io.tables.layout import require_cells_within_limit
from stjax.io.tables.records import record_cell
from stjax.io.tables.table import Cells, InputTable
from stjax.io.tables.workbooks import require_unpacked_within_limit
from stjax.io.text import decode

SIGNS = {
    ".gpkg": b"SQLite format 3",
    ".shp": b"\x00\x00\x27\x0a",
    ".dbf": (b"\x03", b"\x83"),
    ".fgb": b"fgb",
    ".zip": b"PK",
}
"""How the files with each extension begin."""

_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_KML_DISPLAY = ("altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon")


def companions(path: Path) -> list[Path]:
    """The other files that hold part of this one's content, whatever the case of their names."""
    suffix = path.suffix.lower()
    if suffix not in (".shp", ".dbf", ".gpkg", ".tif", ".tiff") or not path.is_file():
        return []
    if suffix.startswith(".tif"):
        names = [f"{path.name}.aux.xml", f"{path.name}.msk"]
        names += [path.stem + world for world in (".tfw", f"{suffix}w", ".wld")]
        beside = {p.name.lower(): p for p in path.parent.iterdir()}
        return [beside[name.lower()] for name in names if name.lower() in beside]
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
    with plain_copy(parts) as stem:
        return _read(stem.with_suffix(suffix), encoding, label, section, options)


@contextlib.contextmanager
def plain_copy(parts: dict[str, bytes]) -> Iterator[Path]:
    """The stem of temporary files with these extensions, so that GDAL sees no others.

    It would also give meanings to characters such as ! in the user's own path.
    """
    with tempfile.TemporaryDirectory(prefix="stjax-") as folder:
        for part, data in parts.items():
            Path(folder, f"layer{part}").write_bytes(data)
        yield Path(folder, "layer")


def kml_table(data: bytes, *, label: str, section: str, options: Source) -> InputTable:
    """The placemarks in one folder of a KML or KMZ file."""
    if data.startswith(SIGNS[".zip"]):
        data = _unzipped(data, label, None, ".kml")[1][".kml"]
    text = re.sub(r"\A\s*(<\?xml.*?\?>)?", "", decode(data, label, options.encoding))
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{label} is not valid KML ({error}).") from None
    if root.tag.rpartition("}")[2] != "kml":
        raise InputError(f"{label} is not KML. Convert it to GeoJSON or CSV.")
    if root.find(".//{*}Placemark") is None:
        raise InputError(f"{label} has no placemark. Export the map itself, and not a link to it.")
    # GDAL would follow the address of a schema.
    text = re.sub(r"""(schemaUrl\s*=\s*(["']))(?:(?!\2)[^#])*#?""", r"\1#", text)
    with plain_copy({".kml": text.encode()}) as stem:
        return _read(stem.with_suffix(".kml"), None, label, section, options)


def topojson_table(document: Any, *, label: str, section: str, options: Source) -> InputTable:
    """One object of a topology, which is in degrees unless the config says otherwise."""
    members = {key: document[key] for key in ("transform", "arcs", "objects") if key in document}
    text = json.dumps({"type": "Topology"} | members)
    with plain_copy({".topojson": text.encode()}) as stem:
        table = _read(stem.with_suffix(".topojson"), None, label, section, options)
    return dataclasses.replace(table, crs="OGC:CRS84")


def _read(
    path: Path, encoding: str | None, label: str, section: str, options: Source
) -> InputTable:
    import pyogrio
    import pyogrio.errors
    import pyogrio.raw
    import shapely

    try:
        with warnings.catch_warnings(action="ignore"):  # about heights and measures, unused here
            source, layer = f"{'TopoJSON:' * (path.suffix == '.topojson')}{path}", None
            if path.suffix in (".gpkg", ".kml", ".topojson"):
                names = [name for name, _ in pyogrio.list_layers(source)]
                filled = [n for n in names if pyogrio.read_info(source, layer=n)["features"]]
                layer = _choose_layer(filled or names, label, options.layer)
            info = pyogrio.read_info(source, layer=layer, encoding=encoding)
            require_cells_within_limit(info["features"] * len(info["fields"]), label)
            read = functools.partial(
                pyogrio.raw.read, source, layer=layer, encoding=encoding, return_fids=True
            )
            meta, fids, geometry, fields = read(force_2d=True, datetime_as_string=True)
            columns = dict(zip(meta["fields"], fields, strict=True))
            for name, kind in zip(meta["fields"], meta["dtypes"], strict=True):
                if kind == "int64" and columns[name].dtype.kind == "f":  # a gap made them floats
                    known, quoted = ~np.isnan(columns[name]), name.replace('"', '""')
                    _, rows, _, (exact,) = read(columns=[name], where=f'"{quoted}" IS NOT NULL')
                    by_row = dict(zip(np.asarray(rows).tolist(), exact.tolist(), strict=True))
                    columns[name] = np.full(len(known), None)
                    columns[name][known] = [by_row[k] for k in np.asarray(fids)[known].tolist()]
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
    if path.suffix in (".kml", ".topojson"):  # their drivers add fields that the file lacks
        columns = {
            name: values
            for name, values in columns.items()
            if name not in _KML_DISPLAY and any(record_cell(v) != "" for v in values.tolist())
        }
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


def _unzipped(
    data: bytes, label: str, layer: str | None, suffix: str = ".shp"
) -> tuple[str, dict[str, bytes]]:
    """The name of the chosen shapefile in an archive, and its parts by extension."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            require_unpacked_within_limit(archive, label)
            members = {n: PurePosixPath(n) for n in archive.namelist() if "__MACOSX" not in n}
            shapefiles = {p.stem: p for p in members.values() if p.suffix.lower() == suffix}
            chosen = shapefiles[_choose_layer(list(shapefiles), label, layer)]
            return chosen.stem, {
                path.suffix.lower(): archive.read(name)
                for name, path in members.items()
                if (path.parent, path.stem) == (chosen.parent, chosen.stem)
                and path.suffix.lower() in (suffix, *_SHAPEFILE_PARTS)
            }
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise InputError(f"{label} cannot be unpacked: {error}") from None


def _choose_layer(names: list[str], label: str, layer: str | None) -> str:
    names = [name for name in names if name != "layer_styles"]  # QGIS keeps its styles there
    if not names:
        raise InputError(f"{label} holds no map layer. If it is an archive, unpack it first.")
    if layer in names or (layer is None and len(names) == 1):
        return layer or names[0]
    raise Undecided.of(label, "layer", names)
