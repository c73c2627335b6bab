"""Best-first branch and bound. A turn gives one stage of steps to the nodes of highest bound.

Ctrl-C may arrive between any two statements. So a node leaves the search only after whatever
replaces it has entered, and the bounds are valid at every moment.
"""

import enum
import heapq
import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stjax.design.siting.bound import Descent
from stjax.design.siting.pricing import USUAL_COUNT, Priced
from stjax.design.siting.relaxation import Relaxed
from stjax.design.siting.request import Bounds, Mask, highest, span, table
from stjax.design.siting.swaps import Incumbent

# A node is split once its bias is too small to matter: at this share of its height over the goal,
_BIAS_OF_EXCESS = 0.5
# though at no more than this share of the cost, at the root and below it.
_ROOT_BIAS, _NODE_BIAS = 5e-4, 1e-2
_RESTART_BIAS = 2e-2  # of the cost, at which a node's children begin
# Above this bias, far too many stations are partly open to compile a solve for that many.
_EARLY_BIAS = 0.1
_MAX_STAGES = 200, 30  # at the root and below it, after which a node is split in any case
_NOISE = 8  # times the error of a solve: differences below this are not worth a search


class SitingStatus(enum.IntEnum):
    """Why a search ended. Only `CONVERGED` equals a member of `stjax.Status`."""

    CONVERGED = 0
    TIME_LIMIT = 10
    INTERRUPTED = 11
    EXHAUSTED = 12


class SitingProgress(NamedTuple):
    """The state of a search: its best choice and bound, and its counts of nodes and solves."""

    open: Mask
    net_welfare: float
    upper_bound: float
    gap: float
    nodes: int
    solves: int


class _Node(NamedTuple):
    bounds: Bounds
    descent: Descent
    stages: int  # since the node was made
    is_root: bool


class _OutOfTime(Exception):
    pass


class Search:
    """The search for one request. The open nodes and the retired table cover all choices."""

    def __init__(
        self,
        incumbent: Incumbent,
        tolerance: float,
        deadline: float,
        progress: Callable[[SitingProgress], object] | None,
    ) -> None:
        self._incumbent, self._request = incumbent, incumbent.request
        self._tolerance, self._deadline, self._progress = tolerance, deadline, progress
        self._first_cuts, self.nodes = incumbent.cuts, 0
        self._heap: list[tuple[float, int, _Node]] = []
        self._active: list[_Node] = []
        self._order = itertools.count()
        self._retired = np.full((2, len(self._request.keep)), -np.inf)
        self._earlier = np.full_like(self._retired, np.inf)  # what an earlier tree has proved
        self._retired_at = -np.inf  # the highest threshold at which anything was retired

    @property
    def best(self) -> Priced:
        assert self._incumbent.best is not None
        return self._incumbent.best

    def bounds(self) -> Bounds:
        """For each station, the most that a choice can reach with it closed, and with it open."""
        bounds = self._retired
        for node in self._active + [node for *_, node in self._heap]:
            bounds = np.maximum(bounds, node.bounds)
        return np.minimum(bounds, self._earlier)

    def upper_bound(self) -> float:
        tables = [self._retired, *(node.bounds for node in self._active)]
        top = max(*map(highest, tables), -self._heap[0][0] if self._heap else -np.inf)
        return min(top, highest(self._earlier))

    def run(self) -> SitingStatus:
        """Search until the tolerance is met or something else ends it, and say which."""
        try:
            self._explore()
            # A better choice may cost less, and so narrow the tolerance that nodes were held to.
            while not self._met() and self._threshold() < self._retired_at:
                self._earlier = self.bounds()
                self._explore()
            status = SitingStatus.EXHAUSTED
        except _OutOfTime:
            status = SitingStatus.TIME_LIMIT
        except KeyboardInterrupt:
            if self._incumbent.best is None:
                raise
            return SitingStatus.INTERRUPTED
        return SitingStatus.CONVERGED if self._met() else status

    def _met(self) -> bool:
        return self.best.gap(self.upper_bound()) <= self._tolerance

    def _threshold(self) -> float:
        """Choices whose bound is at most this need no further search."""
        best = self.best
        noise = best.upper_bound - best.net_welfare + _NOISE * best.rounding
        # The margin keeps a bound just at the threshold within the tolerance despite rounding.
        return best.net_welfare + max(self._tolerance * best.scale - best.rounding, noise)

    def _explore(self) -> None:
        keep, start = self._request.keep, self._incumbent.relaxation.start()
        self._push(_Node(self._request.within_limits(table(keep, keep | True)), start, 0, True))
        self._retired, self._retired_at = np.full_like(self._retired, -np.inf), -np.inf
        self.nodes += 1
        while self._heap:
            self._turn()
            self._checkpoint()

    def _turn(self) -> None:
        relaxation = self._incumbent.relaxation
        while self._heap and len(self._active) < relaxation.batch:
            self._active.append(self._heap[0][-1])
            heapq.heappop(self._heap)
            if self._incumbent.best is not None and self._retires(self._active[-1].bounds):
                self._active.pop()
        descents = []
        for node in self._active:
            least, most = span(node.bounds)
            descents.append(node.descent._replace(least=least, most=most))
        for place, stage in enumerate(relaxation.advance(descents) if descents else []):
            self._after(place, stage)
        self._active = []

    def _after(self, place: int, stage: Relaxed) -> None:
        """Use what a stage has found, and put the node back, split it or retire it."""
        node, incumbent, request = self._active[place], self._incumbent, self._request
        cuts, bounds = [stage.cut, *self._first_cuts], node.bounds
        for cut in cuts[:1] if node.stages else cuts:
            bounds = request.tightened(bounds, cut)
        if node.is_root:
            incumbent.cuts = cuts
        node = self._active[place] = _Node(bounds, stage.descent, node.stages + 1, node.is_root)

        finished = self._try_choices(node, stage)
        bounds = self._fixed(bounds)
        least, most = span(bounds)
        if self._retires(bounds):
            return
        if np.array_equal(least, most):
            self._retire(np.minimum(bounds, incumbent.offer([(least, stage.eta)])[0]))
        elif finished:
            self._split(bounds, stage)
        else:
            self._push(node._replace(bounds=bounds))

    def _try_choices(self, node: _Node, stage: Relaxed) -> bool:
        """Round a node's relaxation, at the root or if it is finished, and return whether it is."""
        incumbent, request, count = self._incumbent, self._request, int(stage.degree.sum())
        if incumbent.best is None or 0 < _EARLY_BIAS * self.best.scale < stage.bias:
            count = min(count, USUAL_COUNT - 1)
        # Where opening is free, more stations do no harm.
        counts = [count, count + 1] if request.charge.any() else [request.count]
        sets = [request.rounded(node.bounds, stage.degree, stage.cut.worth, n) for n in counts]
        if incumbent.best is None:
            incumbent.offer([(sets[-1], stage.eta)])
        finished = self._is_finished(node, stage)
        if node.is_root or finished:
            floor = self.best.net_welfare
            incumbent.offer([(x, stage.eta) for x in sets if stage.cut.at(x) > floor])
        if finished or (node.is_root and highest(node.bounds) <= self._threshold()):
            incumbent.improve(self._checkpoint)
        return finished

    def _is_finished(self, node: _Node, stage: Relaxed) -> bool:
        """Whether more steps are unlikely to retire a node."""
        if node.stages >= _MAX_STAGES[not node.is_root]:
            return True
        best, threshold = self.best, self._threshold()
        wanted = _BIAS_OF_EXCESS * (highest(node.bounds) - threshold)
        if best.scale:
            wanted = min(wanted, (_ROOT_BIAS if node.is_root else _NODE_BIAS) * best.scale)
        wanted = max(wanted, (threshold - best.net_welfare) / 4)
        return stage.settled and stage.bias <= wanted

    def _fixed(self, bounds: Bounds) -> Bounds:
        """Retire the choices that one station's state rules out, and return the rest."""
        ruled_out = (bounds <= self._threshold()) & (bounds > -np.inf)
        if ruled_out.any():
            self._retire(np.minimum(bounds, bounds[ruled_out].max()))
            self._retired_at = max(self._retired_at, self._threshold())
        return self._request.within_limits(np.where(ruled_out, -np.inf, bounds))

    def _split(self, bounds: Bounds, stage: Relaxed) -> None:
        """Branch on the station with the most mass in doubt."""
        least, most = span(bounds)
        doubt = np.where(most & ~least, stage.degree * (1 - stage.degree) * stage.descent.mass, -1)
        station = np.lexsort((bounds.min(axis=0), doubt))[-1]
        descent = stage.restarted(_RESTART_BIAS * self.best.scale)
        for side in range(2):
            child = np.minimum(bounds, bounds[side, station])
            child[1 - side, station] = -np.inf
            self._push(_Node(self._request.within_limits(child), descent, 0, False))
        self.nodes += 2

    def _push(self, node: _Node) -> None:
        # Among equal bounds the newest goes first, which reaches whole choices soonest.
        heapq.heappush(self._heap, (-highest(node.bounds), -next(self._order), node))

    def _retires(self, bounds: Bounds) -> bool:
        """Retire some choices if none of them is worth finding."""
        threshold = self._threshold()
        if highest(bounds) > threshold:
            return False
        self._retired_at = max(self._retired_at, threshold)
        self._retire(bounds)
        return True

    def _retire(self, bounds: Bounds) -> None:
        self._retired = np.maximum(self._retired, np.minimum(bounds, highest(bounds)))

    def _checkpoint(self) -> None:
        """Report progress, and stop if the time is up."""
        if self._progress is not None:
            best, bound, solves = self.best, self.upper_bound(), self._incumbent.pricer.solves
            numbers = best.net_welfare, bound, best.gap(bound), self.nodes, solves
            self._progress(SitingProgress(best.open.copy(), *numbers))
        if time.monotonic() >= self._deadline and (self._heap or self._active):
            raise _OutOfTime
