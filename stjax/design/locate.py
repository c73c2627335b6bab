"""`locate`: choose which stations to open together with the plan."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import ArrayLike

from stjax.design.siting import solution
from stjax.design.siting.pricing import Pricer
from stjax.design.siting.relaxation import Relaxation
from stjax.design.siting.request import Request, number
from stjax.design.siting.result import Findings, Siting, SitingProgress, deadline_of
from stjax.design.siting.search import Search
from stjax.kernels.devices import Devices
from stjax.model import validation
from stjax.model.problem import Problem
from stjax.model.validation import MASS, Numbers
from stjax.runtime import compiling, memory
from stjax.solvers.solve import timetable_of

__all__ = ["Siting", "locate"]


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
    deadline, tolerance = deadline_of(time_limit), number("tolerance", tolerance, MASS)
    validation.check_axes("demand", problem.demand, "points", "types")
    if progress is not None and not callable(progress):
        raise ValueError(f"progress must be callable, not {type(progress).__name__}.")
    request = Request.of(problem.shape.stations, count, opening_cost, budget, keep)
    memory.check_size(memory.Workload.of(problem)._replace(siting=request.count), Devices.of())

    pricer = Pricer(problem, request, tolerance)
    side, timetable = pricer.side, pricer.timetable
    with _meanwhile(pricer.warm_up):
        relaxation = Relaxation(side, timetable, request)
        cuts = relaxation.first_cuts()
        solution.warm_up(side, timetable)
    search = Search(request, relaxation, pricer, cuts, tolerance, deadline, progress)
    status = search.run()

    best, upper_bound, (if_closed, if_open) = search.best, search.upper_bound(), search.bounds()
    return Siting(
        open=best.open.copy(),
        solution=solution.among_all(problem, side, timetable, best),
        net_welfare=best.net_welfare,
        upper_bound=upper_bound,
        total_cost=best.total_cost,
        gap=best.gap(upper_bound),
        status=status,
        proved=np.where(best.open, if_closed, if_open) < best.net_welfare - best.rounding,
        nodes=search.nodes,
        solves=pricer.solves,
        _findings=Findings(problem, request, best, tuple(search.incumbent.cuts)),
    )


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
