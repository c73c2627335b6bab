"""Pad the points with empty ones, so that nearby numbers of points share one compiled program."""

import jax
import numpy as np
from jaxtyping import Array

from stjax.kernels.devices import Devices
from stjax.model import spatial
from stjax.model.demand import DemandSide
from stjax.solvers.dual import Inputs

_FEWEST = 32  # points; below this, a pass takes no time worth saving
_MAX_BYTES = 2**25  # beyond this, a padded copy would add noticeably to the peak memory


def ladder_size(points: int) -> int:
    """The next size of the form 4, 5, 6 or 7 times a power of two: under a quarter more."""
    step = 2 ** (max(points, _FEWEST).bit_length() - 3)
    return -(-max(points, _FEWEST) // step) * step


def to_ladder(inputs: Inputs, devices: Devices) -> Inputs:
    """The same problem, with copies of its last point that have no demand. Runs on the host."""
    demand, cost = inputs.demand_side.demand, inputs.demand_side.spatial_cost
    data = spatial.point_data(cost)
    extra = ladder_size(len(demand)) - len(demand)
    if not extra or devices.mesh is not None or demand.nbytes + data.nbytes > _MAX_BYTES:
        return inputs

    def pad(rows: Array, mode: str) -> Array:
        padded = np.pad(np.asarray(rows), ((0, extra), (0, 0)), mode)  # pyright: ignore
        return jax.device_put(padded, rows.device if getattr(rows, "committed", False) else None)

    if any(len(rows.devices()) > 1 for rows in (demand, data) if isinstance(rows, jax.Array)):
        return inputs
    cost = spatial.with_point_data(cost, pad(data, "edge"))
    padded = DemandSide(
        pad(demand, "constant"), cost, inputs.demand_side.reward, inputs.demand_side.travel
    )
    return inputs._replace(demand_side=padded)
