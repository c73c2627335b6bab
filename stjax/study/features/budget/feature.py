"""Read what capacity costs, and say what the budget bought."""

import dataclasses
import math

import numpy as np

from stjax.io.errors import InputError, gather
from stjax.io.tables.values import AMOUNT, Quantity, read_numbers
from stjax.report import words
from stjax.study.feature import Assessment, Feature, ResultFile, Review
from stjax.study.features.budget import BudgetSection
from stjax.study.inputs.parts import StudyInputs
from stjax.study.results.measures import BRIEF, what_if
from stjax.study.results.solved import SolvedStudy
from stjax.study.study import PosedStudy
from stjax.sweeps.decisions import Purchase


class BudgetFeature(Feature):
    files = (
        ResultFile("stations.csv", entries={"scale": "The factor on its capacity as it was read."}),
        ResultFile(
            "summary.json",
            entries={
                "budget.total, budget.marginal_value": "The budget, and the welfare gained from "
                "one more unit of it. With scenarios, that is expected welfare.",
                "budget.even_spread": f"The {BRIEF} of the best plan if the same sum scaled every "
                "station alike, whatever its limits. It is `null` with scenarios, or if that would "
                "not hold the standing bookings.",
            },
        ),
    )

    def __init__(self, section: BudgetSection, inputs: StudyInputs) -> None:
        self.total, self.purchase = section.total, _read_purchase(section, inputs)

    def pose(self, study: PosedStudy) -> PosedStudy:
        return study.replace(decision=self.purchase, allocation=self.purchase.arguments)

    def review(self, study: PosedStudy, review: Review) -> None:
        review.facts["Budget"] = f"{words.full(self.total)}, which will rescale each station"
        review.capacity = math.inf

    def complete(self, plan: SolvedStudy) -> SolvedStudy:
        assert plan.allocation is not None
        marginal = dataclasses.replace(plan.marginal, budget=float(plan.allocation.budget_value))
        return dataclasses.replace(plan, marginal=marginal)

    def assess(self, plan: SolvedStudy, found: Assessment) -> None:
        assert plan.allocation is not None
        value, joint = float(plan.allocation.budget_value), plan.allocation is plan.answer
        after = "station_name" if joint else None
        found.add_columns("stations", after=after, scale=np.asarray(plan.allocation.scale))
        found.station_columns["scale"] = "Factor on its capacity"
        even = _even_spread(plan) if joint else None
        found.summary["budget"] = {
            "total": self.total,
            "marginal_value": value,
            "even_spread": even,
        }
        found.variables["plan_covers_budget"] = joint
        gain = f"{words.number(value)} to {plan.decision.objective_name.lower()}"
        found.lines.append(("Budget", f"{words.number(self.total)}; one more unit adds {gain}"))


def _even_spread(plan: SolvedStudy) -> dict[str, float] | None:
    assert plan.allocation is not None and plan.study.allocation is not None
    purchase, problem = Purchase(**plan.study.allocation), plan.study.problem
    capacity = np.asarray(problem.capacity, float)
    cost = np.asarray(purchase.unit_cost) * capacity.any(axis=1)
    scale = cost @ np.asarray(plan.allocation.scale) / (cost.sum() or 1)
    free = scale * capacity - (0 if purchase.reserved is None else np.asarray(purchase.reserved))
    if (free < 0).any():
        return None
    plan.runner.say("Planning with the budget spread evenly, for comparison")
    return what_if(plan, problem, free)


def _read_purchase(budget: BudgetSection, inputs: StudyInputs) -> Purchase:
    table = inputs.stations().table

    def per_station(key: str, quantity: Quantity = AMOUNT) -> np.ndarray | None:
        value = getattr(budget, key)
        if isinstance(value, str):
            return read_numbers(table, table.require(value, f"budget.{key}"), quantity)
        return None if value is None else np.full(len(table), value)

    unit_cost, lower, upper = gather(
        lambda: per_station("unit_cost"),
        lambda: per_station("lower", Quantity(words=(("", 0.0),))),
        lambda: per_station("upper", Quantity(words=(("", np.inf),), infinite=True)),
    )
    column = table.find(str(budget.unit_cost))
    table.refuse(unit_cost == 0, column, lambda _: "a unit cost must be above zero.")
    if lower is not None:
        if upper is not None and (crossed := lower > upper).any():
            row = int(crossed.argmax())
            fault = f"budget.lower, {lower[row]:g}, is above budget.upper, {upper[row]:g}."
            raise table.error(row, table.find(str(budget.lower), str(budget.upper)), fault)
        if (needed := unit_cost @ lower) > budget.total * (1 + 1e-12):
            raise InputError(
                f"budget.total is {budget.total:g}, but budget.lower costs {needed:g}."
            )
    if budget.basis == "capacity":
        size = np.where(inputs.capacity().any(axis=1), inputs.capacity().sum(axis=1), 1.0)
        unit_cost = unit_cost * size
        lower, upper = (None if limit is None else limit / size for limit in (lower, upper))
    return Purchase(budget.total, unit_cost, lower, upper)


FEATURE = BudgetFeature
