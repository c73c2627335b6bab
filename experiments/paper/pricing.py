"""The envy-free price at one station, and the five slots that do the same job."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from stjax import theory
from stjax.plot.style import INK, type_colours

RATE, EARLY, LATE = 8.0, 2.0, 1.0
SENSITIVITY = (1.0, 0.7, 0.5)
VOLUME = (12.0, 15.0, 19.0)
HORIZON = (-3.0, 5.0)


def draw() -> Figure:
    solution = theory.solve_linear(
        demand=[VOLUME],
        spatial_cost=[[0.0]],
        reward=10.0,  # enough to serve everyone
        rate=RATE,
        sensitivity=SENSITIVITY,
        early=EARLY,
        late=LATE,
    )
    slots = solution.slots
    start, end, kind, price = (
        np.asarray(column[0]) for column in (slots.start, slots.end, slots.type, slots.price)
    )
    colours = type_colours(len(SENSITIVITY))
    figure = Figure((6.4, 3.6), layout="constrained")
    ax = figure.subplots()
    fills = [colours[j] for j in kind]
    ax.bar(start, price, end - start, align="edge", color=fills, alpha=0.25)
    ax.hlines(price, start, end, colors=fills, linewidth=2.5)
    for middle, height in zip((start + end) / 2, price, strict=True):
        ax.text(middle, 0.05, f"{height:.3f}", ha="center", size=8)

    # The price is linear between these times.
    times = np.sort([*HORIZON, 0.0, *start, end[-1]])
    lines = ax.plot(times, solution.price(times)[0], ":", color=INK, label="Continuous price")
    patches = [
        Patch(color=colour, label=f"Slots for type {j + 1} (sensitivity {SENSITIVITY[j]:g})")
        for j, colour in enumerate(colours)
    ]
    ax.legend(handles=[*lines, *patches])
    ax.set(
        xlim=HORIZON,
        ylim=(0, 2.85),
        xlabel="Service time less preferred time (time units)",
        ylabel="Price (cost units)",
        title="Envy-free prices at one station",
    )
    return figure
