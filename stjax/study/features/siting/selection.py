"""The choice of stations as a decision, and how it is read from a config."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from stjax.design.allocate import Allocation
from stjax.design.locate import Siting, SitingProgress, locate
from stjax.design.siting.request import Request
from stjax.io.errors import InputError, gather
from stjax.io.tables.ids import Index
from stjax.io.tables.table import InputTable
from stjax.io.tables.values import read_numbers
from stjax.kernels.choice import Scalar
from stjax.model.problem import Problem
from stjax.report import words
from stjax.runtime.memory import Workload
from stjax.solvers.options import Settings
from stjax.study.features.siting import SitingSection
from stjax.study.inputs.rules import read_flags
from stjax.sweeps.decisions import Answer, Decision, Solve, Totals


class Selection(Decision):
    """The stations to open for the demand that `rest` expects, which then decides the rest."""

    is_one_solve: ClassVar[bool] = False
    searches: ClassVar[bool] = True

    opening_cost: Float[np.ndarray, " stations"]
    keep: Bool[np.ndarray, " stations"]
    count: int | None = eqx.field(static=True)
    budget: float | None = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    time_limit: float | None = eqx.field(static=True)
    rest: Decision = eqx.field(default_factory=Decision)
    _found: Siting | None = eqx.field(static=True, default=None)

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of `locate`."""
        return {name: getattr(self, name) for name in SitingSection.model_fields if name != "today"}

    @property
    def request(self) -> Request:
        return Request.of(len(self.keep), self.count, self.opening_cost, self.budget, self.keep)

    @property
    def found(self) -> Siting:
        assert self._found is not None
        return self._found

    @property
    def objective_name(self) -> str:
        name = self.rest.objective_name
        return f"Net {name.lower()}" if self.request.charge.any() else name

    def workload(self, problem: Problem) -> Workload:
        return self.rest.workload(problem)._replace(siting=self.request.count)

    def search(self, problem: Problem, progress: Callable[[str], object]) -> Self:
        def watch(state: SitingProgress) -> None:
            progress(
                f"Choosing stations: {state.open.sum()} open, gap {words.gap(state.gap)}, "
                f"nodes {state.nodes:,}, solves {state.solves:,} (Ctrl-C keeps this choice)"
            )

        found = locate(self.rest.expected(problem), **self.arguments, progress=watch)
        return dataclasses.replace(self, _found=found)

    def solve(self, problem: Problem, **settings: Unpack[Settings]) -> Answer:
        if self.rest.is_one_solve:
            settings["init"] = self.found.solution
        return self.rest.solve(self._opened(problem), **settings)

    def plan(self, problem: Problem, solve: Solve) -> tuple[Answer, Allocation | None]:
        return self.rest.plan(self._opened(problem), solve)

    def objective(self, answer: Answer) -> Scalar:
        charged = self.found.open & (self.budget is None)
        return self.rest.objective(answer) - jnp.where(charged, self.opening_cost, 0).sum()

    def totals(self, answer: Answer) -> Totals:
        found, totals = self.found, self.rest.totals(answer)
        if self.rest.is_one_solve:
            totals |= {"welfare": found.net_welfare, "upper_bound": found.upper_bound}
            totals["gap"] = found.gap
        else:  # the search's bound is for another demand, so this one is for the chosen stations
            charge = self.request.charge @ found.open
            totals |= {name: totals[name] - charge for name in ("welfare", "upper_bound")}
        if answer.converged:
            totals |= {"status": found.status, "message": "" if found.converged else found.message}
        chosen = {"open": found.open.sum(), "opening_cost": self.opening_cost @ found.open}
        return totals | chosen | {"stations": np.flatnonzero(found.open)}

    def _opened(self, problem: Problem) -> Problem:
        capacity = jnp.where(self.found.open[:, None], problem.capacity, 0)
        return eqx.tree_at(lambda p: p.capacity, problem, capacity)


def read_selection(spec: SitingSection, table: InputTable, stations: Index) -> Selection:
    if spec.count is None and spec.opening_cost == 0:
        raise InputError(
            "[siting] has nothing to choose, since every station could open for free. Give "
            "siting.count or siting.opening_cost."
        )
    cost, keep = gather(
        lambda: _opening_cost(spec, table), lambda: read_stations(spec, "keep", table, stations)
    )
    try:
        Request.of(len(keep), spec.count, cost, spec.budget, keep)
    except ValueError as error:
        raise InputError(f"In [siting], {error}") from None
    return Selection(cost, keep, spec.count, spec.budget, spec.tolerance, spec.time_limit)


def _opening_cost(spec: SitingSection, table: InputTable) -> Float[np.ndarray, " stations"]:
    if isinstance(spec.opening_cost, str):
        return read_numbers(table, table.require(spec.opening_cost, "siting.opening_cost"))
    return np.full(len(table), spec.opening_cost)


def read_stations(
    spec: SitingSection, key: str, table: InputTable, stations: Index
) -> Bool[np.ndarray, " stations"]:
    """Those that a key lists, or that its column marks."""
    given = getattr(spec, key)
    if isinstance(given, str):
        if table.find(given) is None and stations.get(given) is not None:
            raise InputError(
                f"siting.{key} names a column, or lists stations. For station {given!r}, "
                f"write {key} = {[given]}."
            )
        return read_flags(table, table.require(given, f"siting.{key}"))
    rows = [stations.get(name) for name in given]
    if unknown := [name for name, row in zip(given, rows, strict=True) if row is None]:
        raise InputError(*(f"siting.{key}: {stations.unknown(name)}" for name in unknown))
    return np.isin(np.arange(len(stations)), np.array(rows, int))
