"""Numbers that are not what they seem: marks for a missing value, and totals among their parts."""

import bisect
import re

import numpy as np
from jaxtyping import Bool, Float

from stjax.io.tables.cells import as_text

_LARGEST_INTEGERS = (2**31 - 1, 2**32 - 1)
_LARGEST_OF_WIDER_TYPES = 9.2e18  # the largest 64-bit integer, and every float's, is above this
_SUSPECT = re.compile(r"9{3,}(\.9+)?|10{4,}|32767|65535")
_SEARCHED = 20_000  # rows


def is_largest_of_a_type(values: Float[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
    """Whether each value is the largest that a type of number holds, which no measure ever is."""
    wide = (values > _LARGEST_OF_WIDER_TYPES) & (values < np.inf)
    return wide | np.isin(values, _LARGEST_INTEGERS)


def suspect_value(values: Float[np.ndarray, " values"]) -> str | None:
    """The largest value, if it looks like 9999 and either repeats or stands far above the rest."""
    largest = values.max(initial=0)
    if not (_SUSPECT.fullmatch(text := as_text(float(largest))) or is_largest_of_a_type(largest)):
        return None
    rest = values[values < largest]
    alone = len(rest) == len(values) - 1 and 10 * rest.max(initial=0) > largest
    return None if alone else text


def total_rows(counts: Float[np.ndarray, "rows columns"]) -> list[int]:
    """The rows that seem to be sums of other rows, the largest first."""
    if len(counts) <= 3:
        return []
    # With these weights, two sums agree only if they do in every column.
    size = counts @ np.sqrt(np.arange(counts.shape[1]) + np.pi)
    filled = np.flatnonzero(size)[:_SEARCHED]
    found = {k for rows in (filled, filled[::-1]) for k in _after_their_parts(size, rows)}
    # A total may also be rounded, or stand anywhere. Each level below it adds it once more.
    second, top = np.argsort(size)[-2:].tolist()
    levels = round(size.sum() / (size[top] or 1))
    adds_up = (abs(counts.sum(axis=0) - levels * counts[top]) <= 1e-3 * counts[top]).all()
    if adds_up and (levels == 2 or (2 < levels <= 6 and len(size) > 4 * levels)):
        found |= {top} if size[top] > size[second] else set()
    return sorted(found, key=lambda row: -size[row])


def _after_their_parts(size: np.ndarray, rows: np.ndarray) -> list[int]:
    """The rows that each sum a run of those before, if together they account for nearly all."""
    sums, is_total, totals = [0.0], [], []  # of the rows that no total has taken in
    for row, value in zip(rows.tolist(), size[rows].tolist(), strict=True):
        start = bisect.bisect_left(sums, sums[-1] - value * (1 + 1e-9))
        matches = sums[-1] - sums[start] >= value * (1 - 1e-9)
        if matches := matches and start < len(is_total) - 1:
            del sums[start + 1 :], is_total[start:]
            totals.append(row)
        sums.append(sums[-1] + value)
        is_total.append(matches)
    return totals if len(totals) > 1 and is_total.count(False) <= 0.1 * len(rows) else []
