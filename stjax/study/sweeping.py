"""The sweep of a config: its points, its checkpoint, its table and its page."""

import contextlib
import hashlib
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax

from stjax.io.errors import InputError
from stjax.study.checkpoint import Checkpoint, fingerprint, open_checkpoint
from stjax.study.config import Config, travel_unit
from stjax.study.config_file import with_values
from stjax.study.running import precision_of
from stjax.study.study import PosedStudy, Study, pose_study
from stjax.study.sweep_cases import NOTES, case_at
from stjax.study.swept_files import SweptFiles
from stjax.sweeps.means import with_means
from stjax.sweeps.metrics import Metrics
from stjax.sweeps.parallel import solve_points
from stjax.sweeps.points import Point, SweptValues, list_points, text_of
from stjax.sweeps.processes import ProcessFailed, gather, spans_processes, together
from stjax.sweeps.rows import StopSweep
from stjax.sweeps.table import ANSWERED, CONVERGED, Columns, Row, tabulate

_EXTRAS = "_extras"  # the key in a row for what was asked of it, beyond what every row has
_POLICIES = "policies"
_MOST_NOTES = 5  # of those that only some points have


class SweptStudy(NamedTuple):
    """A finished sweep. `resumed` of its rows come from an earlier run."""

    study: Study
    table: Columns
    resumed: int
    notes: list[str]
    checkpoint: Checkpoint | None


def sweep_study(
    config: Config,
    *,
    metrics: Metrics | None = None,
    devices: Sequence[Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: Callable[[str], object] | None = None,
) -> SweptStudy:
    """Solve the study at each point of its sweep. Of several processes, the first writes `out`."""
    if (section := config.sweep) is None:
        raise InputError(
            "The config sweeps nothing. Add, say:\n[sweep.values]\nreward = [10, 20, 30]"
        )
    axes, say = section.axes(), progress or (lambda _: None)
    _check_keys(config, list_points(axes, section.mode))
    files, extras = SweptFiles(axes), _extras(config, metrics)
    points, identities = (list_points(each, section.mode) for each in (files.named, files.known))
    shared, checkpoint = devices is not None and spans_processes(devices), None

    with precision_of(_most_precise(config, axes)), contextlib.ExitStack() as stack:
        say("Reading the study")
        with together(shared):
            study = pose_study(config)
        if shared and len(set(gather(fingerprint(study, [files.known, section.mode, extras])))) > 1:
            raise InputError("The processes were given different configs or input files.")
        with together(shared):
            if out is not None and not (shared and jax.process_index()):
                folder = Path(out).expanduser()
                opened = open_checkpoint(folder, study, identities, overwrite=overwrite)
                checkpoint = stack.enter_context(opened)
        # A row of a release that recorded no policies is kept without them.
        stored = checkpoint.rows.items() if checkpoint else ()
        rows = {k: row for k, row in stored if {*extras} <= {*row.get(_EXTRAS, [_POLICIES])}}
        if shared:
            rows = dict(gather(list(rows.items()))[0])
        done = set(rows)

        def record(index: int, row: Row) -> None:
            row = row | {_EXTRAS: extras}
            if checkpoint:
                checkpoint.record(index, row)
            rows[index] = row
            say(f"Finished {len(rows)} of {len(points)}: {label(points[index])}, {row['status']}")

        def further(ordered: Sequence[Row]) -> Columns:
            parts = (feature.sweep_columns(study, ordered) for feature in study.features)
            return {name: column for part in parts for name, column in part.items()}

        table_of = partial(tabulate, points, derivatives=section.derivatives, further=further)
        say(f"Solving {len(points) - len(done)} points (the first also compiles)")
        try:
            solve_points(
                partial(case_at, base=study, swept_files=files.digests, metrics=metrics),
                axes,
                section.mode,
                derivatives=section.derivatives,
                skip=done,
                record=record,
                devices=devices,
            )
        except BaseException as error:
            if checkpoint and checkpoint.rows:
                with contextlib.suppress(OSError):
                    checkpoint.write_table(table_of(checkpoint.rows))
            if isinstance(error, StopSweep | ProcessFailed):
                raise InputError(f"{error}{' Finished points are kept.' * bool(out)}") from None
            raise
        plain, notes = table_of(rows), [*study.notes, *_notes(points, rows)]
        table = with_means(plain, list(axes), section.average_over)
        if checkpoint:
            checkpoint.write_table(table)
            say("Drawing the figures")
            _draw(checkpoint, plain, study, notes)
    return SweptStudy(study, table, len(done), notes, checkpoint)


def label(point: Point) -> str:
    return ", ".join(f"{key} = {text_of(value)}" for key, value in point.items())


def _draw(checkpoint: Checkpoint, table: Columns, study: PosedStudy, notes: list[str]) -> None:
    """Write all that is made from the table, in place of what was made from an earlier one."""
    from stjax.report.sweeps.page import write_page
    from stjax.report.sweeps.topics import Caption

    config, section = study.config, study.config.sweep
    assert section is not None
    labels: dict[str, Mapping[str, str]] = {
        "type": dict(zip(study.type_ids, study.type_names, strict=True)),
        "station": dict(zip(study.station_ids, study.station_names, strict=True)),
    }
    if "stations.file" in section.values:  # an id may have another name in each file
        del labels["station"]
    for feature in study.features:
        labels |= feature.labels
    caption = Caption(
        title=config.name,
        keys=list(section.values),
        side_by_side=section.mode == "list",
        over=section.average_over,
        synthetic=study.synthetic,
        objective=study.decision.objective_name,
        cost=config.units.cost,
        travel=travel_unit(config),
        waiting=f"{config.time.unit}s",
        mass=config.units.mass,
        labels=labels,
    )
    with checkpoint.replacing_outputs() as publish:
        write_page(table, caption, publish, config.description, notes, study.credits)


def _extras(config: Config, metrics: Metrics | None) -> list[str]:
    """What may be asked of a finished sweep. The points whose rows lack it are solved again."""
    extras = [_POLICIES] * config.compare_policies
    if metrics is None:
        return extras
    try:
        source = inspect.getsource(metrics)
    except (OSError, TypeError):
        source = getattr(metrics, "__qualname__", type(metrics).__name__)
    return [*extras, f"metrics {hashlib.sha256(source.encode()).hexdigest()[:16]}"]


def _notes(points: Sequence[Point], rows: Mapping[int, Row]) -> list[str]:
    """What is to be said of only some of the points, other than that they failed."""
    said: dict[str, list[int]] = {}
    for index, row in sorted(rows.items()):
        message = row.get("message") if row["status"] == CONVERGED else None
        for text in filter(None, (message, *row.get(NOTES, ()))):
            said.setdefault(text, []).append(index)
    notes = [
        f"At {label(points[first])}{f' and {len(more):,} more' * bool(more)}: {text}"
        for text, (first, *more) in said.items()
    ]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"{len(notes) - _MOST_NOTES:,} more such notes are in the journal."]
    if old := sum(_EXTRAS not in row and row["status"] in ANSWERED for row in rows.values()):
        notes.append(
            f"An earlier release solved {old:,} of the points, and recorded only their totals. "
            "Solve them again with --overwrite to fill in their other columns."
        )
    return notes


def _most_precise(config: Config, axes: SweptValues) -> Config:
    """JAX's 64-bit mode is set once for a sweep, and float32 can be had within it."""
    swept = "float64" in axes.get("solver.precision", ())
    return with_values(config, {"solver.precision": "float64"}) if swept else config


def _check_keys(config: Config, points: list[Point]) -> None:
    """Refuse a sweep whose keys the config does not take. A bad value only fails its own row."""
    if circular := [key for key in points[0] if key.split(".")[0] in ("sweep", "format_version")]:
        raise InputError(f"{circular[0]!r} cannot be swept.")
    trials = points[:: 1 + len(points) // 200] + points[-1:]
    for point in trials:
        with contextlib.suppress(InputError):
            with_values(config, point)
            return
    try:
        with_values(config, points[0])
    except InputError as error:
        raise InputError(f"[sweep.values] does not fit the config. {error}") from None
