"""A map inside a page: several views behind a switch, and figures under the pointer.

`map.html` draws it as SVG. The switch and the figures work by style rules alone.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import shapely
from jaxtyping import Float, Int

from stjax.plot.landmarks import FONT, LEADING, Frame, Site, lay_out, round_down
from stjax.report import words

MOST_AREAS = 3000  # with their own outline and figures; more make the page slow
_GRID = 1800  # shapes are rounded to so many steps across the map
_WIDTHS = {"wide": 860, "narrow": 380}  # in pixels; the page scales the nearer one to fit
_RISING = ("#fff3c4", "#fed98e", "#fdb45c", "#f28a35", "#d4601a", "#9c3d10")
BETTER, WORSE = ("#d1e5f0", "#85b9db", "#3a83bb"), ("#fddbc7", "#f09c7b", "#cb4a42")
_SAME = "#f0f0f0"


class Fill(NamedTuple):
    """The shapely geometries that have one colour, and what that means if it needs saying."""

    colour: str
    shapes: Any
    meaning: str = ""


class View(NamedTuple):
    """One position of the switch."""

    name: str
    caption: str
    fills: Sequence[Fill]


class Tip(NamedTuple):
    """What the pointer shows of an area or a station."""

    title: str
    lines: Sequence[str]
    by_view: Sequence[str] = ()
    """One more line for each of the first views."""


def graded(shapes: np.ndarray, values: Float[np.ndarray, " shapes"], unit: str) -> list[Fill]:
    """Classes of round, equal widths. A few extreme values must not take up the whole scale."""
    low, high = np.nanmin(values), np.nanquantile(values, 0.98, method="higher")
    step = round_down(max(high - low, 0.05 * high, 0.01) / len(_RISING))
    while math.ceil(high / step - 1e-3) - (first := math.floor(low / step + 1e-3)) > len(_RISING):
        step = round_down(2.5 * step)
    edges = step * np.arange(first, max(math.ceil(high / step - 1e-3), first + 1) + 1)
    names = [f"{words.number(a)} to {words.number(b)}{unit}" for a, b in pairwise(edges)]
    if np.nanmax(values) > edges[-1] + 1e-3 * step:
        names[-1] = f"Over {words.number(edges[-2])}{unit}"
    colours = [_RISING[k] for k in np.linspace(0, 5, len(names)).round().astype(int)]
    return _classes(shapes, values, edges[1:-1], colours, names)


def changed(
    shapes: np.ndarray, gains: Float[np.ndarray, " shapes"], least: float, phrases: Sequence[str]
) -> list[Fill]:
    """Classes of gains and losses beyond `least`. The `phrases` follow a gain, and a loss."""
    top = np.quantile(np.r_[least, abs(gains[abs(gains) > least])], 0.98, method="higher")
    step = round_down(max(top / 2.5, 2.5 * least))
    one, two = words.number(step), words.number(2 * step)
    spans = f"Up to {one}", f"{one} to {two}", f"Over {two}"
    better, worse = ([f"{span} {phrase}" for span in spans] for phrase in phrases)
    edges = np.array([least, step, 2 * step])
    colours, names = (*BETTER[::-1], _SAME, *WORSE), (*better[::-1], "About the same", *worse)
    fills = _classes(shapes, -gains, np.r_[-edges[::-1], edges], colours, names)
    return [fill for fill in fills if len(fill.shapes)]


def _classes(
    shapes: np.ndarray,
    values: np.ndarray,
    edges: np.ndarray,
    colours: Sequence[str],
    names: Sequence[str],
) -> list[Fill]:
    grade = np.where(np.isnan(values), -1, np.digitize(values, edges))
    named = enumerate(zip(colours, names, strict=True))
    return [Fill(colour, shapes[grade == k], name) for k, (colour, name) in named]


def frame_of(basemap: Mapping[str, Any], *more: Float[np.ndarray, "_ 2"]) -> Frame:
    """The frame around the arguments of a `Basemap`, and around any `more` places."""
    corners = shapely.bounds(np.array(basemap["outlines"], object)).reshape(-1, 2)
    return Frame.around(basemap["points"], basemap["stations"], corners, *more)


def area_shapes(basemap: Mapping[str, Any], area: Int[np.ndarray, " points"]) -> np.ndarray:
    """Each area's outline, or else its points."""
    if len(basemap["outlines"]):
        return np.array(basemap["outlines"], object)
    order = np.argsort(area, kind="stable")
    return np.asarray(shapely.multipoints(basemap["points"][order], indices=area[order]))


def page_map(
    frame: Frame,
    views: Sequence[View],
    areas: Iterable[tuple[Any, Tip]],
    stations: Sequence[tuple[Site, Tip]],
) -> dict[str, Any]:
    """What the macro `switched_map` takes. Each of the `areas` is a shape with its figures."""
    sites, scale = [site for site, _ in stations], _GRID / _WIDTHS["wide"]
    layouts = {name: lay_out(frame, sites, width) for name, width in _WIDTHS.items()}
    size = np.array([_GRID, _GRID * frame.aspect])
    spots = []
    for shape, tip in areas:
        middle = frame.pixels(shapely.get_coordinates(shapely.centroid(shape)), _GRID).sum(axis=0)
        spots.append({"tip": tip, "at": list(100 * middle / size), **_paths(frame, shape)})
    pins = [
        {"tip": tip, "at": list(100 * scale * np.asarray(marker.centre) / size)}
        for (_, tip), marker in zip(stations, layouts["wide"].markers, strict=True)
    ]
    drawn = [[_paths(frame, fill.shapes) for fill in view.fills] for view in views]
    dots = max(sum(paths["dots"].count("M") for paths in view) for view in drawn)
    return {
        "size": size.round(),
        "views": list(zip(views, drawn, strict=True)),
        "dot": round(float(np.clip(math.sqrt(0.25 * size.prod() / max(dots, 1)), 6, 30))),
        "spots": spots,
        "pins": pins,
        "layouts": layouts,
        "font": FONT,
        "leading": LEADING,
    }


def _paths(frame: Frame, shapes: Any) -> dict[str, str]:
    """The SVG paths of the polygons among some shapes, and of the rest as dots."""
    parts = shapely.get_parts(shapely.get_parts(shapes))
    is_polygon = shapely.get_dimensions(parts) == 2
    polygons = shapely.simplify(parts[is_polygon], 0.7 * frame.width / _GRID)
    xy, ring = shapely.get_coordinates(shapely.get_rings(polygons), return_index=True)
    corners = frame.pixels(xy, _GRID).round().astype(int)
    rings = np.split(corners, np.flatnonzero(np.diff(ring)) + 1) if len(ring) else []
    steps = (" ".join(map(str, np.diff(each[:-1], axis=0).flat)) or "0 0" for each in rings)
    filled = (f"M{r[0, 0]} {r[0, 1]}l{step}z" for r, step in zip(rings, steps, strict=True))
    places = frame.pixels(shapely.get_coordinates(parts[~is_polygon]), _GRID)
    dots = {f"M{x} {y}h0": None for x, y in (3 * (places / 3).round().astype(int)).tolist()}
    return {"filled": "".join(filled).replace(" -", "-"), "dots": "".join(dots)}
