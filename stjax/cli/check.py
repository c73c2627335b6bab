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
from stjax.io.errors import InputError, listing
from stjax.model.problem import Problem
from stjax.model.sparse import SparseCost
from stjax.runtime.memory import Workload, memory_needed
from stjax.study.config_file import load_config
from stjax.study.inputs.rules import by_type, given_rules
from stjax.study.loading import load_study
from stjax.study.siting import request_of
from stjax.study.study import Study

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


def _totals(problem: Problem) -> tuple[float, float, float]:
    """All demand, the capacity that it would take, and all capacity."""
    demand = np.asarray(problem.demand).sum(axis=0, dtype=float)
    needed = demand if problem.duration is None else demand * np.asarray(problem.duration)
    return demand.sum(), needed.sum(), np.asarray(problem.capacity).sum(dtype=float)


def _facts(study: Study) -> dict[str, str]:
    problem, config = study.problem, study.config
    points, types, stations, periods = problem.shape
    demand, needed, capacity = _totals(problem)
    grid = f", as {points:,} points {study.spacing:g} km apart" if study.spacing else ""
    cover = f", {capacity / needed:.1%} of demand" if needed else ""
    places = config.units.mass if problem.duration is None else "places"
    cost, tabulated = problem.spatial_cost, config.spatial_cost.table is not None
    listed = f" of {len(cost.costs):,} pairs" if isinstance(cost, SparseCost) else ""
    work = Workload.of(problem)._replace(
        scenarios=0 if study.uncertainty is None else len(study.uncertainty.names),
        budget=config.budget is not None,
        siting=None if study.siting is None else request_of(study.siting).count,
    )
    memory = memory_needed(work)
    facts = {
        "Files": ", ".join(study.inputs) or "none",
        "Demand": f"{_amount(demand)} {config.units.mass}; types: {types:,}; "
        f"areas: {len(study.area_ids):,}{grid}",
        "Capacity": f"{_amount(capacity)} {places}{cover}; stations: {stations:,}",
        "Periods": f"{periods:,}, each {config.time.step:g} {config.time.unit}"
        f"{'s' * (config.time.step != 1)} long, "
        f"from {study.period_labels[0]} to {study.period_labels[-1]}",
        "Travel": f"from a table{listed}" if tabulated else "straight-line distance in km",
        "Memory": f"about {memory / 2**30:.2f} GiB to solve; "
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
    if study.standing is not None:
        facts["Booked"] = (
            f"{study.standing.kept.people.sum():,} stand; demand and capacity here are what is left"
        )
    if config.budget is not None:
        facts["Budget"] = f"{_amount(config.budget.total)}, which will rescale each station"
    if study.siting is not None:
        request, budget = request_of(study.siting), study.siting["budget"]
        facts["Siting"] = (
            f"at most {request.count:,} of the {stations:,} stations open, {request.keep.sum():,} "
            "of them kept" + ("" if budget is None else f", within a budget of {_amount(budget)}")
        )
    if study.uncertainty is not None:
        names, scenarios = study.uncertainty.names, study.uncertainty.scenarios
        sums = np.asarray(scenarios.demand).sum(axis=(1, 2), dtype=float)
        facts["Scenarios"] = (
            f"{len(names):,} {'drawn' if study.uncertainty.turnout else f'({listing(names, 6)})'}, "
            f"with a demand from {_amount(sums.min())} to {_amount(sums.max())} and a mean of "
            f"{_amount(np.asarray(scenarios.weights) @ sums)}"
        )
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
    values = {"Demand": demand, "Sensitivity": sensitivity, "Reward": reward}
    for rule, given in given_rules(study.config).items():
        values[rule.removeprefix("travel_").capitalize()] = given
    if (temporal := np.asarray(study.problem.temporal_cost)).ndim == 3:
        values["Stations"] = np.isfinite(temporal).any(axis=2).sum(axis=0)
    columns = (map(_amount, column) for column in values.values())
    rows = list(zip(study.type_ids, study.type_names, *columns, strict=True))
    return _table(("Type", "Name", *values), rows)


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
    demand, needed, capacity = _totals(problem)
    cautions = []
    if demand == 0:
        cautions.append("There is no demand" + (" left to plan." if study.standing else "."))
    if study.siting is not None:
        request, sizes = request_of(study.siting), np.asarray(problem.capacity, float).sum(axis=1)
        largest = np.sort(sizes[~request.keep])[::-1][: request.count - request.keep.sum()]
        capacity = sizes[request.keep].sum() + largest.sum()
        if request.count == 0:
            cautions.append("siting.budget is below the opening cost of every station.")
    if study.allocation is None and capacity < needed * (1 - 1e-6):
        fewest = (needed - capacity) / by_type(study.config, "duration").max()
        cautions.append(f"Capacity is short: at least {_amount(fewest)} {mass} go unserved.")
    cheapest = np.atleast_2d(np.asarray(problem.temporal_cost).min(axis=-1)).min(axis=0)
    hopeless = np.asarray(problem.reward) <= cheapest
    for j in np.flatnonzero(hopeless):
        cautions.append(
            f"Type {study.type_ids[j]!r} goes unserved: in no period is its cost below its reward."
        )
    return cautions
