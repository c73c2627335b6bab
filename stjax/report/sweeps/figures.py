"""The figure of a topic: lines along a number, dots along words, or heat maps over two keys."""

import itertools
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from stjax.plot.style import INK, UNSERVED, plain, type_colours
from stjax.report.sweeps.topics import Caption, SweptKey, Topic

_MARKERS = "os^Dv<>"  # which tell lines apart in grey, and where they coincide
_MOST_LINES = len(_MARKERS)  # more values of a second key make a heat map
_MOST_COMBINATIONS = 6  # of further keys, up to which each has its own panels
_MOST_LABELS = 25

Spread = Float[np.ndarray, "3 rows"]


class _View(NamedTuple):
    """Some rows, to be drawn along one key with a line for each value of another."""

    title: str
    rows: Bool[np.ndarray, " rows"]
    along: SweptKey


def topic_figure(topic: Topic, caption: Caption, notes: Sequence[str]) -> Figure:
    """A panel for each of the topic's figures in each view. Call within `house_style`."""
    keys, notes = [key for key in topic.keys if len(key.labels) > 1], list(notes)
    if caption.side_by_side and len(keys) > 1:
        notes.append(f"varying {', '.join(key.name for key in keys)} together")
        keys = [_joined(keys)]
    keys.sort(key=lambda key: (key.numbers is None, -len(key.labels)))
    if topic.axis is not None:
        keys.insert(1, topic.axis)
    along, series = (keys or topic.keys)[0], keys[1] if len(keys) > 1 else None
    heat = series is not None and len(series.labels) > _MOST_LINES
    views = list(_views(along, keys[2:]))
    panels = {name: each for name, each in topic.figures.items() if name not in topic.only_tabled}

    count = len(panels)
    columns = 2 if count == 4 and len(views) == 1 else count if count <= 4 else 3
    shape = math.ceil(count / columns), columns
    width = (4.2 if columns < 3 else 3.3) * columns + 0.8 + 1.2 * (series is not None and not heat)
    figure = Figure(figsize=(width, 2.8 * shape[0] * len(views) + 0.7), layout="constrained")
    heading = [caption.title, *textwrap.wrap("; ".join(notes), letters := int(12 * width))[:3]]
    heading = [plain(line, width=letters) for line in heading]
    figure.suptitle("\n".join(heading), x=0.01, ha="left", fontsize=10)
    for view, part in zip(views, figure.subfigures(len(views), squeeze=False).flat, strict=True):
        if view.title:
            part.suptitle(plain(view.title, width=110), x=0.01, ha="left", weight="bold", size=9)
        x, by = view.along.take(view.rows), series and series.take(view.rows)
        for number, (name, spread) in enumerate(panels.items()):
            ax = part.add_subplot(*shape, number + 1)
            draw = _draw_heat_map if heat else _draw_dots if x.numbers is None else _draw_lines
            draw(ax, x, by, spread[:, view.rows], topic.failed[view.rows])
            ax.set_title(plain(name, width=38 if columns > 2 else 50), fontsize=9)
            if number % columns and (heat or x.numbers is None):
                ax.set(ylabel="", yticklabels=[])
        if series is not None and not heat:
            entries = part.axes[0].get_legend_handles_labels()
            part.legend(*entries, title=plain(series.name, width=30), loc="outside right center")
    return figure


def _joined(keys: Sequence[SweptKey]) -> SweptKey:
    """One key for several that vary together: the first, if it tells their combinations apart."""
    labels = zip(*([key.labels[level] for level in key.level] for key in keys), strict=True)
    joined = SweptKey.of(", ".join(key.name for key in keys), np.array([*map(", ".join, labels)]))
    return keys[0] if len(joined.labels) == len(keys[0].labels) else joined


def _views(along: SweptKey, rest: Sequence[SweptKey]) -> Iterator[_View]:
    """A view for each combination of the further keys or, of too many, a view along each key."""

    def view(along: SweptKey, held: Sequence[tuple[SweptKey, int]]) -> _View:
        title = ", ".join(f"{key.name} = {key.labels[level]}" for key, level in held)
        rows = np.all([along.level >= 0, *(key.level == level for key, level in held)], axis=0)
        return _View(title, rows, along)

    if math.prod(len(key.labels) for key in rest) <= _MOST_COMBINATIONS:
        for levels in itertools.product(*(range(len(key.labels)) for key in rest)):
            yield view(along, list(zip(rest, levels, strict=True)))
    else:
        for free in (keys := (along, *rest)):
            yield view(free, [(key, len(key.labels) // 2) for key in keys if key is not free])


def _series(x: SweptKey, by: SweptKey | None) -> Iterator[tuple[np.ndarray, dict]]:
    """The rows of each line in order, and its style."""
    labels, order = [""] if by is None else by.labels, np.argsort(x.level, kind="stable")
    for level, (label, colour) in enumerate(zip(labels, type_colours(len(labels)), strict=True)):
        rows = order if by is None else order[by.level[order] == level]
        yield rows, {"label": plain(label, width=32), "color": colour, "marker": _MARKERS[level]}


def _draw_lines(
    ax: Axes, x: SweptKey, by: SweptKey | None, spread: Spread, failed: np.ndarray
) -> None:
    values = np.asarray(x.numbers)
    for rows, style in _series(x, by):
        places, (mean, low, high) = values[x.level[rows]], spread[:, rows]
        ax.plot(places, mean, fillstyle="none", markersize=4.5 if len(rows) <= 40 else 1.5, **style)
        if np.isfinite(low).any():
            ax.fill_between(places, low, high, color=style["color"], alpha=0.18, linewidth=0)
    marks = values[x.level[failed]]
    ax.plot(marks, np.full(len(marks), 0.03), "x", color=INK, transform=ax.get_xaxis_transform())
    if values[0] > 0 and values[-1] >= 100 * values[0] and np.median(values) < values[-1] / 5:
        ax.set_xscale("log")
    else:
        _number_axis(ax.xaxis, integer=values.dtype.kind == "i")
    ax.set(xlabel=plain(x.name), ylim=_flat_limits(spread))
    _number_axis(ax.yaxis)
    ax.grid(color=UNSERVED, linewidth=0.5)


def _draw_dots(
    ax: Axes, x: SweptKey, by: SweptKey | None, spread: Spread, failed: np.ndarray
) -> None:
    """Words go down the side, where there is room for them."""
    series = list(_series(x, by))
    for number, (rows, style) in enumerate(series):
        places = x.level[rows] + 0.6 * ((number + 0.5) / len(series) - 0.5)
        mean, low, high = spread[:, rows]
        ax.plot(mean, places, linestyle="", markersize=4.5 if len(rows) <= 40 else 1.5, **style)
        if np.isfinite(low).any():
            height = min(0.4, 0.6 / len(series))
            ax.barh(places, high - low, height, low, color=style["color"], alpha=0.25)
    marks = x.level[failed]
    ax.plot(np.full(len(marks), 0.03), marks, "x", color=INK, transform=ax.get_yaxis_transform())
    ax.use_sticky_edges = False
    ax.set(ylabel=plain(x.name, width=40), ylim=(len(x.labels) - 0.5, -0.5))
    ax.set(xlim=_flat_limits(spread))
    _label_axis(ax.yaxis, x, _MOST_LABELS)
    _number_axis(ax.xaxis)
    ax.grid(color=UNSERVED, linewidth=0.5)


def _draw_heat_map(
    ax: Axes, x: SweptKey, by: SweptKey | None, spread: Spread, failed: np.ndarray
) -> None:
    """One equal cell for each point, however the values are spaced."""
    assert by is not None
    cells = np.full((len(by.labels), len(x.labels)), np.nan)
    cells[by.level, x.level] = spread[0]
    origin = "upper" if by.numbers is None else "lower"
    image = ax.imshow(cells, origin=origin, aspect="auto", interpolation="nearest")
    image.set_clim(*_flat_limits(spread[:1]))
    ax.plot(x.level[failed], by.level[failed], "x", color=INK, markersize=4)
    ax.set(xlabel=plain(x.name), ylabel=plain(by.name, width=40), facecolor=UNSERVED)
    _label_axis(ax.xaxis, x, 6)
    _label_axis(ax.yaxis, by, _MOST_LABELS if by.numbers is None else 6)
    if x.numbers is None:
        for label in ax.get_xticklabels():
            label.set(rotation=20, ha="right")
    _number_axis(ax.figure.colorbar(image, ax=ax).ax.yaxis)


def _label_axis(axis: Axis, key: SweptKey, most: int) -> None:
    ticks = range(0, len(key.labels), math.ceil(len(key.labels) / most))
    texts = key.labels if key.numbers is None else [f"{number:.3g}" for number in key.numbers]
    axis.set_ticks(ticks, [plain(texts[tick], width=32) for tick in ticks])
    axis.set_tick_params(labelsize=9 if len(ticks) <= 12 else 6)


def _number_axis(axis: Axis, *, integer: bool = False) -> None:
    """Few ticks, and no offset or power of ten, which would be written over a title."""
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10], integer=integer))
    if max(map(abs, axis.get_view_interval())) >= 1e5:
        axis.set_major_formatter(EngFormatter(sep=""))
    else:
        axis.set_major_formatter("{x:.6g}")


def _flat_limits(spread: np.ndarray) -> tuple[float, float] | tuple[None, None]:
    """Limits for values that are all but equal, whose noise would otherwise fill the panel."""
    known = spread[np.isfinite(spread)]
    if not known.size or np.ptp(known) >= 1e-4 * abs(known.max()):
        return None, None
    return known.min() - 0.05 * abs(known.min()), known.max() + 0.005 * abs(known.max())
