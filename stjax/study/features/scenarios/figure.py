"""The distributions of welfare and of unserved demand."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from stjax.plot.style import UNSERVED, plain
from stjax.report.figures import ABOVE, BELOW, LEFT, Painter, place_axes


def draw(painter: Painter, samples: Mapping[str, Float[np.ndarray, "3 demands"]]) -> Figure:
    """The rows of a sample are its weights, its welfare and its unserved demand."""
    scene, figure = painter.scene, painter.figure(5.4, 5.4)
    panels = {"welfare": painter.cost, "unserved demand": plain(scene.mass_unit)}
    for k, (quantity, unit) in enumerate(panels.items()):
        ax = place_axes(figure, LEFT, 2.7 * k + BELOW, 5.2, 2.7 * (k + 1) - ABOVE)
        for (name, sample), style in zip(samples.items(), ("-", "--"), strict=False):
            weights, x = sample[[0, k + 1]][:, np.argsort(sample[k + 1])]
            ax.step([x[0], *x], [0, *100 * weights.cumsum()], style, where="post", label=name)
        if k:  # the solver's traces must not fill the axis
            right = max(ax.get_xlim()[1], 0.01 * scene.demand.sum()) or 1.0
            ax.set_xlim(-0.03 * right, right)
        ax.xaxis.set_major_locator(MaxNLocator(5))
        if max(map(abs, ax.get_xlim())) >= 1e5:
            ax.xaxis.set_major_formatter(EngFormatter(sep=""))
        ax.set(title=f"The spread of {quantity}", xlabel=f"{quantity.capitalize()} ({unit})")
        ax.set(ylabel="Chance of this or less (%)", ylim=(0, 103))
        ax.grid(color=UNSERVED, linewidth=0.5)
    if len(samples) > 1:
        figure.axes[0].legend(loc="lower right")
    return figure
