"""Differentiable builders: densities, rates and cost functions become a `Problem`'s arrays."""

from stjax.model.builders import Grid, box, capacity, continuum, demand, midpoints, periods, polygon
from stjax.model.temporal import linear_cost, preferred_time_cost, time_cost

__all__ = [
    "Grid",
    "box",
    "capacity",
    "continuum",
    "demand",
    "linear_cost",
    "midpoints",
    "periods",
    "polygon",
    "preferred_time_cost",
    "time_cost",
]
