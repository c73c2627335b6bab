"""The user's cache of downloaded and prepared files."""

import atexit
import functools
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import platformdirs

from stjax.io.atomic import staged_file
from stjax.io.errors import InputError
from stjax.io.text import read_bytes

_TIMEOUT = 20  # seconds of silence from the server


class RemoteFile(NamedTuple):
    name: str
    url: str
    sha256: str


def cache_folder() -> Path:
    """The per-user cache, or a temporary folder where the home folder is read-only."""
    folder = Path(platformdirs.user_cache_dir("stjax"))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return _temporary_folder()
    return folder if os.access(folder, os.W_OK) else _temporary_folder()


@functools.cache
def _temporary_folder() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="stjax-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def fetch(files: Sequence[RemoteFile], local: str | None, downloads: Path) -> list[bytes]:
    """The checked content of each file: from the folder `local` if given, else downloaded once."""
    if local is None:
        _download(files, downloads)
    folder = downloads if local is None else Path(local).expanduser()
    if absent := [file for file in files if not (folder / file.name).is_file()]:
        raise InputError(
            f"STJAX_DATA is {local}, which lacks {len(absent)} of the study's files. Unset it to "
            f"have them downloaded, or save them there yourself:{_shopping_list(absent)}"
        )
    contents = [read_bytes(folder / file.name) for file in files]
    for file, data in zip(files, contents, strict=True):
        if hashlib.sha256(data).hexdigest() != file.sha256:
            raise InputError(
                f"{folder / file.name} is not the expected file: its SHA-256 differs. "
                f"Fetch it again:{_shopping_list([file])}"
            )
    return contents


def _download(files: Sequence[RemoteFile], folder: Path) -> None:
    import pooch
    import requests

    for position, file in enumerate(files):
        downloader: Any = pooch.HTTPDownloader(timeout=_TIMEOUT)
        try:
            pooch.retrieve(
                file.url, f"sha256:{file.sha256}", file.name, folder, downloader=downloader
            )
        except (requests.RequestException, ValueError) as error:
            if isinstance(error, requests.HTTPError) and error.response is not None:
                cause = f"the server answered {error.response.status_code}"
            elif isinstance(error, requests.RequestException):
                cause = "the connection failed"
            else:
                cause = "what arrived has another SHA-256"
            raise InputError(
                f"Could not download {file.name}: {cause}. Save the files below in {folder}, or "
                "put all of the study's files in any folder and set STJAX_DATA to it:"
                f"{_shopping_list(files[position:])}"
            ) from error


def _shopping_list(files: Iterable[RemoteFile]) -> str:
    return "".join(f"\n  {f.name}\n    from {f.url}\n    SHA-256 {f.sha256}" for f in files)


def write_tables(folder: Path, tables: dict[str, str]) -> None:
    """Each file appears whole, so several processes may prepare the same folder at once."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in tables.items():
        path, data = folder / name, text.encode()
        if path.is_file() and path.read_bytes() == data:
            continue
        with staged_file(path) as draft:
            draft.write_bytes(data)
