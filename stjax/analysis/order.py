"""Among the schedules that tie, the one that serves the types in order of their preferred times."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from stjax.analysis import host
from stjax.analysis.structure import vector
from stjax.solvers.solution import Solution


def keep_order(solution: Solution, *, preferred: ArrayLike) -> Solution:
    """Reschedule each station in order of preferred time (the paper's Proposition 5).

    Under a cost such as |t − τ| many schedules tie, and `solve` returns a blend of them. This one
    fills the same places with the same people, earliest preference first. If the types' costs are
    shifts of one convex function it costs no more, so the plan's prices and its certificate still
    hold. If it would cost more, a `ValueError` says so.

    Args:
        solution: A solved problem.
        preferred: The preferred time of each type. Types that tie keep the order that they had.

    Returns:
        The same solution with another `schedule`.

    Examples:
        Both types are late in both periods, so it costs the same whichever goes first.

        >>> late = abs(np.array([1, 2]) - np.array([[0], [1]]))
        >>> blend = stjax.solve(stjax.Problem([[1, 1]], [[1, 1]], [[0]], late, reward=5))
        >>> print(analysis.keep_order(blend, preferred=[0, 1]).schedule[0].round(2))
        [[1. 0.]
         [0. 1.]]
    """
    host.require_plan(solution, "reschedule")
    problem, result = solution.problem, solution._result
    host.require_plain(problem, "Sorting by preferred time (Proposition 5)")
    duration, dtype = host.durations(problem)[:, None], result.welfare.dtype
    cost, places = host.temporal_costs(problem) / duration, np.asarray(solution.schedule) * duration
    flow, periods = places.sum(axis=2), np.arange(problem.shape.periods)
    rank = np.broadcast_to(vector("preferred", preferred, problem.shape.types), flow.shape)
    order = np.lexsort((host.ratio(places @ periods, flow), rank))

    # Lay the types and the periods along one line of places, and take their overlaps.
    last = np.take_along_axis(np.take_along_axis(flow, order, 1).cumsum(1), order.argsort(1), 1)
    ends = np.pad(places.sum(axis=1).cumsum(axis=1), ((0, 0), (1, 0)))
    ordered = np.diff(np.clip(ends[:, None], (last - flow)[..., None], last[..., None]))

    rounding = 100 * np.finfo(dtype).eps * flow.sum(axis=1)
    barred = np.where(np.isinf(cost), ordered, 0)
    before, after = (x * host.payable(cost) for x in (places, ordered))
    dearer = (after - before).sum((1, 2)) > rounding * abs(host.payable(cost)).max((1, 2))
    for station in np.flatnonzero(dearer | (barred.sum((1, 2)) > rounding)):
        raise ValueError(
            f"At station {station}, the schedule in that order costs more or uses a forbidden "
            "period. Order is free only if the types' costs are shifts of one convex function, "
            "with equal durations."
        )
    service = result.service._replace(
        schedule=jnp.asarray(ordered - barred, dtype), cost=jnp.asarray(after.sum(axis=2), dtype)
    )
    saved = np.asarray((before - after).sum(), dtype)
    result = result._replace(service=service, welfare=result.welfare + saved)
    return eqx.tree_at(lambda s: s._result, solution, result)
