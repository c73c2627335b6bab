"""A config at one point of its sweep: what is solved there, and what its row records."""

import functools
from collections.abc import Collection

import jax.numpy as jnp
import numpy as np

from stjax.analysis import host
from stjax.analysis.structure import travel_by_type
from stjax.design.allocate import Allocation
from stjax.io.errors import InputError
from stjax.io.sections import DATASET_PREFIX
from stjax.model.spatial import Distance
from stjax.solvers.solution import Solution
from stjax.study.config_file import with_values
from stjax.study.results.tables import ratio
from stjax.study.study import PosedStudy, Study, changed_inputs, pose_study
from stjax.sweeps.cases import Case
from stjax.sweeps.decisions import Answer
from stjax.sweeps.metrics import Metrics, measure_of
from stjax.sweeps.points import Point
from stjax.sweeps.rows import StopSweep
from stjax.sweeps.table import Row, columns_by

NOTES = "_notes"
"""The key in a row for the notes that only its own study has."""


def case_at(
    point: Point, base: Study, swept_files: Collection[str], metrics: Metrics | None
) -> Case:
    """The study with the point's values set. `swept_files` has the digests of those files."""
    study = _study_at(point, base, swept_files)
    cost = study.problem.spatial_cost
    if "spatial_cost.power" in point and isinstance(cost, Distance):
        power = jnp.asarray(study.config.spatial_cost.power)  # as a Python number it is compiled in
        cost = Distance(cost.points, cost.stations, power=power, scale=cost.scale)
        study = study.replace(problem=study.problem.replace(spatial_cost=cost))

    steps = (_by_type_and_station, *(feature.measure for feature in study.features))
    functions = [functools.partial(step, study) for step in steps] + [metrics] * bool(metrics)
    scenarios = study.uncertainty and study.uncertainty.scenarios
    measures = (measure_of(function, scenarios) for function in functions if function)
    own = functools.partial(_particulars, study, base)
    return Case(study.problem, study.decision, study.settings, (own, *measures))


def _study_at(point: Point, base: Study, swept_files: Collection[str]) -> PosedStudy:
    """Stops the sweep if the files have changed."""
    config = with_values(base.config.model_copy(update={"sweep": None}), point)
    try:
        study = pose_study(config)
    except (InputError, OSError):
        # The fault may lie in a file that has gone or is half saved, rather than in the point.
        try:
            _stop_for(changed_inputs(base.inputs, pose_study(base.config).inputs))
        except (InputError, OSError) as error:
            raise StopSweep(f"The input can no longer be read. {error}") from None
        raise
    prepared = any(str(value).startswith(DATASET_PREFIX) for value in point.values())
    if config.dataset != base.config.dataset or prepared:  # a seed is meant to bring other files
        return study
    known = {*base.inputs.values(), *swept_files}
    strange = [name for name, digest in study.inputs.items() if digest not in known]
    _stop_for(strange if swept_files else changed_inputs(base.inputs, study.inputs))
    return study


def _stop_for(changed: list[str]) -> None:
    if changed:
        raise StopSweep(f"{changed[0]} changed while the sweep was running.")


def _particulars(study: Study, base: Study, answer: Answer) -> Row:
    """What a budget bought, and where the study differs from the sweep's own."""
    row: Row = {}
    if study.config.budget is not None and isinstance(answer, Allocation):
        row |= columns_by("station", study.station_ids, {"scale": answer.scale})
    if study.station_ids != base.station_ids:
        row["station_ids"] = list(study.station_ids)
    if notes := [note for note in study.notes if note not in base.notes]:
        row[NOTES] = notes
    return row


def _by_type_and_station(study: PosedStudy, solution: Solution) -> Row:
    """The figures of a run's `types.csv` and `stations.csv`, which count standing bookings."""
    problem, travel = solution.problem, travel_by_type(solution)
    demand, capacity, schedule = (
        np.array(array, float) for array in (problem.demand, problem.capacity, solution.schedule)
    )
    if (standing := study.standing) is not None:
        kept, weight = standing.kept, host.by_type(problem, problem.travel_weight)
        demand, capacity = demand + standing.at_points + standing.held, capacity + standing.places
        np.add.at(schedule, (kept.station, kept.type, kept.period), kept.people)
        np.add.at(travel, kept.type, standing.travel * weight[kept.type])
    served, used = schedule.sum((0, 2)), host.durations(problem) @ schedule
    delay = (host.payable(problem.temporal_cost) * schedule).sum((0, 2))
    types = {
        "demand": demand.sum(0),
        "served": served,
        "coverage": ratio(served, demand.sum(0)),
        "spatial_cost_per_head": ratio(travel, served),
        "temporal_cost_per_head": ratio(delay, served),
    }
    stations = {
        "capacity": capacity.sum(1),
        "served": schedule.sum((1, 2)),
        "used_share": ratio(used.sum(1), capacity.sum(1)),
    }
    by_type = columns_by("type", study.type_ids, types)
    return by_type | columns_by("station", study.station_ids, stations)
