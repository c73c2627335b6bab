"""The rules that a config sets for its types: uptake, visits, travel, duration and stations."""

import functools

import numpy as np
from jaxtyping import Bool, Float

from stjax.io.errors import InputError, gather
from stjax.io.notes import note
from stjax.io.tables.cells import as_text
from stjax.io.tables.table import InputTable
from stjax.study.config import Config

TYPE_NAMES = ("type", "type_id", "group")
_YES = ("yes", "y", "true", "t", "1", "x", "✓", "✔", "ja", "oui", "si", "sí")
_NO = ("no", "n", "false", "f", "0", "-", "nein", "nee", "non")
_DEFAULTS = {"travel_weight": 1.0, "travel_limit": np.inf, "duration": 1.0}


def by_type(config: Config, rule: str) -> Float[np.ndarray, " types"]:
    """Each type's `travel_weight`, `travel_limit` or `duration`."""
    given = (getattr(kind, rule) for kind in config.types.values())
    return np.array([_DEFAULTS[rule] if value is None else value for value in given])


def given_rules(config: Config) -> dict[str, Float[np.ndarray, " types"]]:
    """The keyword arguments of `Problem` for the rules that any type names."""
    kinds = config.types.values()
    named = (rule for rule in _DEFAULTS if any(getattr(k, rule) is not None for k in kinds))
    return {rule: by_type(config, rule) for rule in named}


def uptakes(config: Config) -> Float[np.ndarray, " types"]:
    """The factor on each type's demand."""
    factors = [1.0 if kind.uptake is None else kind.uptake for kind in config.types.values()]
    for key, factor in zip(config.types, factors, strict=True):
        if factor > 1:
            note(
                f"types.{key}.uptake multiplies the demand by {factor:g}. For {factor:g}%, write "
                f"{factor / 100:g}."
            )
    return np.array(factors)


def visits(config: Config) -> tuple[tuple[int, ...], ...]:
    """The periods in which a unit of each type is served, counted from its first visit."""
    lags = {key: tuple(kind.visits or [0]) for key, kind in config.types.items()}
    if late := [key for key, own in lags.items() if own[-1] >= config.time.periods]:
        raise InputError(
            *(
                f"types.{key}.visits ends {lags[key][-1]:,} periods after the first visit, which "
                f"is past the last of the {config.time.periods:,} periods for everyone."
                for key in late
            )
        )
    return tuple(lags.values())


def serving_stations(config: Config, stations: InputTable) -> Bool[np.ndarray, "stations types"]:
    """Which stations serve each type."""
    steps = (
        functools.partial(_serving, stations, key, kind.stations)
        for key, kind in config.types.items()
    )
    return np.column_stack(gather(*steps))


def read_flags(table: InputTable, column: int) -> Bool[np.ndarray, " rows"]:
    """A column of yes and no."""
    texts = [text.casefold() for text in table.texts(column, required=False)]
    zeros = [as_text(word).casefold() for word in table.options.zero or ()]
    yes, no, empty = (np.isin(texts, words) for words in (_YES, (*_NO, *zeros), ""))
    # In a column of ticks an empty cell means no. Beside a written "no" it may be an oversight.
    understood = yes | no | (empty & ~no.any())
    table.refuse(
        ~understood, column, lambda row: f"{table.shown(row, column)} is neither yes nor no."
    )
    return yes


def _serving(table: InputTable, kind: str, name: str | None) -> Bool[np.ndarray, " stations"]:
    if name is None:
        return np.ones(len(table), bool)
    key = f"types.{kind}.stations"
    column = table.require(name, key)
    if not (yes := read_flags(table, column)).any():
        raise InputError(
            f"{table.label}: no station serves type {kind!r}, since column "
            f"{table.heading(column)} has no yes. The key {key!r} names this column."
        )
    return yes
