"""How many of each type are served by when."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from stjax.analysis.access import periods_in_use
from stjax.study.results.solved import SolvedStudy
from stjax.study.results.tables import ratio


class Milestones(NamedTuple):
    """The periods by whose end so much of some demand is served, or None if it never is."""

    half: int | None
    nine_in_ten: int | None
    last: int | None
    """That of the last who is served at all."""


def shares_so_far(plan: SolvedStudy) -> Float[np.ndarray, "types periods"]:
    return ratio(plan.schedule.sum(0).cumsum(1), plan.demand.sum(0)[:, None]).clip(max=1)


def coverage_table(plan: SolvedStudy) -> pd.DataFrame:
    served = plan.schedule.sum(0)
    kind, period = np.indices(served.shape).reshape(2, -1)
    return plan.table(
        type=kind,
        period=period,
        served=served.ravel(),
        served_so_far=served.cumsum(1).ravel(),
        share_so_far=shares_so_far(plan).ravel(),
    )


def milestones(plan: SolvedStudy) -> list[Milestones]:
    """Those of each type, and then those of everyone."""
    served, demand = plan.schedule.sum(0), plan.demand.sum(0)
    in_use = np.asarray(periods_in_use(plan.schedule, plan.capacity).any(axis=0))
    rows = [*zip(served, demand, in_use, strict=True), (served.sum(0), demand.sum(), in_use.any(0))]

    def pick(periods: np.ndarray, which: int) -> int | None:
        return int(np.flatnonzero(periods)[which]) if periods.any() else None

    return [
        Milestones(
            *(pick(each.cumsum() > (share - 1e-5) * total, 0) for share in (0.5, 0.9)),
            last=pick(used, -1),
        )
        for each, total, used in rows
    ]
