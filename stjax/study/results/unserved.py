"""Why a plan leaves demand unserved."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stjax.analysis import host
from stjax.analysis.trips import possible_trips
from stjax.model.problem import Problem
from stjax.report import words

_GAPS = 10  # a share of the demand below this many times the gap may be the solver's error


class Reasons(NamedTuple):
    """The unserved mass, by the first reason that applies to its point and type."""

    out_of_reach: float
    """Every station is forbidden, beyond the travel limit, or has no period for the type
    that leaves time for its later visits."""
    cost_above_reward: float
    """The cheapest station and period would cost at least the reward, even if they had room."""
    no_capacity: float
    """Some station and period would cost less than the reward, but none of those has room."""


def find_reasons(problem: Problem, unserved: Float[np.ndarray, "points types"]) -> Reasons:
    """Divide the mass that an optimal plan leaves `unserved` among the reasons."""
    periods = problem.shape.periods
    last = np.array([lags[-1] for lags in problem.visits or [(0,)]])[:, None]
    fits = np.arange(periods) + last < periods
    waiting = np.where(fits, host.temporal_costs(problem), np.inf).min(-1)
    cheapest = np.concatenate(
        [(chunk.cost + chunk.spread(waiting)).min(-1) for chunk in possible_trips(problem)]
    )
    forbidden, worthwhile = np.isinf(cheapest), cheapest < np.asarray(problem.reward)
    masks = forbidden, ~forbidden & ~worthwhile, worthwhile
    return Reasons(*(float(unserved[mask].sum()) for mask in masks))


def explain(
    reasons: Reasons,
    *,
    demand: float,
    unit: str,
    gap: float | None,
    smoothed: bool = False,
    resources: bool = False,
) -> str:
    """One sentence with each reason whose mass does not round to zero.

    Only an optimal plan leaves worthwhile demand out for want of capacity alone. A smoothed plan
    does so by design, and any plan can leave out a share of the order of its `gap`.
    """
    doubt = ""
    if smoothed:
        doubt = ", or chance has a say in the plan"
    elif reasons.no_capacity <= _GAPS * (gap or 0) * demand:
        doubt = ", or the solver stopped within its tolerance"
    clauses = (
        "they are out of reach of every station",
        "even their best trip and wait would cost as much as serving them is worth",
        f"there is no capacity left{', or nothing of what the stations share,' * resources} at any "
        f"station and time that suits them{doubt}",
    )
    amounts = [
        (words.amount(mass, demand), clause)
        for mass, clause in sorted(zip(reasons, clauses, strict=True), reverse=True)
    ]
    parts = [(amount, clause) for amount, clause in amounts if amount != "0"]
    if not parts:
        return "All demand is served." if demand > 0 else "There is no demand."
    (amount, clause), *others = parts
    rest = "".join(f"; {amount} because {clause}" for amount, clause in others)
    return f"Of {words.number(demand)} {unit}, {amount} go unserved because {clause}{rest}."
