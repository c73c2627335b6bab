"""The benchmark's tables and its scaling plot."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from experiments.benchmarks.jobs import RELEASE, TOLERANCE, Job
from experiments.benchmarks.suites import AXES, PEERS, SWEEPS, Plan, Results, checker_of
from experiments.benchmarks.targets import GIB, NAMES, city_label, size_label, targets
from stjax.plot.style import house_style

SIZE = "Points, types, stations, periods"


def markdown(plan: Plan, results: Results, machine: dict[str, Any]) -> str:
    """Every table for which there are measurements."""
    times = ["First call", "Compiled", "Peak GiB"]
    sections = {
        "Targets": _table(["Measure", "Result", "Target", "Met"], _target_rows(plan, results)),
        "Beside other solvers": _table(
            [SIZE, "Solver", *times, "Error", "Times stjax's"], _peer_rows(plan, results)
        ),
        f"Fastest to an error of {TOLERANCE:g}": _table(
            [SIZE, "First call", "Compiled"], _winner_rows(plan, results)
        ),
        "stjax, with the release in brackets": _table(
            ["Work", SIZE, *times, "Gap", "Steps"], _own_rows(plan, results)
        ),
        "A sweep over 100 rewards": _table(
            [SIZE, "Rewards", "Coverage", "Method", "Seconds", "Steps", "Largest difference"],
            _sweep_rows(plan, results),
        ),
    }
    header = "; ".join(f"{name}: {value}" for name, value in machine.items())
    body = "".join(f"\n## {title}\n\n{table}\n" for title, table in sections.items() if table)
    return (
        f"# Benchmark\n\n{header}.\n\n"
        f"The release is commit {RELEASE}. Cities are synthetic, apart from Toronto. Times are in "
        "seconds. A first call includes compiling or building the network; a compiled call is the "
        "solve alone, or a command's later runs. The error of stjax is its certified gap. "
        "A peer's is how far its value lies outside stjax's bounds, on the same scale. "
        f"L-BFGS and Sinkhorn are told the optimum, and stop within {TOLERANCE:g} of it or after "
        f"{plan.peer_seconds:g} s. Peak memory is the whole process's, or the GPU's.\n{body}"
    )


def plot_scaling(plan: Plan, results: Results, path: Path) -> None:
    """Time and memory against each axis, on logarithmic scales."""
    lines = {
        axis: [r for size in sizes if "seconds" in (r := results.get(Job("stjax", size).key, {}))]
        for axis, sizes in plan.scaling.items()
    }
    lines = {axis: line for axis, line in lines.items() if len(line) > 1}
    if not lines:
        return
    with house_style():
        figure = Figure(figsize=(2.4 * len(lines) + 1.5, 4.6), layout="constrained")
        grid = figure.subplots(2, len(lines), sharex="col", sharey="row", squeeze=False)
        for (axis, line), (time, memory) in zip(lines.items(), grid.T, strict=True):
            counts = [result["shape"][AXES.index(axis)] for result in line]
            time.loglog(counts, [r["seconds"] for r in line], "o-", label="compiled")
            time.loglog(counts, [r["first_seconds"] for r in line], "s--", label="first call")
            memory.loglog(counts, [r["peak_bytes"] / GIB for r in line], "o-")
            memory.set_xticks(counts, [_short(count) for count in counts])
            memory.set_xticks([], minor=True)
            memory.set_xlabel(axis.capitalize())
            fixed = [f"{_short(n)} {a}" for a, n in zip(AXES, line[0]["shape"], strict=True)]
            del fixed[AXES.index(axis)]
            time.set_title(f"{fixed[0]},\n{fixed[1]}, {fixed[2]}", fontsize=8)
        grid[0, 0].set_ylabel(f"Seconds to a gap of {TOLERANCE:g}")
        grid[1, 0].set_ylabel("Peak memory (GiB)")
        grid[0, 0].legend()
        figure.savefig(path)


def _target_rows(plan: Plan, results: Results) -> Iterator[list[str]]:
    """A row for each target whose measurements were taken."""
    for label, jobs, value, sign, limit in targets(plan, results):
        if all(job.key in results for job in jobs):
            taken, target = [results[job.key] for job in jobs], f"{sign} {limit:g}"
            if reasons := [result["status"] for result in taken if result["status"] != "ok"]:
                yield [label, reasons[0], target, "not shown"]
            else:
                figure = value(*taken)
                met = figure >= limit if sign == "≥" else figure <= limit
                yield [label, f"{figure:.3g}", target, "yes" if met else "**no**"]


def _contests(plan: Plan, results: Results) -> Iterator[tuple[str, dict[str, dict[str, Any]]]]:
    """Each city on which a peer ran, with every solver's result by name, stjax first."""
    contests: dict[Job, dict[str, dict[str, Any]]] = {}
    for job, result in _taken((job for job in plan.all_jobs() if job.method in PEERS), results):
        ours = checker_of(job)
        contests.setdefault(ours, {"stjax": results[ours.key]})[NAMES[job.method]] = result
    for ours, entries in contests.items():
        rows = f"{plan.batch_rows:,} of " if ours.method == "batch" else ""
        yield rows + city_label(ours, results), entries


def _first_seconds(result: dict[str, Any]) -> float:
    return result.get("first_seconds") or result["build_seconds"] + result["seconds"]


def _peer_rows(plan: Plan, results: Results) -> Iterator[list[str]]:
    for city, entries in _contests(plan, results):
        for name, result in entries.items():
            lead = [city if name == "stjax" else "", name]
            if result["status"] != "ok":
                yield [*lead, result["status"], "", "", "", ""]
                continue
            error = result.get("gap", result.get("error"))
            ratio = f"{result['seconds'] / entries['stjax'].get('seconds', math.nan):.3g}"
            yield [
                *lead,
                f"{_first_seconds(result):.3g}",
                f"{result['seconds']:.3g}",
                f"{result['peak_bytes'] / GIB:.2f}",
                "" if error is None else f"{error:.1e}" if error else "within bounds",
                f"{ratio}, less exact" if result.get("error", 0) > TOLERANCE else ratio,
            ]


def _winner_rows(plan: Plan, results: Results) -> Iterator[list[str]]:
    for city, entries in _contests(plan, results):
        exact = {
            name: result
            for name, result in entries.items()
            if result["status"] == "ok" and result.get("error", 0) <= TOLERANCE
        }
        if len(exact) > 1:
            first = min(exact, key=lambda name: _first_seconds(exact[name]))
            yield [city, first, min(exact, key=lambda name: exact[name]["seconds"])]


def _own_rows(plan: Plan, results: Results) -> Iterator[list[str]]:
    others = (*PEERS, "sweep")
    jobs = (job for job in plan.all_jobs() if not job.release and job.method not in others)
    for job, result in _taken(jobs, results):
        lead = [NAMES[job.method], city_label(job, results) if any(job.size) else ""]
        if result["status"] != "ok":
            yield [*lead, result["status"], "", "", "", ""]
            continue
        ours, released = _figures(job, result), _figures(job, results.get(job.released.key, {}))
        yield [*lead, *(f"{a} ({b})" if b else a for a, b in zip(ours, released, strict=True))]


def _figures(job: Job, result: dict[str, Any]) -> list[str]:
    """The first call, the compiled call, peak memory, gap and steps, where they apply."""
    shown = dict(result)
    if (
        job.method
        in ("cached", "nearby", "table", "listed", "own_simplex", "locate_large", "warehouses")
        and "seconds" in shown
    ):
        shown["first_seconds"] = shown.pop("seconds")
    if "peak_bytes" in shown and any(job.size):  # a command runs in a process of its own
        shown["peak"] = shown["peak_bytes"] / GIB
    formats = {"first_seconds": ".3g", "seconds": ".3g", "peak": ".2f", "gap": ".1e", "steps": ","}
    return [format(shown[key], spec) if key in shown else "" for key, spec in formats.items()]


def _sweep_rows(plan: Plan, results: Results) -> Iterator[list[str]]:
    ways = {"separate_": "Separate solves", "": "Sweep"}
    for job, result in _taken(plan.jobs("sweep"), results):
        lead = [size_label(job.size), "{:g} to {:g}".format(*SWEEPS[job.kind])]
        if result["status"] != "ok":
            yield [*lead, "", result["status"], "", "", ""]
            continue
        lead.append("{:.0%} to {:.0%}".format(*result["coverage_range"]))
        for prefix, name in ways.items():
            figures = f"{result[f'{prefix}seconds']:.3g}", f"{result[f'{prefix}steps']:,}"
            yield [*lead, name, *figures, "" if prefix else f"{result['difference']:.1e}"]
            lead = [""] * len(lead)


def _taken(jobs: Iterable[Job], results: Results) -> list[tuple[Job, dict[str, Any]]]:
    return [(job, results[job.key]) for job in dict.fromkeys(jobs) if job.key in results]


def records_table(rows: list[dict[str, str | float]]) -> str:
    """A table whose headings are the rows' keys. A row may lack some of them."""

    def cell(value: str | float) -> str:
        if isinstance(value, str):
            return value
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"

    header = list(dict.fromkeys(key for row in rows for key in row))
    return _table(header, ([cell(row.get(key, "")) for key in header] for row in rows))


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if len(lines) > 2 else ""


def _short(count: int) -> str:
    return (
        f"{count / 1e6:g}M" if count >= 1e6 else f"{count / 1e3:g}k" if count >= 1e4 else str(count)
    )
