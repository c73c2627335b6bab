"""The finite-slot menu: a few intervals per station, each with one target type and one price.

Inside a period, and between types that tie, a schedule mixes types. A menu cannot, so each
station's schedule is cut into pieces of one type, which are laid end to end along its capacity.
Coarse pieces are tried first, and kept if they cost no more than the schedule. The finest, one
per type and period, reproduce it exactly.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from stjax.analysis import host
from stjax.analysis.continuous import require_periods
from stjax.solvers.solution import Solution


@dataclass(frozen=True, eq=False)
class SlotMenu:
    """A menu of time slots, with one entry for each slot, sorted by station and then by time.

    The buyer of a slot is served at a random time within it, with a density that is proportional to
    the capacity. `len(menu)` is the number of slots.

    Attributes:
        station: The station of each slot.
        type: The type that the slot is meant for.
        start: The time at which it opens.
        end: The time at which it closes.
        volume: The mass that it holds.
        price: The mean of the envy-free price over the slot, times the duration of its type.
        temporal_cost: The expected temporal cost of the slot to each type.

    Examples:
        >>> menu = analysis.slot_menu(solution)
        >>> print(menu.station, menu.type, menu.volume.round(2))
        [0 0 1] [0 1 0] [1. 3. 1.]
    """

    station: Int[np.ndarray, " slots"]
    type: Int[np.ndarray, " slots"]
    start: Float[np.ndarray, " slots"]
    end: Float[np.ndarray, " slots"]
    volume: Float[np.ndarray, " slots"]
    price: Float[np.ndarray, " slots"]
    temporal_cost: Float[np.ndarray, "slots types"]

    def __len__(self) -> int:
        return len(self.station)


class _Layout(NamedTuple):
    """Stretches of one station's capacity, in order, each of one type and within one period."""

    type: Int[np.ndarray, " stretches"]  # the number of types stands for idle
    period: Int[np.ndarray, " stretches"]
    offset: Float[np.ndarray, " stretches"]  # capacity of its period that comes before it
    mass: Float[np.ndarray, " stretches"]


def slot_menu(solution: Solution, *, edges: ArrayLike | None = None) -> SlotMenu:
    """Find a menu of priced time slots that implements a solution (the paper's Proposition 7).

    A slot for type j at station i has the price η[i,j] − E ℓ[j,t], where the mean is taken over the
    slot. A period that several types share is split between their slots.

    The proposition assumes equal durations. Where they differ, one price for all comers is not
    envy-free, since a long appointment would buy the slot of a short one. The menu is then
    envy-free only if each type pays `price` in proportion to its duration.

    Args:
        solution: A solved problem.
        edges: The times at which the periods start, and the time at which the last one ends. By
            default time is counted in periods, so 2.25 is a quarter of the way through period 2.

    Examples:
        >>> menu = analysis.slot_menu(solution, edges=[9, 10, 11])
        >>> for slot in np.flatnonzero(menu.station == 0):
        ...     print(f"{menu.start[slot]:.2f} to {menu.end[slot]:.2f} at {menu.price[slot]:.2f}")
        9.00 to 9.50 at 1.00
        9.50 to 10.67 at 0.33
    """
    require_periods(solution)
    host.require_plan(solution, "make slots from")
    problem = solution.problem
    host.require_plain(problem, "The menu of envy-free slots (Proposition 7)")
    _, types, stations, periods = problem.shape
    edges = np.arange(periods + 1.0) if edges is None else np.asarray(edges, float)
    if edges.shape != (periods + 1,) or not (np.isfinite(edges).all() and all(np.diff(edges) > 0)):
        raise ValueError(f"edges must be {periods + 1} finite, increasing times.")
    capacity, schedule, eta = (
        np.asarray(array, float) for array in (problem.capacity, solution.schedule, solution.eta)
    )
    # Slots are laid out in units of capacity, with idleness as one more type.
    duration = host.durations(problem)
    schedule, costs = schedule * duration[:, None], host.temporal_costs(problem)
    precision = max(1e-6, 100 * float(np.finfo(solution.flow.dtype).eps))
    wanted = np.asarray(problem.demand).sum(0, dtype=float) @ duration
    negligible = precision * min(wanted, capacity.sum()) / stations

    whole, real = np.zeros(0, int), np.zeros(0)
    parts: list[tuple[np.ndarray, ...]] = [(whole, whole, real, real, real, np.zeros((0, types)))]
    for i in np.flatnonzero(schedule.sum((1, 2)) > negligible):
        cost = np.vstack([costs[i] / duration[:, None], np.zeros(periods)])
        type_, period, offset, mass = _coarsest_layout(
            schedule[i], capacity[i], cost, negligible, precision
        )
        first = np.flatnonzero(np.diff(type_, prepend=-1))
        last = np.append(first[1:], len(type_)) - 1
        fractions = np.clip(np.stack([offset, offset + mass]) / capacity[i, period], 0, 1)
        start, end = np.interp(period + fractions, np.arange(periods + 1), edges)
        volume = np.add.reduceat(mass, first)
        expected = (np.add.reduceat(costs[i][:, period] * mass, first, axis=1) / volume).T
        part = np.full(len(first), i), type_[first], start[first], end[last], volume, expected
        parts.append(tuple(column[type_[first] < types] for column in part))

    station, type_, start, end, volume, expected = map(np.concatenate, zip(*parts, strict=True))
    price = np.maximum(eta[station, type_] - expected[np.arange(len(type_)), type_], 0)
    return SlotMenu(station, type_, start, end, volume / duration[type_], price, expected)


def _coarsest_layout(
    schedule: Float[np.ndarray, "types periods"],
    capacity: Float[np.ndarray, " periods"],
    cost: Float[np.ndarray, "types+1 periods"],
    negligible: float,
    precision: float,
) -> _Layout:
    """The coarsest layout of one station that is as cheap as its schedule."""
    opened = np.flatnonzero(capacity > 0)
    mass = np.vstack([schedule, np.maximum(capacity - schedule.sum(0), 0)])[:, opened]
    capacity, cost = capacity[opened], cost[:, opened]
    paid = mass * np.where(mass > 0, cost, 0)
    allowance = paid.sum() + 10 * precision * np.abs(paid).sum()

    def layout(cuts: Bool[np.ndarray, "types+1 periods"]) -> _Layout:
        laid = _lay_out(mass, capacity, cuts, negligible)
        rounding = np.isinf(cost[laid.type, laid.period]) & (laid.mass < negligible)
        return _Layout(*(column[~rounding] for column in laid))

    for cuts in _coarse_cuts(mass / capacity, cost):
        laid = layout(cuts)
        if laid.mass @ cost[laid.type, laid.period] <= allowance:
            break
    else:
        laid = layout(np.ones(mass.shape, bool))
    return laid._replace(period=opened[laid.period])


def _coarse_cuts(
    share: Float[np.ndarray, "types+1 periods"], cost: Float[np.ndarray, "types+1 periods"]
) -> Iterator[Bool[np.ndarray, "types+1 periods"]]:
    """Ways to cut a schedule, coarsest first. A cut marks the first period of a piece."""
    # Each mode of a type's share over time is a piece. Rounding to 5% keeps noise from adding any.
    slope = np.sign(np.diff(np.round(20 * np.log(np.maximum(share, 1e-6))), prepend=-np.inf))
    latest = np.maximum.accumulate(np.where(slope != 0, np.arange(share.shape[1]), 0), axis=1)
    falling = np.take_along_axis(slope, latest, axis=1) < 0
    modes = (slope > 0) & np.pad(falling[:, :-1], ((0, 0), (1, 0)), constant_values=True)
    yield modes
    # A type that lies on both sides of a thin, more urgent one can show a single mode.
    after_best = np.arange(share.shape[1]) == cost.argmin(axis=1)[:, None] + 1
    yield modes | after_best


def _lay_out(
    mass: Float[np.ndarray, "types+1 periods"],
    capacity: Float[np.ndarray, " periods"],
    cuts: Bool[np.ndarray, "types+1 periods"],
    negligible: float,
) -> _Layout:
    """Place the pieces in order of their mean time, and cut them at the ends of periods."""
    periods = len(capacity)
    # Within a period, a type that carries on from the last comes first, and one that stays last.
    share = np.pad(mass / capacity, ((0, 0), (1, 1)))
    time = np.arange(periods) + (share[:, 2:] - share[:, :-2]) / 4
    firsts = np.flatnonzero(cuts)
    volume = np.add.reduceat(mass.ravel(), firsts)
    centre = host.ratio(np.add.reduceat((mass * time).ravel(), firsts), volume)
    order = np.argsort(centre, kind="stable")
    type_, volume = firsts[order] // periods, volume[order]

    piece_ends, period_ends = np.cumsum(volume), np.cumsum(capacity)
    breakpoints = np.unique(np.concatenate([[0], piece_ends, period_ends]))
    breakpoints = breakpoints[breakpoints <= min(piece_ends[-1], period_ends[-1])]
    piece, period = (np.searchsorted(ends, breakpoints[1:]) for ends in (piece_ends, period_ends))
    laid = _Layout(
        type_[piece],
        period,
        breakpoints[:-1] - (period_ends - capacity)[period],
        np.diff(breakpoints),
    )
    # Smoothing leaves a trace of every type everywhere, which is no slot.
    trace = laid.mass < np.minimum(negligible, 1e-3 * capacity[period])
    return _Layout(*(column[(volume[piece] >= negligible) & ~trace] for column in laid))
