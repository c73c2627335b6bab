"""Prices as a mechanism: their form as subsidies, and an audit of who would rather deviate.

The envy-free prices themselves are `solution.prices`: p[i,t] = (max_j η[i,j] − ℓ[j,t])⁺.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from stjax.analysis.slots import SlotMenu
from stjax.solvers.solution import Solution


class Subsidies(NamedTuple):
    """What is paid to a unit served at each station and period, and to a unit left unserved."""

    booked: Float[Array, "stations periods"]
    unserved: Float[Array, ""]


@dataclass(frozen=True)
class Audit:
    """How far a plan is from what people would choose, in cost units per unit of demand.

    Attributes:
        envy: The most that anyone, served or not, gains by taking another offer.
        shortfall: The most that anyone served loses by taking part: the worst breach of
            individual rationality.
        mean_regret: What the average unit gains by its best choice, opting out included.
    """

    envy: float
    shortfall: float
    mean_regret: float


def subsidies(solution: Solution) -> Subsidies:
    """The envy-free prices, all lowered by the highest, so that nobody pays.

    Choices stay the same only if the price of opting out falls too, so the unserved get the most.
    """
    opened = solution.problem.capacity > 0
    level = jnp.max(solution.prices, where=opened, initial=0)
    return Subsidies(booked=jnp.where(opened, level - solution.prices, 0), unserved=level)


def audit_prices(
    solution: Solution, prices: ArrayLike | None = None, *, negligible: float = 1e-3
) -> Audit:
    """Audit a solution's plan under posted prices, which are its own by default.

    Args:
        solution: A solved problem, outside any JAX transform.
        prices: A (stations, periods) table. Periods without capacity are not on offer.
        negligible: The plan has a trace of mass on every option. The worst cases leave out shares
            below this, of a point's demand or a period's capacity; `mean_regret` counts them all.
    """
    capacity = np.asarray(solution.problem.capacity, float)
    prices = np.asarray(solution.prices if prices is None else prices, float)
    if prices.shape != capacity.shape:
        raise ValueError(f"prices must have shape {capacity.shape}, not {prices.shape}.")
    station, period = np.nonzero(capacity)
    if not np.isfinite(prices[station, period]).all():
        raise ValueError("prices must be finite wherever there is capacity.")
    outlay = np.asarray(solution.problem.temporal_cost, float).T[period]
    outlay += prices[station, period, None]
    taken = np.asarray(solution.schedule, float)[station, :, period]
    used = _appreciable(taken, capacity[station, period, None], negligible)
    return _audit(solution, station, outlay, taken, used, negligible)


def audit_slots(solution: Solution, menu: SlotMenu, *, negligible: float = 1e-3) -> Audit:
    """Audit a slot menu in expectation, before the time within each slot is drawn.

    Once it is drawn, some buyers do envy others. `negligible` is as in `audit_prices`.
    """
    _, types, stations, _ = solution.problem.shape
    if menu.temporal_cost.shape != (len(menu), types) or np.any(menu.station >= stations):
        raise ValueError("The menu was made for a problem of another shape.")
    if not np.isfinite(menu.price).all():
        raise ValueError("The menu's prices must be finite.")
    used = menu.type[:, None] == np.arange(types)
    outlay = menu.temporal_cost + menu.price[:, None]
    return _audit(solution, menu.station, outlay, used * menu.volume[:, None], used, negligible)


def _audit(
    solution: Solution,
    station: Int[np.ndarray, " offers"],
    outlay: Float[np.ndarray, "offers types"],
    taken: Float[np.ndarray, "offers types"],
    used: Bool[np.ndarray, "offers types"],
    negligible: float,
) -> Audit:
    """Audit offers, each a station with what every type would pay there in price and time."""
    if not 0 <= negligible < 1:
        raise ValueError(f"negligible must be a share from 0 to below 1, not {negligible}.")
    if not np.isfinite(solution.welfare):
        raise ValueError(f"The solution has no plan to audit. {solution.message}")
    problem = solution.problem

    def by_station(reduce: np.ufunc, values: np.ndarray, empty: float) -> np.ndarray:
        table = np.full(solution.flow.shape, empty)
        reduce.at(table, station, values)
        return table.T

    # Travel does not depend on the time, so a station's offers reduce to three numbers per type.
    cheapest = by_station(np.minimum, outlay, np.inf)
    dearest = by_station(np.maximum, np.where(used, outlay, -np.inf), -np.inf)
    volume = by_station(np.add, taken, 0.0)
    spent = by_station(np.add, taken * np.where(taken > 0, outlay, 0), 0.0)
    usual = spent / np.where(volume > 0, volume, 1)

    demand = np.asarray(problem.demand, float)
    reward = np.asarray(problem.reward, float).reshape(1, -1, 1)
    typical = demand.mean()
    envy = shortfall = regret = 0.0
    for rows, chunk in solution.assignment_chunks():
        # Mass sent where nothing is on offer to it counts as unserved.
        mass = np.where(volume > 0, np.asarray(chunk, float), 0)
        gross = reward - np.asarray(problem.spatial_rows(rows), float)[:, None, :]
        best = (gross - cheapest).max(-1)
        gross = np.where(mass > 0, gross, 0)
        left = np.maximum(demand[rows] - mass.sum(-1), 0)
        enough = negligible * np.maximum(demand[rows], typical)
        worst = np.where(mass > enough[..., None], gross - dearest, np.inf).min(-1)
        envy = max(envy, (best - worst).max(), best.max(where=left > enough, initial=0))
        shortfall = max(shortfall, -worst.min())
        wanted = np.maximum(best, 0)
        regret += (left * wanted).sum() + (mass * (wanted[..., None] - (gross - usual))).sum()
    return Audit(float(envy), float(shortfall), float(max(regret, 0) / (demand.sum() or 1)))


def _appreciable(mass: np.ndarray, whole: np.ndarray, negligible: float) -> np.ndarray:
    return mass > negligible * np.maximum(whole, whole.mean() if whole.size else 0)
