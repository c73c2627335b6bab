"""The host's side of the bound: it starts minimisations, runs them in batches, and reads cuts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from stjax.design.siting import kernels
from stjax.design.siting.kernels import Descent, Multipliers, Outcome, Schedule, Stations
from stjax.design.siting.levels import ByPoint, levels_of
from stjax.design.siting.request import ByStation, Mask, Request
from stjax.design.siting.selection import Cut
from stjax.kernels.devices import Devices
from stjax.model.demand import DemandSide
from stjax.runtime.batching import in_batches
from stjax.solvers.run import describe_bad_cost
from stjax.solvers.supply import Timetable

Eta = Float[np.ndarray, "stations types"]

_FIRST_WIDTH = 0.1  # over the most that a unit can gain
_STAGE_STEPS = 30  # between two evaluations of the bound
_MOMENTUM = 0.95
# Along the path of minimisers, v moves by about the width as that is halved. A stage that moved it
# by more widths than the first number is catching up, and beyond the second it has far to go.
_LAGGING, _LOST = 3.0, 30.0
_TOLL_LAG = 6.0  # widths that count as moved, if tolls add as much to the bound as smoothing does
_FIT_DECAY = 0.8  # of the width in each step on η alone
_FIT_WIDTH = 0.01  # at which those steps end, over the cost of a unit
_FIT_STEPS = 10, 100  # the fewest and the most
_SUM_ERROR = {
    4: 1e-5,
    8: 1e-11,
}  # relative, of a station's sum over the points, by the float's size

_BATCH = 4  # a search seldom has more nodes or choices at once that are all worth the work


def batch_size(terms: int, stations: int) -> int:
    """How many rows of this size to run side by side. A shorter batch would not repay compiling."""
    return _BATCH if stations > _BATCH and _BATCH * terms <= Devices.of().batch_terms else 1


class State(NamedTuple):
    """A minimisation between two stages."""

    descent: Descent
    level: int

    @property
    def width(self) -> float:
        return float(self.descent.width)

    def restarted(self, width: float) -> "State":
        """The same multipliers, at rest and at another width."""
        still = jax.tree.map(np.zeros_like, self.descent.velocity)
        return self._replace(descent=self.descent._replace(velocity=still, width=width, decay=1.0))


class Stage(NamedTuple):
    """What a stage of steps has found."""

    state: State
    cut: Cut
    degree: ByStation
    mass: ByStation
    settled: bool  # whether the multipliers have kept up with the width, on the demand itself

    @property
    def eta(self) -> Eta:
        return np.asarray(self.state.descent.at.eta)

    @property
    def served(self) -> float:
        return float(self.degree @ self.mass)

    @property
    def bias(self) -> float:
        """About the most by which smoothing has raised the bound."""
        return self.state.width * self.served


class Relaxation:
    """The bound of one problem and one request."""

    def __init__(self, side: DemandSide, timetable: Timetable, request: Request) -> None:
        devices, self._dtype = Devices.of(), side.demand.dtype
        self._rounding = kernels.ULPS * float(np.finfo(self._dtype).eps)
        self._side = side
        self._levels, self._errors = levels_of(side, devices)
        self._demand = [np.asarray(level.demand, float) for level in self._levels]
        self._request = request
        # The rows of a batch must all be on one level.
        self.batch = batch_size(side.terms, len(request.keep)) if len(self._levels) == 1 else 1
        self._reward = np.broadcast_to(side.reward, side.demand.shape[1])[:, None]
        # The budget is counted in units of the dearest station, so that its square cannot overflow.
        self._money = request.spend.max() or 1.0
        use = np.stack([np.ones_like(request.spend), request.spend / self._money])
        limit = np.array([request.count, request.budget / self._money])
        numbers = self._cast((self._reward, request.charge, use, limit))
        self._stations = Stations(timetable, *jax.device_put(numbers))
        has_capacity = np.asarray(timetable.capacity)[:, None] > 0
        self._cheapest = np.where(has_capacity, timetable.temporal_cost, np.inf).min(axis=-1)

    def start(self) -> State:
        """Every point pays for its nearest station's best period, as if all were open and idle."""
        level = len(self._levels) - 1
        descent = self._idle(level)
        gain = np.max(self._reward - descent.at.willing, where=self._demand[level] > 0, initial=0)
        return State(descent._replace(width=_FIRST_WIDTH * float(gain) or 1.0), level)

    def first_cuts(self) -> list[Cut]:
        """The cuts at the two ends of v, which need no minimisation over it.

        Where all stations are open and idle, none is worth anything. At v = r, each is worth its
        capacity filled at the full reward, which shows at once which choices are too small.
        """
        willing, eta = self._idle(0).at.willing, np.zeros(self._cheapest.shape)
        if not np.isfinite(willing).all():  # a cost function is first evaluated here
            raise ValueError(describe_bad_cost(self._side))
        rounding = self._rounding * abs(np.asarray(willing, float)) * (willing < self._reward)
        idle = Cut(self._surplus(willing - rounding), -self._request.charge, np.zeros(2))
        return [idle, self.cuts([np.zeros(len(eta), bool)], eta, 0.0)[0][0]]

    def advance(self, states: Sequence[State], ranges: Sequence[tuple[Mask, Mask]]) -> list[Stage]:
        """A stage of each minimisation, over the choices from a least to a greatest set."""
        states = [self._fine_enough(state) for state in states]
        descents = [
            state.descent._replace(least=least, most=most)
            for state, (least, most) in zip(states, ranges, strict=True)
        ]
        outcomes = self._run(states[0].level, descents, _STAGE_STEPS, _MOMENTUM, only_eta=False)
        return list(map(self._stage, states, outcomes))

    def cuts(self, sets: Sequence[Mask], eta: Eta, unit_cost: float) -> list[tuple[Cut, Eta]]:
        """For each set, a cut at the v that it offers for `eta`, and the η that make it tightest.

        Such a cut is close to the truth for that set with one more station.
        """
        level = len(self._levels) - 1
        descents = [self._descent(level, eta, chosen) for chosen in sets]
        willing = max(descent.at.willing.max() for descent in descents)
        first = max(willing - min(self._cheapest.min(), eta.min()), unit_cost) or 1.0
        needed = math.log(_FIT_WIDTH * (unit_cost or first) / first, _FIT_DECAY)
        steps = int(np.clip(needed, *_FIT_STEPS))
        descents = [descent._replace(width=first, decay=_FIT_DECAY) for descent in descents]
        outcomes = self._run(level, descents, steps, 0.0, only_eta=True)
        if level:
            fine = [self._descent(0, eta, chosen) for chosen in sets]
            fine = [
                descent._replace(at=descent.at._replace(eta=outcome.descent.at.eta))
                for descent, outcome in zip(fine, outcomes, strict=True)
            ]
            outcomes = self._run(0, fine, 0, 0.0, only_eta=True)
        return [(self._cut(outcome), np.asarray(outcome.descent.at.eta)) for outcome in outcomes]

    def _idle(self, level: int) -> Descent:
        eta = np.where(self._cheapest < np.inf, self._cheapest, 0)
        return self._descent(level, eta, np.ones(len(eta), bool))

    def _descent(self, level: int, eta: Eta, chosen: Mask) -> Descent:
        offered = self._cast(np.where(chosen[:, None], eta, np.inf))
        willing = np.asarray(kernels.least_paid(self._levels[level], self._stations, offered))
        at = Multipliers(willing, eta, np.zeros(2))  # pyright: ignore[reportArgumentType]
        return Descent(at, jax.tree.map(np.zeros_like, at), chosen, chosen, 1.0, 1.0)  # pyright: ignore

    def _fine_enough(self, state: State) -> State:
        """Leave each level whose error the width no longer hides."""
        while state.level and state.width < self._errors[state.level]:
            state = self._refined(state)
        return state

    def _refined(self, state: State) -> State:
        descent, level = state.descent, state.level - 1
        at, velocity = (
            part._replace(willing=self._levels[level].refined(part.willing))
            for part in (descent.at, descent.velocity)
        )
        return State(descent._replace(at=at, velocity=velocity), level)

    def _run(
        self, level: int, descents: Sequence[Descent], steps: int, momentum: float, only_eta: bool
    ) -> list[Outcome]:
        schedule = Schedule(np.int32(steps), self._cast(momentum), np.bool_(only_eta))  # pyright: ignore
        return in_batches(
            lambda batch: kernels.descend(self._levels[level], self._stations, batch, schedule),
            [self._cast(descent) for descent in descents],
            self.batch,
        )

    def _stage(self, before: State, outcome: Outcome) -> Stage:
        descent, level, demand = outcome.descent, before.level, self._demand[before.level]
        change = (np.asarray(descent.at.willing, float) - before.descent.at.willing) / before.width
        moved = math.sqrt(np.sum(demand * change**2) / (demand.sum() or 1))
        degree, mass = np.asarray(outcome.degree, float), np.asarray(outcome.mass, float)
        # Where capacity only just covers demand, v and the tolls fall together, but so slowly that
        # it does not show. The tolls that are charged on room left unused do show it.
        unused = np.asarray(self._stations.limit) - np.asarray(self._stations.use) @ degree
        excess = float(np.asarray(descent.at.tolls) @ unused.clip(0))
        moved = max(moved, _TOLL_LAG * excess / (before.width * float(degree @ mass) or np.inf))
        factor = 0.5 if moved < _LAGGING else 1.0 if moved < _LOST else 2.0
        if descent.width <= self._rounding * (abs(self._reward).max() or 1.0):
            factor = max(factor, 1.0)  # a narrower width would be lost in the rounding of v
        state = fine = State(descent._replace(decay=factor ** (1 / _STAGE_STEPS)), level)
        if level:  # only a pass over the demand itself gives a bound
            while fine.level:
                fine = self._refined(fine)
            (outcome,) = self._run(0, [fine.descent], 0, 0.0, only_eta=True)
        return Stage(state, self._cut(outcome), degree, mass, moved < _LAGGING and not level)

    def _cut(self, outcome: Outcome) -> Cut:
        at = outcome.descent.at
        worth = np.asarray(outcome.worth, float) * (1 + _SUM_ERROR[self._dtype.itemsize])
        tolls = np.asarray(at.tolls, float) / [1, self._money]
        return Cut(self._surplus(at.willing), worth - self._request.charge, tolls)

    def _surplus(self, willing: ByPoint) -> float:
        """Σ μ·(r − v), rounded up. Summing in float64 keeps a large reward from blurring it."""
        surplus = np.maximum(self._reward - np.asarray(willing, float), 0)
        return float(np.sum(self._demand[0] * surplus)) * (1 + self._rounding)

    def _cast(self, tree: PyTree) -> PyTree:
        def cast(leaf: float | np.ndarray) -> np.ndarray:
            array = np.asarray(leaf)
            return array if array.dtype == bool else array.astype(self._dtype, copy=False)

        return jax.tree.map(cast, tree)
