"""Where a map's markers, names and scale bar go. A figure and a page both draw from this.

Positions are in pixels from the map's upper left corner.
"""

import itertools
import math
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

FONT, LEADING = 12.0, 13.5  # the size of a name, and the distance between its lines
MOST_NUMBERED = 60
_MOST_CLOSED_NAMED = 6
_RADIUS = 9.5  # of a marker with a number
_COVER = 0.06  # the share of a map that markers without numbers may hide
_SIDES = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1))


class Frame(NamedTuple):
    """The part of the plane that a map shows."""

    left: float
    top: float
    width: float
    height: float

    @classmethod
    def around(cls, *places: Float[np.ndarray, "_ 2"]) -> Self:
        """With a margin, room for the scale bar, and a shape that suits a page."""
        corners = np.concatenate(places)
        (x, y), (across, up) = (corners.min(0) + corners.max(0)) / 2, np.ptp(corners, axis=0)
        width = 1.1 * float(max(across, up / 0.85)) or 1.0
        height = max(float(up) + 0.14 * width, 0.3 * width)
        return cls(float(x) - width / 2, float(y) + height / 2 - 0.02 * width, width, height)

    @property
    def aspect(self) -> float:
        return self.height / self.width

    def pixels(self, xy: Float[np.ndarray, "places 2"], width: float) -> np.ndarray:
        """Places on a map that is `width` pixels wide."""
        return (xy - [self.left, self.top]) * [width, -width] / self.width


class Site(NamedTuple):
    """A station on a map."""

    xy: Float[np.ndarray, " 2"]
    name: str
    colour: str = "#ffffff"
    role: str = "open"
    """Or "new" or "closed"."""


class Marker(NamedTuple):
    site: Site
    number: int | None
    origin: Sequence[float]
    """Where the station is. The marker moves away from there if it would hide another."""
    centre: Sequence[float]
    radius: float
    lines: Sequence[str] = ()
    """The name, if there is room for it."""
    anchor: Sequence[float] = (0, 0)
    """The middle of the name's left edge, centre or right edge, for a `side` of 1, 0 or -1."""
    side: int = 0


class Landmarks(NamedTuple):
    width: float
    height: float
    markers: list[Marker]
    bar: tuple[float, float, float]
    """The left end, the right end and the height of the scale bar. Its text follows it."""
    bar_text: str


def round_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value))
    return power * max(step for step in (1, 2, 5) if step * power <= value * (1 + 1e-9))


def lay_out(frame: Frame, sites: Sequence[Site], width: float) -> Landmarks:
    """Number the sites from 1 if they are few, or else the open ones if those are."""
    size = np.array([width, width * frame.aspect])
    numbered = np.array([site.role != "closed" or len(sites) <= MOST_NUMBERED for site in sites])
    numbered = numbered.astype(bool) & (numbered.sum() <= MOST_NUMBERED)
    small = min(4.5, math.sqrt(_COVER * size.prod() / math.pi / max(len(sites), 1)))
    radii = np.where(numbered, _RADIUS, small)
    origins = frame.pixels(np.reshape([site.xy for site in sites], (-1, 2)), width)
    centres = _apart(origins, radii, size)
    length = round_down(frame.width / 5)
    bar = (8.0, 8 + length * width / frame.width, float(size[1]) - 10)
    discs = np.hstack([centres - radii[:, None], centres + radii[:, None]])
    taken = np.vstack([discs[numbered], [0, bar[2] - 10, bar[1] + 60, size[1]]])
    markers, closed = [], sum(site.role == "closed" for site in sites)
    for k, site in enumerate(sites):
        number = k + 1 if numbered[k] else None
        marker = Marker(site, number, origins[k].tolist(), centres[k].tolist(), float(radii[k]))
        if number and (site.role != "closed" or closed <= _MOST_CLOSED_NAMED):
            marker, taken = _with_name(marker, taken, size)
        markers.append(marker)
    return Landmarks(width, float(size[1]), markers, bar, f"{length:,g} km")


def _apart(origins: np.ndarray, radii: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Push overlapping discs away from each other, within the map."""
    turn = 2.4 * np.arange(len(origins))  # the golden angle parts those at one place evenly
    centres = origins + 1e-3 * np.c_[np.cos(turn), np.sin(turn)]
    for _ in range(min(300, 50_000 // len(radii)) if len(radii) else 0):
        centres = centres.clip(radii[:, None] + 1, size - radii[:, None] - 1)
        i, k = KDTree(centres).query_pairs(2.2 * radii.max(), output_type="ndarray").T
        apart = centres[i] - centres[k]
        distance = np.hypot(*apart.T)
        overlap = (1.1 * (radii[i] + radii[k]) - distance).clip(min=0)
        if not (overlap > 0.05 * radii[i]).any():
            break
        crowd = np.bincount(np.r_[i, k], np.tile(overlap > 0, 2), len(radii)).clip(min=1)
        push = 0.55 * apart * (overlap / distance.clip(min=1e-9))[:, None]
        np.add.at(centres, i, push / np.sqrt(crowd[i, None]))
        np.add.at(centres, k, -push / np.sqrt(crowd[k, None]))
    return centres


def _with_name(
    marker: Marker, taken: Float[np.ndarray, "boxes 4"], size: np.ndarray
) -> tuple[Marker, np.ndarray]:
    """Put the name on the first side where it covers nothing. A box is its two corners."""
    name = "".join(c if c.isprintable() else " " for c in marker.site.name)
    lines = textwrap.wrap(name, 20, max_lines=3, placeholder="…")
    widest = max((sum(map(_width, line)) for line in lines), default=0)
    half = np.array([FONT * widest, LEADING * len(lines)]) / 2
    is_own = ((taken[:, :2] < marker.centre) & (taken[:, 2:] > marker.centre)).all(axis=1)
    others = taken[~is_own]
    # A name that keeps clear of the other markers is not taken for theirs.
    for clearance, side in itertools.product((8, 0), np.array(_SIDES)):
        corner = marker.centre + side * (marker.radius + 2.5)
        middle = corner + side * half
        low, high = middle - half, middle + half
        covers = (
            ((low - clearance < others[:, 2:]) & (high + clearance > others[:, :2]))
            .all(axis=1)
            .any()
        )
        if not covers and (low >= 0).all() and (high <= size).all():
            named = marker._replace(lines=lines, anchor=(corner[0], middle[1]), side=int(side[0]))
            return named, np.vstack([taken, [*low - 2, *high + 2]])
    return marker, taken


def _width(letter: str) -> float:
    """In ems, and on the wide side, since the reader's font is unknown."""
    if unicodedata.east_asian_width(letter) in "WF" or letter in "MWmw@":
        return 1.0
    return 0.36 if letter in " .,'-ijlftrI" else 0.72 if letter.isupper() else 0.63
