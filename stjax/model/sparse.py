"""Spatial costs that are listed for some pairs only."""

import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from stjax.model import validation
from stjax.model.layout import Layout
from stjax.model.validation import COST, Field

NEARLY_FULL = 4  # stations over the longest list


class SparseCost(eqx.Module):
    """The costs of listed pairs of a point and a station. Every other pair is forbidden.

    A solve takes time and memory in proportion to the points times the longest list of one point.
    Welfare is differentiable in `costs`. The pairs themselves set shapes, so they cannot be traced
    when the cost is built.

    Args:
        points: The point of each pair, as a row number of the demand.
        stations: The station of each pair. No pair may be listed twice.
        costs: The cost of each pair.
        shape: The numbers of points and of stations.

    Examples:
        >>> cost = stjax.SparseCost([0, 1, 1], [0, 0, 1], [1.0, 2.0, 4.0], shape=(2, 2))
        >>> problem = stjax.Problem([[1.0], [1.0]], [[1.0], [1.0]], cost, [[0.0]], reward=9.0)
        >>> print(problem.spatial_rows(slice(None)))
        [[ 1. inf]
         [ 2.  4.]]
    """

    costs: Float[Array, " pairs"]
    # The point, the station and the place in the point's list. They are held as floats, so that
    # `jax.grad` accepts a whole problem.
    _pairs: Float[Array, "3 pairs"]
    shape: tuple[int, int] = eqx.field(static=True)
    _width: int = eqx.field(static=True)

    def __init__(self, points: Any, stations: Any, costs: Any, shape: tuple[int, int]) -> None:
        self.shape = _shape(shape)
        self.costs = validation.as_float("costs", costs, validation.common_dtype(costs))
        rows = _indices("points", points, self.shape[0])
        columns = _indices("stations", stations, self.shape[1])
        if not rows.shape == columns.shape == self.costs.shape:
            raise ValueError(
                "points, stations and costs must have one entry for each pair, but have shapes "
                f"{rows.shape}, {columns.shape} and {self.costs.shape}."
            )
        validation.check(*self.fields())
        if max(self.shape) > 2 ** (jnp.finfo(self.costs.dtype).nmant + 1):
            raise ValueError(f"A SparseCost of shape {self.shape} needs float64.")
        rank = _ranks(rows, columns, self.shape)
        self._width = int(rank.max(initial=0)) + 1
        self._pairs = jax.device_put(np.array([rows, columns, rank], self.costs.dtype))

    @property
    def points(self) -> Int[Array, " pairs"]:
        """The point of each pair."""
        return self._pairs[..., 0, :].astype(jnp.int32)

    @property
    def stations(self) -> Int[Array, " pairs"]:
        """The station of each pair."""
        return self._pairs[..., 1, :].astype(jnp.int32)

    def fields(self) -> list[Field]:
        """The arrays of this cost, each with the rule that it must obey."""
        return [Field("spatial_cost.costs", self.costs, COST)]


class Lists(eqx.Module):
    """A `SparseCost` as the solver takes it: a row for each point, padded with forbidden pairs."""

    rows: Float[Array, "points twice_width"]  # the costs, then their stations
    stations: int = eqx.field(static=True)
    layout: Layout | None = None  # only where these are all the rows, in their order

    @staticmethod
    def of(cost: SparseCost) -> 'Lists | Float[Array, "points stations"]':
        """The lists; or a matrix, where that is hardly larger and so quicker to work with."""
        point, station, rank = jax.lax.stop_gradient(cost._pairs).astype(jnp.uint32)
        if cost.shape[1] <= NEARLY_FULL * cost._width:
            matrix = jnp.full(cost.shape, jnp.inf, cost.costs.dtype)
            return matrix.at[point, station].set(cost.costs, unique_indices=True)
        empty = jnp.zeros((cost.shape[0], cost._width), cost.costs.dtype)
        costs = (empty + jnp.inf).at[point, rank].set(cost.costs, unique_indices=True)
        stations = empty.at[point, rank].set(station.astype(empty.dtype), unique_indices=True)
        return Lists(jnp.concatenate([costs, stations], axis=1), cost.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[-2], self.stations

    def fields(self) -> list[Field]:
        return [Field("spatial_cost.costs", self.rows, COST)]

    @staticmethod
    def split(
        data: Float[Array, "twice_width points"],
    ) -> tuple[Float[Array, "width points"], Int[Array, "width points"]]:
        """The costs and the stations in some transposed rows."""
        costs, stations = jnp.split(data, 2)
        return costs, stations.astype(jnp.uint32)


def _shape(shape: Any) -> tuple[int, int]:
    try:
        points, stations = map(operator.index, shape)
    except (TypeError, ValueError):
        raise ValueError(f"shape must be (points, stations), not {shape!r}.") from None
    return validation.positive_count("shape[0]", points), validation.positive_count(
        "shape[1]", stations
    )


def _indices(name: str, value: Any, count: int) -> Int[np.ndarray, " pairs"]:
    if validation.is_traced(value):
        raise ValueError(
            f"The {name} of a SparseCost set its shapes, so they cannot be traced. Give them as "
            "NumPy arrays, or build it outside the transform."
        )
    array = np.asarray(validation.as_array(name, value))
    if array.ndim != 1 or array.dtype.kind == "b":
        raise ValueError(f"{name} must be a flat array of row numbers, one for each pair.")
    valid = (array >= 0) & (array < count) & (array == np.floor(array))
    if not valid.all():
        first = int(valid.argmin())
        raise ValueError(
            f"{name}[{first}] is {array[first]}, but must be a whole number from 0 to {count - 1}."
        )
    return array.astype(np.int64)


def _ranks(points: np.ndarray, stations: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The place of each pair in its point's list."""
    keys = points * shape[1] + stations
    order = np.argsort(keys, kind="stable")
    for place in np.flatnonzero(np.diff(keys[order]) == 0):
        first, second = order[place : place + 2]
        raise ValueError(
            f"Pairs {first} and {second} both join point {points[first]} to station "
            f"{stations[first]}. List each pair once."
        )
    counts = np.bincount(points, minlength=shape[0])
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.repeat(counts.cumsum() - counts, counts)
    return ranks
