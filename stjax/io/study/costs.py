"""The spatial and temporal costs of a config."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stjax.io.config import schema
from stjax.io.errors import InputError, listing
from stjax.io.geo import ground
from stjax.io.geo.geography import Geography
from stjax.io.geo.places import Places, id_names
from stjax.io.tables.ids import Index
from stjax.io.tables.matrix import Axis, read_entries
from stjax.io.tables.reading import Reader
from stjax.io.tables.table import Table
from stjax.io.tables.timeline import PERIOD_NAMES, Timeline, containing
from stjax.model.spatial import Distance, PairCost
from stjax.model.temporal import linear_cost

# The names that routing engines and GIS programs give to their columns.
_AREAS = ("origin", "origin_id", "from", "from_id", "source", "source_id", "input_id")
_STATIONS = ("destination", "destination_id", "to", "to_id", "target", "target_id")
_VALUES = ("cost", "value", "minutes", "time", "travel_time", "duration", "distance", "total_cost")
_NO_ROUTE = ("", "-", "na", "n/a", "#n/a", "nan", "null", "none", "unreachable")


def distance_cost(
    spec: schema.SpatialCost, geography: Geography, dtype: np.dtype
) -> Distance | PairCost:
    points, stations = (jnp.asarray(xy.astype(dtype)) for xy in geography.positions)
    if points.shape[1] == 2:
        return Distance(points, stations, power=spec.power, scale=spec.scale)
    power, scale = (jnp.asarray(np.array(value, dtype)) for value in (spec.power, spec.scale))
    return PairCost(ground.Arc(power, scale), points, stations)


def travel_cost(
    spec: schema.SpatialCost, areas: Places, stations: Places, reader: Reader
) -> Float[np.ndarray, "areas stations"]:
    assert spec.table is not None
    named = (spec.table.area, spec.table.station, spec.table.value)
    expected = (*named, *id_names("area"), *id_names("station"), *_AREAS, *_STATIONS, *_VALUES)
    table = reader.read(spec.table, "spatial_cost.table", expected)
    return _times(spec.scale, _travel(table, areas.index, stations.index, *named) ** spec.power)


def _times(factor: float | np.ndarray, cost: np.ndarray) -> np.ndarray:
    """A product in which a forbidden pair stays forbidden, even at a factor of zero."""
    forbidden = np.isinf(cost)
    return np.where(forbidden, np.inf, factor * np.where(forbidden, 0, cost))


@functools.lru_cache(maxsize=2)
def _travel(
    table: Table,
    areas: Index,
    stations: Index,
    area: str | None,
    station: str | None,
    value: str | None,
) -> Float[np.ndarray, "areas stations"]:
    # A bare "id" could head either kind, so the ids themselves must tell.
    usual_areas, usual_stations = (
        tuple(name for name in id_names(noun) if name not in ("id", "code"))
        for noun in ("area", "station")
    )
    origins, destinations, values = read_entries(
        table,
        Axis("area", area, (*usual_areas, *_AREAS), areas),
        Axis("station", station, (*usual_stations, *_STATIONS), stations),
        value,
        _VALUES,
        words=tuple((word, np.inf) for word in _NO_ROUTE),
        infinite=True,
    )
    cost = np.full((len(areas), len(stations)), np.inf)
    cost[origins, destinations] = values
    forbidden = np.isinf(cost)
    if forbidden.all():
        raise InputError(f"{table.label} gives no value for any pair, so nobody could be served.")
    if forbidden.any():
        table.note(
            f"{table.label}: {forbidden.sum():,} of {cost.size:,} pairs of area and station are "
            "missing, and so forbidden."
        )
    for index, other, axis in ((areas, stations, 1), (stations, areas, 0)):
        if cut_off := [index.ids[int(k)] for k in np.flatnonzero(forbidden.all(axis=axis))]:
            table.note(f"{table.label} joins no {other.noun} to {index.noun} {listing(cut_off)}.")
    return cost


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
    # Measured from the start, so that float32 keeps the fractions of a late time such as 2025.5.
    times, preferred = times - edges[0], preferred - edges[0]
    slopes = {"early": spec.early, "late": spec.late}
    linear = jax.jit(linear_cost)(times, np.ones(len(types)), preferred=preferred, **slopes)
    curvature = np.abs(times - preferred[:, None]) ** (spec.power - 1)
    return _times(weight[:, None] * curvature, np.asarray(linear))


@functools.lru_cache(maxsize=2)
def _tabulated(
    table: Table,
    ids: tuple[str, ...],
    names: tuple[str, ...],
    timeline: Timeline,
    kind: str | None,
    period: str | None,
    value: str | None,
) -> Float[np.ndarray, "types periods"]:
    who, when, values = read_entries(
        table,
        Axis("type", kind, ("type", "type_id", "group"), Index("type", ids, names)),
        Axis("period", period, PERIOD_NAMES, timeline),
        value,
        ("cost", "value"),
        words=(("forbidden", np.inf),),
        infinite=True,
    )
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
