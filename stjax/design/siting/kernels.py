"""The Lagrangian bound on all choices of stations, and the steps that lower it.

Let a unit of demand be willing to pay v ≤ r, so that it keeps the surplus r − v. For any v and η,
no set S of stations has a net welfare above Σ μ·(r − v) + Σ_{i∈S} G_i, where

    G_i = Σ_t c_it·(max_j η_ij − ℓ_jt)⁺ + Σ_xj μ_xj·(v_xj − δ_xi − η_ij)⁺ − opening_cost_i

is the *worth* of station i. With tolls on the count and the budget, the best S opens each station
whose worth exceeds its tolls. The steps minimise a smoothed form of that bound, in which stations
open by degrees. Its minimum tends to the linear relaxation of the strong formulation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from stjax.design.siting.levels import ByPoint, Level
from stjax.kernels import choice
from stjax.kernels.choice import Pairs, Scalar, TwoPart
from stjax.kernels.linear import solve_positive_definite
from stjax.kernels.trips import Trips
from stjax.runtime import compiling
from stjax.runtime.batching import over_rows
from stjax.solvers.supply import Timetable

ByStation = Float[Array, " stations"]

# Each block of multipliers takes its own Newton step. As they all move at once, each goes halfway.
_STEP = 0.5
_TIME_SMOOTHING = 1 / 3  # a softmax at this share of the width is about as sharp as `_ramp`
_OPENING_WIDTH = 0.5  # a station opens over this share of the width times its mass
_LEAST_MASS = 1e-3  # of an even share of the demand: gives a width to a station that has no demand
# Curvature that is added, as a share of the flow, lest a step overshoot where there is none.
_LEAST_CURVATURE = 0.2
_LEAST_ETA_CURVATURE = 0.05

ULPS = 8  # by which a score may be off, the rounding of its cost included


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
    tolls: Float[Array, " 2"]


class Descent(NamedTuple):
    """The state of one minimisation, over the choices that lie between two sets."""

    at: Multipliers
    velocity: Multipliers  # in units of the width
    least: Bool[Array, " stations"]
    most: Bool[Array, " stations"]
    width: Scalar  # of the smoothing, in units of cost
    decay: Scalar  # of the width in each step


class Schedule(NamedTuple):
    steps: Int[Array, ""]
    momentum: Scalar
    only_eta: Bool[Array, ""]


class Outcome(NamedTuple):
    descent: Descent
    worth: ByStation  # unsmoothed, rounded up, and before opening costs
    degree: ByStation  # to which each station is open in the smoothed bound
    mass: ByStation  # that each station would serve


@compiling.jit
def descend(level: Level, stations: Stations, batch: Descent, schedule: Schedule) -> Outcome:
    """Take some steps in each of a batch of minimisations, and evaluate the bounds they reach."""

    def one(descent: Descent) -> Outcome:
        zero = jnp.zeros_like(stations.charge)
        descent, degree, mass = jax.lax.fori_loop(
            0,
            schedule.steps,
            lambda _, state: _step(level, stations, state[0], schedule),
            (descent, zero, zero),
        )
        return Outcome(descent, _worth(level, stations, descent.at), degree, mass)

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


def _step(
    level: Level, stations: Stations, descent: Descent, schedule: Schedule
) -> tuple[Descent, ByStation, ByStation]:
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

    profit = gain.sum(axis=1) + revenue - stations.charge - at.tolls @ stations.use
    _, degree, bend = _ramp(profit, _OPENING_WIDTH * width * mass)
    free = descent.most & ~descent.least
    degree, bend = jnp.where(free, degree, descent.least), free * bend / _OPENING_WIDTH

    def by_point(_: Array, trips: Trips, willing: Array) -> Array:
        _, share, curvature = _ramp(willing[:, None] + trips.scores(net), width)
        is_open, opening = trips.spread(degree[:, None]), trips.spread(bend[:, None])
        excess = jnp.sum(is_open * share, axis=1) - 1
        curvature = jnp.sum(is_open * curvature + opening * share, axis=1)
        return -excess / (curvature + abs(excess) + _LEAST_CURVATURE)

    tolls = _toll_step(stations, degree, bend, mass)
    newton = Multipliers(level.map(by_point, at.willing), eta, tolls)
    return _moved(stations, descent, newton, schedule), degree, mass


def _eta_step(
    timetable: Timetable, eta: Pairs, width: Scalar, wanted: Pairs, space: Pairs, mass: ByStation
) -> tuple[ByStation, Pairs]:
    """Each station's time sum, and a damped Newton step on its own worth, over the width."""
    smoothing = _TIME_SMOOTHING * width
    time = timetable.sums(TwoPart.of(eta), smoothing)
    gradient = time.offer.flow - wanted
    diagonal = space + abs(gradient) + _LEAST_ETA_CURVATURE * (wanted + _LEAST_MASS * mass[:, None])
    hessian = time.curvature / _TIME_SMOOTHING
    hessian += choice.identity(hessian.shape) * diagonal[..., None]
    revenue = jnp.sum(timetable.capacity * timetable.prices(eta, smoothing), axis=1)
    return revenue, -solve_positive_definite(hessian, gradient[..., None])[..., 0]


def _toll_step(stations: Stations, degree: ByStation, bend: ByStation, mass: ByStation) -> Array:
    """A damped Newton step on the tolls, over the width."""
    use, weight = stations.use, degree + _LEAST_MASS
    excess = use @ degree - stations.limit
    # A toll of the width times this mass would open or close a typical station.
    typical = weight @ mass / (use @ weight)
    curvature = use**2 @ (bend / mass) + (abs(excess) + _LEAST_CURVATURE * use.mean(1)) / typical
    return jnp.where(use.any(axis=1), excess / curvature, 0)


def _moved(
    stations: Stations, descent: Descent, newton: Multipliers, schedule: Schedule
) -> Descent:
    """Nesterov's update, kept within v ≤ r and tolls ≥ 0."""
    width, momentum = descent.width, schedule.momentum
    held = jnp.where(schedule.only_eta, 0, _STEP)

    def move(
        at: ByPoint, velocity: ByPoint, step: ByPoint, low: float, high: Array | float
    ) -> tuple:
        step = jnp.clip(step, (low - at) / width, (high - at) / width)
        velocity = momentum * (velocity + step)
        target = at + width * (step + velocity)
        inside = jnp.clip(target, low, high)
        return inside, jnp.where(inside == target, velocity, 0)

    steps = held * newton.willing, _STEP * newton.eta, held * newton.tolls
    lows, highs = (-jnp.inf, -jnp.inf, 0), (stations.reward[None], jnp.inf, jnp.inf)
    parts = zip(descent.at, descent.velocity, steps, lows, highs, strict=True)
    at, velocity = zip(*(move(*part) for part in parts), strict=True)
    return descent._replace(
        at=Multipliers(*at), velocity=Multipliers(*velocity), width=width * descent.decay
    )
