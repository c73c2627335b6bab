"""The plan with one station for each district, as a mixed-integer program for HiGHS."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy import optimize, sparse

from stjax.analysis import host
from stjax.model.problem import Problem
from stjax.study.features.bookings.options import Marked, Pairings, Pairs, usable_periods, visits_of
from stjax.sweeps.decisions import Purchase

Indices = Int[np.ndarray, " count"]
Term = tuple[ArrayLike, ArrayLike, ArrayLike]
"""Some rows, the variables in them, and their coefficients."""


class Packing(NamedTuple):
    """A solution of the program. Only that of a linear one has prices."""

    share: Float[np.ndarray, " options"]
    """How much of its district each option takes."""
    served: Pairs
    cost: float
    eta: Pairs
    prices: Float[np.ndarray, "stations periods"]


class Model(NamedTuple):
    """What the program is made from."""

    problem: Problem
    purchase: Purchase | None
    options: Pairings
    reward: Float[np.ndarray, " types"]

    def loss(self, plan: Packing, better: Packing) -> float:
        """The difference in welfare, without the rounding error of two large totals."""
        return (better.served - plan.served).sum(0) @ self.reward + plan.cost - better.cost

    def solve(
        self,
        offered: Marked,
        marginal: np.ndarray,
        *,
        against: Packing | None = None,
        gap: float = 0.0,
        seconds: float = np.inf,
    ) -> tuple[Packing | None, bool]:
        """The best plan with the `offered` options, and whether HiGHS finished.

        Districts may be split, unless there is a plan to compete `against`. Only the `marginal`
        pairs of an option and a type save their trip if they are left out. That keeps the program
        small, and never overstates a plan's welfare.
        """
        (_, types, stations, _), options = self.problem.shape, self.options.where(offered)
        program, hubs = _Program(), np.arange(stations * types)
        # Rewards are charged for those who are left out, so a large one is mostly not in play.
        districts, row, count = np.unique(options.district, return_inverse=True, return_counts=True)
        most, contested = np.zeros((len(districts), types)), count[row] > 1
        np.maximum.at(most, row, options.mass)
        trips = (options.mass * options.travel).sum(1) + (most[row] - options.mass) @ self.reward
        chosen = program.variables(trips, ~contested, 1, whole=contested & (against is not None))
        program.require(np.ones(len(districts)), [(row, chosen, 1)], equal=True)

        k, kind = np.nonzero(marginal[offered] & (options.mass > 0))
        left = program.variables(self.reward[kind] - options.travel[k, kind])
        row = np.arange(len(k))
        program.require(0 * row, [(row, left, 1), (row, chosen[k], -options.mass[k, kind])])
        hub, served, slots = self._timetable(program)
        arriving = options.station[:, None] * types + np.arange(types)
        balances = program.require(
            0 * hubs,
            [
                (arriving, chosen[:, None], options.mass),
                (arriving[k, kind], left, -1),
                (hubs, program.variables(self.reward[hubs % types]), -1),
                (hub, served, -1),
            ],
            equal=True,
        )
        # What the rival plan forgoes is taken off, so that HiGHS's gap is a share of the cost.
        aim = most.sum(0) if against is None else against.served.sum(0)
        program.variables(self.reward, aim - most.sum(0), aim - most.sum(0))

        found = program.solve(gap, seconds)
        if found.x is None:
            return None, False
        share = np.zeros(len(offered))
        share[offered] = found.x[chosen]
        flow = np.bincount(hub, found.x[served], len(hubs)).reshape(stations, types)
        cost = found.fun - self.reward @ (aim - flow.sum(0))
        eta = -found.eqlin.marginals[balances].reshape(stations, types)
        prices = -found.ineqlin.marginals[slots].reshape(stations, -1)
        return Packing(share, flow, cost, eta, prices), found.status == 0

    def _timetable(self, program: "_Program") -> tuple[Indices, Indices, Indices]:
        """Add the time side. Returns each first visit's hub and variable, and capacity's rows."""
        problem, purchase = self.problem, self.purchase
        _, types, stations, periods = problem.shape
        capacity, wait = np.asarray(problem.capacity, float), host.temporal_costs(problem)
        i, j, t = np.nonzero(usable_periods(problem))
        served = program.variables(wait[i, j, t])
        visits = [(j == kind, lag) for kind, own in enumerate(visits_of(problem)) for lag in own]

        duration = host.durations(problem)[j]
        load: list[Term] = [
            ((i * periods + t + lag)[at], served[at], duration[at]) for at, lag in visits
        ]
        if purchase is None:
            slots = program.require(capacity.ravel(), load)
        else:
            lower, upper = (
                end if x is None else x
                for x, end in ((purchase.lower, 0), (purchase.upper, np.inf))
            )
            scale = program.variables(np.zeros(stations), lower, upper)
            program.require(purchase.budget, [(0, scale, purchase.unit_cost)])
            bought = np.arange(capacity.size), scale.repeat(periods), -capacity.ravel()
            reserved = 0 * capacity if purchase.reserved is None else purchase.reserved
            slots = program.require(-np.ravel(reserved), [*load, bought])

        for resource in problem.resources or ():
            use = np.broadcast_to(np.asarray(resource.use, float), (stations, types))[i, j]
            cost, amount = np.asarray(resource.cost, float), np.asarray(resource.amount, float)
            lot, when = np.nonzero(np.isfinite(cost))
            drawn, limited = program.variables(cost[lot, when]), np.isfinite(amount)
            used = [
                (t[at] + lag, served[at], use[at])
                for at, lag in visits
                if not (lag and resource.once)
            ]
            program.require(np.zeros(periods), [*used, (when, drawn, -1)], equal=True)
            program.require(np.where(limited, amount, 0), [(lot, drawn, limited[lot])])
        return i * types + j, served, slots


class _Program:
    """A minimisation that is put together block by block."""

    def __init__(self) -> None:
        self._columns, self._width = [], 0
        self._rows: dict[bool, list[tuple[np.ndarray, ...]]] = {False: [], True: []}

    def variables(
        self, cost: ArrayLike, lower: ArrayLike = 0, upper: ArrayLike = np.inf, whole: ArrayLike = 0
    ) -> Indices:
        self._columns.append(np.array(np.broadcast_arrays(cost, lower, upper, whole), float))
        self._width += np.size(cost)
        return np.arange(self._width - np.size(cost), self._width)

    def require(self, limit: ArrayLike, terms: Sequence[Term], *, equal: bool = False) -> Indices:
        """Keep the sum of the terms in each row within its limit, or at it. Returns the rows."""
        first = sum(len(block[0]) for block in self._rows[equal])
        parts = (map(np.ravel, np.broadcast_arrays(*term)) for term in terms)
        row, variable, value = map(np.concatenate, zip(*parts, strict=True))
        self._rows[equal].append((np.ravel(limit), value, first + row, variable))
        return first + np.arange(np.size(limit))

    def solve(self, gap: float, seconds: float) -> optimize.OptimizeResult:
        cost, lower, upper, whole = np.hstack(self._columns)
        constraints = []
        for blocks in self._rows.values():
            limit, value, *at = map(np.concatenate, zip(*blocks, strict=True))
            constraints += [sparse.csc_array((value, at), (len(limit), self._width), float), limit]
        options = {"mip_rel_gap": gap, "time_limit": seconds}
        return optimize.linprog(
            cost, *constraints, bounds=np.c_[lower, upper], integrality=whole, options=options
        )
