"""The vaccination study: its maps, four of its schedules, and the table of policies."""

import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import stjax
from stjax.analysis import compare_policies
from stjax.io import load_study
from stjax.io.config import load_config
from stjax.io.study import Study
from stjax.report import maps, schedules
from stjax.report.style import UNSERVED, plain, station_colours, type_colours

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


def load(*, quick: bool) -> Study:
    return load_study(load_config(CONFIG, ["demand.spacing=2.0"] if quick else []))


def reproduce(study: Study) -> tuple[Figure, pd.DataFrame]:
    solution = stjax.solve(study.problem)
    return _draw(study, solution), _table(study, solution)


def side_by_side(table: pd.DataFrame) -> str:
    """The table as text, with the paper's figure in brackets after each of ours."""
    cells = {
        name: [f"{ours:.2f} ({paper:.2f})" for ours, paper in table[[name, f"paper_{name}"]].values]
        for name in COLUMNS
    }
    text = pd.DataFrame(cells, index=list(table["policy"])).to_string()
    return f"Per head served, with the paper's figures in brackets:\n{text}"


def _table(study: Study, solution: stjax.Solution) -> pd.DataFrame:
    rows = []
    for outcome in compare_policies(solution):
        costs = outcome.spatial_cost, outcome.temporal_cost, outcome.total_cost
        names = (
            *COLUMNS,
            *(f"uncovered_percent_{name}" for name in study.type_ids),
            *(f"paper_{name}" for name in COLUMNS),
        )
        uncovered = 100 * outcome.uncovered_share, *(100 * outcome.uncovered_by_type)
        values = np.round([*costs, *uncovered, *PUBLISHED[outcome.policy]], 4)
        rows.append({"policy": outcome.policy, **dict(zip(names, values, strict=True))})
    return pd.DataFrame(rows)


def _draw(study: Study, solution: stjax.Solution) -> Figure:
    assert study.point_xy is not None and study.station_xy is not None
    assert study.area_shapes is not None and study.period_dates is not None
    basemap = maps.Basemap(
        points=study.point_xy,
        stations=study.station_xy,
        spacing=study.spacing,
        outlines=list(study.area_shapes),
    )
    by_station, by_type = station_colours(study.station_xy), type_colours(len(study.type_ids))
    figure = Figure((9, 12.4), layout="constrained")
    upper, lower, foot = figure.subfigures(3, 1, height_ratios=(7.3, 4.6, 0.5))

    cells = np.asarray(solution.cells())
    youngest_first = reversed(range(len(study.type_ids)))
    for ax, letter, j in zip(upper.subplots(2, 2).flat, "abcd", youngest_first, strict=True):
        maps.draw_service_map(ax, basemap, cells[:, j], by_station)
        ax.set_title(f"({letter}) {study.type_names[j]}")
    sites = [
        Patch(color=colour, label=f"{i}. {plain(name, width=46)}")
        for i, (name, colour) in enumerate(zip(study.station_names, by_station, strict=True), 1)
    ]
    upper.legend(handles=sites, loc="outside lower center", ncols=3, fontsize=7)

    edges = np.array(study.period_dates, "datetime64[s]")
    schedule, capacity = np.asarray(solution.schedule), np.asarray(study.problem.capacity)
    for ax, letter, site in zip(lower.subplots(2, 2).flat, "efgh", SITES, strict=True):
        i = next(i for i, name in enumerate(study.station_names) if site in name)
        unused = np.maximum(capacity[i] - schedule[i].sum(0), 0)
        stack = np.vstack([schedule[i], unused])
        schedules.draw_schedule(ax, edges, stack, capacity[i], [*by_type, UNSERVED])
        ax.set(xlabel="Date", ylabel="First doses per day")
        ax.set_title(f"({letter}) {i + 1}. {plain(study.station_names[i], width=46)}")
    handles = schedules.schedule_legend([*study.type_names, "Unused"], [*by_type, UNSERVED])
    lower.legend(handles=handles, loc="outside lower center", ncols=6)

    credits = "\n".join(textwrap.fill(credit, 190) for credit in study.credits)
    foot.text(0.01, 0.5, credits, size=6, va="center")
    figure.suptitle("Toronto: service regions by age, and the schedules of four clinics")
    return figure
