"""The tables of a result, in the user's own ids, names and dates."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from stjax.analysis import host
from stjax.analysis.areas import NEGLIGIBLE
from stjax.io.tables.ids import OUTSIDE
from stjax.study.booked import Booked
from stjax.study.results.risk import FULL
from stjax.study.results.solved import SolvedStudy
from stjax.study.study import Study

_NAMED = ("area", "type", "station")
_LARGEST_TRACE = 5e-4  # of one area's demand; a smaller share is shown as 0.0%


def result_tables(plan: SolvedStudy) -> dict[str, pd.DataFrame]:
    """Every table, by the stem of its file name. Programs rely on these names."""
    builders = {
        "bookings": _bookings,
        "stations": _stations,
        "types": _types,
        "slots": _slots,
        "unserved": _unserved,
        "flows": _flows,
        "schedule": _schedule,
        "prices": _prices,
        "catchments": _catchments,
        "sensitivities": _sensitivities,
        "access_by_type": lambda plan: _access(plan.study, "type", plan.access.by_type),
        "access_by_area": lambda plan: _access(plan.study, "area", plan.access.by_area),
    }
    if plan.access.by_group is not None:
        builders["access_by_group"] = lambda plan: pd.DataFrame(plan.access.by_group)
    if plan.study.standing is not None:
        builders["conflicts"] = _conflicts
    if plan.choice is not None:
        builders["candidates"] = _candidates
    if plan.risk is not None:
        builders |= {"scenarios": _scenarios, "scenario_stations": _scenario_stations}
        builders["scenario_types"] = _scenario_types
    if plan.policies:
        builders["policies"] = _policies
    return {stem: build(plan) for stem, build in builders.items()}


def ratio(part: ArrayLike, whole: ArrayLike) -> np.ndarray:
    """`part / whole`, and NaN (an empty cell) where `whole` is zero."""
    whole = np.asarray(whole, float)
    return np.asarray(part) / np.where(whole > 0, whole, np.nan)


def _table(study: Study, **columns: Any) -> pd.DataFrame:
    """Columns named after an axis hold indices, which become ids. Names are added at the end."""
    labels = {axis: getattr(study, f"{axis}_ids") for axis in _NAMED}
    labels["period"] = study.period_labels
    labels["scenario"] = study.uncertainty.names if study.uncertainty else ()
    table = {
        name: np.array(labels[name], object)[values] if name in labels else np.asarray(values)
        for name, values in columns.items()
    }
    for axis in columns:
        if axis in _NAMED:
            table[f"{axis}_name"] = np.array(getattr(study, f"{axis}_names"), object)[columns[axis]]
    return pd.DataFrame(table)


def _bookings(plan: SolvedStudy) -> pd.DataFrame:
    columns = ("area", "type", "station", "period", "count")
    new = _table(plan.study, **{name: getattr(plan.bookings, name) for name in columns})
    if (standing := plan.study.standing) is None:
        return new
    # Earlier bookings come first, so that they also keep their places first in the next plan.
    parts = {"past": standing.past, "standing": standing.kept}
    tables = [_earlier(plan.study, part).assign(status=name) for name, part in parts.items()]
    return pd.concat([*tables, new.assign(status="new")], ignore_index=True)


def _earlier(study: Study, booked: Booked) -> pd.DataFrame:
    """Bookings from `[booked]`. A station or a period outside the study is named as it was."""
    period = booked.period.clip(0, len(study.period_labels) - 1)
    where = {"area": booked.area, "type": booked.type, "station": booked.station, "period": period}
    table, known = _table(study, **where, count=booked.people), booked.station != OUTSIDE
    return table.assign(
        station=np.where(known, table["station"], booked.station_text),
        period=np.where(period == booked.period, table["period"], booked.period_text),
        station_name=np.where(known, table["station_name"], booked.station_text),
    )


def _conflicts(plan: SolvedStudy) -> pd.DataFrame:
    standing = plan.study.standing
    assert standing is not None
    table = _earlier(plan.study, standing.conflicts)
    return table.assign(reason=standing.reasons, row=standing.conflicts.row)


def _booked(plan: SolvedStudy, axis: str, count: int) -> dict[str, np.ndarray]:
    """The whole bookings of each station or type, and how many of them stood already."""
    new = np.bincount(getattr(plan.bookings, axis), plan.bookings.count, count).astype(int)
    if plan.study.standing is None:
        return {"booked": new}
    kept = plan.study.standing.kept
    standing = np.bincount(getattr(kept, axis), kept.people, count).astype(int)
    return {"booked": new + standing, "standing": standing}


def _access(study: Study, axis: str, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    return _table(study, **{axis: np.arange(len(columns["demand"]))}, **columns)


def _stations(plan: SolvedStudy) -> pd.DataFrame:
    capacity, served = plan.capacity.sum(1), plan.schedule.sum((1, 2))
    used = plan.used.sum(1)
    table = _table(
        plan.study,
        station=np.arange(len(capacity)),
        capacity=capacity,
        served=served,
        used_share=ratio(used, capacity),
        **_booked(plan, "station", len(capacity)),
        capacity_value=plan.marginal.capacity_by_station,
    )
    if plan.allocation:
        table["scale"] = np.asarray(plan.allocation.scale)
    return table.assign(used=used, **(plan.risk.by_station() if plan.risk else {}))


def _candidates(plan: SolvedStudy) -> pd.DataFrame:
    study, standing = plan.study, plan.study.standing
    assert plan.choice is not None
    capacity = standing.capacity if standing else np.asarray(study.problem.capacity, float)
    return _table(
        study,
        station=np.arange(len(capacity)),
        **plan.choice.columns(study),
        capacity=capacity.sum(1),
        served=plan.schedule.sum((1, 2)),
    )


def _scenarios(plan: SolvedStudy) -> pd.DataFrame:
    assert plan.risk is not None
    return _table(plan.study, scenario=np.arange(len(plan.risk.weights)), **plan.risk.by_scenario())


def _scenario_stations(plan: SolvedStudy) -> pd.DataFrame:
    risk = plan.risk
    assert risk is not None
    scenario, station = np.indices(risk.used.shape).reshape(2, -1)
    return _table(
        plan.study,
        scenario=scenario,
        station=station,
        capacity=risk.capacity[station],
        served=risk.outcomes.flow.sum(2).ravel(),
        used=risk.used.ravel(),
        used_share=risk.used_share.ravel(),
        full=risk.used_share.ravel() > FULL,
    )


def _scenario_types(plan: SolvedStudy) -> pd.DataFrame:
    assert plan.risk is not None and plan.study.uncertainty is not None
    demand = np.asarray(plan.study.uncertainty.scenarios.demand).sum(1, dtype=float).ravel()
    served = plan.risk.outcomes.flow.sum(1)
    scenario, kind = np.indices(served.shape).reshape(2, -1)
    return _table(
        plan.study,
        scenario=scenario,
        type=kind,
        demand=demand,
        served=served.ravel(),
        unserved=(demand - served.ravel()).clip(min=0),
    )


def _types(plan: SolvedStudy) -> pd.DataFrame:
    demand, served = plan.demand.sum(0), plan.schedule.sum((0, 2))
    problem, types = plan.solution.problem, len(demand)
    delay = (host.payable(problem.temporal_cost) * plan.schedule).sum((0, 2))
    travel = np.bincount(plan.catchments.type, plan.catchments.spatial_cost, types)
    return _table(
        plan.study,
        type=np.arange(types),
        demand=demand,
        served=served,
        unserved=plan.unserved.sum(0),
        **_booked(plan, "type", types),
        reward=np.broadcast_to(np.asarray(problem.reward), types),
        spatial_cost_per_head=ratio(travel, served),
        temporal_cost_per_head=ratio(delay, served),
    )


def _slots(plan: SolvedStudy) -> pd.DataFrame:
    slots = plan.slots
    return _table(
        plan.study,
        station=slots.station,
        type=slots.type,
        start=_moments(plan.study, slots.start),
        end=_moments(plan.study, slots.end),
        volume=slots.volume,
        price=slots.price,
    )


def _moments(study: Study, times: Float[np.ndarray, " times"]) -> np.ndarray:
    """Times on the scale of the period edges as dates, to the minute, if the study has dates."""
    if study.period_dates is None:
        return times
    seconds = np.array(study.period_dates, "datetime64[s]").astype(float)
    minutes = np.rint(np.interp(times, study.period_edges, seconds) / 60).astype(np.int64)
    return np.datetime_as_string(minutes.astype("datetime64[m]"))


def _unserved(plan: SolvedStudy) -> pd.DataFrame:
    demand, unserved = plan.by_area(plan.demand), plan.by_area(plan.unserved)
    # A converged plan leaves out a share of the order of its gap. That is a trace of everyone, or,
    # among many areas, somewhat more of a few.
    gap = min(float(plan.solution.gap), 1e-4)
    uneven = np.minimum(_LARGEST_TRACE * demand, gap * demand.sum())
    area, kind = np.nonzero(unserved > np.maximum(max(10 * gap, 1e-6) * demand, uneven))
    return _table(
        plan.study, area=area, type=kind, demand=demand[area, kind], unserved=unserved[area, kind]
    )


def _flows(plan: SolvedStudy) -> pd.DataFrame:
    flow = plan.schedule.sum(2)
    station, kind = np.indices(flow.shape).reshape(2, -1)
    return _table(plan.study, station=station, type=kind, served=flow.ravel())


def _schedule(plan: SolvedStudy) -> pd.DataFrame:
    by_period = plan.schedule.transpose(0, 2, 1)
    i, t, j = np.nonzero(
        by_period > NEGLIGIBLE * plan.capacity.clip(max=plan.demand.sum())[..., None]
    )
    return _table(plan.study, station=i, period=t, type=j, served=by_period[i, t, j])


def _prices(plan: SolvedStudy) -> pd.DataFrame:
    station, period = np.indices(plan.capacity.shape).reshape(2, -1)
    return _table(
        plan.study,
        station=station,
        period=period,
        capacity=plan.capacity.ravel(),
        served=plan.schedule.sum(1).ravel(),
        price=plan.marginal.capacity.ravel(),
    ).assign(used=plan.used.ravel())


def _catchments(plan: SolvedStudy) -> pd.DataFrame:
    flows = plan.catchments
    return _table(
        plan.study,
        area=flows.area,
        type=flows.type,
        station=flows.station,
        served=flows.served,
        spatial_cost_per_head=flows.spatial_cost / flows.served,
    )


def _sensitivities(plan: SolvedStudy) -> pd.DataFrame:
    study, marginal = plan.study, plan.marginal
    blocks = [
        ("reward", "type", [""], marginal.reward),
        ("reward", "type", study.type_ids, marginal.reward_by_type),
        ("demand", "type", study.type_ids, marginal.demand_by_type),
        ("capacity", "station", study.station_ids, marginal.capacity_by_station),
        ("capacity", "period", study.period_labels, marginal.capacity_by_period),
    ]
    if marginal.budget is not None:
        blocks.append(("budget", "type", [""], marginal.budget))
    blank = dict.fromkeys(("quantity", "type", "station", "period"), "")
    return pd.DataFrame(
        {**blank, "quantity": quantity, axis: label, "marginal_welfare": float(value)}
        for quantity, axis, labels, values in blocks
        for label, value in zip(labels, np.atleast_1d(values), strict=True)
    )


def _policies(plan: SolvedStudy) -> pd.DataFrame:
    fields = ("policy", "spatial_cost", "temporal_cost", "total_cost", "uncovered_share")
    by_type = [f"uncovered_share_{kind}" for kind in plan.study.type_ids]
    return pd.DataFrame(
        {name: getattr(outcome, name) for name in fields}
        | dict(zip(by_type, outcome.uncovered_by_type, strict=True))
        | {"served": outcome.served, "welfare": outcome.welfare}
        for outcome in plan.policies
    )
