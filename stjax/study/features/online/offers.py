"""The stations and periods that a booking system should offer each area and type, best first."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from stjax.analysis import host
from stjax.analysis.trips import possible_trips, trips_between
from stjax.model.problem import Problem
from stjax.online.quotes import Ledger, Posted, RoundTerms
from stjax.online.rounds import Rounds
from stjax.study.feature import ResultFile
from stjax.study.features.online.arrivals import homes
from stjax.study.results.solved import SolvedStudy

OFFERS = ResultFile(
    "offers.csv",
    "The places to offer the next request of each area and type. Offer the first that is still "
    "free. An area and type with no row is to be refused.",
    {
        "rank": "1 for the best place of the area and type.",
        "free": "How many of the type the station can still take in that period.",
        "spatial_cost, temporal_cost": "For one person. The trip is the mean of those within "
        "`reach`, with the travel weight.",
        "price": "What the booking takes from later requests: the prices of its capacity and its "
        "resources, over all its visits. Nobody pays it.",
        "surplus": "The reward less those three. Places are ranked by this times `reach`.",
        "reach": "The share of the area's people who are allowed the trip. Below 1, check the "
        "person's own trip against the travel limit.",
    },
    sheet=True,
)
# Prices make many periods equally good. Within this share of the cost per head, the earlier wins.
_TIE = 1e-3


def list_offers(
    plan: SolvedStudy, problem: Problem, rounds: Rounds, posted: Posted, most: int
) -> pd.DataFrame:
    """Up to `most` places for each area and type, among those that are worth their price."""
    charges, types = np.asarray(_charges(problem, rounds, posted), float), problem.shape.types
    waiting, solution = host.temporal_costs(problem), plan.solution
    costs = abs(float(solution.spatial_cost)) + abs(float(solution.temporal_cost))
    tie = _TIE * (costs / float(solution.served) if costs > 0 else 1.0)

    area, kind, station, trip, reach = _trips(plan, problem, charges.min(axis=-1), most)
    periods = np.argsort(np.round(charges / tie), axis=-1, kind="stable")[..., :most]
    of, period = np.arange(len(area)).repeat(periods.shape[-1]), periods[kind, station].ravel()
    charge = charges[kind[of], station[of], period]
    worth = host.rewards(problem)[kind[of]] - trip[of]
    surplus, score = worth - charge, reach[of] * (worth - tie * np.round(charge / tie))
    best, rank = _first(area[of] * types + kind[of], score, most)
    best, rank = (column[surplus[best] > -tie] for column in (best, rank))

    of, period = of[best], period[best]
    j, i = kind[of], station[of]
    room = np.asarray(problem.capacity, float)[i, period] / host.durations(problem)[j]
    return plan.table(
        area=area[of],
        type=j,
        rank=rank + 1,
        station=i,
        period=period,
        free=np.floor(room + 1e-4).astype(int),
        spatial_cost=trip[of],
        temporal_cost=waiting[i, j, period],
        price=charge[best] - waiting[i, j, period],
        surplus=surplus[best],
        reach=reach[of],
    )


@jax.jit
def _charges(
    problem: Problem, rounds: Rounds, posted: Posted
) -> Float[Array, "types stations periods"]:
    return RoundTerms.of(problem, posted, rounds.firsts[0]).charges(Ledger.empty(problem))


def _trips(
    plan: SolvedStudy, problem: Problem, least: Float[np.ndarray, "types stations"], most: int
) -> tuple[np.ndarray, ...]:
    """The best stations of each area and type, with the mean trip and the share allowed to go."""
    areas, weights = plan.study.area_of_point.astype(np.int64), homes(plan.study)
    _, types, stations, _ = problem.shape
    # Only a station that is among the best for some point is costed for that point's whole area.
    keys = []
    for chunk in possible_trips(problem):
        totals = chunk.cost + chunk.spread(least.T)
        options = np.argpartition(totals, min(most, totals.shape[-1]) - 1)[..., :most]
        near = np.take_along_axis(chunk.station[:, None], options, axis=-1)
        keys.append(np.unique(areas[chunk.rows, None, None] * stations + near))
    area, station = np.divmod(np.unique(np.concatenate(keys)), stations)

    reach, cost = np.zeros((2, len(area), types))
    for chunk, x, k, pair in trips_between(problem, areas, area, station):
        paid = chunk.cost[x, :, k]
        allowed = weights[chunk.rows][x] * np.isfinite(paid)
        np.add.at(reach, pair, allowed)
        np.add.at(cost, pair, allowed * host.payable(paid))
    pair, kind = np.nonzero(reach)
    area, station, reach = area[pair], station[pair], reach[pair, kind]
    trip = cost[pair, kind] / reach
    surplus = host.rewards(problem)[kind] - trip - least[kind, station]
    best, _ = _first(area * types + kind, reach * surplus, most)
    return tuple(column[best] for column in (area, kind, station, trip, reach))


def _first(
    group: Int[np.ndarray, " rows"], score: Float[np.ndarray, " rows"], most: int
) -> tuple[Int[np.ndarray, " kept"], Int[np.ndarray, " kept"]]:
    """The rows of each group's highest scores, in order, and their ranks from 0."""
    order = np.lexsort((-score, group))
    rank = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return order[rank < most], rank[rank < most]
