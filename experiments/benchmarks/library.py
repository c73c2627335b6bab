"""Measurements of stjax in Python. They use only names that the release has too."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

import stjax
from experiments.benchmarks.timing import in_turns, repeated, timed

Facts = dict[str, Any]

_LONG_SECONDS = 300  # a call this long is not repeated, as compiling is a small part of it


def solve(problem: stjax.Problem, tolerance: float, *, again: bool = True, **options: Any) -> Facts:
    """The first call of this process and, if `again`, the calls after it."""
    call = partial(stjax.solve, problem, tolerance=tolerance, throw=False, **options)
    try:
        solution, first_seconds = timed(call)
    except ValueError as refusal:
        return {"status": f"refused: {refusal}"}
    seconds = first_seconds
    if again and first_seconds < _LONG_SECONDS:
        del solution  # or the next call's peak memory would include it
        solution, seconds = repeated(call)
    return {
        "status": "ok" if solution.converged else f"failed: {solution.message}",
        "first_seconds": first_seconds,
        "seconds": seconds,
        "welfare": float(solution.welfare),
        "upper_bound": float(solution.upper_bound),
        "total_cost": float(solution.spatial_cost + solution.temporal_cost),
        "gap": float(solution.gap),
        "steps": int(solution.steps),
        "coverage": float(solution.served / problem.demand.sum()),
    }


def one_by_one(problems: Sequence[stjax.Problem], tolerance: float) -> Facts:
    """The first call on each problem, with whatever compilation it needs."""
    call = partial(stjax.solve, tolerance=tolerance)
    return {"seconds": sum(timed(call, problem)[1] for problem in problems)}


def batch(problems: Sequence[stjax.Problem], tolerance: float, mesh: Any = None) -> Facts:
    """`jit(vmap(welfare))`, and the same with its gradient in the whole of each problem."""
    stacked = jax.device_put(jax.tree.map(lambda *rows: np.stack(rows), *problems))
    welfare = partial(stjax.welfare, tolerance=tolerance, mesh=mesh)
    programs = (jax.jit(jax.vmap(f)) for f in (welfare, jax.value_and_grad(welfare)))
    calls = [partial(program, stacked) for program in programs]
    (_, first_seconds), _ = in_turns(calls, 1)
    (values, seconds), (both, gradient_seconds) = in_turns(calls, 5)
    return {
        "status": _status((values, both)),
        "first_seconds": first_seconds,
        "seconds": seconds,
        "gradient_seconds": gradient_seconds,
        "welfare": float(values.sum()),
    }


def gradient(problem: stjax.Problem, tolerance: float, where: Callable | None) -> Facts:
    """Welfare under `jit`, with its gradient in the parts that `where` picks, if any."""
    value = partial(stjax.welfare, tolerance=tolerance)

    def with_gradient(problem: stjax.Problem) -> Any:
        in_parts = jax.value_and_grad(lambda parts: value(eqx.tree_at(where, problem, parts)))
        return in_parts(where(problem))

    program = jax.jit(value if where is None else with_gradient)
    first_seconds = timed(program, problem)[1]
    result, seconds = repeated(program, problem)
    return {"status": _status(result), "first_seconds": first_seconds, "seconds": seconds}


def sweep(problem: stjax.Problem, tolerance: float, rewards: np.ndarray) -> Facts:
    """A reward sweep, derivatives included, against the same compiled solves made one by one."""

    def swept(rewards: np.ndarray) -> dict[str, np.ndarray]:
        return stjax.sweep(problem, {"reward": rewards}, tolerance=tolerance)

    def separate(rewards: np.ndarray) -> dict[str, np.ndarray]:
        solved = (stjax.solve(problem.replace(reward=r), tolerance=tolerance) for r in rewards)
        welfare, steps = np.array([(float(s.welfare), int(s.steps)) for s in solved]).T
        return {"welfare": welfare, "steps": steps}

    swept(rewards)  # in full, since the number of points may shape its program
    separate(rewards[:2])
    calls = partial(swept, rewards), partial(separate, rewards)
    (table, seconds), (reference, separate_seconds) = in_turns(calls, 2)
    return {
        "status": "ok" if np.all(table["status"] == "converged") else "failed: a point failed",
        "seconds": seconds,
        "steps": int(table["steps"].sum()),
        "separate_seconds": separate_seconds,
        "separate_steps": int(reference["steps"].sum()),
        "difference": float(np.max(abs(table["welfare"] / reference["welfare"] - 1))),
        "coverage_range": [float(table["coverage"][0]), float(table["coverage"][-1])],
    }


def _status(result: Any) -> str:
    finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
    return "ok" if finite else "failed: not finite"
