"""How a solve ended."""

import enum


class Status(enum.IntEnum):
    """Compare `solution.status` with these."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    INVALID_INPUT = 3
    NONFINITE = 4

    @property
    def message(self) -> str:
        return _MESSAGES[self]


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
