"""Spatial costs that are computed from coordinates when needed and never stored whole."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from stjax.model import validation
from stjax.model.sparse import Lists, SparseCost
from stjax.model.validation import FINITE, MASS, POSITIVE, Field


class AbstractPairCost(eqx.Module):
    """A cost given by a function of one point and one station."""

    points: eqx.AbstractVar[Float[Array, "points dims"]]
    stations: eqx.AbstractVar[Float[Array, "stations dims"]]

    @abc.abstractmethod
    def between(
        self, point: Float[Array, " dims"], station: Float[Array, " dims"]
    ) -> Float[Array, ""]:
        """The cost of sending one unit from `point` to `station`."""

    def fields(self) -> list[Field]:
        """The arrays of this cost, each with the rule that it must obey."""
        return [
            Field("spatial_cost.points", self.points, FINITE),
            Field("spatial_cost.stations", self.stations, FINITE),
        ]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of points and of stations."""
        return self.points.shape[-2], self.stations.shape[-2]


SpatialCost = AbstractPairCost | Lists | Float[Array, "points stations"]


class Distance(AbstractPairCost):
    """The cost `scale * |point - station| ** power`, in any dimension.

    Args:
        points: Coordinates of shape (points, dims). On a line they may be a flat array.
        stations: The same for the stations.
        power: A Python number is compiled in, which is much faster. Pass an array to differentiate
            or batch over it.
        scale: The cost of one unit of distance.

    Examples:
        >>> cost = stjax.Distance([[0.0, 0.0]], [[3.0, 4.0]], scale=2.0)
        >>> print(cost.between(cost.points[0], cost.stations[0]))
        10.0
    """

    points: Float[Array, "points dims"]
    stations: Float[Array, "stations dims"]
    scale: Float[Array, ""]
    power: Float[Array, ""] | None
    _fixed_power: float | None = eqx.field(static=True)

    def __init__(
        self, points: Any, stations: Any, *, power: ArrayLike = 1.0, scale: ArrayLike = 1.0
    ) -> None:
        self.points, self.stations = _coordinates(points, stations)
        if self.points.shape[1] != self.stations.shape[1]:
            raise ValueError(
                f"spatial_cost.points have {self.points.shape[1]} coordinates each, "
                f"but spatial_cost.stations have {self.stations.shape[1]}."
            )
        self.scale = validation.as_float("scale", scale, self.points.dtype)
        exponent = validation.as_array("power", power)
        for name, value in [("scale", self.scale), ("power", exponent)]:
            if value.ndim:
                raise ValueError(f"{name} must be a scalar, but has shape {value.shape}.")
        if isinstance(power, jax.Array):
            self.power, self._fixed_power = power.astype(self.points.dtype), None
        else:
            self.power, self._fixed_power = None, float(exponent)
        validation.check(*self.fields())

    def between(
        self, point: Float[Array, " dims"], station: Float[Array, " dims"]
    ) -> Float[Array, ""]:
        """The cost of sending one unit from `point` to `station`."""
        if len(point) <= 8:  # written out, the sum fuses into the kernels around it
            first, *rest = [
                _rounded((point[axis] - station[axis]) ** 2) for axis in range(len(point))
            ]
            squared = sum(rest, first)
        else:
            squared = jnp.sum((point - station) ** 2)
        if self._fixed_power == 2:
            return _rounded(self.scale * squared)
        if self._fixed_power == 1:
            return _rounded(self.scale * _root(squared))
        return _rounded(self.scale * _off_zero(lambda x: x ** (power_of(self) / 2), squared))

    def fields(self) -> list[Field]:
        """The arrays of this cost, each with the rule that it must obey."""
        return [
            *super().fields(),
            Field("spatial_cost.scale", self.scale, MASS),
            Field("spatial_cost.power", power_of(self), POSITIVE),
        ]


def power_of(cost: Distance) -> Any:
    """The power of a distance, whether it was given as a number or as an array."""
    return cost._fixed_power if cost.power is None else cost.power


def _rounded(product: Array) -> Array:
    """Keep a product from being fused into the next sum, which XLA does in some kernels only.

    A plan is recomputed from its costs, where a difference in the last bit would be divided by ε.
    """
    return jnp.minimum(product, jnp.finfo(product.dtype).max)


def _off_zero(root: Callable[[Array], Array], squared: Array) -> Array:
    """A root has no derivative at zero; a point on a station takes the subgradient 0."""
    apart = squared != 0
    return jnp.where(apart, root(jnp.where(apart, squared, 1)), 0)


@jax.custom_jvp
def _root(squared: Array) -> Array:
    """The square root. Only its derivatives pay for the guard at zero."""
    return jnp.sqrt(squared)


_root.defjvp(lambda x, dx: jax.jvp(lambda squared: _off_zero(jnp.sqrt, squared), x, dx))


class PairCost(AbstractPairCost):
    """The cost `function(point, station)`, which returns a scalar, or inf to forbid the pair.

    Args:
        function: It may be an Equinox module. Its arrays are then parameters of the problem, and
            their gradients appear under `.function`. Each new function object compiles the solve
            again, so define it once, outside any loop.
        points: A row of features for each point. Rows that are close should cost alike: the answer
            does not depend on that, but the speed does.
        stations: A row of features for each station.

    Examples:
        >>> cost = stjax.PairCost(lambda x, y: abs(x - y).sum(), [[0.0, 0.0]], [[3.0, 4.0]])
        >>> print(cost.between(cost.points[0], cost.stations[0]))
        7.0
    """

    function: PyTree
    points: Float[Array, "points dims"]
    stations: Float[Array, "stations station_dims"]
    _rest: tuple = eqx.field(static=True)

    def __init__(self, function: Callable, points: Any, stations: Any) -> None:
        self.points, self.stations = _coordinates(points, stations)
        validation.check(*self.fields())
        if not callable(function):
            raise ValueError(f"PairCost needs a function of (point, station), not {function!r}.")
        pair = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in (self.points, self.stations)]
        arrays, rest = eqx.partition(function, eqx.is_array)
        traced = jax.make_jaxpr(lambda arrays, *pair: eqx.combine(arrays, rest)(*pair))(
            arrays, *pair
        )
        shapes = [getattr(output, "shape", None) for output in traced.out_avals]
        if shapes != [()]:
            raise ValueError(f"spatial_cost.function must return one scalar, not shapes {shapes}.")
        if validation.is_traced(traced.consts):
            # Values that a closure took from a transform must become leaves to keep derivatives.
            closed = eqx.filter_closure_convert(lambda *pair: function(*pair), *pair)
            arrays, rest = eqx.partition(closed, eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        self.function, self._rest = arrays, (structure, tuple(leaves))

    def between(
        self, point: Float[Array, " dims"], station: Float[Array, " dims"]
    ) -> Float[Array, ""]:
        """The cost of sending one unit from `point` to `station`."""
        return _across_kinks((self.function, point, station), rest=self._rest)


def _call(arrays: PyTree, point: Array, station: Array, *, rest: tuple) -> Float[Array, ""]:
    function = eqx.combine(arrays, jax.tree.unflatten(*rest))
    return jnp.asarray(function(point, station), point.dtype)


@eqx.filter_custom_jvp
def _across_kinks(args: tuple, *, rest: tuple) -> Float[Array, ""]:
    """A user's cost. Where its slope is NaN, as a norm's is at zero, it has the mean of the slopes
    just to either side of the point."""
    return _call(*args, rest=rest)


@_across_kinks.def_jvp
def _(primals: tuple, tangents: tuple, *, rest: tuple) -> tuple[Array, Array | None]:
    (arrays, point, station), call = primals[0], functools.partial(_call, rest=rest)
    slope = jax.grad(call, 1)(*jax.lax.stop_gradient((arrays, point, station)))
    size = jnp.sqrt(jnp.finfo(point.dtype).eps) * (1 + abs(jax.lax.stop_gradient(point)))
    step = jnp.where(jnp.isfinite(slope), 0, size)
    one, other = (
        eqx.filter_jvp(call, (arrays, side, station), tangents[0])[1]
        for side in (point + step, point - step)
    )
    value = _across_kinks(*primals, rest=rest)
    return value, None if one is None else (one + other) / 2


def _coordinates(points: Any, stations: Any) -> tuple[Array, Array]:
    dtype = validation.common_dtype(points, stations)

    def convert(axis: str, value: Any) -> Array:
        name = f"spatial_cost.{axis}"
        array = validation.as_array(name, value)
        array = array[:, None] if array.ndim == 1 else array
        validation.check_axes(name, array, axis, "coordinates")
        return validation.as_float(name, array, dtype)

    return convert("points", points), convert("stations", stations)


def point_data(cost: SpatialCost) -> Float[Array, "points features"]:
    """The part of a cost that has one row for each point."""
    if isinstance(cost, Lists):
        return cost.rows
    return cost.points if isinstance(cost, AbstractPairCost) else cost


def with_point_data(cost: SpatialCost, data: Any) -> SpatialCost:
    if isinstance(cost, AbstractPairCost):
        return eqx.tree_at(lambda cost: cost.points, cost, data)
    return Lists(data, cost.stations) if isinstance(cost, Lists) else data


def options(cost: SpatialCost | SparseCost) -> int:
    """How many stations a pass considers for one point."""
    if isinstance(cost, SparseCost):
        return cost._width
    return cost.rows.shape[-1] // 2 if isinstance(cost, Lists) else cost.shape[1]


def without_points(cost: SpatialCost) -> SpatialCost:
    """What `evaluate` needs beside the points' own data."""
    data = point_data(cost)
    return with_point_data(cost, jnp.zeros((0, data.shape[1]), data.dtype))


def evaluate(
    cost: SpatialCost,
    data: Float[Array, "features points"],
    stations: Int[Array, " chosen"] | None = None,
) -> Float[Array, "chosen points"]:
    """Costs from points, given as columns of `point_data`, to the chosen stations or to all."""
    if isinstance(cost, Lists):
        costs, listed = Lists.split(data)
        data = jnp.full((cost.stations, data.shape[1]), jnp.inf, data.dtype)
        data = data.at[listed, jnp.arange(data.shape[1])[None]].min(costs)
    if not isinstance(cost, AbstractPairCost):
        return data if stations is None else data[stations]
    sites = cost.stations if stations is None else cost.stations[stations]
    return jax.vmap(jax.vmap(cost.between, (1, None)), (None, 0))(data, sites)


def evaluate_listed(
    cost: SpatialCost,
    data: Float[Array, "tiles features size"],
    tile: Int[Array, " rows"],
    station: Int[Array, " rows"],
) -> Float[Array, "rows size"]:
    """Costs from the points of each listed tile to the station that is listed beside it."""
    if not isinstance(cost, AbstractPairCost):
        return data.at[tile, station].get(mode="clip")
    points, sites = data.at[tile].get(mode="clip"), cost.stations.at[station].get(mode="clip")
    return jax.vmap(jax.vmap(cost.between, (1, None)))(points, sites)
