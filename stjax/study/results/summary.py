"""The totals of a solved study: `summary.json`, and the short summary for people."""

import datetime as dt
import math
import platform
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

from stjax.report import words
from stjax.study.feature import Assessment, ResultFile
from stjax.study.results.folder import FORMAT, FORMAT_VERSION
from stjax.study.results.solved import PlanTotals, SolvedStudy
from stjax.study.results.tables import result_tables
from stjax.study.results.unserved import explain

_PACKAGES = ("stjax", "jax", "jaxlib", "equinox", "numpy", "scipy", "pandas", "shapely", "pyproj")

SUMMARY = ResultFile(
    "summary.json",
    "Totals, the certificate and provenance. A number that is not finite is `null`.",
    {
        "format, format_version": '`"stjax-result"` and 1. Keys, files and columns may be added '
        "within a version; none is removed or changes its meaning.",
        "name, synthetic, units, smoothing, precision": "As in the config.",
        "welfare, upper_bound, gap, converged": "The [certificate](method.md#the-certificate).",
        "demand, served, capacity, spatial_cost, temporal_cost": "The totals over the whole study. "
        "The spatial cost includes the travel weights.",
        "capacity_used": "The places taken. It differs from `served` if types have a `duration`.",
        "bookings.booked, bookings.welfare": "What the booking list achieves. For an area with "
        "several points its welfare is a lower bound.",
        "bookings.loss": "`upper_bound` less that welfare.",
        "bookings.whole_bound": "No list in whole people achieves more with this capacity.",
        "slots.envy, slots.shortfall": "The most that anyone would expect to gain by buying "
        "another slot, and to lose by taking part. With unequal durations both assume that a buyer "
        "pays in proportion to their own duration. They are `null` if there is no menu of slots.",
        "shape": "Counts of `points`, `types`, `stations`, `periods` and `areas`.",
        "method": '`"newton"` or `"simplex"`, whichever ran.',
        "steps, seconds": "How the solve went. Its time includes compilation and any search.",
        "device, device_kind, devices, processes": "Where it ran.",
        "inputs, versions, created": "SHA-256 of each input file, package versions, and the time "
        "in UTC.",
        "credits, notes": "Data credits, and remarks on the input and the result.",
        "files": "Every file of the result.",
    },
)


def assess(plan: SolvedStudy) -> Assessment:
    """The tables and the summary, with all that the study's features add to them."""
    config, summary = plan.study.config, _summary(plan)
    why_unserved = explain(
        plan.reasons,
        demand=float(np.asarray(plan.solution.problem.demand).sum(dtype=float)),
        unit=config.units.mass,
        gap=summary["gap"],
        smoothed=(config.solver.smoothing or config.solver.noise) is not None,
        resources=bool(plan.solution.problem.resources),
    )
    found = Assessment(result_tables(plan), summary, why_unserved, summary_lines(summary))
    for feature in plan.study.features:
        feature.assess(plan, found)
    found.summary = _finite(summary | _provenance(plan, summary))
    return found


def describe(found: Assessment, *more: tuple[str, str]) -> str:
    """The short summary, with any `more` labelled lines."""
    summary = found.summary
    devices = summary["device"] + (f" × {summary['devices']}" if summary["devices"] > 1 else "")
    solved = f"in {summary['seconds']:.1f} s on {devices}, {summary['precision']}"
    solved += ", by the simplex" * (summary["method"] == "simplex")
    lines = [*found.lines, ("Solved", solved), *more]
    return "\n".join(
        [
            summary["name"] + (" (synthetic data)" if summary["synthetic"] else ""),
            *(f"  {label:<9} {text}" if label else text for label, text in lines),
            found.why_unserved,
            *(f"Note: {note}" for note in summary["notes"]),
        ]
    )


def _summary(plan: SolvedStudy) -> dict[str, Any]:
    config, answer, settled = plan.study.config, plan.answer, plan.settled
    totals = PlanTotals._make(np.add(PlanTotals.of(plan.solution), settled).tolist())
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "name": config.name,
        "synthetic": plan.study.synthetic,
        **totals._asdict(),
        "upper_bound": float(answer.upper_bound) + settled.welfare,
        "gap": float(answer.gap),
        "converged": bool(answer.converged),
        "demand": float(plan.demand.sum()),
        "capacity": float(plan.capacity.sum()),
        "capacity_used": float(plan.used.sum()),
        "bookings": {
            "booked": int(plan.bookings.count.sum() + settled.served),
            "welfare": plan.bookings.welfare + settled.welfare,
            "loss": max(float(answer.upper_bound) - plan.bookings.welfare, 0.0),
            "whole_bound": plan.bookings.whole_bound + settled.welfare,
        },
        "slots": {key: float(getattr(plan.audit, key, math.nan)) for key in ("envy", "shortfall")},
        **dict.fromkeys(("budget", "replanning")),  # the format has these without their features
        "shape": {**plan.solution.problem.shape._asdict(), "areas": len(plan.study.area_ids)},
        "units": {**config.units.model_dump(exclude_none=True), "time": config.time.unit},
        "method": "simplex" if "solver" in plan.runner.settings else "newton",
        "steps": int(plan.solution.steps),
        "smoothing": config.solver.smoothing,
        "precision": config.solver.precision,
    }


def _provenance(plan: SolvedStudy, summary: Mapping[str, Any]) -> dict[str, Any]:
    study, notes = plan.study, list(plan.study.notes)
    served, booked = summary["served"], summary["bookings"]["booked"]
    if served - booked > max(0.05 * served, 1e-6 * summary["demand"]):
        notes.append(
            f"The booking list holds only {booked / served:.0%} of those served, since each "
            "area's demand and each period's capacity is rounded down. Larger areas or longer "
            "periods lose less."
        )
    if summary["method"] == "simplex":
        notes.append(
            "A simplex made this plan. It does not spread ties: of two areas that are equally well "
            'placed, one may get all of the last places. solver.method = "newton" shares them.'
        )
    devices = plan.runner.devices or list(study.problem.demand.devices())
    return {
        "seconds": round(plan.seconds, 3),
        "device": devices[0].platform,
        "device_kind": devices[0].device_kind,
        "devices": len(devices),
        "processes": len({device.process_index for device in devices}),
        "created": dt.datetime.now(dt.UTC).isoformat(timespec="seconds"),
        "notes": notes,
        "credits": list(study.credits),
        "inputs": study.inputs,
        "versions": {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES},
    }


def summary_lines(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The lines of the short summary that every result has."""
    served, demand, units, whole = (summary[k] for k in ("served", "demand", "units", "bookings"))
    rows = {
        "Served": f"{words.amount(served, demand)} of {words.number(demand)} {units['mass']} "
        f"({words.percent(served, demand)})",
        "Welfare": f"{words.number(summary['welfare'])}, gap {words.gap(summary['gap'])}",
        "Bookings": f"{whole['booked']:,} whole, welfare within {words.number(whole['loss'])} of "
        "the bound",
    }
    return list(rows.items())


def _finite(value: Any) -> Any:
    """JSON has no infinity or NaN: they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
