"""What can be read off a solved problem: prices, checks, access, comparisons and whole bookings.

The checks, the audits, `access`, `slot_menu`, `keep_order`, `compare_policies` and `whole_bookings`
work on concrete values, outside `jit` and `grad`. All obey the problem's travel weights, travel
limits, durations, costs by station, resources and visits, or raise an error if their result does
not hold under those rules.

Examples:
    The examples of this module share one problem. It has two points with a station beside each,
    an urgent and a routine type, and two periods.

    >>> from stjax import analysis
    >>> problem = stjax.Problem(
    ...     demand=[[1, 3], [1, 0]],
    ...     capacity=[[2, 3], [3, 3]],
    ...     spatial_cost=[[0, 2], [2, 0]],
    ...     temporal_cost=[[0, 3], [0, 1]],
    ...     reward=5,
    ... )
    >>> solution = stjax.solve(problem)
    >>> print(f"{solution.welfare:.2f}")
    23.00
"""

from stjax.analysis.access import Access, access
from stjax.analysis.barycenter import (
    Potentials,
    Transport,
    barycenter_objective,
    full_plan,
    ot_space,
    ot_time,
    potentials,
)
from stjax.analysis.closure import Closure, close_station
from stjax.analysis.order import keep_order
from stjax.analysis.plan import Plan
from stjax.analysis.policies import PolicyOutcome, compare_policies
from stjax.analysis.pricing import Audit, Subsidies, audit_prices, audit_slots, subsidies
from stjax.analysis.rounding import Bookings, whole_bookings
from stjax.analysis.slots import SlotMenu, slot_menu
from stjax.analysis.structure import (
    Check,
    check_coverage,
    check_laguerre,
    check_order,
    check_priority,
)

Outcome = PolicyOutcome  # as programs that were written before `stjax.Outcome` know it

__all__ = [
    "Access",
    "Audit",
    "Bookings",
    "Check",
    "Closure",
    "Outcome",
    "Plan",
    "PolicyOutcome",
    "Potentials",
    "SlotMenu",
    "Subsidies",
    "Transport",
    "access",
    "audit_prices",
    "audit_slots",
    "barycenter_objective",
    "check_coverage",
    "check_laguerre",
    "check_order",
    "check_priority",
    "close_station",
    "compare_policies",
    "full_plan",
    "keep_order",
    "ot_space",
    "ot_time",
    "potentials",
    "slot_menu",
    "subsidies",
    "whole_bookings",
]
