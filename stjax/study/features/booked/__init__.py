"""Plan around bookings that were made before."""

from stjax.io.sections import Source, Text


class BookedSection(Source):
    """A table of [bookings that stand](bookings.md#planning-again), such as an earlier
    `bookings.csv`. They use up demand and capacity, and the rest is planned around them."""

    area: Text | None = None
    """The column of area ids or names."""
    type: Text | None = None
    """The column of type ids or names. A study with one type needs none."""
    station: Text | None = None
    """The column of station ids or names."""
    period: Text | None = None
    """The column of dates, or of period numbers from 1."""
    count: Text | None = None
    """The column of whole people. Without one, each row books one person."""
    replan: bool = False
    """Plan the bookings that no longer fit again. They are listed either way."""
