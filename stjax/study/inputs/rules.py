"""The rules that a config sets for its types: travel, duration, and which stations serve them."""

import functools

import numpy as np
from jaxtyping import Bool, Float

from stjax.io.errors import InputError, gather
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
