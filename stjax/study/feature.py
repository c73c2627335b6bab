"""What a feature of a study may do, and the records that it adds to.

A feature is a folder in `features/`. Its `__init__.py` holds its section of the config and loads no
JAX. Its `feature.py` names a subclass of `Feature` as `FEATURE`. Its `report.html` defines a macro
for each place in the report at which it has something to say.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

if TYPE_CHECKING:
    from collections.abc import Sequence

    import pandas as pd

    from stjax.report.scene import Picture
    from stjax.solvers.solution import Solution
    from stjax.study.inputs.parts import StudyInputs
    from stjax.study.results.solved import SolvedStudy
    from stjax.study.study import PosedStudy
    from stjax.sweeps.table import Columns, Row


class ResultFile(NamedTuple):
    """A file of a result, or what a feature adds to one. The reference is generated from these."""

    name: str
    about: str = ""
    """Empty for a file that is declared elsewhere."""
    entries: Mapping[str, str] = {}
    """The meaning of its columns or keys. Commas part several names, and capitals stand for any."""
    sheet: bool = False
    """Whether it is also a sheet of `plan.xlsx`."""


@dataclass
class Review:
    """What `stjax check` says of a study."""

    facts: dict[str, str]
    capacity: float
    """The most that any plan could have."""
    cautions: list[str] = field(default_factory=list)


@dataclass
class Assessment:
    """What is to be said and written about a solved study."""

    tables: dict[str, pd.DataFrame]
    summary: dict[str, Any]
    why_unserved: str
    lines: list[tuple[str, str]]
    """The short summary, as labels and texts. A line without a label is a heading."""
    pictures: list[Picture] = field(default_factory=list)
    station_columns: dict[str, str] = field(default_factory=dict)
    """The headings of further columns of `stations.csv` that the report shows."""
    variables: dict[str, Any] = field(default_factory=dict)
    """For the report's templates, like `filters`."""
    filters: dict[str, Callable[..., str]] = field(default_factory=dict)
    interrupted: bool = False

    def add_columns(self, name: str, *, after: str | None = None, **columns: Any) -> None:
        """Add to a table, by default at its end. Programs may rely on the order of its columns."""
        table = self.tables[name]
        first = len(table.columns) if after is None else list(table.columns).index(after) + 1
        for position, (column, values) in enumerate(columns.items(), first):
            table.insert(position, column, values)


class Feature:
    """The steps of a feature, in their order. Each step is taken by all features in turn."""

    files: ClassVar[tuple[ResultFile, ...]] = ()
    labels: ClassVar[Mapping[str, Mapping[str, str]]] = {}
    """For each axis of its own in `measure`, the names that a sweep's page shows for the ids."""

    def __init__(self, section: Any, inputs: StudyInputs) -> None:
        """Read the feature's files. Raise an `InputError` with all of their faults."""

    def pose(self, study: PosedStudy) -> PosedStudy:
        """Change the study's problem, or the decision that solves it."""
        return study

    def review(self, study: PosedStudy, review: Review) -> None:
        """Add to what `stjax check` says."""

    def measure(self, study: PosedStudy, solution: Solution) -> Row:
        """Numbers for the row of one point of a sweep, by column. `columns_by` names those by axis.

        It may run in any thread. With scenarios it gets each one's plan, and the row has the mean.
        """
        return {}

    def sweep_columns(self, study: PosedStudy, rows: Sequence[Row]) -> Columns:
        """Further columns for the table of a sweep, from the totals of the feature's decision."""
        return {}

    def revise(self, plan: SolvedStudy) -> bool:
        """Learn from a plan, and return whether the study must be posed and solved once more."""
        return False

    def complete(self, plan: SolvedStudy) -> SolvedStudy:
        """Change the plan that all tables and figures describe."""
        return plan

    def assess(self, plan: SolvedStudy, found: Assessment) -> None:
        """Add tables, columns, entries of the summary, figures and lines."""

    @property
    def figure(self) -> str:
        """The `draw` of a `Picture` that is drawn by the function `draw` in its `figure.py`."""
        return type(self).__module__.removesuffix("feature") + "figure:draw"

    @property
    def template(self) -> str:
        """The path of the feature's part of the report, inside the package."""
        return "/".join([*type(self).__module__.split(".")[1:-1], "report.html"])


def feature_of(key: str) -> type[Feature]:
    """The feature that a key of the config turns on."""
    return importlib.import_module(f"stjax.study.features.{key}.feature").FEATURE
