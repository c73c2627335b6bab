import errno
import os
from pathlib import Path

import pytest

from stjax.io.atomic import check_writable, staged_folder


@pytest.fixture
def earlier(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "old").write_text("old")
    return tmp_path / "out"


def contents(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*"))


def write(folder, guard=lambda: None):
    with staged_folder(folder, guard=guard) as stage:
        (stage / "new").write_text("new")


def refuse(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_the_folder_changes_only_at_the_end(earlier):
    with staged_folder(earlier, guard=lambda: None) as stage:
        (stage / "new").write_text("new")
        assert contents(earlier) == ["old"]
    assert contents(earlier.parent) == ["out", "out/new"]


def test_a_link_keeps_pointing_to_the_result(earlier):
    link = earlier.with_name("link")
    link.symlink_to(earlier)
    write(link)
    assert link.is_symlink()
    assert contents(earlier) == ["new"]


def test_an_interruption_leaves_the_earlier_folder(earlier):
    with pytest.raises(KeyboardInterrupt), staged_folder(earlier, guard=lambda: None) as stage:
        (stage / "new").write_text("new")
        raise KeyboardInterrupt
    assert contents(earlier.parent) == ["out", "out/old"]


def test_the_guard_has_the_last_word(earlier):
    with pytest.raises(ZeroDivisionError):
        write(earlier, guard=lambda: 1 / 0)
    assert contents(earlier.parent) == ["out", "out/old"]


def test_a_disk_found_full_on_flushing(earlier, monkeypatch):
    monkeypatch.setattr(os, "fsync", refuse)
    with pytest.raises(OSError, match="No space left") as caught:
        write(earlier)
    assert caught.value.filename == str(earlier)
    assert contents(earlier.parent) == ["out", "out/old"]


def test_a_failed_swap_puts_the_earlier_folder_back(earlier, monkeypatch):
    rename = Path.rename
    monkeypatch.setattr(
        Path, "rename", lambda old, new: refuse() if old.suffix == ".partial" else rename(old, new)
    )
    with pytest.raises(OSError, match="No space left"):
        write(earlier)
    assert contents(earlier.parent) == ["out", "out/old"]


def test_checking_leaves_nothing_behind(earlier):
    check_writable(earlier)
    with pytest.raises(OSError, match="cannot write the result"):
        check_writable(earlier / "old" / "inside")
    assert contents(earlier.parent) == ["out", "out/old"]
