"""Join one table to another by id."""

import collections
import functools
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from stjax.io.errors import LISTED_FAULTS, InputError, listing, nearest, suggestion
from stjax.io.notes import note
from stjax.io.tables.cells import as_text, fold

OUTSIDE = -1
"""The position of an id that is not part of the study."""

_CENSUS_PREFIX = re.compile(r"\d{3}\w{2}(?:\d\d)?US(?=\d)")  # the level of geography, as 1400000US
_SEARCHED = 10_000  # ids among which a likely misspelling is looked for


def id_names(noun: str) -> tuple[str, ...]:
    """The usual headings of an id column, most telling first."""
    nouns = ("station", "site", "clinic") if noun == "station" else ("area", "zone", "district")
    return ("id", *(f"{n}_id" for n in nouns), "geoid", "code", *nouns)


def _loosely(text: str) -> str:
    """An id without what a trip through a spreadsheet changes: case, leading zeros and `.0`."""
    if re.fullmatch(r"[1-9]\d{0,2}[.,]000", text):  # this may be so many thousands
        return text
    whole = re.fullmatch(r"'?(\d+)(?:[.,]0+)?", text)
    return (whole[1].lstrip("0") or "0") if whole else text.casefold()


class Index:
    """Finds rows by id or name: exactly, or else loosely where only one row can be meant.

    Args:
        noun: What a row is, for messages.
        ids: The id of each row. One that is empty or repeats finds no row.
        names: The name of each row, if they have names.
        left_out: The ids of rows that the study leaves out of the same table.
        key: The config key that names the column of ids.
        heading: The heading of that column.
        others: Gives the index by each further column that could be meant as ids.
        positional: Whether the ids merely count the rows of the table.
    """

    def __init__(
        self,
        noun: str,
        ids: Sequence[str],
        names: Sequence[str] | None = None,
        *,
        left_out: Collection[str] = (),
        key: str = "id",
        heading: str = "",
        others: Callable[[], Sequence["Index"]] = tuple,
        positional: bool = False,
    ) -> None:
        self.noun, self.ids, self.names = noun, tuple(ids), tuple(names or ids)
        self.key, self.heading, self.positional = key, heading, positional
        self.others, self._left_out = functools.cache(others), frozenset(left_out)
        self._matches = functools.cache(lambda text: frozenset(self._search(text) if text else ()))

    def __len__(self) -> int:
        return len(self.ids)

    def get(self, cell: object) -> int | None:
        """The row that a cell names, if there is exactly one."""
        rows = self._matches(as_text(cell))
        return None if len(rows) != 1 or OUTSIDE in rows else next(iter(rows))

    def is_left_out(self, cell: object) -> bool:
        """Whether a cell names a row of the same table that the study leaves out."""
        return self._matches(as_text(cell)) == {OUTSIDE}

    def unknown(self, cell: object, among: Sequence[str] | None = None) -> str:
        """What to say of a cell that `get` did not find. `among` are the likeliest ids."""
        text = as_text(cell)
        if len(rows := self._matches(text) - {OUTSIDE}) > 1:
            twins = listing((self.ids[row] for row in sorted(rows)), 5)
            return f"there is no {self.noun} {text!r} alone: it fits each of the ids {twins}."
        if self.is_left_out(text):
            return f"{self.noun} {text[:80]!r} is left out by 'where', 'exclude' or 'incomplete'."
        if re.fullmatch(r"\d[.,]\d+E\+\d+", text):
            hint = " A spreadsheet has rounded this id. Export it again with ids as text."
        else:
            hint = suggestion(text, (among or self.ids)[:_SEARCHED])
        hint = hint or f" The ids are {listing(self.ids, 5)}."
        if self.positional:
            hint += f" They only count the rows. Name a column of real ids in {self.key}."
        return f"there is no {self.noun} {text[:80]!r}.{hint}"

    def for_column(self, heading: object, cells: Sequence[Any], label: str) -> "Index":
        """The index to join a column by: this one, unless another column of its table is meant.

        That is so if the other has the same heading, or if it fits and this one fits nothing or
        only counts the rows. Two such columns that disagree are refused.
        """
        if not self.others():
            return self
        own, rivals = tuple(self._matches(as_text(cell)) for cell in cells), {}
        for other in self.others():
            found = tuple(other._matches(as_text(cell)) for cell in cells)
            if found == own or sum(map(bool, found)) < sum(map(bool, own)):
                continue
            if fold(other.heading) == fold(heading) != "":
                rivals = {found: other}
                break
            if not (all(found) or other.covered_by(cells)):
                continue
            if self.positional or not any(own):
                rivals.setdefault(found, other)
            else:
                also = f"also fit column {other.heading!r}"
                note(f"{label}: its {self.noun}s {also}. If so, set {self.key}.")
        headings = listing(other.heading for other in rivals.values())
        if len(rivals) > 1:
            raise InputError(f"{label}: its {self.noun}s fit each of {headings}. Set {self.key}.")
        for other in rivals.values():
            note(f"{label}: {self.noun}s are matched by their column {headings}. See {self.key}.")
            return other
        return self

    def covered_by(self, cells: Sequence[Any]) -> bool:
        """Whether the cells name every row."""
        return len({self.get(cell) for cell in cells} - {None}) == len(self)

    def join(
        self, cells: Sequence[Any], where: Callable[[int], str], *, label: str, advice: str | None
    ) -> Int[np.ndarray, " cells"]:
        """The row that each distinct cell names, or `OUTSIDE`.

        Another table may cover more than the study. An id that the study lacks is told from a
        misspelt one by every id of the study being there too.

        Args:
            cells: The distinct ids or names in the other table.
            where: The place of a cell in its file, by its position in `cells`.
            label: The other table's name.
            advice: How to get past a refusal. None if the table must not cover more.
        """
        texts = [as_text(cell) for cell in cells]
        matches = [self._matches(text) for text in texts]
        rows = np.array([next(iter(m)) if len(m) == 1 else OUTSIDE for m in matches], np.int32)
        unknown = [k for k, found in enumerate(matches) if len(found) != 1]
        absent = np.setdiff1d(np.arange(len(self)), rows).tolist() if unknown else []
        if absent or advice is None:
            faulty = unknown
        else:  # a name that several rows share, or positions that were counted from 0
            zero = "0" if self.positional else None
            faulty = [k for k in unknown if texts[k] in self._names or texts[k] == zero]
        if faulty:
            raise self._unmatched(texts, faulty, absent, where, label, advice)
        self._check_spellings(texts, rows, where, covers_more=bool(unknown))
        if outside := [texts[k] for k in np.flatnonzero(rows == OUTSIDE).tolist()]:
            typo = suggestion(texts[unknown[0]], self.ids[:_SEARCHED]) if len(unknown) == 1 else ""
            note(
                f"{label}: left out {self.noun} {listing(outside, 5)}, which the study does not "
                f"have.{typo}"
            )
        return rows

    def _unmatched(
        self,
        texts: list[str],
        faulty: list[int],
        absent: list[int],
        where: Callable[[int], str],
        label: str,
        advice: str | None,
    ) -> InputError:
        """Among many ids from outside the study, name those that resemble the ids not found."""
        wanted = [name for row in absent for name in (self.ids[row], self.names[row])]
        strangers = {texts[k]: k for k in faulty[:_SEARCHED]}
        likely = [nearest(name, strangers) for name in wanted[: 2 * LISTED_FAULTS]]
        shown = sorted({strangers[text] for text in likely if text is not None})
        shown = faulty if len(faulty) <= LISTED_FAULTS else shown or faulty[:1]
        faults = [f"{where(k)}: {self.unknown(texts[k], wanted)}" for k in shown[:LISTED_FAULTS]]
        if absent and advice is not None:
            faults[-1] += (
                f" {label} may list other {self.noun}s only if it lists all of the study's, and it "
                f"lacks {listing((self.ids[row] for row in absent), 5)}. {advice}"
            )
        return InputError(*faults)

    def _check_spellings(
        self, texts: list[str], rows: np.ndarray, where: Callable[[int], str], *, covers_more: bool
    ) -> None:
        """Two spellings of one id are a slip in a table made for the study. In a wider table
        they may be two places."""
        first: dict[int, str] = {}
        for k, row in enumerate(rows.tolist()):
            if row != OUTSIDE and first.setdefault(row, texts[k]) != texts[k]:
                both = f"{first[row]!r} and {texts[k]!r} both fit {self.noun} {self.ids[row]!r}"
                if covers_more:
                    raise InputError(f"{where(k)}: {both}. Spell it in one way.")
                note(f"{where(k)}: {both}, and are taken as the same.")
                return

    def _search(self, text: str) -> set[int]:
        """The rows that could be meant, by the strictest spelling that fits any."""
        if (row := self._exact.get(text)) is not None:
            return {row}
        if text in self._left_out:
            return {OUTSIDE}
        plain, prefixed = self._loose
        if prefix := _CENSUS_PREFIX.match(text):
            # A county and a postal area can have the same digits, so two prefixes must agree.
            keys = [(plain, _loosely(text)), (plain, _loosely(text[prefix.end() :]))]
        else:
            keys = [(plain, _loosely(text)), (prefixed, _loosely(text))]
        by_id = {row for lookup, key in keys for row in lookup.get(key, ())}
        by_name = set(self._names.get(text, ()))
        return by_id | by_name or set(self._loose_names.get(_loosely(text), ()))

    @functools.cached_property
    def _exact(self) -> dict[str, int]:
        counts = collections.Counter(self.ids)
        return {text: row for row, text in enumerate(self.ids) if counts[text] == 1}

    @functools.cached_property
    def _loose(self) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
        """Rows by their loose id, and by that of their id without its census prefix."""
        plain, prefixed = collections.defaultdict(list), collections.defaultdict(list)
        for row, text in [*((OUTSIDE, text) for text in self._left_out), *enumerate(self.ids)]:
            plain[_loosely(text)].append(row)
            if prefix := _CENSUS_PREFIX.match(text):
                prefixed[_loosely(text[prefix.end() :])].append(row)
        return plain, prefixed

    @functools.cached_property
    def _names(self) -> dict[str, list[int]]:
        return _rows_by(self.names)

    @functools.cached_property
    def _loose_names(self) -> dict[str, list[int]]:
        return _rows_by([_loosely(name) for name in self.names])


def _rows_by(keys: Sequence[str]) -> dict[str, list[int]]:
    rows: dict[str, list[int]] = {}
    for row, key in enumerate(keys):
        rows.setdefault(key, []).append(row)
    return rows
