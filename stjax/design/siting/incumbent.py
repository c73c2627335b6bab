"""The best choice so far, and the local search that improves it."""

from collections.abc import Callable, Sequence

import numpy as np

from stjax.design.siting.pricing import Priced, Pricer
from stjax.design.siting.relaxation import Eta, Relaxation
from stjax.design.siting.request import Mask, Request
from stjax.design.siting.selection import Cut
from stjax.design.siting.swaps import Neighbourhood

_ROUGH_GAP = 1e-3  # a solve to this gap is enough to show that most choices are no better
_PATIENCE = 16  # solves in a row that find no better neighbour before the local search ends


class Incumbent:
    """Solves the choices that it is offered, each once, and keeps the best."""

    def __init__(
        self, request: Request, relaxation: Relaxation, pricer: Pricer, cuts: Sequence[Cut]
    ) -> None:
        self._request, self._relaxation, self._pricer = request, relaxation, pricer
        self.best: Priced | None = None
        self.cuts = list(cuts)  # they rule out choices without a solve
        self._bounds: dict[bytes, float] = {}
        self._searched: Priced | None = None

    def offer(self, sets: Sequence[tuple[Mask, Eta]]) -> list[float]:
        """Keep any of these choices that is the best so far, and return a bound on each."""
        floor = -np.inf if self.best is None else self.best.net_welfare
        new = {_key(chosen): (chosen, eta) for chosen, eta in sets if self._bound(chosen) > floor}
        new = [pair for key, pair in new.items() if key not in self._bounds]
        if self.best is not None:
            rough = self._pricer.price(new, _ROUGH_GAP)
            self._bounds |= {_key(x.open): x.upper_bound for x in rough if x.upper_bound <= floor}
            new = [(x.open, x.eta) for x in rough if x.upper_bound > floor]
        for priced in self._pricer.price(new):
            if self.best is None or priced.net_welfare > self.best.net_welfare:
                self.best = priced
            self._bounds[_key(priced.open)] = priced.upper_bound
        return [self._bound(chosen) for chosen, _ in sets]

    def improve(self, checkpoint: Callable[[], None]) -> None:
        """Move to better neighbours for as long as the most promising ones include any."""
        while (centre := self.best) is not None and centre is not self._searched:
            around = Neighbourhood(centre, self._request, self._relaxation, self.cuts)
            untried, patience = np.ones(around.bounds.shape, bool), self._pricer.solves + _PATIENCE
            while self.best is centre and self._pricer.solves < patience:
                checkpoint()
                moves = around.best(untried, centre.upper_bound, self._pricer.batch)
                if not moves:
                    break
                untried[tuple(np.transpose(moves))] = False
                self.offer(list(map(around.choice, moves)))
            self._searched = centre

    def _bound(self, chosen: Mask) -> float:
        by_cuts = min(cut.at(chosen) for cut in self.cuts)
        return min(by_cuts, self._bounds.get(_key(chosen), np.inf))


def _key(chosen: Mask) -> bytes:
    return np.packbits(chosen).tobytes()
