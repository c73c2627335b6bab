"""A table as it was read, whose every complaint names the file, the row and the column."""

import dataclasses
import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from stjax.io.config.schema import Source
from stjax.io.errors import InputError, listing, suggestion
from stjax.io.tables import numbers

LONGITUDES = ("lon", "longitude", "lng", "long")
LATITUDES = ("lat", "latitude")
_SAMPLE_ROWS = 1000
_DBF_NAME_LENGTH = 10


def fold(name: object) -> str:
    """A header without its case, accents, spaces and punctuation, but with `+`, `<` and `>`."""
    return re.sub(r"[^\w+<>]|_", "", unicodedata.normalize("NFKD", as_text(name)).casefold())


def as_text(cell: object) -> str:
    """A cell as trimmed text. A spreadsheet's 7.0 is the 7 that was typed."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    text = " ".join(str(cell).split())
    if not text.isprintable():
        text = re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", "", text).strip()
    return unicodedata.normalize("NFC", text)


@dataclasses.dataclass(eq=False, kw_only=True)
class Table:
    """Named columns of cells. A cell is trimmed text, "" if empty, or a typed value."""

    label: str
    section: str
    """The config section that names the table, for messages that point to a key."""
    options: Source
    header: list[Any]
    columns: list[Sequence[Any]]
    rows: Sequence[int]
    """The number that the user sees beside each row."""
    row_word: str = "row"
    delimiter: str | None = None
    geometry: Shaped[np.ndarray, " rows"] | None = None
    crs: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    hashes: dict[str, str] = dataclasses.field(default_factory=dict)
    _parsed: dict[Any, np.ndarray] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def place(self, row: int | None, column: int | None = None) -> str:
        """Where a cell is. No row means the header."""
        within = "header" if row is None else f"{self.row_word} {self.rows[row]}"
        named = "" if column is None else f", column {as_text(self.header[column]) or column + 1!r}"
        return f"{self.label}, {within}{named}"

    def error(self, row: int | None, column: int | None, fault: str) -> InputError:
        return InputError(f"{self.place(row, column)}: {fault}")

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that the table has."""
        for name in names:
            wanted = fold(name)
            spellings = (
                lambda h, name=name: as_text(h) == name,
                lambda h, wanted=wanted: fold(h) == wanted,
                lambda h, wanted=wanted: fold(without_unit(h)) == wanted,
                lambda h, name=name: self._is_shapefile and h == name[:_DBF_NAME_LENGTH],
            )
            for matches in spellings:
                found = [k for k, heading in enumerate(self.header) if matches(heading)]
                if len(found) > 1:
                    raise self.error(
                        None,
                        None,
                        f"columns {found[0] + 1} and {found[1] + 1} could both be {name!r}. "
                        "Rename one.",
                    )
                if found:
                    return found[0]
        return None

    def choose(self, given: str | None, usual: Sequence[str], key: str) -> int | None:
        """The column that a config key names, which must exist; else one with a usual name."""
        return self.find(*usual) if given is None else self.require(given, key)

    def require(self, name: str, key: str) -> int:
        column = self.find(name)
        if column is None:
            raise self.missing(name, key)
        return column

    def missing(self, name: str, key: str) -> InputError:
        names = [as_text(heading) for heading in self.header]
        return InputError(
            f"{self.label} has no column {name!r}, only {listing(names)}."
            f"{suggestion(name, names)} The key {key!r} names this column."
        )

    def texts(self, column: int, *, required: bool = True) -> list[str]:
        cells = [as_text(cell) for cell in self.columns[column]]
        if required and "" in cells:
            raise self.error(cells.index(""), column, "the cell is empty.")
        return cells

    def is_wordy(self, column: int) -> bool:
        """Whether a column holds remarks or names: its first cells include no number."""
        return not any(numbers.readings(as_text(c)) for c in self.columns[column][:_SAMPLE_ROWS])

    def distinct(self, column: int) -> tuple[list[Any], list[int], Int[np.ndarray, " rows"]]:
        """A column's different cells, the first row of each, and which one each row holds."""
        seen: dict[Any, int] = {}
        codes = np.array([seen.setdefault(cell, len(seen)) for cell in self.columns[column]])
        first = np.unique(codes, return_index=True)[1].tolist()
        if "" in seen:
            raise self.error(first[seen[""]], column, "the cell is empty.")
        return list(seen), first, codes

    def numbers(
        self,
        column: int,
        *,
        words: Sequence[tuple[str, float]] = (),
        negative: bool = False,
        infinite: bool = False,
    ) -> Float[np.ndarray, " rows"]:
        """A column as numbers. `words` gives values to other cells, such as "closed" or ""."""
        key = (column, tuple(words), negative, infinite)
        if key not in self._parsed:
            values = self._plain_numbers(column)
            if values is None:
                values = self._spelled_numbers(column, dict(words))
            faults = {
                "is not a number": np.isnan(values),
                "is negative": (values < 0) & (not negative),
                "is not finite": np.isinf(values) & ((values < 0) | (not infinite)),
            }
            for fault, where in faults.items():
                if where.any():
                    row = int(where.argmax())
                    raise self.error(row, column, f"{self._shown(row, column)} {fault}.")
            values.flags.writeable = False
            self._parsed[key] = values
        return self._parsed[key]

    def angles(self, column: int, hemispheres: str) -> Float[np.ndarray, " rows"]:
        """A column of longitudes ("ew") or latitudes ("ns") in degrees."""
        try:
            values = np.array(_with_points(self.columns[column]), dtype=float)
        except ValueError:
            found = [numbers.degrees(text, hemispheres) for text in self.texts(column)]
            values = np.array(found, dtype=float)
        if not np.isfinite(values).all():
            row = int(np.isfinite(values).argmin())
            kind = "latitude" if hemispheres == "ns" else "longitude"
            raise self.error(row, column, f"{self._shown(row, column)} is not a {kind}.")
        return values

    @property
    def _is_shapefile(self) -> bool:
        return (self.options.file or "").lower().endswith((".shp", ".zip"))

    @property
    def _points_may_group(self) -> bool:
        """Semicolons go with decimal commas, even where pasted coordinates have points."""
        return self.delimiter == ";" and not self.options.decimal and self._usual_mark == "."

    def _shown(self, row: int, column: int) -> str:
        return repr(as_text(self.columns[column][row])[:60])

    def _plain_numbers(self, column: int) -> np.ndarray | None:
        """The fast path, for a column that can be read in one way only."""
        cells = self.columns[column]
        kinds = set(map(type, cells))
        if kinds == {str}:
            text = "".join(cells)
            marks = {mark for mark in ".," if mark in text}
            if re.search(r"[^0-9.,eE+-]", text) or (marks and marks != {self._usual_mark}):
                return None
            if marks and self._points_may_group:
                return None
            cells = _with_points(cells) if "," in marks else cells
        elif not kinds <= {int, float}:
            return None
        try:
            return np.array(cells, dtype=float)
        except (ValueError, OverflowError):
            return None

    def _spelled_numbers(self, column: int, words: dict[str, float]) -> np.ndarray:
        cells = self.columns[column]
        found: dict[Any, dict[str, float]] = {}
        for row, cell in enumerate(cells):
            if cell in found:
                continue
            if type(cell) in (int, float):
                found[cell] = dict.fromkeys(".,", float(str(cell)))
            elif (word := as_text(cell).casefold()) in words:
                found[cell] = dict.fromkeys(".,", words[word])
            elif not word:
                raise self.error(row, column, "the cell is empty. If it means zero, write 0.")
            else:
                found[cell] = numbers.readings(word)
            if not found[cell]:
                raise self.error(row, column, f"{self._shown(row, column)} is not a number.")
        mark = self._decimal_mark(column, found)
        return np.array([found[cell][mark] for cell in cells])

    def _decimal_mark(self, column: int, found: dict[Any, dict[str, float]]) -> str:
        """The config's mark, else the one this column proves, else the one the file uses."""
        cells = self.columns[column]
        proofs = {next(iter(r)): cell for cell, r in reversed(found.items()) if len(r) == 1}
        mark = self.options.decimal or min(
            proofs, key=lambda m: cells.index(proofs[m]), default=None
        )
        if mark is not None:
            for cell in (cell for other, cell in proofs.items() if other != mark):
                source = f"{self.section}.decimal" if self.options.decimal else repr(proofs[mark])
                fault = f"{cell!r} does not have the decimal mark {mark!r} of {source}."
                raise self.error(cells.index(cell), column, fault)
            return mark
        unsure = next((c for c, r in found.items() if r["."] != r[","] and r["."] == r["."]), None)
        if unsure is None:
            return "."
        row, mark = cells.index(unsure), self._usual_mark
        fix = f"{self.section}.decimal to '.' or ','"
        if mark is None:
            both = " or ".join(f"{value:g}" for value in sorted(found[unsure].values()))
            raise self.error(row, column, f"{unsure!r} could be {both}. Set {fix}.")
        if mark not in unsure or self._points_may_group:
            value = found[unsure][mark]
            self.note(
                f"{self.place(row, column)}: read {unsure!r} as {value:g}. If not, set {fix}."
            )
        return mark

    @functools.cached_property
    def _usual_mark(self) -> str | None:
        """The decimal mark that the file as a whole shows, if it shows one."""
        if self.options.decimal:
            return self.options.decimal
        proven = set()
        for heading, cells in zip(self.header, self.columns, strict=True):
            texts = {c for c in cells[:_SAMPLE_ROWS] if isinstance(c, str) and re.search("[.,]", c)}
            found = [numbers.readings(text) for text in texts]
            if not all(found) or fold(heading) in ("id", "code", "name"):
                continue
            proven |= {mark for r in found if len(r) == 1 for mark in r}
            if fold(without_unit(heading)) in (*LONGITUDES, *LATITUDES):
                proven |= {mark for text in texts for mark in ".," if mark in text}
        if not proven and self.delimiter in (",", None):
            return "."
        return proven.pop() if len(proven) == 1 else None


def _with_points(cells: Sequence[Any]) -> list[str]:
    return [str(cell).replace(",", ".") for cell in cells]


def without_unit(heading: object) -> str:
    """`Capacity` for `Capacity (per day)`."""
    return re.sub(r"\s*(\(.*\)|\[.*\])$", "", as_text(heading))
