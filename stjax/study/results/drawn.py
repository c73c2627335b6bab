"""A plan as its maps and figures show it."""

import dataclasses

import numpy as np

from stjax.analysis import host
from stjax.plot.landmarks import Site
from stjax.plot.style import station_colours
from stjax.report.maps import frame_of
from stjax.report.scene import Scene
from stjax.study.feature import Assessment
from stjax.study.inputs.layers import Layers
from stjax.study.results.map import basemap_of
from stjax.study.results.solved import SolvedStudy


def each_place_once(plan: SolvedStudy) -> SolvedStudy:
    """The plan with its layers of points merged. They then no longer match `plan.solution`."""
    study, flows, layers = plan.study, plan.catchments, len(Layers.of(plan.study.config))
    shape = (layers, len(plan.demand) // layers, -1)
    first = {
        name: values[: shape[1]]
        for name in ("area_of_point", "point_xy", "point_lonlat")
        if (values := getattr(study, name)) is not None
    }
    return dataclasses.replace(
        plan,
        study=study.replace(**first),
        demand=plan.demand.reshape(shape).sum(0),
        catchments=flows._replace(
            served_at_point=flows.served_at_point.reshape(shape).sum(0),
            station_of_point=flows.station_of_point.reshape(shape).max(0),  # -2 is for no demand
        ),
    )


def scene_of(plan: SolvedStudy, found: Assessment) -> Scene:
    """The scene of a plan that has `each_place_once`."""
    study, config, shown = plan.study, plan.study.config, plan.shown
    dates, problem = study.period_dates, plan.solution.problem
    station = plan.catchments.station_of_point
    station = np.where(station < 0, station, np.searchsorted(shown, station))
    frame, sites = None, ()
    if (basemap := basemap_of(study)) is not None:
        frame, sites = frame_of(basemap), _sites(plan, station, found)
        basemap["stations"] = basemap["stations"][shown]
    return Scene(
        synthetic=study.synthetic,
        mass_unit=config.units.mass,
        cost_unit=config.units.cost,
        period_unit=config.time.unit if config.time.step == 1 else "period",
        time_label="Date" if dates else f"Time ({config.time.unit}s)",
        edges=np.array(dates, "datetime64[s]") if dates else study.period_edges,
        type_ids=study.type_ids,
        type_names=study.type_names,
        station_ids=tuple(study.station_ids[i] for i in shown),
        station_labels=tuple(f"{k}. {study.station_names[i]}" for k, i in enumerate(shown, 1)),
        basemap=basemap,
        frame=frame,
        sites=sites,
        station_of_point=station,
        demand=plan.demand.sum(1),
        unserved=plan.unserved.sum(1),
        schedule=host.visits(problem, plan.schedule[shown]) + plan.later_visits[shown],
        duration=None if problem.duration is None else host.durations(problem)[:, None],
        capacity=plan.capacity[shown],
        value=np.asarray(plan.marginal.capacity)[shown],
        value_by_station=np.asarray(plan.marginal.capacity_by_station)[shown],
        value_by_period=np.asarray(plan.marginal.capacity_by_period),
        further=tuple(found.pictures),
    )


def _sites(plan: SolvedStudy, cells: np.ndarray, found: Assessment) -> tuple[Site, ...]:
    """The stations that are shown, and then the others. A feature may name `new_stations`."""
    xy, names, new = (
        plan.study.station_xy,
        plan.study.station_names,
        found.variables.get("new_stations", ()),
    )
    assert xy is not None
    colours = station_colours(xy[plan.shown], plan.study.point_xy, cells)
    return (
        *(
            Site(xy[i], names[i], colour, "new" if i in new else "open")
            for i, colour in zip(plan.shown, colours, strict=True)
        ),
        *(Site(xy[i], names[i], role="closed") for i in np.setdiff1d(range(len(xy)), plan.shown)),
    )
