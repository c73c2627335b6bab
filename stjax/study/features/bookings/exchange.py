"""A local search that makes whole districts fit their stations.

Where many stations are full, branch and bound is slow to find any plan that fits. So the choice is
first treated as a generalised assignment problem, with a fine for each place by which a limit is
exceeded. The best moves of one district or two are made. Whenever none gains, the fines rise on the
limits that are exceeded, or fall on all if none is.
"""

import time
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from stjax.analysis import host
from stjax.study.features.bookings.options import Marked, usable_periods, visits_of
from stjax.study.features.bookings.program import Model, Packing

_ROUNDS = 300
# A fine begins this share of a place's mean cost above its price. That excess then rises and falls.
_START, _RISE, _FALL = 0.05, 1.5, 0.5

Limits = Float[np.ndarray, "stations limits"]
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
    price: Limits
    """What a place is worth where districts may be split."""
    most_fine: Float[np.ndarray, "stations 1"]
    """The most by which a fine may exceed its price, since people can be left out instead."""
    first_fine: float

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
        value = (mass * host.payable(surplus)).sum(1) + (size * price[options.station]).sum(1)
        most = np.full(stations, model.reward.max() / places.min())
        thinnest = np.where(mass > 0, surplus / places, np.inf).min(1).clip(min=0)
        np.minimum.at(most, options.station, np.where(bound.share[offered] > 0, thinnest, np.inf))
        first = _START * abs(bound.cost) / ((bound.served @ places).sum() or 1)
        value -= value[options.best(value)]
        return Knapsacks(*options[:2], value, size, room, price, most[:, None], first)

    def load(self, chosen: Marked) -> Limits:
        load = np.zeros(self.room.shape)
        np.add.at(load, self.station[chosen], self.size[chosen])
        return load

    def improve(self, start: Marked, deadline: float) -> Marked:
        """The best choice that is met on the way from `start`."""
        chosen, best, record = start.copy(), start, -np.inf
        excess = np.full(self.room.shape, self.first_fine or 1.0)
        for _ in range(_ROUNDS):
            over = self.load(chosen) - self.room
            worth = self.value @ chosen - np.vdot(self.price + self.most_fine, over.clip(min=0))
            if worth > record:
                best, record = chosen.copy(), worth
            if time.monotonic() > deadline:
                break
            if not self._move(chosen, over, self.price + np.minimum(excess, self.most_fine)):
                rising = (over > 0) & (excess < self.most_fine)
                excess *= np.where(rising, _RISE, 1) if rising.any() else _FALL
        return best

    def _move(self, chosen: Marked, over: Limits, fine: Limits) -> bool:
        """Make the best moves that share no station. Returns whether there were any."""
        paid = (fine * over.clip(min=0)).sum(1)

        def fined(station: Rows, more: np.ndarray) -> np.ndarray:
            after = np.maximum(over.take(station, 0) + more, 0)
            return np.einsum("ml,ml->m", fine.take(station, 0), after) - paid[station]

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
        moves = np.flatnonzero(gain > 1e-9 * self.first_fine)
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
