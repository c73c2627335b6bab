"""The error raised for a mistake in a config or an input file."""

import difflib
from collections.abc import Callable, Iterable
from typing import Any

LISTED_FAULTS = 10
"""How many faults of one kind in one column are shown. The rest are counted."""


class InputError(ValueError):
    """One or more mistakes in a config or in the files that it names.

    The message has a line for each fault, which says where it is and how to put it right.

    Args:
        *faults: The description of each fault.

    Examples:
        >>> from stjax.io import InputError, load_config
        >>> try:
        ...     load_config("no-such-folder/config.toml")
        ... except InputError as error:
        ...     print(error.faults)
        ('no-such-folder/config.toml: no such file.',)
    """

    @property
    def faults(self) -> tuple[str, ...]:
        """The description of each fault, without repeats."""
        return tuple(dict.fromkeys(map(str, self.args)))

    def __str__(self) -> str:
        return "\n".join(self.faults)


class Undecided(InputError):
    """A file has several parts that could be the table, and a key must choose among them."""

    @classmethod
    def of(cls, label: str, key: str, choices: list[str]) -> "Undecided":
        error = cls(f"{label} has the {key}s {listing(choices)}. Choose one with {key!r}.")
        error.key, error.choices = key, choices
        return error

    key: str
    choices: list[str]


def gather(*steps: Callable[[], Any]) -> list[Any]:
    """Run every step and return their results, or raise one error with the faults of them all."""
    results, faults = [], []
    for step in steps:
        try:
            results.append(step())
        except InputError as error:
            faults += error.faults
    if faults:
        raise InputError(*faults)
    return results


def listing(names: Iterable[object], limit: int = 12) -> str:
    """Quote the first few names and count the rest."""
    names = list(names)
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(repr(str(name)[:80]) for name in names[:limit]) + rest


def nearest(name: str, valid: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The valid name that is spelled most like `name`, if the likeness reaches `cutoff`."""
    spelled = {option.casefold()[:200]: option for option in valid}
    found = difflib.get_close_matches(name.casefold()[:200], spelled, n=1, cutoff=cutoff)
    return spelled[found[0]] if found else None


def suggestion(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to `name`, or nothing if none is near."""
    found = nearest(name, valid)
    return "" if found is None else f" Did you mean {found!r}?"
