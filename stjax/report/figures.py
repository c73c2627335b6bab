"""The figures of a result.

Axes are placed by hand, in inches. A layout engine would measure every label several times, which
takes as long as drawing.
"""

import pkgutil
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

from stjax.plot import maps, schedules
from stjax.plot.landmarks import Frame
from stjax.plot.style import INK, UNSERVED, house_style, plain, station_colours, type_colours
from stjax.report.scene import CROWDED, ROLES, Picture, Scene

_DPI = 150
_MOST_IN_LEGEND = 30
_MOST_ROWS, _CHOSEN_ROWS = 120, 35  # of stations in a heat map: all up to the first, else a choice
# Inches around a plot: for its ticks and label on the left and below, and for its title above.
LEFT, BELOW, ABOVE = 0.85, 0.6, 0.35


def save_figures(scene: Scene, pictures: Iterable[Picture], folder: Path) -> None:
    """Draw some of `scene.pictures()` as PNG files in `folder`."""
    with house_style():
        painter = Painter(scene)
        for picture in pictures:
            draw = pkgutil.resolve_name(picture.draw)
            _save(draw(painter, **picture.data), folder / picture.file)


def _save(figure: Figure, path: Path) -> None:
    """Unlike `savefig`, this drops the unused alpha channel and compresses only lightly."""
    canvas = figure.canvas
    assert isinstance(canvas, FigureCanvasAgg)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.save(path, dpi=(_DPI, _DPI), compress_level=3)


def place_axes(figure: Figure, left: float, bottom: float, right: float, top: float) -> Axes:
    """Axes with these edges, in inches from the figure's lower left corner."""
    width, height = figure.get_size_inches()
    return figure.add_axes(
        (left / width, bottom / height, (right - left) / width, (top - bottom) / height)
    )


def widest(*artists: Artist) -> float:
    """That of the widest, in inches."""
    return max(artist.get_window_extent().width for artist in artists) / _DPI


class Painter:
    """Holds what the figures of one scene share: the map, colours, labels and units."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.type_colours = type_colours(len(scene.type_ids))
        count = len(scene.station_ids)
        self.station_colours = [site.colour for site in scene.sites[:count]] or station_colours(
            count
        )
        self.capacity_used = scene.capacity_used
        self.cost = plain(scene.cost_unit)

    @cached_property
    def basemap(self) -> maps.Basemap:
        assert self.scene.basemap is not None
        return maps.Basemap(**self.scene.basemap)

    def figure(self, width: float, height: float) -> Figure:
        figure = Figure((width, height), dpi=_DPI, facecolor="white")
        figure.set_layout_engine("none")
        FigureCanvasAgg(figure)
        if self.scene.synthetic:
            figure.text(0.995, 0.995, "Synthetic data", ha="right", va="top", size=7, alpha=0.6)
        return figure

    @property
    def frame(self) -> Frame:
        assert self.scene.frame is not None
        return self.scene.frame

    def map_axes(self, figure: Figure, left: float, bottom: float, width: float) -> Axes:
        return place_axes(figure, left, bottom, left + width, bottom + width * self.frame.aspect)

    def service_map(self, ax: Axes, j: int) -> None:
        maps.draw_regions(ax, self.basemap, self.scene.station_of_point[:, j], self.station_colours)
        maps.draw_landmarks(ax, self.frame, self.scene.sites)
        ax.set_title(f"Service areas: {plain(self.scene.type_names[j], width=36)}")

    def type_legend(self, figure: Figure, *, capacity: bool = True, **placing: Any) -> Artist:
        names, colours = self.scene.type_names, self.type_colours
        # Many types lie on a colour ramp, for which a few evenly spaced ones are the key.
        shown = np.unique(np.linspace(0, len(names) - 1, 7).round().astype(int))
        handles = schedules.schedule_legend([names[j] for j in shown], [colours[j] for j in shown])
        handles = handles if capacity else handles[:-1]
        if placing.get("ncols") and sum(len(str(each.get_label())) + 6 for each in handles) < 80:
            placing["ncols"] = len(handles)
        return figure.legend(handles=handles, fontsize=7.5, columnspacing=1.2, **placing)

    def _label_schedule(self, ax: Axes) -> None:
        scene = self.scene
        ax.set_xlabel(scene.time_label)
        what = "Capacity used" if scene.duration is not None else "Served"
        unit = "places" if scene.duration is not None else plain(scene.mass_unit)
        ax.set_ylabel(f"{what} ({unit} per {scene.period_unit})")

    def map(self, j: int) -> Figure:
        labels = self.scene.station_labels
        handles: list[Artist] = [
            Patch(facecolor=colour, edgecolor=INK, linewidth=0.4, label=plain(name, width=38))
            for name, colour in zip(labels, self.station_colours, strict=True)
            if len(labels) <= _MOST_IN_LEGEND
        ]
        if (self.scene.station_of_point[:, j] == -1).any():
            handles.append(Patch(facecolor=UNSERVED, edgecolor=INK, lw=0.4, label="Unserved"))
        handles += maps.role_key(self.scene.sites, ROLES)
        height = max(7.4 * self.frame.aspect + 0.1, 0.165 * len(handles)) + ABOVE
        figure = self.figure(7.6, height)
        if handles:
            legend = figure.legend(handles=handles, loc="center right", fontsize=7, handlelength=1)
            figure.set_figwidth(7.7 + widest(legend))
        self.service_map(self.map_axes(figure, 0.1, 0.1, 7.4), j)
        return figure

    def unserved(self) -> Figure:
        demand = self.scene.demand
        share = 100 * self.scene.unserved / np.where(demand > 0, demand, np.nan)
        title = "Demand left unserved, all types"
        return self.value_map(share, (0, 100), title, "Unserved (%)")

    def value_map(
        self, values: np.ndarray, limits: tuple[float, float], title: str, label: str
    ) -> Figure:
        figure = self.figure(7.6, 0.8 + 7.4 * self.frame.aspect + ABOVE)
        ax = self.map_axes(figure, 0.1, 0.8, 7.4)
        ax.set_title(title)
        self._with_scale(ax, self.basemap, values, limits, label)
        sites = [site._replace(colour="white") for site in self.scene.sites]
        maps.draw_landmarks(ax, self.frame, sites if len(self.station_colours) <= CROWDED else ())
        return figure

    def _with_scale(
        self,
        ax: Axes,
        basemap: maps.Basemap,
        values: np.ndarray,
        limits: tuple[float, float],
        label: str = "",
    ) -> None:
        """Draw values on a map, with their colour bar beneath it."""
        scale = maps.draw_value_map(ax, basemap, values, limits=limits, colour_map="cividis_r")
        maps.draw_colour_bar(ax, scale, label, cut=bool((values > 1.001 * limits[1]).any()))

    @cached_property
    def _schedule_axes(self) -> tuple[Figure, Axes]:
        """One figure, redrawn for each station, since there may be hundreds."""
        figure = self.figure(5.2, 2.9)
        ax = place_axes(figure, 0.7, 0.85, 5.05, 2.6)
        self.type_legend(figure, ncols=4, loc="lower center", borderpad=0.2)
        self._label_schedule(ax)
        return figure, ax

    def schedule(self, i: int) -> Figure:
        title = plain(self.scene.station_labels[i], width=56)
        return self._schedule(self.capacity_used[i], self.scene.capacity[i], title)

    def load(self) -> Figure:
        used, capacity = self.capacity_used.sum(0), self.scene.capacity.sum(0)
        return self._schedule(used, capacity, "Use of all stations together")

    def _schedule(self, used: np.ndarray, capacity: np.ndarray, title: str) -> Figure:
        figure, ax = self._schedule_axes
        for artist in (*ax.collections, *ax.lines):
            artist.remove()
        schedules.draw_schedule(ax, self.scene.edges, used, capacity, self.type_colours)
        ax.set_title(title)
        return figure

    def overview(self) -> Figure:
        scene = self.scene
        height = 2.5 + (0.45 + 4.8 * self.frame.aspect + ABOVE if scene.basemap else 0)
        figure = self.figure(10, height)
        if scene.basemap and len(scene.station_ids) > CROWDED:
            self._station_maps(figure, 2.95)
        elif scene.basemap:
            shown = sorted({0, len(scene.type_ids) - 1})
            for j, left in zip(shown, (0.1, 5.1) if len(shown) > 1 else (2.6,), strict=True):
                self.service_map(self.map_axes(figure, left, 2.95, 4.8), j)
        legend = self.type_legend(figure, loc="center right", bbox_to_anchor=(1, 1.4 / height))
        ax = place_axes(figure, LEFT, BELOW, 9.8 - widest(legend), 2.5 - ABOVE)
        ax.set_title("Schedule of all stations together")
        served, capacity = self.capacity_used.sum(0), scene.capacity.sum(0)
        schedules.draw_schedule(ax, scene.edges, served, capacity, self.type_colours)
        self._label_schedule(ax)
        return figure

    def _station_maps(self, figure: Figure, bottom: float) -> None:
        """How full each open station is, and what one more place there is worth."""
        capacity = self.scene.capacity.sum(1)
        used = 100 * self.capacity_used.sum((1, 2)) / np.where(capacity > 0, capacity, np.nan)
        worth = np.where(capacity > 0, self.scene.value_by_station, np.nan)
        dearest = float(np.quantile(np.nan_to_num(worth), 0.99, method="higher")) or 1.0
        panels = {
            "Capacity used at each station (%)": (used, 100.0),
            f"Value of one more place ({self.cost})": (worth, dearest),
        }
        sites = maps.Basemap(points=self.basemap.stations, stations=self.basemap.stations)
        for left, (title, (values, most)) in zip((0.1, 5.1), panels.items(), strict=True):
            ax = self.map_axes(figure, left, bottom, 4.8)
            ax.set_title(title)
            self._with_scale(ax, sites, values, (0, most))
            maps.draw_landmarks(ax, self.frame, ())

    def value(self) -> Figure:
        scene, stations = self.scene, len(self.scene.station_ids)
        shown = scene.foremost(stations if stations <= _MOST_ROWS else _CHOSEN_ROWS)
        names = [scene.station_labels[i] for i in shown]
        bottom = 1.25
        top = bottom + float(np.clip(0.17 * len(names), 1.4, 6))
        figure = self.figure(10, top + 1.5)
        both = place_axes(figure, LEFT, bottom, 8.1, top)
        mesh = schedules.draw_station_heat_map(both, scene.edges, scene.value[shown], names)
        both.set_xlabel(scene.time_label)
        left = max(widest(*both.get_yticklabels()) + 0.2, LEFT + 0.15)
        place = both.get_position()
        both.set_position((left / 10, place.y0, place.x1 - left / 10, place.height))
        figure.colorbar(
            mesh,
            cax=place_axes(figure, left + 1, 0.5, 7.1, 0.62),
            orientation="horizontal",
            label=f"Welfare gained from one more place there and then ({self.cost})",
        )
        label = f"Welfare gained\n({self.cost})"
        period = place_axes(figure, left, top + 0.25, 8.1, top + 1.5 - ABOVE)
        x = schedules.time_axis(period, scene.edges)
        period.stairs(scene.value_by_period, x, fill=True, color="#6b7c93")
        period.set_title("One more place in a period, over all stations")
        period.set_ylabel(label)
        period.tick_params(labelbottom=False)
        station = place_axes(figure, 8.3, bottom, 9.8, top)
        colours = [self.station_colours[i] for i in shown]
        station.barh(np.arange(len(names)), scene.value_by_station[shown], color=colours)
        station.set_title(
            "At a station" if len(shown) == stations else f"Top {len(shown)} of {stations:,}"
        )
        station.set(xlabel=label, ylim=both.get_ylim(), yticks=[])
        return figure
