"""Numbers and terms as people read them, in the report and on the terminal alike."""

import datetime as dt
import math
from collections.abc import Iterable, Mapping
from typing import Any

MISSING = "–"
_FINER = {"weeks": (7, "days"), "days": (24, "hours"), "hours": (60, "minutes"), "km": (1000, "m")}
_SINGULAR = {f"{unit}s": unit for unit in ("minute", "hour", "day", "week", "mile")}


def number(value: float | None) -> str:
    """Four significant digits, or more to keep every digit before the point."""
    if value is None or not math.isfinite(value):
        return MISSING
    return f"{value:,.0f}" if 1000 <= round(abs(value), 1) < 1e15 else f"{value + 0.0:.4g}"


def rough(value: float | None) -> str:
    """For a sentence: one decimal below 100, and two digits below 1, down to thousandths."""
    if value is None or not math.isfinite(value):
        return MISSING
    return number(round(value, sum(abs(value) < limit for limit in (100, 1, 0.1))))


def measure(value: float | None, unit: str) -> str:
    """A `rough` number with its unit, given in the plural, or with a finer unit if below 1."""
    while value is not None and 5e-4 <= abs(value) < 1 and unit in _FINER:
        value, unit = float(f"{value * _FINER[unit][0]:.2g}"), _FINER[unit][1]
    text = rough(value)
    return (
        text if text == MISSING else f"{text} {_SINGULAR.get(unit, unit) if text == '1' else unit}"
    )


def series(items: Iterable[str], most: int = 5) -> str:
    """As in "A, B and C", with only a count of those past the first `most`."""
    items = list(items)
    if len(items) > most + 1:
        items[most:] = [f"{len(items) - most:,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def contrast(one: Mapping[str, Any], other: Mapping[str, Any], units: Mapping[str, str]) -> str:
    """What sets `one` plan apart from the `other`, as in "a mean trip 2 km shorter", or nothing.

    Each has its `demand`, `served`, `travel_mean` and `waiting_mean`. The `units` are those of
    `mass`, `travel` and `waiting`.
    """
    more = one["served"] - other["served"]
    count = amount(abs(more), 10 * other["demand"])
    parts = [f"{count} {'more' if more > 0 else 'fewer'} {units['mass']} served"] * (count != "0")
    for kind, noun in (("travel", "trip"), ("waiting", "wait")):
        now, before = one[f"{kind}_mean"], other[f"{kind}_mean"]
        if None not in (now, before) and rough(size := abs(now - before)) not in ("0", MISSING):
            way = "longer" if now > before else "shorter"
            parts.append(f"a mean {noun} {measure(size, units[kind])} {way}")
    return series(parts)


def full(value: float) -> str:
    """Six significant digits, as for a number that the user gave."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.6g}"


def amount(value: float | None, scale: float) -> str:
    """`value` rounded at the fifth digit of `scale`, so that the solver's traces read as zero."""
    decimals = max(0, 5 - math.ceil(math.log10(scale))) if scale > 0 else 0
    return number(value and round(value, decimals))


def change(value: float, scale: float) -> str:
    """A difference with its sign, rounded as in `amount`."""
    text = amount(value, scale)
    return f"+{text}" if value > 0 and text != "0" else text


def resolution(summary: Mapping[str, Any], gap: float | None) -> float:
    """The least difference in welfare that solves with this `gap` can tell from none."""
    tolerance = 1e-4 if summary["precision"] == "float32" else 1e-6
    costs = abs(summary["spatial_cost"]) + abs(summary["temporal_cost"])
    gap = max(tolerance, gap or 0)
    return 2 * gap * min(costs or math.inf, abs(summary["welfare"]))


def resolved(difference: float, resolution: float) -> str:
    """A difference in welfare, which reads as zero if it is within the solver's error."""
    return number(difference if abs(difference) > resolution else 0.0)


def percent(part: float | None, whole: float = 1.0) -> str:
    """`part` as a percentage of `whole`."""
    known = part is not None and whole > 0 and math.isfinite(part)
    return f"{(part or 0) / whole:.1%}" if known else MISSING


def per_head(total: float, served: float) -> str:
    """`total` for each one served."""
    return number(total / served) if served > 0 else MISSING


def gap(value: float | None) -> str:
    """A relative gap, which is infinite until both bounds are known."""
    return f"{value:.1e}" if value is not None and math.isfinite(value) else "unknown"


def within(gap: float | None) -> str:
    """A gap as a percentage, rounded up at its first digit so that it stays a bound."""
    if gap is None or not math.isfinite(gap):
        return MISSING
    percentage = max(100 * gap, 1e-4)
    decimals = max(0, -math.floor(math.log10(percentage) + 1e-9))
    return f"{math.ceil(percentage * 10**decimals - 1e-9) / 10**decimals:g}%"


def day(moment: dt.datetime) -> str:
    return f"{moment.day} {moment:%b %Y}"
