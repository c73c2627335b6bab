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

from stjax.solvers.solution import Solution


@dataclass(frozen=True, eq=False)
class SlotMenu:
    """One entry per slot, sorted by station and then by time.

    A buyer of a slot is served at a random time in it, with density proportional to capacity.

    Attributes:
        station: Where the slot is.
        type: Whom it is meant for.
        start: When it opens.
        end: When it closes.
        volume: The mass it holds.
        price: The mean of the envy-free price over the slot.
        temporal_cost: What each type would expect to lose by taking it.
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
    """The slots that implement a solution, with a period shared by types split between them.

    Args:
        solution: A solved problem, outside any JAX transform.
        edges: The times at which the periods start and the last one ends. By default times are
            counted in periods, so 2.25 is a quarter of the way through the period of index 2.
    """
    problem = solution.problem
    _, types, stations, periods = problem.shape
    edges = np.arange(periods + 1.0) if edges is None else np.asarray(edges, float)
    if edges.shape != (periods + 1,) or not (np.isfinite(edges).all() and all(np.diff(edges) > 0)):
        raise ValueError(f"edges must be {periods + 1} finite, increasing times.")
    capacity, schedule, eta = (
        np.asarray(array, float) for array in (problem.capacity, solution.schedule, solution.eta)
    )
    if not np.isfinite(schedule).all():
        raise ValueError(f"The solution has no plan to make slots from. {solution.message}")
    cost = np.vstack([np.asarray(problem.temporal_cost, float), np.zeros(periods)])
    precision = max(1e-6, 100 * float(np.finfo(solution.flow.dtype).eps))
    negligible = precision * min(float(problem.demand.sum()), capacity.sum()) / stations

    whole, real = np.zeros(0, int), np.zeros(0)
    parts: list[tuple[np.ndarray, ...]] = [(whole, whole, real, real, real, np.zeros((0, types)))]
    for i in np.flatnonzero(schedule.sum((1, 2)) > negligible):
        kind, period, offset, mass = _unmix(schedule[i], capacity[i], cost, negligible, precision)
        first = np.flatnonzero(np.diff(kind, prepend=-1))
        last = np.append(first[1:], len(kind)) - 1
        fractions = np.clip(np.stack([offset, offset + mass]) / capacity[i, period], 0, 1)
        start, end = np.interp(period + fractions, np.arange(periods + 1), edges)
        volume = np.add.reduceat(mass, first)
        expected = (np.add.reduceat(cost[:types, period] * mass, first, axis=1) / volume).T
        part = np.full(len(first), i), kind[first], start[first], end[last], volume, expected
        parts.append(tuple(column[kind[first] < types] for column in part))

    station, kind, start, end, volume, expected = map(np.concatenate, zip(*parts, strict=True))
    price = np.maximum(eta[station, kind] - expected[np.arange(len(kind)), kind], 0)
    return SlotMenu(station, kind, start, end, volume, price, expected)


def _unmix(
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
    # Each hump of a type's share is a piece. Steps of 5% keep noise from making humps.
    slope = np.sign(np.diff(np.round(20 * np.log(np.maximum(share, 1e-6))), prepend=-np.inf))
    latest = np.maximum.accumulate(np.where(slope != 0, np.arange(share.shape[1]), 0), axis=1)
    falling = np.take_along_axis(slope, latest, axis=1) < 0
    humps = (slope > 0) & np.pad(falling[:, :-1], ((0, 0), (1, 0)), constant_values=True)
    yield humps
    # A type that lies on both sides of a thin, more urgent one can show a single hump.
    after_best = np.arange(share.shape[1]) == cost.argmin(axis=1)[:, None] + 1
    yield humps | after_best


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
    heads = np.flatnonzero(cuts)
    volume = np.add.reduceat(mass.ravel(), heads)
    centre = np.add.reduceat((mass * time).ravel(), heads) / np.where(volume > 0, volume, 1)
    order = np.argsort(centre, kind="stable")
    kind, volume = heads[order] // periods, volume[order]

    piece_ends, period_ends = np.cumsum(volume), np.cumsum(capacity)
    marks = np.unique(np.concatenate([[0], piece_ends, period_ends]))
    marks = marks[marks <= min(piece_ends[-1], period_ends[-1])]
    piece, period = (np.searchsorted(ends, marks[1:]) for ends in (piece_ends, period_ends))
    laid = _Layout(
        kind[piece], period, marks[:-1] - (period_ends - capacity)[period], np.diff(marks)
    )
    # Smoothing leaves a trace of every type everywhere, which is no slot.
    sliver = laid.mass < np.minimum(negligible, 1e-3 * capacity[period])
    return _Layout(*(column[(volume[piece] >= negligible) & ~sliver] for column in laid))
