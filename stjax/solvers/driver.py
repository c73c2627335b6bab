"""What `solve`, `welfare` and `allocate` share: options in, one compiled call, errors out."""

import numbers
from collections.abc import Callable
from typing import Any, TypedDict, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike

from stjax.kernels.choice import Scalar
from stjax.kernels.dense import Dense
from stjax.kernels.devices import Devices
from stjax.model import validation
from stjax.model.problem import Market, Shape
from stjax.model.validation import FINITE, LIMIT, POSITIVE, Field
from stjax.solvers import compiling, derivatives, limits, optimum
from stjax.solvers.first_order import FirstOrder
from stjax.solvers.minimiser import AbstractMinimiser
from stjax.solvers.newton import Newton
from stjax.solvers.optimum import Inputs, Progress
from stjax.solvers.path import Options, Start
from stjax.solvers.solution import AbstractSolution, Result
from stjax.solvers.status import Status
from stjax.solvers.supply import AbstractSupply


class Settings(TypedDict, total=False):
    """The keyword options of `stjax.solve`, which documents them."""

    tolerance: ArrayLike | None
    smoothing: ArrayLike | None
    solver: Newton | optax.GradientTransformation | None
    init: ArrayLike | AbstractSolution | Start | None
    max_steps: ArrayLike | None
    throw: bool
    mesh: Mesh | None
    progress: Callable[[Progress], object] | None


class SolveError(RuntimeError):
    """A solve missed its tolerance. `solution` holds the best plan found and its true gap."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class Call(eqx.Module):
    """One solve with its options checked, ready to run."""

    inputs: Inputs
    options: Options
    devices: Devices = eqx.field(static=True)

    @staticmethod
    def of(
        market: Market, supply: AbstractSupply, periods: int, **settings: Unpack[Settings]
    ) -> "Call":
        for name in settings.keys() - Settings.__annotations__.keys():
            known = ", ".join(Settings.__annotations__)
            raise TypeError(f"Unexpected keyword argument {name!r}. The options are {known}.")
        validation.check_axes("demand", market.demand, "points", "types")
        dtype, (points, types) = market.demand.dtype, market.demand.shape
        stations, devices = market.spatial_cost.shape[1], Devices.of(settings.get("mesh"))
        limits.check_size(
            Shape(points, types, stations, periods),
            itemsize=dtype.itemsize,
            matrix=isinstance(market.spatial_cost, jax.Array),
            devices=devices.count,
        )
        solver = _minimiser(settings.get("solver"))
        smoothing, tolerance = settings.get("smoothing"), settings.get("tolerance")
        if smoothing is not None:
            smoothing = _scalar(Field("smoothing", smoothing, POSITIVE), dtype)
        if tolerance is None:
            single, double = (1e-4, 1e-6) if smoothing is None else solver.imbalance
            tolerance = double if dtype.itemsize == 8 else single
        options = Options(
            solver=solver,
            tolerance=_scalar(Field("tolerance", tolerance, LIMIT), dtype),
            smoothing=smoothing,
            max_steps=_max_steps(settings.get("max_steps"), solver),
            start=_start(settings.get("init"), (stations, types), dtype),
        )
        return Call(Inputs(market, supply, smoothing), options, devices)

    def result(self, progress: Callable[[Progress], object] | None) -> Result:
        if progress is None:
            return _result(self)
        if validation.is_traced((self, jnp.zeros(()))):
            raise ValueError("progress runs on the host, so it cannot be used under a transform.")
        found = optimum.find_watched(self.inputs, self.options, self.devices, progress)
        return Result(found[0], found[1]._replace(hessian=None), self.inputs.smoothing)

    def value(self) -> tuple[Scalar, Result]:
        """The optimal value, and a result without derivatives."""
        return _value(self)

    def insist(self, result: Result, returned: Any) -> None:
        """Raise if the solve is known to have failed."""
        if validation.is_traced(result) or int(result.run.status) == Status.CONVERGED:
            return
        status = Status(int(result.run.status))
        if status == Status.INVALID_INPUT:
            market, supply, _ = self.inputs
            init = Field("init", self.options.start.eta, FINITE)
            validation.check(*market.fields(), *supply.fields(), init)
            raise ValueError(_bad_cost(market))
        raise SolveError(
            f"{status.message} The gap is {float(result.outcome.gap):.3g} after "
            f"{int(result.run.steps)} steps. Pass throw=False to get this plan anyway.",
            returned,
        )


@compiling.jit
def _result(call: Call) -> Result:
    outcome, run = optimum.find(call.inputs, call.options, call.devices)
    outcome = derivatives.attach(call.inputs, outcome, run, call.devices)
    return Result(outcome, run._replace(hessian=None), call.inputs.smoothing)


@compiling.jit
def _value(call: Call) -> tuple[Scalar, Result]:
    outcome, run = optimum.find(call.inputs, call.options, call.devices)
    value = derivatives.optimal_value(call.inputs, outcome, run, call.devices)
    return value, Result(outcome, run._replace(hessian=None), call.inputs.smoothing)


def _minimiser(solver: Any) -> AbstractMinimiser:
    if solver is None or isinstance(solver, Newton):
        return Newton()
    if isinstance(solver, optax.GradientTransformation):
        return FirstOrder(solver)
    raise ValueError(f"solver must be stjax.Newton() or an optax optimiser, not {solver!r}.")


def _scalar(field: Field, dtype: np.dtype) -> Scalar:
    value = validation.scalar(field.name, field.value, dtype)
    validation.check(field._replace(value=value))
    return value


def _max_steps(steps: Any, solver: AbstractMinimiser) -> Array:
    if isinstance(steps, jax.Array):
        return steps.astype(jnp.int32)
    steps = solver.max_steps if steps is None else steps
    if not isinstance(steps, numbers.Real) or not steps >= 1 or steps % 1:  # pyright: ignore
        raise ValueError(f"max_steps must be a whole number, at least 1, not {steps!r}.")
    return jax.device_put(np.int32(min(steps, 2**30)))  # pyright: ignore


def _start(init: Any, shape: tuple[int, int], dtype: np.dtype) -> Start:
    if init is None:
        init = Start(np.zeros(shape), np.inf)  # pyright: ignore[reportArgumentType]
    elif isinstance(init, AbstractSolution):
        init = init._start()
    elif not isinstance(init, Start):
        init = Start(init, 0.0)  # pyright: ignore[reportArgumentType]
    start = Start(*(validation.as_float("init", part, dtype) for part in init))
    if start.eta.shape != shape:
        raise ValueError(
            f"init must have shape (stations, types) = {shape}, not {start.eta.shape}."
        )
    return start


def _bad_cost(market: Market) -> str:
    """Name the first point for which a cost function gives NaN or −inf."""
    types = market.demand.shape[1]

    def first_bad(_: Array, cost: Array) -> Array:
        bad = ~(cost > -jnp.inf)
        return jnp.tile(jnp.where(bad.any(axis=0), bad.argmax(axis=0), -1), (types, 1))

    stations = np.asarray(Dense(market, Devices.of()).per_point(first_bad))[:, 0]
    for point in np.flatnonzero(stations >= 0):
        return f"spatial_cost is NaN or -inf for point {point} and station {stations[point]}."
    return Status.INVALID_INPUT.message
