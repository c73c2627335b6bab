"""A booking names only an area. This finds the points of that area from which its people come."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from stjax.io.tables.ids import OUTSIDE
from stjax.model.problem import Problem
from stjax.model.travel import Travel
from stjax.solvers.network import Layer, cheapest_flow
from stjax.study.inputs.costs import pair_costs


class Parties(NamedTuple):
    """Distinct triples of an area, a type and a station, in that order, with their people."""

    area: Int[np.ndarray, " parties"]
    type: Int[np.ndarray, " parties"]
    station: Int[np.ndarray, " parties"]
    people: Float[np.ndarray, " parties"]

    @staticmethod
    def of(*columns: np.ndarray) -> tuple["Parties", Int[np.ndarray, " bookings"]]:
        """The parties of some bookings, which are given by these columns, and the party of each."""
        keys, party = distinct(*columns[:3])
        return Parties._make([*keys, np.bincount(party, columns[3], len(keys[0]))]), party


class Journeys(NamedTuple):
    """Trips from points to the stations of some parties."""

    party: Int[np.ndarray, " journeys"]
    point: Int[np.ndarray, " journeys"]
    cost: Float[np.ndarray, " journeys"]
    """The spatial cost of one trip, before any travel weight."""
    allowed: Bool[np.ndarray, " journeys"]
    share: Float[np.ndarray, " journeys"]
    """Of the party's people."""

    def at_points(
        self, parties: Parties, people: np.ndarray, shape: tuple[int, ...]
    ) -> Float[np.ndarray, "points types"]:
        """Where so many people of each party live."""
        mass = np.zeros(shape)
        np.add.at(mass, (self.point, parties.type[self.party]), self.share * people[self.party])
        return mass


def distinct(*columns: np.ndarray) -> tuple[list[np.ndarray], Int[np.ndarray, " rows"]]:
    """The distinct rows of some integer columns, in order, and the number of each row's."""
    lowest = [int(column.min(initial=0)) for column in columns]
    shifted = [column - low for column, low in zip(columns, lowest, strict=True)]
    sizes = [int(column.max(initial=0)) + 1 for column in shifted]
    keys, number = np.unique(np.ravel_multi_index(shifted, sizes), return_inverse=True)
    return [
        key + low for key, low in zip(np.unravel_index(keys, sizes), lowest, strict=True)
    ], number


def possible_journeys(problem: Problem, parties: Parties, areas: np.ndarray) -> Journeys:
    """Every trip from a point of each party's area to its station, if the study has that."""
    sizes = np.bincount(areas)
    count = np.where(parties.station == OUTSIDE, 0, sizes[parties.area])
    party = np.repeat(np.arange(len(count)), count)
    offset = (sizes.cumsum() - sizes)[parties.area] - (count.cumsum() - count)
    point = np.argsort(areas, kind="stable")[offset[party] + np.arange(len(party))]
    # People come from the points at which their type lives, if it lives at any.
    lives = np.asarray(problem.demand)[point, parties.type[party]] > 0
    kept = lives | (np.bincount(party, lives, len(count)) == 0)[party]
    party, point = party[kept], point[kept]
    cost = pair_costs(problem.spatial_cost, point, parties.station[party])
    longest = np.broadcast_to(Travel(limit=problem.travel_limit).longest, problem.shape.types)
    allowed = np.isfinite(cost) & (cost <= longest[parties.type[party]])
    return Journeys(party, point, cost, allowed, 1 / np.bincount(party)[party])


def shortest_journeys(
    problem: Problem, parties: Parties, areas: np.ndarray, demand: Float[np.ndarray, "points types"]
) -> Journeys:
    """The trips by which the parties come from `demand` with least travel, as in a best plan."""
    trips = possible_journeys(problem, parties, areas)
    _, group = distinct(parties.area[trips.party], parties.type[trips.party])
    edges = np.flatnonzero(np.diff(group, prepend=-1, append=-1))
    for start, stop in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        if trips.share[start] < 1:  # the area has several points
            own = Journeys(*(column[start:stop] for column in trips))
            own.share[:] = _shares(own, parties, demand)
    return Journeys(*(column[trips.share > 0] for column in trips))


def _shares(trips: Journeys, parties: Parties, demand: np.ndarray) -> np.ndarray:
    """A transportation problem for one area and type. It takes a forbidden trip only if it must."""
    (members, party), (points, point) = (np.unique(x, return_inverse=True) for x in trips[:2])
    people, living = parties.people[members], demand[points, parties.type[members[0]]]
    if not (living.any() and people.all()):
        return trips.share
    room = living * max(1, people.sum() / living.sum()) * (1 + 1e-12)
    cost = trips.cost + ~trips.allowed * (len(people) + 1) * trips.cost.max()
    nodes = len(people) + len(points)
    (flow, _), _ = cheapest_flow(
        np.pad(people, (0, len(points))),
        Layer(party, len(people) + point, cost),
        Layer(np.arange(len(people), nodes), nodes, limit=room),
    )
    return flow / people[party]
