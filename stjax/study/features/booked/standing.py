"""Which earlier bookings still stand, and the problem that is left to plan around them."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from stjax.analysis import host
from stjax.analysis.areas import by_area
from stjax.io.notes import note
from stjax.io.tables.ids import OUTSIDE
from stjax.model.problem import Problem
from stjax.model.travel import Travel
from stjax.study.features.booked.reading import Booked
from stjax.study.inputs.costs import pair_costs


class Journeys(NamedTuple):
    """The people of some bookings, spread over the points of their areas."""

    booking: Int[np.ndarray, " journeys"]
    point: Int[np.ndarray, " journeys"]
    mass: Float[np.ndarray, " journeys"]
    cost: Float[np.ndarray, " journeys"]
    """The spatial cost of one trip, before any travel weight."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Standing:
    """The bookings of `[booked]`, divided by what becomes of them."""

    kept: Booked
    """They stand, and use up demand and capacity."""
    journeys: Journeys
    """Those of `kept`."""
    at_points: Float[np.ndarray, "points types"]
    """The demand that `kept` serves."""
    past: Booked
    """They lie before the first period, so their people are no longer part of the demand."""
    conflicts: Booked
    """They no longer fit."""
    reasons: Shaped[np.ndarray, " conflicts"]
    held: Float[np.ndarray, "points types"]
    """The demand that has a conflict and is not planned again."""
    capacity: Float[np.ndarray, "stations periods"]
    """All capacity, before the bookings take theirs."""
    places: Float[np.ndarray, "stations periods"]
    """The capacity that `kept` takes."""

    @property
    def travel(self) -> Float[np.ndarray, " kept"]:
        """The spatial cost of all the people of each standing booking, before any weight."""
        booking, _, mass, cost = self.journeys
        return np.bincount(booking, mass * cost, len(self.kept.people))

    def totals(self, problem: Problem) -> dict[str, float]:
        """The number served, the costs and the welfare of the standing bookings."""
        kept = self.kept
        spatial = self.travel @ host.by_type(problem, problem.travel_weight)[kept.type]
        temporal = kept.people @ host.temporal_costs(problem)[kept.station, kept.type, kept.period]
        return {
            "served": float(kept.people.sum()),
            "spatial_cost": float(spatial),
            "temporal_cost": float(temporal),
            "welfare": float(kept.people @ host.rewards(problem)[kept.type] - spatial - temporal),
        }


def plan_around(
    whole: Problem,
    booked: Booked,
    areas: Int[np.ndarray, " points"],
    most: Float[np.ndarray, "stations periods"],
    replan: bool,
) -> tuple[Problem, Standing]:
    """The problem less the demand and capacity that bookings use. They may take up to `most`."""
    demand, capacity = np.asarray(whole.demand, float), np.asarray(whole.capacity, float)
    dtype = whole.demand.dtype
    noise = max(1e-9, 2 * float(np.finfo(dtype).eps))
    totals = by_area(demand, areas, int(areas.max()) + 1)
    totals = np.where(np.abs(totals - totals.round()) <= noise * totals, totals.round(), totals)
    duration = host.durations(whole)

    past = booked.part(booked.people * (booked.period < 0))
    booked = booked.part(booked.people * (booked.period >= 0))
    left = (totals - _by_area_and_type(past, totals.shape)).clip(min=0)
    journeys = _journeys(whole, booked, areas)
    reasons = _broken_rules(whole, booked, journeys)
    fitting = _fit(booked, reasons, left, most * (1 + noise), duration)
    kept, conflicts = booked.part(fitting), booked.part(booked.people - fitting)
    journeys = _journeys(whole, kept, areas)

    left -= _by_area_and_type(kept, totals.shape)
    held = np.minimum(left, 0 if replan else _by_area_and_type(conflicts, totals.shape))
    at_points = np.zeros(demand.shape)
    np.add.at(at_points, (journeys.point, kept.type[journeys.booking]), journeys.mass)
    free = (demand - at_points).clip(min=0)
    share = free / by_area(free, areas, len(totals)).clip(min=np.finfo(float).tiny)[areas]
    places = np.zeros(capacity.shape)
    np.add.at(places, (kept.station, kept.period), kept.people * duration[kept.type])
    room = capacity - places
    room[room <= noise * capacity] = 0
    standing = Standing(
        kept=kept,
        journeys=journeys,
        at_points=at_points,
        past=past,
        conflicts=conflicts,
        reasons=reasons[fitting < booked.people],
        held=share * held[areas],
        capacity=capacity,
        places=places,
    )
    _note(standing, replan)
    rest = (share * (left - held)[areas]).astype(dtype)
    return whole.replace(demand=rest, capacity=room.astype(dtype)), standing


def _by_area_and_type(booked: Booked, shape: tuple[int, ...]) -> Float[np.ndarray, "areas types"]:
    people = np.zeros(shape)
    np.add.at(people, (booked.area, booked.type), booked.people)
    return people


def _journeys(problem: Problem, booked: Booked, areas: Int[np.ndarray, " points"]) -> Journeys:
    """A booking names only an area. Its people come from the points that may make the trip, in
    proportion to their demand."""
    sizes = np.bincount(areas)
    count = np.where(booked.station == OUTSIDE, 0, sizes[booked.area])
    booking = np.repeat(np.arange(len(count)), count)
    offset = (sizes.cumsum() - sizes)[booked.area] - (count.cumsum() - count)
    point = np.argsort(areas, kind="stable")[offset[booking] + np.arange(len(booking))]
    cost = pair_costs(problem.spatial_cost, point, booked.station[booking])
    longest = np.broadcast_to(Travel(limit=problem.travel_limit).longest, problem.shape.types)
    allowed = np.isfinite(cost) & (cost <= longest[booked.type[booking]])
    booking, point, cost = booking[allowed], point[allowed], cost[allowed]
    weight = np.asarray(problem.demand, float)[point, booked.type[booking]] + 1e-100
    mass = booked.people[booking] * (weight / np.bincount(booking, weight)[booking])
    return Journeys(booking, point, mass, cost)


def _broken_rules(
    problem: Problem, booked: Booked, journeys: Journeys
) -> Shaped[np.ndarray, " bookings"]:
    """Why each booking cannot stand whatever the others do, or an empty text."""
    periods = problem.shape.periods
    station, period = booked.station.clip(min=0), booked.period.clip(max=periods - 1)
    waiting = host.temporal_costs(problem)[station, booked.type, period]
    tests = {
        "station left out of the study": booked.station == OUTSIDE,
        "after the last period": booked.period >= periods,
        "station closed": np.asarray(problem.capacity)[station, period] == 0,
        "type not served there or then": np.isinf(waiting),
        "trip not allowed": np.bincount(journeys.booking, minlength=len(station)) == 0,
    }
    return np.select(list(tests.values()), list(tests), "").astype(object)


def _fit(
    booked: Booked,
    reasons: Shaped[np.ndarray, " bookings"],
    demand: Float[np.ndarray, "areas types"],
    capacity: Float[np.ndarray, "stations periods"],
    duration: Float[np.ndarray, " types"],
) -> Int[np.ndarray, " bookings"]:
    """How many of each booking fit, with earlier rows first. Fills in `reasons` for the rest."""
    fitting = np.where(reasons == "", booked.people, 0)
    rows, valid = np.flatnonzero(fitting), booked.part(fitting)
    who, slot = (valid.area, valid.type), (valid.station, valid.period)
    load = np.zeros(capacity.shape)
    np.add.at(load, slot, valid.people * duration[valid.type])
    contested = (_by_area_and_type(valid, demand.shape) > demand)[who] | (load > capacity)[slot]
    people, room = demand.copy(), capacity.copy()
    for k, x, j, i, t in np.column_stack([rows, *who, *slot])[contested].tolist():
        places = np.floor(max(room[i, t], 0) / duration[j])
        if (most := min(people[x, j] // 1, places)) < fitting[k]:
            reasons[k] = "over capacity" if most == places else "more than the area's demand"
            fitting[k] = most
        people[x, j] -= fitting[k]
        room[i, t] -= fitting[k] * duration[j]
    return fitting


def _note(standing: Standing, replan: bool) -> None:
    if past := standing.past.people.sum():
        note(
            f"Bookings for {past:,} lie before the first period. They count as done, and are taken "
            "off the demand."
        )
    conflicts, reasons = standing.conflicts, standing.reasons
    if len(reasons):
        counts = (
            f"{why}: {conflicts.people[reasons == why].sum():,}" for why in np.unique(reasons)
        )
        fate = "They are not moved. To plan them again, set booked.replan = true."
        note(
            f"Bookings for {conflicts.people.sum():,} no longer fit ({'; '.join(counts)}), the "
            f"first on row {conflicts.row[0]}. A run lists them in conflicts.csv. "
            + ("Their demand is planned again." if replan else fate)
        )
