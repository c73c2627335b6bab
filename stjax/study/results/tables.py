"""The tables that every result has, in the user's own ids, names and dates."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from stjax.analysis import host
from stjax.analysis.areas import NEGLIGIBLE
from stjax.study.feature import ResultFile
from stjax.study.results.solved import SolvedStudy
from stjax.study.study import Study

_LARGEST_TRACE = 5e-4  # of one area's demand; a smaller share is shown as 0.0%
_SLOT_COLUMNS = "station", "type", "start", "end", "volume", "price"

TABLES = (
    ResultFile(
        "bookings.csv",
        "A row for each area, type, station and period booked.",
        {
            "count": "Whole people.",
            "visit": "Only if a type has several `visits`, each of which then has its own rows: "
            "the number of this one, from 1.",
        },
        sheet=True,
    ),
    ResultFile(
        "stations.csv",
        "A row for each station.",
        {
            "capacity, used, used_share": "Its places over all periods, and those taken.",
            "served, booked": "Those whom the plan serves, and those on the booking list.",
            "capacity_value": "The welfare gained from one more place.",
        },
        sheet=True,
    ),
    ResultFile(
        "types.csv",
        "A row for each type.",
        {
            "demand, served, unserved, booked": "Its totals in the plan and on the booking list.",
            "reward": 'Its reward, which under `"serve_all"` is the one that stjax chose.',
            "spatial_cost_per_head, temporal_cost_per_head": "The means over those served.",
        },
        sheet=True,
    ),
    ResultFile(
        "slots.csv",
        "A row for each slot: a span of time at a station, and the type that it is meant for. It "
        "has none with resources, targets or several visits.",
        {"start, end": "The span.", "volume, price": "How many it holds, and what each pays."},
        sheet=True,
    ),
    ResultFile(
        "unserved.csv",
        "A row for each area and type that is not fully served.",
        {"demand, unserved": "Its demand, and the part left out."},
        sheet=True,
    ),
    ResultFile("flows.csv", "A row for each station and type.", {"served": "Over all periods."}),
    ResultFile(
        "schedule.csv",
        "A row for each station, period and type in use.",
        {"served": "Those served there and then."},
    ),
    ResultFile(
        "prices.csv",
        "A row for each station and period.",
        {
            "capacity, used, served": "Its places, those taken, and those served in them.",
            "price": "The welfare gained from one more place.",
        },
    ),
    ResultFile(
        "catchments.csv",
        "A row for each area, type and station in use.",
        {"served, spatial_cost_per_head": "Those who make that trip, and its mean cost."},
    ),
    ResultFile(
        "sensitivities.csv",
        "The [derivatives](derivatives.md) of welfare, which hold for small changes.",
        {
            "quantity": "`reward` of one type or, with `type` empty, of all; `demand` of a type, "
            "spread as it is now; `capacity` of a station or of a period, spread as it is now, or "
            "evenly where there is none; or `budget`.",
            "marginal_welfare": "The welfare gained from one more unit of it.",
        },
    ),
)


def result_tables(plan: SolvedStudy) -> dict[str, pd.DataFrame]:
    """The tables of `TABLES`, by the stem of their file names."""
    builders = (_bookings, _stations, _types, _slots, _unserved, _flows, _schedule, _prices)
    builders += (_catchments, _sensitivities)
    stems = (file.name.removesuffix(".csv") for file in TABLES)
    return {stem: build(plan) for stem, build in zip(stems, builders, strict=True)}


def with_later_visits(
    plan: SolvedStudy, bookings: pd.DataFrame, period: np.ndarray
) -> pd.DataFrame:
    """A list of first visits in these periods, with each row followed by its later ones."""
    study, visits = plan.study, plan.solution.problem.visits
    if visits is None:
        return bookings
    lags = [visits[j] for j in pd.Index(study.type_ids).get_indexer(list(bookings["type"]))]
    row = np.repeat(np.arange(len(lags)), list(map(len, lags)))
    lag = np.array([lag for own in lags for lag in own], int)
    visit, when = np.arange(len(row)) - np.searchsorted(row, row) + 1, period[row] + lag
    table = bookings.iloc[row].assign(visit=visit)
    labels = np.array(study.period_labels, object)[when.clip(min=0)]
    table["period"] = np.where(lag > 0, labels, table["period"])
    return table[(lag == 0) | (when >= 0)].reset_index(drop=True)


def ratio(part: ArrayLike, whole: ArrayLike) -> np.ndarray:
    """`part / whole`, and NaN (an empty cell) where `whole` is zero."""
    whole = np.asarray(whole, float)
    return np.asarray(part) / np.where(whole > 0, whole, np.nan)


def _bookings(plan: SolvedStudy) -> pd.DataFrame:
    columns = ("area", "type", "station", "period", "count")
    first = plan.table(**{name: getattr(plan.bookings, name) for name in columns})
    return with_later_visits(plan, first, plan.bookings.period)


def _stations(plan: SolvedStudy) -> pd.DataFrame:
    capacity, used = plan.capacity.sum(1), plan.used.sum(1)
    return plan.table(
        station=np.arange(len(capacity)),
        capacity=capacity,
        served=plan.schedule.sum((1, 2)),
        used_share=ratio(used, capacity),
        booked=np.bincount(plan.bookings.station, plan.bookings.count, len(used)).astype(int),
        capacity_value=plan.marginal.capacity_by_station,
    ).assign(used=used)


def _types(plan: SolvedStudy) -> pd.DataFrame:
    demand, served = plan.demand.sum(0), plan.schedule.sum((0, 2))
    problem, types = plan.solution.problem, len(demand)
    delay = (host.payable(problem.temporal_cost) * plan.schedule).sum((0, 2))
    travel = np.bincount(plan.catchments.type, plan.catchments.spatial_cost, types)
    return plan.table(
        type=np.arange(types),
        demand=demand,
        served=served,
        unserved=plan.unserved.sum(0),
        booked=np.bincount(plan.bookings.type, plan.bookings.count, types).astype(int),
        reward=np.broadcast_to(np.asarray(problem.reward), types),
        spatial_cost_per_head=ratio(travel, served),
        temporal_cost_per_head=ratio(delay, served),
    )


def _slots(plan: SolvedStudy) -> pd.DataFrame:
    if (slots := plan.slots) is None:
        return plan.table(**dict.fromkeys(_SLOT_COLUMNS, np.zeros(0, int)))
    return plan.table(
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
    return plan.table(
        area=area, type=kind, demand=demand[area, kind], unserved=unserved[area, kind]
    )


def _flows(plan: SolvedStudy) -> pd.DataFrame:
    flow = plan.schedule.sum(2)
    station, kind = np.indices(flow.shape).reshape(2, -1)
    return plan.table(station=station, type=kind, served=flow.ravel())


def _schedule(plan: SolvedStudy) -> pd.DataFrame:
    by_period = plan.schedule.transpose(0, 2, 1)
    i, t, j = np.nonzero(
        by_period > NEGLIGIBLE * plan.capacity.clip(max=plan.demand.sum())[..., None]
    )
    return plan.table(station=i, period=t, type=j, served=by_period[i, t, j])


def _prices(plan: SolvedStudy) -> pd.DataFrame:
    station, period = np.indices(plan.capacity.shape).reshape(2, -1)
    return plan.table(
        station=station,
        period=period,
        capacity=plan.capacity.ravel(),
        served=plan.schedule.sum(1).ravel(),
        price=plan.marginal.capacity.ravel(),
    ).assign(used=plan.used.ravel())


def _catchments(plan: SolvedStudy) -> pd.DataFrame:
    flows = plan.catchments
    return plan.table(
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
