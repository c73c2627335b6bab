"""The map of mean travel or waiting."""

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from stjax.plot.style import plain
from stjax.report.figures import Painter


def draw(painter: Painter, kind: str, unit: str, values: Float[np.ndarray, " points"]) -> Figure:
    # A few remote areas must not take up the whole scale.
    top = float(np.nanquantile(values, 0.99, method="higher"))
    limits = min(float(np.nanmin(values)), 0.0), top if top > 0 else 1.0
    title = f"Mean {kind} of those served, by area"
    if np.isnan(values[painter.scene.demand > 0]).any():
        title += " (blank where nobody is)"
    return painter.value_map(values, limits, title, f"{kind.capitalize()} ({plain(unit)})")
