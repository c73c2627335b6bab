"""The benchmark's tables, its verdict on each target, and the scaling plot."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from experiments.benchmarks.jobs import Job
from experiments.benchmarks.suites import AXES, GRADIENTS, PEERS, SWEEPS, TOLERANCE, Plan, Results
from stjax.plot.style import house_style

NAMES = {
    "ortools": "OR-Tools min-cost flow",
    "pot": "POT sparse network simplex",
    "highs": "HiGHS interior point",
    "lbfgs": "optax L-BFGS on the smoothed dual",
    "ott": "OTT-JAX Sinkhorn",
    "direct_gradient": "One direct `value_and_grad`",
    "welfare": "Welfare alone, under `jit`",
    "gradient_reward_capacity": "Gradient in reward and capacity",
    "gradient_positions": "Gradient in station positions",
}
SIZE = "Points, types, stations, periods"
GIB = 2**30
MOST_SOLVES = {"gradient_reward_capacity": 1.3, "gradient_positions": 2.0}


def markdown(plan: Plan, results: Results, machine: dict[str, Any]) -> str:
    """Every table for which there are measurements."""
    solve = ["Seconds", "With compilation", "Peak GiB", "Gap", "Steps"]
    scaling = plan.jobs("scaling")
    kinds = [job for job in plan.jobs("kinds") if job.method == "stjax"]
    sections = {
        "Targets": _table(["Measure", "Result", "Target", "Met"], verdicts(plan, results)),
        "Beside other solvers": _table(
            [SIZE, "Solver", "Seconds", "Set-up seconds", "Error", "Peak GiB", "Times stjax's"],
            _peer_rows(plan, results),
        ),
        f"Fastest to an error of {TOLERANCE:g}": _table(
            [SIZE, "Solve alone", "With set-up"], _winner_rows(plan, results)
        ),
        "Kinds of city": _table(["Kind", SIZE, *solve], _solve_rows(kinds, results, "kind")),
        "Scaling": _table(["Kind", SIZE, *solve], _solve_rows(scaling, results, "kind")),
        "Single precision": _table(
            ["Precision", SIZE, *solve], _solve_rows(plan.jobs("float32"), results, "precision")
        ),
        "Gradients": _table(
            ["Call", SIZE, *solve], _solve_rows(plan.jobs("gradients"), results, "method")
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
        "Cities are synthetic, apart from Toronto. Seconds are for the solve alone; set-up is "
        "a peer's imports, compiling or building the network. stjax's error is its certified gap. "
        "A peer's is how far its value lies outside stjax's bounds, on the same scale. "
        "L-BFGS and Sinkhorn are "
        f"told the optimum, and stop within {TOLERANCE:g} of it or after {plan.peer_seconds:g} s. "
        f"Peak memory is the whole process's, or the GPU's.\n{body}"
    )


def verdicts(plan: Plan, results: Results) -> Iterator[list[str]]:
    """A row for each target whose measurements were taken. A failed measurement misses it."""

    def judge(label: str, jobs: list[Job], value: Any, sign: str, limit: float) -> Iterator[list]:
        if any(job.key not in results for job in jobs):
            return
        taken, target = [results[job.key] for job in jobs], f"{sign} {limit:g}"
        if failed := [result["status"] for result in taken if result["status"] != "ok"]:
            yield [label, failed[0], target, "not shown"]
        else:
            figure = value(*taken)
            met = figure >= limit if sign == "≥" else figure <= limit
            yield [label, f"{figure:.3g}", target, "yes" if met else "**no**"]

    def time_ratio(a: dict, b: dict) -> float:
        return a["seconds"] / b["seconds"]

    def memory_ratio(a: dict, b: dict) -> float:
        return a["peak_bytes"] / b["peak_bytes"]

    for size, factor in plan.rows.items():
        if factor:
            pair = [Job("ortools", size), Job("stjax", size)]
            label = f"Times faster than OR-Tools at {_size(size)}"
            yield from judge(label, pair, time_ratio, "≥", factor)
    city, at = Job("stjax", plan.city), f"at {_size(plan.city)}"
    pair = [city, Job("direct_gradient", plan.city)]
    yield from judge(f"Solve over one direct gradient {at}", pair, time_ratio, "≤", 0.5)
    yield from judge(f"Peak GiB {at}", [city], lambda a: a["peak_bytes"] / GIB, "≤", 2)
    single = list(plan.jobs("float32"))
    yield from judge(f"Gap in float32 {at}", single, lambda a: a["gap"], "≤", 1e-4)
    for method in GRADIENTS:
        pair, name = [Job(method, plan.city), Job("welfare", plan.city)], NAMES[method]
        yield from judge(
            f"{name}: time in solves", pair[:1], lambda a: a["solves"], "≤", MOST_SOLVES[method]
        )
        yield from judge(f"{name}: memory in solves", pair, memory_ratio, "≤", 1.5)
    for small, large in itertools.pairwise(plan.scaling["points"]):
        pair, growth = [Job("stjax", large), Job("stjax", small)], large[0] / small[0]
        label = f"from {small[0]:,} to {large[0]:,} points"
        yield from judge(f"Growth in time {label}", pair, time_ratio, "≤", growth)
        yield from judge(f"Growth in memory {label}", pair, memory_ratio, "≤", growth)
    for job in plan.jobs("sweep"):
        label = "Times faster to sweep rewards from {:g} to {:g}".format(*SWEEPS[job.kind])
        yield from judge(label, [job], lambda a: a["separate_seconds"] / a["seconds"], "≥", 2)
    solves = [r for key, r in results.items() if key.startswith("stjax ") and "seconds" in r]
    if solves:
        longest = max(result["first_seconds"] - result["seconds"] for result in solves)
        yield from judge("Longest compilation, seconds", [], lambda: longest, "≤", 10)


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


def _peer_rows(plan: Plan, results: Results) -> Iterator[list[str]]:
    for job, result in _taken(_compared(plan), results):
        ours = results.get(Job("stjax", job.size, job.kind).key, {})
        name = NAMES.get(job.method, job.method)
        where = _city(job, result) if job.method == "stjax" else ""
        if result["status"] != "ok":
            yield [where, name, result["status"], "", "", "", ""]
            continue
        setup = result.get("build_seconds") or result["first_seconds"] - result["seconds"]
        error = result.get("gap", result.get("error"))
        ratio = f"{result['seconds'] / ours['seconds']:.3g}" if "seconds" in ours else ""
        short = job.method in PEERS and result["error"] > TOLERANCE
        yield [
            where,
            name,
            f"{result['seconds']:.3g}",
            f"{setup:.2g}",
            "" if error is None else f"{error:.1e}" if error else "within bounds",
            f"{result['peak_bytes'] / GIB:.2f}",
            f"{ratio}, less exact" if short else ratio,
        ]


def _solve_rows(jobs: Iterable[Job], results: Results, label: str) -> Iterator[list[str]]:
    for job, result in _taken(jobs, results):
        name = getattr(job, label)
        lead = [NAMES.get(name, name), _size(result.get("shape", job.size))]
        if result["status"] != "ok":
            yield [*lead, result["status"], "", "", "", ""]
            continue
        times = (f"{result[key]:.3g}" for key in ("seconds", "first_seconds"))
        gap = f"{result['gap']:.1e}" if "gap" in result else ""
        yield [
            *lead,
            *times,
            f"{result['peak_bytes'] / GIB:.2f}",
            gap,
            str(result.get("steps", "")),
        ]


def _winner_rows(plan: Plan, results: Results) -> Iterator[list[str]]:
    for job, ours in _taken(_compared(plan), results):
        if job.method != "stjax" or ours["status"] != "ok":
            continue
        peers = _taken((dataclasses.replace(job, method=peer) for peer in PEERS), results)
        exact = {p.method: r for p, r in peers if r.get("error", math.inf) <= TOLERANCE}
        if exact:
            times = {NAMES[peer]: result["seconds"] for peer, result in exact.items()}
            whole = {NAMES[peer]: r["seconds"] + r["build_seconds"] for peer, r in exact.items()}
            times["stjax"], whole["stjax"] = ours["seconds"], ours["first_seconds"]
            yield [_city(job, ours), *(min(t, key=t.__getitem__) for t in (times, whole))]


def _sweep_rows(plan: Plan, results: Results) -> Iterator[list[str]]:
    ways = {"separate_": "Separate solves", "serial_": "Sweep, one point at a time", "": "Sweep"}
    for job, result in _taken(plan.jobs("sweep"), results):
        lead = [_size(job.size), "{:g} to {:g}".format(*SWEEPS[job.kind])]
        if result["status"] != "ok":
            yield [*lead, "", result["status"], "", "", ""]
            continue
        lead.append("{:.0%} to {:.0%}".format(*result["coverage_range"]))
        for prefix, name in ways.items():
            figures = f"{result[f'{prefix}seconds']:.3g}", f"{result[f'{prefix}steps']:,}"
            yield [*lead, name, *figures, "" if prefix else f"{result['difference']:.1e}"]
            lead = [""] * len(lead)


def _compared(plan: Plan) -> list[Job]:
    return [*plan.jobs("targets"), *plan.jobs("kinds")]


def _city(job: Job, result: dict[str, Any]) -> str:
    size = _size(result.get("shape", job.size))
    return size if job.kind == "grid" else f"{size}, {job.kind}"


def _taken(jobs: Iterable[Job], results: Results) -> list[tuple[Job, dict[str, Any]]]:
    return [(job, results[job.key]) for job in dict.fromkeys(jobs) if job.key in results]


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if len(lines) > 2 else ""


def _size(size: Sequence[int]) -> str:
    return " × ".join(f"{count:,}" for count in size)


def _short(count: int) -> str:
    return (
        f"{count / 1e6:g}M" if count >= 1e6 else f"{count / 1e3:g}k" if count >= 1e4 else str(count)
    )
