"""Numbers and terms as people read them, in the report and on the terminal alike."""

import math
from collections.abc import Mapping
from typing import Any

MISSING = "–"


def number(value: float | None) -> str:
    """Four significant digits, or more to keep every digit before the point."""
    if value is None or not math.isfinite(value):
        return MISSING
    return f"{value:,.0f}" if 1000 <= round(abs(value), 1) < 1e15 else f"{value + 0.0:.4g}"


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
