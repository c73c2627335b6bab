"""The part of `stjax run` that plans the scenarios, and chooses the capacity for them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from stjax.cli.progress import Display
from stjax.cli.runtime import Runtime
from stjax.design.allocate import allocate
from stjax.model.problem import Problem
from stjax.report import words
from stjax.solvers.status import Status
from stjax.study.results.risk import Purchase, Risk
from stjax.study.study import Study
from stjax.study.uncertainty import Uncertainty
from stjax.sweeps.outcomes import Outcomes, Unsolved, solve_each


class NotConverged(RuntimeError):
    """One of the solves failed. The message says which, and why."""


def assess(study: Study, runtime: Runtime, shown: Display, options: Mapping[str, Any]) -> Risk:
    """Choose the capacity if there is a budget, and score it. Every process makes this call."""
    assert study.uncertainty is not None
    scenarios = study.uncertainty.scenarios
    weights = np.asarray(scenarios.weights, float)
    solver = _Solver(study, study.uncertainty, runtime, shown, options)
    if study.allocation is None:
        problem = study.problem
        return Risk(problem, weights, solver.listed(problem), solver.fresh(problem), None)

    shown.phase(f"Choosing capacity for {len(scenarios):,} scenarios (the first run also compiles)")
    watched = {"throw": False, "mesh": runtime.mesh, "progress": shown.solving}
    design = allocate(study.problem, **study.allocation, **options, **watched)
    design = runtime.gather(jax.block_until_ready(design))
    if not design.converged:
        raise NotConverged(
            "The choice of capacity did not converge, so nothing was written. Its gap is "
            f"{words.gap(float(design.gap))}.\n{Status(int(design.status)).message}"
        )
    outcomes, budget = Outcomes.of(design), {**study.allocation, "scenarios": None}
    mean = scenarios.mean(study.problem).demand
    best = solver.solve("Buying for", ["mean demand"], study.problem, lambda _: mean, budget)
    mean_scale = best.scale
    chosen, for_mean = (_scaled(study.problem, x[0]) for x in (outcomes.scale, mean_scale))
    if_known = solver.listed(study.problem, "Buying with foresight for", budget)
    if_mean = solver.listed(for_mean, "Testing the capacity for mean demand on")
    fresh_if_mean = solver.fresh(for_mean, "Testing the capacity for mean demand on")
    purchase = Purchase(
        scale=outcomes.scale[0],
        upper_bound=float(design.upper_bound),
        gap=float(design.gap),
        budget_value=float(design.budget_value),
        mean_scale=mean_scale[0],
        if_mean=if_mean.welfare,
        fresh_if_mean=fresh_if_mean and fresh_if_mean.welfare,
        if_known=if_known.welfare,
    )
    return Risk(chosen, weights, outcomes, solver.fresh(chosen), purchase)


def _scaled(problem: Problem, scale: Float[np.ndarray, " stations"]) -> Problem:
    capacity = np.asarray(problem.capacity)
    return problem.replace(capacity=(scale[:, None] * capacity).astype(capacity.dtype))


@dataclasses.dataclass(frozen=True)
class _Solver:
    """Solves a problem for each scenario or each fresh draw, over all devices."""

    study: Study
    uncertainty: Uncertainty
    runtime: Runtime
    shown: Display
    options: Mapping[str, Any]

    def listed(
        self, problem: Problem, doing: str = "Planning", budget: Mapping[str, Any] | None = None
    ) -> Outcomes:
        names = [f"scenario {name!r}" for name in self.uncertainty.names]
        demands = np.asarray(self.uncertainty.scenarios.demand)
        return self.solve(doing, names, problem, demands.__getitem__, budget)

    def fresh(self, problem: Problem, doing: str = "Planning") -> Outcomes | None:
        turnout, count = self.uncertainty.turnout, self.uncertainty.fresh_draws
        if turnout is None or count == 0:
            return None
        base, areas = np.asarray(problem.demand), self.study.area_of_point
        names = [f"fresh draw {k + 1}" for k in range(count)]
        return self.solve(
            doing, names, problem, lambda k: base * turnout.draw(k, fresh=True)[areas]
        )

    def solve(
        self,
        doing: str,
        names: Sequence[str],
        problem: Problem,
        demand: Callable[[int], Any],
        budget: Mapping[str, Any] | None = None,
    ) -> Outcomes:
        def progress(done: int) -> None:
            name = names[min(done, len(names) - 1)]
            self.shown.tick(f"{doing} {name} ({done:,} of {len(names):,} done)")

        self.shown.phase(f"{doing} {names[0]}")
        devices, options = self.runtime.devices, {**self.options, **(budget or {})}
        shared = devices if len(devices) > 1 else None
        try:
            return solve_each(
                problem, demand, len(names), options, devices=shared, progress=progress
            )
        except Unsolved as error:
            index, reason = error.args
            raise NotConverged(
                f"{doing} {names[index]} did not converge, so nothing was written.\n{reason}"
            ) from None


def describe_risk(summary: Mapping[str, Any]) -> list[str]:
    """The lines about the scenarios in the summary on the terminal."""
    if (risk := summary.get("scenarios")) is None:
        return []
    welfare, unserved, fresh = risk["welfare"], risk["unserved"], risk["fresh"]
    amount = partial(words.amount, scale=summary["demand"])
    resolved = partial(words.resolved, resolution=words.resolution(summary))
    rows = {
        "Welfare": f"mean {words.number(welfare['mean'])}, gap {words.gap(risk['gap'])}; from "
        f"{words.number(welfare['least'])} to {words.number(welfare['most'])}",
        "Unserved": f"mean {amount(unserved['mean'])}, at most {amount(unserved['most'])}",
    }
    if summary["budget"]:
        rows["Gain"] = (
            f"{resolved(risk['gain_over_mean'])} over planning for mean demand; perfect "
            f"information would add {resolved(risk['value_of_information'])}"
        )
    if fresh:
        gain = fresh["gain_over_mean"]
        what, interval = ("gain", gain) if gain else ("mean welfare", fresh["welfare"])
        mean, low, high = (resolved(interval[key]) for key in ("mean", "low", "high"))
        rows["Fresh"] = (
            f"{what} {mean} on {fresh['count']:,} further draws "
            f"({fresh['confidence']:.0%} interval {low} to {high})"
        )
    return [
        f"Over {risk['count']:,} scenario{'s' * (risk['count'] != 1)}:",
        *(f"  {label:<9} {text}" for label, text in rows.items()),
        "For the demand as it was read, at that capacity:",
    ]
