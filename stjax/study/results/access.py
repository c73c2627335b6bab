"""Travel and waiting of a solved study, in the units of its inputs."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stjax.analysis.access import access
from stjax.io.tables.timeline import Timeline
from stjax.solvers.solution import Solution
from stjax.study.inputs.costs import preferred_times, trip_lengths
from stjax.study.study import Study

Columns = dict[str, np.ndarray]


class AccessTables(NamedTuple):
    """The columns of `Access.table` for each way to divide the demand."""

    overall: dict[str, float]
    by_type: Columns
    by_area: Columns
    by_group: Columns | None
    """Its first column, `group`, has the names."""


def measure_access(
    study: Study, solution: Solution, demand: Float[np.ndarray, "areas types"]
) -> AccessTables:
    """Travel is in km or in the unit of the travel table. Waiting runs from a type's preferred
    time to the start of its period."""
    config, booked = study.config, None
    if (standing := study.standing) is not None:
        booked = (*standing.kept[:5], standing.travel / standing.kept.people)
    waiting = study.period_edges[:-1] - preferred_times(config, Timeline(config.time))[:, None]
    found = access(solution, areas=study.area_of_point, waiting=waiting.clip(min=0), booked=booked)
    length = trip_lengths(config.spatial_cost, found._journeys.length)
    journeys = found._journeys._replace(length=length, total=length * found._journeys.mass)
    found = dataclasses.replace(found, demand=demand, _journeys=journeys)

    def table(by: np.ndarray | None) -> Columns:
        within = config.access
        columns = found.table(by, travel_within=within.travel, waiting_within=within.waiting)
        if config.spatial_cost.scale == 0:  # costs of zero say nothing about the trips
            columns |= {k: v * np.nan for k, v in columns.items() if k.startswith("travel")}
        return columns

    by_group = None
    if study.area_groups is not None:
        names, members = np.unique(np.array(study.area_groups, object), return_inverse=True)
        by_group = {"group": names, **table(members)}
    overall = {name: float(column[0]) for name, column in table(np.zeros(1, int)).items()}
    return AccessTables(overall, table(None), table(np.arange(len(demand))), by_group)
