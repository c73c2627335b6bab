"""Compare policies that book each request as it arrives."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from stjax.io.sections import Amount, Count, Moment, Source, Text, Whole

Error = Annotated[Amount, Field(le=1)]


class OnlineSection(Source):
    """[Book requests as they arrive](online.md), with the study's demand as the forecast. The
    requests are drawn at random, unless `file` or `rows` gives a table of them to replay."""

    _needs_table: ClassVar[bool] = False
    _of_tables: ClassVar = (*Source.model_fields, "area", "type", "time", "round", "count")
    _of_draws: ClassVar = ("draws", "forecast_error")

    policies: list[Literal["first_come", "prices", "resolve"]] = ["first_come", "prices", "resolve"]
    """The policies to compare. With `[]` nothing is simulated, and only the offers are listed."""
    rounds: Annotated[Count, Field(le=10_000)] = 10
    """The requests come in so many equal rounds, and `"resolve"` sets new prices for each."""
    opens: Moment | None = None
    """With `closes`, when the first round begins. The default is `time.start`, or the period of the
    first request if the table has times."""
    closes: Moment | None = None
    """When the last round ends, for requests that come while the campaign runs. A round can book no
    period before the one in which it ends. By default all requests come before the first period;
    if the table has times, the rounds end with the period of its last request."""
    draws: Annotated[Count, Field(le=100_000)] = 10
    """How many lists of requests to draw. Every policy gets the same ones."""
    seed: Whole = 0
    """Another seed gives other draws, and raising `draws` keeps the earlier ones. With a table, it
    picks each request's point within its area."""
    forecast_error: Error | dict[str, Error] = 0.0
    """How far a type's true demand may be from the forecast: with 0.4, each draw multiplies it by a
    uniform factor from 0.6 to 1.4. It is one number, or one for each type id, as in
    `{ urgent = 0.4 }`."""
    offers: Annotated[Count, Field(le=100)] = 5
    """The most places that `offers.csv` lists for each area and type."""
    area: Text | None = None
    """The column of area ids or names."""
    type: Text | None = None
    """The column of type ids or names. A study with one type needs none."""
    time: Text | None = None
    """The column that says when each request was made, as a date or a period number from 1."""
    round: Text | None = None
    """In place of `time`, the column of rounds, from 1. With neither, the requests are divided
    evenly among the rounds."""
    count: Text | None = None
    """The column of whole people. Without one, each row is one request."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for key in self.model_dump(exclude_defaults=True):
            if key in (self._of_draws if self.has_table else self._of_tables):
                owner = "drawn requests" if self.has_table else "a table, in 'file' or 'rows'"
                raise ValueError(f"{key!r} goes with {owner}")
        if self.time is not None and self.round is not None:
            raise ValueError("Give either 'time' or 'round', not both")
        if len(set(self.policies)) < len(self.policies):
            raise ValueError("'policies' names a policy twice")
        return self
