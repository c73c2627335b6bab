"""The stations that each district could be given. A district is all who must share a station."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from stjax.analysis import host
from stjax.analysis.trips import possible_trips, trips_between
from stjax.model.problem import Problem

_MOST_PAIRS = 2**20  # of a point and a station; past this, each point offers only its best stations
_FEWEST_STATIONS = 8

Pairs = Float[np.ndarray, "stations types"]
Marked = Bool[np.ndarray, " options"]


class Pairings(NamedTuple):
    """Options, each of a district and a station, sorted by district and then by distance."""

    district: Int[np.ndarray, " options"]
    station: Int[np.ndarray, " options"]
    mass: Float[np.ndarray, "options types"]
    """Those of the district who could be served there."""
    travel: Float[np.ndarray, "options types"]
    """What each of them pays for the trip, on average."""

    def where(self, rows: np.ndarray) -> "Pairings":
        return Pairings(*(column[rows] for column in self))

    def best(self, *scores: np.ndarray) -> Int[np.ndarray, " options"]:
        """The option of each one's district that scores highest. Later scores break ties."""
        order = np.lexsort((*(-score for score in scores[::-1]), self.district))
        return order[np.searchsorted(self.district, self.district)]

    def surplus(self, net_reward: Pairs) -> Float[np.ndarray, "options types"]:
        """What one unit keeps of the reward less η, or inf where there is nobody."""
        return np.where(self.mass > 0, net_reward[self.station] - self.travel, np.inf)

    def ranked(self, net_reward: Pairs) -> tuple[Int[np.ndarray, " options"], np.ndarray]:
        """The rank and the regret of each option, at some prices.

        The regret is the surplus that a district gives up against its best option. By weak duality,
        a plan with that option is at least so far below the bound of those prices. The best options
        all have rank 0, and the others count from 1.
        """
        gain = self.mass * host.payable(self.surplus(net_reward))
        surplus, deficit = gain.clip(min=0).sum(1), -gain.clip(max=0).sum(1)
        # A district that is priced out everywhere goes where it comes closest.
        best = self.best(surplus, np.where(self.mass.any(1), -deficit, -np.inf))
        regret, is_best = surplus[best] - surplus, best == np.arange(len(best))
        distance = np.where(is_best, -1, regret + (deficit - deficit[best]).clip(min=0))
        rank = np.argsort(np.argsort(distance, kind="stable")) + 1 - is_best.sum()
        return rank.clip(min=0), regret


def usable_periods(problem: Problem) -> Bool[np.ndarray, "stations types periods"]:
    """Where and when a type can have its first visit."""
    periods, is_open = problem.shape.periods, np.asarray(problem.capacity) > 0
    usable = np.isfinite(host.temporal_costs(problem))
    for j, lags in enumerate(visits_of(problem)):
        for lag in lags:
            usable[:, j] &= np.pad(is_open, ((0, 0), (0, lag)))[:, lag : lag + periods]
    return usable


def visits_of(problem: Problem) -> tuple[tuple[int, ...], ...]:
    return problem.visits or ((0,),) * problem.shape.types


def find_options(
    problem: Problem,
    net_reward: Pairs,
    districts: Int[np.ndarray, " points"],
    given: Int[np.ndarray, " districts"],
) -> Pairings:
    """The options of each district that can reach an open station. `given` may dictate one."""
    _, types, stations, _ = problem.shape
    soonest = np.where(usable_periods(problem), host.temporal_costs(problem), np.inf).min(-1)
    serves, demand = np.isfinite(soonest), np.asarray(problem.demand, float)
    # A resource may pay a bonus, which can make any trip worth its cost.
    dearest = np.where(
        serves, np.inf if problem.resources else host.rewards(problem) - soonest, -np.inf
    )

    keys = _pairs(problem, np.where(serves, net_reward, -np.inf), districts, given)
    district, station = np.divmod(keys, stations)
    (mass, travel), (length, routes) = np.zeros((2, len(keys), types)), np.zeros((2, len(keys)))
    for chunk, x, k, pair in trips_between(problem, districts, district, station):
        cost = chunk.cost[x, :, k]
        people = np.where(cost < dearest[station[pair]], demand[chunk.rows][x], 0)
        np.add.at(mass, pair, people)
        np.add.at(travel, pair, people * host.payable(cost))
        np.add.at(length, pair, chunk.length[x, k])
        np.add.at(routes, pair, 1)
    options = Pairings(district, station, mass, host.ratio(travel, mass))
    options = options.where(np.lexsort((host.ratio(length, routes), district)))
    # A district of which nobody can be served still gets its nearest station.
    useful = options.mass.any(1)
    return options.where(useful | (options.best(np.where(useful, 1, 0)) == np.arange(len(keys))))


def _pairs(
    problem: Problem,
    net_reward: Pairs,
    districts: Int[np.ndarray, " points"],
    given: Int[np.ndarray, " districts"],
) -> Int[np.ndarray, " pairs"]:
    """The pairs that are worth a look, each as `district * stations + station`, in order."""
    points, _, stations, _ = problem.shape
    count, fixed = max(_MOST_PAIRS // points, _FEWEST_STATIONS), np.flatnonzero(given >= 0)
    keys = [fixed * stations + given[fixed]]
    for chunk in possible_trips(problem):
        gain = (chunk.spread(net_reward) - chunk.cost).max(1)
        best, own = np.argsort(-gain, axis=1, kind="stable")[:, :count], districts[chunk.rows, None]
        usable = np.isfinite(np.take_along_axis(gain, best, 1)) & (given[own] < 0)
        keys.append((own * stations + np.take_along_axis(chunk.station, best, 1))[usable])
    return np.unique(np.concatenate(keys))
