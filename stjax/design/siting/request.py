"""What `locate` was asked for, checked, and which choices of stations that allows."""

import dataclasses
import operator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from stjax.model import validation
from stjax.model.validation import LIMIT, MASS, Field, Rule

Mask = Bool[np.ndarray, " stations"]
ByStation = Float[np.ndarray, " stations"]

# Costs of 0.1 and 0.2 must fit a budget of 0.3, so a budget is wider by this many rounding errors.
_BUDGET_ULPS = 4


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

    def filled(self, chosen: Mask, order: Int[np.ndarray, " some"], most: int) -> Mask:
        """A choice with each station of `order` that still fits, until `most` are open."""
        chosen = chosen.copy()
        for station in order:
            if chosen.sum() >= most:
                break
            chosen[station] |= self.fits(chosen)[station]
        return chosen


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
