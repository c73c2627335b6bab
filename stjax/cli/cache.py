"""The commands' cache of compiled programs: where it is, how large it grows, and its repair."""

import contextlib
import glob
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs

MAX_BYTES = 2**30  # the programs of some hundreds of problem sizes

# JAX names an entry PROGRAM-HASH-cache, and stjax a traced program stjax-HASH.
_ENTRIES = ("*-cache", "stjax-*")
_FAILURE = r"Error (?:reading|writing) persistent compilation cache entry for '(.*?)'"


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Keep every program compiled in this block, however small, so that a later run compiles none.

    A cache that is damaged, full or read-only costs time, never the run.
    """
    config: Any = jax.config
    own = Path(platformdirs.user_cache_dir("stjax")) / "compiled"
    if not config.jax_compilation_cache_dir:
        with contextlib.suppress(OSError):
            # Cached programs are executed, so nobody else may write them.
            own.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(own, os.W_OK):
            yield
            return
        config.update("jax_compilation_cache_dir", str(own))
    config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    folder, limit = Path(config.jax_compilation_cache_dir), config.jax_compilation_cache_max_size
    try:
        with _repairing(folder):
            yield
    finally:
        # A folder that the user named may hold files of their own.
        _prune(folder, ("*",) if folder == own else _ENTRIES, limit if limit > 0 else MAX_BYTES)


@contextlib.contextmanager
def _repairing(folder: Path) -> Iterator[None]:
    """Delete an entry that JAX fails to read or write, since JAX never overwrites one.

    JAX's warning comes before it compiles, so the same run stores a sound entry. The warning names
    the program but not its hash, so that program's entries for other sizes go as well.
    """
    show = warnings.showwarning

    def repair(message: Warning | str, *details: Any, **more: Any) -> None:
        if failure := re.match(_FAILURE, str(message)):
            for path in folder.glob(f"{glob.escape(failure[1])}-*-cache"):
                _remove(path)
        else:
            show(message, *details, **more)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _FAILURE)
        warnings.showwarning = repair
        yield


def _prune(folder: Path, patterns: tuple[str, ...], limit: int) -> None:
    """Delete the least recently used files until the rest fit in `limit` bytes."""
    entries = []
    for path in {path for pattern in patterns for path in folder.glob(pattern)}:
        with contextlib.suppress(OSError):  # another run may be pruning too
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > limit:
            _remove(path)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
        # JAX keeps this file beside an entry if it was given a size limit of its own.
        path.with_name(f"{path.name.removesuffix('-cache')}-atime").unlink()
