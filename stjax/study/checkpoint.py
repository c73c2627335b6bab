"""A sweep's folder: what is being swept, a journal of finished points, and the table.

`sweep.json` is written once. `journal.jsonl` only grows, by one line for each finished point, so a
kill at any moment loses at most the line being written. Everything else is made from those two.

A line holds the values of its point, so the swept values may change from one run to the next. Lines
of earlier releases have only the point's number among the values that their `sweep.json` lists.
"""

import contextlib
import datetime as dt
import hashlib
import json
import math
import os
import tomllib
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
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
from stjax.report.sweeps import Publish
from stjax.study.config_file import dump_config
from stjax.study.study import Study, changed_inputs
from stjax.study.sweep_section import Range
from stjax.sweeps.points import Point, Value, list_points
from stjax.sweeps.table import Row

FORMAT, FORMAT_VERSION = "stjax-sweep", 1
MANIFEST, JOURNAL, TABLE, CONFIG = "sweep.json", "journal.jsonl", "sweep.csv", "config.toml"
_OUTPUTS = ".outputs"  # lists the files that were made from the table
_UNLISTED = ("sweep.png", "derivatives.png")  # those of the releases that kept no such list
_LOCK, _DRAFT, _VALUES = ".lock", ".partial", "_values"
# Wording may change while a sweep is paused, and each row says whether it has the policies.
_WITHOUT_EFFECT = {"format_version", "name", "description", "credits", "units", "compare_policies"}
_OF_POINTS = ("sweep.values", "sweep.mode", "sweep.average_over")
_ORDER = "the order of sweep.values"
_WAYS_OUT = "Use another --out, or --overwrite to discard the sweep that is there."


class Checkpoint:
    """The rows finished so far, by their places among `points`. Get one from `open_checkpoint`.

    `numbered` are the points that lines without values refer to.
    """

    def __init__(
        self, folder: Path, points: Sequence[Point], numbered: Sequence[Point] = ()
    ) -> None:
        self.folder, self._points = folder, points
        self.damaged = 0
        """Lines that failed their checksum. Their points are solved again."""
        path, stored = folder / JOURNAL, {}
        *lines, torn = (path.read_bytes() if path.exists() else b"").split(b"\n")
        for line in lines:
            match _decode(line):
                case {"point": int(), "_values": list(values), **row}:
                    stored[repr(values)] = row
                case {"point": int(index), **row} if 0 <= index < len(numbered):
                    stored[repr(_values_of(numbered[index]))] = row
                case _:
                    self.damaged += 1
        found = (stored.get(repr(_values_of(point))) for point in points if stored)
        self.rows: dict[int, Row] = {k: row for k, row in enumerate(found) if row is not None}
        if torn:
            os.truncate(path, path.stat().st_size - len(torn))

    def record(self, index: int, row: Row) -> None:
        """Add a row. It is on the disk when this returns."""
        with _saying_where(self.folder), (self.folder / JOURNAL).open("ab") as file:
            file.write(_encode({"point": index, _VALUES: _values_of(self._points[index]), **row}))
            file.flush()
            os.fsync(file.fileno())
        self.rows[index] = row

    def write_table(self, table: Mapping[str, np.ndarray]) -> None:
        """Replace `sweep.csv`."""
        _publish(self.folder, TABLE, lambda path: write_csv(pd.DataFrame(table), path))

    @contextlib.contextmanager
    def replacing_outputs(self) -> Iterator[Publish]:
        """Publish the files that are made from the table, and remove any that no longer are."""
        written: list[str] = []

        def publish(name: str, write: Callable[[Path], object]) -> Path:
            _publish(self.folder, name, write)
            written.append(name)
            return self.folder / name

        yield publish
        with _saying_where(self.folder):
            _remove_outputs(self.folder, keep=written)
            (self.folder / _OUTPUTS).write_text("\n".join(written), "utf-8")


def _remove_outputs(folder: Path, keep: Sequence[str]) -> None:
    listed = folder / _OUTPUTS
    names = listed.read_text("utf-8", "replace").split() if listed.exists() else _UNLISTED
    for path in folder.iterdir():
        if path.name in (*names, _OUTPUTS) and path.name not in keep:
            path.unlink()


@contextlib.contextmanager
def open_checkpoint(
    folder: Path, study: Study, points: Sequence[Point], *, overwrite: bool = False
) -> Iterator[Checkpoint]:
    """Start a sweep in `folder`, or resume one of the same study and keys, and hold its lock."""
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
            manifest = _describe(study, len(points))
            if (folder / MANIFEST).exists() and not overwrite:
                _refuse_changes(folder, stored := _read_manifest(folder), manifest)
                manifest = stored
            else:
                # Rows go first: a kill must not leave them under the next sweep's manifest.
                for name in (JOURNAL, TABLE, CONFIG):
                    (folder / name).unlink(missing_ok=True)
                _remove_outputs(folder, keep=())
                text = json.dumps(manifest, indent=2) + "\n"
                _publish(folder, MANIFEST, lambda path: path.write_text(text, "utf-8"))
            if _differs(folder / CONFIG, config := dump_config(study.config)):
                _publish(folder, CONFIG, lambda path: path.write_text(config, "utf-8"))
            checkpoint = Checkpoint(folder, points, _numbered(manifest["settings"]))
        yield checkpoint


def fingerprint(study: Study, points: Any) -> str:
    """A digest of everything that decides the rows, given something that decides the points."""
    return hashlib.sha256(json.dumps([_settings(study), study.inputs, points]).encode()).hexdigest()


def _differs(path: Path, config: str) -> bool:
    """Whether a stored config is missing, or asks for other rows or columns than this one."""
    try:
        old, new = tomllib.loads(path.read_text("utf-8")), tomllib.loads(config)
    except (FileNotFoundError, ValueError):
        return True
    asked = ({"compare_policies": False} | each for each in (old, new))
    return len({repr((each.get("sweep"), each["compare_policies"])) for each in asked}) > 1


def _values_of(point: Point) -> list[Value]:
    """A point as strict JSON, in which 3 and 3.0 are the same."""

    def plain(value: Value) -> Value:
        if not isinstance(value, float):
            return value
        return int(value) if value.is_integer() else value if math.isfinite(value) else str(value)

    return [plain(value) for value in point.values()]


def _numbered(settings: Mapping[str, Any]) -> list[Point]:
    """The points that the manifest of an earlier release lists. Later ones list none."""

    def axis(key: str) -> list[Any]:
        parts = {name: settings.get(f"{key}.{name}") for name in Range.model_fields}
        given = {name: value for name, value in parts.items() if value is not None}
        return settings.get(key) or Range(**given).expand()

    try:
        axes = {key: axis(f"sweep.values.{key}") for key in settings[_ORDER]}
        return list_points(axes, settings.get("sweep.mode", "grid"))
    except (TypeError, ValueError):
        return []


def _settings(study: Study) -> dict[str, Any]:
    # Without defaults, so that a key added by a later release does not count as a change.
    config = study.config.model_dump(exclude_defaults=True, by_alias=True, exclude=_WITHOUT_EFFECT)
    assert study.config.sweep is not None
    # These orders line the values up with their keys, and the types with the columns of a table.
    orders = {
        _ORDER: list(study.config.sweep.values),
        "the order of types": list(study.config.types),
    }
    return _apart_from_points(dict(_flatten(config))) | orders


def _apart_from_points(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if not key.startswith(_OF_POINTS)}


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
    before, after = _apart_from_points(old["settings"]), new["settings"]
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
    """A line of strict JSON, `[checksum, row]`. A number that is not finite is null."""
    finite = {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()
    }
    text = json.dumps(finite).encode()
    return b'["%08x", %s]\n' % (zlib.crc32(text), text)


def _decode(line: bytes) -> Any:
    head, _, text = line.rstrip(b"\r").removesuffix(b"]").partition(b", ")
    if not text or head != b'["%08x"' % zlib.crc32(text):
        return None
    return json.loads(
        text, object_hook=lambda row: {k: math.nan if v is None else v for k, v in row.items()}
    )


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
