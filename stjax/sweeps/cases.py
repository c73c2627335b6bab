"""Solve the problem at one point of a sweep, or those at several points as one batch."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp

from stjax.model.problem import Problem
from stjax.runtime.batching import in_batches
from stjax.solvers.options import Settings
from stjax.solvers.simplex import Simplex
from stjax.solvers.solution import Start
from stjax.solvers.solve import lagrangian
from stjax.sweeps.decisions import Answer, Decision, Totals, solution_of
from stjax.sweeps.slopes import same_shape

Gradient: TypeAlias = dict[int, Any]
"""The gradient of the objective in some leaves of a `Case`, by their positions among its leaves."""
Measure: TypeAlias = Callable[[Answer], Totals]
"""A function that adds further values to a row. It runs on the host."""

BATCH = 32  # problems; a shorter batch is padded, so that all batches share one program
# In a larger problem, the steps that a warm start saves outweigh the cost of a separate call.
_MOST_TERMS = 2**13


class Case(NamedTuple):
    """All that is to be solved at one point."""

    problem: Problem
    decision: Decision
    settings: Settings
    measures: tuple[Measure, ...] = ()

    @property
    def is_small(self) -> bool:
        """Whether it is solved sooner in a batch from a cold start than alone from a warm one."""
        points, types, stations, periods = self.problem.shape
        batches = self.decision.is_one_solve and not self.is_simplex
        return batches and (points + periods) * types * stations <= _MOST_TERMS

    @property
    def is_simplex(self) -> bool:
        return isinstance(self.settings.get("solver"), Simplex)


def solve_case(case: Case, init: Start | None, moving: frozenset[int]) -> tuple[Answer, Gradient]:
    """The answer, and the gradient of its objective in the leaves at the positions `moving`."""
    leaves, structure = jax.tree.flatten(case)

    def objective(chosen: Gradient) -> tuple[jax.Array, Answer]:
        changed = (chosen.get(k, leaf) for k, leaf in enumerate(leaves))
        problem, decision, settings, _ = structure.unflatten(changed)
        if known is not None:  # a simplex cannot be traced, so its plan is held fixed
            return lagrangian(problem, solution_of(known)), known
        answer = decision.solve(problem, init=init, throw=False, **settings)
        return decision.objective(answer), answer

    known = None
    if not moving or case.is_simplex:
        known = case.decision.solve(
            case.problem, **case.settings | Settings(init=init, throw=False)
        )
        if not moving:
            return known, {}
    chosen = {k: jnp.asarray(leaves[k], case.problem.demand.dtype) for k in moving}
    gradient, answer = jax.grad(objective, has_aux=True)(chosen)
    return answer, gradient


def solve_batch(
    cases: Sequence[Case], moving: frozenset[int], with_answers: bool
) -> list[tuple[Totals, Gradient, Answer | None]]:
    """Solve up to `BATCH` cases side by side. Only the values of their arrays may differ."""
    arrays, rests = zip(*(eqx.partition(case, eqx.is_array_like) for case in cases), strict=True)
    if not all(same_shape(each, arrays[0]) for each in arrays) or not eqx.tree_equal(*rests):
        raise ValueError("The problems of a batch must have one shape and one cost function.")
    functions = None  # an answer holds its problem, and so any cost function

    def solve(batch: Case) -> Any:
        nonlocal functions
        solved = _solve_stacked(eqx.combine(batch, rests[0]), moving, with_answers)
        stacked, functions = eqx.partition(solved, eqx.is_array)
        return stacked

    solved = in_batches(solve, arrays, BATCH)
    return [eqx.combine(each, functions) for each in solved] if with_answers else solved


@eqx.filter_jit
@eqx.filter_vmap
def _solve_stacked(
    case: Case, moving: frozenset[int], with_answer: bool
) -> tuple[Totals, Gradient, Answer | None]:
    answer, gradient = solve_case(case, None, moving)
    return case.decision.totals(answer), gradient, answer if with_answer else None
