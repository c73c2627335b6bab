"""Choose one station for each district, starting from the prices of the plan that may split them.

Only the contested districts are ever free: those with another option of little regret. The linear
program over them is rounded and repaired, and HiGHS then searches ever more of them.
"""

import enum
import time
from collections.abc import Callable

import numpy as np

from stjax.solvers.run import SolveError
from stjax.study.features.bookings.exchange import Knapsacks
from stjax.study.features.bookings.options import Marked, Pairs
from stjax.study.features.bookings.program import Model, Packing

_FOR_EACH_STATION = 30  # the options, beside each district's best, that the linear program gets
_FIRST_INTEGERS, _WIDENING = 200, 4


class Ending(enum.IntEnum):
    CONVERGED = 0
    TIME_LIMIT = 1

    @property
    def message(self) -> str:
        if self is Ending.CONVERGED:
            return "The search for the areas' stations met its tolerance."
        return (
            "The search for the areas' stations reached bookings.time_limit, so a better choice "
            "may exist within the gap."
        )


def choose(
    model: Model, net_reward: Pairs, gap: float, seconds: float, say: Callable[[str], object]
) -> tuple[Marked, Ending]:
    """The option of each district, and why the search ended."""
    deadline, options = time.monotonic() + seconds, model.options
    count = _FOR_EACH_STATION * model.problem.shape.stations
    bound = _relax(model, net_reward, count)
    net_reward = model.reward - bound.eta
    rank, regret = options.ranked(net_reward)
    marginal = _marginal(model, net_reward, rank <= count, count)
    best = _rounded(model, bound, (rank <= count) | (bound.share > 0), marginal, deadline)

    count, allowed = _FIRST_INTEGERS, max(gap, 1e-9) * abs(bound.cost)
    while (loss := model.loss(best, bound)) > allowed:
        if (left := deadline - time.monotonic()) <= 0:
            return best.share > 0.5, Ending.TIME_LIMIT
        useful = regret < loss
        offered = (useful & (rank <= count)) | (best.share > 0.5)
        say(f"Choosing among {offered.sum() - (rank == 0).sum():,} other stations for the areas")
        marginal = _marginal(model, net_reward, offered, 10 * count)
        found, finished = model.solve(offered, marginal, against=best, gap=gap, seconds=left)
        if found is not None and model.loss(found, best) < 0:
            best = found
        if finished and (offered >= useful).all():
            break
        count *= _WIDENING
    return best.share > 0.5, Ending.CONVERGED


def _linear(model: Model, offered: Marked, marginal: np.ndarray) -> Packing:
    found, _ = model.solve(offered, marginal)
    if found is None:  # to serve nobody is always feasible, so only rounding errors can do this
        raise SolveError(
            "HiGHS could not choose the areas' stations. Choose units in which the demand, the "
            "costs and the rewards are nearer to 1."
        )
    return found


def _marginal(model: Model, net_reward: Pairs, offered: Marked, count: int) -> np.ndarray:
    """The pairs of an option and a type that are priced out, and the `count` next closest."""
    surplus = model.options.surplus(net_reward)
    kept = np.sort(surplus[offered][surplus[offered] > 0])
    return surplus <= (kept[count] if count < len(kept) else np.inf)


def _relax(model: Model, net_reward: Pairs, count: int) -> Packing:
    """The best plan in which a district may be split, if all of its types are split alike.

    Options join for as long as the program's own prices favour one that it lacks.
    """
    options = model.options
    rank, _ = options.ranked(net_reward)
    offered, marginal = np.zeros(len(rank), bool), np.zeros(options.mass.shape, bool)
    while True:
        offered |= rank <= count
        marginal |= _marginal(model, net_reward, offered, count // 4)
        found = _linear(model, offered, marginal)
        net_reward = model.reward - found.eta
        rank, regret = options.ranked(net_reward)
        lacking = regret[options.best(offered * 1, -regret)].max() > 1e-9 * abs(found.cost)
        if not lacking and (marginal | (options.surplus(net_reward) >= 0))[offered].all():
            return found


def _rounded(
    model: Model, bound: Packing, offered: Marked, marginal: np.ndarray, deadline: float
) -> Packing:
    """Round the linear program's plan, and exchange districts until they fit."""

    def plan(chosen: Marked) -> Packing:
        among_all = offered.copy()
        among_all[offered] = chosen
        return _linear(model, among_all, marginal)

    task = Knapsacks.of(model, bound, offered)
    rounded = model.options.where(offered).best(bound.share[offered]) == np.arange(offered.sum())
    plans = plan(task.improve(rounded, deadline)), plan(rounded)
    return min(plans, key=lambda each: model.loss(each, bound))
