"""Add the resources to the problem, and say how the plan uses them."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from stjax.analysis import host
from stjax.analysis.lots import use_of
from stjax.io.errors import gather
from stjax.report import words
from stjax.report.scene import Picture
from stjax.solvers.solution import Solution
from stjax.study.feature import Assessment, Feature, ResultFile, Review
from stjax.study.features.resources import ResourceSection
from stjax.study.features.resources.reading import Supplies, read_supplies
from stjax.study.inputs.parts import StudyInputs
from stjax.study.results.solved import SolvedStudy
from stjax.study.study import PosedStudy
from stjax.sweeps.table import Row, columns_by

Lots = Float[np.ndarray, "lots periods"]

_TRACE = 1e-3  # of the mean cost of a unit served; a lower price is the solver's error


class ResourcesFeature(Feature):
    files = (
        ResultFile(
            "resources.csv",
            "A row for each `resource` and period.",
            {
                "delivered": "What arrives, without overtime.",
                "used, overtime": "What the plan uses, and the part of that which is overtime.",
                "expired": "What is left of the deliveries whose last period this is.",
                "stock": "What is carried over to the next period.",
                "price": "The welfare gained from one more unit in this period.",
                "binds": "Whether the plan would be better with more of it then.",
            },
            sheet=True,
        ),
        ResultFile(
            "resource_use.csv",
            "A row for each `resource`, station and period in which it is used.",
            {"used": "How much. For shared staff, this says where they work."},
            sheet=True,
        ),
        ResultFile(
            "summary.json",
            entries={
                "resources.NAME": "The totals of `delivered`, `used`, `overtime` and `expired`; "
                "the `cost` of holding and overtime, which welfare includes; and the number of "
                "`binding_periods`."
            },
        ),
    )

    def __init__(self, section: dict[str, ResourceSection], inputs: StudyInputs) -> None:
        steps = (partial(read_supplies, *each, inputs) for each in section.items())
        self.supplies: list[Supplies] = list(gather(*steps))

    def pose(self, study: PosedStudy) -> PosedStudy:
        problem = study.problem.replace(resources=[each.resource for each in self.supplies])
        is_open = np.array([kind.reward is None for kind in study.config.types.values()])
        if study.config.reward == "serve_all" and is_open.any():
            reward = np.asarray(problem.full_service_reward())
            own = reward if is_open.all() else np.where(is_open, reward, problem.reward)
            problem = problem.replace(reward=own)
        return study.replace(problem=problem)

    def review(self, study: PosedStudy, review: Review) -> None:
        lines = []
        for each in self.supplies:
            total = np.asarray(each.resource.amount, float)[: len(each.arrival)].sum()
            lines.append(f"{each.name}: {words.full(total)} in {len(each.arrival):,} period(s)")
        review.facts["Shared"] = "; ".join(lines)

    def measure(self, study: PosedStudy, solution: Solution) -> Row:
        totals = [
            _totals(*each) for each in zip(self.supplies, _lots(study, solution), strict=True)
        ]
        columns = {name: np.array([each[name] for each in totals]) for name in totals[0]}
        return columns_by("resource", [each.id for each in self.supplies], columns)

    def assess(self, plan: SolvedStudy, found: Assessment) -> None:
        solution, periods = plan.solution, np.arange(len(plan.study.period_labels))
        costs = abs(found.summary["spatial_cost"]) + abs(found.summary["temporal_cost"])
        trace = _TRACE * (costs / (found.summary["served"] or 1) or 1)
        visits = host.visits(solution.problem, plan.schedule) + plan.later_visits
        ledgers, uses, summary, binding = [], [], {}, {}
        drawn = zip(
            self.supplies, _lots(plan.study, solution), solution.resource_prices, strict=True
        )
        for k, (each, lots, price) in enumerate(drawn, 1):
            use, price = use_of(solution.problem, each.resource), np.asarray(price, float)
            ledger = _ledger(each, lots) | {"price": price, "binds": price * use.max() > trace}
            ledgers.append(_named(each, plan.table(period=periods, **ledger)))
            by_station = np.einsum("ij,ijt->it", use, visits)
            i, t = np.nonzero(by_station > 1e-6 * by_station.max())
            uses.append(_named(each, plan.table(station=i, period=t, used=by_station[i, t])))
            binding[each.name] = ledger["binds"]
            summary[each.id] = _totals(each, lots) | {"binding_periods": int(ledger["binds"].sum())}
            data = {"name": each.name, "ledger": ledger, "by_station": by_station[plan.shown]}
            data["is_pool"] = each.section.keeps == 1
            title, file = f"Supply and use of {each.name}", f"resource_{k}.png"
            found.pictures.append(Picture("resources", title, file, self.figure, data))
            used, delivered = (words.number(summary[each.id][x]) for x in ("used", "delivered"))
            found.lines.append(("Shared", f"{each.name}: {used} used of {delivered}"))
        found.tables["resources"] = pd.concat(ledgers, ignore_index=True)
        found.tables["resource_use"] = pd.concat(uses, ignore_index=True)
        found.summary["resources"] = summary

        is_open = plan.capacity > 0
        dear = (is_open & (np.asarray(plan.marginal.capacity) > trace)).sum(axis=0)
        data = {"binding": binding, "full": host.ratio(dear, is_open.sum(axis=0))}
        draw, title = f"{self.figure}_limits", "Which limit binds when"
        found.pictures.append(Picture("limits", title, "limits.png", draw, data))
        found.variables["shared"] = [
            {"name": each.name, "is_pool": each.section.keeps == 1, **summary[each.id]}
            | {"spans": _spans(binding[each.name], plan.study.period_labels)}
            for each in self.supplies
        ]


def _lots(study: PosedStudy, solution: Solution) -> list[Lots]:
    """What is drawn from each lot, by the plan and by any standing bookings."""
    drawn = [np.asarray(lots, float) for lots in solution.lots]
    return drawn if study.standing is None else list(map(np.add, drawn, study.standing.lots))


def _ledger(supplies: Supplies, lots: Lots) -> dict[str, np.ndarray]:
    count, periods = len(supplies.arrival), lots.shape[1]
    amount = np.asarray(supplies.resource.amount, float)[:count]
    ends = supplies.arrival + (supplies.section.keeps or periods + 1) - 1
    left = (amount - lots[:count].sum(axis=1)).clip(min=0)
    delivered = np.bincount(supplies.arrival, amount, periods)
    expired = np.bincount(ends[ends < periods], left[ends < periods], periods)
    return {
        "delivered": delivered,
        "used": lots.sum(axis=0),
        "overtime": lots[count:].sum(axis=0),
        "expired": expired,
        "stock": (delivered - lots[:count].sum(axis=0) - expired).cumsum().clip(min=0),
    }


def _totals(supplies: Supplies, lots: Lots) -> dict[str, Any]:
    totals = {
        name: float(x.sum()) for name, x in _ledger(supplies, lots).items() if name != "stock"
    }
    return totals | {"cost": float(np.vdot(lots, host.payable(supplies.resource.cost)))}


def _named(supplies: Supplies, table: pd.DataFrame) -> pd.DataFrame:
    table.insert(0, "resource", supplies.id)
    return table.assign(resource_name=supplies.name)


def _spans(marked: np.ndarray, labels: tuple[str, ...]) -> str:
    """The runs of marked periods, in words."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    runs = (" to ".join(dict.fromkeys((labels[a], labels[b - 1]))) for a, b in edges)
    return words.series(runs, 3)


FEATURE = ResourcesFeature
