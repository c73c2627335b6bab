"""The options of a solve: as users give them, and as the compiled program takes them."""

import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Int

from stjax.kernels.choice import Pairs, Scalar
from stjax.kernels.devices import Devices
from stjax.model import validation
from stjax.model.demand import DemandSide
from stjax.model.durations import over_duration
from stjax.model.layout import FEWEST_STATIONS
from stjax.model.sharing import SharedPrices
from stjax.model.sparse import Lists
from stjax.model.validation import LIMIT, POSITIVE, Field
from stjax.solvers.first_order import FirstOrder
from stjax.solvers.newton import Newton
from stjax.solvers.simplex import Simplex
from stjax.solvers.solution import AbstractSolution, Start
from stjax.solvers.step import AbstractSolver

if TYPE_CHECKING:
    import optax

_DEFAULT_GAP = 1e-4, 1e-6  # in float32 and in float64
# With noise, the periods' last ε over that noise. The logarithm of a share is off by a few times
# this, and a derivative by a rounding error divided by it.
_HARDNESS = 3e-4, 1e-7


class Progress(NamedTuple):
    """The state of a solve at the end of a stage. The gap is inf until there are bounds."""

    steps: int
    smoothing: float
    gap: float


class Settings(TypedDict, total=False):
    """The keyword options of `stjax.solve`, which documents them."""

    tolerance: ArrayLike | None
    smoothing: ArrayLike | None
    noise: ArrayLike | None
    solver: "Newton | Simplex | optax.GradientTransformation | None"
    init: ArrayLike | AbstractSolution | Start | None
    max_steps: ArrayLike | None
    throw: bool
    mesh: Mesh | None
    progress: Callable[[Progress], object] | None


class Options(eqx.Module):
    """The settings that reach the compiled program, checked and with their defaults."""

    solver: AbstractSolver
    tolerance: Scalar
    smoothing: Scalar | None
    max_steps: Int[Array, ""]
    start: Start
    devices: Devices = eqx.field(static=True)
    bound: tuple[Pairs, SharedPrices | None] | None = None  # known to give a good upper bound
    noise: Scalar | None = None  # as it was asked for

    @staticmethod
    def of(
        settings: Settings,
        demand_side: DemandSide,
        duration: Array | None = None,
        scenarios: int | None = None,
        *,
        shared: bool = False,
    ) -> "Options":
        """With `scenarios`, the start may have a leading axis of that length.

        `shared` says whether there are resources or later visits.
        """
        check_names(settings)
        validation.check_axes("demand", demand_side.demand, "points", "types")
        dtype = demand_side.demand.dtype
        pairs = demand_side.spatial_cost.shape[1], demand_side.demand.shape[1]
        solver = _solver(settings.get("solver"))
        is_local = isinstance(demand_side.spatial_cost, Lists) and pairs[0] >= FEWEST_STATIONS
        if type(solver) is Newton and eqx.tree_equal(solver, Newton()):
            scaling = solver.scaling.for_short_lists() if is_local else solver.scaling
            scaling = scaling.for_far_prices() if scenarios or shared else scaling
            scaling = scaling._replace(warm_steps=12) if shared else scaling
            region = solver.region.for_shared_prices() if shared else solver.region
            if settings.get("noise") is not None:
                scaling, region = scaling.for_noise(), region.for_noise()
            solver = Newton(scaling=scaling, region=region)
        smoothing, noise = blurs_of(settings, dtype)
        if noise is not None:
            if scenarios or not isinstance(solver, Newton):
                other = "scenarios" if scenarios else "an optax optimiser"
                raise ValueError(f"noise cannot be used with {other}. Use smoothing there.")
            smoothing = _hard_smoothing(noise, duration)
        defaults = _DEFAULT_GAP if smoothing is None else solver.imbalance
        return Options(
            solver=solver,
            tolerance=tolerance_of(settings, dtype, defaults),
            smoothing=smoothing,
            max_steps=_max_steps(
                settings.get("max_steps"), solver.max_steps * (5 if scenarios or shared else 1)
            ),
            start=_start(settings.get("init"), pairs, dtype, duration, scenarios),
            devices=Devices.of(settings.get("mesh")),
            noise=noise,
        )


@jax.jit
def _hard_smoothing(noise: Scalar, duration: Array | None) -> Scalar:
    """An ε at which capacity is as good as hard."""
    least = noise if duration is None else noise / duration.max()
    return jax.lax.stop_gradient(_HARDNESS[noise.dtype.itemsize == 8] * least)


def blurs_of(settings: Settings, dtype: np.dtype) -> tuple[Scalar | None, Scalar | None]:
    """The smoothing and the noise, checked."""
    smoothing, noise = (
        None
        if (value := settings.get(name)) is None
        else _scalar(Field(name, value, POSITIVE), dtype)
        for name in ("smoothing", "noise")
    )
    if smoothing is not None and noise is not None:
        raise ValueError(
            "Give either noise or smoothing, not both. Noise blurs only the choice of station, and "
            "smoothing blurs the use of capacity as well."
        )
    return smoothing, noise


def is_smooth(settings: Settings) -> bool:
    """Whether a smoothing or a noise defines the answer, so that all of it is differentiable."""
    return settings.get("smoothing") is not None or settings.get("noise") is not None


def check_names(settings: Settings) -> None:
    for name in settings.keys() - Settings.__annotations__.keys():
        known = ", ".join(Settings.__annotations__)
        raise TypeError(f"Unexpected keyword argument {name!r}. The options are {known}.")


def tolerance_of(
    settings: Settings, dtype: np.dtype, defaults: tuple[float, float] = _DEFAULT_GAP
) -> Scalar:
    given = settings.get("tolerance")
    value = defaults[dtype.itemsize == 8] if given is None else given
    return _scalar(Field("tolerance", value, LIMIT), dtype)


def _solver(solver: Any) -> AbstractSolver:
    if solver is None:
        return Newton()
    if isinstance(solver, Newton):
        if not all(map(eqx.is_array_like, jax.tree.leaves(solver))):
            raise ValueError(
                f"Each field of {type(solver).__name__} must hold numbers, or be declared with "
                "equinox.field(static=True)."
            )
        return jax.tree.map(jnp.asarray, solver)
    if isinstance(solver, Simplex):
        raise ValueError(
            "Simplex solves only what a flow network can state, which is a plan at a given "
            "capacity. Use Newton here."
        )
    if callable(getattr(solver, "init", None)) and callable(getattr(solver, "update", None)):
        return FirstOrder(optimiser=solver)
    raise ValueError(
        f"solver must be stjax.Newton(), stjax.Simplex() or an optax optimiser, not {solver!r}."
    )


def _scalar(field: Field, dtype: np.dtype) -> Scalar:
    value = validation.scalar(field.name, field.value, dtype)
    validation.check(field._replace(value=value))
    return value


def _max_steps(steps: Any, default: int) -> Array:
    if isinstance(steps, jax.Array):
        return steps.astype(jnp.int32)
    steps = default if steps is None else steps
    if not isinstance(steps, numbers.Real) or not steps >= 1 or steps % 1:  # pyright: ignore
        raise ValueError(f"max_steps must be a whole number, at least 1, not {steps!r}.")
    return jax.device_put(np.int32(min(steps, 2**30)))  # pyright: ignore


def _start(
    init: Any,
    shape: tuple[int, int],
    dtype: np.dtype,
    duration: Array | None,
    scenarios: int | None,
) -> Start:
    init = getattr(init, "solution", init)  # of an allocation, or of a choice of sites
    by_person = not (init is None or isinstance(init, AbstractSolution | Start))
    if init is None:
        init = Start(np.zeros(shape), np.inf)  # pyright: ignore[reportArgumentType]
    elif isinstance(init, AbstractSolution):
        init = init._start()
    elif by_person:
        init = Start(init, 0.0)  # pyright: ignore[reportArgumentType]
    eta, smoothing = (validation.as_float("init", part, dtype) for part in init[:2])
    prices = jax.tree.map(lambda x: validation.as_float("init", x, dtype), init.prices)
    start = Start(eta, smoothing, prices)
    if start.eta.shape not in (shape, (scenarios, *shape)):
        each = "" if scenarios is None else f", or that for each of the {scenarios} scenarios"
        raise ValueError(
            f"init must have shape (stations, types) = {shape}{each}, not {start.eta.shape}."
        )
    return start._replace(eta=over_duration(start.eta, duration)) if by_person else start
