"""What to do with a solved problem: price it, check it, compare it and book whole people."""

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
from stjax.analysis.plan import Plan
from stjax.analysis.policies import Outcome, compare_policies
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

__all__ = [
    "Audit",
    "Bookings",
    "Check",
    "Closure",
    "Outcome",
    "Plan",
    "Potentials",
    "SlotMenu",
    "Subsidies",
    "Transport",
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
    "ot_space",
    "ot_time",
    "potentials",
    "slot_menu",
    "subsidies",
    "whole_bookings",
]
