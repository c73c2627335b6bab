"""Travel and waiting by type, area and group. Every result has them."""

from typing import Annotated

from pydantic import BeforeValidator, Field, field_validator

from stjax.io.sections import Amount, Section, Text, as_list

Thresholds = Annotated[list[Amount], BeforeValidator(as_list), Field(max_length=10)]


class AccessSection(Section):
    """What the tables of [travel and waiting](access.md) add to their means and percentiles."""

    travel: Thresholds = []
    """Up to 10 thresholds in km, or in the unit of the travel table, as in `[15, 30]`."""
    waiting: Thresholds = []
    """Up to 10 thresholds in `time.unit`."""
    group: Text | None = None
    """A column of the demand table, or of `[demand.shapes]`, that puts areas in groups such as
    wards. Empty cells form the group `(none)`."""

    @field_validator("travel", "waiting")
    @classmethod
    def _in_order(cls, thresholds: list[float]) -> list[float]:
        return sorted(set(thresholds))
