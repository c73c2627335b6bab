"""How the arrays of a problem move with a swept value.

A sweep builds its problems from files or from any Python code, which JAX cannot trace. So the
builder alone is differentiated by central differences, and the chain rule joins that derivative to
the solver's exact gradient.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

Slopes: TypeAlias = dict[int, np.ndarray]
"""The derivative of each leaf that moves, by its position among the leaves."""


def slopes(
    build: Callable[[float], PyTree],
    value: float,
    centre: PyTree,
    axis: Iterable[float],
    eps: float,
) -> Slopes | None:
    """The derivative of `build` at `value`, or None where it jumps or changes shape.

    Args:
        build: Gives the arrays at a value, or None if it refuses that value. If it refuses the
            values on one side only, the difference is one-sided.
        value: Where to differentiate.
        centre: `build(value)`.
        axis: All the swept values, which set the size of the step when `value` is zero.
        eps: The rounding unit of the arrays.
    """
    size = abs(value) or min((abs(other) for other in axis if 0 < abs(other) < np.inf), default=1)
    step = size * eps ** (1 / 3)
    coarse = _secant(build, value, centre, step)
    fine = None if coarse is None else _secant(build, value, centre, step / 2)
    if coarse is None or fine is None:
        return None
    leaves = jax.tree.leaves(centre)
    for position, slope in coarse.items():
        # Across a jump, half the step gives twice the slope.
        leaf = np.abs(leaves[position])
        noise = 16 * eps * np.max(leaf, where=np.isfinite(leaf), initial=0) / step
        if np.max(abs(fine.get(position, 0) - slope)) > 0.1 * np.max(abs(slope)) + noise:
            return None
    return coarse


def same_shape(first: PyTree, second: PyTree) -> bool:
    """Whether two trees differ only in the values of their leaves."""
    shapes = [[np.shape(leaf) for leaf in jax.tree.leaves(tree)] for tree in (first, second)]
    return jax.tree.structure(first) == jax.tree.structure(second) and shapes[0] == shapes[1]


def _secant(
    build: Callable[[float], PyTree], value: float, centre: PyTree, step: float
) -> Slopes | None:
    def nearby(place: float) -> tuple[float, PyTree]:
        built = build(place)
        return (value, centre) if built is None else (place, built)

    (low, below), (high, above) = nearby(value - step), nearby(value + step)
    if low == high or not (same_shape(below, centre) and same_shape(above, centre)):
        return None
    pairs = zip(jax.tree.leaves(below), jax.tree.leaves(above), strict=True)
    moved = {
        position: (np.asarray(before), np.asarray(after))
        for position, (before, after) in enumerate(pairs)
        if before is not after and eqx.is_array_like(before) and not np.array_equal(before, after)
    }
    result = {position: _change(*pair) / (high - low) for position, pair in moved.items()}
    continuous = all(np.result_type(*pair).kind == "f" for pair in moved.values())
    return result if continuous and all(np.isfinite(s).all() for s in result.values()) else None


def _change(before: np.ndarray, after: np.ndarray) -> Any:
    """`after - before`, and zero where both are infinite."""
    return np.subtract(after, before, out=np.zeros(after.shape), where=after != before)
