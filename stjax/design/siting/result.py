"""What `locate` returns and reports."""

import dataclasses
import enum
import math
import time
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool

from stjax.design.siting.pricing import Priced, Pricer
from stjax.design.siting.relaxation import Relaxation
from stjax.design.siting.request import Request, number
from stjax.design.siting.selection import Cut
from stjax.design.siting.swaps import Neighbourhood, Swaps, best_swaps
from stjax.model import validation
from stjax.model.problem import Problem
from stjax.model.validation import LIMIT
from stjax.solvers.solution import Solution


class SitingStatus(enum.IntEnum):
    """Why a search ended. Only `CONVERGED` equals a member of `stjax.Status`."""

    CONVERGED = 0
    TIME_LIMIT = 10
    INTERRUPTED = 11
    EXHAUSTED = 12


_MESSAGES = {
    SitingStatus.CONVERGED: "The tolerance was met.",
    SitingStatus.TIME_LIMIT: (
        "The time limit ended the search. The choice is feasible and its gap is true. Raise "
        "time_limit to narrow the gap."
    ),
    SitingStatus.INTERRUPTED: (
        "The search was interrupted. The choice is the best found so far, and its gap is true."
    ),
    SitingStatus.EXHAUSTED: (
        "Every choice was solved or ruled out, but the precision of the solves leaves a gap above "
        "the tolerance. Use float64, a looser tolerance, or a reward closer to the costs."
    ),
}


class SitingProgress(NamedTuple):
    """The state of a search: its best choice and bound, and its counts of nodes and solves."""

    open: Bool[np.ndarray, " stations"]
    net_welfare: float
    upper_bound: float
    gap: float
    nodes: int
    solves: int


class Findings(NamedTuple):
    """What `Siting.swaps` needs of the search."""

    problem: Problem
    request: Request
    best: Priced
    cuts: tuple[Cut, ...]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Siting:
    """A feasible choice of stations and its plan, with a bound that holds for every choice.

    The search runs on the host, so all but `solution` are Python numbers and NumPy arrays.

    Examples:
        >>> problem = stjax.Problem([[4.0]], [[3.0], [4.0]], [[1.0, 2.0]], [[0.0]], reward=9.0)
        >>> siting = stjax.locate(problem, count=1)
        >>> print(siting.open, siting.proved, siting.status.name)
        [False  True] [ True  True] CONVERGED
    """

    Status: ClassVar = SitingStatus
    """The values of `status`: `CONVERGED`, `TIME_LIMIT`, `INTERRUPTED` and `EXHAUSTED`."""

    open: Bool[np.ndarray, " stations"]
    """Whether each candidate is open."""
    solution: Solution
    """The plan, over all candidates. In its `problem`, the closed ones have no capacity."""
    net_welfare: float
    """The plan's welfare, less the opening costs unless there is a budget."""
    upper_bound: float
    """No choice that meets the request has more net welfare."""
    total_cost: float
    """Travel, waiting, and the opening costs that were subtracted."""
    gap: float
    """(upper_bound − net_welfare) over the smaller of total cost and net welfare, in size."""
    status: SitingStatus
    """Why the search ended, as a member of `Siting.Status`."""
    proved: Bool[np.ndarray, " stations"]
    """Whether each candidate is proved to be as in `open` in every best choice. Kept ones are."""
    nodes: int
    """The number of nodes of the branch and bound."""
    solves: int
    """The number of solves of single choices."""
    _findings: Findings

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met."""
        return self.status == SitingStatus.CONVERGED

    @property
    def message(self) -> str:
        """The status in words."""
        return _MESSAGES[self.status]

    def swaps(self, *, tries: int | None = 3, time_limit: float | None = None) -> Swaps:
        """What it would gain to change each candidate: arrays `partner`, `gain` and `bound`.

        An open station may close, alone or as a closed `partner` opens; a closed one likewise.
        `gain` is the change in net welfare from the best such move that was solved, and is seldom
        above zero. No move of that candidate gains more than `bound`. A candidate that is kept, or
        that no move can afford, has a gain of NaN. This takes a few solves for each candidate.

        Args:
            tries: How many of a candidate's moves to solve, the most promising first. A small
                problem gets a batch for each try. With None, `gain` is made to meet `bound`.
            time_limit: The seconds after which no further move is solved.

        Examples:
            >>> problem = stjax.Problem([[4.0]], [[3.0], [4.0]], [[1.0, 2.0]], [[0.0]], reward=9.0)
            >>> swaps = stjax.locate(problem, count=1).swaps()
            >>> print(swaps.partner, swaps.gain.round(2))
            [1 0] [-4. -4.]
        """
        deadline = deadline_of(time_limit)
        rounds = math.inf if tries is None else validation.positive_count("tries", tries)
        problem, request, best, cuts = self._findings
        pricer = Pricer(problem, request, math.inf)
        relaxation = Relaxation(pricer.side, pricer.timetable, request)
        return best_swaps(Neighbourhood(best, request, relaxation, cuts), pricer, rounds, deadline)

    def __repr__(self) -> str:
        return (
            f"Siting({self.status.name}, open={self.open.sum()} of {len(self.open)}, "
            f"net_welfare={self.net_welfare:.7g}, gap={self.gap:.2g})"
        )


def deadline_of(time_limit: float | None) -> float:
    """The reading of the monotonic clock at which a time limit that starts now is up."""
    seconds = math.inf if time_limit is None else number("time_limit", time_limit, LIMIT)
    return time.monotonic() + seconds
