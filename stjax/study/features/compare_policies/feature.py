"""Evaluate the policies on the problem that was solved."""

import numpy as np
import pandas as pd

from stjax.analysis.policies import compare_policies
from stjax.report.scene import Picture
from stjax.solvers.run import SolveError
from stjax.study.feature import Assessment, Feature, ResultFile
from stjax.study.results.solved import SolvedStudy
from stjax.study.running import not_converged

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

    def assess(self, plan: SolvedStudy, found: Assessment) -> None:
        try:
            outcomes = compare_policies(plan.solution, tolerance=plan.study.config.solver.tolerance)
        except SolveError as error:
            what = "The solve for the policy comparison"
            raise not_converged(what, str(error), error.solution) from None
        fields = ("policy", "spatial_cost", "temporal_cost", "total_cost", "uncovered_share")
        by_type = [f"uncovered_share_{kind}" for kind in plan.study.type_ids]
        found.tables["policies"] = pd.DataFrame(
            {name: getattr(outcome, name) for name in fields}
            | dict(zip(by_type, outcome.uncovered_by_type, strict=True))
            | {"served": outcome.served, "welfare": outcome.welfare}
            for outcome in outcomes
        )
        data = {
            "names": [_NAMES[outcome.policy] for outcome in outcomes],
            "costs": np.nan_to_num([(each.spatial_cost, each.temporal_cost) for each in outcomes]),
            "uncovered": np.array([outcome.uncovered_by_type for outcome in outcomes]),
        }
        title = "Cost and coverage of each policy"
        found.pictures.append(Picture("policies", title, "policies.png", self.figure, data))
        found.variables["policy_names"] = _NAMES


FEATURE = PoliciesFeature
