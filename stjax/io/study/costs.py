"""The spatial and temporal costs of a config."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stjax.io.config import schema
from stjax.io.errors import InputError
from stjax.io.geo.geography import Geography
from stjax.io.geo.ground import EARTH_RADIUS
from stjax.io.notes import cached
from stjax.io.study.travel import Trips
from stjax.io.tables.ids import Index
from stjax.io.tables.matrix import Axis, read_entries
from stjax.io.tables.reading import Reader
from stjax.io.tables.table import Table
from stjax.io.tables.timeline import PERIOD_NAMES, Timeline, containing
from stjax.io.tables.values import Quantity
from stjax.model.spatial import Distance, PairCost

_COSTS = Quantity(words=(("forbidden", np.inf),), infinite=True)


class Arc(eqx.Module):
    """`scale · distance ** power` along the ground, between Earth-centred positions in km.

    The chord is exact on the ellipsoid, and only its small correction to an arc assumes a sphere.
    """

    power: Float[Array, ""]
    scale: Float[Array, ""]

    def __call__(self, point: Float[Array, " 3"], station: Float[Array, " 3"]) -> Float[Array, ""]:
        squared = jnp.sum((point - station) ** 2)
        apart = squared > 0  # the root has no derivative where a point lies on a station
        chord = jnp.sqrt(jnp.where(apart, squared, 1.0))
        arc = 2 * EARTH_RADIUS * jnp.arcsin(jnp.minimum(chord / (2 * EARTH_RADIUS), 1 - 1e-6))
        return jnp.where(apart, self.scale * arc**self.power, 0.0)


def distance_cost(
    spec: schema.SpatialCost, geography: Geography, dtype: np.dtype
) -> Distance | PairCost:
    points, stations = (jax.device_put(xy.astype(dtype)) for xy in geography.positions)
    if points.shape[1] == 2:
        return Distance(points, stations, power=spec.power, scale=spec.scale)
    power, scale = (jax.device_put(np.array(value, dtype)) for value in (spec.power, spec.scale))
    return PairCost(Arc(power, scale), points, stations)


def travel_cost(
    spec: schema.SpatialCost, trips: Trips, points: int, stations: int
) -> Float[np.ndarray, "points stations"]:
    """The listed trips as a matrix, in which the other pairs are forbidden."""
    cost = np.full((points, stations), np.inf)
    cost[trips.points, trips.stations] = spec.scale * trips.costs**spec.power
    return cost


def _times(factor: float | np.ndarray, cost: np.ndarray) -> np.ndarray:
    """A product in which a forbidden pair stays forbidden, even at a factor of zero."""
    forbidden = np.isinf(cost)
    return np.where(forbidden, np.inf, factor * np.where(forbidden, 0, cost))


def temporal_cost(
    config: schema.Config, timeline: Timeline, reader: Reader
) -> Float[np.ndarray, "types periods"]:
    """`scale · sensitivity` times a table, or times the cost of delay at the middle of a period."""
    spec, types = config.temporal_cost, config.types
    weight = spec.scale * np.array([kind.sensitivity for kind in types.values()])
    if spec.table is not None:
        shaped = (spec.early, spec.late, spec.power) != (1, 1, 1)
        if shaped or any(kind.preferred is not None for kind in types.values()):
            raise InputError(
                "[temporal_cost.table] gives the whole cost, so remove 'early', 'late', 'power' "
                "and each type's 'preferred'."
            )
        named = (spec.table.type, spec.table.period, spec.table.value)
        expected = (*named, "type", "cost", *PERIOD_NAMES, *types)
        table = reader.read(spec.table, "temporal_cost.table", expected)
        names = tuple(kind.name or key for key, kind in types.items())
        return _times(weight[:, None], _tabulated(table, tuple(types), names, timeline, *named))
    edges = timeline.edges
    times = (edges[:-1] + edges[1:]) / 2
    preferred = np.array(
        [
            edges[0]
            if kind.preferred is None
            else timeline.offset(kind.preferred, f"types.{key}.preferred")
            for key, kind in types.items()
        ]
    )
    delay = times - preferred[:, None]
    slope = np.where(delay == 0, 0, np.where(delay < 0, spec.early, spec.late))
    return _times(weight[:, None] * np.abs(delay) ** spec.power, slope)


@cached(2)
def _tabulated(
    table: Table,
    ids: tuple[str, ...],
    names: tuple[str, ...],
    timeline: Timeline,
    kind: str | None,
    period: str | None,
    value: str | None,
) -> Float[np.ndarray, "types periods"]:
    axes = (
        Axis(
            "type", kind, ("type", "type_id", "group"), Index("type", ids, names), "Add its costs"
        ),
        Axis("period", period, PERIOD_NAMES, timeline),
    )
    who, when, values = read_entries(table, axes, value, ("cost", "value"), _COSTS)
    periods = containing(when)
    inside = (periods >= 0) & (periods < len(timeline))
    cost, counts = np.zeros((2, len(ids), len(timeline)))
    cost[who[inside], periods[inside]] = values[inside]
    np.add.at(counts, (who[inside], periods[inside]), 1)
    if (counts != 1).any():
        j, t = np.argwhere(counts != 1)[0]
        raise InputError(
            f"{table.label} has {counts[j, t]:.0f} costs for type {ids[j]!r} in period "
            f"{timeline.labels[t]}. Give exactly one; 'inf' forbids the period."
        )
    return cost
