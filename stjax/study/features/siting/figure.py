"""The map of open and closed stations."""

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from stjax.plot import maps
from stjax.plot.style import INK, plain
from stjax.report.figures import ABOVE, BELOW, LEFT, Painter, place_axes


def draw(
    painter: Painter,
    closed: Float[np.ndarray, "closed 2"],
    kept: Float[np.ndarray, "kept 2"],
    j: int,
) -> Figure:
    """With the service areas of type `j`."""
    stations, height = painter.basemap.stations, 1.4 + 6.6 * min(painter.basemap.aspect, 1.0)
    figure = painter.figure(8.2, height)
    ax = place_axes(figure, LEFT, BELOW + 0.3, 8.0, height - ABOVE)
    painter.service_map(ax, j)
    name = plain(painter.scene.type_names[j], width=36)
    ax.set_title(f"The chosen stations and their service areas ({name})")
    maps.draw_stations(ax, stations, [INK] * len(stations))
    ax.scatter([], [], s=70, c=INK, label="Open")
    if len(kept):
        size = 220 * min(1.0, 30 / len(stations))
        ax.scatter(*kept.T, s=size, c="none", edgecolors=INK, zorder=4, label="Kept open")
    if len(closed):
        maps.draw_closed(ax, closed, first=len(stations) + 1)
    figure.legend(loc="lower center", ncols=3, fontsize=8)
    return figure
