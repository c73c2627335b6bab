"""The best choices of stations according to a bound that is linear in the choice."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stjax.design.siting.request import ByStation, Mask, Request

# For each station, a bound on the choices in which it is closed, and on those in which it is open.
# −inf says that there are none, so one such table also describes a node of the search.
Bounds = Float[np.ndarray, "2 stations"]

_ERROR = 1e-15  # relative, of each term of a bound
_BUDGET_ERROR = 1e-13  # relative, between two orders of adding up the same opening costs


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


def within_limits(bounds: Bounds, request: Request) -> Bounds:
    """The table, less the openings that no longer fit. It is all −inf if nothing is feasible."""
    least, _ = span(bounds)
    spent = request.spend @ least
    if least.sum() > request.count or spent > request.budget * (1 + _BUDGET_ERROR):
        return np.full_like(bounds, -np.inf)
    return np.stack([bounds[0], np.where(least | request.fits(least), bounds[1], -np.inf)])


def tightened(bounds: Bounds, cut: Cut, request: Request) -> Bounds:
    """The table, lowered to what a cut allows.

    Any tolls on the count and the budget give a valid bound. For the count alone, those that are
    tried here give the best set exactly; for the budget alone, the fractional knapsack.
    """
    least, most = span(bounds)
    free = most & ~least
    places, money = request.count - least.sum(), request.budget - float(request.spend @ least)
    worth, spend = cut.worth[free], request.spend[free]
    rates = {_knapsack_rate(worth - toll, spend, money) for toll in (0, cut.tolls[0])}
    for rate in rates | {cut.tolls[1]}:
        ranked = np.r_[np.sort(np.maximum(worth - rate * spend, 0))[::-1], np.zeros(places + 1)]
        for toll in set(ranked[max(places - 1, 0) : places + 1]):
            profit = np.where(free, cut.worth - toll - rate * request.spend, 0)
            terms = np.r_[cut.base, cut.worth[least], toll * places, rate * money, profit.clip(0)]
            best = math.fsum(terms) + _ERROR * abs(terms).sum()
            bounds = np.fmin(bounds, best - np.stack([profit, -profit]).clip(0))
    return bounds


def _knapsack_rate(worth: ByStation, spend: ByStation, money: float) -> float:
    """The worth per unit of money of the first station that does not fit, taking the best first."""
    priced = (spend > 0) & (worth > 0)
    rates = worth[priced] / spend[priced]
    order = np.argsort(-rates)
    return float(rates[order][spend[priced][order].cumsum() > money].max(initial=0))


def rounded(
    bounds: Bounds, degree: ByStation, worth: ByStation, request: Request, counts: list[int]
) -> list[Mask]:
    """Feasible choices of up to these numbers of stations that are close to a fractional one."""
    least, most = span(bounds)
    order = np.lexsort((-worth, -degree))
    return [request.filled(least, order[most[order]], count) for count in counts]
