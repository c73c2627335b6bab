"""Serve a share of the demand by a date, before anything else counts."""

from typing import Annotated, Literal

from pydantic import Field

from stjax.io.sections import Amount, Moment, Section, Text, Texts


class TargetSection(Section):
    """One section for each [target](targets.md). `NAME` is its id. Targets come before welfare, and
    one that cannot be met is met as nearly as it can be."""

    name: Text | None = None
    """The name shown, if it is not `NAME`."""
    share: Annotated[Amount, Field(le=1)]
    """The share of the demand that is to be served, from 0 to 1."""
    types: Texts | None = None
    """The types whose demand counts. By default all do."""
    by: Moment | None = None
    """The last period that counts: a date, which includes all of that day; a date and time; or a
    period number from 1. By default it is the end. A first visit counts as served."""
    within: Literal["all", "group", "area"] = "all"
    """Where the share is to be reached: over `"all"` of the map, in each `"group"` of
    `access.group`, or for each of the types in each `"area"`."""
