"""Send each area to one station."""

from typing import Literal

from stjax.io.sections import Amount, Positive, Section


class BookingsSection(Section):
    """Give [one station to each area](rules.md#one-station-for-each-area), as polling districts
    and school zones need."""

    one_station: Literal["area", "area_and_type"]
    """With `"area"`, all of an area go to the same station. With `"area_and_type"`, each of its
    types may have another."""
    tolerance: Amount | None = None
    """The search stops once it could gain no more than this share of the cost. The default is
    0.005, or 0 for a study with at most 500 pairs of area and station."""
    time_limit: Positive = 20.0
    """The seconds after which the search keeps the best choice so far. It always makes a first
    choice, however long that takes."""
