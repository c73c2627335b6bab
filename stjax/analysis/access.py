"""How far people travel and how long they wait, as distributions over any grouping."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy import sparse

from stjax.analysis import host
from stjax.analysis.areas import NEGLIGIBLE, area_numbers, by_area, merge
from stjax.analysis.trips import planned_trips, trips_between
from stjax.design.targets import MergedSolution
from stjax.model.problem import Problem
from stjax.solvers.solution import Solution

_QUANTILES = {"median": 0.5, "p90": 0.9}
_MOST_TRIPS = 2**23  # beyond this many, lengths that agree to three digits are held as one
_POOLED = (np.add, np.add, np.maximum)


class _Journeys(NamedTuple):
    """Trips pooled by origin and length. An origin is numbered `area * types + type`."""

    origin: Int[np.ndarray, " trips"]
    mass: Float[np.ndarray, " trips"]
    total: Float[np.ndarray, " trips"]  # mass times length
    length: Float[np.ndarray, " trips"]


@dataclass(frozen=True, eq=False, repr=False)
class Access:
    """The travel and the waiting of those who are served. `table` sums them up by any grouping.

    Attributes:
        demand: The demand of each area and type, with any standing bookings.

    Examples:
        >>> table = analysis.access(solution).table(waiting_within=[0])
        >>> print(table["waiting_mean"].round(2), table["waiting_within_0"].round(2))
        [0.   0.67] [1.   0.33]
    """

    demand: Float[np.ndarray, "areas types"]
    _journeys: _Journeys
    # Mass by origin and queue, and the share of each queue that waits each of `_waits`. A queue is
    # a type at a station, or the standing bookings with one wait.
    _queued: sparse.csr_array
    _timing: sparse.csr_array
    _waits: Float[np.ndarray, " waits"]
    _longest: Float[np.ndarray, "2 origins"]  # trip and wait, or NaN where nobody is served
    _trace: float  # a share of demand below this is served only by the solver's error

    def table(
        self,
        by: ArrayLike | None = None,
        *,
        travel_within: Sequence[float] = (),
        waiting_within: Sequence[float] = (),
    ) -> dict[str, np.ndarray]:
        """The distributions by group, as NumPy columns with an entry for each group.

        Args:
            by: The number of each group, from 0. Give one for each area, or an array that
                broadcasts to (areas, types). By default the groups are the types.
            travel_within: Thresholds of travel.
            waiting_within: Thresholds of waiting.

        Returns:
            The columns `demand` and `served`; `travel_mean`, `travel_median` and `travel_p90`;
            `travel_within_X`, which is the share of those served who travel at most X; the same
            for `waiting`; and the longest of each, `travel_max` and `waiting_max`. They are NaN
            for a group in which nobody is served.
        """
        group = _groups(by, self.demand.shape)
        count, trips = int(group.max()) + 1, self._journeys
        demand = np.bincount(group, self.demand.ravel(), count)
        of_trip = group[trips.origin]
        served = np.bincount(of_trip, trips.mass, count).astype(float)
        order = np.lexsort((trips.length, of_trip))
        sample = of_trip[order], trips.length[order], trips.mass[order]
        travel = _describe(*sample, count, travel_within)
        travel["mean"] = host.ratio(np.bincount(of_trip, trips.total, count), served)
        parts = list(self._waiting(group, count, waiting_within))
        waiting = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        columns = {f"travel_{name}": column for name, column in travel.items()}
        columns |= {f"waiting_{name}": column for name, column in waiting.items()}
        for name, longest in zip(("travel_max", "waiting_max"), self._longest, strict=True):
            columns[name] = np.full(count, np.nan)
            np.fmax.at(columns[name], group, longest)
        return {"demand": demand, "served": served} | {
            name: np.where(served > self._trace * demand, column, np.nan)
            for name, column in columns.items()
        }

    def _waiting(
        self, group: Int[np.ndarray, " origins"], count: int, within: Sequence[float]
    ) -> Iterator[dict[str, np.ndarray]]:
        """The statistics of waiting, for a block of groups at a time."""
        members = sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
        queued, size = members @ self._queued, max(host.CHUNK // len(self._waits), 1)
        for start in range(0, count, size):
            block = (queued[start : start + size] @ self._timing).sorted_indices().tocoo()
            yield _describe(block.row, self._waits[block.col], block.data, block.shape[0], within)


def access(
    solution: Solution,
    *,
    areas: ArrayLike | None = None,
    waiting: ArrayLike | None = None,
    booked: Sequence[ArrayLike] | None = None,
) -> Access:
    """Find how far those who are served travel, and how long they wait.

    Travel is the spatial cost before any travel weight. All who are of one type at one station
    share its periods alike, wherever they come from. In a plan of more than eight million trips,
    quantiles and thresholds of travel are resolved to one part in a thousand. The longest trip
    and wait pass over the solver's traces: flows of under half a unit that are also under a
    thousandth of their point's demand, or of their period's capacity.

    Args:
        solution: A solved problem.
        areas: The number of each point's area, from 0. By default each point is its own area.
        waiting: The wait until each period, in any unit, of shape (periods,) or (types, periods).
            By default it is the number of the period, from 0.
        booked: Bookings that stand beside the plan, as the five columns area, type, station,
            period and count. A sixth may give the travel of each. By default that is the mean
            over the area's points, weighted by their demand.

    Examples:
        >>> reach = analysis.access(solution, booked=([1], [1], [0], [1], [1]))
        >>> by_point = reach.table([0, 1], travel_within=[1.5])
        >>> print(by_point["travel_mean"].round(2), by_point["travel_within_1.5"].round(2))
        [0. 1.] [1.  0.5]
    """
    host.require_plan(solution, "measure")
    if isinstance(solution, MergedSolution):  # each part of a type has a schedule of its own
        waiting = np.asarray(waiting)[solution.origin] if np.ndim(waiting) == 2 else waiting  # pyright: ignore
        parts = access(solution.parts, areas=areas, waiting=waiting, booked=booked)
        return _by_type(parts, solution.origin)
    problem = solution.problem
    points, types, stations, periods = problem.shape
    areas = area_numbers(areas, points)
    wait = np.asarray(np.arange(periods) if waiting is None else waiting, float)
    if wait.shape not in ((periods,), (types, periods)) or not np.isfinite(wait).all():
        raise ValueError(f"waiting must be finite, of shape ({periods},) or ({types}, {periods}).")
    waits, rank = np.unique(np.broadcast_to(wait, (types, periods)).ravel(), return_inverse=True)
    rank, hubs = rank.reshape(types, periods), stations * types
    queues = hubs + len(waits)

    area, kind, period, count, length = _standing(problem, areas, booked)
    at_points = np.asarray(problem.demand, float)
    demand = by_area(at_points, areas, int(areas.max()) + 1)
    np.add.at(demand, (area, kind), count)
    origin, digits = area * types + kind, 20
    trips = [_pooled(_Journeys(origin, count, count * length, length), digits)]
    queued: list[tuple[np.ndarray, ...]] = [(origin * queues + hubs + rank[kind, period], count)]
    schedule, longest = np.asarray(solution.schedule, float), np.full((2, demand.size), np.nan)
    in_use = periods_in_use(schedule, np.asarray(problem.capacity, float))
    last = np.fmax.reduce(np.where(in_use, wait, np.nan), axis=-1)
    np.fmax.at(longest.T, origin[count > 0], np.c_[length, waits[rank[kind, period]]][count > 0])
    for chunk, mass in planned_trips(solution):
        x, j, k = np.nonzero(mass > NEGLIGIBLE * at_points[chunk.rows, :, None])
        origin, sent, length = areas[chunk.rows][x] * types + j, mass[x, j, k], chunk.length[x, k]
        trips.append(_pooled(_Journeys(origin, sent, sent * length, length), digits))
        queued.append(merge([(origin * queues + chunk.station[x, k] * types + j, sent)], [np.add]))
        real = _is_real(sent, at_points[chunk.rows][x, j])
        np.fmax.at(longest[0], origin[real], length[real])
        np.fmax.at(longest[1], origin[real], last[chunk.station[x, k], j][real])
        if sum(len(part.mass) for part in trips[digits < 20 :]) > _MOST_TRIPS:
            digits = 10
            trips, queued = [_pooled(_joined(trips), digits)], [merge(queued, [np.add])]
    key, sent = merge(queued, [np.add])

    share = host.ratio(schedule, schedule.sum(-1, keepdims=True))
    i, j, t = np.nonzero(share > NEGLIGIBLE)
    timing = sparse.csr_array((share[i, j, t], (i * types + j, rank[j, t])), (hubs, len(waits)))
    return Access(
        demand,
        _joined(trips),
        sparse.csr_array((sent, np.divmod(key, queues)), (demand.size, queues)),
        sparse.csr_array(sparse.vstack([timing, sparse.eye_array(len(waits))])),
        waits,
        longest,
        max(10 * min(float(solution.gap), 1e-4), 1e-6),
    )


def _by_type(found: Access, origin: Int[np.ndarray, " parts"]) -> Access:
    """The same, with the parts of each type together."""
    areas, types = len(found.demand), int(origin.max()) + 1
    merged = (types * np.arange(areas)[:, None] + origin).ravel()
    members = sparse.csr_array((np.ones(len(merged)), (merged, np.arange(len(merged)))))
    longest = np.full((2, areas * types), np.nan)
    np.fmax.at(longest.T, merged, found._longest.T)
    return replace(
        found,
        demand=(members @ found.demand.ravel()).reshape(areas, types),
        _journeys=found._journeys._replace(origin=merged[found._journeys.origin]),
        _queued=members @ found._queued,
        _longest=longest,
    )


def periods_in_use(
    schedule: Float[np.ndarray, "stations types periods"],
    capacity: Float[np.ndarray, "stations periods"],
) -> Bool[np.ndarray, "stations types periods"]:
    """Where a schedule holds more than a trace."""
    return _is_real(schedule, np.minimum(capacity[:, None], schedule.sum(axis=(0, 2))[:, None]))


def _is_real(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part > np.minimum(1e-3 * whole, 0.5)


def _joined(parts: Sequence[_Journeys]) -> _Journeys:
    return _Journeys(*map(np.concatenate, zip(*parts, strict=True)))


def _pooled(trips: _Journeys, digits: int) -> _Journeys:
    """Merge the trips of one origin whose lengths agree in their first `digits` binary digits."""
    leading = (trips.length.view(np.uint64) >> np.uint64(52 - digits)).astype(np.int64)
    key, *columns = merge([(trips.origin << 32 | leading, *trips[1:])], _POOLED)
    return _Journeys(key >> 32, *columns)


def _describe(
    group: np.ndarray, value: np.ndarray, mass: np.ndarray, count: int, within: Sequence[float]
) -> dict[str, np.ndarray]:
    """The statistics of weighted values, which are sorted by group and then by value."""
    if np.ndim(within) != 1 or np.isnan(within).any():
        raise ValueError(f"Thresholds must be a list of numbers, not {within!r}.")
    share = host.ratio(mass, np.bincount(group, mass, count)[group])
    columns = {"mean": np.bincount(group, share * value, count)}
    below = np.concatenate([[0], share.cumsum()])
    start, padded = below[np.searchsorted(group, np.arange(count))], np.append(value, np.nan)
    for name, level in _QUANTILES.items():
        # Where exactly half are at or below a value, the solver's error must not pass it over.
        columns[name] = padded[np.searchsorted(below[1:], start + level - 1e-6)]
    for limit in within:
        inside = value <= limit + 5e-7 * abs(limit)  # room for a cost that is held in float32
        columns[f"within_{limit:.15g}"] = np.bincount(group, share * inside, count).clip(max=1)
    return columns


def _groups(by: ArrayLike | None, shape: tuple[int, ...]) -> Int[np.ndarray, " origins"]:
    group = np.arange(shape[1])[None] if by is None else np.asarray(by)
    group = group[:, None] if group.ndim == 1 else np.atleast_2d(group)
    fits = group.ndim == 2 and all(n in (1, m) for n, m in zip(group.shape, shape, strict=True))
    if not fits or group.dtype.kind not in "iu" or group.min() < 0:
        raise ValueError(
            f"by must hold integers from 0 upwards: one for each of the {shape[0]} areas, or an "
            f"array that broadcasts to {shape}."
        )
    return np.broadcast_to(group, shape).ravel().astype(np.int64)


def _standing(
    problem: Problem, areas: Int[np.ndarray, " points"], booked: Sequence[ArrayLike] | None
) -> tuple[np.ndarray, ...]:
    """The area, type, period, count and travel of each standing booking."""
    columns = [np.asarray(column, float) for column in ([[]] * 6 if booked is None else booked)]
    if len(columns) not in (5, 6) or any(c.shape != (columns[0].size,) for c in columns):
        raise ValueError("booked must be equally long columns: area, type, station, period, count.")
    names, sizes = ("area", "type", "station", "period"), (areas.max() + 1, *problem.shape[1:])
    for name, size, column in zip(names, sizes, columns, strict=False):
        if not np.isin(column, np.arange(size)).all():
            raise ValueError(f"Each {name} in booked must be a whole number from 0 to {size - 1}.")
    (area, kind, station, period), count = np.array(columns[:4], np.int64), columns[4]
    if not (np.isfinite(count) & (count >= 0)).all():
        raise ValueError("Each count in booked must be finite and zero or more.")
    length = columns[5] if len(columns) == 6 else mean_travel(problem, areas, area, kind, station)
    for row in np.flatnonzero(~np.isfinite(length)):
        raise ValueError(f"Booking {row} has no route from area {area[row]} to its station.")
    return area, kind, period, count, length


def mean_travel(
    problem: Problem,
    areas: Int[np.ndarray, " points"],
    area: Int[np.ndarray, " bookings"],
    kind: Int[np.ndarray, " bookings"],
    station: Int[np.ndarray, " bookings"],
) -> Float[np.ndarray, " bookings"]:
    """The mean length of the routes from each area to its station, or inf if there is none.

    Points are weighted by their demand of the type, or evenly if the area has none.
    """
    _, types, stations, _ = problem.shape
    keys, of_booking = np.unique(area * stations + station, return_inverse=True)
    demand = np.pad(np.asarray(problem.demand, float), ((0, 0), (0, 1)), constant_values=1)
    mass, total = np.zeros((2, len(keys), types + 1))
    for chunk, x, k, pair in trips_between(problem, areas, *np.divmod(keys, stations)):
        np.add.at(mass, pair, demand[chunk.rows][x])
        np.add.at(total, pair, demand[chunk.rows][x] * chunk.length[x, k, None])
    at = of_booking, np.where(mass[of_booking, kind] > 0, kind, types)
    return np.where(mass[at] > 0, host.ratio(total[at], mass[at]), np.inf)
