"""Where each solve of a sweep starts: a guess at η, and a smoothing in step with its likely error.

The neighbour's solution as it stands is a poor start. Its ε is far smaller than the distance that
η has to move, and Newton's model holds only within a few ε.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from stjax.solvers.path import Start
from stjax.solvers.solution import Solution
from stjax.sweeps.points import Point

_WIDEST = 1e30  # the solver lowers this to the ε of a cold start
_NARROW = 0.4  # the first ε, over the expected error of the guess
_FURTHEST = 2.0  # extrapolation, in lengths of the last step


class _Visit(NamedTuple):
    place: np.ndarray
    eta: np.ndarray
    smoothing: float


class _Guess(NamedTuple):
    eta: np.ndarray
    kind: tuple[bool, ...]  # guesses of one kind miss by about as much


class Predictor:
    """Extrapolates along a path through problems of one shape, and learns how far it misses."""

    def __init__(self) -> None:
        self._visits: deque[_Visit] = deque(maxlen=2)
        self._misses: dict[tuple[bool, ...], float] = {}

    def start(self, point: Point) -> Start | None:
        if not self._visits:
            return None
        eta, kind = self._guess(point)
        miss = self._misses.get(kind, self._misses.get((False, *kind[1:]), _WIDEST))
        smoothing = max(_NARROW * miss, self._visits[-1].smoothing)
        return Start(eta, smoothing)  # pyright: ignore[reportArgumentType]

    def learn(self, point: Point, solution: Solution) -> None:
        """Take note of a solve that converged."""
        eta, smoothing = map(np.asarray, solution._start())
        flow = np.asarray(solution.flow)
        if self._visits and flow.sum() > 0:
            guess, kind = self._guess(point)
            miss = float(np.average(abs(guess - eta), weights=flow))
            # Too narrow a start costs far more steps than too wide a one, so forget slowly.
            self._misses[kind] = max(miss, self._misses.get(kind, 0) / 2)
        self._visits.append(_Visit(_place(point), eta, float(smoothing)))

    def _guess(self, point: Point) -> _Guess:
        before, last = self._visits[0], self._visits[-1]
        with np.errstate(invalid="ignore"):  # a value may be infinite
            step, previous = _place(point) - last.place, last.place - before.place
        moving = step != 0
        onward = np.array_equal(moving, previous != 0) and np.isfinite([step, previous]).all()
        if not (onward and moving.any()):
            return _Guess(last.eta, (False, *moving.tolist()))
        ratio = np.clip(np.median(step[moving] / previous[moving]), -1, _FURTHEST)
        return _Guess(last.eta + ratio * (last.eta - before.eta), (True, *moving.tolist()))


def _place(point: Point) -> np.ndarray:
    return np.array(list(point.values()), float)
