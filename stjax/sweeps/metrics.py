"""Further columns of a row, from functions of its solution."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from stjax.design.allocate import Allocation
from stjax.design.scenarios import Scenarios
from stjax.solvers.solution import Solution
from stjax.sweeps.cases import Measure
from stjax.sweeps.decisions import Answer, solution_of
from stjax.sweeps.rows import StopSweep
from stjax.sweeps.table import Row

Metrics: TypeAlias = Callable[[Solution], Mapping[str, Any]]


def measure_of(metrics: Metrics, scenarios: Scenarios | None) -> Measure:
    """The columns of `metrics` at an answer's plan, or their expectation over its scenarios."""

    def measure(answer: Answer) -> Row:
        if scenarios is None:
            return _columns(metrics(solution_of(answer)))
        assert isinstance(answer, Allocation)
        weights = np.asarray(scenarios.weights, float)
        rows = [_columns(metrics(answer.scenario(int(k)))) for k in np.flatnonzero(weights)]
        names = dict.fromkeys(name for row in rows for name in row)
        each = np.array([[row.get(name, np.nan) for name in names] for row in rows], float)
        # A mean wait, say, is undefined in a scenario that serves nobody. It is then left out.
        means = np.ma.average(np.ma.array(each, mask=np.isnan(each)), 0, weights[weights > 0])
        return dict(zip(names, np.ma.filled(means, np.nan).tolist(), strict=True))

    return measure


def _columns(values: Mapping[str, Any]) -> Row:
    """A number or a word for each column. The entries of an array are named by their indices."""
    if not isinstance(values, Mapping):
        raise StopSweep(f"metrics must return a dict of columns, not {type(values).__name__}.")
    row: Row = {}
    for name, value in values.items():
        if type(value) is float:
            row[str(name)] = value
        elif (array := np.asarray(np.nan if value is None else value)).dtype.kind in "biufU":
            for index, entry in np.ndenumerate(array):
                row[f"{name}{list(index) or ''}"] = entry.item()
        else:
            raise StopSweep(f"The metric {name!r} must be a real number, a word, or an array.")
    return row
