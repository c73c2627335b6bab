"""The points of a sweep, from the values along each axis."""

import itertools
import math
import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypeGuard

Mode: TypeAlias = Literal["grid", "list"]
Value: TypeAlias = float | bool | str | os.PathLike[str]
Point: TypeAlias = dict[str, Any]
SweptValues: TypeAlias = Mapping[str, Sequence[Value]]

MAX_POINTS = 1_000_000


def is_number(value: Value) -> TypeGuard[float]:
    """Whether a value has neighbours, which a word, a boolean or a file has not."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def text_of(value: Value) -> str:
    """A value as a label."""
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def count_points(axes: SweptValues, mode: Mode) -> int:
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


def check_averaged(name: str | None, swept: Collection[str]) -> None:
    if name is not None and name not in swept:
        raise ValueError(
            f"average_over must be one of the swept names, {list(swept)}, not {name!r}."
        )


def list_points(axes: SweptValues, mode: Mode) -> list[Point]:
    """Every point in table order: on a grid, the last axis varies fastest."""
    count_points(axes, mode)
    combine = itertools.product if mode == "grid" else zip
    return [dict(zip(axes, values, strict=True)) for values in combine(*axes.values())]


def solving_order(axes: SweptValues, mode: Mode) -> list[int]:
    """Point numbers along a path that winds through a grid, so each is next to the one before.

    Only numbers are next to each other, so the other values change as seldom as they can.
    """
    if mode == "list":
        return list(range(count_points(axes, mode)))
    lists, path = list(axes.values()), [0]
    for axis in sorted(range(len(lists)), key=lambda axis: all(map(is_number, lists[axis]))):
        stride = math.prod(map(len, lists[axis + 1 :]))
        sizes = [value if is_number(value) else math.inf for value in lists[axis]]
        ascending = sorted(range(len(sizes)), key=sizes.__getitem__)
        path = [
            outer + stride * inner
            for turn, outer in enumerate(path)
            for inner in (ascending[::-1] if turn % 2 else ascending)
        ]
    return path
