"""A local search that makes whole districts fit their stations.

Where many stations are full, branch and bound is slow to find any plan that fits. So the choice is
first treated as a generalised assignment problem, with fines for each place by which a limit is
exceeded, and for each valuable place left idle. The best moves of one district or two are made.
Whenever none gains, the fines that are being paid rise. If none can, they all fall.
"""

import time
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from stjax.analysis import host
from stjax.study.features.bookings.options import Marked, usable_periods, visits_of
from stjax.study.features.bookings.program import Model, Packing

_ROUNDS = 300
_START = (0.05, 2.0)  # the first fines for a place over and an idle one, in mean costs of a place
_RISE, _FALL = 1.5, 0.5

Limits = Float[np.ndarray, "stations limits"]
Fines = Float[np.ndarray, "2 stations limits"]
Rows = Int[np.ndarray, " moves"]


class Knapsacks(NamedTuple):
    """Each district takes one option, which earns its value and takes room at its station.

    A station's first limit is on all its places. Each further one is on the periods that some type
    can use, and counts the types that can use no others.
    """

    district: Int[np.ndarray, " options"]
    station: Int[np.ndarray, " options"]
    value: Float[np.ndarray, " options"]
    size: Float[np.ndarray, "options limits"]
    room: Limits
    losses: Fines
    """What is really lost by a place over a limit, and by one left idle. No fine is higher."""
    unit: float
    """The mean cost of a place."""

    @staticmethod
    def of(model: Model, bound: Packing, offered: Marked) -> "Knapsacks":
        """The `offered` options, with the cost of waiting made linear at `bound`."""
        problem, options = model.problem, model.options.where(offered)
        capacity, duration = np.asarray(problem.capacity, float), host.durations(problem)
        capacity = capacity if model.purchase is None else model.purchase.most(capacity)
        places = duration * [len(lags) for lags in visits_of(problem)]
        usable, stations = usable_periods(problem), len(capacity)
        windows = np.unique(usable, axis=1)
        windows = windows[:, (windows != (capacity > 0)[:, None]).any((0, 2))]
        confined = ~(usable[:, None] & ~windows[:, :, None]).any(-1)
        takes = np.hstack([np.tile(places, (stations, 1, 1)), confined * duration])
        periods = np.hstack([(capacity > 0)[:, None], windows])
        room = np.where(periods, capacity[:, None], 0).sum(-1)

        # What all the periods of a full limit cost is the price of its room. The rest is waiting.
        price = host.payable(np.where(periods, bound.prices[:, None], np.inf).min(-1))
        price *= np.einsum("ilj,ij->il", takes, bound.served) > room * (1 - 1e-9)
        price[:, 1:] = (price[:, 1:] - price[:, :1]).clip(min=0)
        surplus = options.surplus(model.reward - bound.eta)
        # Those who are only priced out take room too, since they would fill any place left idle.
        would_come = surplus + price[options.station, :1] * places > -1e-9 * abs(model.reward)
        mass = np.where(would_come, options.mass, 0)
        size = np.einsum("klj,kj->kl", takes[options.station], mass)
        value = (mass * host.payable(surplus)).sum(1)
        # A station that is over leaves out those who gain least there.
        spared = np.full(stations, model.reward.max() / places.min())
        thinnest = np.where(mass > 0, surplus / places, np.inf).min(1).clip(min=0)
        np.minimum.at(spared, options.station, np.where(bound.share[offered] > 0, thinnest, np.inf))
        return Knapsacks(
            *options[:2],
            value=value - value[options.best(value)],
            size=size,
            room=room.clip(max=size.sum()),
            losses=np.array(np.broadcast_arrays(spared[:, None], price)),
            unit=abs(bound.cost) / ((bound.served @ places).sum() or 1) or 1,
        )

    def load(self, chosen: Marked) -> Limits:
        load = np.zeros(self.room.shape)
        np.add.at(load, self.station[chosen], self.size[chosen])
        return load

    def improve(self, start: Marked, deadline: float) -> Marked:
        """The best choice that is met on the way from `start`."""
        chosen, best, record = start.copy(), start, -np.inf
        fines = np.minimum(self.unit * np.reshape(_START, (2, 1, 1)), self.losses)
        least = fines * np.reshape([0, 1], (2, 1, 1))
        for _ in range(_ROUNDS):
            over = self.load(chosen) - self.room
            misses = np.maximum([over, -over], 0)
            if (worth := self.value @ chosen - np.vdot(self.losses, misses)) > record:
                best, record = chosen.copy(), worth
            if time.monotonic() > deadline:
                break
            if not self._move(chosen, over, fines):
                rising = (misses > 0) & (fines < self.losses)
                fines *= np.where(rising, _RISE, 1) if rising.any() else _FALL
                fines = fines.clip(least, self.losses)
        return best

    def _move(self, chosen: Marked, over: Limits, fines: Fines) -> bool:
        """Make the best moves that share no station. Returns whether there were any."""
        kink, idle = fines.sum(0), fines[1]
        paid = (kink * over.clip(min=0)).sum(1)

        def fined(station: Rows, more: np.ndarray) -> np.ndarray:
            after = np.maximum(over.take(station, 0) + more, 0) * kink.take(station, 0)
            return np.einsum("ml->m", after - more * idle.take(station, 0)) - paid[station]

        new = np.flatnonzero(~chosen)
        old = np.flatnonzero(chosen)[np.searchsorted(self.district[chosen], self.district[new])]
        source, target = self.station[old], self.station[new]
        out, into, change = self.size[old], self.size[new], self.value[new] - self.value[old]
        leaving, coming = fined(source, -out), fined(target, into)

        # In a chain, the first district takes the place of the second. A swap is a closed chain.
        a, b = _matches(target, source)
        ends, swaps = leaving[a] + coming[b], np.flatnonzero(target[b] == source[a])
        ends[swaps] = fined(source[a[swaps]], into[b[swaps]] - out[a[swaps]])
        chains = change[a] + change[b] - ends - fined(target[a], into.take(a, 0) - out.take(b, 0))
        gain, alone = np.r_[change - leaving - coming, chains], np.arange(len(new))
        moves = np.flatnonzero(gain > 1e-9 * self.unit)
        moves = np.c_[np.r_[alone, a], np.r_[alone, b]][
            moves[np.argsort(-gain[moves], kind="stable")]
        ]

        busy = np.zeros(len(over), bool)
        while len(moves):
            chosen[old[moves[0]]], chosen[new[moves[0]]] = False, True
            busy[source[moves[0]]] = busy[target[moves[0]]] = True
            moves = moves[~(busy[source[moves]] | busy[target[moves]]).any(1)]
        return bool(busy.any())


def _matches(left: Rows, right: Rows) -> tuple[Rows, Rows]:
    """Every pair of positions at which the two hold the same number."""
    order = np.argsort(right, kind="stable")
    first, last = (np.searchsorted(right[order], left, side) for side in ("left", "right"))
    a = np.repeat(np.arange(len(left)), last - first)
    return a, order[np.arange(len(a)) + (last - np.cumsum(last - first))[a]]
