"""Count the kernels of a compiled solve, and its waits for the host, from XLA's text of it."""

import functools
import re
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.\-]+) \(.*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r" = .*? ([a-z][\w\-]*)\(")
_KERNELS = ("fusion", "custom-call", "copy", "sort", "cholesky", "triangular-solve")


class Work(NamedTuple):
    """A turn takes one trip of each loop of unknown length, and the dearest branch of a choice."""

    kernels_outside: int
    kernels_in_a_turn: int
    waits_in_a_turn: int


def count_work(text: str) -> Work:
    """The solve's own loop is taken to be the loop of unknown length with most kernels in it."""
    bodies, entry, loops = {}, "", [(0, 0)]
    for block in text.split("\n\n"):
        if found := _COMPUTATION.search(block):
            header, *lines = found[0].splitlines()
            bodies[found[2]] = lines
            entry = found[2] if header.startswith("ENTRY") else entry

    @functools.cache
    def cost(name: str) -> tuple[int, int]:
        parts = [of_line(line) for line in bodies[name]]
        return sum(kernels for kernels, _ in parts), sum(waits for _, waits in parts)

    def of_line(line: str) -> tuple[int, int]:
        operation = found[1] if (found := _OPERATION.search(line)) else ""
        if operation == "while":
            body, condition = (cost(_called(line, key)[0]) for key in ("body", "condition"))
            if trips := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                return int(trips[1]) * body[0], int(trips[1]) * body[1]
            loops.append((body[0] + condition[0], body[1] + 1))
            return loops[-1][0], loops[-1][1] + 1
        if operation == "conditional":
            kernels, waits = max(map(cost, _called(line, r"\w+_computations?")))
            return kernels, waits + 1
        if operation == "call":
            return cost(_called(line, "to_apply")[0])
        return int(operation in _KERNELS), 0

    total = cost(entry)[0]
    return Work(total - max(loops)[0], *max(loops))


def _called(line: str, key: str) -> list[str]:
    lists = re.findall(rf"\b{key}=(\{{[^}}]*\}}|%?[\w.\-]+)", line)
    return [name for names in lists for name in re.findall(r"[\w.\-]+", names)]
