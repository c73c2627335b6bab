"""Tell a table that was edited or cut off from the one that a run wrote."""

import numpy as np
import pandas as pd

from stjax.io.errors import InputError
from stjax.study.results.folder import TEXT_COLUMNS, Result

_NEEDED = {
    "stations": ("station", "station_name", "capacity", "served", "used_share"),
    "types": ("type", "demand", "reward"),
    "access_by_area": ("area", "area_name", "demand", "served", "travel_mean", "waiting_mean"),
    "access_by_group": ("group", "demand", "served", "travel_mean", "waiting_mean"),
    "catchments": ("area", "area_name", "type", "station", "served", "spatial_cost_per_head"),
    "schedule": ("station", "type", "period", "served"),
    "unserved": ("area", "area_name", "unserved"),
    "bookings": ("area", "type", "station", "period", "count"),
}


def require_whole(result: Result) -> None:
    """Raise unless each table that a comparison reads has its columns, and adds up."""
    summary, shape = result.summary, result.summary["shape"]
    rows = {
        "stations": shape["stations"],
        "types": shape["types"],
        "access_by_area": shape["areas"],
    }
    listed = summary["bookings"]["booked"] + (summary.get("replanning") or {}).get("past", 0)
    sums: dict[str, tuple[str, float]] = dict.fromkeys(
        ("access_by_area", "access_by_group", "catchments", "schedule"),
        ("served", summary["served"]),
    )
    sums |= {"bookings": ("count", listed)}
    sums["unserved"] = "unserved", summary["demand"] - summary["served"]
    for stem in [stem for stem in _NEEDED if stem in result.tables]:
        table, fault = result.tables[stem], None
        numbers = [name for name in _NEEDED[stem] if name not in TEXT_COLUMNS]
        if missing := [name for name in _NEEDED[stem] if name not in table]:
            fault = f"it has no column {missing[0]!r}"
        elif len(table) != rows.get(stem, len(table)):
            fault = f"it has {len(table):,} rows, and the run wrote {rows[stem]:,}"
        elif len(table) and (
            text := [n for n in numbers if not pd.api.types.is_numeric_dtype(table[n])]
        ):
            fault = f"its column {text[0]!r} holds text"
        elif stem in sums:
            name, total = sums[stem]
            # `unserved.csv` leaves out what the solver's error may explain.
            share = (
                1e-3 if stem == "unserved" else 1e-4 if summary["precision"] == "float32" else 1e-6
            )
            found = np.asarray(table[name], float).sum()
            if not abs(found - total) <= share * summary["demand"] * (stem != "bookings"):
                fault = f"its column {name!r} adds up to {found:,.10g}, and not to {total:,.10g}"
        if fault:
            raise InputError(
                f"{result.folder / stem}.csv is damaged or has been edited: {fault}. Restore it, "
                "or run the study again."
            )
