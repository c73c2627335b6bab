"""Read the table that a config section names. Unchanged files are parsed only once."""

import dataclasses
import functools
import hashlib
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

from stjax.io.errors import InputError
from stjax.io.notes import cached
from stjax.io.sections import DATASET_PREFIX, PlacesSection, ProfileSection, Source, as_tuple
from stjax.io.tables import delimited, layers, records
from stjax.io.tables.cells import fold
from stjax.io.tables.delimited import delimited_rows, find_delimiter
from stjax.io.tables.layout import tabulate
from stjax.io.tables.rows import filtered, with_blanks, with_joined_ids, without_totals
from stjax.io.tables.table import InputTable, Name
from stjax.io.tables.workbooks import workbook_rows
from stjax.io.text import decode, read_bytes

_WORKBOOK_SIGNS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_RASTER_SIGNS = (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+")
_OTHER_FORMATS = {
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd"): (
        "is compressed. Unpack it first"
    ),
    (b"%PDF", b"\x89PNG", b"\xff\xd8\xff"): "is a page or a picture. Get its table as CSV",
    (b"\x89HDF", b"CDF\x01", b"CDF\x02"): "is NetCDF or HDF. Convert it to GeoTIFF or CSV",
    (b"SQLite format 3",): "is a database. Name a GeoPackage *.gpkg, or export the table as CSV",
    (b"ARROW1", b"$FL2", b"$FL3", b"<stata", b"RDX"): "is a program's own file. Save it as CSV",
    (b"<", b"\xef\xbb\xbf<"): "is XML or HTML. Name KML *.kml; convert others to GeoJSON or CSV",
}


class Reader:
    """Reads the files of one study, and remembers which they were."""

    def __init__(self, dataset_folder: Path | None = None) -> None:
        self.dataset_folder = dataset_folder
        self.digests: dict[Path, str] = {}

    @property
    def inputs(self) -> dict[str, str]:
        """The SHA-256 of each file: by name, which survives a move, or by path if two clash."""
        names = [path.name for path in self.digests]
        return {p.name if names.count(p.name) == 1 else str(p): h for p, h in self.digests.items()}

    def content(self, path: Path) -> tuple[bytes, str]:
        """The bytes of a file and their SHA-256."""
        data = read_bytes(path)
        self.digests[path] = hashlib.sha256(data).hexdigest()
        return data, self.digests[path]

    def read(
        self, source: Source, section: str, expected: Iterable[Name | None] = ()
    ) -> InputTable:
        """The rows that `source` selects.

        `expected` are the column names that the caller will look for, which reveal the header.
        """
        # A column's number is no evidence: any row of data may hold a 1.
        named = (name for given in expected for name in as_tuple(given))
        names = frozenset(fold(n) for n in named if not (n.isdecimal() and len(n) < 4))
        contents = self._contents(source, section)
        # Keyed on content, which no edit can slip past, and not on the numbers that a sweep varies.
        options = source.model_dump(exclude={"shapes", "spacing", "total", "scale", "smoothing"})
        key = (section, names, repr(options), *((path, self.digests[path]) for path in contents))
        return _selected(key, contents, source, section, names - {""})

    def _contents(self, source: Source, section: str) -> dict[Path, bytes]:
        if source.file is None:
            return {}
        path = Path(source.file)
        if source.file.startswith(DATASET_PREFIX):
            if self.dataset_folder is None:
                raise InputError(f"{section}.file is {source.file!r}, which needs a [dataset].")
            path = self.dataset_folder / source.file.removeprefix(DATASET_PREFIX)
        return self.with_companions(path)

    def with_companions(self, path: Path) -> dict[Path, bytes]:
        """The bytes of a file, and then of those beside it that hold a part of its content."""
        contents = {path: self.content(path)[0]}
        return contents | {part: self.content(part)[0] for part in layers.companions(path)}


def is_raster(data: bytes) -> bool:
    return data.startswith(_RASTER_SIGNS)


@cached(12, key=lambda key, *_: key)  # two studies' worth
def _selected(
    key: Hashable, contents: dict[Path, bytes], source: Source, section: str, names: frozenset[str]
) -> InputTable:
    table = with_blanks(_parse(contents, source, section, names))
    # A table of pairs loses its totals later, when the ids that it may hold are known.
    if (
        isinstance(source, PlacesSection | ProfileSection)
        and table.row_word == "row"
        and source.file
    ):
        table = without_totals(table)
    return filtered(with_joined_ids(table))


def _parse(
    contents: dict[Path, bytes], source: Source, section: str, expected: frozenset[str]
) -> InputTable:
    if source.rows is not None:
        label = f"{section}.rows"
        return records.record_table(source.rows, label=label, section=section, options=source)
    path = next(iter(contents))
    label, suffix = path.name, path.suffix.lower()
    about: dict[str, Any] = {"label": label, "section": section, "options": source}
    if suffix in layers.SIGNS:
        return layers.layer_table(contents, **about)
    # Content decides the rest, since exports are often misnamed.
    data = contents.pop(path)  # taken out, so that a large file is not held twice over
    find_table = functools.partial(tabulate, section=section, options=source, expected=expected)
    if suffix in (".kml", ".kmz"):
        return layers.kml_table(data, **about)
    if data.startswith(b"PAR1"):
        return records.parquet_table(data, **about)
    if data.startswith(_WORKBOOK_SIGNS):
        rows, sheet = workbook_rows(data, label, source.sheet, expected)
        return find_table(rows, label=f"{label}, sheet {sheet!r}")
    if is_raster(data):
        raise InputError(f"{label} is a raster, not a table. Name it in types.NAME.raster.")
    for signs, advice in _OTHER_FORMATS.items():
        if data.startswith(signs):
            raise InputError(f"{label} is not in a form that stjax reads: it {advice}.")
    text = decode(data, label, source.encoding)
    del data
    if suffix in (".geojson", ".json", ".topojson") or text[:1000].lstrip().startswith("{"):
        document = records.json_document(text, label)
        is_topology = isinstance(document, dict) and document.get("type") == "Topology"
        return (layers.topojson_table if is_topology else records.geojson_table)(document, **about)
    delimiter, text = find_delimiter(text, source.delimiter)
    table = None
    if len(text) >= delimited.SMALLEST_FILE:
        data = (text if text.endswith("\n") else text + "\n").encode(errors="replace")
        del text
        table = delimited.bulk_table(
            data, label, delimiter, functools.partial(find_table, label=label)
        )
        text = data.decode() if table is None else ""
    if table is None:
        table = find_table(delimited_rows(text, label, delimiter), label=label)
    return dataclasses.replace(table, delimiter=delimiter)
