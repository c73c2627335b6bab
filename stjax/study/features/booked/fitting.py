"""How many of each booking still fit the demand, the stations and the resources."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int, Shaped

from stjax.analysis.lots import cheapest_lots, needs, taken
from stjax.io.notes import note
from stjax.io.tables.ids import OUTSIDE
from stjax.model.problem import Problem
from stjax.study.features.booked.reading import Booked

Lots = list[Float[np.ndarray, "lots periods"]]


def returning(problem: Problem, past: Booked, most: np.ndarray) -> Booked:
    """Those of the `past` bookings whose later visits fall in the study, and have room there."""
    last = np.array([own[-1] for own in problem.visits or [(0,)] * problem.shape.types])
    due = past.part(past.people * (past.period + last[past.type] >= 0))
    reasons = np.where(due.station == OUTSIDE, "left out", "").astype(object)
    everyone = np.full((due.area.max(initial=0) + 1, problem.shape.types), due.people.sum() + 1.0)
    fitting = fit(problem, due, reasons, everyone, most, due.part(0 * due.people))
    if lost := (due.people - fitting).sum():
        note(
            f"{lost:,} who had their first visit before the first period have no room for a later "
            f"one, the first on row {due.row[fitting < due.people][0]}. They are not planned again."
        )
    return due.part(fitting)


def fit(
    problem: Problem,
    booked: Booked,
    reasons: Shaped[np.ndarray, " bookings"],
    demand: Float[np.ndarray, "areas types"],
    capacity: Float[np.ndarray, "stations periods"],
    before: Booked,
) -> Int[np.ndarray, " bookings"]:
    """How many of each booking fit, with earlier rows first. Fills in `reasons` for the rest.

    Those `before` take their places and resources ahead of them all.
    """
    fitting = np.where(reasons == "", booked.people, 0)
    rows, valid = np.flatnonzero(fitting), booked.part(fitting)
    takes = needs(problem, valid.station, valid.type, valid.period)
    ahead, wanted = np.concatenate(taken_by(problem, before)).ravel(), valid.people @ takes
    uses = (ahead + wanted)[capacity.size :].reshape(-1, capacity.shape[1])
    covered = [(1 + 1e-9) * lots.sum(axis=0) for lots in drawn(problem, uses)]
    room, people = np.concatenate([capacity.ravel(), *covered]) - ahead, demand.ravel().copy()
    who = valid.area * demand.shape[1] + valid.type
    too_many = np.bincount(who, valid.people, demand.size) > people
    for k in np.flatnonzero(too_many[who] | (takes @ (wanted > room) > 0)).tolist():
        own, row = slice(*takes.indptr[k : k + 2]), rows[k]
        limits, amounts = takes.indices[own], takes.data[own]
        fits = np.floor(room[limits].clip(min=0) / amounts)
        if (most := min(people[who[k]] // 1, fits.min())) < fitting[row]:
            is_place = limits[fits.argmin()] < capacity.size
            short = "over capacity" if is_place else "too little of a shared resource"
            reasons[row] = short if most == fits.min() else "more than the area's demand"
            fitting[row] = most
        people[who[k]] -= fitting[row]
        room[limits] -= fitting[row] * amounts
    return fitting


def taken_by(problem: Problem, booked: Booked) -> tuple[np.ndarray, np.ndarray]:
    """The places by station and period, and the use by resource and period."""
    return taken(problem, booked.station, booked.type, booked.period, booked.people)


def drawn(problem: Problem, uses: Float[np.ndarray, "resources periods"]) -> Lots:
    return [cheapest_lots(*each) for each in zip(problem.resources or (), uses, strict=True)]


def without(problem: Problem, lots: Lots) -> Problem:
    """The problem with what is left of each lot. A rounding error is nothing."""
    left = []
    for resource, own in zip(problem.resources or (), lots, strict=True):
        used = own.sum(axis=1)
        amount = np.asarray(resource.amount, float) - used
        left.append(dataclasses.replace(resource, amount=np.where(amount > 1e-9 * used, amount, 0)))
    return problem.replace(resources=left)
