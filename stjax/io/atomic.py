"""Write a file or a folder so that it appears whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path


def check_writable(folder: Path) -> None:
    """Raise now the `OSError` that `staged_folder` would raise only after the work is done."""
    with _named_as(folder):
        _make_beside(folder).rmdir()


@contextmanager
def staged_folder(folder: Path, *, guard: Callable[[], None]) -> Iterator[Path]:
    """Yield an empty folder that replaces `folder` if the block succeeds, and else is removed.

    `guard` is called just before the swap, and raises if what is then at `folder` must stay.
    """
    with _named_as(folder):
        stage = _make_beside(folder)
        try:
            yield stage
            _flush(stage)
            guard()
            _swap(stage, folder.resolve())
        finally:
            shutil.rmtree(stage, ignore_errors=True)


@contextmanager
def staged_file(path: Path, *, drafts: Path | None = None) -> Iterator[Path]:
    """Yield a path whose file replaces `path` if the block succeeds, and else is removed.

    The draft has the same name as `path`, in a hidden folder beside it. A caller that holds a lock
    may name that folder in `drafts`, so that what a killed process left there is cleared next time.
    """
    stage = drafts or _make_beside(path)
    try:
        stage.mkdir(exist_ok=True)
        yield stage / path.name
        _flush(stage)
        (stage / path.name).replace(path)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


@contextmanager
def _named_as(folder: Path) -> Iterator[None]:
    """Report a failure under the name that the user chose, not the hidden one."""
    try:
        yield
    except OSError as error:
        reason = error.strerror or str(error)
        raise OSError(error.errno, f"cannot write the result: {reason}", str(folder)) from error


def _make_beside(folder: Path) -> Path:
    """A hidden sibling, since a rename is atomic only within one file system."""
    folder = folder.resolve()
    stage = folder.with_name(f".{folder.name[:40]}.{secrets.token_hex(4)}.partial")
    stage.mkdir(parents=True)
    return stage


def _flush(folder: Path) -> None:
    """Some file systems report a full disk only here."""
    for path in folder.rglob("*"):
        if path.is_file():
            with path.open("r+b") as file:
                os.fsync(file.fileno())


def _swap(stage: Path, folder: Path) -> None:
    if not folder.exists():
        stage.rename(folder)
        return
    shutil.copymode(folder, stage)
    earlier = stage.with_suffix(".earlier")
    try:
        folder.rename(earlier)
        stage.rename(folder)
    except BaseException:
        if not folder.exists():
            earlier.rename(folder)
        raise
    shutil.rmtree(earlier, ignore_errors=True)
