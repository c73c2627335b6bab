"""Choose which stations to open."""

from stjax.io.sections import Amount, Count, Positive, Section, Text


class SitingSection(Section):
    """The stations table lists candidates, and the run [chooses which to open](siting.md). Give
    `count`, `opening_cost` or both."""

    count: Count | None = None
    """The most stations that may be open, kept ones included."""
    opening_cost: Amount | str = 0.0
    """The cost of having a station open: a number for all, or a column of the stations table.
    Without `budget` it is in cost units, and is subtracted from welfare. Kept stations pay it."""
    budget: Amount | None = None
    """A cap on the sum of the opening costs, which are then not subtracted and may be in any
    unit."""
    keep: list[Text] | Text = []
    """The stations that must be open: a list of ids or names, or the name of a yes/no column."""
    today: list[Text] | Text | None = None
    """The stations that are open today, written like `keep`, which is the default. The report
    says what the choice gains over them. They have no say in the choice."""
    tolerance: Positive = 1e-3
    """The gap to reach between the choice and the bound on all choices. `solver.tolerance` applies
    to the plan for the chosen stations."""
    time_limit: Positive | None = None
    """The seconds after which the search keeps its best choice, compilation included. The
    candidates' swaps then get as long again."""
