"""Where each solve of a sweep starts: the predictor of a continuation method.

A neighbour's solution as it stands is a poor start. Its smoothing ε is far smaller than the
distance that η has to move, and Newton's model is accurate only within a few ε. So η is
extrapolated from the last two points, and ε is set from the error of earlier extrapolations.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stjax.solvers.solution import Solution, Start

_UNKNOWN_ERROR = 1e30  # the solver lowers such an ε to that of a cold start
_SMOOTHING_PER_ERROR = 0.4  # the first ε, over the expected error of the prediction
_LONGEST_EXTRAPOLATION = 2.0  # in lengths of the last step


class _Solved(NamedTuple):
    values: np.ndarray
    eta: np.ndarray
    start: Start


class _Move(NamedTuple):
    """A kind of step along the path. Predictions for steps of one kind have similar errors."""

    changed: tuple[bool, ...]  # for each swept name
    extrapolated: bool


class Predictor:
    """Predicts η along a path through problems of one shape, and tracks its own error.

    A point is given by its swept numbers.
    """

    def __init__(self) -> None:
        self._solved: deque[_Solved] = deque(maxlen=2)
        self._errors: dict[_Move, float] = {}

    def start(self, point: Sequence[float]) -> Start | None:
        """The warm start for a point, or None if no point has been solved yet."""
        if not self._solved:
            return None
        eta, move = self._predict(point)
        fallback = self._errors.get(move._replace(extrapolated=False), _UNKNOWN_ERROR)
        smoothing = _SMOOTHING_PER_ERROR * self._errors.get(move, fallback)
        last = self._solved[-1].start
        return last._replace(eta=eta, smoothing=max(smoothing, float(last.smoothing)))

    def update(self, point: Sequence[float], solution: Solution) -> None:
        """Add a solve that converged."""
        start = solution._start()
        eta, flow = np.asarray(start.eta), np.asarray(solution.flow)
        if self._solved and flow.sum() > 0:
            predicted, move = self._predict(point)
            error = float(np.average(abs(predicted - eta), weights=flow))
            # Too small an ε costs far more steps than too large a one, so let it fall slowly.
            self._errors[move] = max(error, self._errors.get(move, 0) / 2)
        self._solved.append(_Solved(np.array(point, float), eta, start))

    def _predict(self, point: Sequence[float]) -> tuple[np.ndarray, _Move]:
        """The secant through the last two points if the path goes straight on, or else the last."""
        before, last = self._solved[0], self._solved[-1]
        with np.errstate(invalid="ignore"):  # a value may be infinite
            step, previous = np.array(point) - last.values, last.values - before.values
        changed = step != 0
        straight = np.array_equal(changed, previous != 0) and np.isfinite([step, previous]).all()
        move = _Move(tuple(changed.tolist()), extrapolated=bool(straight and changed.any()))
        if not move.extrapolated:
            return last.eta, move
        ratio = np.clip(np.median(step[changed] / previous[changed]), -1, _LONGEST_EXTRAPOLATION)
        return last.eta + ratio * (last.eta - before.eta), move
