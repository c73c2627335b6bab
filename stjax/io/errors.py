"""The error raised for a mistake in a config or an input file."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A mistake in the user's files. The message says where it is and how to fix it."""


def listing(names: Iterable[object], limit: int = 12) -> str:
    """Quote the first few names and count the rest."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - limit:,} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest


def suggestion(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to `name`, or nothing if none is near."""
    spelled = {option.casefold(): option for option in valid}
    nearest = difflib.get_close_matches(name.casefold(), spelled, n=1)
    return f" Did you mean {spelled[nearest[0]]!r}?" if nearest else ""
