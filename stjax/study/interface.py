"""`run` and `sweep`. They import the libraries for files and figures only when they need them."""

import html
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from stjax.kernels.choice import TwoPart
from stjax.model.problem import Problem
from stjax.solvers.solution import Solution
from stjax.sweeps.metrics import Metrics
from stjax.sweeps.points import Mode, list_points
from stjax.sweeps.sweep import Builder, axis_of, sweep_problem
from stjax.sweeps.table import swept_column

if TYPE_CHECKING:
    import pandas as pd

    from stjax.study.config import Config
    from stjax.study.results.files import ResultWriter
    from stjax.study.study import Study

Tree = TypeVar("Tree")


class Outcome:
    """What `run` found. In a notebook it shows the summary that `stjax run` prints.

    Attributes:
        summary: The contents of `summary.json`.
        tables: Each table as a DataFrame, by the stem of its file name.
        solution: The plan for the study's own demand, at the stations and the capacity that were
            chosen. With `[booked]` it covers only what was left to plan. If JAX's 64-bit mode is
            off, its arrays are rounded to float32, and so are those of `study.problem`.
        study: The study, with the names and places behind the solution's axes.
        interrupted: Whether Ctrl-C cut a search short. The choice is then the best found so far.

    Examples:
        >>> from stjax.io import Config
        >>> config = Config(
        ...     time={"periods": 2},
        ...     demand={"rows": [{"id": "A", "lon": 10.0, "lat": 50.0, "people": 30}]},
        ...     types={"people": {}},
        ...     stations={"rows": [{"id": "N", "lon": 10.0, "lat": 50.1, "capacity": 20}]},
        ... )
        >>> stjax.run(config).tables["bookings"]["count"].tolist()
        [20, 10]
    """

    def __init__(self, writer: "ResultWriter") -> None:
        self._writer = writer
        self.summary: dict[str, Any] = writer.found.summary
        self.tables: dict[str, pd.DataFrame] = writer.found.tables
        self.solution: Solution = _in_callers_precision(writer.plan.solution)
        self.study: Study = writer.plan.study.replace(
            problem=_in_callers_precision(writer.plan.study.problem)
        )
        self.interrupted: bool = writer.found.interrupted

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the result folder, with its figures and report. It appears only once it is whole.

        Args:
            folder: A new or empty folder.
            overwrite: Whether to replace an earlier result there. No other file is ever replaced.
        """
        with jax.enable_x64(self.summary["precision"] == "float64"):
            self._writer.write(Path(folder).expanduser(), overwrite=overwrite)

    def _describe(self, *more: tuple[str, str]) -> str:
        from stjax.study.results.summary import describe

        return describe(self._writer.found, *more)

    def __repr__(self) -> str:
        return self._describe()

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'


def run(
    config: "str | os.PathLike[str] | Config",
    overrides: Mapping[str, Any] | None = None,
    *,
    mesh: Mesh | None = None,
    progress: Callable[[str], object] | None = None,
) -> Outcome:
    """Read and solve the study of a config, as the command `stjax run` does.

    It computes in the config's `solver.precision`, and leaves JAX's own settings as they are.

    Args:
        config: A TOML file, or a `stjax.io.Config`.
        overrides: The new value of each dotted key. None removes the key. With a TOML file, file
            names are taken from its folder.
        mesh: Devices that share the points, or the scenarios. If they belong to several processes,
            each makes the same call and gets the whole outcome.
        progress: Called with a sentence on what is being done, as `print` may be.

    Raises:
        InputError: With every fault that could be found in the config or its files.
        SolveError: If a solve misses its tolerance.

    Examples:
        >>> from stjax.io import Config
        >>> config = Config(
        ...     time={"periods": 2},
        ...     demand={"rows": [{"id": "A", "lon": 10.0, "lat": 50.0, "people": 30}]},
        ...     types={"people": {}},
        ...     stations={"rows": [{"id": "N", "lon": 10.0, "lat": 50.1, "capacity": 20}]},
        ... )
        >>> round(stjax.run(config, {"capacity.scale": 0.5}).summary["served"])
        20
    """
    from stjax.study.config_file import config_of
    from stjax.study.results.files import ResultWriter
    from stjax.study.results.solved import solve_study
    from stjax.study.results.summary import assess
    from stjax.study.running import Runner, precision_of

    config, runner = config_of(config, overrides or {}), Runner(mesh, progress)
    with precision_of(config):
        plan = solve_study(runner.load(config), runner)
        writer = ResultWriter(plan, assess(plan))
    return Outcome(writer)


def _in_callers_precision(tree: Tree) -> Tree:
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return tree

    def rounded(leaf: Any) -> Any:
        if isinstance(leaf, TwoPart):  # the second part takes up what the first one loses
            first, second = (np.asarray(part) for part in leaf)
            finite = np.where(np.isfinite(first), first, 0)  # a closed station has η = −∞
            return TwoPart(jnp.asarray(first), jnp.asarray(finite - np.float32(finite) + second))
        return jnp.asarray(np.asarray(leaf)) if isinstance(leaf, jax.Array) else leaf

    return jax.tree.map(rounded, tree, is_leaf=lambda leaf: isinstance(leaf, TwoPart))


def sweep(
    problem: "Problem | Builder | str | os.PathLike[str] | Config",
    values: Mapping[str, Any] | None = None,
    *,
    mode: Mode = "grid",
    derivatives: bool = True,
    metrics: Metrics | None = None,
    average_over: str | None = None,
    devices: Sequence[Any] | None = None,
    **options: Any,
) -> dict[str, np.ndarray]:
    """Solve a problem or a study at each point of a grid or list of values, and return a table.

    Each solve starts from the solutions of its neighbours, except that a long sweep of small
    problems is solved in batches. This function runs on the host. Under `jit` or `grad`, use
    `jax.vmap` over `solve` instead.

    Args:
        problem: A function that takes the swept names and returns a `Problem`, or a pair of it and
            its `Scenarios`. It is given plain values, so it may use NumPy, read files or change
            shapes. A `Problem` may stand in its place, and the names are then `reward`,
            `demand_scale`, `capacity_scale`, `spatial_cost_scale`, `temporal_cost_scale`,
            `travel_weight`, `travel_limit` and `duration`. Or a config, as for `run`, whose dotted
            keys are then the names.
        values: The numbers to try for each name. A function or a config may also be given words,
            booleans or paths. The names `budget`, `smoothing`, `tolerance` and `max_steps` go to
            the solver instead of to `problem`. So do `noise` and `scenarios`, unless the function
            takes them; the column of a list of `Scenarios` holds their positions. For a config,
            the default is its own `[sweep]` section, with the `mode` that it states.
        mode: `"grid"` for every combination, or `"list"` to take the lists side by side.
        derivatives: Whether to add a column `d_welfare/d_NAME` for each swept number. A travel
            limit is a step, so a name that moves one gets NaN there, and a `message`.
        metrics: A function from a point's `Solution` to a dict of further columns. It is not
            traced, and may be called from several threads. An array gives a column `NAME[INDEX]`
            for each entry. With scenarios, a row has the weighted mean over their solutions.
        average_over: A swept name, such as a seed. Each column `X` of numbers is then joined by
            `X_mean`, `X_low` and `X_high`: its mean over the rows that differ only in that name,
            and the 95% confidence interval of that mean.
        devices: Devices that each take a share of the points. If they belong to several
            `jax.distributed` processes, each process makes the same call and gets the whole table.
            By default the cores of a CPU share the points.
        **options: `tolerance`, `smoothing`, `noise`, `max_steps` and `solver`, as in `solve`. With
            a `budget`, here or in `values`, each point runs `allocate`, and `unit_cost`, `lower`
            and `upper` are accepted too. With `scenarios`, the rows hold expected values. A config
            states these itself, and takes only `out`, a folder to write and resume as
            `stjax sweep` does, and `overwrite` and `progress`.

    Returns:
        NumPy columns with one entry for each point, ready for `pandas.DataFrame`. A point that
        fails raises no error: its `status` and `message` say why, and the other rows stand. Only
        running out of memory stops the sweep.

    Examples:
        >>> problem = stjax.Problem([[3.0]], [[2.0, 2.0]], [[1.0]], [[0.0, 1.0]], reward=5.0)
        >>> table = stjax.sweep(problem, {"reward": [1.5, 5.0]})
        >>> print(table["welfare"].round(2), table["d_welfare/d_reward"].round(2))
        [ 1. 11.] [2. 3.]
        >>> dearest = lambda solution: {"price": solution.prices.max()}
        >>> print(stjax.sweep(problem, {"reward": [1.5, 5.0]}, metrics=dearest)["price"].round(2))
        [0.5 1. ]
    """
    if metrics is not None and not callable(metrics):
        raise ValueError("metrics must be one function, which returns a dict of columns.")
    if not (isinstance(problem, str | os.PathLike) or hasattr(problem, "model_dump")):
        if values is None:
            raise TypeError("The sweep of a problem needs values.")
        options |= {"mode": mode, "derivatives": derivatives, "average_over": average_over}
        return sweep_problem(problem, values, devices=devices, metrics=metrics, **options)  # pyright: ignore[reportArgumentType]

    from stjax.study.config_file import config_of
    from stjax.study.sweeping import sweep_study

    if unknown := sorted(options.keys() - {"out", "overwrite", "progress"}):
        raise ValueError(f"A config takes out, overwrite and progress, but not {unknown[0]!r}.")
    changes: dict[str, Any] = {}
    axes = {name: axis_of(name, given, words=True) for name, given in (values or {}).items()}
    if values is not None:
        changes["sweep"] = {"values": axes, "mode": mode}
    elif mode != "grid":
        changes["sweep.mode"] = mode
    if not derivatives:
        changes["sweep.derivatives"] = False
    if average_over is not None:
        changes["sweep.average_over"] = average_over
    config = config_of(problem, changes)  # pyright: ignore[reportArgumentType]
    table = sweep_study(config, metrics=metrics, devices=devices, **options).table
    points = list_points(axes, mode) if axes else []  # with each file's name as it was given
    return table | {name: swept_column([point[name] for point in points]) for name in axes}
