"""The commands that load JAX: `check`, `run` and `sweep`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
from rich import box
from rich.table import Table

from stjax.cli.options import Flags, Hardware
from stjax.cli.runtime import start
from stjax.cli.terminal import console, display, printable
from stjax.io.atomic import check_writable
from stjax.report.sweeps import PAGE
from stjax.report.words import full
from stjax.solvers.run import SolveError
from stjax.study import interface
from stjax.study.check import check_study, station_columns, type_columns
from stjax.study.checkpoint import TABLE
from stjax.study.config_file import load_config
from stjax.study.results.folder import check_destination
from stjax.study.sweeping import SweptStudy, label, sweep_study
from stjax.sweeps.processes import together
from stjax.sweeps.table import ANSWERED, CONVERGED

_LISTED = 30  # rows of a table on the terminal


def check(path: Path, overrides: Sequence[str]) -> None:
    """Print what a study says, or raise an error that lists its faults."""
    config = load_config(path, overrides)
    with start(Hardware()):
        study, review = check_study(config)
    out = console()
    out.print(printable(config.name) + " (synthetic data)" * study.synthetic, style="bold")
    for name, text in review.facts.items():
        out.print(f"  {name:<9} {printable(text)}")
    types = _table("Type", study.type_ids, study.type_names, type_columns(study))
    stations = _table("Station", study.station_ids, study.station_names, station_columns(study))
    out.print(types, stations, sep="")
    for note in (*study.notes, *review.cautions):
        out.print(f"Note: {printable(note)}", style="yellow")
    out.print("The config and its files are valid.")


def run(path: Path, options: Flags) -> int:
    """Solve a study, write its result folder, and return the exit code."""
    config, out = load_config(path, options.overrides or ()), options.out.expanduser()
    with start(options.hardware) as runtime, display(visible=runtime.writes) as say:
        with together(jax.process_count() > 1):
            if runtime.writes:
                check_destination(out, overwrite=options.overwrite)
                check_writable(out)
        if config.siting is not None:  # a search runs in one process
            runtime = runtime.alone()
            if not runtime.writes:
                return 0
        try:
            outcome = interface.run(config, mesh=runtime.mesh, progress=say)
        except SolveError as error:
            if runtime.writes:
                console(stderr=True).print(f"Error: {printable(error)}")
            return 1
        runtime.part()  # writing can outlast the other processes' patience
        if not runtime.writes:
            return 0
        say("Writing tables and drawing figures")
        outcome.write(out, overwrite=options.overwrite)
    console().print(printable(outcome._describe(("Report", str(out / "report.html")))))
    return 130 if outcome.interrupted else 0


def sweep(path: Path, options: Flags) -> int:
    """Solve a study at each point of its sweep, and return the exit code."""
    config, out = load_config(path, options.overrides or ()), options.out
    with start(options.hardware) as runtime, display(visible=runtime.writes) as say:
        devices = runtime.devices if len(runtime.devices) > 1 else None
        swept = sweep_study(
            config, devices=devices, out=out, overwrite=options.overwrite, progress=say
        )
    if swept.checkpoint is None:
        return 0
    console().print(printable(_describe(swept)))
    return 0 if np.isin(swept.table["status"], ANSWERED).all() else 1


def _table(
    noun: str, ids: Sequence[str], names: Sequence[str], numbers: Mapping[str, np.ndarray]
) -> Table:
    table = Table(box=box.SIMPLE_HEAD)
    for position, heading in enumerate((noun, "Name", *numbers)):
        table.add_column(heading, justify="left" if position < 2 else "right", overflow="fold")
    for row in zip(ids[:_LISTED], names, *(map(full, x) for x in numbers.values()), strict=False):
        table.add_row(*map(printable, row))
    if len(ids) > _LISTED:
        table.add_row("", f"and {len(ids) - _LISTED:,} more")
    return table


def _describe(swept: SweptStudy) -> str:
    study, table, resumed, notes, checkpoint = swept
    assert checkpoint is not None and study.config.sweep is not None
    status, keys = table["status"], study.config.sweep.values
    converged, failed = (status == CONVERGED).sum(), np.flatnonzero(~np.isin(status, ANSWERED))
    short = len(status) - converged - len(failed)
    lines = [
        study.config.name + (" (synthetic data)" if study.synthetic else ""),
        f"  Points    {converged:,} of {len(status):,} converged"
        + (f"; {short:,} stopped short of siting.tolerance" if short else "")
        + (f"; {resumed:,} were kept from an earlier run" if resumed else ""),
        *(
            f"  Failed    {label({key: table[key].item(k) for key in keys})}: {table['message'][k]}"
            for k in failed[:5]
        ),
        *([f"  Failed    {len(failed) - 5:,} more: see the table"] if len(failed) > 5 else []),
        f"  Table     {checkpoint.folder / TABLE}",
        f"  Page      {checkpoint.folder / PAGE}",
        *(f"Note: {note}" for note in notes),
    ]
    if checkpoint.damaged:
        lines.append(f"Note: damaged journal lines, passed over: {checkpoint.damaged}.")
    return "\n".join(lines)
