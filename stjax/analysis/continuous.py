"""The result of `solve_linear`, which has no periods, for the analyses and plots that need some."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stjax.analysis.areas import NEGLIGIBLE
from stjax.analysis.host import require_plan
from stjax.model.problem import Problem
from stjax.model.spatial import Distance
from stjax.solvers.solution import Solution
from stjax.theory.linear import LinearSolution


def require_periods(solution: object) -> None:
    if isinstance(solution, LinearSolution):
        raise TypeError(
            "The result of solve_linear has no periods. Its own .slots, .price(times) and "
            ".surplus() describe it; for this function, pass the result of stjax.solve."
        )


def in_slots(solution: Solution | LinearSolution) -> Solution:
    """A plan in continuous time as that of a problem whose periods are each station's own slots.

    Its costs and prices are their means over each slot. Any other solution stays as it is.
    """
    if not isinstance(solution, LinearSolution):
        return solution
    require_plan(Solution(solution._result, None), "analyse")  # pyright: ignore[reportArgumentType]
    side, result = solution._demand, solution._result
    (_, _, kind, volume, price), eta = jax.device_get((solution.slots, solution.eta))
    sensitivity = np.asarray(solution._rates.sensitivity)
    volume = np.where(volume > NEGLIGIBLE * volume.sum(), volume, 0)
    wait = (np.take_along_axis(eta, kind, axis=1) - price) / sensitivity[kind]
    nowhere = Distance(*(np.zeros(size, eta.dtype) for size in side.spatial_cost.shape))
    problem = Problem(
        side.demand, volume, nowhere, sensitivity[:, None] * wait[:, None], side.reward
    )
    schedule = volume[:, None] * (kind[:, None] == np.arange(len(sensitivity))[:, None])
    result = result._replace(
        service=result.service._replace(schedule=jnp.asarray(schedule)),
        duals=result.duals._replace(prices=jnp.asarray(price)),
    )
    return Solution(result, eqx.tree_at(lambda p: p.spatial_cost, problem, side.spatial_cost))


def served_between(
    solution: LinearSolution, edges: Float[np.ndarray, " periods+1"]
) -> Float[np.ndarray, "stations types periods"]:
    """The mass that is served in each of these periods."""
    start, end, kind, _, _ = jax.device_get(solution.slots)
    overlap = np.diff(np.clip(edges, start[..., None], end[..., None]))
    by_type = kind[:, None] == np.arange(solution.flow.shape[1])[:, None]
    return np.asarray(solution.rate)[:, None, None] * (by_type @ overlap)
