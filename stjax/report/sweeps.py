"""Figures of a sweep: lines along one value, or heat maps over two."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from stjax.plot.style import INK, UNSERVED, plain, type_colours
from stjax.sweeps.table import ANSWERED, CONVERGED, derivative_column

# Up to this many values of a second key are drawn as lines; more make a heat map.
_MOST_LINES = 5


class Caption(NamedTuple):
    """What a figure says about its sweep."""

    title: str
    keys: Sequence[str]
    side_by_side: bool = False
    synthetic: bool = False
    unit: str = "cost units"
    objective: str = "Welfare"


def sweep_figure(table: Mapping[str, np.ndarray], caption: Caption) -> Figure:
    """Welfare, coverage and the two costs per head. Call within `house_style`."""
    rows, unit = pd.DataFrame(table), caption.unit
    # Below this, what is served is the solver's trace, and its cost per head means nothing.
    served = rows["served"].where(rows["coverage"] > 1e-6)
    panels = {
        f"{caption.objective} ({unit})": rows["welfare"],
        "Coverage (% of demand)": 100 * rows["coverage"],
        f"Spatial cost per head ({unit})": rows["spatial_cost"] / served,
        f"Temporal cost per head ({unit})": rows["temporal_cost"] / served,
    }
    return _figure(rows, panels, caption)


def derivatives_figure(table: Mapping[str, np.ndarray], caption: Caption) -> Figure | None:
    """The derivative of welfare in each swept value, or None if there is none to show."""
    rows = pd.DataFrame(table)
    panels = {
        f"Welfare per unit of {key}": rows[column]
        for key in caption.keys
        if (column := derivative_column(key)) in table and np.isfinite(table[column]).any()
    }
    return _figure(rows, panels, caption) if panels else None


def _figure(rows: pd.DataFrame, panels: Mapping, caption: Caption) -> Figure:
    keys = [key for key in caption.keys if len(set(rows[key])) > 1] or [caption.keys[0]]
    title, failed = caption.title, ~rows["status"].isin(ANSWERED)
    notes = ["synthetic data"] * caption.synthetic
    if short := sum(~failed & (rows["status"] != CONVERGED)):
        notes.append(f"{short} of {len(rows)} searches stopped short of their tolerance")
    if caption.side_by_side and len(keys) > 1:
        notes.append(f"varying {', '.join(keys)} together")
        keys = keys[:1] if rows[keys[0]].is_unique else ["point"]
    keys.sort(key=lambda key: -len(set(rows[key])))
    for key in keys[2:]:
        values = np.unique(rows[key])
        rows = rows.loc[rows[key] == values[len(values) // 2]]
        notes.append(f"{key} = {values[len(values) // 2]:g}")
    if any(failed):
        notes.append(f"{failed.sum()} of {len(failed)} points failed, marked ×")

    columns = min(len(panels), 2)
    shape = math.ceil(len(panels) / columns), columns
    figure = Figure(figsize=(4.2 * columns + 0.8, 2.8 * shape[0] + 0.7), layout="constrained")
    heading = [plain(title, width=70), plain("; ".join(notes), width=55 * columns + 10)]
    figure.suptitle("\n".join(filter(None, heading)), x=0.01, ha="left", fontsize=10)
    heat = len(keys) > 1 and len(set(rows[keys[1]])) > _MOST_LINES
    for number, (label, values) in enumerate(panels.items(), 1):
        ax = figure.add_subplot(*shape, number)
        shown = rows.assign(value=values.where(~failed), failed=failed)
        (_draw_heat_map if heat else _draw_lines)(ax, shown, keys[:2])
        ax.set_title(plain(label))
        ax.set_xlabel(plain(keys[0]))
    if len(keys) > 1 and not heat:
        entries = figure.axes[0].get_legend_handles_labels()
        figure.legend(*entries, title=plain(keys[1], width=30), loc="outside right center")
    return figure


def _draw_lines(ax: Axes, rows: pd.DataFrame, keys: Sequence[str]) -> None:
    rows = rows.sort_values(keys[0])
    lines = list(rows.groupby(keys[1])) if len(keys) > 1 else [(0, rows)]
    for (level, line), colour in zip(lines, type_colours(len(lines)), strict=True):
        size = 3.5 if len(line) <= 40 else 1.5
        ax.plot(
            line[keys[0]], line["value"], "o-", color=colour, markersize=size, label=f"{level:g}"
        )
    failed = rows.loc[rows["failed"], keys[0]]
    ax.plot(failed, np.full(len(failed), 0.03), "x", color=INK, transform=ax.get_xaxis_transform())
    values = np.unique(rows[keys[0]])
    if values[0] > 0 and values[-1] >= 100 * values[0] and np.median(values) < values[-1] / 5:
        ax.set_xscale("log")
    elif values.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if (limits := _flat_limits(rows)) is not None:
        ax.set_ylim(*limits)
    ax.ticklabel_format(axis="y", useOffset=False)
    if max(map(abs, ax.get_ylim())) >= 1e6:  # or a power of ten would be written over the title
        ax.yaxis.set_major_formatter(EngFormatter(sep=""))
    ax.grid(color=UNSERVED, linewidth=0.5)


def _draw_heat_map(ax: Axes, rows: pd.DataFrame, keys: Sequence[str]) -> None:
    """One equal cell for each point, however the values are spaced."""
    (xs, across), (ys, up) = (np.unique(rows[key], return_inverse=True) for key in keys)
    cells = np.full((len(ys), len(xs)), np.nan)
    cells[up, across] = rows["value"]
    image = ax.imshow(cells, origin="lower", aspect="auto", interpolation="nearest")
    if (limits := _flat_limits(rows)) is not None:
        image.set_clim(*limits)
    ax.set_facecolor(UNSERVED)
    failed = rows["failed"].to_numpy()
    ax.plot(across[failed], up[failed], "x", color=INK, markersize=4)
    for axis, values in ((ax.xaxis, xs), (ax.yaxis, ys)):
        ticks = MaxNLocator(6, integer=True).tick_values(0, len(values) - 1)
        ticks = [int(tick) for tick in ticks if 0 <= tick < len(values)]
        axis.set_ticks(ticks, [f"{values[tick]:.3g}" for tick in ticks])
    ax.set_ylabel(plain(keys[1]))
    ax.figure.colorbar(image, ax=ax)


def _flat_limits(rows: pd.DataFrame) -> tuple[float, float] | None:
    """Limits for values that are all but equal, whose noise would otherwise fill the panel."""
    low, high = float(np.min(rows["value"])), float(np.max(rows["value"]))
    return (
        (low - 0.05 * abs(low), high + 0.05 * abs(high)) if high - low < 1e-4 * abs(high) else None
    )
