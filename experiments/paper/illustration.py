"""Two stations and three types, with space and time both partitioned.

The paper gives no numbers for this figure, so these are synthetic and of our own choosing.
"""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import stjax
from experiments.paper.schedules import draw_schedule, schedule_legend
from stjax import build
from stjax.plot import maps
from stjax.plot.style import UNSERVED, station_colours, type_colours

SITES = np.array([[2.5, 4.5], [7.5, 5.5]])  # km
CENTRES = np.array([[3.0, 7.0], [5.0, 3.0], [7.0, 6.5]])  # of each type's demand, km
PEOPLE = np.array([300.0, 400.0, 350.0])
PREFERRED = (2.5, 5.0, 7.5)  # hours
EARLY, LATE = (0.8, 1.2, 0.6), (1.6, 0.7, 1.2)  # km of travel that an hour is worth
REWARD = 6.0


def draw(*, quick: bool) -> Figure:
    side, periods = (16, 30) if quick else (200, 500)
    axis = (np.arange(side) + 0.5) * 10 / side
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    density = np.exp(-((points[:, None] - CENTRES) ** 2).sum(-1) / (2 * 2.5**2))
    demand = PEOPLE * density / density.sum(0)
    edges = np.linspace(0, 10, periods + 1)
    times = (edges[:-1] + edges[1:]) / 2
    rate = np.stack([45 + 45 * np.sin(np.pi * times / 10), 55 + 20 * np.cos(np.pi * times / 5)])
    problem = stjax.Problem(
        demand=demand,
        capacity=rate * np.diff(edges),
        spatial_cost=stjax.Distance(points, SITES),
        temporal_cost=build.linear_cost(times, 1.0, early=EARLY, late=LATE, preferred=PREFERRED),
        reward=REWARD,
    )
    solution = stjax.solve(problem)

    figure = Figure((7.2, 10), layout="constrained")
    top, upper, lower, bottom = figure.subfigures(4, 1, height_ratios=(1.6, 2.85, 2.6, 2.2))
    names = [f"Type {j + 1}" for j in range(3)]
    by_type, by_station = type_colours(3), station_colours(2)
    basemap = maps.Basemap(points=points, stations=SITES, spacing=10 / side)

    ax = top.subplots()
    for cost, name, colour in zip(np.asarray(problem.temporal_cost), names, by_type, strict=True):
        ax.plot(times, cost, color=colour, label=name)
    ax.set(xlim=(0, 10), ylim=(0, None), xlabel="Time (hours)", ylabel="Cost (km of travel)")
    ax.set_title("(a) Temporal costs")
    ax.legend(loc="upper left", ncols=3)

    per_km2 = demand * (side / 10) ** 2
    axes = upper.subplots(1, 3)
    for ax, letter, name, values in zip(axes, "bcd", names, per_km2.T, strict=True):
        scale = maps.draw_value_map(ax, basemap, values, limits=(0, per_km2.max()))
        maps.draw_stations(ax, SITES, by_station)
        ax.set_title(f"({letter}) {name}: demand")
        ax.label_outer()
        if ax is axes[-1]:
            upper.colorbar(scale, ax=axes, label="People per km²", location="bottom", shrink=0.4)

    cells = np.asarray(solution.cells()).T
    for ax, letter, name, cell in zip(lower.subplots(1, 3), "efg", names, cells, strict=True):
        maps.draw_service_map(ax, basemap, cell, by_station)
        ax.set_title(f"({letter}) {name}: regions")
        ax.label_outer()
    regions = zip(["Station 1", "Station 2", "Unserved"], [*by_station, UNSERVED], strict=True)
    handles = [Patch(color=colour, label=name) for name, colour in regions]
    lower.legend(handles=handles, loc="outside lower center", ncols=3)

    served = np.asarray(solution.schedule) / np.diff(edges)
    for i, (ax, letter) in enumerate(zip(bottom.subplots(1, 2), "hi", strict=True)):
        draw_schedule(ax, edges, served[i], rate[i])
        ax.set(ylim=(0, 1.06 * rate.max()), xlabel="Time (hours)", ylabel="People per hour")
        ax.set_title(f"({letter}) Station {i + 1}: schedule")
    bottom.legend(handles=schedule_legend(names), loc="outside lower center", ncols=5)
    figure.suptitle("Spatiotemporal matching on synthetic data")
    return figure
