"""What a config's files say, before anything is solved."""

import numpy as np
import psutil

from stjax.io.errors import InputError
from stjax.model.problem import Problem
from stjax.model.sparse import SparseCost
from stjax.report.words import full
from stjax.runtime.memory import memory_needed
from stjax.study.config import Config
from stjax.study.feature import Review
from stjax.study.inputs.layers import Layers
from stjax.study.inputs.rules import by_type, given_rules
from stjax.study.running import precision_of
from stjax.study.study import PosedStudy, Study, pose_study


def check_study(config: Config) -> tuple[Study, Review]:
    """The study and what there is to say of it, or an error that lists its faults."""
    with precision_of(config):
        try:
            study = pose_study(config)
        except InputError as error:
            if len(error.faults) == 1:
                raise
            listed = (f"- {fault}" for fault in error.faults)
            raise InputError("The study has these faults:", *listed) from None
        review = Review(_facts(study), _totals(study.problem)[2])
        for feature in study.features:
            feature.review(study, review)
    review.cautions += _cautions(study, review.capacity)
    return study, review


def type_columns(study: Study) -> dict[str, np.ndarray]:
    """The figures of each type, by their headings."""
    demand = np.asarray(study.problem.demand).sum(axis=0, dtype=float)
    columns = {
        "Demand": demand,
        "Sensitivity": np.array([kind.sensitivity for kind in study.config.types.values()]),
        "Reward": np.broadcast_to(np.asarray(study.problem.reward), demand.shape),
    }
    for rule, given in given_rules(study.config).items():
        columns[rule.removeprefix("travel_").capitalize()] = given
    if (temporal := np.asarray(study.problem.temporal_cost)).ndim == 3:
        columns["Stations"] = np.isfinite(temporal).any(axis=2).sum(axis=0)
    return columns


def station_columns(study: Study) -> dict[str, np.ndarray]:
    """The figures of each station, by their headings."""
    capacity = np.asarray(study.problem.capacity, float)
    return {"Capacity": capacity.sum(axis=1), "Open periods": (capacity > 0).sum(axis=1)}


def _totals(problem: Problem) -> tuple[float, float, float]:
    """All demand, the capacity that it would take, and all capacity."""
    demand = np.asarray(problem.demand).sum(axis=0, dtype=float)
    needed = demand if problem.duration is None else demand * np.asarray(problem.duration)
    return demand.sum(), needed.sum(), np.asarray(problem.capacity).sum(dtype=float)


def _facts(study: PosedStudy) -> dict[str, str]:
    problem, config = study.problem, study.config
    points, types, stations, periods = problem.shape
    demand, needed, capacity = _totals(problem)
    cover = f", {capacity / needed:.1%} of demand" if needed else ""
    places = config.units.mass if problem.duration is None else "places"
    cost, tables = problem.spatial_cost, Layers.of(config).tables
    count = len({repr(spec) for _, spec in tables if spec is not None})
    tabulated = "a table" if count == 1 else f"{count} tables"
    grid = (
        f", as {points // len(tables):,} points {study.spacing:g} km apart" if study.spacing else ""
    )
    listed = f" of {len(cost.costs):,} pairs" if isinstance(cost, SparseCost) else ""
    work = study.decision.workload(problem)._replace(simplex="solver" in study.settings)
    memory = memory_needed(work)
    facts = {
        "Files": ", ".join(study.inputs) or "none",
        "Demand": f"{full(demand)} {config.units.mass}; types: {types:,}; "
        f"areas: {len(study.area_ids):,}{grid}",
        "Capacity": f"{full(capacity)} {places}{cover}; stations: {stations:,}",
        "Periods": f"{periods:,}, each {config.time.step:g} {config.time.unit}"
        f"{'s' * (config.time.step != 1)} long, "
        f"from {study.period_labels[0]} to {study.period_labels[-1]}",
        "Travel": f"from {tabulated}{listed}" if count else "straight-line distance in km",
        "Memory": f"about {memory / 2**30:.2f} GiB to solve; "
        f"{psutil.virtual_memory().available / 2**30:.1f} GiB is free",
    }
    if study.point_lonlat is not None and study.point_xy is not None:
        width, height = np.ptp(study.point_xy, axis=0)
        lons, lats = study.point_lonlat.T
        # The mean direction, since the plain mean of 179° and -179° is half a world away.
        lon, lat = np.angle(np.exp(1j * np.radians(lons)).sum(), deg=True), lats.mean()
        facts["Region"] = (
            f"{width:,.1f} by {height:,.1f} km, around latitude {lat:.3f}, longitude {lon:.3f}"
        )
    return facts


def _cautions(study: PosedStudy, capacity: float) -> list[str]:
    """Valid input that is unlikely to be what was meant."""
    problem, mass = study.problem, study.config.units.mass
    demand, needed, _ = _totals(problem)
    cautions = []
    if demand == 0:
        cautions.append(
            "There is no demand" + (" left to plan." if _totals(study.whole)[0] else ".")
        )
    if capacity < needed * (1 - 1e-6):
        fewest = (needed - capacity) / by_type(study.config, "duration").max()
        cautions.append(f"Capacity is short: at least {full(fewest)} {mass} go unserved.")
        if study.config.solver.precision == "float32" and study.config.reward == "serve_all":
            cautions.append(
                'With short capacity, the large reward of "serve_all" can stall a solve in '
                "float32. Give reward as a number, or use float64."
            )
    cheapest = np.atleast_2d(np.asarray(problem.temporal_cost).min(axis=-1)).min(axis=0)
    hopeless = np.asarray(problem.reward) <= cheapest
    for j in np.flatnonzero(hopeless):
        cautions.append(
            f"Type {study.type_ids[j]!r} goes unserved: in no period is its cost below its reward."
        )
    return cautions
