"""The look shared by every figure: fonts, colours and the handling of user text."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib as mpl
import numpy as np
from jaxtyping import Float
from matplotlib import font_manager, rcsetup
from matplotlib.colors import to_hex
from scipy.spatial import KDTree

INK = "#222222"
UNSERVED = "#dddddd"
SEQUENTIAL = "viridis"

# Both palettes stay distinct under the common kinds of colour blindness: Okabe and Ito's
# for types, Paul Tol's "light" for stations, on which dark labels and borders stay legible.
_TYPES = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442")
_STATIONS = ("#77aadd", "#ee8866", "#eedd88", "#44bb99", "#ffaabb", "#99ddff", "#aaaa00", "#bbcc33")
_NEIGHBOURS = 64  # stations whose colours a station avoids; farther ones seldom border on it
_FALLBACK_FONTS = (
    "Noto Sans CJK SC",
    "Noto Sans CJK JP",
    "Microsoft YaHei",
    "PingFang SC",
    "Arial Unicode MS",
)


@contextmanager
def house_style() -> Iterator[None]:
    """Draw and save figures inside this block; matplotlib's settings are restored after it."""
    installed = set(font_manager.get_font_names())
    settings = {
        "font.family": ["DejaVu Sans", *(name for name in _FALLBACK_FONTS if name in installed)],
        "font.size": 9,
        "axes.titlesize": 10,
        "axes.titlelocation": "left",
        "axes.titley": 1.0,  # a fixed place spares a search among the labels
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.edgecolor": "#666666",
        "axes.linewidth": 0.7,
        "axes.prop_cycle": rcsetup.cycler(color=_TYPES),
        "legend.frameon": False,
        "image.cmap": SEQUENTIAL,
        "savefig.dpi": 160,
        "savefig.facecolor": "white",
        "text.usetex": False,
        "text.parse_math": True,
    }
    with mpl.rc_context(settings), warnings.catch_warnings():  # pyright: ignore[reportArgumentType]
        # A name in a script with no installed font is drawn as boxes; tables keep it intact.
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not")
        yield


def plain(text: object, *, width: int = 60) -> str:
    """Text from a user's file as a one-line label, with no mathtext and at most `width` long."""
    label = " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
    if len(label) > width:
        label = label[: width - 1] + "…"
    # Legends drop labels that start with an underscore.
    return (" " if label.startswith("_") else "") + label.replace("$", r"\$")


def type_colours(count: int) -> list[str]:
    """One colour per type, the same in every figure."""
    if count <= len(_TYPES):
        return list(_TYPES[:count])
    return [to_hex(tuple(c)) for c in mpl.colormaps[SEQUENTIAL](np.linspace(0, 1, count))]


def station_colours(stations: int | Float[np.ndarray, "stations dimensions"]) -> list[str]:
    """One colour per station, from their count or their positions.

    Colours repeat beyond eight stations. Given positions, each station takes the colour
    whose nearest use is farthest away, so that neighbouring service areas differ.
    """
    if isinstance(stations, int):
        return [_STATIONS[i % len(_STATIONS)] for i in range(stations)]
    positions = np.asarray(stations, float)
    found = KDTree(positions).query(positions, min(len(positions), _NEIGHBOURS))
    distances, neighbours = (np.reshape(each, (len(positions), -1)) for each in found)
    chosen = np.full(len(positions), len(_STATIONS))  # past the palette until a station has one
    for i, (distance, near) in enumerate(zip(distances, neighbours, strict=True)):
        nearest_use = np.full(len(_STATIONS) + 1, np.inf)
        np.minimum.at(nearest_use, chosen[near], distance)
        chosen[i] = nearest_use[:-1].argmax()
    return [_STATIONS[k] for k in chosen]
