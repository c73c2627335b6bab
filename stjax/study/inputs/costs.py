"""The spatial and temporal costs of a config."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from stjax.io.errors import InputError, gather
from stjax.io.geo.geography import Geography
from stjax.io.geo.ground import EARTH_RADIUS
from stjax.io.geo.places import Places, sound_index
from stjax.io.notes import cached, note
from stjax.io.tables.ids import Index
from stjax.io.tables.matrix import Axis, read_entries, refuse_repeats, value_column
from stjax.io.tables.reading import Reader
from stjax.io.tables.rows import complete
from stjax.io.tables.table import InputTable
from stjax.io.tables.timeline import PERIOD_NAMES, Timeline, containing
from stjax.io.tables.values import Quantity, read_numbers
from stjax.model.sparse import SparseCost
from stjax.model.spatial import Distance, PairCost, SpatialCost, power_of
from stjax.study.config import Config
from stjax.study.inputs import timing
from stjax.study.inputs.rules import TYPE_NAMES, by_type, serving_stations
from stjax.study.inputs.travel import Routes
from stjax.study.sections import SpatialCostSection, TemporalTableSection

_VALUES = ("cost", "value")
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
    spec: SpatialCostSection, geography: Geography, dtype: np.dtype
) -> Distance | PairCost:
    points, stations = (jax.device_put(xy.astype(dtype)) for xy in geography.positions)
    if points.shape[1] == 2:
        return Distance(points, stations, power=spec.power, scale=spec.scale)
    power, scale = (jax.device_put(np.array(value, dtype)) for value in (spec.power, spec.scale))
    return PairCost(Arc(power, scale), points, stations)


def travel_cost(
    spec: SpatialCostSection, trips: Routes, shape: tuple[int, int], dtype: np.dtype
) -> SparseCost | Float[Array, "points stations"]:
    """The listed trips, or a matrix if the table is a full one. Other pairs are forbidden."""
    costs = (spec.scale * trips.costs**spec.power).astype(dtype, copy=False)
    if trips.listed is not None:
        return SparseCost(trips.points, trips.stations, costs, shape)
    matrix = np.full(shape, np.inf, dtype)
    matrix[trips.points, trips.stations] = costs
    return jax.device_put(matrix)


def straight_trips(geography: Geography) -> Routes:
    """The km from each point to each station, as a travel table would give them."""
    cost = distance_cost(SpatialCostSection(), geography, jax.dtypes.canonicalize_dtype(float))
    points, stations = np.indices(cost.shape).reshape(2, -1)
    return Routes(points, stations, pair_costs(cost, points, stations).astype(float), None)


def trip_lengths(spec: SpatialCostSection, costs: np.ndarray) -> np.ndarray:
    """The km, or the values of the travel table, that have these spatial costs."""
    return (costs / (spec.scale or 1)) ** (1 / spec.power)


def note_limits(config: Config) -> None:
    """A travel limit is a cost, and is easily taken for a length where the two differ."""
    spec = config.spatial_cost
    if (spec.scale, spec.power) == (1, 1):
        return
    limits = by_type(config, "travel_limit")
    for key, limit, length in zip(config.types, limits, trip_lengths(spec, limits), strict=True):
        if limit < np.inf:
            unit = "in the travel table" if spec.table or config.types[key].travel_table else "km"
            trips = f"trips of up to {length:.4g} {unit}" if spec.scale else "every trip"
            note(f"types.{key}.travel_limit is a spatial cost of {limit:g}, which allows {trips}.")


def pair_costs(
    cost: SpatialCost | SparseCost,
    points: Int[np.ndarray, " pairs"],
    stations: Int[np.ndarray, " pairs"],
) -> Float[np.ndarray, " pairs"]:
    """A study's spatial cost of each of these pairs, which is inf where there is no route."""
    if isinstance(cost, SparseCost):
        listed = np.asarray(cost.points, np.int64) * cost.shape[1] + np.asarray(cost.stations)
        wanted, order = points * cost.shape[1] + stations, np.argsort(listed, kind="stable")
        found = order[np.searchsorted(listed, wanted, sorter=order).clip(max=len(order) - 1)]
        return np.where(listed[found] == wanted, np.asarray(cost.costs)[found], np.inf)
    if not isinstance(cost, Distance | PairCost):
        return np.asarray(cost)[points, stations]
    start, end = np.asarray(cost.points)[points], np.asarray(cost.stations)[stations]
    if isinstance(cost, PairCost):
        return np.asarray(jax.vmap(cost.function)(start, end))
    return float(cost.scale) * np.linalg.norm(start - end, axis=1) ** float(power_of(cost))


def _times(factor: float | np.ndarray, cost: np.ndarray) -> np.ndarray:
    """A product in which a forbidden pair stays forbidden, even at a factor of zero."""
    forbidden = np.isinf(cost)
    return np.where(forbidden, np.inf, factor * np.where(forbidden, 0, cost))


def temporal_cost(
    config: Config, timeline: Timeline, reader: Reader, stations: Callable[[], Places]
) -> Float[np.ndarray, "*stations types periods"]:
    """The temporal cost, with an axis of stations only if the config tells them apart.

    `stations` is called only where it is needed, so that its faults do not hide the others.
    """

    def factors() -> np.ndarray | None:
        if (name := config.temporal_cost.station_factor) is None:
            return None
        table = stations().table
        return read_numbers(table, table.require(name, "temporal_cost.station_factor"))

    restricted = any(kind.stations is not None for kind in config.types.values())
    cost, allowed, factor, serves = gather(
        lambda: _waiting_cost(config, timeline, reader, stations),
        lambda: timing.allowed_periods(config, timeline),
        factors,
        lambda: serving_stations(config, stations().table) if restricted else None,
    )
    cost = np.where(allowed, cost, np.inf)
    if factor is not None:
        cost = _times(factor[:, None, None], cost)
    return cost if serves is None else np.where(serves[..., None], cost, np.inf)


def _waiting_cost(
    config: Config, timeline: Timeline, reader: Reader, stations: Callable[[], Places]
) -> Float[np.ndarray, "*stations types periods"]:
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
        named = (spec.table.station, spec.table.type, spec.table.period, spec.table.value)
        expected = (*named, "type", "cost", *PERIOD_NAMES, *types)
        table = reader.read(spec.table, "temporal_cost.table", expected)
        names = tuple(kind.name or key for key, kind in types.items())
        index = None if spec.table.station is None else sound_index(stations())
        return _times(weight[:, None], _tabulated(table, tuple(types), names, timeline, index))
    edges = timeline.edges
    times = (edges[:-1] + edges[1:]) / 2
    delay = times - timing.preferred_times(config, timeline)
    slope = np.where(delay == 0, 0, np.where(delay < 0, spec.early, spec.late))
    return _times(weight[:, None] * np.abs(delay) ** spec.power, slope)


@cached(2)
def _tabulated(
    table: InputTable,
    ids: tuple[str, ...],
    names: tuple[str, ...],
    timeline: Timeline,
    stations: Index | None,
) -> Float[np.ndarray, "*stations types periods"]:
    spec = table.options
    assert isinstance(spec, TemporalTableSection)
    axes = (
        Axis("type", spec.type, TYPE_NAMES, Index("type", ids, names), "Add its costs"),
        Axis("period", spec.period, PERIOD_NAMES, timeline),
    )
    if stations is None:
        *who, when, values = read_entries(table, axes, spec.value, _VALUES, _COSTS)
    else:
        axes = (Axis("station", spec.station, (), stations, "Add its costs"), *axes)
        *who, when, values = _by_station(table, axes, spec.value)
    periods = containing(when)
    inside = (periods >= 0) & (periods < len(timeline))
    at = tuple(positions[inside] for positions in (*who, periods))
    cost, counts = np.zeros((2, *(len(axis.known) for axis in axes)))
    cost[at] = values[inside]
    np.add.at(counts, at, 1)
    if (counts != 1).any():
        *i, j, t = np.argwhere(counts != 1)[0]
        place = "" if stations is None else f" at station {stations.ids[i[0]]!r}"
        raise InputError(
            f"{table.label} has {counts[*i, j, t]:.0f} costs for type {ids[j]!r}{place} in period "
            f"{timeline.labels[t]}. Give exactly one; 'inf' forbids the period."
        )
    return cost


def _by_station(table: InputTable, axes: tuple[Axis, ...], value: str | None) -> list[np.ndarray]:
    """The positions on each axis and then the costs, from a table with a row for each cost."""
    columns = gather(*(functools.partial(axis.require, table) for axis in axes))
    amounts = value_column(table, value, _VALUES, taken=columns)
    table = complete(table, texts=columns, amounts=[amounts], quantity=_COSTS)
    pairs = zip(axes, columns, strict=True)
    at = gather(*(functools.partial(axis.column_positions, table, k) for axis, k in pairs))
    inside = axes[0].inside(at[0]) & axes[1].inside(at[1])
    table, at = table.take(inside), [positions[inside] for positions in at]
    refuse_repeats(table, columns, at)
    return [*at, read_numbers(table, amounts, _COSTS)]
