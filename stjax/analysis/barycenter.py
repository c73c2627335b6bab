"""The barycenter form (STB): two transport problems, in time and in space, with shared marginals.

    welfare = max over flows q of  Σ r·q − OT_time(q) − OT_space(q)

Each is a matching problem in which the other side costs nothing, so `solve` does the work.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stjax.analysis.continuous import require_periods
from stjax.analysis.host import require_plain
from stjax.model.problem import Problem
from stjax.model.sparse import SparseCost
from stjax.model.validation import Numbers, floats, require
from stjax.solvers.solution import Solution
from stjax.solvers.solve import solve

_MOST_ENTRIES = 2**28  # 2 GiB in float64
_MOST_IN_MATRIX = 64  # stations


class Transport(eqx.Module):
    """The cheapest way to carry given flows, in time alone or in space alone.

    Attributes:
        cost: The total cost, or inf if the flows cannot be carried. It is differentiable in the
            flows and in the problem.
        solution: The solve behind it. Its `schedule` is the plan of `ot_time`, and its
            `assignment()` is the plan of `ot_space`.

    Examples:
        >>> waiting = analysis.ot_time(problem, [[1, 3], [1, 0]])
        >>> print(waiting.solution.schedule[0].round(2))  # by type and period, at station 0
        [[1. 0.]
         [1. 2.]]
    """

    cost: Float[Array, ""]
    solution: Solution


class Potentials(NamedTuple):
    """An optimal solution of the dual linear program (STM-D).

    Attributes:
        demand: φ, the marginal value of demand at each point and type.
        capacity: ϕ, the marginal value of capacity at each station and period.

    Examples:
        >>> print(analysis.potentials(solution).capacity.round(2))
        [[1. 0.]
         [0. 0.]]
    """

    demand: Float[Array, "points types"]
    capacity: Float[Array, "stations periods"]


def ot_time(problem: Problem, flow: Numbers, *, tolerance: float | None = None) -> Transport:
    """The least temporal cost of serving given flows within the capacities.

        OT_time(q) = min Σ ℓ[j,t]·s[i,j,t]  over s ≥ 0  with  Σ_t s = q  and  Σ_j duration·s ≤ c

    Args:
        problem: Gives the capacities c, the temporal costs ℓ and the durations.
        flow: The mass q to serve, by station and type.
        tolerance: The tolerance of the solve, as in `solve`.

    Examples:
        >>> print(f"{analysis.ot_time(problem, [[1, 3], [1, 0]]).cost:.2f}")
        2.00
    """
    require_plain(problem, "The split of OT_time by station")
    flow = _as_flow(problem, flow)
    own, free = np.arange(len(flow)), np.zeros(len(flow), flow.dtype)
    if len(flow) > _MOST_IN_MATRIX:
        stay = SparseCost(own, own, free, (len(flow), len(flow)))
    else:
        stay = _only_diagonal(len(flow), flow.dtype)
    waiting = Problem(
        demand=flow,
        capacity=problem.capacity,
        spatial_cost=stay,
        temporal_cost=problem.temporal_cost,
        reward=0.0,
        duration=problem.duration,
    )
    return _transport(waiting, flow, tolerance)


def ot_space(problem: Problem, flow: Numbers, *, tolerance: float | None = None) -> Transport:
    """The least spatial cost of drawing given flows from the demand.

        OT_space(q) = min Σ δ[x,i]·a[x,j,i]  over a ≥ 0  with  Σ_x a = q  and  Σ_i a ≤ μ

    Args:
        problem: Gives the demand μ and the spatial costs δ, with their weights and limits.
        flow: The mass q to draw, by station and type.
        tolerance: The tolerance of the solve, as in `solve`.

    Examples:
        >>> print(f"{analysis.ot_space(problem, [[1, 1], [1, 2]]).cost:.2f}")
        4.00
    """
    flow = _as_flow(problem, flow)
    # Each type gets a period of its own, whose capacity is the flow.
    travelling = problem.replace(
        capacity=flow,
        temporal_cost=_only_diagonal(problem.shape.types, flow.dtype),
        reward=0.0,
        duration=None,
        resources=None,
        visits=None,
    )
    return _transport(travelling, flow, tolerance)


def barycenter_objective(
    problem: Problem, flow: Numbers, *, tolerance: float | None = None
) -> Float[Array, ""]:
    """The best welfare that given flows allow, or −inf if no plan has those flows.

        Σ r[j]·q[i,j] − OT_time(q) − OT_space(q)

    It is concave in q, and its maximum is the optimal welfare (the paper's Theorem 1).

    Args:
        problem: Any problem without resources or several visits.
        flow: The mass q, by station and type.
        tolerance: The tolerance of the two solves, as in `solve`.

    Examples:
        >>> print(f"{analysis.barycenter_objective(problem, [[1, 3], [1, 0]]):.2f}")
        23.00
    """
    flow = _as_flow(problem, flow)
    sides = (side(problem, flow, tolerance=tolerance).cost for side in (ot_time, ot_space))
    return (problem.reward * flow.sum(0)).sum() - sum(sides)


def full_plan(
    space: Solution | Transport, time: Solution | Transport | None = None, *, rows: Any = None
) -> Float[Array, "points types stations periods"]:
    """The plan π of (STM), by point, type, station and period.

        π[x,j,i,t] = assignment[x,j,i] · schedule[i,j,t] / flow[i,j]

    Among those of one type at one station, the period is independent of the point of origin.

    Args:
        space: A solution, or the result of `ot_space`.
        time: The result of `ot_time` for the same flows. A solution needs none.
        rows: An index array or a slice of the points. By default the plan covers all of them.

    Examples:
        >>> plan = analysis.full_plan(solution)
        >>> print(plan[0, 1, 0].round(2))  # routine demand from point 0 at station 0, by period
        [1. 2.]
    """
    if time is None and isinstance(space, Transport):
        raise ValueError("The result of ot_space needs that of ot_time beside it.")
    space, time = _solution(space), _solution(space if time is None else time)
    if space.flow.shape != time.flow.shape:
        raise ValueError(f"The sides' flows have shapes {space.flow.shape} and {time.flow.shape}.")
    slack = jnp.sqrt(jnp.finfo(time.flow.dtype).eps) + jnp.abs(space.gap) + jnp.abs(time.gap)
    require(
        (time is space) | (jnp.abs(space.flow - time.flow) <= 10 * slack * time.flow.sum()),
        "The two sides must carry the same flows",
    )
    demand = space.problem.demand
    points = len(demand if rows is None else demand[rows])
    if points * time.schedule.size > _MOST_ENTRIES:
        raise ValueError(
            f"The plan for {points:,} points has {points * time.schedule.size:,} entries. "
            f"Pass rows for at most {_MOST_ENTRIES // time.schedule.size:,} points at a time."
        )
    total = time.schedule.sum(-1, keepdims=True)
    timing = time.schedule / jnp.where(total > 0, total, 1)
    return space.assignment(rows)[..., None] * timing.swapaxes(0, 1)[None]


def potentials(solution: Solution) -> Potentials:
    """The dual potentials of a solution, which are its surplus and its prices.

    They satisfy φ[x,j] + ϕ[i,t] ≥ r[j] − δ[x,i] − ℓ[j,t], and Σ μ·φ + Σ c·ϕ is the solution's
    `upper_bound`. Under the planner's rules, ϕ is multiplied by the type's duration and δ by its
    travel weight.

    Args:
        solution: A solved problem.

    Examples:
        >>> phi, varphi = analysis.potentials(solution)
        >>> print(f"{(problem.demand * phi).sum() + (problem.capacity * varphi).sum():.2f}")
        23.00
    """
    require_periods(solution)
    require_plain(solution.problem, "The dual (STM-D)")
    return Potentials(demand=solution.surplus(), capacity=solution.prices)


def _solution(side: Solution | Transport) -> Solution:
    require_periods(side)
    return side.solution if isinstance(side, Transport) else side


def _as_flow(problem: Problem, flow: Numbers) -> Float[Array, "stations types"]:
    flow = floats("flow", flow).astype(problem.demand.dtype)
    shape = problem.shape.stations, problem.shape.types
    if flow.shape != shape:
        raise ValueError(f"flow must have shape (stations, types) = {shape}, not {flow.shape}.")
    require(jnp.isfinite(flow) & (flow >= 0), "flow must be finite and zero or more")
    return flow


def _only_diagonal(size: int, dtype: Any) -> Float[Array, "size size"]:
    """Costs that are zero on the diagonal and forbid every other pair."""
    return jnp.where(jnp.eye(size, dtype=bool), 0, jnp.inf).astype(dtype)


def _transport(problem: Problem, flow: Array, tolerance: float | None) -> Transport:
    """The least cost of carrying `flow`, found as the welfare lost from a very large reward."""
    # The reward exceeds the one that serves all that can be served by a margin. Each unit left
    # unserved then loses at least that margin, so the duality gap bounds the mass that a solve
    # can leave out of feasible flows. Any more than that proves the flows infeasible.
    saturating = jax.lax.stop_gradient(problem.full_service_reward())
    margin = jnp.where(saturating == 0, 1, jnp.abs(saturating))
    reward, total = saturating + margin, flow.sum()
    solution = solve(problem.replace(reward=reward), tolerance=tolerance)
    fixed = jax.lax.stop_gradient(solution)
    slack = 2 * jnp.abs(fixed.upper_bound - fixed.welfare) / margin
    infeasible = total - fixed.served > slack + 100 * jnp.finfo(total.dtype).eps * total
    cost = jnp.where(infeasible, jnp.inf, reward * total - solution.welfare)
    return Transport(jnp.where(solution.converged, cost, jnp.nan), solution)
