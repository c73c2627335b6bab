"""Single cells as text, and the words that stand in a cell in place of a number."""

import re
import unicodedata

LONGITUDES = ("lon", "longitude", "lng", "long")
LATITUDES = ("lat", "latitude")
X_NAMES = (*LONGITUDES, "x", "easting")
Y_NAMES = (*LATITUDES, "y", "northing")
WKT_NAMES = ("geometry", "wkt", "geom")

MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "<null>", "<na>", "none")
"""What programs write where they have no value, in lower case."""

_SUPPRESSED = re.compile(r"[.…:*/x\-–—]+|[cdfs]|[(\[][a-z.*]{1,4}[)\]]|[<>≤≥]=? ?[\d.,]+|supp\w*")
_LONGEST_HEADING = 300


def as_text(cell: object) -> str:
    """A cell as trimmed text. A spreadsheet's 7.0 is the 7 that was typed."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    text = " ".join(str(cell).split())
    if not text.isprintable():
        text = re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", "", text).strip()
    return unicodedata.normalize("NFC", text)


def trim(cell: object) -> object:
    """A cell as a reader hands it on: text without padding, "" if empty, or a typed value."""
    if not isinstance(cell, str):
        return "" if cell is None else str(cell) if isinstance(cell, bool) else cell
    cell = cell.strip(" \t\n\u00a0\u202f\u200b\u200e\u200f\ufeff")
    # ="007" is how exports stop a spreadsheet from dropping leading zeros.
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def fold(name: object) -> str:
    """A heading without its case, accents, spaces and punctuation, but with `+`, `<` and `>`."""
    text = as_text(str(name)[:_LONGEST_HEADING] if isinstance(name, str) else name)
    return re.sub(r"[^\w+<>]|_", "", unicodedata.normalize("NFKD", text).casefold())


def without_unit(heading: object) -> str:
    """`Capacity` for `Capacity (per day)`."""
    text = as_text(heading[:_LONGEST_HEADING] if isinstance(heading, str) else heading)
    return re.sub(r"\s*(\(.*\)|\[.*\])$", "", text)


def is_suppressed(cell: object) -> bool:
    """Whether a cell is a mark that statistics offices put in place of a count, such as `<5`."""
    return bool(_SUPPRESSED.fullmatch(as_text(cell).casefold()))
