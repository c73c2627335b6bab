"""Data sets that a config can name instead of bringing its own files."""

import dataclasses
import functools
import hashlib
import os
from pathlib import Path

from stjax.io.datasets import city, store, toronto
from stjax.io.sections import DatasetSection


@dataclasses.dataclass(frozen=True)
class Prepared:
    folder: Path
    """Holds the tables that a config names as `dataset:NAME`."""
    synthetic: bool
    credits: tuple[str, ...]
    sources: dict[str, str]
    """SHA-256 of each file that the tables were made from."""


def prepare(dataset: DatasetSection) -> Prepared:
    """Write the data set's tables to the user's cache, once for each process."""
    arguments = (
        dataset.name,
        dataset.seed,
        os.environ.get("STJAX_DATA") or None,
        store.cache_folder(),
    )
    if not _prepare(*arguments).folder.is_dir():  # the cache was cleared meanwhile
        _prepare.cache_clear()
    return _prepare(*arguments)


@functools.lru_cache(maxsize=256)
def _prepare(name: str, seed: int, local: str | None, cache: Path) -> Prepared:
    if name == "toronto":
        tables = toronto.tables(store.fetch(toronto.SOURCES, local, cache / "downloads"))
        credits, sources = toronto.CREDITS, {file.name: file.sha256 for file in toronto.SOURCES}
    else:
        tables, credits, sources = city.tables(seed), (), {}
    # Named by content, so that tables from another version of this code are never mistaken.
    digest = hashlib.sha256(repr(tables).encode()).hexdigest()
    folder = cache / "prepared" / f"{name}-{digest[:16]}"
    store.write_tables(folder, tables)
    return Prepared(folder, name == "synthetic-city", credits, sources)
