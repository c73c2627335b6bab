"""`stjax check`: what a config's files say, before anything is solved."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import psutil
from rich import box
from rich.table import Table

from stjax.cli.options import Hardware
from stjax.cli.runtime import start
from stjax.cli.terminal import console, printable
from stjax.io.config import load_config
from stjax.io.errors import InputError
from stjax.io.study.loading import load_study
from stjax.io.study.study import Study
from stjax.solvers.limits import memory_needed

_LISTED = 30  # rows of a table on the terminal


def check_study(config: Path, overrides: Sequence[str]) -> None:
    """Print what the study in `config` says, or raise an error that lists its faults."""
    settings = load_config(config, overrides)
    with start(Hardware(), precision=settings.solver.precision):
        try:
            study = load_study(settings)
        except InputError as error:
            if len(error.faults) == 1:
                raise
            listed = (f"- {fault}" for fault in error.faults)
            raise InputError("The study has these faults:", *listed) from None
    out = console()
    out.print(printable(settings.name) + " (synthetic data)" * study.synthetic, style="bold")
    for label, text in _facts(study).items():
        out.print(f"  {label:<9} {printable(text)}")
    out.print(_types(study), _stations(study), sep="")
    for note in (*study.notes, *_cautions(study)):
        out.print(f"Note: {printable(note)}", style="yellow")
    out.print("The config and its files are valid.")


def _amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.6g}"


def _facts(study: Study) -> dict[str, str]:
    problem, config = study.problem, study.config
    points, types, stations, periods = problem.shape
    demand, capacity = (
        float(np.sum(np.asarray(m), dtype=float)) for m in (problem.demand, problem.capacity)
    )
    grid = f", as {points:,} points {study.spacing:g} km apart" if study.spacing else ""
    cover = f", {capacity / demand:.1%} of demand" if demand else ""
    tabulated = config.spatial_cost.table is not None
    needed = memory_needed(problem.shape, itemsize=problem.demand.itemsize, matrix=tabulated)
    facts = {
        "Files": ", ".join(study.inputs) or "none",
        "Demand": f"{_amount(demand)} {config.units.mass}; types: {types:,}; "
        f"areas: {len(study.area_ids):,}{grid}",
        "Capacity": f"{_amount(capacity)} {config.units.mass}{cover}; stations: {stations:,}",
        "Periods": f"{periods:,}, each {config.time.step:g} {config.time.unit}"
        f"{'s' * (config.time.step != 1)} long, "
        f"from {study.period_labels[0]} to {study.period_labels[-1]}",
        "Travel": "from a table" if tabulated else "straight-line distance in km",
        "Memory": f"about {needed / 2**30:.2f} GiB to solve; "
        f"{psutil.virtual_memory().available / 2**30:.1f} GiB is free",
    }
    if study.point_lonlat is not None and study.point_xy is not None:
        width, height = np.ptp(study.point_xy, axis=0)
        lons, lats = study.point_lonlat.T
        # The mean direction, since the plain mean of 179° and -179° is half a world away.
        lon, lat = np.angle(np.exp(1j * np.radians(lons)).sum(), deg=True), lats.mean()
        facts["Region"] = (
            f"{width:,.1f} by {height:,.1f} km, around latitude {lat:.3f}, longitude {lon:.3f}"
        )
    if config.budget is not None:
        facts["Budget"] = f"{_amount(config.budget.total)}, which will rescale each station"
    return facts


def _table(headings: Sequence[str], rows: list[tuple[str, ...]]) -> Table:
    """Two columns of names, then numbers."""
    table = Table(box=box.SIMPLE_HEAD)
    for position, heading in enumerate(headings):
        table.add_column(heading, justify="left" if position < 2 else "right", overflow="fold")
    for row in rows[:_LISTED]:
        table.add_row(*map(printable, row))
    if len(rows) > _LISTED:
        table.add_row("", f"and {len(rows) - _LISTED:,} more")
    return table


def _types(study: Study) -> Table:
    demand = np.asarray(study.problem.demand).sum(axis=0, dtype=float)
    reward = np.broadcast_to(np.asarray(study.problem.reward), demand.shape)
    sensitivity = [kind.sensitivity for kind in study.config.types.values()]
    columns = (map(_amount, column) for column in (demand, sensitivity, reward))
    rows = list(zip(study.type_ids, study.type_names, *columns, strict=True))
    return _table(("Type", "Name", "Demand", "Sensitivity", "Reward"), rows)


def _stations(study: Study) -> Table:
    capacity = np.asarray(study.problem.capacity, float)
    columns = (
        map(_amount, column) for column in (capacity.sum(axis=1), (capacity > 0).sum(axis=1))
    )
    rows = list(zip(study.station_ids, study.station_names, *columns, strict=True))
    return _table(("Station", "Name", "Capacity", "Open periods"), rows)


def _cautions(study: Study) -> list[str]:
    """Valid input that is unlikely to be what was meant."""
    problem, mass = study.problem, study.config.units.mass
    demand, capacity = (np.asarray(m).sum(dtype=float) for m in (problem.demand, problem.capacity))
    cautions = []
    if demand == 0:
        cautions.append("There is no demand.")
    if study.allocation is None and capacity < demand * (1 - 1e-6):
        cautions.append(
            f"Capacity is short: at least {_amount(demand - capacity)} {mass} go unserved."
        )
    hopeless = np.asarray(problem.reward) <= np.asarray(problem.temporal_cost).min(axis=1)
    for j in np.flatnonzero(hopeless):
        cautions.append(
            f"Type {study.type_ids[j]!r} goes unserved: in no period is its cost below its reward."
        )
    return cautions
