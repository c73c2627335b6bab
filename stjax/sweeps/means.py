"""Means over one swept name, such as a seed, with Student's confidence intervals."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.special import stdtrit

from stjax.sweeps.table import ANSWERED, Columns

CONFIDENCE = 0.95
COUNT = "points_averaged"


def groups_of(table: Columns, keys: Sequence[str]) -> Int[np.ndarray, " rows"]:
    """The number of each row's combination of `keys`, in order of their first appearance."""
    numbers: dict[tuple, int] = {}
    combinations = zip(*(table[key].tolist() for key in keys), table["point"] * 0, strict=True)
    return np.array([numbers.setdefault(each, len(numbers)) for each in combinations], int)


def intervals(
    values: Float[np.ndarray, " rows"], group: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, "3 groups"]:
    """Each group's mean and the ends of its interval. NaN is left out. One value has no ends."""
    known = ~np.isnan(values)
    count = np.bincount(group, known)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.bincount(group, np.where(known, values, 0)) / count
        variance = np.bincount(group, np.where(known, values - mean[group], 0) ** 2) / (count - 1)
        half = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * np.sqrt(variance / count)
        return np.array([mean, mean - half, mean + half])


def means_of(table: Columns, keys: Sequence[str], over: str) -> Columns:
    """A row for each combination of the other keys. Points that failed are left out."""
    others = [key for key in keys if key != over]
    group, answered = groups_of(table, others), np.isin(table["status"], ANSWERED)
    first = np.unique(group, return_index=True)[1]
    means = {key: table[key][first] for key in others}
    means[COUNT] = np.bincount(group, answered).astype(int)
    for name, column in table.items():
        if column.dtype.kind == "f" and name not in (*keys, "upper_bound", "gap"):
            names = (f"{name}_{part}" for part in ("mean", "low", "high"))
            means |= zip(names, intervals(np.where(answered, column, np.nan), group), strict=True)
    return means


def with_means(table: Columns, keys: Sequence[str], over: str | None) -> Columns:
    """The table with the means of each row's group after its own columns."""
    if over is None:
        return table
    group = groups_of(table, [key for key in keys if key != over])
    means = means_of(table, keys, over)
    return table | {name: column[group] for name, column in means.items() if name not in table}
