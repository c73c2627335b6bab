"""The public plots, which read a solution and hand its arrays to `maps` and `schedules`.

Matplotlib and JAX are imported inside the functions. Importing `stjax.plot` needs neither, and the
processes that draw a report's figures never load JAX.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

    from stjax.solvers.solution import Solution
    from stjax.theory.linear import LinearSolution

_PERIODS = 240  # in which continuous time is drawn
_MOST_LINES = 8  # the number of colours for stations


def cells(
    solution: Solution | LinearSolution,
    type: int = 0,
    *,
    points: ArrayLike | None = None,
    stations: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Map one type's Laguerre cells, with each point in the colour of the station that serves it.

    Points that are better off unserved are grey, and points without demand of this type are blank.
    A full grid of points is drawn as a filled region, and any other set as dots.

    Args:
        solution: A solved problem.
        type: The index of the type.
        points: The coordinates of the points, on a line or a plane. By default they are those of
            the `Distance` or `PairCost`. A matrix or a `SparseCost` needs them here.
        stations: The coordinates of the stations, with the same default.
        ax: Where to draw.

    Examples:
        >>> ax = plot.cells(solution, type=1)
        >>> ax.get_title()
        'Cells of type 1'
        >>> plt.close(ax.figure)
    """
    from stjax.plot import maps, style

    solution = _one_plan(solution)
    problem = solution.problem
    type = _index("type", type, problem.shape.types)
    xy = _coordinates(solution, "points", points)
    sites = _coordinates(solution, "stations", stations)
    basemap = maps.Basemap(
        points=xy, stations=sites, spacing=_grid_spacing(xy), labels=("x", "y"), first_number=0
    )
    inhabited = np.asarray(problem.demand)[:, type] > 0
    station = np.where(inhabited, np.asarray(solution.cells())[:, type], -2)
    ax = _axes(ax)
    maps.draw_service_map(ax, basemap, station, style.station_colours(sites))
    if not (xy[:, 1].any() or sites[:, 1].any()):
        ax.set(yticks=[], ylabel="")
    ax.set_title(f"Cells of type {type}")
    return ax


def schedule(
    solution: Solution | LinearSolution,
    station: int | None = None,
    *,
    edges: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Stack the mass served in each period by type, under a line for the capacity.

    If the problem has durations, each type is drawn as the capacity that it uses.

    Args:
        solution: A solved problem.
        station: The index of one station. By default all stations are added up.
        edges: The edges of the periods, as numbers or dates. By default time is counted in periods.
            The result of `solve_linear` has none, so any numbers will do.
        names: The name of each type, for the legend.
        ax: Where to draw.

    Examples:
        >>> ax = plot.schedule(solution, station=0, names=["Urgent", "Routine"])
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['Urgent', 'Routine', 'Capacity']
        >>> plt.close(ax.figure)
    """
    from stjax.analysis.continuous import served_between
    from stjax.analysis.host import durations
    from stjax.plot import schedules, style
    from stjax.theory.linear import LinearSolution

    problem = _one_plan(solution).problem
    _, types, stations, _ = problem.shape
    chosen = slice(None) if station is None else [_index("station", station, stations)]
    times, names = _times(solution, edges), _names(names, "Type", types)
    if isinstance(solution, LinearSolution):
        served, when = served_between(solution, times) / np.diff(times), "per unit of time"
        capacity = np.broadcast_to(np.asarray(solution.rate)[:, None], served[:, 0].shape)
    else:
        served = np.asarray(solution.schedule) * durations(problem)[:, None]
        capacity, when = np.asarray(problem.capacity), "in the period"
    served, capacity = served[chosen].sum(0), capacity[chosen].sum(0)
    colours = style.type_colours(types)
    what = "Mass served" if problem.duration is None else "Capacity used"
    ax = _axes(ax)
    schedules.draw_schedule(ax, times, served, capacity, colours)
    ax.legend(handles=schedules.schedule_legend(names, colours), fontsize="small")
    ax.set(
        title="All stations" if station is None else f"Station {station}",
        xlabel=_time_label(solution, edges),
        ylabel=f"{what} {when}",
    )
    return ax


def prices(
    solution: Solution | LinearSolution,
    *,
    edges: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot each station's envy-free price over time, leaving out the periods in which it is closed.

    Up to eight stations are drawn as lines, and more as a heat map with a row for each.

    Args:
        solution: A solved problem.
        edges: The edges of the periods, as numbers or dates. By default time is counted in periods.
            The result of `solve_linear` has none, so any numbers will do.
        names: The name of each station.
        ax: Where to draw.

    Examples:
        >>> ax = plot.prices(solution)
        >>> print(ax.patches[0].get_data().values.round(2))  # station 0
        [1. 0.]
        >>> plt.close(ax.figure)
    """
    from stjax.plot import schedules, style
    from stjax.theory.linear import LinearSolution

    problem = _one_plan(solution).problem
    stations = problem.shape.stations
    times, names = _times(solution, edges), _names(names, "Station", stations)
    if isinstance(solution, LinearSolution):
        is_open = np.asarray(problem.capacity).any(axis=1, keepdims=True)
        price = np.where(is_open, solution.price((times[1:] + times[:-1]) / 2), np.nan)
    else:
        price = np.where(np.asarray(problem.capacity) > 0, solution.prices, np.nan)
    ax = _axes(ax)
    if stations > _MOST_LINES:
        mesh = schedules.draw_station_heat_map(ax, times, price, names)
        ax.figure.colorbar(mesh, ax=ax, label="Price")
    else:
        x = schedules.time_axis(ax, times)
        for row, name, colour in zip(price, names, style.station_colours(stations), strict=True):
            ax.stairs(row, x, baseline=None, label=style.plain(name), color=colour, linewidth=2)
        ax.legend(fontsize="small")
        ax.set_ylabel("Price")
    ax.set(title="Envy-free prices", xlabel=_time_label(solution, edges))
    return ax


def convergence(solution: Solution | LinearSolution, *, ax: Axes | None = None) -> Axes:
    """Plot the smoothing ε and the certified gap at the end of each stage, against the steps taken.

    This also draws a solve that missed its tolerance, such as the `solution` of a `SolveError`. A
    solve with `smoothing` certifies no gap on the way, so only its ε is drawn.

    Args:
        solution: A solved problem, whose `history` is drawn.
        ax: Where to draw.

    Examples:
        >>> ax = plot.convergence(solution)
        >>> print(ax.lines[-1].get_label(), ax.lines[-1].get_ydata()[-1] <= 1e-6)
        Certified gap True
        >>> plt.close(ax.figure)
    """
    from matplotlib.ticker import MaxNLocator

    from stjax.plot import style

    _require_one(solution)
    steps, smoothing, gap = map(np.asarray, solution.history)
    curves = {"Smoothing ε, in units of cost": smoothing, "Certified gap": gap}
    ax = _axes(ax)
    for (label, values), colour in zip(curves.items(), style.type_colours(2), strict=True):
        shown = (steps > 0) & np.isfinite(values) & (values > 0)
        if shown.any():
            ax.semilogy(steps[shown], values[shown], "o-", label=label, color=colour)
    if ax.lines:
        ax.legend(fontsize="small")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(title="Convergence", xlabel="Steps")
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _require_one(solution: Solution | LinearSolution) -> None:
    from stjax.solvers.solution import AbstractSolution

    if not isinstance(solution, AbstractSolution):
        hint = " Pass its .solution." if hasattr(solution, "solution") else ""
        raise TypeError(f"Expected a stjax.Solution, not {type(solution).__name__}.{hint}")
    if np.ndim(solution.status):
        raise ValueError(
            "This is a batch of solutions. Pick one with jax.tree.map(lambda x: x[row], batch)."
        )


def _one_plan(solution: Solution | LinearSolution) -> Solution:
    from stjax.analysis.continuous import in_slots
    from stjax.analysis.host import require_plan

    require_plan(plan := in_slots(solution), "plot")
    return plan


def _index(name: str, value: int, count: int) -> int:
    if not 0 <= operator.index(value) < count:
        raise ValueError(f"{name} must be from 0 to {count - 1}, not {value}.")
    return operator.index(value)


def _time_label(solution: Solution | LinearSolution, edges: ArrayLike | None) -> str:
    return "Period" if edges is None and hasattr(solution, "problem") else "Time"


def _times(solution: Solution | LinearSolution, edges: ArrayLike | None) -> np.ndarray:
    """The edges of the periods. Continuous time may be cut anywhere, and by default finely."""
    from stjax.theory.linear import LinearSolution

    if isinstance(solution, LinearSolution):
        if edges is None:
            is_open = np.asarray(_one_plan(solution).problem.capacity) > 0
            used = np.append(0, np.asarray(solution.slots[:2])[:, is_open])
            return np.linspace(used.min(), used.max() if np.ptp(used) else 1, _PERIODS + 1)
        times, periods = np.asarray(edges, float), max(np.size(edges) - 1, 1)
    else:
        periods = solution.problem.shape.periods
        times = np.arange(periods + 1) if edges is None else np.asarray(edges)
    if times.dtype.kind in "OU":
        times = times.astype("datetime64[s]")
    if times.shape != (periods + 1,) or not (times[1:] > times[:-1]).all():
        raise ValueError(f"edges must be {periods + 1} increasing times.")
    return times


def _names(names: Sequence[str] | None, kind: str, count: int) -> Sequence[str]:
    if names is None:
        return [f"{kind} {number}" for number in range(count)]
    if len(names) != count:
        raise ValueError(f"names must have {count} entries, one for each {kind.lower()}.")
    return names


def _coordinates(
    solution: Solution, name: str, given: ArrayLike | None
) -> Float[np.ndarray, "rows 2"]:
    """The places of the `points` or the `stations` on a plane. A line becomes its x axis."""
    from stjax.model.spatial import AbstractPairCost

    cost = solution.problem.spatial_cost
    if given is None and not isinstance(cost, AbstractPairCost):
        kind = "SparseCost" if hasattr(cost, "costs") else "cost matrix"
        raise ValueError(f"A {kind} has no coordinates. Pass points and stations to map it.")
    given = getattr(cost, name) if given is None else given
    places, count = np.asarray(given, float), getattr(solution.problem.shape, name)
    if places.shape not in ((count,), (count, 1), (count, 2)) or not np.isfinite(places).all():
        raise ValueError(
            f"Pass {name} as {count} rows of one or two finite coordinates. "
            f"These have the shape {places.shape}."
        )
    places = places.reshape(count, -1)
    return np.pad(places, ((0, 0), (0, 2 - places.shape[1])))


def _grid_spacing(points: Float[np.ndarray, "points 2"]) -> float | None:
    """The longer side of the cells if the points make a full, even grid, and otherwise None."""
    x, y = (np.unique(axis) for axis in points.T)
    sides = [np.diff(axis) for axis in (x, y) if len(axis) > 1]
    even = all(np.allclose(side, side[0], rtol=1e-2, atol=0) for side in sides)
    if not (sides and even and len(x) * len(y) == len(points)):
        return None
    return float(max(side.max() for side in sides))
