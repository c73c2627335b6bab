"""Those whose bookings no longer fit come before anyone new of their type."""

import numpy as np
import pandas as pd

from stjax.analysis import host
from stjax.analysis.rounding import whole_bookings
from stjax.design.targets import with_types
from stjax.study.features.booked.reading import Booked
from stjax.study.features.booked.standing import Standing, by_area_and_type
from stjax.study.results.solved import SolvedStudy
from stjax.sweeps.decisions import Decision, solution_of


def reserve_places(plan: SolvedStudy, standing: Standing) -> Booked | None:
    """New bookings for the displaced, or None if the plan's own list has a place for them all.

    The displaced of each type become a further type, whose reward is higher by more than any change
    in cost can make up. Only their bookings are kept from that problem's plan.
    """
    problem, listed, displaced = plan.solution.problem, plan.bookings, standing.displaced
    waiting = plan.by_area(displaced).round(6)
    if (
        by_area_and_type(listed.area, listed.type, listed.count, waiting.shape) >= waiting // 1
    ).all():
        return None
    types, further = problem.shape.types, np.flatnonzero(waiting.any(axis=0))
    origin, dtype = np.r_[:types, further], problem.demand.dtype
    demand = np.c_[(np.asarray(problem.demand) - displaced).clip(min=0), displaced[:, further]]
    reward = host.rewards(problem)[origin]
    reward[types:] = reward[types:].clip(min=0) + float(problem.full_service_reward())
    ranked = with_types(problem, origin, demand).replace(reward=reward.astype(dtype))
    solution = solution_of(plan.runner.solve(Decision(), ranked, watched=False))
    found = whole_bookings(solution, areas=plan.study.area_of_point, **plan.runner.again())
    rows = np.zeros(len(found.count), int)
    texts = np.full((2, len(rows)), "", object)
    booked = Booked(
        found.area, origin[found.type], found.station, found.period, found.count, rows, *texts
    )
    return booked.part(found.count * (found.type >= types))


def new_places(conflicts: pd.DataFrame, new: pd.DataFrame, first: np.ndarray) -> pd.DataFrame:
    """Each of the `conflicts` with the new bookings that fall to it, and a row for those left out.

    Within an area and a type, the `first` of each conflict's people take the `new` bookings, both
    in the order given.
    """
    keys, places = ["area", "type"], ["station", "period", "station_name"]
    offers = new.groupby(keys, sort=False).indices
    room, pairs, passed = new["count"].tolist(), [], dict.fromkeys(offers, 0)
    for k, (*key, count) in enumerate(conflicts[[*keys, "count"]].itertuples(index=False)):
        key, wanted = tuple(key), first[k]
        while wanted and passed.get(key, 0) < len(offers.get(key, ())):
            row = offers[key][passed[key]]
            pairs.append((k, row, taken := min(wanted, room[row])))
            room[row], wanted, count = room[row] - taken, wanted - taken, count - taken
            passed[key] += not room[row]
        pairs += [(k, -1, count)] * bool(count)
    old, offer, count = np.array(pairs, int).reshape(-1, 3).T
    table = conflicts.iloc[old].reset_index(drop=True).assign(count=count)
    return table.assign(
        placed=offer >= 0,
        **{f"new_{name}": np.append(new[name].to_numpy(object), "")[offer] for name in places},
    )
