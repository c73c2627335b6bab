"""A plan as maps show it."""

import dataclasses

from stjax.study.inputs.layers import Layers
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
