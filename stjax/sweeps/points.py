"""The points of a sweep, from the values along each axis."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

Mode: TypeAlias = Literal["grid", "list"]
Point: TypeAlias = dict[str, float]

MAX_POINTS = 1_000_000


def count_points(axes: Mapping[str, Sequence[float]], mode: Mode) -> int:
    """The number of points, or a `ValueError` if the axes do not make a sweep."""
    lengths = {name: len(values) for name, values in axes.items()}
    if mode not in ("grid", "list"):
        raise ValueError(f"mode must be 'grid' or 'list', not {mode!r}.")
    if not lengths or not all(lengths.values()):
        raise ValueError(f"A sweep needs at least one value of at least one name; got {lengths}.")
    if mode == "list" and len(set(lengths.values())) > 1:
        raise ValueError(f"In list mode every name needs equally many values; got {lengths}.")
    count = math.prod(lengths.values()) if mode == "grid" else max(lengths.values())
    if count > MAX_POINTS:
        raise ValueError(f"The sweep has {count:,} points; the limit is {MAX_POINTS:,}.")
    return count


def list_points(axes: Mapping[str, Sequence[float]], mode: Mode) -> list[Point]:
    """Every point in table order: on a grid, the last axis varies fastest."""
    count_points(axes, mode)
    combine = itertools.product if mode == "grid" else zip
    return [dict(zip(axes, values, strict=True)) for values in combine(*axes.values())]


def solving_order(axes: Mapping[str, Sequence[float]], mode: Mode) -> list[int]:
    """Point numbers along a path that winds through a grid, so each is next to the one before."""
    if mode == "list":
        return list(range(count_points(axes, mode)))
    path = [0]
    for values in axes.values():
        ascending = sorted(range(len(values)), key=values.__getitem__)
        path = [
            outer * len(values) + inner
            for turn, outer in enumerate(path)
            for inner in (ascending[::-1] if turn % 2 else ascending)
        ]
    return path
