"""The bars of each policy's cost and coverage."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from stjax.report.figures import ABOVE, BELOW, Painter, place_axes, widest


def draw(
    painter: Painter,
    names: Sequence[str],
    costs: Float[np.ndarray, "policies 2"],
    uncovered: Float[np.ndarray, "policies types"],
) -> Figure:
    figure, (travel, delay) = painter.figure(10, 3), costs.T
    right = 9.75 - widest(painter.type_legend(figure, capacity=False, loc="center right"))
    middle = 2.1 + 0.6 * (right - 2.1)
    cost = place_axes(figure, 2.1, BELOW, middle - 0.1, 3 - ABOVE)
    cost.barh(names, travel, color="#33415c", label="Spatial")
    bars = cost.barh(names, delay, left=travel, color="#a9b5c7", label="Temporal")
    cost.bar_label(bars, [f"{total:.4g}" for total in travel + delay], padding=3)
    cost.set(xlabel=f"Cost per head served ({painter.cost})", xmargin=0.15)
    cost.invert_yaxis()
    cost.legend(ncols=2, loc="lower left", bbox_to_anchor=(0, 1), fontsize=7.5)
    unserved = place_axes(figure, middle + 0.1, BELOW, right, 3 - ABOVE)
    shares, rows = 100 * uncovered, np.arange(len(names))
    for j, colour in enumerate(painter.type_colours):
        unserved.barh(rows, shares[:, j], left=shares[:, :j].sum(1), color=colour)
    unserved.set(xlabel="Left unserved (% of all demand)", ylim=cost.get_ylim(), yticks=[])
    unserved.set_xlim(0, max(1.0, 1.05 * shares.sum(1).max()))
    return figure
