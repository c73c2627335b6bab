"""The look shared by every figure: fonts, colours and the handling of user text.

Matplotlib is imported where it is needed, since a page's own maps take only the colours.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.spatial import KDTree

INK = "#222222"
UNSERVED = "#dddddd"
SEQUENTIAL = "viridis"

# Okabe and Ito's palette for types, which stays distinct under the common kinds of colour
# blindness. For stations, Paul Tol's "light" with a violet, on which dark labels stay legible.
_TYPES = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442")
_STATIONS = ("#77aadd", "#ee8866", "#eedd88", "#44bb99", "#ffaabb", "#99ddff", "#bb99dd", "#bbcc33")
_NEIGHBOURS = 64  # stations whose colours a station avoids; farther ones seldom border on it
_SAMPLE = 20_000  # points from which the borders between stations are found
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
    import matplotlib as mpl
    from matplotlib import font_manager, rcsetup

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
    from matplotlib import colormaps
    from matplotlib.colors import to_hex

    return [to_hex(tuple(c)) for c in colormaps[SEQUENTIAL](np.linspace(0, 1, count))]


def station_colours(
    stations: int | Float[np.ndarray, "stations dimensions"],
    points: Float[np.ndarray, "points dimensions"] | None = None,
    cells: Int[np.ndarray, "points types"] | None = None,
) -> list[str]:
    """One colour per station, from their count or their positions.

    Colours repeat beyond eight stations. Given the station of each point and type in `cells`, a
    station avoids the colours of those whose service areas border on its own, for any type. Of
    the rest it takes the one whose nearest use is farthest away.
    """
    if isinstance(stations, int):
        return [_STATIONS[i % len(_STATIONS)] for i in range(stations)]
    positions, count = np.asarray(stations, float), len(stations)
    borders = sparse.csr_array((count, count))
    if points is not None and cells is not None and count > len(_STATIONS):
        borders = _borders(points, cells, count)
    distances, neighbours = _nearest(positions, _NEIGHBOURS)
    chosen = np.full(count, len(_STATIONS))  # past the palette until a station has one
    for i in np.argsort(-np.diff(borders.indptr), kind="stable"):
        row = slice(*borders.indptr[i : i + 2])
        clash = np.bincount(chosen[borders.indices[row]], borders.data[row], len(_STATIONS) + 1)
        nearest_use = np.full(len(_STATIONS) + 1, np.inf)
        np.minimum.at(nearest_use, chosen[neighbours[i]], distances[i])
        chosen[i] = np.lexsort((-nearest_use[:-1], clash[:-1]))[0]
    return [_STATIONS[k] for k in chosen]


def _borders(points: np.ndarray, cells: np.ndarray, count: int) -> sparse.csr_array:
    """For each two stations, how many pairs of adjacent points they part between them."""
    borders, step = sparse.csr_array((count, count)), -(-len(points) // _SAMPLE)
    for station in cells[::step].T:
        if (served := station >= 0).any():
            others = station[served][_nearest(points[::step][served], 9)[1]]
            own = np.broadcast_to(station[served, None], others.shape)
            pairs = own[own != others], others[own != others]
            borders += sparse.csr_array((np.ones(len(pairs[0])), pairs), (count, count))
    return sparse.csr_array(borders + borders.T)


def _nearest(places: np.ndarray, count: int) -> list[np.ndarray]:
    """The distances and the numbers of the places nearest to each, itself included."""
    found = KDTree(places).query(places, min(len(places), count))
    return [np.reshape(each, (len(places), -1)) for each in found]
