"""The stations that `[siting]` chose, as a result describes them."""

from typing import Any, NamedTuple

import numpy as np

from stjax.design.locate import Siting
from stjax.design.siting.swaps import NONE, Swaps
from stjax.solvers.solution import Solution
from stjax.study.siting import request_of
from stjax.study.study import Study

_REASONS = {
    Siting.Status.CONVERGED: "The search met its tolerance.",
    Siting.Status.TIME_LIMIT: (
        "The search for stations reached siting.time_limit before its tolerance, so a better "
        "choice may exist within the gap."
    ),
    Siting.Status.INTERRUPTED: (
        "The search for stations was interrupted, so a better choice may exist within the gap."
    ),
    Siting.Status.EXHAUSTED: (
        "Every choice of stations was solved or ruled out, but rounding errors leave a gap above "
        "siting.tolerance."
    ),
}


class Choice(NamedTuple):
    """The outcome of the search, and each candidate's best swap unless Ctrl-C came first."""

    siting: Siting
    swaps: Swaps | None

    @property
    def interrupted(self) -> bool:
        return self.swaps is None

    def columns(self, study: Study) -> dict[str, np.ndarray]:
        """The columns of the table of candidates that are about the choice."""
        assert study.siting is not None
        unknown = np.full(len(self.siting.open), np.nan)
        partner, gain, bound = self.swaps or (np.full(len(unknown), NONE), unknown, unknown)
        return {
            "open": self.siting.open,
            "kept": study.siting["keep"],
            "proved": self.siting.proved,
            "opening_cost": study.siting["opening_cost"],
            "swap_station": np.array([*study.station_ids, ""], object)[partner],
            "swap_gain": gain,
            "swap_bound": np.where(np.isfinite(bound), bound, np.nan),
        }

    def summary(self, study: Study, plan: Solution, standing: float) -> dict[str, Any]:
        """The certificate of the choice, with the welfare of the `standing` bookings added.

        `plan` is for the open stations, and may be more exact than the search's own.
        """
        assert study.siting is not None
        siting = self.siting
        net_welfare = float(plan.welfare) - request_of(study.siting).charge @ siting.open
        before, now = (max(siting.upper_bound - x, 0) for x in (siting.net_welfare, net_welfare))
        return {
            "status": siting.status.name.lower(),
            "converged": siting.converged,
            "message": _REASONS[siting.status],
            "open": [study.station_ids[i] for i in np.flatnonzero(siting.open)],
            "proved": int(siting.proved.sum()),
            "opening_cost": float(study.siting["opening_cost"] @ siting.open),
            "net_welfare": float(net_welfare + standing),
            "upper_bound": float(siting.upper_bound + standing),
            "gap": float(siting.gap * (now / before if before else 1)),
            "nodes": int(siting.nodes),
            "solves": int(siting.solves),
        }
