"""A station's schedule as the paper draws it: types in colour, and unused capacity in grey."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from stjax.plot import schedules
from stjax.plot.style import UNSERVED, type_colours


def draw_schedule(ax: Axes, edges: np.ndarray, served: np.ndarray, capacity: np.ndarray) -> None:
    stack = np.vstack([served, np.maximum(capacity - served.sum(0), 0)])
    schedules.draw_schedule(ax, edges, stack, capacity, [*type_colours(len(served)), UNSERVED])


def schedule_legend(names: Sequence[str]) -> list[Artist]:
    return schedules.schedule_legend([*names, "Unused"], [*type_colours(len(names)), UNSERVED])
