"""Pose the targets, and say how nearly they are met and what they cost."""

from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from stjax.analysis import host
from stjax.design.targets import Target, Targets
from stjax.io.errors import gather
from stjax.model.resources import exchange_rate
from stjax.report import words
from stjax.solvers.solution import Solution
from stjax.study.feature import Assessment, Feature, ResultFile, Review
from stjax.study.features.targets import TargetSection
from stjax.study.features.targets.decision import TargetsFirst
from stjax.study.features.targets.progress import groups_of, progress, still_owed
from stjax.study.features.targets.reading import Goal, in_words, read_goal
from stjax.study.inputs.parts import StudyInputs
from stjax.study.results.headings import units_of
from stjax.study.results.measures import BRIEF, in_brief
from stjax.study.results.page import top_rows
from stjax.study.results.solved import SolvedStudy
from stjax.study.study import PosedStudy
from stjax.sweeps.decisions import solution_of
from stjax.sweeps.table import Row, columns_by

_WORST = 10  # shortfalls in the report


class TargetsFeature(Feature):
    files = (
        ResultFile(
            "targets.csv",
            "A row for each `target`, and for each `group`, or each area and type, that it is "
            "within. The columns that do not apply are empty.",
            {
                "by": "The last period that counts.",
                "demand, needed": "The demand, and the target's share of it.",
                "served, shortfall": "Those who are served by then, and how many too few that is.",
            },
            sheet=True,
        ),
        ResultFile(
            "summary.json",
            entries={
                "targets.NAME": "Whether it is `met`, and the totals of `needed` and `shortfall`.",
                "price_of_fairness.with_targets, price_of_fairness.without_targets": f"{BRIEF} of "
                "each plan, and its `welfare`, `spatial_cost` and `temporal_cost` without standing "
                "bookings.",
                "welfare, upper_bound": "They leave the targets' bonuses out. The bound holds for "
                "every plan that meets the targets as nearly.",
            },
        ),
    )

    def __init__(self, section: dict[str, TargetSection], inputs: StudyInputs) -> None:
        self.goals: list[Goal] = list(
            gather(*(partial(read_goal, *x, inputs) for x in section.items()))
        )

    def pose(self, study: PosedStudy) -> PosedStudy:
        problem = study.problem

        def array(values: Any) -> jax.Array:
            return jax.device_put(np.asarray(values, problem.demand.dtype))

        def target(goal: Goal) -> Target:
            share, owed = goal.section.share, still_owed(study, goal)
            owed = None if owed is None else array(owed)
            return Target(array(share), goal.types, goal.last, goal.section.within, owed)

        names, group = groups_of(study)
        each = tuple(map(target, sorted(self.goals, key=lambda goal: goal.section.share)))
        member = array(group[study.area_of_point, None] == np.arange(len(names)))
        divided, _ = Targets(each, member, array(0)).pose(problem)
        # Meeting a target for one more unit may turn others away, and move a chain of the rest.
        reward, chain = host.rewards(problem), abs(float(divided.full_service_reward()))
        rate = float(exchange_rate(problem.resources, problem.visits, problem.duration))
        bonus = 2 * (rate * reward.max(initial=0) - reward.min(initial=0) + chain)
        targets = Targets(each, member, array(bonus))
        first = partial(TargetsFirst, targets)
        return study.replace(decision=first(study.decision), keeping=first)

    def review(self, study: PosedStudy, review: Review) -> None:
        review.facts["Targets"] = "; ".join(in_words(study, goal) for goal in self.goals)

    def measure(self, study: PosedStudy, solution: Solution) -> Row:
        totals = [table["shortfall"].sum() for table in progress(study, solution, self.goals)]
        return columns_by(
            "target", [goal.id for goal in self.goals], {"shortfall": np.array(totals)}
        )

    def assess(self, plan: SolvedStudy, found: Assessment) -> None:
        study, tables = plan.study, progress(plan.study, plan.solution, self.goals)
        found.tables["targets"] = table = pd.concat(tables, ignore_index=True)
        found.summary["targets"] = summary = {
            goal.id: {"met": not own["shortfall"].to_numpy().any()}
            | {name: float(own[name].to_numpy().sum()) for name in ("needed", "shortfall")}
            for goal, own in zip(self.goals, tables, strict=True)
        }
        assert isinstance(plan.decision, TargetsFirst)
        plan.runner.say("Solving without the targets")
        free = solution_of(plan.decision.rest.plan(study.problem, plan.runner.solve)[0])
        plans = {"with_targets": plan.solution, "without_targets": free}
        totals = "welfare", "spatial_cost", "temporal_cost"
        found.summary["price_of_fairness"] = both = {
            key: in_brief(study, own) | {name: float(getattr(own, name)) for name in totals}
            for key, own in plans.items()
        }
        units = units_of(study.config)
        found.variables |= {
            "goals": [
                {"name": goal.name, "words": in_words(study, goal), **summary[goal.id]}
                for goal in self.goals
            ],
            "fairness": words.contrast(both["with_targets"], both["without_targets"], units),
            "fairness_units": units,
            "worst_shortfalls": top_rows(table, table["shortfall"], _WORST),
        }
        for goal in self.goals:
            short = f"short by {words.number(summary[goal.id]['shortfall'])}"
            found.lines.append(
                ("Target", f"{goal.name}: {'met' if summary[goal.id]['met'] else short}")
            )


FEATURE = TargetsFeature
