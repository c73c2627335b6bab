"""The compilation cache stays within its size and mends itself."""

import os

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from stjax.cli import cache

pytestmark = pytest.mark.core  # the repair reads JAX's warnings and file names

SETTINGS = (
    "jax_compilation_cache_dir",
    "jax_compilation_cache_max_size",
    "jax_persistent_cache_min_compile_time_secs",
    "jax_persistent_cache_min_entry_size_bytes",
)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The commands' own cache folder, with the cache of the other tests set aside."""
    monkeypatch.setattr(cache.platformdirs, "user_cache_dir", lambda _: str(tmp_path))
    before = {name: getattr(jax.config, name) for name in SETTINGS}
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()
    (tmp_path / "compiled").mkdir()
    yield tmp_path / "compiled"
    for name, value in before.items():
        jax.config.update(name, value)
    reset_cache()


def run_a_program():
    def triple(x):  # a new function each time, so that JAX cannot find it in memory
        return 3 * x

    with cache.compilation_cache():
        assert jax.jit(triple)(np.float32(2)) == 6


def write(path, *, written, read):
    path.write_bytes(bytes(100))
    os.utime(path, (read, written))


@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_cut_off_entry_is_replaced_without_a_warning(folder, kept):
    run_a_program()
    [entry] = folder.glob("jit_triple-*")
    whole = entry.read_bytes()
    entry.write_bytes(whole[: int(kept * len(whole))])
    run_a_program()
    assert entry.stat().st_size > 0.9 * len(whole)
    written = entry.stat().st_mtime_ns
    run_a_program()
    assert entry.stat().st_mtime_ns == written


def test_the_least_recently_used_files_go_first(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 250)
    write(folder / "jit_old-1-cache", written=1, read=9)
    write(folder / "stjax-2", written=2, read=2)
    write(folder / "left-by-a-crash", written=3, read=3)
    write(folder / "jit_other-4-cache", written=4, read=4)
    write(folder / "stjax-5", written=5, read=1)
    with cache.compilation_cache():
        pass
    assert {path.name for path in folder.iterdir()} == {"jit_old-1-cache", "stjax-5"}


def test_a_folder_that_the_user_names_keeps_their_own_files(folder, tmp_path):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    jax.config.update("jax_compilation_cache_max_size", 150)
    for age, name in enumerate(["notes.txt", "stjax-1", "jit_f-2-cache", "jit_g-3-cache"]):
        write(tmp_path / name, written=age, read=age)
    with cache.compilation_cache():
        pass
    assert {path.name for path in tmp_path.iterdir()} == {"compiled", "notes.txt", "jit_g-3-cache"}


def test_a_cache_folder_that_cannot_be_made_does_not_stop_the_run(folder):
    folder.rmdir()
    folder.write_text("a file in the way")
    run_a_program()
    assert folder.read_text() == "a file in the way"
