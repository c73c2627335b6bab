"""A sweep's folder: what is being swept, a journal of finished points, and the table.

`sweep.json` is written once. `journal.jsonl` only grows, by one line for each finished point, so a
kill at any moment loses at most the line being written. Everything else is made from those two.
"""

import contextlib
import datetime as dt
import hashlib
import json
import math
import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pandas as pd

from stjax.io.atomic import staged_file
from stjax.io.errors import InputError
from stjax.io.sections import as_tuple
from stjax.io.spreadsheets import write_csv
from stjax.io.versions import refuse_newer
from stjax.study.config_file import dump_config
from stjax.study.study import Study, changed_inputs
from stjax.sweeps.table import Row

FORMAT, FORMAT_VERSION = "stjax-sweep", 1
MANIFEST, JOURNAL, TABLE, CONFIG = "sweep.json", "journal.jsonl", "sweep.csv", "config.toml"
FIGURES = ("sweep.png", "derivatives.png")
_LOCK, _DRAFT = ".lock", ".partial"
# Wording, and what only `stjax run` reads, may change while a sweep is paused.
_WITHOUT_EFFECT = {"format_version", "name", "description", "credits", "units", "compare_policies"}
_WAYS_OUT = "Use another --out, or --overwrite to discard the sweep that is there."


class Checkpoint:
    """The rows finished so far. Get one from `open_checkpoint`."""

    def __init__(self, folder: Path, count: int) -> None:
        self.folder = folder
        self.rows: dict[int, Row] = {}
        self.damaged = 0
        """Lines that failed their checksum. Their points are solved again."""
        path = folder / JOURNAL
        *lines, torn = (path.read_bytes() if path.exists() else b"").split(b"\n")
        for line in lines:
            match _decode(line):
                case {"point": int(index), **row} if 0 <= index < count:
                    self.rows.setdefault(index, row)
                case _:
                    self.damaged += 1
        if torn:
            os.truncate(path, path.stat().st_size - len(torn))

    def record(self, index: int, row: Row) -> None:
        """Add a row. It is on the disk when this returns."""
        with _saying_where(self.folder), (self.folder / JOURNAL).open("ab") as file:
            file.write(_encode({"point": index, **row}))
            file.flush()
            os.fsync(file.fileno())
        self.rows[index] = row

    def write_table(self, table: Mapping[str, np.ndarray]) -> None:
        """Replace `sweep.csv`."""
        self.publish(TABLE, lambda path: write_csv(pd.DataFrame(table), path))

    def publish(self, name: str, write: Callable[[Path], object]) -> None:
        """Replace a file by what `write` puts at the path it is given, or leave it as it was."""
        _publish(self.folder, name, write)


@contextlib.contextmanager
def open_checkpoint(
    folder: Path, study: Study, count: int, *, overwrite: bool = False
) -> Iterator[Checkpoint]:
    """Start a sweep of `count` points in `folder`, or resume the same one, and hold its lock."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out {folder} is a file, not a folder.")
    _refuse_foreign(folder)
    with contextlib.ExitStack() as stack:
        with _saying_where(folder):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(filelock.FileLock(folder / _LOCK, blocking=False))
            except filelock.Timeout:
                raise InputError(f"Another stjax sweep is writing to {folder}.") from None
            manifest = _describe(study, count)
            if (folder / MANIFEST).exists() and not overwrite:
                _refuse_changes(folder, _read_manifest(folder), manifest)
            else:
                # Rows go first: a kill must not leave them under the next sweep's manifest.
                for name in (JOURNAL, TABLE, *FIGURES, CONFIG):
                    (folder / name).unlink(missing_ok=True)
                text = json.dumps(manifest, indent=2) + "\n"
                _publish(folder, MANIFEST, lambda path: path.write_text(text, "utf-8"))
            if not (folder / CONFIG).exists():
                _publish(folder, CONFIG, lambda p: p.write_text(dump_config(study.config), "utf-8"))
            checkpoint = Checkpoint(folder, count)
        yield checkpoint


def fingerprint(study: Study) -> str:
    """A digest of everything that decides the rows."""
    return hashlib.sha256(json.dumps([_settings(study), study.inputs]).encode()).hexdigest()


def _settings(study: Study) -> dict[str, Any]:
    # Without defaults, so that a key added by a later release does not count as a change.
    config = study.config.model_dump(exclude_defaults=True, by_alias=True, exclude=_WITHOUT_EFFECT)
    assert study.config.sweep is not None
    # These orders number the points and line the types up with the columns of a table.
    orders = {"sweep.values": list(study.config.sweep.values), "types": list(study.config.types)}
    return dict(_flatten(config)) | {f"the order of {key}": order for key, order in orders.items()}


def _describe(study: Study, count: int) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "points": count,
        "settings": _settings(study),
        "inputs": study.inputs,
        "created": dt.datetime.now(dt.UTC).isoformat(timespec="seconds"),
        "versions": {package: version(package) for package in ("stjax", "jax", "jaxlib")},
    }


def _flatten(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted keys and JSON values. A file is known by its name, so that a study can be moved."""
    items = value.items() if isinstance(value, dict) else None
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        items = enumerate(value)
    if items:
        for name, item in items:
            yield from _flatten(item, f"{key}.{name}" if key else str(name))
    elif key.endswith(".file") and isinstance(value, str):
        yield key, Path(value).name
    elif key.startswith("types.") and key.endswith(".raster") and not isinstance(value, dict):
        yield key, [Path(name).name for name in as_tuple(value)]
    else:
        yield key, json.loads(json.dumps(value, default=str), parse_constant=str)


def _refuse_foreign(folder: Path) -> None:
    """Never write among someone else's files, with or without --overwrite."""
    if not folder.exists():
        return
    if (folder / MANIFEST).exists():
        _read_manifest(folder)
    elif others := sorted({path.name for path in folder.iterdir()} - {_LOCK, _DRAFT, ".DS_Store"}):
        raise InputError(f"{folder} holds {others[0]} and is not a sweep. Use another --out.")


def _read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except ValueError:
        manifest = None
    if isinstance(manifest, dict) and manifest.get("format") == FORMAT:
        refuse_newer(folder, manifest.get("format_version"), FORMAT_VERSION)
    match manifest:
        case {"format": "stjax-sweep", "format_version": 1, "settings": dict(), "inputs": dict()}:
            return manifest
    raise InputError(f"{folder / MANIFEST} is damaged or is not a sweep's. Use another --out.")


def _refuse_changes(folder: Path, old: dict[str, Any], new: dict[str, Any]) -> None:
    before, after = old["settings"], new["settings"]
    changes = [
        f"{key} was {_brief(before, key)} and is now {_brief(after, key)}"
        for key in before | after
        if before.get(key) != after.get(key)
    ] or [f"{name} has changed" for name in changed_inputs(old["inputs"], new["inputs"])]
    if changes:
        listed = "\n  ".join(changes[:5] + [f"and {len(changes) - 5} more"] * (len(changes) > 5))
        raise InputError(f"{folder} holds a different sweep:\n  {listed}\n{_WAYS_OUT}")


def _brief(settings: Mapping[str, Any], key: str) -> str:
    text = json.dumps(settings[key], ensure_ascii=False) if key in settings else "the default"
    return text if len(text) <= 60 else text[:59] + "…"


def _encode(row: Row) -> bytes:
    """A line of strict JSON, `[checksum, row]`. A number that is not finite is left out."""
    finite = {k: v for k, v in row.items() if not isinstance(v, float) or math.isfinite(v)}
    text = json.dumps(finite).encode()
    return b'["%08x", %s]\n' % (zlib.crc32(text), text)


def _decode(line: bytes) -> Any:
    head, _, text = line.rstrip(b"\r").removesuffix(b"]").partition(b", ")
    return json.loads(text) if text and head == b'["%08x"' % zlib.crc32(text) else None


def _publish(folder: Path, name: str, write: Callable[[Path], object]) -> None:
    with _saying_where(folder), staged_file(folder / name, drafts=folder / _DRAFT) as draft:
        write(draft)


@contextlib.contextmanager
def _saying_where(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.filename == str(folder) and error.__cause__:
            raise
        reason = (error.strerror or str(error)).rstrip(".")
        advice = "Finished points are kept; put this right and run the same command again."
        raise OSError(error.errno, f"cannot write: {reason}. {advice}", str(folder)) from error
