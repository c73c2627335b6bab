"""`solve`, `welfare` and `objective`."""

from collections.abc import Sequence
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from stjax.kernels.choice import Scalar, charge
from stjax.kernels.dense import Dense
from stjax.kernels.devices import Devices, following
from stjax.model import validation
from stjax.model.durations import noise_by_type, over_duration
from stjax.model.problem import (
    Problem,
    arranged_side_of,
    demand_side_of,
    sharing_of,
    temporal_cost_of,
)
from stjax.model.sharing import SharedPrices
from stjax.solvers.options import Settings, blurs_of, is_smooth
from stjax.solvers.run import run, run_simplex
from stjax.solvers.shared import Market, SharedSupply
from stjax.solvers.simplex import Simplex
from stjax.solvers.solution import Solution, planned
from stjax.solvers.supply import Timetable


def objective(
    problem: Problem,
    eta: ArrayLike,
    smoothing: ArrayLike | None = None,
    *,
    noise: ArrayLike | None = None,
    resource_prices: Sequence[ArrayLike] | ArrayLike | None = None,
    prices: ArrayLike | None = None,
) -> Scalar:
    """The paper's (STB-D) at `eta`. Its minimum is the best welfare; any value is a bound on it.

        F(η) = Σ_it c_it·(max_j η_ij − ℓ_jt)⁺ + Σ_xj μ_xj·(max_i r_j − η_ij − δ_xi)⁺

    With `smoothing` ε this is F_ε, where each (max a)⁺ is ε·log(1 + Σ exp(a/ε)). Travel rules
    change δ into what a type pays. With durations a_j, each score is divided by a_j and each μ_xj
    is multiplied by it, so ε is a cost per unit of capacity.

    With `noise` σ, only the second sum is softened in that way, and σ is a cost per person.

    With resources, a visit also pays Σ_k u_kij·λ_kt, and their lots d add a third sum:

        Σ_kd b_kd·(max_t λ_kt − h_kdt)⁺

    A later visit pays that and its place's price, which a period may earn in place of any bid.

    Args:
        problem: The problem.
        eta: The dual variables, of shape (stations, types).
        smoothing: The ε of F_ε, in units of cost.
        noise: The scale of people's logit choice, in place of `smoothing`.
        resource_prices: λ, with a (periods,) array for each resource. The default is zero.
        prices: What a later visit pays for a place, of shape (stations, periods). The default is
            zero. At a solution's `eta`, `resource_prices` and `prices`, F is its `upper_bound`.

    Examples:
        >>> problem = stjax.Problem([[3.0]], [[2.0, 2.0]], [[1.0]], [[0.0, 1.0]], reward=5.0)
        >>> print(stjax.objective(problem, [[1.0]]), stjax.objective(problem, [[2.0]]))
        11.0 12.0
    """
    dtype, (_, types, stations, _) = problem.demand.dtype, problem.shape
    eta = validation.as_float("eta", eta, dtype)
    if eta.shape != (stations, types):
        raise ValueError(f"eta must have shape {(stations, types)}, not {eta.shape}.")
    blur, noise = blurs_of(Settings(smoothing=smoothing, noise=noise), dtype)

    demand_side, eta = demand_side_of(problem), over_duration(eta, problem.duration)
    in_space = blur if noise is None else noise_by_type(noise, problem.duration)
    space = Dense(demand_side, Devices.of()).value(demand_side.rewards - eta, in_space)
    timetable, shared = timetable_of(problem), _shared_prices(problem, resource_prices, prices)
    if (sharing := sharing_of(problem, smoothed=True)) is None:
        return timetable.income(timetable.prices(eta, blur)) + space
    supply = SharedSupply(timetable, sharing).priced(shared)
    costs = supply.costs(supply.missing.at[:, :, sharing.kept :].set(False))
    wanted = supply.market(eta).wanted
    wanted = wanted._replace(resources=jnp.ones_like(wanted.resources))
    return supply.value(eta, Market(costs, wanted), blur) + space


def _shared_prices(problem: Problem, resources: Any, places: Any) -> SharedPrices:
    dtype, (_, _, stations, periods) = problem.demand.dtype, problem.shape

    def checked(name: str, value: Any, rows: int) -> Array:
        array = validation.as_float(
            name, np.zeros((rows, periods)) if value is None else value, dtype
        )
        if array.shape != (rows, periods) and (rows or array.size):
            raise ValueError(f"{name} must have shape {(rows, periods)}, not {array.shape}.")
        return array.reshape(1, rows, periods)

    return SharedPrices(
        checked("resource_prices", resources, len(problem.resources or ())),
        checked("prices", places, stations)[:, :, None][:, :, : bool(problem.visits)],
    )


def solve(problem: Problem, **options: Unpack[Settings]) -> Solution:
    """Find the plan of greatest welfare, and prove it. Works under `jit`, `vmap` and `grad`.

    This minimises `objective` over η, by Newton steps on its smoothed form as ε falls, until a
    feasible plan comes within the tolerance of the bound.

    Args:
        problem: The problem.
        tolerance: The largest `gap` accepted; by default 1e-6, or 1e-4 in float32. With
            `smoothing` or `noise`, the largest imbalance of the two flows over total demand.
        smoothing: Return the minimiser of F_ε at this ε, in units of cost. Every field of that
            solution is differentiable.
        noise: People choose a station, or stay away, by a logit of this scale, in units of cost,
            while capacity stays hard. Every field is differentiable, in `noise` too.
        solver: `Newton()`, the default; `Simplex()`; or any optax optimiser.
        init: A warm start: an earlier solution or allocation, or an η.
        max_steps: A limit on the solver's steps.
        throw: Whether a failed solve raises `SolveError`. Under a transform it cannot, and only
            `status` tells.
        mesh: A `jax.sharding.Mesh` over whose devices the points are spread.
        progress: Called after each stage with its `steps`, `smoothing` and `gap`.

    Examples:
        >>> problem = stjax.Problem([[3.0]], [[2.0, 2.0]], [[1.0]], [[0.0, 1.0]], reward=5.0)
        >>> solution = stjax.solve(problem)
        >>> print(f"{solution.welfare:.2f}", solution.schedule.round(2))
        11.00 [[[2. 1.]]]
    """
    return _solution(problem, options, only_value=False)


def welfare(problem: Problem, **options: Unpack[Settings]) -> Scalar:
    """The optimal value of F, or of F_ε with `smoothing`; NaN if the solve fails under a transform.

    With `noise`, it is the expected welfare including people's tastes, which is their log-sum.
    It takes the options of `solve`. First derivatives need no linear solve: they are the mass
    served, the prices, the surpluses and minus the flows.

    Args:
        problem: The problem.

    Examples:
        >>> problem = stjax.Problem([[3.0]], [[2.0, 2.0]], [[1.0]], [[0.0, 1.0]], reward=5.0)
        >>> print(jax.grad(stjax.welfare)(problem).capacity.round(2))
        [[1. 0.]]
    """
    return _solution(problem, options, only_value=True)._result.value


def lagrangian(problem: Problem, solution: Solution) -> Scalar:
    """A function of `problem` with the gradient of welfare, given its solution from a simplex."""
    side, result = demand_side_of(problem), solution._result
    trips, sent = planned(side, result)
    earned = jnp.sum(side.rewards * result.service.flow) - charge(sent, trips.cost).sum()
    earned -= charge(jnp.asarray(result.service.schedule), timetable_of(problem).costs).sum()
    surplus = over_duration(solution.surplus(), solution.problem.duration)
    return earned + jnp.sum(problem.capacity * solution.prices) + jnp.sum(side.demand * surplus)


def _require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a stjax.Problem, not {type(problem).__name__}.")


def timetable_of(problem: Problem) -> Timetable:
    _require_problem(problem)
    return Timetable(problem.capacity, temporal_cost_of(problem))


def _solution(problem: Problem, options: Settings, *, only_value: bool) -> Solution:
    _require_problem(problem)
    if isinstance(solver := options.get("solver"), Simplex):
        return run_simplex(problem, solver, options)
    with following(problem):
        return run(
            arranged_side_of(problem),
            timetable_of(problem),
            options,
            lambda result: Solution(result, problem),
            duration=problem.duration,
            sharing=sharing_of(problem, smoothed=is_smooth(options)),
            only_value=only_value,
        )
