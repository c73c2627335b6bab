"""What is measured, at which sizes, and under which caps."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

from experiments.benchmarks.jobs import Job, Size, run_isolated

AXES = ("points", "types", "stations", "periods")
PEERS = ("ortools", "pot", "highs", "lbfgs", "ott")
ANYTIME = ("lbfgs", "ott")
GRADIENTS = ("gradient_reward_capacity", "gradient_positions")
SUITES = ("targets", "kinds", "scaling", "float32", "gradients", "sweep")
TOLERANCE = 1e-6
# The ends of each sweep of rewards. Once everyone is served, a sweep's next point is nearly free,
# so the second range stops short of that.
SWEEPS = {"grid": (1.0, 100.0), "low_reward": (2.0, 30.0)}
# The least that a peer needs for each arc of the layered network, or each entry of OTT's table.
_BYTES_EACH = {"ortools": 50, "pot": 80, "highs": 300, "ott": 24}

Results = dict[str, dict[str, Any]]


@dataclasses.dataclass(frozen=True)
class Plan:
    """The sizes of one run of the benchmark."""

    rows: dict[Size, float | None]
    """Sizes at which peers run, with how many times faster than OR-Tools stjax aims to be."""
    city: Size
    kinds: dict[str, Size]
    scaling: dict[str, list[Size]]
    sweep: Size
    peer_seconds: float
    ortools_seconds: float

    def jobs(self, suite: str) -> Iterator[Job]:
        match suite:
            case "targets":
                yield from (Job(m, size) for size in self.rows for m in ("stjax", *PEERS))
                yield from (Job(m, self.city) for m in ("stjax", "direct_gradient"))
            case "kinds":
                for kind, size in self.kinds.items():
                    peers = ("ortools", "pot") if kind == "toronto" else ("ortools",)
                    yield from (Job(method, size, kind) for method in ("stjax", *peers))
            case "scaling":
                yield from (Job("stjax", size) for line in self.scaling.values() for size in line)
            case "float32":
                yield Job("stjax", self.city, precision="float32")
            case "gradients":
                yield from (Job(m, self.city) for m in ("welfare", *GRADIENTS))
            case "sweep":
                yield from (Job("sweep", self.sweep, kind) for kind in SWEEPS)


def _along(size: Size, axis: str, *counts: int) -> list[Size]:
    index = AXES.index(axis)
    return [(*size[:index], count, *size[index + 1 :]) for count in counts]  # type: ignore


_TINY, _SMALL, _LARGE = (25, 2, 3, 10), (2_500, 4, 21, 300), (160_000, 4, 21, 300)
_KINDS = ("grid", "scattered", "matrix", "preferred", "low_reward")
FULL = Plan(
    rows={_TINY: None, _SMALL: 2, _LARGE: 20, (10_000, 20, 100, 50): 20},
    city=(1_000_000, 20, 100, 50),
    # Toronto's size comes from its config; the entry only names it.
    kinds=dict.fromkeys(_KINDS, _LARGE) | {"toronto": (0, 4, 21, 300)},
    scaling={
        "points": _along(_LARGE, "points", 10_000, 100_000, 1_000_000, 10_000_000),
        "types": _along(_LARGE, "types", 4, 30, 200),
        "stations": _along(_LARGE, "stations", 21, 150, 1_000),
        "periods": _along(_LARGE, "periods", 300, 1_000, 3_000),
    },
    sweep=_SMALL,
    peer_seconds=20,
    ortools_seconds=150,
)
QUICK = Plan(
    rows={_TINY: None, _SMALL: 2},
    city=(10_000, 4, 21, 300),
    kinds=dict.fromkeys(("grid", "scattered"), _SMALL),
    scaling={"points": _along(_SMALL, "points", 2_500, 10_000)},
    sweep=_TINY,
    peer_seconds=3,
    ortools_seconds=20,
)


def run(
    plan: Plan,
    suites: list[str],
    results: Results,
    *,
    device: str,
    memory: float,
    measured: Callable[[Job], None],
) -> None:
    """Take each measurement of the suites that is not yet in `results`, and add it."""
    stopped: list[Job] = []
    for job in (job for suite in suites for job in plan.jobs(suite)):
        if job.key not in results:
            reason = _reason_to_skip(job, stopped, results, memory)
            results[job.key] = (
                {"status": f"not run: {reason}"}
                if reason
                else _measure(job, plan, results, device=device, memory=memory)
            )
            measured(job)
        if results[job.key]["status"].startswith("over"):
            stopped.append(job)


def _measure(job: Job, plan: Plan, results: Results, *, device: str, memory: float) -> dict:
    if job.method not in PEERS:
        return run_isolated(job, seconds=600, memory=memory, device=device)
    ours = results[dataclasses.replace(job, method="stjax").key]
    scale = min(ours["welfare"], ours["total_cost"])
    allowed = plan.ortools_seconds if job.method == "ortools" else plan.peer_seconds
    anytime = job.method in ANYTIME
    result = run_isolated(
        job,
        # The smoothed peers stop themselves, between steps, and check their bound off the clock.
        seconds=3 * allowed + 10 if anytime else allowed,
        memory=memory,
        device=device if anytime else "cpu",
        allowed=allowed,
        target=ours["upper_bound"] + TOLERANCE * scale,
    )
    if "welfare" in result:
        outside = max(ours["welfare"] - result["welfare"], result["welfare"] - ours["upper_bound"])
        result["error"] = max(outside, 0) / scale
    return result


def _reason_to_skip(job: Job, stopped: list[Job], results: Results, memory: float) -> str | None:
    if job.method not in PEERS:
        return None
    if results[dataclasses.replace(job, method="stjax").key]["status"] != "ok":
        return "no certified optimum to compare with"
    entries = math.prod(job.size) if job.method == "ott" else _arcs(job.size)
    needed = entries * _BYTES_EACH.get(job.method, 0)
    if needed > memory:
        return f"needs over {needed / 2**30:,.0f} GiB"
    for smaller in stopped:
        alike = (smaller.method, smaller.kind) == (job.method, job.kind)
        if alike and _arcs(smaller.size) <= _arcs(job.size):
            return f"{results[smaller.key]['status']} on a smaller network"
    return None


def _arcs(size: Size) -> int:
    points, types, stations, periods = size
    return types * stations * (points + periods)
