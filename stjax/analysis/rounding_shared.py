"""Whole places for first visits, where resources or later visits tie the periods together.

No flow network can state those limits, so an integer program rounds each entry of the schedule.
Whatever part of its places is then booked keeps every limit too.
"""

import numpy as np
from jaxtyping import Float
from scipy import optimize, sparse

from stjax.analysis.areas import NEGLIGIBLE
from stjax.analysis.lots import cheapest_lots, needs, use_of
from stjax.solvers.solution import Solution

_FEW = 300  # entries of a schedule, all of which may then move a unit beyond their rounding
_NODES = 200  # a count, unlike a clock, gives the same list on every machine
_WHOLE = 1e-3  # a flow within this of a whole number counts as that number

Timed = Float[np.ndarray, "stations types periods"]


def whole_places(solution: Solution, gain: Timed, surplus: Float[np.ndarray, " types"]) -> Timed:
    """`gain` is η less the temporal cost, and `surplus` is what a unit of each type keeps."""
    problem, schedule = solution.problem, np.asarray(solution.schedule, float)
    _, types, _, periods = problem.shape
    last = periods - np.array([own[-1] for own in problem.visits or [(0,)]])
    allowed = np.isfinite(gain) & (np.arange(periods) < last[:, None])
    is_small = allowed.sum() <= _FEW
    cell = np.nonzero(allowed & (is_small | (schedule > NEGLIGIBLE * schedule.max())))
    places, planned = np.zeros(schedule.shape), schedule[cell]
    places[cell] = np.floor(planned * (1 - 1e-6))
    if not len(planned):
        return places

    # The unknowns are the entries, each pair's whole flow and one more unit, and the draws on lots.
    flow = schedule.sum(axis=2).ravel()
    whole, takes = np.floor(flow + _WHOLE), needs(problem, *cell).T.tocsr()
    per_head = abs(float(solution.spatial_cost)) + abs(float(solution.temporal_cost))
    per_head = per_head / max(flow.sum(), 1) or 1.0
    lots, supplies, amounts, costs = _draws(solution)
    pairs, kinds = sparse.eye_array(len(flow)), _sums(cell[1], types)
    hubs = _sums(cell[0] * types + cell[1], len(flow))
    capacity = np.asarray(problem.capacity, float).ravel()
    units = [use_of(problem, each).max() or 1.0 for each in problem.resources or ()]
    uses = sparse.diags_array(1 / np.repeat(units, periods)) @ takes[len(capacity) :]
    matrix = sparse.block_array(
        [
            [hubs, -pairs, -pairs, None],
            [uses, None, None, -supplies],
            [takes[: len(capacity)], None, None, None],
            [kinds, None, None, None],
            [None, None, None, lots],
        ]
    )
    most = np.r_[capacity, np.ceil(flow.reshape(-1, types).sum(0) - _WHOLE), amounts]
    equal = np.zeros(len(flow) + len(units) * periods)
    least = np.r_[equal, np.full(len(most), -np.inf)]
    limits = matrix, least, np.r_[equal, most]
    # A unit that is served earns its surplus. A little more keeps each pair near its planned flow.
    nudge = 0.1 * per_head
    value = np.r_[gain[cell] + surplus[cell[1]], np.full(len(flow), nudge), nudge * (flow - whole)]
    value = np.r_[value, -costs] / per_head
    lower = np.zeros(len(value))
    upper = np.r_[
        np.ceil(planned) + is_small, whole, np.ones(len(flow)), np.full(len(costs), np.inf)
    ]
    lower[: len(planned)] = (places[cell] - is_small).clip(min=0)
    integral = np.arange(len(value)) < len(planned)

    def best(integral: np.ndarray) -> np.ndarray | None:
        options = {"node_limit": _NODES, "mip_rel_gap": 0}
        bounds = optimize.Bounds(lower, upper)  # pyright: ignore[reportArgumentType]
        return optimize.milp(
            -value, integrality=integral, bounds=bounds, constraints=limits, options=options
        ).x

    # A vertex of the relaxation has few fractions, and only those are left to the search.
    if not is_small and (vertex := best(0 * integral)) is not None:
        lower[integral], upper[integral] = (
            np.floor(vertex + 1e-7)[integral],
            np.ceil(vertex - 1e-7)[integral],
        )
    if (found := best(integral)) is not None and _fits(solution, takes @ found[integral].round()):
        places[cell] = found[integral].round()
    return places


def _sums(group: np.ndarray, count: int) -> sparse.csr_array:
    return sparse.csr_array(
        (np.ones(len(group)), (group, np.arange(len(group)))), (count, len(group))
    )


def _draws(solution: Solution) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray, np.ndarray]:
    """The sums of the draws by lot and by period, the lots' amounts, and the draws' costs.

    Each resource is counted in units of its largest use, since HiGHS's tolerances are absolute.
    """
    problem, none = solution.problem, np.zeros(0, int)
    periods, columns, amounts = problem.shape.periods, [(none, none, none)], [none]
    for k, resource in enumerate(problem.resources or ()):
        cost, unit = np.asarray(resource.cost, float), use_of(problem, resource).max() or 1.0
        lot, period = np.nonzero(np.isfinite(cost))
        columns.append(
            (sum(map(len, amounts)) + lot, k * periods + period, unit * cost[lot, period])
        )
        amounts.append(np.asarray(resource.amount, float) / unit)
    lot, period, cost = map(np.concatenate, zip(*columns, strict=True))
    amount = np.concatenate(amounts)
    return _sums(lot, len(amount)), _sums(period, (len(amounts) - 1) * periods), amount, cost


def _fits(solution: Solution, taken: np.ndarray) -> bool:
    """Whether the limits hold to rounding, and not only to the search's tolerance."""
    problem = solution.problem
    slack = 1 + max(1e-12, 2 * float(np.finfo(problem.capacity.dtype).eps))
    places, uses = np.split(taken.reshape(-1, problem.shape.periods), [problem.shape.stations])
    pairs = zip(problem.resources or (), uses, strict=True)
    covered = all(slack * cheapest_lots(each, use).sum() >= use.sum() for each, use in pairs)
    return covered and bool((places <= slack * np.asarray(problem.capacity, float)).all())
