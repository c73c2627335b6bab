"""Which earlier bookings still stand, and the problem that is left to plan around them."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from stjax.analysis import host
from stjax.analysis.areas import by_area
from stjax.analysis.lots import needs
from stjax.io.notes import note
from stjax.io.tables.ids import OUTSIDE
from stjax.model.problem import Problem
from stjax.study.features.booked.fitting import Lots, drawn, fit, returning, taken_by, without
from stjax.study.features.booked.journeys import Parties, possible_journeys, shortest_journeys
from stjax.study.features.booked.reading import Booked


class Arrivals(NamedTuple):
    """The people of some bookings, by the points that they come from."""

    point: Int[np.ndarray, " trips"]
    type: Int[np.ndarray, " trips"]
    station: Int[np.ndarray, " trips"]
    mass: Float[np.ndarray, " trips"]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Standing:
    """The bookings of `[booked]`, divided by what becomes of them."""

    kept: Booked
    """They use up demand and capacity. Rows that repeat a booking are merged."""
    is_moved: Bool[np.ndarray, " kept"]
    """Which of them are new places that were reserved for the displaced. The others stand."""
    travel: Float[np.ndarray, " kept"]
    """The spatial cost of all the people of each, before any weight."""
    arrivals: Arrivals
    at_points: Float[np.ndarray, "points types"]
    """The demand that `kept` serves."""
    past: Booked
    """They lie before the first period, so their people are no longer part of the demand."""
    conflicts: Booked
    """They no longer fit."""
    reasons: Shaped[np.ndarray, " conflicts"]
    claims: Int[np.ndarray, " conflicts"]
    """How many people of each conflict the demand of their area still has."""
    displaced: Float[np.ndarray, "points types"]
    """Those people, less any for whom a place was reserved."""
    held: Float[np.ndarray, "points types"]
    """The same if they are not planned again, and else zero."""
    capacity: Float[np.ndarray, "stations periods"]
    """All capacity, before the bookings take theirs."""
    places: Float[np.ndarray, "stations periods"]
    """The capacity that `kept` and `due` take."""
    due: Booked
    """Those of `past` who come back for a later visit."""
    lots: Lots
    """What `kept` and `due` draw from each resource."""
    lot_cost: Float[np.ndarray, " kept"]
    """What that costs for each person."""

    def totals(self, problem: Problem, among: np.ndarray | bool = True) -> dict[str, float]:
        """The number served, the costs and the welfare of `kept`, or of some of them."""
        kept, people = self.kept, self.kept.people * among
        spatial = (self.travel * among) @ host.by_type(problem, problem.travel_weight)[kept.type]
        temporal = people @ host.temporal_costs(problem)[kept.station, kept.type, kept.period]
        earned = people @ (host.rewards(problem)[kept.type] - self.lot_cost)
        return {
            "served": float(people.sum()),
            "spatial_cost": float(spatial),
            "temporal_cost": float(temporal),
            "welfare": float(earned - spatial - temporal),
        }


def plan_around(
    whole: Problem,
    booked: Booked,
    moved: Booked,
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

    def count(part: Booked) -> np.ndarray:
        return by_area_and_type(part.area, part.type, part.people, totals.shape)

    def scaled(mass: np.ndarray, to: np.ndarray) -> np.ndarray:
        return mass * host.ratio(to, by_area(mass, areas, len(totals)))[areas]

    past = booked.part(booked.people * (booked.period < 0)).merged()
    booked = booked.part(booked.people * (booked.period >= 0))
    left = (totals - count(past)).clip(min=0)
    reasons = _broken_rules(whole, booked, areas)
    due = returning(whole, past, most * (1 + noise))
    fitting = fit(whole, booked, reasons, left, most * (1 + noise), due)
    stand, conflicts = booked.part(fitting).merged(), booked.part(booked.people - fitting)
    left -= count(stand)
    claims = _claims(conflicts, left)
    lost = conflicts.part(claims)

    # All who were booked live where the plan that booked them would have taken them from.
    (at_points, done, displaced), (travel, *_), arrivals = _locate(
        whole, areas, demand, stand, past, lost
    )
    free = (demand - at_points - done - displaced).clip(min=0)
    nowhere = count(lost.part(lost.people * (lost.station == OUTSIDE)))
    displaced = scaled(displaced + scaled(free + 1e-12 * demand, nowhere), count(lost))
    free = scaled(free + 1e-12 * demand, left - count(lost))
    (placed,), (further,), newcomers = _locate(whole, areas, displaced, moved)
    displaced = scaled((displaced - placed).clip(min=0), count(lost) - count(moved))

    kept = Booked(*map(np.concatenate, zip(stand, moved, strict=True)))
    places, uses = map(np.add, taken_by(whole, kept), taken_by(whole, due))
    lots = drawn(whole, uses)
    costs = [
        (own * host.payable(r.cost)).sum(0)
        for own, r in zip(lots, whole.resources or (), strict=True)
    ]
    per_unit = np.r_[0 * places.ravel(), host.ratio(np.reshape(costs, uses.shape), uses).ravel()]
    room = capacity - places
    room[room <= noise * capacity] = 0
    standing = Standing(
        kept=kept,
        is_moved=np.arange(len(kept.people)) >= len(stand.people),
        travel=np.r_[travel, further],
        arrivals=Arrivals(*map(np.concatenate, zip(arrivals, newcomers, strict=True))),
        at_points=at_points + placed,
        past=past,
        conflicts=conflicts,
        reasons=reasons[fitting < booked.people],
        claims=claims,
        displaced=displaced,
        held=displaced * (not replan),
        capacity=capacity,
        places=places,
        due=due,
        lots=lots,
        lot_cost=needs(whole, kept.station, kept.type, kept.period) @ per_unit,
    )
    _note(standing, replan)
    rest = free + displaced * replan
    remains = without(whole, lots)
    return remains.replace(demand=rest.astype(dtype), capacity=room.astype(dtype)), standing


def by_area_and_type(
    area: np.ndarray, kind: np.ndarray, people: np.ndarray, shape: tuple[int, ...]
) -> Float[np.ndarray, "areas types"]:
    return np.bincount(area * shape[1] + kind, people, math.prod(shape)).reshape(shape)


def _locate(
    problem: Problem, areas: np.ndarray, demand: np.ndarray, *parts: Booked
) -> tuple[list[np.ndarray], list[np.ndarray], Arrivals]:
    """Each part's people by point, the travel of each of its bookings, and the first's arrivals."""
    columns = zip(*((*part[:3], part.people) for part in parts), strict=True)
    parties, party = Parties.of(*map(np.concatenate, columns))
    trips, count = shortest_journeys(problem, parties, areas, demand), len(parties.people)
    mean = np.bincount(trips.party, trips.share * host.payable(trips.cost), count)
    members = np.split(party, np.cumsum([len(part.people) for part in parts])[:-1])
    pairs = list(zip(members, parts, strict=True))
    people = [np.bincount(own, part.people, count) for own, part in pairs]
    mass = trips.share * people[0][trips.party]
    columns = trips.point, parties.type[trips.party], parties.station[trips.party], mass
    return (
        [trips.at_points(parties, each, demand.shape) for each in people],
        [mean[own] * part.people for own, part in pairs],
        Arrivals(*(column[mass > 0] for column in columns)),
    )


def _claims(conflicts: Booked, left: np.ndarray) -> Int[np.ndarray, " conflicts"]:
    """How many people of each conflict are among the demand that is `left`, earlier rows first."""
    who = conflicts.area * left.shape[1] + conflicts.type
    order = np.argsort(who, kind="stable")
    before = np.empty_like(order)
    sums = np.r_[0, conflicts.people[order].cumsum()]
    before[order] = sums[:-1] - sums[np.searchsorted(who[order], who[order])]
    return (left.ravel()[who] // 1 - before).clip(0, conflicts.people).astype(np.int64)


def _broken_rules(
    problem: Problem, booked: Booked, areas: Int[np.ndarray, " points"]
) -> Shaped[np.ndarray, " bookings"]:
    """Why each booking cannot stand whatever the others do, or an empty text."""
    periods, (parties, party) = problem.shape.periods, Parties.of(*booked[:3], booked.people)
    trips = possible_journeys(problem, parties, areas)
    station, period = booked.station.clip(min=0), booked.period.clip(max=periods - 1)
    waiting = host.temporal_costs(problem)[station, booked.type, period]
    last = np.array([own[-1] for own in problem.visits or [(0,)] * problem.shape.types])
    tests = {
        "station left out of the study": booked.station == OUTSIDE,
        "after the last period": booked.period + last[booked.type] >= periods,
        "station closed": np.asarray(problem.capacity)[station, period] == 0,
        "type not served there or then": np.isinf(waiting),
        "trip not allowed": ~np.isin(party, trips.party[trips.allowed]),
    }
    return np.array(["", *tests], object)[np.select(list(tests.values()), range(1, 6))]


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
            f"first on row {conflicts.row[0]}. A run lists them in displaced.csv. "
            + (
                "A run places them before anyone new of their type. A sweep does not."
                if replan
                else fate
            )
        )
