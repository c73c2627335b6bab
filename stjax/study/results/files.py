"""Write a plan's summary, tables and arrays into a folder."""

import datetime as dt
import json
import math
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stjax.study.config_file import dump_config
from stjax.study.results.folder import FORMAT, FORMAT_VERSION, files_in
from stjax.study.results.map import write_map
from stjax.study.results.service_areas import service_areas
from stjax.study.results.solved import SolvedStudy
from stjax.study.results.spreadsheets import write_csv, write_workbook

_SHEETS = ("bookings", "stations", "types", "slots", "unserved", "policies")
_SHEETS += ("conflicts", "access_by_type", "access_by_area", "access_by_group", "candidates")
_SHEETS += ("scenarios", "scenario_stations", "scenario_types")
_TOTALS = ("served", "spatial_cost", "temporal_cost", "welfare")
_LONGEST_SHEET = 50_000  # rows; Excel files are some fifty times slower to write than CSV
_PACKAGES = ("stjax", "jax", "jaxlib", "equinox", "numpy", "scipy", "pandas", "shapely", "pyproj")


def summarise(plan: SolvedStudy, tables: Mapping[str, pd.DataFrame], **run: Any) -> dict[str, Any]:
    """The contents of `summary.json`, but for its list of files. `run` describes the hardware."""
    study, config, solution = plan.study, plan.study.config, plan.solution
    # With a budget, the bound must cover every way of spending it.
    certified = plan.allocation or solution
    new = {name: float(getattr(solution, name)) for name in _TOTALS}
    standing = study.standing
    kept = standing.totals(solution.problem) if standing else dict.fromkeys(_TOTALS, 0.0)
    total = {name: new[name] + kept[name] for name in _TOTALS}
    decisions = {}
    if plan.choice is not None:
        decisions["siting"] = plan.choice.summary(study, solution, kept["welfare"])
    if plan.risk is not None:
        decisions["scenarios"] = plan.risk.summary()
    bought = plan.risk.purchase if plan.risk else plan.allocation
    summary = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "name": config.name,
        "synthetic": study.synthetic,
        "welfare": total["welfare"],
        "upper_bound": float(certified.upper_bound) + kept["welfare"],
        "gap": float(certified.gap),
        "converged": bool(certified.converged),
        "demand": float(plan.demand.sum()),
        "served": total["served"],
        "capacity": float(plan.capacity.sum()),
        "capacity_used": float(plan.used.sum()),
        "spatial_cost": total["spatial_cost"],
        "temporal_cost": total["temporal_cost"],
        "replanning": standing
        and {
            "standing": kept,
            "new": new,
            "past": int(standing.past.people.sum()),
            "conflicts": int(standing.conflicts.people.sum()),
            "held": float(standing.held.sum()),
        },
        "access": plan.access.overall,
        "bookings": {
            "booked": int(plan.bookings.count.sum() + kept["served"]),
            "welfare": plan.bookings.welfare + kept["welfare"],
            "loss": max(float(certified.upper_bound) - plan.bookings.welfare, 0.0),
            "whole_bound": plan.bookings.whole_bound + kept["welfare"],
        },
        "slots": {"envy": float(plan.audit.envy), "shortfall": float(plan.audit.shortfall)},
        "budget": bought
        and config.budget
        and {"total": config.budget.total, "marginal_value": float(bought.budget_value)},
        **decisions,
        "shape": {**solution.problem.shape._asdict(), "areas": len(study.area_ids)},
        "units": {**config.units.model_dump(exclude_none=True), "time": config.time.unit},
        "steps": int(solution.steps),
        "smoothing": config.solver.smoothing,
        "precision": config.solver.precision,
        **run,
        "created": dt.datetime.now(dt.UTC).isoformat(timespec="seconds"),
        "notes": [*study.notes, *_notes(plan, tables)],
        "credits": list(study.credits),
        "inputs": study.inputs,
        "versions": {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES},
    }
    return _finite(summary)


def write_data(plan: SolvedStudy, tables: Mapping[str, pd.DataFrame], folder: Path) -> None:
    """Write the config, the tables, the arrays and the service areas."""
    (folder / "config.toml").write_text(dump_config(plan.study.config), "utf-8")
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    sheets = {n: t for n, t in tables.items() if n in _SHEETS and len(t) <= _LONGEST_SHEET}
    write_workbook(sheets, folder / "plan.xlsx")
    fields = ("eta", "flow", "schedule", "prices")
    arrays: dict[str, Any] = {name: np.asarray(getattr(plan.solution, name)) for name in fields}
    if plan.study.standing is not None:
        arrays |= {"flow": plan.schedule.sum(2), "schedule": plan.schedule}
    np.savez(folder / "arrays.npz", capacity=plan.capacity, **arrays)
    write_map(plan.study, folder)
    if plan.study.point_xy is not None:
        text = json.dumps(service_areas(plan), ensure_ascii=False, separators=(",", ":"))
        (folder / "service_areas.geojson").write_text(text, "utf-8")


def write_summary(summary: Mapping[str, Any], folder: Path) -> None:
    """Write `summary.json`. It comes last, as it lists the files that belong to the result."""
    listed = {**summary, "files": sorted([*files_in(folder), "summary.json"])}
    text = json.dumps(listed, indent=2, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", "utf-8")


def _notes(plan: SolvedStudy, tables: Mapping[str, pd.DataFrame]) -> list[str]:
    notes = [
        f"{name}.csv is too long for plan.xlsx and is left out of it."
        for name in _SHEETS
        if len(tables.get(name, ())) > _LONGEST_SHEET
    ]
    served, booked = plan.schedule.sum(), tables["types"]["booked"].sum()
    if served - booked > max(0.05 * served, 1e-6 * plan.demand.sum()):
        notes.append(
            f"The booking list holds only {booked / served:.0%} of those served, since each "
            "area's demand and each period's capacity is rounded down. Larger areas or longer "
            "periods lose less."
        )
    return notes


def _finite(value: Any) -> Any:
    """JSON has no infinity or NaN: they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
