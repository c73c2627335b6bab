"""`stjax run`."""

import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import jax
from cyclopts import Parameter

from stjax import SolveError, allocate, solve
from stjax.cli.progress import Display, display
from stjax.cli.runtime import Hardware, Runtime, start
from stjax.cli.terminal import console, printable
from stjax.io import load_study
from stjax.io.atomic import check_writable, staged_folder
from stjax.io.config import load_config
from stjax.io.errors import InputError
from stjax.io.results.files import summarise, write_data, write_summary
from stjax.io.results.folder import check_destination
from stjax.io.results.solved import SolvedStudy, analyse
from stjax.io.results.tables import result_tables
from stjax.io.study.study import Study
from stjax.report import words
from stjax.report.figures import save_figures
from stjax.report.html import render_report
from stjax.solvers.allocate import Allocation
from stjax.solvers.solution import Solution


def run(
    config: Path,
    /,
    *,
    out: Path,
    overrides: Annotated[list[str] | None, Parameter(name="--set", negative=())] = None,
    overwrite: Annotated[bool, Parameter(negative=())] = False,
    hardware: Hardware = Hardware(),  # noqa: B008 (frozen)
) -> int:
    """Solve a study and write its plan, tables, figures and report.

    Parameters
    ----------
    config
        The study's TOML file.
    out
        The folder to write. It appears only once it is complete.
    overrides
        Change a config value, as in --set capacity.scale=1.2. May be repeated.
    overwrite
        Replace an earlier result in that folder.
    """
    settings = load_config(config, overrides or ())
    out = out.expanduser()
    guard = partial(check_destination, out, overwrite=overwrite)
    options = settings.solver.model_dump(include={"tolerance", "max_steps"})
    with (
        start(hardware, precision=settings.solver.precision) as runtime,
        display(visible=runtime.writes) as shown,
    ):
        with runtime.together():
            if runtime.writes:
                guard()
                check_writable(out)
            shown.phase("Reading the study")
            study = load_study(settings)

        shown.phase("Solving (the first run of a size also compiles)")
        began = time.perf_counter()
        result = _solve(study, runtime, shown, options)
        about = {"seconds": round(time.perf_counter() - began, 3), **runtime.description}
        mesh = runtime.mesh if jax.process_count() == 1 else None
        # What follows is one process's work, and can outlast the others' patience.
        runtime.part()
        if not runtime.writes:
            return 0 if result.converged else 1
        if not result.converged:
            return _report_failure(result)

        shown.phase("Working out slots, bookings and marginal values")
        try:
            # Watched like the first solve, the solve for the bookings reuses its compiled program.
            plan = analyse(study, result, mesh=mesh, progress=lambda _: None, **options)
        except SolveError as error:
            return _report_failure(error.solution, what="The solve for the policy comparison")
        with staged_folder(out, guard=guard) as folder:
            summary = _write(plan, folder, shown, about)
    console().print(printable(_describe(summary, out)))
    return 0


def _solve(
    study: Study, runtime: Runtime, shown: Display, options: Mapping[str, Any]
) -> Solution | Allocation:
    method = partial(allocate, **study.allocation) if study.allocation else solve
    try:
        result = method(
            study.problem,
            smoothing=study.config.solver.smoothing,
            throw=False,
            mesh=runtime.mesh,
            progress=shown.solving,
            **options,
        )
    except ValueError as error:
        raise InputError(str(error)) from error
    return runtime.gather(jax.block_until_ready(result))


def _write(
    plan: SolvedStudy, folder: Path, shown: Display, about: Mapping[str, Any]
) -> dict[str, Any]:
    shown.phase("Writing tables")
    tables = result_tables(plan)
    summary = summarise(plan, tables, **about)
    write_data(plan, tables, folder)
    shown.phase("Drawing figures")
    pictures = save_figures(plan, folder / "figures")
    report = render_report(plan.study.config, summary, tables, pictures)
    (folder / "report.html").write_text(report, "utf-8")
    write_summary(summary, folder)
    return summary


def _report_failure(result: Solution | Allocation, what: str = "The solve") -> int:
    solution = result.solution if isinstance(result, Allocation) else result
    console(stderr=True).print(
        f"Error: {what} did not converge, so nothing was written. Its gap is "
        f"{words.gap(float(result.gap))} at step {int(solution.steps)}: the best welfare lies "
        f"between {float(solution.welfare):.10g} and {float(result.upper_bound):.10g}.\n"
        f"{solution.message}\nThe config keys are solver.tolerance and solver.max_steps."
    )
    return 1


def _describe(summary: Mapping[str, Any], out: Path) -> str:
    served, demand, units = summary["served"], summary["demand"], summary["units"]
    spatial, temporal = (
        words.per_head(summary[f"{side}_cost"], served) for side in ("spatial", "temporal")
    )
    bookings, budget = summary["bookings"], summary["budget"]
    devices = summary["device"] + (f" × {summary['devices']}" if summary["devices"] > 1 else "")
    rows = {
        "Served": f"{words.amount(served, demand)} of {words.number(demand)} {units['mass']} "
        f"({words.percent(served, demand)})",
        "Per head": f"{spatial} spatial + {temporal} temporal {units['cost']}",
        "Welfare": f"{words.number(summary['welfare'])}, gap {words.gap(summary['gap'])}",
        "Budget": budget
        and f"{words.number(budget['total'])}; one more unit adds "
        f"{words.number(budget['marginal_value'])} to welfare",
        "Bookings": f"{bookings['booked']:,} whole, welfare within "
        f"{words.number(bookings['loss'])} of the bound",
        "Solved": f"in {summary['seconds']:.1f} s on {devices}, {summary['precision']}",
        "Report": str(out / "report.html"),
    }
    return "\n".join(
        [
            summary["name"] + (" (synthetic data)" if summary["synthetic"] else ""),
            *(f"  {label:<9} {text}" for label, text in rows.items() if text),
            *(f"Note: {note}" for note in summary["notes"]),
        ]
    )
