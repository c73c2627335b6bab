"""A resource's deliveries, use and stock; and which limit binds when."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stjax.plot import schedules
from stjax.plot.style import INK, plain
from stjax.report.figures import ABOVE, BELOW, LEFT, Painter, place_axes, widest

_USED, _STOCK, _WARNING = "#33415c", "#a9b5c7", "#c8553d"
_MOST_STATIONS = 35
_RIGHT = 8.4  # inches; the legend lies beyond


def draw(
    painter: Painter,
    name: str,
    ledger: Mapping[str, np.ndarray],
    by_station: Float[np.ndarray, "stations periods"],
    is_pool: bool,
) -> Figure:
    """The balance of each period. Beneath it is the stock, or where a pool is put to work."""
    scene, name = painter.scene, plain(name, width=40)
    shown = np.sort(np.argsort(-by_station.sum(axis=1), kind="stable")[:_MOST_STATIONS])
    middle = BELOW + (float(np.clip(0.17 * len(shown), 1.2, 6)) if is_pool else 1.5)
    figure = painter.figure(10, middle + 2.0 + ABOVE)
    below = place_axes(figure, LEFT, BELOW, _RIGHT, middle)
    if is_pool:
        names = [scene.station_labels[i] for i in shown]
        mesh = schedules.draw_station_heat_map(below, scene.edges, by_station[shown], names)
        mesh.set_cmap("Blues")
        figure.colorbar(mesh, cax=place_axes(figure, 8.55, BELOW, 8.7, middle), label="Used")
        below.set_title(f"Use of {name} at each station")
    else:
        _fill(below, painter, ledger["stock"], _STOCK)
        below.set(title="In stock at the end of each period", ylim=(0, None))
    below.set_xlabel(scene.time_label)
    left = max(widest(*below.get_yticklabels()) + 0.2, LEFT)
    place = below.get_position()
    below.set_position((left / 10, place.y0, place.x1 - left / 10, place.height))

    above = place_axes(figure, left, middle + 0.45, _RIGHT, middle + 2.0)
    _fill(above, painter, ledger["delivered"], _STOCK, "Available" if is_pool else "Delivered")
    if ledger["overtime"].sum() > 1e-4 * ledger["used"].sum():
        _fill(above, painter, ledger["used"], _WARNING, "Overtime")
    x = _fill(above, painter, ledger["used"] - ledger["overtime"], _USED, "Used")
    if not is_pool and ledger["expired"].sum() > 1e-4 * ledger["delivered"].sum():
        above.stairs(ledger["expired"], x, color=INK, linestyle="--", label="Expired")
    above.set(title=f"Supply and use of {name}", ylabel=f"Per {scene.period_unit}", ylim=(0, None))
    above.tick_params(labelbottom=False)
    above.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=7.5)
    return figure


def draw_limits(
    painter: Painter,
    binding: Mapping[str, Bool[np.ndarray, " periods"]],
    full: Float[np.ndarray, " periods"],
) -> Figure:
    """A row for each limit, which is dark where it binds."""
    rows = np.array([*binding.values(), full], float)
    top = BELOW + 0.3 * len(rows)
    figure = painter.figure(10, top + ABOVE)
    ax = place_axes(figure, 2.1, BELOW, 9.8, top)
    names = [*binding, "Stations' places"]
    mesh = schedules.draw_station_heat_map(ax, painter.scene.edges, rows, names)
    mesh.set(cmap="Blues", clim=(0, 1))
    ax.hlines(np.arange(1, len(rows)) - 0.5, *ax.get_xlim(), color="white", linewidth=3)
    ax.set_xlabel(painter.scene.time_label)
    ax.set_title("Which limit binds when (places: darker as more of the open stations are full)")
    return figure


def _fill(
    ax: Axes, painter: Painter, values: np.ndarray, colour: str, label: str | None = None
) -> np.ndarray:
    x = schedules.time_axis(ax, painter.scene.edges)
    ax.stairs(values, x, fill=True, color=colour, label=label)
    return x
