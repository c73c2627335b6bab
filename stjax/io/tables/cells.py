"""Single cells as text and as numbers, as people and spreadsheets spell them."""

import re
import unicodedata

LONGITUDES = ("lon", "longitude", "lng", "long")
LATITUDES = ("lat", "latitude")
X_NAMES = (*LONGITUDES, "x", "easting")
Y_NAMES = (*LATITUDES, "y", "northing")
WKT_NAMES = ("geometry", "wkt", "geom")
ROW_NUMBERS = re.compile(r"[fo]id|objectid\d?|ogcfid|index|row(id|no|number)?|unnamed0|")
"""The folded headings under which programs number their rows."""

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


_SPACE = r"[ '’_]"


def _grammar(decimal: str, grouping: str) -> re.Pattern[str]:
    # Groups of three, or India's groups of two before a last group of three.
    grouped = "|".join(
        rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+|[1-9]\d?(?:{mark}\d\d)+{mark}\d{{3}}"
        for mark in (_SPACE, re.escape(grouping))
    )
    point = re.escape(decimal)
    return re.compile(rf"(?:(?:{grouped}|\d+)(?:{point}\d*)?|{point}\d+)(?:e[+-]?\d+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_DRESSED = re.compile(r"([+-]?)[$€£¥₹]? ?([+-]?)(.*?) ?[$€£¥₹]?(%?)", re.DOTALL)
_UNAMBIGUOUS = re.compile(r"[0-9]+(\.(?![0-9]{3}\Z)[0-9]+)?")
_INFINITE = ("inf", "infinity", "∞")
_LONGEST = 100  # characters; the patterns would be slow on a polygon's worth of digits


def _plain(text: str) -> str:
    """ASCII digits and spaces, with any minus sign in front."""
    # Only these are normalised: NFKC would also turn 10² into 102.
    text = re.sub(r"[\s\uff00-\uffef]", lambda m: unicodedata.normalize("NFKC", m[0]), text)
    text = text.strip().lower().replace("−", "-").replace("–", "-")
    negative = re.fullmatch(r"\((.+)\)|(.+)-", text)
    return f"-{negative[1] or negative[2]}" if negative else text


def number_readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark that can spell it.

    `1,5` has one reading and so proves the mark, `1,500` has two that differ, and `n/a` has none.
    """
    if len(text) > _LONGEST:
        return {}
    if match := _UNAMBIGUOUS.fullmatch(text):  # the usual case, and far quicker
        return dict.fromkeys("." if match[1] else ".,", float(text))
    text = _plain(text)
    dressed = _DRESSED.fullmatch(text)
    assert dressed is not None  # every part of the pattern is optional
    before, after, digits, percent = dressed.groups()
    sign = before + after
    if len(sign) > 1:
        return {}
    divisor = (-1 if sign == "-" else 1) * (100 if percent else 1)
    if digits in _INFINITE:
        return dict.fromkeys(_GRAMMARS, float("inf") / divisor)
    return {
        mark: float(re.sub(rf"[^\de+\-{mark}]", "", digits).replace(",", ".")) / divisor
        for mark, grammar in _GRAMMARS.items()
        if grammar.fullmatch(digits)
    }


_ANGLE = re.compile(
    r"([nsew]?)\s*(-?[\d.,]+)\s*[°º]?\s*"
    r"(?:([\d.,]+)\s*['′’]\s*)?(?:([\d.,]+)\s*(?:\"|″|”|'')\s*)?([nsew]?)"
)


def degrees(text: str, hemispheres: str) -> float | None:
    """An angle such as `43,651`, `79.38° W` or `43°39'04"N`; `hemispheres` is "ns" or "ew".

    An angle has no thousands, so either mark is a decimal one.
    """
    match = _ANGLE.fullmatch(_plain(text).removeprefix("+")) if len(text) <= _LONGEST else None
    if match is None:
        return None
    before, *parts, after = match.groups()
    try:
        whole, arcmin, arcsec = (float((part or "0").replace(",", ".")) for part in parts)
    except ValueError:
        return None
    side, minus = before + after, parts[0].startswith("-")
    if side not in ("", *hemispheres) or (side and minus) or max(arcmin, arcsec) >= 60:
        return None
    size = abs(whole) + arcmin / 60 + arcsec / 3600
    return -size if minus or side == hemispheres[1] else size


_DURATION = re.compile(
    r"(?:p?(?P<d>N) ?d(?:ays?)?,? ?)?(?:(?P<clock>\d+:[0-5]\d:[0-5]\d(?:\.\d+)?)|(?:p?t)?"
    r"(?:(?P<h>N) ?h(?:ou)?r?s?\.?,? ?)?(?:(?P<m>N) ?m(?:in(?:ute)?s?)?\.?,? ?)?"
    r"(?:(?P<s>N) ?s(?:ec(?:ond)?s?)?\.?)?)".replace("N", r"\d+(?:[.,](?!\d{3}\b)\d+)?")
)


def minutes(text: str) -> float | None:
    """A length of time such as `00:12:30`, `12 mins` or `1 h 5 min`, in lower case.

    `12:30` could be hours or minutes, and `12 m` could be metres, so neither is read.
    """
    match = _DURATION.fullmatch(text) if len(text) <= _LONGEST else None
    if match is None or not match.lastgroup or re.fullmatch(r"[\d.,]+ ?m\W*", text):
        return None
    parts = [match["d"], *(match["clock"].split(":") if match["clock"] else match.group(*"hms"))]
    d, h, m, s = (float((part or "0").replace(",", ".")) for part in parts)
    return 1440 * d + 60 * h + m + s / 60
