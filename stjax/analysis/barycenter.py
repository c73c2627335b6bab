"""The barycenter view (STB): time and space are two transport problems that meet in the flows.

    welfare = max over flows q of  Σ r·q − OT_time(q) − OT_space(q)

Each is itself a matching problem in which one side is trivial, so `solve` does the work.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from stjax.model.arguments import Numbers, floats, require
from stjax.model.problem import Problem
from stjax.solvers.solution import Solution
from stjax.solvers.solve import solve

_MOST_ENTRIES = 2**28  # 2 GiB in float64


class Transport(eqx.Module):
    """One side's cheapest way to carry given flows.

    Attributes:
        cost: Its total cost, inf if the flows cannot be carried. It is differentiable in the flows
            and in the problem.
        solution: The solve behind it. Its `schedule` is the plan of `ot_time`, and its
            `assignment()` that of `ot_space`.
    """

    cost: Float[Array, ""]
    solution: Solution


class Potentials(NamedTuple):
    """A solution of (STM-D): the marginal values φ of demand and ϕ of capacity."""

    demand: Float[Array, "points types"]
    capacity: Float[Array, "stations periods"]


def ot_time(problem: Problem, flow: Numbers, *, tolerance: float | None = None) -> Transport:
    """The least temporal cost of serving `flow`, (stations, types), within the capacities."""
    flow = _checked(problem, flow)
    waiting = Problem(
        demand=flow,
        capacity=problem.capacity,
        spatial_cost=_diagonal(problem.shape.stations, flow.dtype),
        temporal_cost=problem.temporal_cost,
        reward=0.0,
    )
    return _carry(waiting, flow, tolerance)


def ot_space(problem: Problem, flow: Numbers, *, tolerance: float | None = None) -> Transport:
    """The least spatial cost of drawing `flow`, (stations, types), from the demand."""
    flow = _checked(problem, flow)
    # Each type gets a period of its own, whose capacity is the flow.
    travelling = problem.replace(
        capacity=flow, temporal_cost=_diagonal(problem.shape.types, flow.dtype), reward=0.0
    )
    return _carry(travelling, flow, tolerance)


def barycenter_objective(
    problem: Problem, flow: Numbers, *, tolerance: float | None = None
) -> Float[Array, ""]:
    """The best welfare with these flows, −inf if there is no plan. It is concave in `flow`."""
    flow = _checked(problem, flow)
    sides = (side(problem, flow, tolerance=tolerance).cost for side in (ot_time, ot_space))
    return (problem.reward * flow.sum(0)).sum() - sum(sides)


def full_plan(
    space: Solution | Transport, time: Solution | Transport | None = None, *, rows: Any = None
) -> Float[Array, "points types stations periods"]:
    """The plan π of (STM): within each (station, type), places and periods pair up evenly.

    Args:
        space: A solution, or the result of `ot_space`.
        time: The result of `ot_time` for the same flows. A solution is its own time side.
        rows: An index array or a slice of the points; all of them by default.
    """
    if time is None and isinstance(space, Transport):
        raise ValueError("The result of ot_space needs that of ot_time beside it.")
    space = space.solution if isinstance(space, Transport) else space
    time = space if time is None else time.solution if isinstance(time, Transport) else time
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
    """The potentials of (STM-D): φ[x,j] + ϕ[i,t] ≥ r − δ[x,i] − ℓ[j,t], worth `upper_bound`."""
    return Potentials(demand=solution.surplus(), capacity=solution.prices)


def _checked(problem: Problem, flow: Numbers) -> Float[Array, "stations types"]:
    flow = floats("flow", flow).astype(problem.demand.dtype)
    shape = problem.shape.stations, problem.shape.types
    if flow.shape != shape:
        raise ValueError(f"flow must have shape (stations, types) = {shape}, not {flow.shape}.")
    require(jnp.isfinite(flow) & (flow >= 0), "flow must be finite and zero or more")
    return flow


def _diagonal(size: int, dtype: Any) -> Float[Array, "size size"]:
    return jnp.where(jnp.eye(size, dtype=bool), 0, jnp.inf).astype(dtype)


def _carry(problem: Problem, flow: Array, tolerance: float | None) -> Transport:
    # Above the reward that serves all it can, each unit left behind loses at least the margin,
    # so the certificate bounds what is left of flows that can be carried.
    enough = problem.full_service_reward()
    enough, margin = jax.lax.stop_gradient((enough, jnp.where(enough == 0, 1, jnp.abs(enough))))
    reward, total = enough + margin, flow.sum()
    solution = solve(problem.replace(reward=reward), tolerance=tolerance)
    fixed = jax.lax.stop_gradient(solution)
    slack = 2 * jnp.abs(fixed.upper_bound - fixed.welfare) / margin
    short = total - fixed.served > slack + 100 * jnp.finfo(total.dtype).eps * total
    cost = jnp.where(short, jnp.inf, reward * total - solution.welfare)
    return Transport(jnp.where(solution.converged, cost, jnp.nan), solution)
