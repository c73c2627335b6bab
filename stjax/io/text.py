"""Bytes to text, for every file that a person may have saved."""

import codecs
import csv
import functools
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from stjax.io.errors import InputError, suggestion
from stjax.io.notes import note

MAX_FILE_BYTES = 256 * 2**20

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# A spreadsheet starts a cell where the text starts, and also after a semicolon, tab or line end if
# it splits the file at those. An apostrophe there keeps a formula from running. Apostrophes that
# are already there get one more, which makes the guard reversible. A signed number is harmless.
_CELL_START = r"(?:\A|(?<=[;\t\r\n]))"
_FORMULA = r"""(?='*[\t\r]|['"\s]*+(?:[=@＝＠＋－]|[+-](?!\d+(?:\.\d+)?\Z)))"""
guard = functools.partial(re.compile(_CELL_START + _FORMULA).sub, "'")
unguard = functools.partial(re.compile(_CELL_START + "'" + _FORMULA).sub, "")


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    """The content of a regular file, refused unread if it has more than `limit` bytes."""
    try:
        if not path.exists():
            beside = [p.name for p in path.parent.iterdir()] if path.parent.is_dir() else []
            raise InputError(f"{path}: no such file.{suggestion(path.name, beside)}")
        if not path.is_file():
            advice = " Export its layer as a GeoPackage." * (path.suffix.lower() == ".gdb")
            raise InputError(f"{path} is not a file.{advice}")
        size = path.stat().st_size
        if size > limit:
            raise InputError(
                f"{path} has {size / 2**20:,.1f} MiB, over the limit of {limit / 2**20:,.0f} MiB."
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def decode(data: bytes, label: str, encoding: str | None = None) -> str:
    """The text with plain line ends. A code page that had to be assumed is noted."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(data)
    try:
        text = data.decode(known or "utf-8")
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if known or not _looks_western(data):
            raise InputError(
                f"{label}, line {line}: the text is not {known or 'UTF-8'}. Save the file as "
                "UTF-8, or give a table's code page, as in encoding = 'cp1251'."
            ) from None
        text = data.decode("cp1252")
        word = next(re.finditer(r"[A-Za-z]{0,30}[^\x00-\x7f]\w{0,30}", text))[0]
        note(
            f"{label} is not UTF-8 and was read as Windows-1252, which gives {word!r} on line "
            f"{line}. If that is wrong, set 'encoding' or save the file as UTF-8."
        )
    except (LookupError, ValueError):
        raise InputError(
            f"{label}: unknown encoding {encoding!r}. Examples are 'utf-8' and 'cp1251'."
        ) from None
    # Old Windows tools end a file with Ctrl-Z, and interrupted ones pad it with zeros.
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise InputError(
            f"{label}, line {line}: a zero byte. The file is damaged or is not text. Save a table "
            "as CSV, and a map as GeoPackage."
        )
    if "\r" in text:
        text = text.replace("\r\n", "\n")  # far quicker than the pattern, on millions of lines
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A plain CSV table, for the input files that the package writes itself."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue()


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and separators in UTF-16 leave every other byte zero."""
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if abs(even - odd) <= min(len(data), 2000) / 8:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _looks_western(data: bytes) -> bool:
    """Western words have a stray accent. Other scripts, misread, are runs of them."""
    undefined_or_run = rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}"
    utf8_accent = rb"\xc3[\x80-\xbf]"
    return not re.search(undefined_or_run + b"|" + utf8_accent, data)
