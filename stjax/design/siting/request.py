"""The choices of stations that a request allows, and the best of them by a linear bound."""

import dataclasses
import math
import operator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from stjax.model import validation
from stjax.model.validation import LIMIT, MASS, Field, Rule

Mask = Bool[np.ndarray, " stations"]
ByStation = Float[np.ndarray, " stations"]
# For each station, a bound on the choices in which it is closed, and on those in which it is open.
# −inf says that there are none, so one such table also describes a node of the search.
Bounds = Float[np.ndarray, "2 stations"]

# Costs of 0.1 and 0.2 must fit a budget of 0.3, so a budget is wider by this many rounding errors.
_BUDGET_ULPS = 4
_BUDGET_ERROR = 1e-13  # relative, between two orders of adding up the same opening costs
_ERROR = 1e-15  # relative, of each term of a bound


class Cut(NamedTuple):
    """No choice has a net welfare above `base` plus the `worth` of its stations."""

    base: float
    worth: ByStation
    tolls: Float[np.ndarray, " 2"]  # guesses at the multipliers of the count and the budget

    def at(self, chosen: Mask) -> float:
        return self.base + float(self.worth @ chosen)


def highest(bounds: Bounds) -> float:
    """The bound on all the choices in a table."""
    return float(bounds.max(axis=0).min())


def span(bounds: Bounds) -> tuple[Mask, Mask]:
    """The stations that are open in all the choices of a table, and those open in any."""
    return bounds[0] == -np.inf, bounds[1] > -np.inf


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """The limits on a choice. Without a budget, nothing is spent and the budget is zero."""

    keep: Mask
    count: int  # the most stations that can be open, given the budget too
    charge: ByStation  # the opening costs that are subtracted from welfare
    spend: ByStation  # the opening costs that count against the budget
    budget: float

    @staticmethod
    def of(stations: int, count: Any, opening_cost: Any, budget: Any, keep: Any) -> "Request":
        """Check user input, and refuse a request that no choice can meet."""
        kept, count = _kept(keep, stations), stations if count is None else _count(count)
        if kept.sum() > count:
            raise ValueError(
                f"keep has {kept.sum()} stations, but count allows only {count}, kept ones "
                "included. Raise count, or keep fewer."
            )
        cost, nothing = _opening_cost(opening_cost, stations), np.zeros(stations)
        if budget is None:
            return Request(kept, min(count, stations), cost, nothing, 0.0)

        given = number("budget", budget, LIMIT)
        if not cost.any():
            raise ValueError("budget caps the sum of the opening costs, but opening_cost is zero.")
        precision = max(_precision(opening_cost), _precision(budget))
        allowed = min(given, cost.sum()) * (1 + _BUDGET_ULPS * precision)
        if cost @ kept > allowed:
            raise ValueError(
                f"The stations in keep cost {cost @ kept:,.10g} to open, but budget is "
                f"{given:,.10g}. Raise budget, or set their opening_cost to 0 if it is paid."
            )
        affordable = np.sum(np.sort(cost[~kept]).cumsum() <= allowed - cost @ kept)
        return Request(kept, min(count, int(kept.sum() + affordable)), nothing, cost, allowed)

    def fits(self, chosen: Mask) -> Mask:
        """The stations that could each be added to a choice."""
        room = self.budget - self.spend @ chosen
        return ~chosen & (chosen.sum() < self.count) & (self.spend <= room)

    def within_limits(self, bounds: Bounds) -> Bounds:
        """The table, less the openings that no longer fit; all −inf if nothing is feasible."""
        least, _ = span(bounds)
        spent = self.spend @ least
        if least.sum() > self.count or spent > self.budget * (1 + _BUDGET_ERROR):
            return np.full_like(bounds, -np.inf)
        return np.stack([bounds[0], np.where(least | self.fits(least), bounds[1], -np.inf)])

    def tightened(self, bounds: Bounds, cut: Cut) -> Bounds:
        """The table, lowered to what a cut allows.

        Any tolls on the count and the budget give a valid bound. For the count alone, those that
        are tried here give the best set exactly; for the budget alone, the fractional knapsack.
        """
        least, most = span(bounds)
        free = most & ~least
        places, money = self.count - least.sum(), self.budget - float(self.spend @ least)
        worth, spend = cut.worth[free], self.spend[free]
        rates = {_knapsack_rate(worth - toll, spend, money) for toll in (0, cut.tolls[0])}
        for rate in rates | {cut.tolls[1]}:
            ranked = np.r_[np.sort(np.maximum(worth - rate * spend, 0))[::-1], np.zeros(places + 1)]
            for toll in set(ranked[max(places - 1, 0) : places + 1]):
                profit = np.where(free, cut.worth - toll - rate * self.spend, 0)
                terms = np.r_[
                    cut.base, cut.worth[least], toll * places, rate * money, profit.clip(0)
                ]
                best = math.fsum(terms) + _ERROR * abs(terms).sum()
                bounds = np.fmin(bounds, best - np.stack([profit, -profit]).clip(0))
        return bounds

    def rounded(self, bounds: Bounds, degree: ByStation, worth: ByStation, count: int) -> Mask:
        """A feasible choice of up to `count` stations that is close to a fractional one."""
        (chosen, most), order = span(bounds), np.lexsort((-worth, -degree))
        for station in order[most[order]]:
            if chosen.sum() >= count:
                break
            chosen[station] |= self.fits(chosen)[station]
        return chosen


def table(least: Mask | Array, most: Mask | Array) -> Bounds:
    """The choices from a least to a greatest set, with no bound on them yet."""
    return np.where([~least, most], np.inf, -np.inf)


def _knapsack_rate(worth: ByStation, spend: ByStation, money: float) -> float:
    """The worth per unit of money of the first station that does not fit, taking the best first."""
    priced = (spend > 0) & (worth > 0)
    rates = worth[priced] / spend[priced]
    order = np.argsort(-rates)
    return float(rates[order][spend[priced][order].cumsum() > money].max(initial=0))


def number(name: str, value: Any, rule: Rule) -> float:
    """`value` as one number that obeys a rule."""
    array = np.asarray(validation.as_array(name, value), float)
    if array.ndim:
        raise ValueError(f"{name} must be a scalar, but has shape {array.shape}.")
    validation.check(Field(name, array, rule))
    return float(array)


def _count(count: Any) -> int:
    # A sweep hands over its values as floats.
    value = number("count", count, LIMIT)
    if np.asarray(count).dtype == bool or not value.is_integer():
        raise ValueError(f"count must be a whole number, not {count!r}.")
    return int(value)


def _opening_cost(value: Any, stations: int) -> ByStation:
    cost = np.asarray(validation.as_array("opening_cost", value), float)
    if cost.shape not in ((), (stations,)):
        raise ValueError(
            f"opening_cost must be a scalar or one value for each of the {stations} stations, "
            f"but has shape {cost.shape}."
        )
    validation.check(Field("opening_cost", cost, MASS))
    return np.broadcast_to(cost, stations).copy()


def _precision(value: Any) -> float:
    single = getattr(value, "dtype", None) == np.float32
    return float(np.finfo(np.float32 if single else np.float64).eps)


def _kept(keep: Any, stations: int) -> Mask:
    """`keep` as a mask, whether it is one or lists station numbers."""
    kept = np.zeros(stations, bool)
    if keep is None:
        return kept
    listed = sorted(keep) if isinstance(keep, set | frozenset) else keep
    array = np.atleast_1d(validation.as_array("keep", listed))
    if array.dtype == bool:
        if array.shape != (stations,):
            raise ValueError(
                f"keep must have a boolean for each of the {stations} stations, or list station "
                f"numbers, but has shape {array.shape}."
            )
        return array.copy()
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise ValueError("keep must be a flat list of station numbers, or a boolean for each.")
    for station in map(operator.index, array):
        if not 0 <= station < stations:
            raise ValueError(f"keep has station {station}, but they run from 0 to {stations - 1}.")
        if kept[station]:
            raise ValueError(f"keep has station {station} twice. A mask must hold booleans.")
        kept[station] = True
    return kept
