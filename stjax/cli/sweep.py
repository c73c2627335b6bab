"""`stjax sweep`."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import jax
import numpy as np

from stjax.cli.options import Options
from stjax.cli.progress import display
from stjax.cli.runtime import start
from stjax.cli.terminal import console, printable
from stjax.io import InputError, Study, load_config, load_study
from stjax.plot.style import house_style
from stjax.report.sweeps import derivatives_figure, sweep_figure
from stjax.study.results.checkpoint import FIGURES, TABLE, Checkpoint, fingerprint, open_checkpoint
from stjax.study.sweep import build_case, check_keys
from stjax.sweeps.parallel import solve_points
from stjax.sweeps.points import Point, list_points
from stjax.sweeps.processes import ProcessFailed, gather
from stjax.sweeps.rows import StopSweep
from stjax.sweeps.table import ANSWERED, CONVERGED, Row, tabulate


def sweep_study(config: Path, options: Options) -> int:
    """Solve the study in `config` at each point of its sweep, and return the exit code."""
    settings = load_config(config, options.overrides or ())
    if settings.sweep is None:
        raise InputError(
            f"{config} sweeps nothing. Add, say:\n[sweep.values]\nreward = [10, 20, 30]"
        )
    axes, mode, derivatives = settings.sweep.axes(), settings.sweep.mode, settings.sweep.derivatives
    points = list_points(axes, mode)
    check_keys(settings, points)

    with (
        start(options.hardware, precision=settings.solver.precision) as runtime,
        display(visible=runtime.writes) as shown,
        contextlib.ExitStack() as stack,
    ):
        checkpoint = None
        with runtime.together():
            shown.phase("Reading the study")
            study = load_study(settings)
        _require_one_study(study)
        candidates = study.station_ids if study.siting else ()
        table_of = partial(tabulate, points, derivatives=derivatives, candidates=candidates)
        with runtime.together():
            if runtime.writes:
                out = options.out.expanduser()
                opened = open_checkpoint(out, study, len(points), overwrite=options.overwrite)
                checkpoint = stack.enter_context(opened)
        done = list(checkpoint.rows) if checkpoint else []
        done = set(gather(done)[0] if jax.process_count() > 1 else done)

        def record(index: int, row: Row) -> None:
            if checkpoint:
                checkpoint.record(index, row)
                count = f"{len(checkpoint.rows)} of {len(points)}"
                shown.phase(f"Finished {count}: {_label(points[index])}, {row['status']}")

        shown.phase(f"Solving {len(points) - len(done)} points (the first also compiles)")
        with _table_on_stop(checkpoint, table_of):
            solve_points(
                partial(build_case, study),
                axes,
                mode,
                derivatives=derivatives,
                skip=done,
                record=record,
                devices=runtime.devices if len(runtime.devices) > 1 else None,
            )
        runtime.part()
        if checkpoint is None:
            return 0
        table = table_of(checkpoint.rows)
        checkpoint.write_table(table)
        _draw(checkpoint, table, study)
    console().print(printable(_describe(checkpoint, points, study, resumed=len(done))))
    return 0 if np.isin(table["status"], ANSWERED).all() else 1


def _require_one_study(study: Study) -> None:
    if jax.process_count() > 1 and len(set(gather(fingerprint(study)))) > 1:
        raise InputError("The processes were given different configs or input files.")


@contextlib.contextmanager
def _table_on_stop(
    checkpoint: Checkpoint | None, table_of: Callable[[Mapping[int, Row]], dict[str, np.ndarray]]
) -> Iterator[None]:
    """Leave a table of the finished points if the sweep stops early, and say why it stopped."""
    try:
        yield
    except BaseException as error:
        if checkpoint and checkpoint.rows:
            with contextlib.suppress(OSError):
                checkpoint.write_table(table_of(checkpoint.rows))
        if isinstance(error, StopSweep | ProcessFailed):
            raise InputError(f"{error} Finished points are kept.") from None
        raise


def _draw(checkpoint: Checkpoint, table: dict[str, np.ndarray], study: Study) -> None:
    config = study.config.model_copy(update={"synthetic": study.synthetic})
    with house_style():
        for name, draw in zip(FIGURES, (sweep_figure, derivatives_figure), strict=True):
            if figure := draw(table, config):
                checkpoint.publish(name, figure.savefig)


def _describe(checkpoint: Checkpoint, points: list[Point], study: Study, *, resumed: int) -> str:
    missed = [(i, row) for i, row in sorted(checkpoint.rows.items()) if row["status"] != CONVERGED]
    failed = [(i, row) for i, row in missed if row["status"] not in ANSWERED]
    short = len(missed) - len(failed)
    lines = [
        study.config.name + (" (synthetic data)" if study.synthetic else ""),
        f"  Points    {len(points) - len(missed):,} of {len(points):,} converged"
        + (f"; {short:,} stopped short of siting.tolerance" if short else "")
        + (f"; {resumed:,} were kept from an earlier run" if resumed else ""),
        *(f"  Failed    {_label(points[i])}: {row['message']}" for i, row in failed[:5]),
        *([f"  Failed    {len(failed) - 5:,} more: see the table"] if len(failed) > 5 else []),
        f"  Table     {checkpoint.folder / TABLE}",
        *(f"Note: {note}" for note in study.notes),
    ]
    if checkpoint.damaged:
        lines.append(f"Note: damaged journal lines, passed over: {checkpoint.damaged}.")
    return "\n".join(lines)


def _label(point: Point) -> str:
    return ", ".join(f"{key} = {value:g}" for key, value in point.items())
