"""The record of a finished solve, which a solution reads."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from stjax.kernels.choice import Blur, Pairs, Scalar, TwoPart
from stjax.model.sharing import SharedPrices
from stjax.solvers.hessian import Hessian
from stjax.solvers.prices import Duals
from stjax.solvers.shared_hessian import SharedHessian
from stjax.solvers.supply import Live, Service, Unknowns

Rows = slice | Int[Array, " rows"]


class Found(NamedTuple):
    """All that a solve returns. From the compiled one, nothing grows with the number of points."""

    welfare: Scalar
    upper_bound: Scalar
    gap: Scalar
    value: Scalar  # the minimum of F, or of F_ε; NaN unless the solve converged
    duals: Duals
    service: Service
    spatial_cost: Scalar
    # The plan's points choose by `net_reward` at `plan_smoothing`, scaled by `primal_scale`.
    net_reward: TwoPart
    plan_smoothing: Blur
    primal_scale: Pairs
    plan_eta: Pairs
    smoothing: Scalar | None  # as it was asked for; with noise, the tiny one of the periods
    status: Int[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, "stages 3"]
    # Only derivatives need these.
    live: Live
    best_net_reward: Pairs
    hessian: Hessian | SharedHessian | None
    sent: Float[Array, "points types options"] | None = None  # a simplex's plan, trip by trip
    plan_prices: SharedPrices | None = None
    remainder: Unknowns | None = None  # with noise, the low part of the plan's η and prices
    noise: Scalar | None = None  # as it was asked for

    def rows(self, rows: Rows | np.ndarray | None) -> "Found":
        """The same for some of the points, or for all."""
        return self if rows is None or self.sent is None else self._replace(sent=self.sent[rows])
