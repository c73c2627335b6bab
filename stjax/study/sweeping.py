"""The sweep of a config: its points, its checkpoint, its table and its figures."""

import contextlib
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from stjax.io.errors import InputError
from stjax.model.spatial import Distance
from stjax.study.checkpoint import FIGURES, Checkpoint, fingerprint, open_checkpoint
from stjax.study.config import Config
from stjax.study.config_file import with_values
from stjax.study.running import precision_of
from stjax.study.study import PosedStudy, Study, changed_inputs, pose_study
from stjax.sweeps.cases import Case
from stjax.sweeps.parallel import solve_points
from stjax.sweeps.points import Point, list_points
from stjax.sweeps.processes import ProcessFailed, gather, spans_processes, together
from stjax.sweeps.rows import StopSweep
from stjax.sweeps.table import Columns, Row, tabulate


class SweptStudy(NamedTuple):
    """A finished sweep. `resumed` of its rows come from an earlier run."""

    study: Study
    table: Columns
    resumed: int
    checkpoint: Checkpoint | None


def sweep_study(
    config: Config,
    *,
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
    points = list_points(axes, section.mode)
    _check_keys(config, points)
    shared, checkpoint = devices is not None and spans_processes(devices), None

    with precision_of(config), contextlib.ExitStack() as stack:
        say("Reading the study")
        with together(shared):
            study = pose_study(config)
        if shared and len(set(gather(fingerprint(study)))) > 1:
            raise InputError("The processes were given different configs or input files.")
        with together(shared):
            if out is not None and not (shared and jax.process_index()):
                folder = Path(out).expanduser()
                opened = open_checkpoint(folder, study, len(points), overwrite=overwrite)
                checkpoint = stack.enter_context(opened)
        rows = dict(checkpoint.rows) if checkpoint else {}
        if shared:
            rows = dict(gather(list(rows.items()))[0])
        done = set(rows)

        def record(index: int, row: Row) -> None:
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
                partial(_case, study),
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
        table = table_of(rows)
        if checkpoint:
            checkpoint.write_table(table)
            _draw(checkpoint, table, study)
    return SweptStudy(study, table, len(done), checkpoint)


def label(point: Point) -> str:
    return ", ".join(f"{key} = {value:g}" for key, value in point.items())


def _draw(checkpoint: Checkpoint, table: Columns, study: PosedStudy) -> None:
    from stjax.plot.style import house_style
    from stjax.report.sweeps import Caption, derivatives_figure, sweep_figure

    config, objective = study.config, study.decision.objective_name
    assert config.sweep is not None
    keys, side_by_side = list(config.sweep.values), config.sweep.mode == "list"
    caption = Caption(
        config.name, keys, side_by_side, study.synthetic, config.units.cost, objective
    )
    with house_style():
        for name, draw in zip(FIGURES, (sweep_figure, derivatives_figure), strict=True):
            if figure := draw(table, caption):
                checkpoint.publish(name, figure.savefig)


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


def _case(base: Study, point: Point) -> Case:
    """The study with the point's values set. Stops the sweep if the files have changed."""
    config = with_values(base.config.model_copy(update={"sweep": None}), point)
    try:
        study = pose_study(config)
    except (InputError, OSError):
        # The fault may lie in a file that has gone or is half saved, rather than in the point.
        try:
            _require_same_files(base, pose_study(base.config))
        except (InputError, OSError) as error:
            raise StopSweep(f"The input can no longer be read. {error}") from None
        raise
    # A swept seed, say, is meant to bring other files.
    if config.dataset == base.config.dataset:
        _require_same_files(base, study)

    problem, cost = study.problem, study.problem.spatial_cost
    if "spatial_cost.power" in point and isinstance(cost, Distance):
        power = jnp.asarray(config.spatial_cost.power)  # as a Python number it is compiled in
        cost = Distance(cost.points, cost.stations, power=power, scale=cost.scale)
        problem = problem.replace(spatial_cost=cost)
    return Case(problem, study.decision, study.settings)


def _require_same_files(base: Study, study: Study) -> None:
    if changed := changed_inputs(base.inputs, study.inputs):
        raise StopSweep(f"{changed[0]} changed while the sweep was running.")
