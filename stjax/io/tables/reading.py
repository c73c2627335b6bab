"""Read the table that a config section names. Unchanged files are parsed only once."""

import collections
import hashlib
from collections.abc import Iterable
from pathlib import Path

from stjax.io.config import DATASET_PREFIX
from stjax.io.config.schema import Source
from stjax.io.errors import InputError
from stjax.io.tables import features, sheets
from stjax.io.tables.layout import tabulate
from stjax.io.tables.table import Table, fold
from stjax.io.text import decode, read_bytes

_KEPT_TABLES = 12  # two studies' worth
_LAYERS = {".gpkg": b"SQLite format 3", ".shp": b"\x00\x00\x27\x0a", ".zip": b"PK"}
_WORKBOOK_SIGNS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

_kept: collections.OrderedDict[object, Table] = collections.OrderedDict()


class Reader:
    """Reads the tables of one study, and remembers which they were."""

    def __init__(self, dataset_folder: Path | None = None) -> None:
        self.dataset_folder = dataset_folder
        self.tables: list[Table] = []

    def read(self, source: Source, section: str, expected: Iterable[str | None] = ()) -> Table:
        """`expected` are column names that the caller will look for, which reveal the header."""
        names = frozenset(fold(name) for name in expected if name)
        contents = {path: read_bytes(path) for path in self._paths(source, section)}
        hashes = {str(path): hashlib.sha256(data).hexdigest() for path, data in contents.items()}
        # Keyed on content, which no edit can slip past, and not on the numbers a sweep varies.
        options = source.model_dump(include={*Source.model_fields, "crs"})
        key = (section, names, repr(options), *hashes.items())
        if key not in _kept:
            _kept[key] = _parse(contents, source, section, names)
            _kept[key].hashes = hashes
            if len(_kept) > _KEPT_TABLES:
                _kept.popitem(last=False)
        _kept.move_to_end(key)
        self.tables.append(_kept[key])
        return _kept[key]

    def _paths(self, source: Source, section: str) -> list[Path]:
        if source.file is None:
            return []
        path = Path(source.file)
        if source.file.startswith(DATASET_PREFIX):
            if self.dataset_folder is None:
                raise InputError(f"{section}.file is {source.file!r}, which needs a [dataset].")
            path = self.dataset_folder / source.file.removeprefix(DATASET_PREFIX)
        if path.suffix.lower() == ".shp" and path.is_file():
            return [path, *features.shapefile_parts(path)]
        return [path]


def _parse(
    contents: dict[Path, bytes], source: Source, section: str, expected: frozenset[str]
) -> Table:
    if source.rows is not None:
        label = f"{section}.rows"
        return features.record_table(source.rows, label=label, section=section, options=source)
    path, data = next(iter(contents.items()))
    label, suffix = path.name, path.suffix.lower()
    if suffix in _LAYERS:
        # GDAL goes by content, and would open any of its hundred formats under these names.
        if not data.startswith(_LAYERS[suffix]):
            raise InputError(f"{label} is damaged, or is not the {suffix} file that its name says.")
        return features.layer_table(path, label=label, section=section, options=source)
    # Content decides the rest, since exports are often misnamed.
    if data.startswith(_WORKBOOK_SIGNS):
        rows, sheet = sheets.workbook_rows(data, label, source.sheet, expected)
        label = f"{label}, sheet {sheet!r}"
        return tabulate(rows, label=label, section=section, options=source, expected=expected)
    if data.startswith((b"\x1f\x8b", b"PAR1", b"%PDF", b"<")):
        raise InputError(
            f"{label} is not in a form that stjax reads: CSV, TSV, Excel, OpenDocument, GeoJSON, "
            "GeoPackage or shapefile."
        )
    text, notes = decode(data, label, source.encoding)
    if suffix in (".geojson", ".json") or text.lstrip().startswith("{"):
        table = features.geojson_table(text, label=label, section=section, options=source)
    else:
        rows, delimiter = sheets.delimited_rows(text, label, source.delimiter)
        table = tabulate(rows, label=label, section=section, options=source, expected=expected)
        table.delimiter = delimiter
    table.notes += notes
    return table
