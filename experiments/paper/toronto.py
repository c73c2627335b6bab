"""The vaccination study: its maps, four of its schedules, and the table of policies."""

import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Patch

import stjax
from experiments.paper.schedules import draw_schedule, schedule_legend
from stjax.analysis import compare_policies
from stjax.io import Study, load_config, load_study
from stjax.plot import maps
from stjax.plot.style import plain, station_colours

CONFIG = Path(__file__).parents[2] / "configs" / "toronto.toml"
SITES = ("Metro Toronto Convention Centre", "Michael Garron", "Cloverdale Mall", "Centenary")

# The paper's table: spatial, temporal and total cost per head, and the percentage uncovered.
COLUMNS = ("spatial_cost", "temporal_cost", "total_cost", "uncovered_percent")
PUBLISHED = {
    "spatiotemporal": (2.99, 21.47, 24.46, 0.0),
    "capacity_priority": (2.79, 22.49, 25.28, 0.0),
    "capacity_random": (2.79, 31.48, 34.27, 0.0),
    "distance_priority": (2.46, 25.32, 27.78, 16.66),
    "distance_random": (2.46, 30.81, 33.27, 16.66),
}


def load() -> Study:
    return load_study(load_config(CONFIG))


def table(study: Study, solution: stjax.Solution) -> pd.DataFrame:
    """One row per policy, with the paper's figures in the last columns."""
    names = (
        *COLUMNS,
        *(f"uncovered_percent_{name}" for name in study.type_ids),
        *(f"paper_{name}" for name in COLUMNS),
    )
    rows = []
    for outcome in compare_policies(solution):
        costs = outcome.spatial_cost, outcome.temporal_cost, outcome.total_cost
        uncovered = 100 * outcome.uncovered_share, *(100 * outcome.uncovered_by_type)
        values = np.round([*costs, *uncovered, *PUBLISHED[outcome.policy]], 4)
        rows.append({"policy": outcome.policy, **dict(zip(names, values, strict=True))})
    return pd.DataFrame(rows)


def side_by_side(table: pd.DataFrame) -> str:
    """The table as text, with the paper's figure in brackets after each of ours."""
    cells = {
        name: [f"{ours:.2f} ({paper:.2f})" for ours, paper in table[[name, f"paper_{name}"]].values]
        for name in COLUMNS
    }
    text = pd.DataFrame(cells, index=list(table["policy"])).to_string()
    return f"Per head served, with the paper's figures in brackets:\n{text}"


def draw_maps(study: Study, solution: stjax.Solution) -> Figure:
    assert study.point_xy is not None and study.station_xy is not None
    assert study.area_shapes is not None
    basemap = maps.Basemap(
        points=study.point_xy,
        stations=study.station_xy,
        spacing=study.spacing,
        outlines=list(study.area_shapes),
    )
    colours, cells = station_colours(study.station_xy), np.asarray(solution.cells())
    body = _credited(study, "Toronto: service regions by age group", (11, 10.6))
    youngest_first = reversed(range(len(study.type_ids)))
    for ax, letter, j in zip(body.subplots(2, 2).flat, "abcd", youngest_first, strict=True):
        maps.draw_service_map(ax, basemap, cells[:, j], colours)
        ax.set_title(f"({letter}) {study.type_names[j]}")
        ax.label_outer()
    sites = [
        Patch(color=colour, label=f"{i}. {plain(name, width=46)}")
        for i, (name, colour) in enumerate(zip(study.station_names, colours, strict=True), 1)
    ]
    body.legend(handles=sites, loc="outside lower center", ncols=3, fontsize=8)
    return body.figure


def draw_schedules(study: Study, solution: stjax.Solution) -> Figure:
    body = _credited(study, "Toronto: the schedules of four clinics", (8, 5.6))
    edges = np.array(study.period_dates, "datetime64[s]")
    schedule, capacity = np.asarray(solution.schedule), np.asarray(study.problem.capacity)
    for ax, letter, site in zip(body.subplots(2, 2).flat, "abcd", SITES, strict=True):
        i = next(i for i, name in enumerate(study.station_names) if site in name)
        draw_schedule(ax, edges, schedule[i], capacity[i])
        ax.set(xlabel="Date", ylabel="First doses per day")
        ax.set_title(f"({letter}) {plain(study.station_names[i])} (site {i + 1})")
    body.legend(handles=schedule_legend(study.type_names), loc="outside lower center", ncols=6)
    return body.figure


def _credited(study: Study, title: str, size: tuple[float, float]) -> SubFigure:
    """The part to draw on, of a new figure that credits the data at its foot."""
    figure = Figure(size, layout="constrained")
    figure.suptitle(title)
    body, foot = figure.subfigures(2, 1, height_ratios=(size[1], 0.5))
    lines = (textwrap.fill(credit, round(21 * size[0])) for credit in study.credits)
    foot.text(0.01, 0.5, "\n".join(lines), size=6, va="center")
    return body
