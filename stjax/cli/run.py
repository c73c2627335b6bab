"""`stjax run`."""

import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from stjax import Allocation, Solution, SolveError, allocate, solve
from stjax.cli.options import Options
from stjax.cli.progress import Display, display
from stjax.cli.runtime import Runtime, start
from stjax.cli.scenarios import NotConverged, assess, describe_risk
from stjax.cli.siting import choose_stations, describe_choice
from stjax.cli.terminal import console, printable
from stjax.io import load_study
from stjax.io.atomic import check_writable, staged_folder
from stjax.io.errors import InputError
from stjax.report import words
from stjax.report.html import render_report
from stjax.report.scene import Scene
from stjax.report.unserved import explain, find_reasons
from stjax.report.worker import Worker, drawing
from stjax.study.config_file import load_config
from stjax.study.results.choice import Choice
from stjax.study.results.files import summarise, write_data, write_summary
from stjax.study.results.folder import check_destination
from stjax.study.results.risk import Risk
from stjax.study.results.solved import SolvedStudy, analyse
from stjax.study.results.tables import result_tables
from stjax.study.study import Study


def run_study(config: Path, options: Options, worker: Worker | None) -> int:
    """Solve the study in `config`, write its result folder, and return the exit code."""
    settings = load_config(config, options.overrides or ())
    out = options.out.expanduser()
    guard = partial(check_destination, out, overwrite=options.overwrite)
    limits = settings.solver.model_dump(include={"tolerance", "max_steps"})
    with (
        start(options.hardware, precision=settings.solver.precision) as runtime,
        display(visible=runtime.writes) as shown,
    ):
        with runtime.together():
            if runtime.writes:
                guard()
                check_writable(out)
            shown.phase("Reading the study")
            study = load_study(settings)

        if study.siting is not None:
            # The search runs on one device, and a clock may end it, so processes could disagree.
            runtime = runtime.alone()
            if not runtime.writes:
                return 0
        began = time.perf_counter()
        try:
            result, choice, risk = _solve(study, runtime, shown, limits)
        except NotConverged as error:
            runtime.part()
            return _report(str(error)) if runtime.writes else 1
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
            same = {"mesh": mesh, "progress": None if risk else lambda _: None}
            plan = analyse(study, result, choice=choice, risk=risk, **same, **limits)
        except SolveError as error:
            return _report_failure(error.solution, what="The solve for the policy comparison")
        with staged_folder(out, guard=guard) as folder:
            shown.phase("Writing tables and drawing figures")
            description = _write(plan, folder, worker, about, out)
    console().print(printable(description))
    return 130 if choice and choice.interrupted else 0


def _solve(
    study: Study, runtime: Runtime, shown: Display, limits: Mapping[str, Any]
) -> tuple[Solution | Allocation, Choice | None, Risk | None]:
    """The plan for the study's own demand, after any choice of stations or of capacity."""
    options = {**limits, "smoothing": study.config.solver.smoothing}
    method = partial(allocate, **study.allocation) if study.allocation else solve
    problem, choice, risk = study.problem, None, None
    try:
        if study.siting is not None:
            choice = choose_stations(study, shown)
            problem = choice.siting.solution.problem
        elif study.uncertainty is not None:
            risk = assess(study, runtime, shown, options)
            problem, method = risk.problem, solve
        shown.phase("Solving (the first run of a size also compiles)")
        # Unwatched like the scenarios' solves, this one reuses their compiled program.
        progress = None if risk else shown.solving
        result = method(problem, throw=False, mesh=runtime.mesh, progress=progress, **options)
    except ValueError as error:
        raise InputError(str(error)) from error
    return runtime.gather(jax.block_until_ready(result)), choice, risk


def _write(
    plan: SolvedStudy, folder: Path, worker: Worker | None, about: Mapping[str, Any], out: Path
) -> str:
    """Fill `folder`, which is to become `out`, and return the summary for the terminal."""
    config, figures = plan.study.config, folder / "figures"
    with drawing(worker, Scene.of(plan, plan.access.by_area), figures) as pictures:
        tables = result_tables(plan)
        summary = summarise(plan, tables, **about)
        write_data(plan, tables, folder)
        why_unserved = _why_unserved(plan, summary)
    report = render_report(
        config, summary, tables, pictures, figures=figures, why_unserved=why_unserved
    )
    (folder / "report.html").write_text(report, "utf-8")
    write_summary(summary, folder)
    return _describe(summary, out, why_unserved)


def _why_unserved(plan: SolvedStudy, summary: Mapping[str, Any]) -> str:
    problem, config, standing = plan.solution.problem, plan.study.config, plan.study.standing
    unserved = (plan.unserved - (standing.held if standing else 0)).clip(min=0)
    sentence = explain(
        find_reasons(problem, unserved),
        demand=float(np.asarray(problem.demand).sum(dtype=float)),
        unit=config.units.mass,
        gap=summary["gap"],
        smoothed=config.solver.smoothing is not None,
    )
    if standing is None:
        return sentence
    sentence = f"Apart from the earlier bookings, {sentence[0].lower()}{sentence[1:]}"
    if held := standing.held.sum():
        sentence += f" {words.number(held)} whose bookings no longer fit count as unserved."
    return sentence


def _report_failure(result: Solution | Allocation, what: str = "The solve") -> int:
    solution = result.solution if isinstance(result, Allocation) else result
    return _report(
        f"{what} did not converge, so nothing was written. Its gap is "
        f"{words.gap(float(result.gap))} at step {int(solution.steps)}: the best welfare lies "
        f"between {float(solution.welfare):.10g} and {float(result.upper_bound):.10g}.\n"
        f"{solution.message}"
    )


def _report(failure: str) -> int:
    advice = "The config keys are solver.tolerance and solver.max_steps."
    console(stderr=True).print(f"Error: {printable(failure)}\n{advice}")
    return 1


def _describe(summary: Mapping[str, Any], out: Path, why_unserved: str) -> str:
    served, demand, units = summary["served"], summary["demand"], summary["units"]
    spatial, temporal = (
        words.per_head(summary[f"{side}_cost"], served) for side in ("spatial", "temporal")
    )
    bookings, budget, parts = summary["bookings"], summary["budget"], summary["replanning"]
    devices = summary["device"] + (f" × {summary['devices']}" if summary["devices"] > 1 else "")
    objective = "expected welfare" if "scenarios" in summary else "welfare"
    rows = {
        **describe_choice(summary),
        "Served": f"{words.amount(served, demand)} of {words.number(demand)} {units['mass']} "
        f"({words.percent(served, demand)})",
        "Of those": parts
        and f"{words.number(parts['standing']['served'])} stand from earlier bookings and "
        f"{words.amount(parts['new']['served'], demand)} are new",
        "Per head": f"{spatial} spatial + {temporal} temporal {units['cost']}",
        "Welfare": f"{words.number(summary['welfare'])}, gap {words.gap(summary['gap'])}",
        "Budget": budget
        and f"{words.number(budget['total'])}; one more unit adds "
        f"{words.number(budget['marginal_value'])} to {objective}",
        "Bookings": f"{bookings['booked']:,} whole, welfare within "
        f"{words.number(bookings['loss'])} of the bound",
        "Solved": f"in {summary['seconds']:.1f} s on {devices}, {summary['precision']}",
        "Report": str(out / "report.html"),
    }
    return "\n".join(
        [
            summary["name"] + (" (synthetic data)" if summary["synthetic"] else ""),
            *describe_risk(summary),
            *(f"  {label:<9} {text}" for label, text in rows.items() if text),
            why_unserved,
            *(f"Note: {note}" for note in summary["notes"]),
        ]
    )
