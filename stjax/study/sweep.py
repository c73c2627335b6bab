"""The problems of a config's sweep."""

import contextlib

import jax.numpy as jnp

from stjax.io.errors import InputError
from stjax.model.spatial import Distance
from stjax.study.config import Config
from stjax.study.config_file import with_values
from stjax.study.loading import load_study
from stjax.study.study import Study, changed_inputs
from stjax.sweeps.cases import Case
from stjax.sweeps.points import Point
from stjax.sweeps.rows import StopSweep


def check_keys(config: Config, points: list[Point]) -> None:
    """Refuse a sweep whose keys the config does not take. A bad value only fails its own row."""
    assert config.sweep is not None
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


def build_case(base: Study, point: Point) -> Case:
    """The study with the point's values set. Stops the sweep if the files have changed."""
    config = with_values(base.config.model_copy(update={"sweep": None}), point)
    try:
        study = load_study(config)
    except (InputError, OSError):
        # The fault may lie in a file that has gone or is half saved, rather than in the point.
        try:
            _require_same_files(base, load_study(base.config))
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
    options = config.solver.model_dump(exclude={"precision"})
    if study.uncertainty is not None and study.allocation is None:
        # The given capacity is an allocation whose every scale must be 1.
        options |= {"budget": problem.shape.stations, "lower": 1.0, "upper": 1.0}
        options["scenarios"] = study.uncertainty.scenarios
    return Case(problem, options | (study.allocation or {}), study.siting)


def _require_same_files(base: Study, study: Study) -> None:
    if changed := changed_inputs(base.inputs, study.inputs):
        raise StopSweep(f"{changed[0]} changed while the sweep was running.")
