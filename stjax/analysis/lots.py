"""What a list of first visits uses of the resources, and which lots that is taken from."""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from stjax.analysis import host
from stjax.model.problem import Problem
from stjax.model.resources import Resource
from stjax.solvers.network import Layer, cheapest_flow

Column = Int[np.ndarray, " bookings"]


def needs(problem: Problem, station: Column, kind: Column, period: Column) -> sparse.csr_array:
    """What one unit of each booking takes, in a row. Visits outside the periods take nothing.

    The columns are the periods of each station's places, and then those of each resource.
    """
    _, types, stations, periods = problem.shape
    lags = problem.visits or ((0,),) * types
    row = np.repeat(np.arange(len(kind)), np.array(list(map(len, lags)))[kind])
    visit = np.arange(len(row)) - np.searchsorted(row, row)
    table = np.array([np.resize(own, max(map(len, lags))) for own in lags])
    when = period[row] + table[kind[row], visit]
    row, visit, when = (x[(when >= 0) & (when < periods)] for x in (row, visit, when))
    i, j = station[row], kind[row]
    amounts, columns = [host.durations(problem)[j]], [i * periods + when]
    for k, resource in enumerate(problem.resources or ()):
        amounts.append(use_of(problem, resource)[i, j] * ((visit == 0) | (not resource.once)))
        columns.append((stations + k) * periods + when)
    entries = np.concatenate(amounts), (np.tile(row, len(columns)), np.concatenate(columns))
    found = sparse.csr_array(entries, (len(kind), (stations + len(columns) - 1) * periods))
    found.eliminate_zeros()
    return found


def use_of(problem: Problem, resource: Resource) -> Float[np.ndarray, "stations types"]:
    _, types, stations, _ = problem.shape
    return np.broadcast_to(np.asarray(resource.use, float), (stations, types))


def taken(
    problem: Problem, station: Column, kind: Column, period: Column, count: np.ndarray
) -> tuple[Float[np.ndarray, "stations periods"], Float[np.ndarray, "resources periods"]]:
    """The places and the resources that some bookings take."""
    rows = (count @ needs(problem, station, kind, period)).reshape(-1, problem.shape.periods)
    return rows[: problem.shape.stations], rows[problem.shape.stations :]


def cheapest_lots(
    resource: Resource, use: Float[np.ndarray, " periods"]
) -> Float[np.ndarray, "lots periods"]:
    """The cheapest way to cover as much of `use` as the lots can.

    Among equals, it takes the lot that expires first, and then the one that arrives last.
    """
    amount, cost = np.asarray(resource.amount, float), np.asarray(resource.cost, float)
    (lots, periods), usable = cost.shape, np.isfinite(cost)
    lot, period = np.nonzero(usable & (use > 0))
    drawn = np.zeros(cost.shape)
    if not len(lot):
        return drawn
    rank = np.argsort(np.lexsort((-usable.argmax(1), -usable[:, ::-1].argmax(1))))
    paid = cost[lot, period] - cost[lot, period].min()
    paid += 1e-9 * (paid.max() or 1) * rank[lot] / lots
    sink, uncovered = periods + lots, (lots + 1) * (paid.max() or 1) * np.linspace(2, 1, periods)
    (drawn[lot, period], *_), _ = cheapest_flow(
        np.pad(use, (0, lots)),
        Layer(period, periods + lot, paid),
        Layer(np.arange(periods, sink), sink, limit=amount),
        Layer(np.arange(periods), sink, uncovered),
    )
    return drawn
