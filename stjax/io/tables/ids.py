"""Join one table to another by id."""

import collections
import re
from collections.abc import Sequence

from stjax.io.errors import listing, suggestion
from stjax.io.tables.table import as_text


def _loosely(text: str) -> str:
    """An id without what a trip through a spreadsheet changes: case, leading zeros and `.0`."""
    whole = re.fullmatch(r"'?0*(\d+)(?:[.,]0+)?", text)
    return whole[1] if whole else text.casefold()


class Index:
    """Finds rows by id or name: exactly, or else loosely where only one row fits."""

    def __init__(self, noun: str, ids: Sequence[str], *aliases: Sequence[str]) -> None:
        self.noun, self.ids = noun, ids
        self._lookups = []
        for names in (ids, *aliases):
            for spell in (str, _loosely):
                keys = [spell(name) for name in names]
                counts = collections.Counter(keys)
                self._lookups.append((spell, {k: n for n, k in enumerate(keys) if counts[k] == 1}))

    def __len__(self) -> int:
        return len(self.ids)

    def get(self, cell: object) -> int | None:
        text = as_text(cell)
        for spell, rows in self._lookups:
            if (row := rows.get(spell(text))) is not None:
                return row
        return None

    def unknown(self, cell: object) -> str:
        """What to say of a cell that `get` did not find."""
        text = as_text(cell)
        hint = suggestion(text, self.ids[:10_000]) or f" The ids are {listing(self.ids, 5)}."
        return f"there is no {self.noun} {text!r}.{hint}"
