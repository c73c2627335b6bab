"""The map of mean travel or waiting, and the curves of coverage."""

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from stjax.plot.schedules import time_axis
from stjax.plot.style import UNSERVED, plain
from stjax.report.figures import Painter, place_axes


def draw(painter: Painter, kind: str, unit: str, values: Float[np.ndarray, " points"]) -> Figure:
    # A few remote areas must not take up the whole scale.
    top = float(np.nanquantile(values, 0.99, method="higher"))
    limits = min(float(np.nanmin(values)), 0.0), top if top > 0 else 1.0
    title = f"Mean {kind} of those served, by area"
    if np.isnan(values[painter.scene.demand > 0]).any():
        title += " (blank where nobody is)"
    return painter.value_map(values, limits, title, f"{kind.capitalize()} ({plain(unit)})")


def draw_coverage(painter: Painter, shares: Float[np.ndarray, "types periods"]) -> Figure:
    """`shares` are those served by the end of each period."""
    figure = painter.figure(5.2, 2.9)
    ax = place_axes(figure, 0.7, 0.85, 5.05, 2.6)
    x = time_axis(ax, painter.scene.edges)
    for share, colour in zip(shares, painter.type_colours, strict=True):
        ax.plot(x, [0, *100 * share], color=colour, linewidth=1.8, clip_on=False)
    ax.set(title="Share served so far", xlabel=painter.scene.time_label, ylim=(0, 100))
    ax.yaxis.set_major_formatter("{x:.0f}%")
    ax.grid(axis="y", color=UNSERVED, linewidth=0.5)
    painter.type_legend(figure, capacity=False, ncols=4, loc="lower center", borderpad=0.2)
    return figure
