"""Quadrature: continuous space, time and type become the arrays of a `Problem`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from stjax.model.validation import (
    Numbers,
    floats,
    in_given_precision,
    one_length,
    positive_count,
    require,
    scalar,
    scalar_valued,
    vector,
)

# Gauss-Legendre nodes per period: exact for rates that are polynomials of degree up to 15.
_NODES = 8


class Grid(NamedTuple):
    """A quadrature rule: the integral of `f` is about `sum(weights * f(points))`.

    Attributes:
        points: The centre of each cell.
        weights: The length, area or volume of each cell.

    Examples:
        >>> grid = stjax.build.continuum(0, 1, 100)
        >>> print(f"{(grid.weights * grid.points**2).sum():.4f}")
        0.3333
    """

    points: Float[Array, "cells ..."]
    weights: Float[Array, " cells"]


@in_given_precision
def periods(start: ArrayLike, stop: ArrayLike, count: int) -> Float[Array, " periods+1"]:
    """The edges of equal periods.

    Args:
        start: The time at which the first period starts.
        stop: The time at which the last period ends.
        count: The number of periods.

    Examples:
        >>> print(stjax.build.periods(0, 3, 3))
        [0. 1. 2. 3.]
    """
    start, stop = _interval(start, stop, "start", "stop")
    return jnp.linspace(start, stop, positive_count("count", count) + 1)


@in_given_precision
def midpoints(edges: Numbers) -> Float[Array, " periods"]:
    """The middle of each period, which is the time at which to tabulate a temporal cost.

    Args:
        edges: The increasing times at which the periods start, and at which the last one ends.

    Examples:
        >>> print(stjax.build.midpoints([0, 1, 3]))
        [0.5 2. ]
    """
    edges = _edges(edges)
    return (edges[:-1] + edges[1:]) / 2


@in_given_precision
def capacity(
    rate: Numbers | Callable[[Float[Array, ""]], ArrayLike], edges: Numbers
) -> Float[Array, "stations periods"]:
    """The mass that each station can serve in each period: the integral of its rate.

    Args:
        rate: One constant for each station, or a function of `t` that returns one rate for each
            station. The function should be smooth within a period, so put its jumps on the
            edges. A jump has no derivative in its time; for that, use `hours`.
        edges: The edges of the periods.

    Examples:
        >>> print(stjax.build.capacity([2.0, 1.0], [0, 1, 3]))
        [[2. 4.]
         [1. 2.]]
    """
    edges = _edges(edges)
    lengths = jnp.diff(edges)
    if callable(rate):
        nodes, weights = (x.astype(edges.dtype) for x in np.polynomial.legendre.leggauss(_NODES))
        times = midpoints(edges)[:, None] + jnp.outer(lengths / 2, jnp.asarray(nodes))
        samples = jax.vmap(jax.vmap(lambda t: vector("The result of rate", rate(t))))(times)
        mean_rate = jnp.einsum("tni,n->it", samples, weights / 2, precision="highest")
    else:
        mean_rate = vector("rate", rate)[:, None]
    require(jnp.isfinite(mean_rate) & (mean_rate >= 0), "rate must be finite and zero or more")
    return mean_rate * lengths[None, :]


@in_given_precision
def hours(
    rate: Numbers,
    opens: Numbers,
    closes: Numbers,
    edges: Numbers,
    *,
    every: ArrayLike | None = None,
) -> Float[Array, "stations periods"]:
    """The capacity of stations that work at a constant rate from `opens` until `closes`.

    A period that is open in part has that part of its capacity, so the result is differentiable in
    both times. Each of the first three arguments is one number, or one for each station.

    Args:
        rate: The mass that a station serves in one unit of time.
        opens: The time at which it opens.
        closes: The time at which it closes.
        edges: The edges of the periods.
        every: The time after which these hours repeat, such as 24. By default they do not.

    Examples:
        >>> print(stjax.build.hours(2.0, opens=0.5, closes=[2.0, 2.25], edges=[0, 1, 2, 3]))
        [[1.  2.  0. ]
         [1.  2.  0.5]]
    """
    given = {"rate": rate, "opens": opens, "closes": closes}
    rate, opens, closes = (value[:, None] for value in one_length(given, "station").values())
    require(jnp.isfinite(rate) & (rate >= 0), "rate must be finite and zero or more")
    length, elapsed = closes - opens, _edges(edges)[None] - opens
    require(jnp.isfinite(length) & (length >= 0), "opens must be at most closes, and both finite")
    if every is None:
        return rate * jnp.diff(jnp.minimum(jnp.maximum(elapsed, 0), length), axis=1)
    every = scalar("every", every, elapsed.dtype)
    require(jnp.isfinite(every) & (every > 0), "every must be finite and positive")
    require(length <= every, "The hours must not be longer than every")
    rounds, rest = jnp.divmod(elapsed, every)
    last = jnp.minimum(rest, length)
    # Whole rounds are counted apart, so that a closed period gets exactly zero.
    return rate * (jnp.diff(rounds, axis=1) * length + jnp.diff(last, axis=1))


@in_given_precision
def continuum(lower: ArrayLike, upper: ArrayLike, count: int) -> Grid:
    """Types that stand for equal slices of an interval of type parameters, by the midpoint rule.

    Args:
        lower: The least parameter.
        upper: The greatest parameter.
        count: The number of types.

    Examples:
        >>> print(*stjax.build.continuum(0, 1, 2))
        [0.25 0.75] [0.5 0.5]
    """
    edges = periods(*_interval(lower, upper, "lower", "upper"), count)
    return Grid(midpoints(edges), jnp.diff(edges))


@in_given_precision
def box(lower: Numbers, upper: Numbers, counts: int | Sequence[int]) -> Grid:
    """The centres and volumes of equal cells that fill a box, in any dimension.

    The points have the shape (cells, dimension), and the last coordinate varies fastest.

    Args:
        lower: The corner with the least coordinates.
        upper: The opposite corner.
        counts: The number of cells along each axis, or one number for all axes.

    Examples:
        >>> grid = stjax.build.box([0, 0], [4, 2], [2, 1])
        >>> print(grid.points.tolist(), grid.weights)
        [[1.0, 1.0], [3.0, 1.0]] [4. 4.]
    """
    lower, upper = vector("lower", lower), vector("upper", upper)
    if lower.shape != upper.shape:
        raise ValueError(f"lower has {lower.size} coordinates but upper has {upper.size}.")
    counts = _counts(counts, lower.size)
    axes = [continuum(*axis).points for axis in zip(lower, upper, counts, strict=True)]
    points = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, lower.size)
    return Grid(points, jnp.full(len(points), jnp.prod(upper - lower) / len(points)))


@in_given_precision
def polygon(vertices: Numbers, counts: int | Sequence[int]) -> Grid:
    """The cells of a polygon's bounding box, cut to the polygon, with exact areas and centroids.

    Cells outside the polygon stay in the grid with weight zero, so that the shape of the result
    does not depend on the vertices.

    Args:
        vertices: The (x, y) corners of a polygon that does not cross itself, in either direction.
        counts: The number of cells along each axis, or one number for both axes.

    Examples:
        >>> print(stjax.build.polygon([[0, 0], [2, 0], [0, 2]], 2).weights)
        [1.  0.5 0.5 0. ]
    """
    vertices = floats("vertices", vertices)
    if vertices.ndim != 2 or vertices.shape[1] != 2 or len(vertices) < 3:
        raise ValueError(f"vertices must be three or more (x, y) rows, not shape {vertices.shape}.")
    require(jnp.isfinite(vertices), "vertices must be finite")
    lower, upper = vertices.min(axis=0), vertices.max(axis=0)
    require(jnp.all(lower < upper), "vertices must enclose an area")
    counts = _counts(counts, 2)
    size = ((upper - lower) / jnp.array(counts))[None, :]
    centres = box(lower, upper, counts).points

    ring = (vertices - lower[None, :]) / size
    area, moment = _cell_moments(ring, (centres - lower[None, :]) / size)
    orientation = jnp.sign(area.sum())
    # Outside the polygon the sides' terms cancel only to rounding.
    noise = 4 * len(vertices) * jnp.finfo(area.dtype).eps
    inside = area * orientation > noise
    require(jnp.any(inside), "vertices must enclose an area")
    require(jnp.all(area * orientation > -jnp.sqrt(noise)), "The polygon must not cross itself")
    centroid = jnp.clip(moment / jnp.where(inside, area, 1)[:, None], -0.5, 0.5)
    return Grid(
        centres + jnp.where(inside[:, None], centroid, 0) * size,
        jnp.where(inside, area * orientation, 0) * size.prod(),
    )


@in_given_precision
def demand(
    density: Callable[[Float[Array, " dimension"], Float[Array, "..."]], ArrayLike],
    space: Grid,
    types: Grid | Numbers,
) -> Float[Array, "points types"]:
    """The mass of each type in each cell: the density times the weights of cell and type.

    Args:
        density: A function of one point and one type's parameter, which returns a number.
        space: The cells, such as the result of `box` or `polygon`.
        types: An array with one entry or one row of parameters for each type, in which case the
            density is per unit of space. With a `continuum`, it is also per unit of the parameter.

    Examples:
        >>> line = stjax.build.box([0], [4], 2)
        >>> print(stjax.build.demand(lambda x, share: share * x[0], line, [1.0, 0.5]))
        [[2. 1.]
         [6. 3.]]
    """
    if not isinstance(space, Grid):
        raise ValueError("space must be a Grid, such as the result of box or polygon.")
    if not isinstance(types, Grid):
        parameters = jnp.atleast_1d(floats("types", types))
        types = Grid(parameters, jnp.ones(len(parameters), space.weights.dtype))
    over_types = jax.vmap(scalar_valued("density", density), in_axes=(None, 0))
    # A density need not be defined outside its polygon, so empty cells borrow a point inside.
    used = jnp.expand_dims(space.weights > 0, range(1, space.points.ndim))
    points = jnp.where(used, space.points, space.points[jnp.argmax(space.weights)][None])
    values = jax.vmap(over_types, in_axes=(0, None))(points, types.points)
    require(jnp.isfinite(values) & (values >= 0), "density must be finite and zero or more")
    return values * jnp.outer(space.weights, types.weights)


@jax.jit
def _cell_moments(
    ring: Float[Array, "vertices 2"], centres: Float[Array, "cells 2"]
) -> tuple[Float[Array, " cells"], Float[Array, "cells 2"]]:
    """Signed area, and first moment about the centre, of a polygon within each unit cell.

    Clamping the boundary to a cell leaves its winding number inside the cell unchanged, so the
    shoelace formula on the clamped boundary measures the intersection.
    """

    def clamped_side(start: Array, end: Array) -> tuple[Array, Array]:
        step = end - start
        # The clamped side bends only where the side crosses a wall's line.
        walls = jnp.stack([-0.5 - start, 0.5 - start])
        crossings = jnp.clip(walls / jnp.where(step == 0, 1, step)[None, :], 0, 1)
        along = jnp.pad(jnp.sort(crossings.ravel()), 1, constant_values=(0, 1))
        path = jnp.clip(start[None, :] + jnp.outer(along, step), -0.5, 0.5)
        a, b = path[:-1], path[1:]
        cross = a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
        return cross.sum() / 2, ((a + b) * cross[:, None]).sum(axis=0) / 6

    @jax.checkpoint
    def add_side(total: tuple[Array, Array], side: Array) -> tuple[tuple[Array, Array], None]:
        area, moment = jax.vmap(lambda c: clamped_side(side[0] - c, side[1] - c))(centres)
        return (total[0] + area, total[1] + moment), None

    sides = jnp.stack([ring, jnp.roll(ring, -1, axis=0)], axis=1)
    zeros = jnp.zeros_like(centres[:, 0]), jnp.zeros_like(centres)
    return jax.lax.scan(add_side, zeros, sides)[0]


def _interval(
    low: ArrayLike, high: ArrayLike, low_name: str, high_name: str
) -> tuple[Array, Array]:
    low, high = floats(low_name, low), floats(high_name, high)
    if low.ndim or high.ndim:
        raise ValueError(f"{low_name} and {high_name} must be scalars.")
    require(
        jnp.isfinite(high - low) & (low < high),
        f"{low_name} must be less than {high_name}, and both finite",
    )
    return low, high


def _edges(edges: Numbers) -> Float[Array, " periods+1"]:
    edges = vector("edges", edges)
    if edges.size < 2:
        raise ValueError("edges needs at least two entries: the start and end of one period.")
    lengths = jnp.diff(edges)
    require(jnp.isfinite(lengths) & (lengths > 0), "edges must be finite and increasing")
    return edges


def _counts(counts: int | Sequence[int], dimension: int) -> list[int]:
    each = [counts] * dimension if np.ndim(counts) == 0 else list(np.asarray(counts).tolist())
    if len(each) != dimension:
        raise ValueError(f"counts has {len(each)} entries for {dimension} axes.")
    return [positive_count("counts", count) for count in each]
