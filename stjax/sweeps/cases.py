"""Solve the problem at one point of a sweep, or those at several points as one batch."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from stjax.design.allocate import Allocation, allocate
from stjax.model.problem import Problem
from stjax.runtime.batching import in_batches
from stjax.solvers.solution import Solution, Start
from stjax.solvers.solve import solve
from stjax.sweeps.slopes import same_shape
from stjax.sweeps.table import Measure, Totals, solution_of, totals

T = TypeVar("T")
Gradient: TypeAlias = dict[int, Any]
"""The gradient of welfare in some leaves of a `Case`, by their positions among its leaves."""

BATCH = 32  # problems; a shorter batch is padded, so that all batches share one program
# In a larger problem, the steps that a warm start saves outweigh the cost of a separate call.
_MOST_TERMS = 2**13


class Case(NamedTuple):
    """The arguments of `solve` at one point, or of `allocate` if the options have a budget."""

    problem: Problem
    options: dict[str, Any]
    siting: dict[str, Any] | None = None
    """The arguments of `locate`, if the stations are to be chosen first."""

    @property
    def is_small(self) -> bool:
        """Whether it is solved sooner in a batch from a cold start than alone from a warm one."""
        points, types, stations, periods = self.problem.shape
        is_plain = self.siting is None and "scenarios" not in self.options
        return is_plain and (points + periods) * types * stations <= _MOST_TERMS


def solve_case(
    case: Case, init: Start | None, moving: frozenset[int]
) -> tuple[Solution | Allocation, Gradient]:
    """The result, and the gradient of its welfare in the leaves at the positions `moving`."""

    def welfare(case: Case) -> tuple[jax.Array, Solution | Allocation]:
        method = allocate if "budget" in case.options else solve
        result = method(case.problem, init=init, throw=False, **case.options)
        return solution_of(result).welfare, result

    return with_gradient(welfare, case, moving)


def with_gradient(
    function: Callable[[Case], tuple[jax.Array, T]], case: Case, moving: frozenset[int]
) -> tuple[T, Gradient]:
    """The function's second result, and the gradient of its first in the leaves `moving`."""
    if not moving:
        return function(case)[1], {}
    leaves, structure = jax.tree.flatten(case)

    def welfare(chosen: dict[int, Any]) -> tuple[jax.Array, T]:
        return function(structure.unflatten(chosen.get(k, x) for k, x in enumerate(leaves)))

    chosen = {k: jnp.asarray(leaves[k], case.problem.demand.dtype) for k in moving}
    gradient, result = jax.grad(welfare, has_aux=True)(chosen)
    return result, gradient


def solve_batch(
    cases: Sequence[Case], moving: frozenset[int], measure: Measure = totals
) -> list[tuple[Totals, Gradient]]:
    """Solve up to `BATCH` cases side by side. Only the values of their arrays may differ."""
    arrays, rests = zip(*(eqx.partition(case, eqx.is_array_like) for case in cases), strict=True)
    if not all(same_shape(each, arrays[0]) for each in arrays) or not eqx.tree_equal(*rests):
        raise ValueError("The problems of a batch must have one shape and one cost function.")
    return in_batches(
        lambda batch: _solve_stacked(eqx.combine(batch, rests[0]), moving, measure), arrays, BATCH
    )


@eqx.filter_jit
@eqx.filter_vmap
def _solve_stacked(case: Case, moving: frozenset[int], measure: Measure) -> tuple[Totals, Gradient]:
    result, gradient = solve_case(case, None, moving)
    return measure(result), gradient
