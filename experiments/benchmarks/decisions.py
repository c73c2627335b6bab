"""The jobs that decide on capacity. Their kind is like "open 10" or "100 scenarios", or a file."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from experiments.benchmarks import scenarios, siting
from experiments.benchmarks.cities import city
from experiments.benchmarks.jobs import TOLERANCE, Size

_CHOICE_GAP = 1e-3
_LARGE_CHOICE_GAP = 1e-2


def measure(method: str, size: Size, kind: str, start: Callable[[], None]) -> dict[str, Any]:
    """Take one measurement. `start` starts the clock of its cap."""
    if method == "warehouses":
        start()
        return _warehouses(size, kind)
    count = int(re.findall(r"\d+", kind)[0])
    if method == "extensive":
        return scenarios.highs(city(*size), count, start)
    start()
    if method in ("scenarios", "separately"):
        allocate = scenarios.allocate if method == "scenarios" else scenarios.one_by_one
        return allocate(city(*size), count, TOLERANCE)
    problem = siting.candidates(*size, count=count)
    match method:
        case "locate":
            return siting.locate(problem, _CHOICE_GAP, count=count)
        case "locate_large":
            return siting.locate(problem, _LARGE_CHOICE_GAP, count=count, again=False)
        case "milp":
            return siting.highs(problem, count=count)
    return siting.all_open(problem)


def _warehouses(size: Size, kind: str) -> dict[str, Any]:
    if kind == "drawn":
        return siting.warehouses(siting.Warehouses.drawn(size[0], size[2]))
    if not (folder := os.environ.get("STJAX_WAREHOUSES")):
        return {"status": "not run: set STJAX_WAREHOUSES to a folder with the OR-Library's files"}
    name, _, capacity = kind.partition(" ")
    case = name, int(capacity) if capacity else None
    instance = siting.Warehouses.read(Path(folder, f"{name}.txt"), case[1])
    return siting.warehouses(instance, siting.PUBLISHED[case])
