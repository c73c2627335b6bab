"""The bars of each policy's cost and coverage."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from stjax.report.figures import Painter, place_axes


def draw(
    painter: Painter,
    names: Sequence[str],
    costs: Float[np.ndarray, "policies 2"],
    uncovered: Float[np.ndarray, "policies types"],
) -> Figure:
    high = 0.27 * len(names)
    figure, (travel, delay) = painter.figure(5.9, 2 * high + 1.75), costs.T
    cost = place_axes(figure, 2.05, high + 1.45, 5.75, 2 * high + 1.45)
    cost.barh(names, travel, color="#33415c", label="Travel")
    bars = cost.barh(names, delay, left=travel, color="#a9b5c7", label="Waiting")
    cost.bar_label(bars, [f"{total:.4g}" for total in travel + delay], padding=3)
    cost.set(xlabel=f"Cost per head served ({painter.cost})", xmargin=0.15)
    cost.invert_yaxis()
    cost.legend(ncols=2, loc="lower left", bbox_to_anchor=(0, 1), fontsize=7.5)
    unserved, shares = place_axes(figure, 2.05, 0.85, 5.75, high + 0.85), 100 * uncovered
    for j, colour in enumerate(painter.type_colours):
        unserved.barh(names, shares[:, j], left=shares[:, :j].sum(1), color=colour)
    unserved.set(xlabel="Left unserved (% of all demand)", ylim=cost.get_ylim())
    unserved.set_xlim(0, max(1.0, 1.05 * shares.sum(1).max()))
    painter.type_legend(figure, capacity=False, ncols=4, loc="lower center", borderpad=0.2)
    return figure
