"""The result folder: what may be replaced, and how it is read back."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import pandas as pd

from stjax.io.errors import InputError, listing
from stjax.io.spreadsheets import read_csv
from stjax.io.versions import refuse_newer
from stjax.study.config import Config
from stjax.study.config_file import load_config

FORMAT = "stjax-result"
FORMAT_VERSION = 1
TEXT_COLUMNS = (
    *("area", "type", "station", "period", "policy", "quantity", "group", "status", "reason"),
    *("area_name", "type_name", "station_name", "swap_station", "scenario"),
)
"""The columns of result tables that hold ids and names, even where those look like numbers."""

_LEFT_BY_FILE_BROWSERS = (".DS_Store", "Thumbs.db", "desktop.ini")


@dataclass(frozen=True, eq=False)
class Result:
    """A folder written by `stjax run`.

    Attributes:
        folder: Where the result is.
        summary: The contents of `summary.json`.
        config: The config that was run, with its defaults filled in.
        tables: Each CSV file by its stem, read on first use, with ids and names as they were given.
        arrays: The solution's `eta`, `flow`, `schedule` and `prices`, and the `capacity`.

    Examples:
        >>> import contextlib, io
        >>> from stjax.cli import main
        >>> from stjax.io import load_result
        >>> with contextlib.redirect_stdout(io.StringIO()):
        ...     _ = main(["init", "study"])
        ...     _ = main(["run", "study/config.toml", "--out", "study/results"])
        >>> result = load_result("study/results")
        >>> result.tables["stations"]["station"].tolist()
        ['N', 'C', 'W', 'E']
    """

    folder: Path
    summary: dict[str, Any]
    config: Config
    tables: Mapping[str, pd.DataFrame]
    arrays: Mapping[str, np.ndarray]

    def __repr__(self) -> str:
        return f"Result({str(self.folder)!r}, tables={list(self.tables)})"


class _Tables(Mapping[str, pd.DataFrame]):
    def __init__(self, paths: list[Path]) -> None:
        self._paths = {path.stem: path for path in paths}
        self._read: dict[str, pd.DataFrame] = {}

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._read:
            try:
                self._read[name] = read_csv(self._paths[name], text=TEXT_COLUMNS)
            except ValueError as error:
                raise InputError(f"{self._paths[name]} is damaged: {error}") from None
        return self._read[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)


def load_result(folder: str | Path) -> Result:
    """Read a folder written by `stjax run`. The study's input files need not exist any more.

    Args:
        folder: The folder that was given to `--out`.

    Raises:
        InputError: If the folder is not a result, is damaged, or comes from a later release.

    Examples:
        This reads the folder that the example of `Result` writes.

        >>> from stjax.io import load_result
        >>> load_result("study/results").summary["converged"]
        True
    """
    folder = Path(folder).expanduser().absolute()
    summary = _read_summary(folder)
    if summary is None:
        raise InputError(f"{folder} is not a result of `stjax run`: it has no valid summary.json.")
    refuse_newer(folder, summary["format_version"], FORMAT_VERSION)
    tables = [folder / name for name in summary["files"] if name.endswith(".csv")]
    needed = [folder / "config.toml", folder / "arrays.npz", *tables]
    if missing := [path.name for path in needed if not path.is_file()]:
        raise InputError(f"The result in {folder} has lost {listing(missing)}.")
    try:
        with (folder / "arrays.npz").open("rb") as file:
            arrays = dict(np.load(file))
    except (ValueError, EOFError, BadZipFile):
        raise InputError(f"{folder / 'arrays.npz'} is damaged.") from None
    return Result(folder, summary, load_config(folder / "config.toml"), _Tables(tables), arrays)


def check_destination(
    folder: Path, *, overwrite: bool, command: str = "run", kind: str = FORMAT
) -> None:
    """Raise unless a command can write to `folder` and lose nothing but its own earlier result.

    `kind` is the format that the command names in its `summary.json`.
    """
    if not folder.exists():
        return
    if not folder.is_dir():
        raise InputError(f"{folder} is a file. Give --out a folder.")
    if Path.cwd().is_relative_to(folder.resolve()) or os.path.ismount(folder.resolve()):
        raise InputError(
            f"A result takes the place of its folder, and {folder} is the working folder, above "
            f"it or a mount point. Name a folder inside it, such as {folder / 'result'}."
        )
    present = [name for name in files_in(folder) if Path(name).name not in _LEFT_BY_FILE_BROWSERS]
    summary = _read_summary(folder, kind)
    if summary is None:
        if present or any(path.is_dir() for path in folder.iterdir()):
            raise InputError(
                f"{folder} is not empty and is not a result of `stjax {command}`, so it is never "
                "replaced. Give --out a new folder."
            )
    elif not overwrite:
        raise InputError(
            f"{folder} holds an earlier result. Add --overwrite (in Python, overwrite=True) to "
            "replace it, or give --out a new folder."
        )
    elif added := sorted(set(present) - set(summary["files"])):
        raise InputError(
            f"--overwrite would delete {listing(added)} from {folder}, which stjax did not write. "
            "Move them, or give --out a new folder."
        )


def files_in(folder: Path) -> list[str]:
    """The names, from `folder`, of all files and links below it."""
    paths = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path.relative_to(folder).as_posix() for path in paths)


def _read_summary(folder: Path, kind: str = FORMAT) -> dict[str, Any] | None:
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, RecursionError):
        return None
    match summary:
        case {"format_version": int(), "files": list(files)} if all(
            isinstance(name, str) for name in files
        ):
            return summary if summary.get("format") == kind else None
    return None
