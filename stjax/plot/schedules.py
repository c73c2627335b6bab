"""Plots over time, drawn on a given Axes. Period edges are numbers or `datetime64`."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Shaped
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stjax.plot.style import INK, plain


def time_axis(ax: Axes, edges: Shaped[np.ndarray, " edges"]) -> Float[np.ndarray, " edges"]:
    """Span the x axis over `edges`, with date ticks for dates. Returns their x coordinates."""
    x = np.asarray(edges)
    if x.dtype.kind == "M":
        x = np.asarray(dates.date2num(x))
        locator = dates.AutoDateLocator(minticks=2, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        is_hourly = x[1] - x[0] < 1 and x[-1] - x[0] < 15
        clock = dates.DateFormatter("%H:%M\n%d %b")
        days = dates.ConciseDateFormatter(locator, show_offset=False)
        days.formats[2], days.zero_formats[1:4] = "%d %b", ("%b\n%Y", "%d %b", "%d %b")
        ax.xaxis.set_major_formatter(clock if is_hourly else days)
    ax.set_xlim(float(x[0]), float(x[-1]))
    return x


def draw_schedule(
    ax: Axes,
    edges: Shaped[np.ndarray, " periods+1"],
    schedule: Float[np.ndarray, "types periods"],
    capacity: Float[np.ndarray, " periods"],
    colours: Sequence[str],
) -> None:
    """Stack one station's served mass by type under its capacity curve."""
    x = time_axis(ax, edges)
    schedule, capacity = np.asarray(schedule), np.asarray(capacity)
    bottom = np.zeros(len(x))
    for served, colour in zip(schedule, colours, strict=True):
        if served.any():
            top = bottom + np.append(served, served[-1])
            ax.fill_between(x, bottom, top, step="post", color=colour, linewidth=0)
            bottom = top
    ax.step(x, np.append(capacity, capacity[-1]), where="post", color=INK, linewidth=0.9)
    ax.set_ylim(0, 1.06 * float(capacity.max()) or 1.0)


def schedule_legend(names: Sequence[str], colours: Sequence[str]) -> list[Artist]:
    """Legend handles for `draw_schedule`."""
    types = [
        Patch(color=colour, label=plain(name, width=28))
        for name, colour in zip(names, colours, strict=True)
    ]
    return [*types, Line2D([], [], color=INK, linewidth=0.9, label="Capacity")]


def draw_station_heat_map(
    ax: Axes,
    edges: Shaped[np.ndarray, " periods+1"],
    values: Float[np.ndarray, "stations periods"],
    names: Sequence[str],
) -> QuadMesh:
    """A row per station and a column per period. Returns the mesh, for a colour bar."""
    values = np.asarray(values)
    rows = np.arange(len(values) + 1) - 0.5
    mesh = ax.pcolormesh(
        time_axis(ax, edges), rows, values, vmin=0, vmax=np.nanmax(values) or 1.0, rasterized=True
    )
    shown = range(0, len(values), -(-len(values) // 40))
    ax.set_yticks(shown, [plain(names[i], width=34) for i in shown], size=7)
    ax.set_ylim(rows[-1], rows[0])
    return mesh
