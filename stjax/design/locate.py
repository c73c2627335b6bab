"""`locate`: choose which stations to open together with the plan."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool

from stjax.design.siting.pricing import Pricer
from stjax.design.siting.relaxation import Relaxation
from stjax.design.siting.request import Request, number
from stjax.design.siting.search import Search, SitingProgress, SitingStatus
from stjax.design.siting.swaps import Incumbent, Swaps, best_swaps
from stjax.kernels.devices import Devices
from stjax.model import validation
from stjax.model.problem import Problem
from stjax.model.validation import LIMIT, MASS, Numbers
from stjax.runtime import compiling, memory
from stjax.solvers.solution import Solution
from stjax.solvers.solve import timetable_of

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
    _incumbent: Incumbent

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
        rounds = math.inf if tries is None else validation.positive_count("tries", tries)
        return best_swaps(self._incumbent, rounds, _deadline(time_limit))

    def __repr__(self) -> str:
        return (
            f"Siting({self.status.name}, open={self.open.sum()} of {len(self.open)}, "
            f"net_welfare={self.net_welfare:.7g}, gap={self.gap:.2g})"
        )


def locate(
    problem: Problem,
    *,
    count: int | None = None,
    opening_cost: Numbers = 0.0,
    budget: ArrayLike | None = None,
    keep: Numbers | None = None,
    tolerance: float = 1e-3,
    time_limit: float | None = None,
    progress: Callable[[SitingProgress], object] | None = None,
) -> Siting:
    """Choose the stations to open, for the greatest welfare less opening costs, and prove it.

    Each station of `problem` is a candidate, which has its capacity if it is open and none if not.
    This is a branch and bound on a Lagrangian bound, with a local search. The problem is NP-hard,
    so a missed tolerance is a `status` and not an error. Ctrl-C ends the search and returns its
    best choice, if it has one yet. A search that is not cut short is repeatable. It runs on the
    host, and so not under `jit`, `vmap` or `grad`.

    Args:
        problem: The problem with every candidate open.
        count: The most stations that may be open, kept ones included.
        opening_cost: The cost of having a station open, kept or not: one number, or one for each.
        budget: A cap on the sum of the opening costs, which are then not subtracted from welfare.
        keep: The stations that must be open: their numbers, or a boolean for each station.
        tolerance: The largest `gap` accepted.
        time_limit: The seconds after which the search stops, compilation included. It always finds
            one choice and a bound first, and finishes the solve or the steps that it has begun.
        progress: Called after each turn of the search with its `open`, `net_welfare`,
            `upper_bound`, `gap`, `nodes` and `solves`. It may raise `KeyboardInterrupt` to stop.

    Examples:
        >>> problem = stjax.Problem([[4.0]], [[3.0], [4.0]], [[1.0, 2.0]], [[0.0]], reward=9.0)
        >>> siting = stjax.locate(problem, opening_cost=[1.0, 6.0])
        >>> print(siting.open, f"{siting.net_welfare:.2f}", siting.converged)
        [ True  True] 24.00 True
    """
    timetable_of(problem)
    if compiling.is_tracing(problem, count, opening_cost, budget, keep, tolerance, time_limit):
        raise ValueError(
            "locate searches on the host, so it cannot run under jit, vmap or grad. Call it "
            "outside, and then transform stjax.solve on siting.solution.problem."
        )
    if problem.resources or problem.visits:
        raise ValueError(
            "locate cannot take resources or several visits, since its bound treats each station "
            "on its own. Choose the stations without them, and then solve with them."
        )
    deadline, tolerance = _deadline(time_limit), number("tolerance", tolerance, MASS)
    validation.check_axes("demand", problem.demand, "points", "types")
    if progress is not None and not callable(progress):
        raise ValueError(f"progress must be callable, not {type(progress).__name__}.")
    request = Request.of(problem.shape.stations, count, opening_cost, budget, keep)
    memory.check_size(memory.Workload.of(problem)._replace(siting=request.count), Devices.of())

    pricer = Pricer(problem, request, tolerance)
    with _meanwhile(pricer.compile_solve):
        incumbent = Incumbent(request, Relaxation(pricer.side, pricer.timetable, request), pricer)
        pricer.compile_solution()
    search = Search(incumbent, tolerance, deadline, progress)
    status = search.run()

    best, upper_bound, (if_closed, if_open) = search.best, search.upper_bound(), search.bounds()
    return Siting(
        open=best.open.copy(),
        solution=pricer.solution(best),
        net_welfare=best.net_welfare,
        upper_bound=upper_bound,
        total_cost=best.total_cost,
        gap=best.gap(upper_bound),
        status=status,
        proved=np.where(best.open, if_closed, if_open) < best.net_welfare - best.rounding,
        nodes=search.nodes,
        solves=pricer.solves,
        _incumbent=incumbent,
    )


def _deadline(time_limit: float | None) -> float:
    """The reading of the monotonic clock at which a time limit that starts now is up."""
    seconds = math.inf if time_limit is None else number("time_limit", time_limit, LIMIT)
    return time.monotonic() + seconds


@contextlib.contextmanager
def _meanwhile(compile_one: Callable[[], None]) -> Iterator[None]:
    """Compile one program in a second thread. A first call is nearly all compilation."""
    x64, device = (jax.config.values[name] for name in ("jax_enable_x64", "jax_default_device"))

    def with_these_settings() -> None:  # JAX's context managers hold for one thread only
        with jax.enable_x64(x64), jax.default_device(device):
            compile_one()

    with ThreadPoolExecutor(1) as pool:
        compiled = pool.submit(with_these_settings)
        yield
    compiled.result()
