"""The synthetic town that the examples share. `first_solve.py` explains how such a one is built."""

import jax
import jax.numpy as jnp

import stjax
from stjax import build

jax.config.update("jax_enable_x64", True)

TYPES = ["Urgent", "Routine"]
STATIONS = jnp.array([[2.0, 2.5], [4.5, 6.0], [8.0, 2.0], [10.5, 6.5]])  # km
DAYS = build.periods(0, 14, 14)
SENSITIVITY = jnp.array([0.9, 0.3])  # the km of travel that a day's wait is worth


def _density(x: jax.Array, share: jax.Array) -> jax.Array:
    """People per km², who crowd around the centre of the town."""
    return share * (20 + 200 * jnp.exp(-jnp.sum((x - jnp.array([5.0, 4.0])) ** 2) / 12))


def town(cells: tuple[int, int] = (48, 32)) -> stjax.Problem:
    """About 8,500 people on 12 × 8 km, with four stations that are open for two weeks."""
    space = build.box([0, 0], [12, 8], cells)
    return stjax.Problem(
        demand=build.demand(_density, space, [0.25, 0.75]),
        capacity=build.capacity([130.0, 150.0, 170.0, 200.0], DAYS),
        spatial_cost=stjax.Distance(space.points, STATIONS),
        temporal_cost=build.linear_cost(build.midpoints(DAYS), SENSITIVITY),
        reward=[14.0, 7.0],
    )
