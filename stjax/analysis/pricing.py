"""Prices as a mechanism: their form as subsidies, and an audit of who would rather deviate.

The envy-free prices themselves are `solution.prices`: p[i,t] = (max_j η[i,j] − ℓ[j,t])⁺.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from stjax.analysis import host
from stjax.analysis.continuous import in_slots, require_periods
from stjax.analysis.slots import SlotMenu
from stjax.analysis.trips import planned_trips
from stjax.solvers.solution import Solution
from stjax.theory.linear import LinearSolution


class Subsidies(NamedTuple):
    """Payments that lead people to the same choices as the envy-free prices do.

    Attributes:
        booked: What is paid to a unit that is served at each station and period.
        unserved: What is paid to a unit that is not served.

    Examples:
        >>> print(f"{analysis.subsidies(solution).unserved:.2f}")
        1.00
    """

    booked: Float[Array, "stations periods"]
    unserved: Float[Array, ""]


@dataclass(frozen=True)
class Audit:
    """How far a plan is from what people would choose themselves, in cost per unit of demand.

    Attributes:
        envy: The most that anyone, served or not, would gain by taking another offer.
        shortfall: The most that anyone served loses by taking part. This is the worst breach of
            individual rationality.
        mean_regret: What the average unit would gain by its best choice, which may be to opt out.

    Examples:
        Without prices, two of the five people would each gain 1 by coming a period earlier.

        >>> audit = analysis.audit_prices(solution, np.zeros((2, 2)))
        >>> print(f"{audit.envy:.2f} {audit.shortfall:.2f} {audit.mean_regret:.2f}")
        1.00 0.00 0.40
    """

    envy: float
    shortfall: float
    mean_regret: float


def subsidies(solution: Solution) -> Subsidies:
    """Turn the envy-free prices into subsidies, so that nobody has to pay.

    The subsidy at station i in period t is max(p) − p[i,t]. Choices stay the same only if opting
    out is subsidised too, so the unserved receive the most, which is max(p). Like prices,
    subsidies are per unit of capacity, so each type receives them times its duration.

    Args:
        solution: A solved problem, whose `prices` are p.

    Examples:
        >>> print(analysis.subsidies(solution).booked.round(2))
        [[0. 1.]
         [1. 1.]]
    """
    require_periods(solution)
    host.require_plain(solution.problem, "The form of the prices as subsidies")
    opened = solution.problem.capacity > 0
    level = jnp.max(solution.prices, where=opened, initial=0)
    return Subsidies(booked=jnp.where(opened, level - solution.prices, 0), unserved=level)


def audit_prices(
    solution: Solution | LinearSolution,
    prices: ArrayLike | None = None,
    *,
    negligible: float = 1e-3,
) -> Audit:
    """Measure whether anyone would rather deviate from a plan, given posted prices.

    A unit of type j at point x values an offer at r[j] − δ[x,i] − ℓ[j,t] − p[i,t], and opting out
    at 0. Under the planner's rules, it pays p times its duration and δ times its travel weight.

    Args:
        solution: A solved problem.
        prices: The prices p by station and period, which are the solution's own by default.
            Periods without capacity are not on offer. For the result of `solve_linear`, the offers
            are its `slots`, and these are their prices.
        negligible: A computed plan has a trace of mass on every option. `envy` and `shortfall`
            ignore shares of a point's demand or a period's capacity that are below this number.
            `mean_regret` counts them all.

    Examples:
        >>> print(f"{analysis.audit_prices(solution).envy:.2f}")
        0.00
    """
    solution = in_slots(solution)
    _require_offers(solution)
    capacity = np.asarray(solution.problem.capacity, float)
    prices = np.asarray(solution.prices if prices is None else prices, float)
    if prices.shape != capacity.shape:
        raise ValueError(f"prices must have shape {capacity.shape}, not {prices.shape}.")
    station, period = np.nonzero(capacity)
    if not np.isfinite(prices[station, period]).all():
        raise ValueError("prices must be finite wherever there is capacity.")
    duration = host.durations(solution.problem)
    full_cost = host.temporal_costs(solution.problem)[station, :, period]
    full_cost += prices[station, period, None] * duration
    taken = np.asarray(solution.schedule, float)[station, :, period]
    offered = capacity[station, period, None]
    used = taken * duration > negligible * np.maximum(
        offered, offered.mean() if offered.size else 0
    )
    return _audit(solution, station, full_cost, taken, used, negligible)


def audit_slots(solution: Solution, menu: SlotMenu, *, negligible: float = 1e-3) -> Audit:
    """Measure whether anyone would rather buy another slot of a menu.

    The audit is in expectation, before the time within each slot is drawn. Once that time is known,
    some buyers do envy others. A type that takes another's slot pays in proportion to its duration.

    Args:
        solution: A solved problem.
        menu: The result of `slot_menu` for that solution, or a copy with other prices.
        negligible: As in `audit_prices`.

    Examples:
        >>> print(f"{analysis.audit_slots(solution, analysis.slot_menu(solution)).envy:.2f}")
        0.00
    """
    require_periods(solution)
    _require_offers(solution)
    _, types, stations, _ = solution.problem.shape
    if menu.temporal_cost.shape != (len(menu), types) or np.any(menu.station >= stations):
        raise ValueError("The menu was made for a problem of another shape.")
    if not np.isfinite(menu.price).all():
        raise ValueError("The menu's prices must be finite.")
    used = menu.type[:, None] == np.arange(types)
    duration = host.durations(solution.problem)
    full_cost = menu.temporal_cost + np.outer(menu.price / duration[menu.type], duration)
    return _audit(solution, menu.station, full_cost, used * menu.volume[:, None], used, negligible)


def _require_offers(solution: Solution) -> None:
    host.require_plan(solution, "audit")
    host.require_plain(solution.problem, "Freedom from envy at one price for each place")


def _audit(
    solution: Solution,
    station: Int[np.ndarray, " offers"],
    full_cost: Float[np.ndarray, "offers types"],
    taken: Float[np.ndarray, "offers types"],
    used: Bool[np.ndarray, "offers types"],
    negligible: float,
) -> Audit:
    """Audit a list of offers. Each is at one station, and has a price plus temporal cost by type.

    `taken` is the mass that the plan sends to each offer, and `used` marks where that is
    appreciable.
    """
    if not 0 <= negligible < 1:
        raise ValueError(f"negligible must be a share from 0 to below 1, not {negligible}.")
    problem = solution.problem

    def by_station(reduce: np.ufunc, values: np.ndarray, empty: float) -> np.ndarray:
        table = np.full(solution.flow.shape, empty)
        reduce.at(table, station, values)
        return table

    # Travel does not depend on the time, so a station's offers reduce to three numbers per type.
    cheapest = by_station(np.minimum, full_cost, np.inf)
    dearest = by_station(np.maximum, np.where(used, full_cost, -np.inf), -np.inf)
    volume = by_station(np.add, taken, 0.0)
    spent = by_station(np.add, taken * np.where(taken > 0, full_cost, 0), 0.0)
    mean_cost = host.ratio(spent, volume)

    demand = np.asarray(problem.demand, float)
    reward = host.rewards(problem)[None, :, None]
    typical = demand.mean()
    envy = shortfall = regret = 0.0
    for chunk, sent in planned_trips(solution):
        # Mass sent where nothing is on offer to it counts as unserved.
        rows, mass = chunk.rows, np.where(chunk.spread(volume) > 0, sent, 0)
        net_reward = reward - chunk.cost
        best = (net_reward - chunk.spread(cheapest)).max(-1)
        net_reward = np.where(mass > 0, net_reward, 0)
        unserved = np.maximum(demand[rows] - mass.sum(-1), 0)
        threshold = negligible * np.maximum(demand[rows], typical)
        least = net_reward - chunk.spread(dearest)
        worst = least.min(-1, where=mass > threshold[..., None], initial=np.inf)
        envy = max(envy, (best - worst).max(), best.max(where=unserved > threshold, initial=0))
        shortfall = max(shortfall, -worst.min())
        best_surplus = np.maximum(best, 0)
        regret += (unserved * best_surplus).sum() + (
            mass * (best_surplus[..., None] - (net_reward - chunk.spread(mean_cost)))
        ).sum()
    return Audit(float(envy), float(shortfall), float(max(regret, 0) / (demand.sum() or 1)))
