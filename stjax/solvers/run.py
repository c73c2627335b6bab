"""What `solve`, `welfare` and `allocate` share: check the options, solve, and raise on failure."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.kernels.dense import Dense
from stjax.kernels.devices import Devices
from stjax.kernels.trips import Trips
from stjax.model import validation
from stjax.model.demand import DemandSide
from stjax.model.durations import noise_by_type
from stjax.model.problem import Problem
from stjax.model.sharing import Sharing
from stjax.model.validation import FINITE, Field
from stjax.runtime import compiling, memory
from stjax.solvers import derivatives, program, simplex
from stjax.solvers.dual import Inputs
from stjax.solvers.options import Options, Progress, Settings, check_names, tolerance_of
from stjax.solvers.solution import Found, Solution
from stjax.solvers.status import Status
from stjax.solvers.supply import AbstractSupply

T = TypeVar("T")


class SolveError(RuntimeError):
    """A solve missed its tolerance.

    Attributes:
        solution: The best plan that was found, with its true gap.

    Examples:
        >>> problem = stjax.Problem([[3.0]], [[2.0, 2.0]], [[1.0]], [[0.0, 1.0]], reward=5.0)
        >>> try:
        ...     stjax.solve(problem, max_steps=1)
        ... except stjax.SolveError as error:
        ...     print(stjax.Status(int(error.solution.status)).name)
        MAX_STEPS
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


def run(
    demand_side: DemandSide,
    supply: AbstractSupply,
    settings: Settings,
    wrap: Callable[[Found], T],
    *,
    duration: Array | None = None,
    sharing: Sharing | None = None,
    only_value: bool = False,
) -> T:
    """Solve, and return `wrap(result)`. With `only_value`, nothing else gets a derivative."""
    options = Options.of(settings, demand_side, duration, shared=sharing is not None)
    if sharing is not None:  # so that a warm start needs no other program
        start = options.start._replace(prices=sharing.starting(options.start.prices))
        options = dataclasses.replace(options, start=start)
    if options.noise is not None:
        demand_side = dataclasses.replace(demand_side, noise=noise_by_type(options.noise, duration))
    inputs = Inputs(demand_side, supply, options.smoothing, sharing)
    memory.check_size(inputs.workload, options.devices)
    result = program.find(inputs, options, settings.get("progress"))
    if validation.is_traced(inputs):
        result = derivatives.attach(inputs, result, options.devices, only_value)

    returned = wrap(result._replace(hessian=None, noise=options.noise))
    if settings.get("throw", True) and not validation.is_traced(result):
        raise_on_failure(inputs, options, result, returned)
    return returned


def run_simplex(problem: Problem, solver: simplex.Simplex, settings: Settings) -> Solution:
    """Solve on the host, or say which setting needs the other solver."""
    check_names(settings)
    if compiling.is_tracing(problem, settings.get("tolerance")):
        raise ValueError(
            "Simplex runs on the host, so it cannot be used under jit, vmap or grad. Use Newton, "
            "or read the derivatives of welfare off its solution with stjax.sensitivities."
        )
    for name in ("smoothing", "noise", "mesh"):
        if settings.get(name) is not None:
            raise ValueError(f"Simplex solves a flow network on the host, so it takes no {name}.")
    if problem.resources or problem.visits:
        raise ValueError(
            "Simplex solves a flow network, which cannot state resources or several visits. Use "
            "Newton."
        )
    memory.check_size(memory.Workload.of(problem)._replace(simplex=True))
    tolerance = tolerance_of(settings, problem.demand.dtype)
    solution = Solution(simplex.find(problem, solver, float(tolerance)), problem)
    if progress := settings.get("progress"):
        progress(Progress(1, 0.0, float(solution.gap)))
    if settings.get("throw", True):
        _require_converged(solution._result, solution)
    return solution


def raise_on_failure(inputs: Inputs, options: Options, result: Found, returned: Any) -> None:
    if int(result.status) == Status.INVALID_INPUT:
        init = Field("init", options.start.eta, FINITE)
        validation.check(*inputs.demand_side.fields(), *inputs.time_side.fields(), init)
        raise ValueError(describe_bad_cost(inputs.demand_side))
    _require_converged(result, returned)


def _require_converged(result: Found, returned: Any) -> None:
    if (status := Status(int(result.status))) != Status.CONVERGED:
        raise SolveError(
            f"{status.message} The gap is {float(result.gap):.3g} after {int(result.steps)} "
            "steps. Pass throw=False to get this plan anyway.",
            returned,
        )


def describe_bad_cost(demand_side: DemandSide) -> str:
    """Name the first point for which a cost function gives NaN or −inf."""
    types = demand_side.demand.shape[1]

    def first_bad(_: Array, trips: Trips) -> Array:
        bad = ~(trips.length > -jnp.inf)
        return jnp.tile(jnp.where(bad.any(axis=0), bad.argmax(axis=0), -1), (types, 1))

    stations = np.asarray(Dense(demand_side, Devices.of()).per_point(first_bad))[:, 0]
    for point in np.flatnonzero(stations >= 0):
        return f"spatial_cost is NaN or -inf for point {point} and station {stations[point]}."
    return Status.INVALID_INPUT.message
