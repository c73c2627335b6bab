"""Maps of values at demand points, drawn on a given Axes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from jaxtyping import Float, Int
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, Normalize, to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Affine2D
from scipy.spatial import KDTree

from stjax.plot.landmarks import FONT, MOST_NUMBERED, Frame, Site, lay_out
from stjax.plot.style import INK, SEQUENTIAL, UNSERVED, plain

_PIXELS = 900  # along the longer side
_MOST_DOTS = 20_000  # beyond this, dots overlap and a raster is both faster and clearer
_POINTS = 0.66  # in one pixel of the landmarks
_SYMBOLS = {"open": ("o", 2.0), "new": ("o", 2.0), "closed": ("s", 1.6)}  # with the width in radii


@dataclass(frozen=True, eq=False, kw_only=True)
class Basemap:
    """Where things are. Build it once and draw any number of maps on it.

    Points are drawn as a filled region when `outlines` (shapely polygons) or the `spacing`
    of their grid is given, and otherwise as dots. With one outline per point and no spacing,
    each point fills its own outline.
    """

    points: Float[np.ndarray, "points 2"]
    stations: Float[np.ndarray, "stations 2"]
    spacing: float | None = None
    outlines: Sequence[Any] = ()
    labels: tuple[str, str] = ("East (km)", "North (km)")
    first_number: int = 1  # of the stations' labels

    @cached_property
    def rings(self) -> list[np.ndarray]:
        """The outlines' vertices, with holes wound against their shells so that they clip."""
        polygons = shapely.get_parts(np.array(self.outlines, dtype=object))
        rings = shapely.get_rings(shapely.orient_polygons(polygons))
        return [shapely.get_coordinates(ring) for ring in rings]

    @cached_property
    def extent(self) -> tuple[float, float, float, float]:
        """Left, right, bottom and top of the region with demand."""
        corners = np.concatenate([self.points, *self.rings])
        margin = 0.0 if self.rings else (self.spacing or 0.0) / 2
        low, high = corners.min(0) - margin, corners.max(0) + margin
        # Points on a line still need a strip to be drawn in.
        thin = np.maximum(0.0, (float((high - low).max()) or 1.0) / 20 - (high - low)) / 2
        return low[0] - thin[0], high[0] + thin[0], low[1] - thin[1], high[1] + thin[1]

    @cached_property
    def pixels(self) -> Int[np.ndarray, "rows columns"] | None:
        """The point that each pixel shows, -1 for none; None where dots are drawn instead."""
        if not (self.rings or self.spacing or len(self.points) > _MOST_DOTS):
            return None
        left, right, bottom, top = self.extent
        size = max(right - left, top - bottom) / _PIXELS
        x, y = (
            np.linspace(low, high, 2 * round((high - low) / size) + 1)[1::2]
            for low, high in ((left, right), (bottom, top))
        )
        centres = np.stack(np.meshgrid(x, y), axis=-1)
        if len(self.outlines) == len(self.points) and not self.spacing:
            pixels = np.full(centres.shape[:2], -1)
            dots = shapely.STRtree(np.asarray(shapely.points(centres)).ravel())
            point, pixel = dots.query(np.array(self.outlines, dtype=object), "intersects")
            pixels.flat[pixel] = point
            return pixels
        centres = np.where(np.ptp(self.points, axis=0) > 0, centres, self.points[0])
        tree = KDTree(self.points, balanced_tree=False)
        if self.rings:
            return np.asarray(tree.query(centres)[1])
        reach = max(0.51 * (self.spacing or 0.0), 2 * size)
        distance, nearest = tree.query(centres, p=np.inf, distance_upper_bound=reach)
        return np.where(np.isfinite(distance), nearest, -1)

    @property
    def aspect(self) -> float:
        """Height over width, stations included."""
        left, right, bottom, top = self.extent
        width, height = np.ptp(np.vstack([self.stations, [left, bottom], [right, top]]), axis=0)
        return float(height / width)


def draw_service_map(
    ax: Axes, basemap: Basemap, cells: Int[np.ndarray, " points"], colours: Sequence[str]
) -> None:
    """Colour each point as its station in `cells`: grey for -1 (unserved), blank for -2."""
    draw_regions(ax, basemap, cells, colours)
    draw_stations(ax, basemap.stations, colours, first=basemap.first_number)


def draw_regions(
    ax: Axes, basemap: Basemap, cells: Int[np.ndarray, " points"], colours: Sequence[str]
) -> None:
    """As `draw_service_map`, without the stations."""
    cells = np.asarray(cells)
    _paint(ax, basemap, to_rgba_array([*colours, "none", UNSERVED])[cells], regions=cells)


def draw_value_map(
    ax: Axes,
    basemap: Basemap,
    values: Float[np.ndarray, " points"],
    *,
    limits: tuple[float, float],
    colour_map: str | Colormap = SEQUENTIAL,
) -> ScalarMappable:
    """Colour each point by its value, NaN as blank. Returns the scale, for a colour bar."""
    scale = ScalarMappable(Normalize(*limits), colour_map)
    _paint(ax, basemap, scale.to_rgba(np.asarray(values, float)))
    return scale


def draw_colour_bar(ax: Axes, scale: ScalarMappable, label: str, *, cut: bool = False) -> None:
    """Beneath a map that has no axes. It is `cut` if some values lie above it."""
    inches = ax.get_position().height * ax.figure.bbox.height / ax.figure.dpi
    bar = ax.inset_axes((0.2, -0.17 / inches, 0.6, 0.11 / inches))
    extend = "max" if cut else "neither"
    ax.figure.colorbar(scale, cax=bar, label=label, extend=extend, orientation="horizontal")


def draw_stations(
    ax: Axes,
    stations: Float[np.ndarray, "stations 2"],
    colours: Sequence[Any] | np.ndarray,
    *,
    first: int = 1,
) -> None:
    """Mark the stations, numbered from `first` where there is room for numbers."""
    x, y = np.asarray(stations).T
    numbered = len(x) <= MOST_NUMBERED
    rgba = to_rgba_array(colours)  # pyright: ignore[reportArgumentType]
    # Thousands of markers shrink, so that together they hide no more of the map than 300 do.
    size = 95 if numbered else 14 * min(1.0, 300 / len(x))
    edge = 0.8 * min(1.0, size / 14) ** 0.5
    ax.scatter(x, y, s=size, c=rgba, edgecolors=INK, linewidths=edge, zorder=4)
    if numbered:
        dark = rgba[:, :3] @ [0.30, 0.59, 0.11] < 0.5
        for i in range(len(x)):
            ink = "white" if dark[i] else INK
            ax.text(
                x[i],
                y[i],
                str(first + i),
                size=6,
                color=ink,
                ha="center",
                va="center_baseline",
                zorder=5,
            )


def draw_landmarks(ax: Axes, frame: Frame, sites: Sequence[Site]) -> None:
    """Show just the `frame`, with the stations and a scale bar in place of the axes."""
    ax.set(xlim=(frame.left, frame.left + frame.width), ylim=(frame.top - frame.height, frame.top))
    ax.set_axis_off()
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    found = lay_out(frame, sites, inches * 72 / _POINTS)
    pixels = Affine2D().scale(1 / found.width, -1 / found.height).translate(0, 1) + ax.transAxes
    line: dict[str, Any] = {"transform": pixels, "color": INK, "linewidth": 0.8, "zorder": 3}
    text: dict[str, Any] = {"transform": pixels, "va": "center", "zorder": 5}
    left, right, level = found.bar
    ax.plot([left, left, right, right], [level - 5, level, level, level - 5], **line)
    ax.text(right + 5, level - 2, found.bar_text, size=FONT * _POINTS, **text)
    for role, (shape, scale) in _SYMBOLS.items():
        if own := [marker for marker in found.markers if marker.site.role == role]:
            ax.scatter(
                *np.transpose([marker.centre for marker in own]),
                s=[(scale * _POINTS * marker.radius) ** 2 for marker in own],
                c=[INK if role == "new" else marker.site.colour for marker in own],
                marker=shape,
                edgecolors=INK,
                linewidths=min(0.8, own[0].radius / 6),
                transform=pixels,
                zorder=4,
            )
    for marker in (marker for marker in found.markers if marker.number):
        ax.plot(*np.transpose([marker.origin, marker.centre]), **line)
        ink = "white" if marker.site.role == "new" else INK
        (x, y), (left, middle) = marker.centre, marker.anchor
        ax.text(x, y, str(marker.number), size=6.5, ha="center", color=ink, **text)
        if marker.lines:
            name = ax.text(left, middle, "\n".join(map(plain, marker.lines)), **text)
            name.set(size=FONT * _POINTS, ha=("center", "left", "right")[marker.side])
            name.set_path_effects([withStroke(linewidth=2, foreground="white", alpha=0.85)])


def role_key(sites: Sequence[Site], meanings: Mapping[str, str]) -> list[Artist]:
    """Legend handles for the roles that the sites have, unless all are simply open."""
    roles = {site.role for site in sites}
    style: dict[str, Any] = {"linestyle": "", "color": INK}
    return [
        Line2D([], [], marker=shape, mfc=INK if role == "new" else "white", **style, label=label)
        for role, (shape, _) in _SYMBOLS.items()
        if role in roles != {"open"} and (label := meanings[role])
    ]


def _paint(
    ax: Axes,
    basemap: Basemap,
    rgba: Float[np.ndarray, "points 4"],
    regions: Int[np.ndarray, " points"] | None = None,
) -> None:
    pixels = basemap.pixels
    if pixels is None:
        size = float(np.clip(30_000 / len(rgba), 2, 40))
        ax.scatter(*basemap.points.T, s=size, c=rgba, linewidths=0, rasterized=True)
    else:
        # Index -1 is the blank row added here. Whole pixels are gathered, as 32-bit words.
        colours = (255 * np.vstack([rgba, np.zeros(4)])).astype(np.uint8)
        picture = colours.view(np.uint32)[pixels].view(np.uint8)
        if regions is not None and (basemap.rings or basemap.spacing):
            # Borders tell neighbours apart when colour does not.
            picture[_borders(regions[pixels]), :3] //= 3
        ax.use_sticky_edges = False
        image = ax.imshow(picture, origin="lower", extent=basemap.extent, zorder=1)
        if basemap.rings:
            outline = Path.make_compound_path(*(Path(ring, closed=True) for ring in basemap.rings))
            image.set_clip_path(outline, ax.transData)
            ax.add_collection(
                LineCollection(basemap.rings, colors=INK, linewidths=0.25, alpha=0.35)
            )
    ax.update_datalim(basemap.stations)
    ax.margins(0.03)
    ax.autoscale()
    ax.set(aspect="equal", xlabel=plain(basemap.labels[0]), ylabel=plain(basemap.labels[1]))


def _borders(regions: Int[np.ndarray, "rows columns"]) -> np.ndarray:
    border = np.zeros(regions.shape, bool)
    border[1:] |= regions[1:] != regions[:-1]
    border[:, 1:] |= regions[:, 1:] != regions[:, :-1]
    return border
