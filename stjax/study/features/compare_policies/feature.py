"""Evaluate the policies on the problem that was solved."""

from types import MappingProxyType
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from stjax.analysis.policies import PolicyOutcome, compare_policies
from stjax.io.notes import note
from stjax.report.scene import Picture
from stjax.solvers.run import SolveError
from stjax.solvers.solution import Solution
from stjax.study.feature import Assessment, Feature, ResultFile
from stjax.study.results.solved import SolvedStudy
from stjax.study.results.tables import ratio
from stjax.study.running import not_converged
from stjax.study.study import PosedStudy
from stjax.sweeps.table import Row, columns_by

_NAMES = {
    "spatiotemporal": "This plan",
    "capacity_priority": "By capacity, urgent first",
    "capacity_random": "By capacity, random order",
    "distance_priority": "Nearest station, urgent first",
    "distance_random": "Nearest station, random order",
}


class PoliciesFeature(Feature):
    files = (
        ResultFile(
            "policies.csv",
            "A row for each `policy`. The first, `spatiotemporal`, is the plan itself.",
            {
                "spatial_cost, temporal_cost, total_cost": "The means over those served.",
                "uncovered_share, uncovered_share_TYPE": "The share of all demand left unserved, "
                "and each type's part of it.",
                "served, welfare": "The totals.",
            },
            sheet=True,
        ),
    )
    labels = MappingProxyType({"policy": _NAMES})

    def pose(self, study: PosedStudy) -> PosedStudy:
        if not (study.problem.resources or study.problem.visits or study.config.targets):
            return study
        note(
            "The simpler policies are left out, since they cannot keep to shared resources, "
            "targets or several visits."
        )
        return study.replace(features=tuple(f for f in study.features if f is not self))

    def measure(self, study: PosedStudy, solution: Solution) -> Row:
        columns = _columns(study, _compare(study, solution))
        # Differences from the plan vary far less between seeds than the figures themselves do.
        cost, welfare = np.array(columns["total_cost"]), np.array(columns["welfare"])
        columns |= {"extra_cost": ratio(cost, cost[0]) - 1, "welfare_loss": welfare[0] - welfare}
        return columns_by("policy", columns.pop("policy"), columns)

    def assess(self, plan: SolvedStudy, found: Assessment) -> None:
        try:
            outcomes = _compare(plan.study, plan.solution)
        except SolveError as error:
            what = "The solve for the policy comparison"
            raise not_converged(what, str(error), error.solution) from None
        found.tables["policies"] = pd.DataFrame(_columns(plan.study, outcomes))
        data = {
            "names": [_NAMES[outcome.policy] for outcome in outcomes],
            "costs": np.nan_to_num([(each.spatial_cost, each.temporal_cost) for each in outcomes]),
            "uncovered": np.array([outcome.uncovered_by_type for outcome in outcomes]),
        }
        title = "Cost and coverage of each policy"
        found.pictures.append(Picture("policies", title, "policies.png", self.figure, data))
        found.variables["policy_names"] = _NAMES


def _compare(study: PosedStudy, solution: Solution) -> tuple[PolicyOutcome, ...]:
    # A decision may have forbidden trips that the simpler policies are free to make.
    solution = eqx.tree_at(lambda s: s.problem.spatial_cost, solution, study.problem.spatial_cost)
    return compare_policies(solution, tolerance=study.config.solver.tolerance)


def _columns(study: PosedStudy, outcomes: tuple[PolicyOutcome, ...]) -> dict[str, Any]:
    def fields(*names: str) -> dict[str, Any]:
        return {name: [getattr(outcome, name) for outcome in outcomes] for name in names}

    by_type = np.array([outcome.uncovered_by_type for outcome in outcomes]).T
    return (
        fields("policy", "spatial_cost", "temporal_cost", "total_cost", "uncovered_share")
        | dict(zip((f"uncovered_share_{kind}" for kind in study.type_ids), by_type, strict=True))
        | fields("served", "welfare")
    )


FEATURE = PoliciesFeature
