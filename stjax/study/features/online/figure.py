"""Each policy's loss with its interval, and each type's wait and refusals under it."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from stjax.report.figures import ABOVE, BELOW, Painter, place_axes, widest

_HEIGHT, _NAMES, _BETWEEN = 3.4, 1.9, 0.25  # inches


def draw(
    painter: Painter,
    names: Sequence[str],
    loss: Float[np.ndarray, "policies 3"],
    wait: Float[np.ndarray, "policies types"],
    refused: Float[np.ndarray, "policies types"],
    unit: str,
) -> Figure:
    """The columns of `loss` are its mean and the ends of its interval. Hindsight comes last."""
    figure, rows = painter.figure(10, _HEIGHT), np.arange(len(names))
    right = 9.95 - widest(painter.type_legend(figure, capacity=False, loc="center right"))
    edges = np.linspace(_NAMES, right, 4)
    lost, waiting, refusing = (
        place_axes(figure, edges[k], BELOW, edges[k + 1] - _BETWEEN, _HEIGHT - ABOVE)
        for k in range(3)
    )
    mean, low, high = 100 * loss[:-1].clip(min=0).T
    errors = np.nan_to_num([mean - low, high - mean]).clip(min=0)
    bars = lost.barh(rows[:-1], mean, 0.6, xerr=errors, color="#a9b5c7", ecolor="#33415c")
    lost.bar_label(bars, [f"{value:.2f}%" for value in mean], padding=3)
    lost.set(title="Welfare lost", xlabel="% of hindsight's")
    lost.set_xlim(0, max(1.35 * (mean + errors[1]).max(), 0.1))

    thickness = 0.8 / len(painter.type_colours)
    for ax, values in ((waiting, wait), (refusing, 100 * refused)):
        for j, colour in enumerate(painter.type_colours):
            ax.barh(rows - 0.4 + (j + 0.5) * thickness, values[:, j], thickness, color=colour)
        ax.set_xlim(0, max(1.05 * np.nan_to_num(values).max(), 1))
    waiting.set(title="Mean wait", xlabel=f"{unit.capitalize()}s")
    refusing.set(title="Refused", xlabel="% of the type's requests")
    if not (refused > 5e-5).any():
        refusing.text(0.5, 0.5, "Nobody", ha="center", va="center", transform=refusing.transAxes)
    for ax in (lost, waiting, refusing):
        ax.set(ylim=(len(names) - 0.5, -0.5), yticks=[])
    lost.set_yticks(rows, names)
    return figure
