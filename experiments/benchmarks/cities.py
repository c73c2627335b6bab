"""Seeded synthetic cities: a 30 km square, a million people and a 60-day campaign."""

import math
from typing import Literal, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float
from scipy.spatial import KDTree

import stjax

Kind: TypeAlias = Literal[
    "grid", "scattered", "matrix", "preferred", "low_reward", "clustered", "scarce", "limited"
]
KINDS: tuple[Kind, ...] = get_args(Kind)

SIDE = 30.0  # km
HORIZON = 60.0  # days
POPULATION = 1e6
SPARE_CAPACITY = 1.3
SCARCE_CAPACITY = 0.6
DISTRICTS = 6
TRAVEL_LIMIT = 6.0  # km


def city(
    points: int,
    types: int,
    stations: int,
    periods: int,
    *,
    kind: Kind = "grid",
    seed: int = 0,
    dtype: DTypeLike = float,
) -> stjax.Problem:
    """A city whose demand is a mixture of Gaussians that differs by type.

    Stations stand at random, with unequal hump-shaped capacity that totals 1.3 times demand.
    The plain `grid` kind has Euclidean travel, linear delay costs and a reward that serves
    everyone. Each other kind changes one thing:

    - `scattered`: points are drawn at random, in no order.
    - `matrix`: also scattered, with stored costs: distances, each lengthened by up to 20%.
    - `preferred`: each type has a preferred day, and a quadratic cost of missing it.
    - `low_reward`: much of the demand is not worth serving.
    - `clustered`: stations crowd around the districts, and their sizes are log-normal with σ = 1.5.
    - `scarce`: capacity totals 0.6 times demand.
    - `limited`: nobody travels more than 6 km.
    """
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {KINDS}, not {kind!r}.")
    # A stream for each part, so that growing one axis leaves the rest of the city as it was.
    for_points, for_demand, for_sites, for_capacity = np.random.default_rng(seed).spawn(4)

    def cast(array: np.ndarray | float) -> Array:
        return jnp.asarray(array, dtype)

    scattered = kind in ("scattered", "matrix")
    locations = cast(for_points.uniform(0, SIDE, (points, 2)) if scattered else _grid(points))
    sites = cast(for_sites.uniform(0, SIDE, (stations, 2)))
    centres = for_demand.uniform(0.15 * SIDE, 0.85 * SIDE, (DISTRICTS, 2))
    if kind == "clustered":
        sites = cast(for_sites.normal(for_sites.choice(centres, stations), 2.5))
    demand = _demand(
        locations,
        centres=cast(centres),
        widths=cast(for_demand.uniform(2.5, 7.0, DISTRICTS)),
        mix=cast(for_demand.dirichlet(np.ones(DISTRICTS), types).T),
    )

    days = (np.arange(periods) + 0.5) * HORIZON / periods
    size, peak, width = for_capacity.uniform([0.5, 0.3, 0.15], [2, 0.7, 0.35], (stations, 3)).T
    if kind == "clustered":
        size = for_capacity.lognormal(0, 1.5, stations)
    hump = np.exp(-0.5 * ((days / HORIZON - peak[:, None]) / width[:, None]) ** 2)
    capacity = size[:, None] * hump / hump.sum(axis=1, keepdims=True)

    if kind == "preferred":
        preferred = (np.arange(types) + 0.5) * HORIZON / types
        temporal_cost = (days - preferred[:, None]) ** 2 / HORIZON
    else:
        temporal_cost = np.outer(np.geomspace(1.0, 0.1, types), days)

    spare = SCARCE_CAPACITY if kind == "scarce" else SPARE_CAPACITY
    problem = stjax.Problem(
        demand=demand,
        capacity=cast(capacity * spare * POPULATION / capacity.sum()),
        spatial_cost=(
            _road_distances(locations, sites, jax.random.key(seed))
            if kind == "matrix"
            else stjax.Distance(locations, sites)
        ),
        temporal_cost=cast(temporal_cost),
        # No trip exceeds 1.2 diagonals (51) and no delay costs more than the horizon (60).
        reward=cast(10.0 if kind == "low_reward" else 120.0),
    )
    return problem.replace(travel_limit=TRAVEL_LIMIT) if kind == "limited" else problem


def nearest_only(problem: stjax.Problem, count: int) -> stjax.Problem:
    """A city in which each point lists only its nearest stations, as a routing engine would."""
    travel, points = problem.spatial_cost, problem.shape.points
    assert isinstance(travel, stjax.Distance)
    km, station = KDTree(np.asarray(travel.stations)).query(np.asarray(travel.points), count)
    pairs = np.repeat(np.arange(points), count), np.ravel(station), np.ravel(km)
    return problem.replace(spatial_cost=stjax.SparseCost(*pairs, travel.shape))


def _grid(count: int) -> Float[np.ndarray, "points 2"]:
    """Cell centres, row by row; the last row is short unless `count` is a square."""
    side = math.isqrt(count - 1) + 1
    axis = (np.arange(side) + 0.5) * SIDE / side
    centres = np.empty((side, side, 2))
    centres[..., 0], centres[..., 1] = axis[None, :], axis[:, None]
    return centres.reshape(-1, 2)[:count]


@jax.jit
def _demand(
    locations: Float[Array, "points 2"],
    *,
    centres: Float[Array, "districts 2"],
    widths: Float[Array, " districts"],
    mix: Float[Array, "districts types"],
) -> Float[Array, "points types"]:
    # Compiled, with the districts unrolled, so that the result is the only large array.
    x, y = locations.T
    bumps = [
        jnp.exp(-((x - centre[0]) ** 2 + (y - centre[1]) ** 2) / (2 * width**2))
        for centre, width in zip(centres, widths, strict=True)
    ]
    people = POPULATION / mix.shape[1]
    return sum(
        jnp.outer(bump, people * shares / bump.sum())
        for bump, shares in zip(bumps, mix, strict=True)
    )


def _road_distances(
    locations: Float[Array, "points 2"], sites: Float[Array, "stations 2"], key: Array
) -> Float[Array, "points stations"]:
    def row(location: Array, index: Array) -> Array:
        detour = jax.random.uniform(jax.random.fold_in(key, index), (len(sites),), jnp.float32)
        return jnp.linalg.norm(sites - location[None, :], axis=1) * (1 + 0.2 * detour)

    # In batches, as the random bits of a whole matrix would take as much memory again.
    rows = locations, jnp.arange(len(locations))
    return jax.lax.map(lambda pair: row(*pair), rows, batch_size=1000)
