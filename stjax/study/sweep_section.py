"""The `[sweep]` section of a config: which values to vary, and over what."""

import datetime as dt
import math
import re
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    Discriminator,
    Field,
    StrictInt,
    Tag,
    field_validator,
    model_validator,
)

from stjax.io.sections import Section
from stjax.sweeps.points import MAX_POINTS, Value, check_averaged, count_points, is_number

Finite = Annotated[float, Field(strict=True, allow_inf_nan=False)]


class Range(Section):
    """`count` values from `start` to `stop`, both included."""

    start: Finite
    stop: Finite
    count: Annotated[StrictInt, Field(ge=2, le=MAX_POINTS)]
    spacing: Literal["linear", "log"] = "linear"

    @model_validator(mode="after")
    def _positive_if_log(self) -> Self:
        if self.spacing == "log" and min(self.start, self.stop) <= 0:
            raise ValueError("log spacing needs a start and a stop above zero")
        return self

    def expand(self) -> list[float]:
        """The values, without the rounding noise that turns 0.3 into 0.30000000000000004."""
        space = np.geomspace if self.spacing == "log" else np.linspace
        values = space(self.start, self.stop, self.count)
        scales = values if self.spacing == "log" else np.full(self.count, abs(values).max() or 1)
        return [
            round(float(value), 13 - math.floor(math.log10(scale)))
            for value, scale in zip(values, scales, strict=True)
        ]


def _single(value: Any) -> Any:
    if not isinstance(value, int | float | str | dt.date) or value != value:
        raise ValueError("Input should be a number, a word, a date, true, false or a file's name")
    return value


def _unquoted(value: Any) -> Any:
    if isinstance(value, str) and re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", value.strip()):
        raise ValueError("Among numbers, a number should be written without quotes")
    return value


def _kind(axis: Any) -> str:
    if isinstance(axis, dict | Range):
        return "range"
    return "numbers" if isinstance(axis, list) and any(map(is_number, axis)) else "words"


Single = Annotated[Any, AfterValidator(_single)]
Axis = Annotated[
    Annotated[list[Annotated[Single, AfterValidator(_unquoted)]], Tag("numbers")]
    | Annotated[list[Single], Field(min_length=1), Tag("words")]
    | Annotated[Range, Tag("range")],
    Discriminator(_kind),
]


class SweepSection(Section):
    """Config keys to vary. `stjax sweep` reads this section; `stjax run` ignores it."""

    values: Annotated[dict[str, Axis], Field(min_length=1)]
    """For each dotted config key, a list of numbers, words, dates, booleans or files, or a range
    `{ start, stop, count, spacing }`, where `spacing` is `"linear"` (the default) or `"log"`."""
    mode: Literal["grid", "list"] = "grid"
    """`"grid"` solves every combination; `"list"` takes the lists side by side."""
    derivatives: bool = True
    """Whether to report the derivative of welfare in each swept number."""
    average_over: str | None = None
    """A swept key, such as `"dataset.seed"`, over which to give [means and their
    intervals](sweeps.md#means-over-seeds)."""

    @field_validator("values", mode="before")
    @classmethod
    def _join_dotted_keys(cls, values: Any) -> Any:
        return dict(_flatten(values)) if isinstance(values, dict) else values

    @model_validator(mode="after")
    def _countable(self) -> Self:
        count_points(self.axes(), self.mode)
        check_averaged(self.average_over, self.values)
        return self

    def axes(self) -> dict[str, list[Value]]:
        """The values of each swept key, with ranges written out and dates as text."""
        return {
            key: [*axis.expand()]
            if isinstance(axis, Range)
            else [x.isoformat() if isinstance(x, dt.date) else x for x in axis]
            for key, axis in self.values.items()
        }


def names_files(key: Sequence[str]) -> bool:
    """Whether the config key with these parts takes the names of files."""
    match key:
        case [*_, "where" | "exclude" | "shares", _]:  # these keys are the user's own
            return False
        case [_, *_, "file"] | ["types", _, "raster"]:
            return True
    return False


def with_joined_keys(config: dict[str, Any]) -> dict[str, Any]:
    """The values of a config, with each swept key in one piece however it was written."""
    match config:
        case {"sweep": {"values": dict(values)} as sweep}:
            return config | {"sweep": sweep | {"values": dict(_flatten(values))}}
    return config


def _flatten(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads an unquoted `a.b = ...` as nested tables; join them back into one key."""
    for key, value in table.items():
        nested = isinstance(value, dict) and any(isinstance(v, dict | list) for v in value.values())
        if nested:
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
