"""How a solve ended."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

RUNNING = -1  # the status inside the loop, which no user sees


class Status(enum.IntEnum):
    """How a solve ended. Compare `solution.status` with these.

    Attributes:
        CONVERGED: The tolerance was met.
        MAX_STEPS: The steps ran out. The plan is feasible, and its gap is true.
        STALLED: Rounding errors ended all progress. The plan is feasible, and its gap is true.
        INVALID_INPUT: A traced input broke its rule. All results are NaN.
        NONFINITE: The iteration overflowed. All results are NaN.

    Examples:
        >>> problem = stjax.Problem([[3.0]], [[2.0, 2.0]], [[1.0]], [[0.0, 1.0]], reward=5.0)
        >>> print(stjax.solve(problem).status == stjax.Status.CONVERGED)
        True
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    INVALID_INPUT = 3
    NONFINITE = 4

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


def verdict(status: Int[Array, "..."], met: Bool[Array, "..."]) -> Int[Array, "..."]:
    """The status of a solve, given whether the gap that is stated has `met` the tolerance."""
    ended = (status == Status.CONVERGED) | (status == Status.STALLED)
    ended |= (status == Status.MAX_STEPS) & met
    judged = jnp.where(met, Status.CONVERGED, Status.STALLED)
    return jnp.where(ended, judged, status).astype(status.dtype)


_MESSAGES = {
    Status.CONVERGED: "The tolerance was met.",
    Status.MAX_STEPS: "The solver ran out of steps. Raise max_steps or loosen the tolerance.",
    Status.STALLED: (
        "Rounding errors stopped the solver short of the tolerance. Use float64, a looser "
        "tolerance, more smoothing, or a reward closer to the costs."
    ),
    Status.INVALID_INPUT: (
        "An input is NaN, infinite, negative or out of range. Build the problem outside jit, vmap "
        "and grad to be told which."
    ),
    Status.NONFINITE: (
        "The iteration overflowed. Rescale the masses and costs, use float64, or lower the "
        "optimiser's learning rate."
    ),
}
