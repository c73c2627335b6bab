"""Numbers as people and spreadsheets spell them."""

import re
import unicodedata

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


def readings(text: str) -> dict[str, float]:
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
        whole, minutes, seconds = (float((part or "0").replace(",", ".")) for part in parts)
    except ValueError:
        return None
    side, minus = before + after, parts[0].startswith("-")
    if side not in ("", *hemispheres) or (side and minus) or max(minutes, seconds) >= 60:
        return None
    size = abs(whole) + minutes / 60 + seconds / 3600
    return -size if minus or side == hemispheres[1] else size
