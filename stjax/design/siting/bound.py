"""The Lagrangian bound on all choices of stations, and the steps that lower it.

Let a unit of demand be willing to pay v ≤ r, so that it keeps the surplus r − v. For any v and η,
no set S of stations has a net welfare above Σ μ·(r − v) + Σ_{i∈S} G_i, where

    G_i = Σ_t c_it·(max_j η_ij − ℓ_jt)⁺ + Σ_xj μ_xj·(v_xj − δ_xi − η_ij)⁺ − opening_cost_i

is the *worth* of station i. With tolls on the count and the budget, the best S opens each station
whose worth exceeds its tolls. The steps minimise a smoothed form of that bound, in which stations
open by degrees. Its minimum tends to the linear relaxation of the strong formulation.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from stjax.kernels import choice, ordering
from stjax.kernels.choice import Pairs, Scalar, TwoPart
from stjax.kernels.devices import Devices, blocks, even_size
from stjax.kernels.linear import solve_positive_definite
from stjax.kernels.trips import Trips
from stjax.model import spatial
from stjax.model.demand import DemandSide
from stjax.model.sparse import Lists
from stjax.model.spatial import SpatialCost
from stjax.model.travel import Travel
from stjax.runtime import compiling
from stjax.runtime.batching import over_rows
from stjax.solvers.hessian import TimeCurvature
from stjax.solvers.supply import Timetable

T = TypeVar("T")
ByPoint = Float[Array | np.ndarray, "chunks types size"]
ByStation = Float[Array, " stations"]

MERGED = 8  # points in one point of the next level; each level has to be compiled
_POINTS_PER_STATION = 3  # a level with fewer no longer tells the stations apart
_MIN_CHUNK = 64  # points; fewer would not fill the vector units
_SAMPLE = 256  # points that estimate a level's error

_STEP = 0.5  # v and η take a Newton step each. As they move at once, each goes halfway.
_MOMENTUM = 0.95
_TIME_SMOOTHING = 1 / 3  # a softmax at this share of the width is about as sharp as `_ramp`
_OPENING_WIDTH = 0.5  # a station opens over this share of the width times its mass
_LEAST_MASS = 1e-3  # of an even share of the demand: gives a width to a station that has no demand
# Curvature that is added, as a share of the flow, lest a step overshoot where there is none.
_LEAST_CURVATURE = 0.2
_LEAST_ETA_CURVATURE = 0.05
_TOLL_ERROR = 1e-4  # stations, by which the degrees may miss a limit
_TOLL_STEPS = 40

ULPS = 8  # by which a score may be off, the rounding of its cost included


class Level(NamedTuple):
    """Some points that stand for the demand, in chunks that are padded with empty points."""

    demand: ByPoint
    data: Float[Array, "chunks features size"]  # the points' part of the spatial cost
    cost: SpatialCost  # the rest of it
    travel: Travel
    error: Scalar  # the typical change that merging points has made to the cost of a trip

    def map(self, visit: Callable[..., T], *by_point: ByPoint) -> T:
        """Stack `visit(demand, trips, *by_point)` of every chunk."""

        def on_chunk(chunk: tuple) -> T:
            demand, data, *rest = chunk
            return visit(demand, Trips.of(self.cost, self.travel, data), *rest)

        return jax.lax.map(on_chunk, (self.demand, self.data, *by_point))


class Stations(NamedTuple):
    """All that the bound needs beside the points."""

    timetable: Timetable
    reward: Float[Array, "types 1"]
    charge: ByStation
    use: Float[Array, "2 stations"]  # of the count, and of the budget
    limit: Float[Array, " 2"]


class Multipliers(NamedTuple):
    willing: ByPoint  # v
    eta: Pairs


class Opening(NamedTuple):
    """How far each station is open in the smoothed bound."""

    tolls: Float[Array, " 2"]
    degree: ByStation
    slope: ByStation  # of the degree in the station's profit


class Descent(NamedTuple):
    """The state of one minimisation, over the choices that lie between two sets."""

    at: Multipliers
    velocity: Multipliers  # in units of the width
    opening: Opening
    mass: ByStation  # that each station would serve
    least: Bool[Array, " stations"]
    most: Bool[Array, " stations"]
    width: Scalar  # of the smoothing, in units of cost
    decay: Scalar  # of the width in each step


@partial(jax.jit, static_argnums=1)
def levels_of(side: DemandSide, devices: Devices) -> list[Level]:
    """The demand itself, and ever coarser copies if there is much of it."""
    cost, travel, (points, types) = side.spatial_cost, side.travel, side.demand.shape
    data, shared = spatial.point_data(cost), spatial.without_points(cost)
    terms = types * spatial.options(cost)

    def level(demand: Array, data: Array, error: Array) -> Level:
        size = even_size(len(demand), max(devices.chunk_terms // terms, _MIN_CHUNK))
        chunks = blocks(demand, size, "constant").mT, blocks(data, size, "edge").mT
        return Level(*chunks, shared, travel, error)

    fewest, count = (
        max(MERGED * _POINTS_PER_STATION * cost.shape[1], devices.dense_terms / terms),
        1,
    )
    # Lists have few terms already, and their rows do not say which points are neighbours.
    while not isinstance(cost, Lists) and points / MERGED ** (count - 1) >= fewest:
        count += 1
    if count == 1:
        return [level(side.demand, data, jnp.zeros(()))]

    order = ordering.order(ordering.locate(cost, data, travel.ceiling(side.reward.max())))
    sample, levels = np.linspace(0, points - 1, _SAMPLE).astype(int), []
    exact = Trips.of(shared, travel, data[order[sample]].T).cost
    for k, (rows, demand) in enumerate(ordering.coarsen(order, side.demand, MERGED, count)):
        change = abs(Trips.of(shared, travel, data[rows[sample // MERGED**k]].T).cost - exact)
        # The median, which a huge stand-in for inf cannot upset.
        error = jnp.nanmedian(jnp.where(change < jnp.inf, change, jnp.nan)) if k else 0.0
        levels.append(level(demand, data[rows], jnp.nan_to_num(error)))
    return levels


@compiling.jit
def descend(
    level: Level, stations: Stations, steps: Int[Array, ""], only_eta: Array, batch: Descent
) -> tuple[Descent, ByStation]:
    """Take some steps in each of a batch of minimisations, and evaluate the worth they reach."""

    def one(descent: Descent) -> tuple[Descent, ByStation]:
        descent = jax.lax.fori_loop(
            0, steps, lambda _, x: _step(level, stations, x, only_eta), descent
        )
        return descent, _worth(level, stations, descent.at)

    return over_rows(one, batch)


@compiling.jit
def least_paid(level: Level, stations: Stations, eta: Pairs) -> ByPoint:
    """The v at which each point is just content with its best station. η is inf if that is shut."""
    net = -_where_served(stations, eta)
    return level.map(lambda _, trips: jnp.minimum(-trips.scores(net).max(axis=1), stations.reward))


def _where_served(stations: Stations, eta: Pairs) -> Pairs:
    """η, with inf where a station has no period for a type."""
    return jnp.where(stations.timetable.cheapest() < jnp.inf, eta, jnp.inf)


def _worth(level: Level, stations: Stations, at: Multipliers) -> ByStation:
    """G before opening costs. Every score is raised by its rounding error."""
    unit, timetable = ULPS * jnp.finfo(at.eta.dtype).eps, stations.timetable
    net = -_where_served(stations, at.eta - unit * abs(at.eta))

    def visit(demand: Array, trips: Trips, willing: Array) -> ByStation:
        willing += unit * (abs(willing) + abs(stations.reward))
        gain = jnp.maximum(willing[:, None] + trips.scores(net), 0)
        return trips.collect(demand[:, None] * gain).sum(axis=1)

    time = timetable.capacity * timetable.prices(at.eta + unit * abs(at.eta))
    return level.map(visit, at.willing).sum(axis=0) + time.sum(axis=1)


def _ramp(score: Array, width: Array) -> tuple[Array, Array, Array]:
    """(score)⁺, smoothed between ±width; its slope; and its curvature times the width.

    A polynomial is several times cheaper than a softplus, and leaves far stations out exactly.
    """
    t = jnp.clip(score * (0.5 / width) + 0.5, 0, 1)
    value = width * t**3 * (2 - t) + jnp.maximum(score - width, 0)
    return value, t**2 * (3 - 2 * t), 3 * t * (1 - t)


def _step(level: Level, stations: Stations, descent: Descent, only_eta: Array) -> Descent:
    """One accelerated step. A pass finds the worth of the stations, and another their loads."""
    at, width = descent.at, descent.width
    net = -_where_served(stations, at.eta)

    def by_station(demand: Array, trips: Trips, willing: Array) -> list[Pairs]:
        terms = _ramp(willing[:, None] + trips.scores(net), width)
        return [trips.collect(demand[:, None] * term) for term in terms]

    gain, wanted, curvature = (x.sum(axis=0) for x in level.map(by_station, at.willing))
    mass = wanted.sum(axis=1) + _LEAST_MASS * level.demand.sum() / len(wanted)
    mass = jnp.where(mass > 0, mass, 1)
    revenue, eta = _eta_step(stations.timetable, at.eta, width, wanted, curvature, mass)

    profit = gain.sum(axis=1) + revenue - stations.charge
    opening = _opening(stations, descent, profit, _OPENING_WIDTH * width * mass)
    degree, bend = opening.degree[:, None], (opening.slope * width * mass)[:, None]

    def by_point(_: Array, trips: Trips, willing: Array) -> Array:
        _, share, curvature = _ramp(willing[:, None] + trips.scores(net), width)
        is_open = trips.spread(degree)
        excess = jnp.sum(is_open * share, axis=1) - 1
        curvature = jnp.sum(is_open * curvature + trips.spread(bend) * share, axis=1)
        return -excess / (curvature + abs(excess) + _LEAST_CURVATURE)

    def move(at: ByPoint, velocity: ByPoint, step: ByPoint, most: Array | float) -> tuple:
        """Nesterov's update, kept below a limit."""
        step = jnp.minimum(_STEP * step, (most - at) / width)
        velocity = jnp.where(only_eta, 0, _MOMENTUM * (velocity + step))
        target = at + width * (step + velocity)
        return jnp.minimum(target, most), jnp.where(target > most, 0, velocity)

    steps = jnp.where(only_eta, 0, level.map(by_point, at.willing)), eta
    moved = map(move, at, descent.velocity, steps, (stations.reward[None], jnp.inf))
    at, velocity = map(Multipliers._make, zip(*moved, strict=True))
    return descent._replace(
        at=at, velocity=velocity, opening=opening, mass=mass, width=width * descent.decay
    )


def _eta_step(
    timetable: Timetable, eta: Pairs, width: Scalar, wanted: Pairs, space: Pairs, mass: ByStation
) -> tuple[ByStation, Pairs]:
    """Each station's time sum, and a damped Newton step on its own worth, over the width."""
    smoothing = _TIME_SMOOTHING * width
    time = timetable.sums(TwoPart.of(eta), smoothing)
    gradient = time.offer.flow - wanted
    diagonal = space + abs(gradient) + _LEAST_ETA_CURVATURE * (wanted + _LEAST_MASS * mass[:, None])
    assert isinstance(time.curvature, TimeCurvature)
    hessian = time.curvature.blocks / _TIME_SMOOTHING
    hessian += choice.identity(hessian.shape) * diagonal[..., None]
    revenue = jnp.sum(timetable.capacity * timetable.prices(eta, smoothing), axis=1)
    return revenue, -solve_positive_definite(hessian, gradient[..., None])[..., 0]


def _opening(stations: Stations, descent: Descent, profit: ByStation, width: ByStation) -> Opening:
    """The degrees at the least tolls that keep them within the count and the budget.

    The tolls are found anew in every step. If they only followed v, like stations would all open
    and all close in turn, and the steps would never settle.
    """
    use, free = stations.use, descent.most & ~descent.least

    def at_tolls(opening: Opening) -> Opening:
        _, degree, bend = _ramp(profit - (opening.tolls[:, None] * use).sum(axis=0), width)
        return Opening(opening.tolls, jnp.where(free, degree, descent.least), free * bend / width)

    def clear(k: int, respond: Callable[[Opening], Opening], opening: Opening) -> Opening:
        """Newton's method for toll k, within a bracket. `respond` settles what depends on it."""

        def narrow(state: tuple) -> tuple:
            low, high, toll, left, opening = state
            opening = respond(opening._replace(tolls=opening.tolls.at[k].set(toll)))
            excess, slope = (use[k] * opening.degree).sum() - stations.limit[k], opening.slope
            # A toll on the count falls as that on the budget rises, and so takes up its mean.
            mean = (slope * use[k]).sum() / slope.sum()
            lever = use[k] - jnp.where(k * opening.tolls[0] > 0, mean, 0)
            low, high = jnp.where(excess > 0, toll, low), jnp.where(excess > 0, high, toll)
            newton = jnp.maximum(toll + excess / (slope * lever**2).sum(), 0)
            middle = (jnp.maximum(low, 0) + high) / 2
            toll, last = jnp.where((low < newton) & (newton < high), newton, middle), toll
            unmet = (abs(excess) > _TOLL_ERROR) & (toll != last)
            return low, high, toll, jnp.where(unmet, left - 1, 0), opening

        closing = jnp.max((profit + width) / use[k], where=free & (use[k] > 0), initial=0)
        state = -jnp.ones_like(closing), closing, opening.tolls[k], _TOLL_STEPS, opening
        return jax.lax.while_loop(lambda state: state[3] > 0, narrow, state)[-1]

    return clear(1, partial(clear, 0, at_tolls), descent.opening)
