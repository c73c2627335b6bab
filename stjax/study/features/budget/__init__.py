"""Size the stations within a budget."""

from typing import Literal

from stjax.io.sections import Amount, Positive, Section, Unbounded


class BudgetSection(Section):
    """The run also [chooses a scale](budget.md) for each station, which multiplies its capacity in
    every period. `unit_cost`, `lower` and `upper` are each a number for all stations or a column of
    the stations table. In a column of limits, an empty cell sets no limit."""

    total: Amount
    """The most that may be spent, on all capacity, `lower` included."""
    unit_cost: Positive | str = 1.0
    """The price of one unit."""
    lower: Amount | str | None = None
    """The fewest units that a station keeps."""
    upper: Unbounded | str | None = None
    """The most that it has room for."""
    basis: Literal["scale", "capacity"] = "scale"
    """What a unit is. `"scale"`: the station's whole capacity as it was read. `"capacity"`: room
    for one unit of demand, counted over all periods."""
