"""The columns of a sweep's table, sorted into topics and put in the units that people read."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from stjax.sweeps.means import groups_of, intervals
from stjax.sweeps.points import is_number, text_of
from stjax.sweeps.table import ANSWERED, COLUMNS, Columns, derivative_column, parts_of

_MOST_FIGURES = 8  # of a topic whose quantities have no headings here
_TRACE = 1e-6  # a smaller share of demand is served only by the solver's error
_COVERAGE = {"coverage": "Coverage (%)"}
_ACCESS = {"travel_mean": "Mean travel ({0.travel})", "waiting_mean": "Mean wait ({0.waiting})"}
_HEADINGS = {
    "policy": {
        "spatial_cost": "Spatial cost per head ({0.cost})",
        "temporal_cost": "Temporal cost per head ({0.cost})",
        "total_cost": "Total cost per head ({0.cost})",
        "extra_cost": "Cost above this plan (%)",
        "uncovered_share": "Unserved (%)",
        "welfare_loss": "Welfare lost ({0.cost})",
    },
    "type": _COVERAGE | _ACCESS,
    "group": _COVERAGE | _ACCESS,
    "station": {"served": "Served ({0.mass})", "used_share": "Capacity used (%)", "scale": "Scale"},
}
SHARES = {text for each in _HEADINGS.values() for text in each.values() if text.endswith("(%)")}
"""The headings of figures that are shown as percentages."""


class Caption(NamedTuple):
    """What is said about a sweep. `cost`, `travel`, `waiting` and `mass` are its units."""

    title: str
    keys: Sequence[str]
    side_by_side: bool = False
    over: str | None = None
    synthetic: bool = False
    objective: str = "Welfare"
    cost: str = "cost units"
    travel: str = "km"
    waiting: str = "days"
    mass: str = "people"
    labels: Mapping[str, Mapping[str, str]] = {}
    """The names of the ids along each axis."""


class SweptKey(NamedTuple):
    """A swept key or an axis such as the types, and the value that each row has of it."""

    name: str
    labels: Sequence[str]
    numbers: Float[np.ndarray, " values"] | None  # in ascending order, if all values are numbers
    level: Int[np.ndarray, " rows"]

    @staticmethod
    def of(name: str, column: np.ndarray) -> "SweptKey":
        values = list(dict.fromkeys(column.tolist()))
        numeric = all(is_number(value) and np.isfinite(float(value)) for value in values)
        values = sorted(values) if numeric else values
        place = {value: level for level, value in enumerate(values)}
        level = np.array([place[value] for value in column.tolist()])
        return SweptKey(name, [*map(text_of, values)], np.array(values) if numeric else None, level)

    def take(self, rows: np.ndarray) -> "SweptKey":
        return self._replace(level=self.level[rows])


class Topic(NamedTuple):
    """Figures that belong together. With an `axis`, each point has a row for each of its ids."""

    name: str
    title: str
    keys: Sequence[SweptKey]
    axis: SweptKey | None
    figures: Mapping[str, Float[np.ndarray, "3 rows"]]
    """By heading: the values or means, and the ends of their intervals."""
    failed: Bool[np.ndarray, " rows"]
    only_tabled: Sequence[str] = ()


def topics_of(table: Columns, caption: Caption) -> Iterator[Topic]:
    """The topics that the table has any figures for."""
    served = np.where(table["coverage"] > _TRACE, table["served"], np.nan)
    totals = {
        f"{caption.objective} ({caption.cost})": table["welfare"],
        "Coverage (%)": table["coverage"],
        f"Spatial cost per head ({caption.cost})": table["spatial_cost"] / served,
        f"Temporal cost per head ({caption.cost})": table["temporal_cost"] / served,
    }
    access = {text.format(caption): table[key] for key, text in _ACCESS.items() if key in table}
    yield _topic("sweep", "Totals", table, caption, totals | access)._replace(only_tabled=[*access])

    slopes = {derivative_column(key): f"Welfare per unit of {key}" for key in caption.keys}
    by_axis: dict[str, dict[str, dict[str, np.ndarray]]] = {axis: {} for axis in _HEADINGS}
    for name, column in table.items():
        if column.dtype.kind == "f" and np.isfinite(column).any():
            quantity, axis, member = parts_of(name)
            by_axis.setdefault(axis, {}).setdefault(quantity, {})[member] = column
    plain = {name: columns[""] for name, columns in by_axis.pop("", {}).items()}
    for axis, quantities in by_axis.items():
        headings = _HEADINGS.get(axis) or {name: name for name in [*quantities][:_MOST_FIGURES]}
        shown = {h.format(caption): quantities[q] for q, h in headings.items() if q in quantities}
        if shown:
            yield _by_member(axis, table, caption, shown)

    if shown := {heading: plain[name] for name, heading in slopes.items() if name in plain}:
        yield _topic("derivatives", "Derivatives of welfare", table, caption, shown)
    usual = {*COLUMNS, *caption.keys, *slopes}
    others = [n for n in plain if n not in usual and not n.startswith(("travel_", "waiting_"))]
    if shown := {name: plain[name] for name in others[:_MOST_FIGURES]}:
        yield _topic("further", "Further figures", table, caption, shown)


def _topic(
    name: str, title: str, table: Columns, caption: Caption, figures: Mapping[str, np.ndarray]
) -> Topic:
    """A sweep over nothing but seeds shows each seed, and then their mean."""
    keys, failed, spread = _averaged(table, caption, figures)
    if caption.over is not None and all(len(key.labels) == 1 for key in keys):
        (seeds,), each_failed, each = _averaged(
            table, caption._replace(keys=[caption.over], over=None), figures
        )
        level = np.append(seeds.level, len(seeds.labels))
        keys = [key.take(0 * level) for key in keys]
        keys.append(SweptKey(seeds.name, [*seeds.labels, "Mean"], None, level))
        failed = np.append(each_failed, failed)
        spread = {heading: np.hstack([each[heading], spread[heading]]) for heading in figures}
    return Topic(name, title, keys, None, spread, failed)


def _by_member(
    axis: str, table: Columns, caption: Caption, figures: Mapping[str, Mapping[str, np.ndarray]]
) -> Topic:
    ids = list(dict.fromkeys(member for columns in figures.values() for member in columns))
    missing = np.full(len(table["point"]), np.nan)
    stacked = {h: np.array([each.get(k, missing) for k in ids]) for h, each in figures.items()}
    keys, failed, spread = _averaged(table, caption, stacked)
    row, member = np.indices((len(failed), len(ids))).reshape(2, -1)
    names, noun = caption.labels.get(axis, {}), axis.replace("_", " ")
    members = SweptKey(noun.capitalize(), [names.get(k, k) for k in ids], None, member)
    spread = {heading: values[member, :, row].T for heading, values in spread.items()}
    keys = [key.take(row) for key in keys]
    return Topic(f"by_{axis}", f"By {noun}", keys, members, spread, failed[row])


def _averaged(
    table: Columns, caption: Caption, figures: Mapping[str, Float[np.ndarray, "*ids points"]]
) -> tuple[list[SweptKey], Bool[np.ndarray, " rows"], dict[str, Float[np.ndarray, "*ids 3 rows"]]]:
    """A row for each point, or for each mean. Shares become percentages."""
    keys = [key for key in caption.keys if key != caption.over]
    answered = np.isin(table["status"], ANSWERED)
    group = np.arange(len(answered)) if caption.over is None else groups_of(table, keys)
    first, spread = np.unique(group, return_index=True)[1], {}
    for heading, values in figures.items():
        values = np.where(answered & np.isfinite(values), values, np.nan)
        values = 100 * values.round(5) + 0.0 if heading in SHARES else values
        spread[heading] = np.apply_along_axis(intervals, -1, values, group)
    failed = np.bincount(group, answered) == 0
    return [SweptKey.of(key, table[key][first]) for key in keys], failed, spread
