"""The host's side of the bound: it starts minimisations, runs them in batches, and reads cuts."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from stjax.design.siting import bound
from stjax.design.siting.bound import ByPoint, Descent, Multipliers, Opening, Stations
from stjax.design.siting.request import ByStation, Cut, Mask, Request, highest, table
from stjax.kernels.devices import Devices
from stjax.model.demand import DemandSide
from stjax.runtime.batching import in_batches
from stjax.solvers.run import describe_bad_cost
from stjax.solvers.supply import Timetable

Eta = Float[np.ndarray, "stations types"]

_WIDEST = 0.1  # the first width and the greatest, over the most that a unit can gain
_STAGE_STEPS = 30  # between two evaluations of the bound
# Along the path of minimisers, v moves by about the width as that is halved. A stage that moved it
# by more widths than the first number is catching up, and beyond the second it has far to go.
_LAGGING, _LOST = 3.0, 30.0
_FIT_DECAY = 0.8  # of the width in each step on η alone
_FIT_WIDTH = 0.01  # at which those steps end, over the cost of a unit
_FIT_STEPS = 10, 100  # the fewest and the most
_SUM_ERROR = {4: 1e-5, 8: 1e-11}  # relative, of a sum over the points, by the float's size
_BATCH = 4  # a search seldom has more nodes or choices at once that are all worth the work


def batch_size(terms: int, stations: int) -> int:
    """How many rows of this size to run side by side. A shorter batch would not repay compiling."""
    return _BATCH if stations > _BATCH and _BATCH * terms <= Devices.of().batch_terms else 1


class Relaxed(NamedTuple):
    """What a stage of steps has found, and where the next one starts."""

    descent: Descent
    cut: Cut
    settled: bool  # whether the multipliers have kept up with the width, on the demand itself

    @property
    def eta(self) -> Eta:
        return np.asarray(self.descent.at.eta)

    @property
    def degree(self) -> ByStation:
        return np.asarray(self.descent.opening.degree)

    @property
    def bias(self) -> float:
        """About the most by which smoothing has raised the bound."""
        return float(self.descent.width) * float(self.degree @ self.descent.mass)

    def restarted(self, bias: float) -> Descent:
        """The same multipliers at rest, at the width that has this bias, or at twice the width."""
        width = self.descent.width * max(bias / (self.bias or np.inf), 2)
        still = jax.tree.map(np.zeros_like, self.descent.velocity)
        return self.descent._replace(velocity=still, width=width, decay=1.0)


class Relaxation:
    """The bound of one problem and one request."""

    def __init__(self, side: DemandSide, timetable: Timetable, request: Request) -> None:
        self._side, self._request, self._dtype = side, request, side.demand.dtype
        self._rounding = bound.ULPS * float(np.finfo(self._dtype).eps)
        self._levels = bound.levels_of(side, Devices.of())
        self._demand = [np.asarray(level.demand, float) for level in self._levels]
        # The rows of a batch must all be on one level.
        self.batch = batch_size(side.terms, len(request.keep)) if len(self._levels) == 1 else 1
        self._reward = np.broadcast_to(side.reward, side.demand.shape[1])[:, None]
        # The budget is counted in units of the dearest station, so that its square cannot overflow.
        self._money = request.spend.max() or 1.0
        use = np.stack([np.ones_like(request.spend), request.spend / self._money])
        limit = np.array([request.count, request.budget / self._money])
        numbers = self._cast((self._reward, request.charge, use, limit))
        self._stations = Stations(timetable, *jax.device_put(numbers))
        self._capacity = np.asarray(timetable.capacity, float)
        self._temporal_cost = np.where(self._capacity[:, None] > 0, timetable.temporal_cost, np.inf)
        self._cheapest = self._temporal_cost.min(axis=-1)

        self._idle = self._all_idle(0).at.willing
        if not np.isfinite(self._idle).all():  # a cost function is first evaluated here
            raise ValueError(describe_bad_cost(side))
        gain = np.max(self._reward - self._idle, where=self._demand[0] > 0, initial=0)
        self._widest = _WIDEST * float(gain) or 1.0

    def start(self) -> Descent:
        """Every point pays for its nearest station's best period, as if all were open and idle."""
        return self._all_idle(-1)._replace(width=self._widest)

    def first_cuts(self) -> list[Cut]:
        """The cuts at the two ends of v, which need no minimisation over it.

        Where all stations are open and idle, none is worth anything. At v = r, each is worth its
        capacity filled at the full reward, which shows at once which choices are too small.
        """
        willing, eta = self._idle, np.zeros(self._cheapest.shape)
        rounding = self._rounding * abs(np.asarray(willing, float)) * (willing < self._reward)
        idle = Cut(self._surplus(willing - rounding), -self._request.charge, np.zeros(2))
        return [idle, self.cuts([np.zeros(len(eta), bool)], eta, 0.0)[0][0]]

    def advance(self, descents: Sequence[Descent]) -> list[Relaxed]:
        """A stage of each minimisation, on the coarsest level whose error the width hides."""
        errors = [float(level.error) for level in self._levels[: self._level(descents[0]) + 1]]
        level = max(k for k, error in enumerate(errors) if error <= descents[0].width)
        descents = [self._refined(descent, level) for descent in descents]
        reached = self._run(descents, _STAGE_STEPS, only_eta=False)
        return [self._relaxed(x, *after) for x, after in zip(descents, reached, strict=True)]

    def cuts(self, sets: Sequence[Mask], eta: Eta, unit_cost: float) -> list[tuple[Cut, Eta]]:
        """For each set, a cut at the v that it offers for `eta`, and the η that make it tightest.

        Such a cut is close to the truth for that set with one more station.
        """
        descents = [self._descent(-1, eta, chosen) for chosen in sets]
        willing = max(descent.at.willing.max() for descent in descents)
        first = max(willing - min(self._cheapest.min(), eta.min()), unit_cost) or 1.0
        needed = math.log(_FIT_WIDTH * (unit_cost or first) / first, _FIT_DECAY)
        steps = int(np.clip(needed, *_FIT_STEPS))
        descents = [descent._replace(width=first, decay=_FIT_DECAY) for descent in descents]
        reached = self._run(descents, steps, only_eta=True)
        if len(self._levels) > 1:
            fine = [self._descent(0, eta, chosen) for chosen in sets]
            etas = (descent.at.eta for descent, _ in reached)
            reached = self._run(
                [x._replace(at=x.at._replace(eta=next(etas))) for x in fine], 0, only_eta=True
            )
        return [(self._cut(*each), np.asarray(each[0].at.eta)) for each in reached]

    def _all_idle(self, level: int) -> Descent:
        eta = np.where(self._cheapest < np.inf, self._cheapest, 0)
        return self._descent(level, eta, np.ones(len(eta), bool))

    def _descent(self, level: int, eta: Eta, chosen: Mask) -> Descent:
        offered, zero = self._cast(np.where(chosen[:, None], eta, np.inf)), np.zeros(len(eta))
        willing = np.asarray(bound.least_paid(self._levels[level], self._stations, offered))
        at, opening = Multipliers._make([willing, eta]), Opening._make([np.zeros(2), zero, zero])
        still = jax.tree.map(np.zeros_like, at)
        return Descent._make([at, still, opening, zero, chosen, chosen, 1.0, 1.0])

    def _level(self, descent: Descent) -> int:
        return [demand.shape for demand in self._demand].index(descent.at.willing.shape)

    def _refined(self, descent: Descent, level: int) -> Descent:
        """The same on a finer level, whose points take the values of those that merged them."""
        run = bound.MERGED ** (self._level(descent) - level)
        chunks, types, size = self._demand[level].shape

        def repeated(part: Multipliers) -> Multipliers:
            rows = part.willing.mT.reshape(-1, types)
            rows = rows.take(np.arange(chunks * size) // run, axis=0, mode="clip")
            return part._replace(willing=rows.reshape(chunks, size, types).mT)

        return descent._replace(at=repeated(descent.at), velocity=repeated(descent.velocity))

    def _run(
        self, descents: Sequence[Descent], steps: int, *, only_eta: bool
    ) -> list[tuple[Descent, bound.ByStation]]:
        shared = self._levels[self._level(descents[0])], self._stations
        descend = partial(bound.descend, *shared, np.int32(steps), np.bool_(only_eta))
        return in_batches(descend, self._cast(descents), self.batch)

    def _relaxed(self, before: Descent, after: Descent, worth: bound.ByStation) -> Relaxed:
        """Read the cut that a stage has reached, and decide how the width is to change."""
        level, fine = self._level(after), after
        if level:  # only a pass over the demand itself gives a bound
            ((fine, worth),) = self._run([self._refined(after, 0)], 0, only_eta=True)
        found = Relaxed(after, self._cut(fine, worth), settled=False)
        shift, (willing, eta) = self._shift(found, fine.at.willing), after.at
        at = Multipliers(np.minimum(willing + shift, self._reward), eta + shift)

        change = (np.asarray(at.willing, float) - before.at.willing) / before.width
        moved = math.sqrt(np.sum(self._demand[level] * change**2) / (self._demand[0].sum() or 1))
        factor = 0.5 if moved < _LAGGING else 1.0 if moved < _LOST else 2.0
        narrowest = self._rounding * (abs(self._reward).max() or 1.0)  # the rounding of v
        factor = min(max(factor, narrowest / after.width), self._widest / after.width, 2)
        after = after._replace(at=at, decay=factor ** (1 / _STAGE_STEPS))
        return Relaxed(after, found.cut, moved < _LAGGING and not level)

    def _shift(self, found: Relaxed, willing: ByPoint) -> float:
        """The amount to add to every v and η, if that lowers the bound by more than its bias.

        It changes no trip, and so needs no pass. Where the open capacity is close to the demand,
        the bound is so nearly level in this direction that the steps would hardly move along it.
        """
        choices, cut = table(found.descent.least, found.descent.most), found.cut

        def revenue(shift: float) -> ByStation:
            prices = np.max(found.eta[..., None] + shift - self._temporal_cost, axis=1, initial=0)
            return np.sum(self._capacity * prices, axis=1)

        def bound_at(shift: float) -> float:
            shifted = Cut(self._surplus(willing + shift), trips + revenue(shift), cut.tolls)
            return highest(self._request.tightened(choices, shifted))

        trips, shortest = cut.worth - revenue(0), _LAGGING * float(found.descent.width)
        shift, lowest = 0.0, (first := bound_at(0))
        for stride in shortest, -shortest:
            while abs(stride) >= shortest:
                if (lower := bound_at(shift + stride)) < lowest:
                    shift, lowest, stride = shift + stride, lower, 2 * stride
                else:
                    stride /= 2
        return shift if lowest < first - found.bias else 0.0

    def _cut(self, descent: Descent, worth: bound.ByStation) -> Cut:
        raised = np.asarray(worth, float) * (1 + _SUM_ERROR[self._dtype.itemsize])
        tolls = np.asarray(descent.opening.tolls, float) / [1, self._money]
        return Cut(self._surplus(descent.at.willing), raised - self._request.charge, tolls)

    def _surplus(self, willing: ByPoint) -> float:
        """Σ μ·(r − v), rounded up. Summing in float64 keeps a large reward from blurring it."""
        surplus = np.maximum(self._reward - np.asarray(willing, float), 0)
        return float(np.sum(self._demand[0] * surplus)) * (1 + self._rounding)

    def _cast(self, tree: PyTree) -> PyTree:
        def cast(leaf: float | np.ndarray) -> np.ndarray:
            array = np.asarray(leaf)
            return array if array.dtype == bool else array.astype(self._dtype, copy=False)

        return jax.tree.map(cast, tree)
