"""The best choice so far, and those one move away from it: close a station, open one, or both."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from stjax.design.siting.pricing import Priced, Pricer
from stjax.design.siting.relaxation import Eta, Relaxation
from stjax.design.siting.request import Cut, Mask, Request

NONE = -1  # in place of a station, where a move only opens or only closes
Move = tuple[int, int]  # a row and a column of the neighbourhood

_ROUGH_GAP = 1e-3  # a solve to this gap is enough to show that most choices are no better
_PATIENCE = 16  # solves in a row that find no better neighbour before the local search ends


class Swaps(NamedTuple):
    """For each candidate, the best move found that closes it if it is open, or else opens it."""

    partner: Int[np.ndarray, " stations"]
    """The station that changes with it, or -1 if it changes alone or cannot change."""
    gain: Float[np.ndarray, " stations"]
    """The change in net welfare, from a solve. It is NaN where no move was solved."""
    bound: Float[np.ndarray, " stations"]
    """No move of this candidate gains more. It is -inf where the request allows none."""


class Incumbent:
    """Solves the choices that it is offered, each once, and keeps the best."""

    def __init__(self, request: Request, relaxation: Relaxation, pricer: Pricer) -> None:
        self.request, self.relaxation, self.pricer = request, relaxation, pricer
        self.best: Priced | None = None
        self.cuts = relaxation.first_cuts()  # they rule out choices without a solve
        self._bounds: dict[bytes, float] = {}
        self._searched: Priced | None = None

    def offer(self, sets: Sequence[tuple[Mask, Eta]]) -> list[float]:
        """Keep any of these choices that is the best so far, and return a bound on each."""
        floor = -np.inf if self.best is None else self.best.net_welfare
        new = {
            chosen.tobytes(): (chosen, eta) for chosen, eta in sets if self._bound(chosen) > floor
        }
        new = [pair for key, pair in new.items() if key not in self._bounds]
        if self.best is not None:
            rough = self.pricer.price(new, _ROUGH_GAP)
            self._bounds |= {
                x.open.tobytes(): x.upper_bound for x in rough if x.upper_bound <= floor
            }
            new = [(x.open, x.eta) for x in rough if x.upper_bound > floor]
        for priced in self.pricer.price(new):
            if self.best is None or priced.net_welfare > self.best.net_welfare:
                self.best = priced
            self._bounds[priced.open.tobytes()] = priced.upper_bound
        return [self._bound(chosen) for chosen, _ in sets]

    def improve(self, checkpoint: Callable[[], None]) -> None:
        """Move to better neighbours for as long as the most promising ones include any."""
        while (centre := self.best) is not None and centre is not self._searched:
            around = Neighbourhood(centre, self)
            untried, patience = np.ones(around.bounds.shape, bool), self.pricer.solves + _PATIENCE
            while self.best is centre and self.pricer.solves < patience:
                checkpoint()
                moves = around.best(untried, centre.upper_bound, self.pricer.batch)
                if not moves:
                    break
                untried[tuple(np.transpose(moves))] = False
                self.offer(list(map(around.choice, moves)))
            self._searched = centre

    def _bound(self, chosen: Mask) -> float:
        by_cuts = min(cut.at(chosen) for cut in self.cuts)
        return min(by_cuts, self._bounds.get(chosen.tobytes(), np.inf))


class Neighbourhood:
    """Bounds on the net welfare after each move. Rows close a station, and columns open one."""

    def __init__(self, centre: Priced, incumbent: Incumbent) -> None:
        self.centre, self._relaxation, request = centre, incumbent.relaxation, incumbent.request
        self.closing = np.r_[np.flatnonzero(centre.open & ~request.keep), NONE]
        self.opening = np.r_[np.flatnonzero(~centre.open), NONE]
        self._etas: dict[int, Eta] = {}
        bases = map(self._without, range(len(self.closing)))
        allowed = np.array([np.r_[request.fits(base)[self.opening[:-1]], True] for base in bases])
        allowed[-1, -1] = False
        self.bounds = np.where(allowed, np.inf, -np.inf)
        for cut in incumbent.cuts:
            self._apply(cut)

    def best(self, among: Bool[np.ndarray, "rows columns"], floor: float, count: int) -> list[Move]:
        """Up to `count` moves with the highest bounds above `floor`.

        A row gets its own cut only when one of its moves is about to be returned.
        """
        while True:
            places = np.flatnonzero(among & (self.bounds > floor))
            places = places[np.argsort(-self.bounds.flat[places], kind="stable")[:count]]
            moves = [divmod(int(place), len(self.opening)) for place in places]
            rows = sorted({row for row, _ in moves} - self._etas.keys())
            if not rows:
                return moves
            self._fit(rows)

    def choice(self, move: Move) -> tuple[Mask, Eta]:
        """The stations that are open after a move from `best`, and a guess at their η."""
        chosen, station = self._without(move[0]), self.opening[move[1]]
        eta = np.where(chosen[:, None], self.centre.eta, self._etas[move[0]])
        chosen[station] |= station != NONE
        return chosen, eta

    def _without(self, row: int) -> Mask:
        return self.centre.open & (np.arange(len(self.centre.open)) != self.closing[row])

    def _fit(self, rows: list[int]) -> None:
        centre = self.centre
        unit_cost = centre.scale / centre.served if centre.served else 0.0
        fitted = self._relaxation.cuts(list(map(self._without, rows)), centre.eta, unit_cost)
        for row, (cut, eta) in zip(rows, fitted, strict=True):
            self._etas[row] = eta
            self._apply(cut)

    def _apply(self, cut: Cut) -> None:
        worth = np.r_[cut.worth, 0]  # so that NONE is worth nothing
        change = worth[self.opening][None] - worth[self.closing][:, None]
        self.bounds = np.minimum(self.bounds, cut.at(self.centre.open) + change)


def best_swaps(incumbent: Incumbent, tries: float, deadline: float) -> Swaps:
    """Solve each candidate's moves in the order of their bounds, until none can beat its best."""
    assert incumbent.best is not None
    around, pricer = Neighbourhood(incumbent.best, incumbent), incumbent.pricer
    values = np.full(around.bounds.shape, -np.inf)
    lines = {int(station): np.s_[row, :] for row, station in enumerate(around.closing[:-1])}
    lines |= {int(station): np.s_[:, column] for column, station in enumerate(around.opening[:-1])}

    # In rounds, so that a time limit leaves every candidate with a move before any has a second.
    unfinished, rounds = dict(lines), 0
    while unfinished and rounds < tries:
        rounds += 1
        for station, line in list(unfinished.items()):
            if time.monotonic() >= deadline:
                unfinished = {}
                break
            among = np.zeros(values.shape, bool)
            among[line] = values[line] == -np.inf
            moves = around.best(among, values[line].max(), pricer.batch)
            if not moves:
                del unfinished[station]
            solved = pricer.price(list(map(around.choice, moves)), pricer.usual_gap)
            for move, priced in zip(moves, solved, strict=True):
                values[move], around.bounds[move] = priced.net_welfare, priced.upper_bound

    stations, present = len(around.centre.open), around.centre.net_welfare
    swaps = Swaps(np.full(stations, NONE), np.full(stations, np.nan), np.full(stations, -np.inf))
    for station, line in lines.items():
        swaps.bound[station] = around.bounds[line].max() - present
        if values[line].max() > -np.inf:
            partners = around.opening if around.centre.open[station] else around.closing
            swaps.partner[station] = partners[values[line].argmax()]
            swaps.gain[station] = values[line].max() - present
    return swaps
