"""The figures of a result."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

from stjax.io.results.solved import SolvedStudy
from stjax.io.study.study import Study
from stjax.report import maps, schedules
from stjax.report.style import INK, UNSERVED, house_style, plain, station_colours, type_colours
from stjax.report.words import POLICY_NAMES

_MOST_IN_LEGEND = 30


@dataclass(frozen=True)
class Picture:
    """A saved figure. `kind` says in which part of the report it belongs."""

    kind: str
    title: str
    path: Path


def save_figures(plan: SolvedStudy, folder: Path) -> list[Picture]:
    """Draw every figure that applies to `plan` as a PNG file in `folder`."""
    folder.mkdir()
    pictures = []
    with house_style():
        for kind, stem, title, figure in _Painter(plan).figures():
            pictures.append(Picture(kind, title, folder / f"{stem}.png"))
            _save(figure, pictures[-1].path)
    return pictures


def _save(figure: Figure, path: Path) -> None:
    """A palette of 256 colours looks the same and takes a third of the space."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
    palette = image.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    palette.save(path, dpi=(figure.dpi, figure.dpi))


def _stem(kind: str, number: int, ids: tuple[str, ...]) -> str:
    """A file name that is safe on any system; the number keeps it unique."""
    letters = unicodedata.normalize("NFKD", ids[number]).encode("ascii", "ignore").decode()
    words = re.sub(r"[^a-z0-9]+", "-", letters.lower())[:40].strip("-")
    return f"{kind}-{number + 1:0{len(str(len(ids)))}}-{words}".rstrip("-")


def _basemap(study: Study) -> maps.Basemap | None:
    if study.point_xy is None or study.station_xy is None:
        return None
    shapes = study.area_shapes
    polygons = shapes is not None and bool((shapely.get_dimensions(shapes) == 2).all())
    return maps.Basemap(
        points=study.point_xy,
        stations=study.station_xy,
        spacing=None if shapes is None else study.spacing,
        outlines=list(shapes) if shapes is not None and polygons else (),
        labels=("East (km)", "North (km)") if study.map_crs else ("x", "y"),
    )


class _Painter:
    """Holds what the figures of one plan share: the map, colours, labels and units."""

    def __init__(self, plan: SolvedStudy) -> None:
        self.plan, self.study = plan, plan.study
        study, config = plan.study, plan.study.config
        self.basemap = _basemap(study)
        self.type_colours = type_colours(len(study.type_ids))
        self.station_colours = station_colours(
            self.basemap.stations if self.basemap else len(study.station_ids)
        )
        self.stations = [f"{i}. {name}" for i, name in enumerate(study.station_names, 1)]
        dates = study.period_dates
        self.edges = np.array(dates, "datetime64[s]") if dates else study.period_edges
        self.time_label = "Date" if dates else f"Time ({config.time.unit}s)"
        self.mass, self.cost = plain(config.units.mass), plain(config.units.cost)
        self.period = config.time.unit if config.time.step == 1 else "period"

    def figures(self) -> Iterator[tuple[str, str, str, Figure]]:
        """The kind, file stem, title and figure of each; one figure may be redrawn for the next."""
        study = self.study
        yield "overview", "overview", "The plan at a glance", self.overview()
        yield "value", "capacity-value", "Where and when capacity is worth most", self.value()
        if self.plan.policies:
            yield "policies", "policies", "Cost and coverage of each policy", self.policies()
        if self.basemap:
            for j, name in enumerate(study.type_names):
                yield "map", _stem("map", j, study.type_ids), name, self.map(self.basemap, j)
            if self.plan.unserved.sum() > 1e-4 * self.plan.demand.sum():
                yield "unserved", "unserved", "Share left unserved", self.unserved(self.basemap)
        for i, figure in enumerate(self.schedules()):
            yield "schedule", _stem("schedule", i, study.station_ids), self.stations[i], figure

    def _figure(
        self,
        width: float,
        height: float,
        layout: Literal["constrained", "compressed"] | None = "constrained",
    ) -> Figure:
        figure = Figure((width, height), dpi=150, layout=layout, facecolor="white")
        if self.study.synthetic:
            figure.text(0.995, 0.005, "Synthetic data", ha="right", va="bottom", size=7, alpha=0.6)
        return figure

    def _service_map(self, ax: Axes, basemap: maps.Basemap, j: int) -> None:
        cells = self.plan.catchments.station_of_point[:, j]
        maps.draw_service_map(ax, basemap, cells, self.station_colours)
        ax.set_title(f"Service areas: {plain(self.study.type_names[j], width=36)}")

    def _legend(self, ax: Axes, columns: int) -> dict:
        names, colours = self.study.type_names, self.type_colours
        # Many types lie on a colour ramp, for which a few evenly spaced ones are the key.
        shown = np.unique(np.linspace(0, len(names) - 1, 7).round().astype(int))
        handles = schedules.schedule_legend([names[j] for j in shown], [colours[j] for j in shown])
        ax.set(xlabel=self.time_label, ylabel=f"Served ({self.mass} per {self.period})")
        return {"handles": handles, "ncols": columns, "fontsize": 7.5, "columnspacing": 1.2}

    def map(self, basemap: maps.Basemap, j: int) -> Figure:
        keyed = len(self.stations) <= _MOST_IN_LEGEND
        rows = len(self.stations) * keyed + 1
        height = max(1.1 + 6 * min(basemap.aspect, 1.0), 0.5 + 0.165 * rows)
        figure = self._figure(9.2 if keyed else 7.6, height, "compressed")
        self._service_map(figure.add_subplot(), basemap, j)
        handles = [
            Patch(facecolor=colour, edgecolor=INK, linewidth=0.4, label=plain(name, width=38))
            for name, colour in zip(self.stations, self.station_colours, strict=True)
            if keyed
        ]
        if (self.plan.catchments.station_of_point[:, j] == -1).any():
            handles.append(Patch(facecolor=UNSERVED, edgecolor=INK, lw=0.4, label="Unserved"))
        if handles:
            figure.legend(handles=handles, loc="outside right center", fontsize=7, handlelength=1)
        return figure

    def unserved(self, basemap: maps.Basemap) -> Figure:
        demand = self.plan.demand.sum(1)
        share = 100 * self.plan.unserved.sum(1) / np.where(demand > 0, demand, np.nan)
        figure = self._figure(7.6, 1.1 + 6 * min(basemap.aspect, 1.0), "compressed")
        ax = figure.add_subplot(title="Demand left unserved, all types")
        scale = maps.draw_value_map(ax, basemap, share, limits=(0, 100), colour_map="cividis_r")
        maps.draw_stations(ax, basemap.stations, self.station_colours)
        figure.colorbar(scale, ax=ax, label="Unserved (%)", shrink=0.8)
        return figure

    def schedules(self) -> Iterator[Figure]:
        """One figure, laid out once and redrawn, since there may be hundreds of stations."""
        figure = self._figure(5.2, 2.9, None)
        ax = figure.add_axes((0.135, 0.29, 0.835, 0.61))
        figure.legend(**self._legend(ax, 4), loc="lower center", borderpad=0.2)
        for i, name in enumerate(self.stations):
            for artist in (*ax.collections, *ax.lines):
                artist.remove()
            schedules.draw_schedule(
                ax, self.edges, self.plan.schedule[i], self.plan.capacity[i], self.type_colours
            )
            ax.set_title(plain(name, width=56))
            yield figure

    def overview(self) -> Figure:
        shown = sorted({0, len(self.type_colours) - 1}) if self.basemap else []
        height = 0.9 + 4.3 * min(self.basemap.aspect, 1.0) if self.basemap else 0.01
        figure = self._figure(10, height + 2.4)
        parts = figure.subfigures(2, height_ratios=[height, 2.4], facecolor="none", squeeze=False)
        top, bottom = parts.flat
        for column, j in enumerate(shown, 1):
            assert self.basemap
            self._service_map(top.add_subplot(1, len(shown), column), self.basemap, j)
        ax = bottom.add_subplot(title="Schedule of all stations together")
        served, capacity = self.plan.schedule.sum(0), self.plan.capacity.sum(0)
        schedules.draw_schedule(ax, self.edges, served, capacity, self.type_colours)
        ax.legend(**self._legend(ax, 1), loc="center left", bbox_to_anchor=(1, 0.5))
        return figure

    def value(self) -> Figure:
        marginal = self.plan.marginal
        height = float(np.clip(0.17 * len(self.stations), 1.6, 6))
        figure = self._figure(10, height + 2.4)
        (period, corner), (both, station) = figure.subplots(
            2, 2, width_ratios=[4, 1], height_ratios=[1.1, height]
        )
        label = f"Welfare gained\n({self.cost})"
        mesh = schedules.draw_station_heat_map(both, self.edges, marginal.capacity, self.stations)
        both.set_xlabel(self.time_label)
        corner.remove()
        figure.colorbar(
            mesh,
            ax=both,
            location="bottom",
            shrink=0.6,
            aspect=40,
            label=f"Welfare gained from one more place there and then ({self.cost})",
        )
        x = schedules.time_axis(period, self.edges)
        period.stairs(marginal.capacity_by_period, x, fill=True, color="#6b7c93")
        period.set(title="One more place in a period, over all stations", ylabel=label)
        period.tick_params(labelbottom=False)
        period.xaxis.get_offset_text().set_visible(False)
        rows = np.arange(len(self.stations))
        station.barh(rows, marginal.capacity_by_station, color=self.station_colours)
        station.set(title="At a station", xlabel=label, ylim=both.get_ylim(), yticks=[])
        return figure

    def policies(self) -> Figure:
        outcomes = self.plan.policies
        figure = self._figure(10, 3)
        cost, uncovered = figure.subplots(1, 2, sharey=True, width_ratios=[3, 2])
        names = [POLICY_NAMES[outcome.policy] for outcome in outcomes]
        travel, delay = np.nan_to_num([(o.spatial_cost, o.temporal_cost) for o in outcomes]).T
        cost.barh(names, travel, color="#33415c", label="Spatial")
        bars = cost.barh(names, delay, left=travel, color="#a9b5c7", label="Temporal")
        cost.bar_label(bars, [f"{total:.4g}" for total in travel + delay], padding=3)
        cost.set(xlabel=f"Cost per head served ({self.cost})", xmargin=0.12)
        cost.invert_yaxis()
        cost.legend(ncols=2, loc="lower left", bbox_to_anchor=(0, 1), fontsize=7.5)
        shares = 100 * np.array([outcome.uncovered_by_type for outcome in outcomes])
        for j, colour in enumerate(self.type_colours):
            uncovered.barh(names, shares[:, j], left=shares[:, :j].sum(1), color=colour)
        key = self._legend(uncovered, 1)
        key["handles"].pop()
        uncovered.legend(**key, loc="center left", bbox_to_anchor=(1, 0.5))
        limit = max(1.0, 1.05 * shares.sum(1).max())
        uncovered.set(xlabel="Left unserved (% of all demand)", ylabel="", xlim=(0, limit))
        return figure
