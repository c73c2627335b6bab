"""Test or size the capacity under uncertain demand."""

import math
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from stjax.io.sections import Amount, Count, Source, Text, Unbounded, Whole
from stjax.sweeps.points import MAX_POINTS

# A larger spread is likelier a percentage than a turnout that is nearly always almost nothing.
Spread = Annotated[Amount, Field(le=3)]


class ScenariosSection(Source):
    """Each [scenario](scenarios.md) multiplies the demand by factors. For a table of them, give
    `file` or `rows`. To draw them, give `draws` and `spread`."""

    _needs_table: ClassVar[bool] = False  # they may be drawn
    _of_tables: ClassVar = (*Source.model_fields, "scenario", "type", "area", "value", "weight")

    scenario: Text | None = None
    """The column of the scenarios' names."""
    type: Text | None = None
    """The column of type ids or names, if there is one."""
    area: Text | None = None
    """The column of area ids or names, if there is one."""
    value: Text | None = None
    """The column of factors."""
    weight: Text | None = None
    """The column that says how likely each scenario is. Without one, all are equal."""
    draws: Annotated[Count, Field(le=MAX_POINTS)] | None = None
    """How many equally likely scenarios to draw. Each area and type gets a lognormal factor with a
    mean of 1."""
    spread: Spread | dict[str, Spread] | None = None
    """The standard deviation of a factor, at most 3: 0.2 is about 20% either way. It is one number,
    or one for each type id, as in `{ urgent = 0.1, routine = 0.3 }`. A type left out is certain."""
    correlation_length: Unbounded = math.inf
    """In km. The logarithms of the factors of two areas d km apart have the correlation
    exp(−d / length). With `inf` the whole region moves together, and with 0 no two areas do."""
    type_correlation: Annotated[Amount, Field(le=1)] = 0.0
    """From 0 to 1. It multiplies that correlation between different types."""
    seed: Whole = 0
    """Another seed gives other draws. Raising `draws` keeps the earlier ones, and changing `spread`
    only stretches them."""
    fresh_draws: Annotated[Whole, Field(le=MAX_POINTS)] | None = None
    """How many further draws the capacity is scored on: by default as many as `draws`, and at least
    30. With 0 there are none."""

    @model_validator(mode="after")
    def _is_listed_or_drawn(self) -> Self:
        if self.has_table == (self.draws is not None):
            raise ValueError("Give either a table of factors, in 'file' or 'rows', or 'draws'")
        for key in self.model_dump(exclude_defaults=True):
            if (key in self._of_tables) != self.has_table:
                owner = "'draws'" if self.has_table else "a table of factors"
                raise ValueError(f"{key!r} goes with {owner}")
        if self.draws is not None and self.spread is None:
            raise ValueError("'draws' needs a 'spread', such as 0.2 for about 20% either way")
        if self.fresh_draws == 1:
            raise ValueError("A confidence interval needs at least 2 'fresh_draws'")
        return self
