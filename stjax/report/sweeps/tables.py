"""The table of a topic, as text for the page and as LaTeX."""

import math
import re
import textwrap
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stjax.report.sweeps.topics import SHARES, Topic
from stjax.report.words import MISSING

_MOST_ROWS = 1000
_SPECIAL = {char: f"\\{char}" for char in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # The end of the row before would take these for its own arguments.
    "[": "{[}",
    "*": "{*}",
}


class PrintedTable(NamedTuple):
    """Cells of text, of which the first `keys` in a row say what its numbers are about."""

    headings: list[str]
    rows: list[tuple[str, ...]]
    keys: int
    left_out: int  # rows


def printed(topic: Topic) -> PrintedTable:
    """A mean is followed by ± and half the width of its interval."""
    keys = [*topic.keys, *([] if topic.axis is None else [topic.axis])]
    columns = [[key.labels[level] for level in key.level[:_MOST_ROWS]] for key in keys]
    columns += [
        _cells(spread[:, :_MOST_ROWS], percent=heading in SHARES)
        for heading, spread in topic.figures.items()
    ]
    rows = list(zip(*columns, strict=True))
    headings = [*(key.name for key in keys), *topic.figures]
    return PrintedTable(headings, rows, len(keys), len(topic.failed) - len(rows))


def _cells(spread: Float[np.ndarray, "3 rows"], *, percent: bool) -> list[str]:
    """With the same decimals, which give the largest four digits and the smallest at least two."""
    sizes = abs(spread[0][np.isfinite(spread[0])])
    sizes = np.floor(np.log10(sizes[sizes > 1e-5 * sizes.max(initial=1e-300)]))
    decimals = 2 if percent or not sizes.size else int(max(3 - sizes.max(), 1 - sizes.min(), 0))

    def number(value: float) -> str:
        return f"{value:z,.{decimals}f}" if decimals < 10 and abs(value) < 1e15 else f"{value:.3e}"

    return [
        MISSING
        if math.isnan(mean)
        else number(mean) + ("" if math.isnan(high) else f" ± {number(high - mean)}")
        for mean, _, high in spread.T.tolist()
    ]


def latex(table: PrintedTable, about: str) -> str:
    """A `tabular` to be included in a document that uses the package booktabs."""

    def line(cells: list[str]) -> str:
        return " & ".join(cells) + r" \\"

    def number(cell: str) -> str:
        written = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", cell.replace(",", "{,}"))
        return "--" if cell == MISSING else "$" + written.replace("±", r"\pm") + "$"

    def heading(text: str) -> str:
        """Long ones take two or three lines, so that the table fits a page."""
        lines = r"\\".join(map(_escaped, textwrap.wrap(text, 14, break_long_words=False)))
        return rf"\begin{{tabular}}[b]{{@{{}}r@{{}}}}{lines}\end{{tabular}}"

    keys, width = table.keys, len(table.headings)
    more = rf"\multicolumn{{{width}}}{{l}}{{and {table.left_out:,} more rows}}"
    lines = [
        f"% {_escaped(about)}",
        r"% Needs \usepackage{booktabs}.",
        rf"\begin{{tabular}}{{{'l' * keys}{'r' * (width - keys)}}}",
        r"\toprule",
        line([*map(_escaped, table.headings[:keys]), *map(heading, table.headings[keys:])]),
        r"\midrule",
        *(line([*map(_escaped, row[:keys]), *map(number, row[keys:])]) for row in table.rows),
        *[line([more])] * bool(table.left_out),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _escaped(text: str) -> str:
    """One line in which no character has a meaning to LaTeX."""
    return "".join(_SPECIAL.get(char, char) if char.isprintable() else " " for char in text)
