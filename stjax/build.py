"""Builders that turn densities, rates and cost functions into the arrays of a `Problem`.

They are JAX functions, so a problem can be differentiated in whatever it was built from.

Examples:
    >>> from stjax import build
    >>> space, edges = build.box([0, 0], [4, 2], [4, 2]), build.periods(0, 3, 3)
    >>> sensitivity = [2.0, 1.0]
    >>> stjax.Problem(
    ...     demand=build.demand(lambda x, sensitivity: 1 / sensitivity, space, sensitivity),
    ...     capacity=build.capacity([4.0], edges),
    ...     spatial_cost=stjax.Distance(space.points, [[1.0, 1.0]]),
    ...     temporal_cost=build.linear_cost(build.midpoints(edges), sensitivity),
    ...     reward=10.0,
    ... ).shape
    Shape(points=8, types=2, stations=1, periods=3)
"""

from stjax.model.builders import (
    Grid,
    box,
    capacity,
    continuum,
    demand,
    hours,
    midpoints,
    periods,
    polygon,
)
from stjax.model.resources import pool, stock, target
from stjax.model.temporal import linear_cost, preferred_time_cost, time_cost

__all__ = [
    "Grid",
    "box",
    "capacity",
    "continuum",
    "demand",
    "hours",
    "linear_cost",
    "midpoints",
    "periods",
    "polygon",
    "pool",
    "preferred_time_cost",
    "stock",
    "target",
    "time_cost",
]
