"""The sheets of `plan.xlsx`, as a person reads them."""

import datetime as dt
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stjax.io.spreadsheets import SheetColumn, Worksheet
from stjax.study.feature import Assessment
from stjax.study.results.headings import heading_of
from stjax.study.study import Study

_TIMES = ("period", "new_period", "start", "end")
_SHARES = re.compile("share|_within_|probability|^(weight|reach|loss|loss_low|loss_high)$")
_SUMMARY = ("travel_mean", "travel_max", "waiting_mean", "waiting_max")


def plan_sheets(
    study: Study, found: Assessment, opening: Sequence[str], tables: Mapping[str, pd.DataFrame]
) -> dict[str, Worksheet]:
    """A sheet for each table, and the summary, which has the report's `opening`."""
    rows = found.tables["access_by_type"].to_dict("records")
    rows += [found.summary["access"] | {"type_name": "Everyone"}] * (len(rows) > 1)
    totals = pd.DataFrame(rows).astype(dict.fromkeys(_SUMMARY, float))
    totals["share_served"] = totals["served"] / totals["demand"]
    totals = totals.loc[:, ["type_name", "demand", "served", "share_served", *_SUMMARY]]
    summary = _sheet(study, totals)
    headings = {name: look.heading for name, look in summary.columns.items()}
    summary = Worksheet(
        summary.table.rename(columns=headings),
        {look.heading: look for look in summary.columns.values()},
        study.config.name + " (synthetic data)" * study.synthetic,
        [*opening, *found.summary["notes"]],
    )
    # It comes last, since programs read the bookings as the first sheet.
    return {name: _sheet(study, table) for name, table in tables.items()} | {"summary": summary}


def _sheet(study: Study, table: pd.DataFrame) -> Worksheet:
    table, columns = table.copy(), {}
    for name, values in table.items():
        name, number_format = str(name), "General"
        if name in _TIMES and study.period_dates is not None:
            moments = {text: _moment(text) for text in values.unique()}
            table[name] = pd.Series([moments[text] for text in values], values.index, object)
            timed = any(
                isinstance(x, dt.datetime) and x.time() != dt.time() for x in moments.values()
            )
            number_format = "ddd d mmm yyyy" + " hh:mm" * timed
        elif pd.api.types.is_integer_dtype(values) and (values >= 1000).any():
            number_format = "#,##0"
        elif pd.api.types.is_float_dtype(values):
            number_format = "0.0%" if _SHARES.search(name) else _decimals(values.to_numpy())
        columns[name] = SheetColumn(heading_of(name, study.config), number_format)
    return Worksheet(table, columns)


def _moment(text: Any) -> Any:
    """A period outside the study is named as it was in its file, and may be no date."""
    try:
        return dt.datetime.fromisoformat(text).replace(tzinfo=None)
    except (TypeError, ValueError):
        return text


def _decimals(values: np.ndarray) -> str:
    """Enough of them to show three digits of a typical value."""
    sizes = abs(values[np.isfinite(values)])
    sizes = sizes[sizes > 1e-4 * sizes.max(initial=0.01)]
    count = int(np.clip(2 - np.floor(np.log10(np.median(sizes))), 0, 6)) if len(sizes) else 0
    is_whole = (abs(sizes - sizes.round()) < 1e-3 * np.minimum(sizes, 1)).all()
    return "#,##0" if is_whole or not count else f"#,##0.{'0' * count}"
