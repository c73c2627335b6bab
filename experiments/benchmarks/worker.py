"""The process that takes one measurement: `worker REQUEST_JSON FOLDER`."""

import json
import resource
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

import stjax
from experiments.benchmarks import exact_peers, smooth_peers
from experiments.benchmarks.cities import city
from experiments.benchmarks.jobs import ROOT
from experiments.benchmarks.suites import SWEEPS
from experiments.benchmarks.timing import REPEAT_SECONDS, repeated, timed

TOLERANCE = {"float64": 1e-6, "float32": 1e-4}


def solve(problem: stjax.Problem, tolerance: float) -> dict[str, Any]:
    def describe(solution: stjax.Solution) -> dict[str, Any]:
        return {
            "status": "ok" if solution.converged else f"failed: {solution.message}",
            "welfare": float(solution.welfare),
            "upper_bound": float(solution.upper_bound),
            "total_cost": float(solution.spatial_cost + solution.temporal_cost),
            "gap": float(solution.gap),
            "steps": int(solution.steps),
            "coverage": float(solution.served / problem.demand.sum()),
        }

    call = partial(stjax.solve, problem, tolerance=tolerance, throw=False)
    # A start that is not finite fails at once, so its first call costs only the compilation more.
    void = partial(call, init=np.full((problem.shape.stations, problem.shape.types), np.nan))
    compiling = timed(void)[1] - timed(void)[1]
    solution, seconds = repeated(call)
    return describe(solution) | {"first_seconds": compiling + seconds, "seconds": seconds}


def gradient(problem: stjax.Problem, tolerance: float, where: Callable | None) -> dict[str, Any]:
    """Welfare under `jit`, with its gradient in the parts that `where` picks, if any.

    The value alone is timed before and after, since a shared machine's speed drifts.
    """
    value = jax.jit(partial(stjax.welfare, tolerance=tolerance))
    program = value
    if where is not None:
        both = jax.value_and_grad(lambda parts, problem: value(eqx.tree_at(where, problem, parts)))
        program = jax.jit(lambda problem: both(where(problem), problem))
    compiled, compiling = timed(lambda: program.lower(problem).compile())
    result, seconds = timed(compiled, problem)
    finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
    facts = {"status": "ok" if finite else "failed: not finite", "peak_bytes": peak_bytes()}
    if where is not None:
        alone = value.lower(problem).compile()
        before, seconds, after = (timed(f, problem)[1] for f in (alone, compiled, alone))
        facts["solves"] = 2 * seconds / (before + after)
    return facts | {"first_seconds": compiling + seconds, "seconds": seconds}


def sweep(problem: stjax.Problem, tolerance: float, rewards: np.ndarray) -> dict[str, Any]:
    """A reward sweep, derivatives included, against the same compiled solves made one by one."""

    def swept(rewards: np.ndarray, **options: Any) -> dict[str, np.ndarray]:
        return stjax.sweep(problem, {"reward": rewards}, tolerance=tolerance, **options)

    def separate(rewards: np.ndarray) -> dict[str, np.ndarray]:
        solved = (stjax.solve(problem.replace(reward=r), tolerance=tolerance) for r in rewards)
        welfare, steps = np.array([(float(s.welfare), int(s.steps)) for s in solved]).T
        return {"welfare": welfare, "steps": steps}

    calls = {"": swept, "separate_": separate, "serial_": partial(swept, devices=jax.devices()[:1])}
    for call in calls.values():
        call(rewards[:2])
    # In turns, so that a slow spell of the machine falls on all alike.
    rounds = [[timed(call, rewards) for call in calls.values()] for _ in range(3)]
    facts = {}
    for prefix, runs in zip(calls, zip(*rounds, strict=True), strict=True):
        facts[f"{prefix}seconds"] = statistics.median(seconds for _, seconds in runs)
        facts[f"{prefix}steps"] = int(runs[0][0]["steps"].sum())
    (table, _), (reference, _), _ = rounds[0]
    return facts | {
        "status": "ok" if np.all(table["status"] == "converged") else "failed: a point failed",
        "difference": float(np.max(abs(table["welfare"] / reference["welfare"] - 1))),
        "coverage_range": [float(table["coverage"][0]), float(table["coverage"][-1])],
    }


def measure(request: dict[str, Any], started: Path) -> dict[str, Any]:
    method, tolerance = request["method"], TOLERANCE[request["precision"]]
    if request["kind"] == "toronto":
        from stjax.io import load_config, load_study

        problem = load_study(load_config(ROOT / "configs/toronto.toml")).problem
    else:
        problem = jax.block_until_ready(city(*request["size"], kind=request["kind"]))
    began = time.perf_counter()
    facts: dict[str, Any] = {"shape": list(problem.shape)}

    def start() -> None:
        facts.setdefault("build_seconds", time.perf_counter() - began)
        started.touch()

    if method in ("ortools", "highs", "pot"):
        runs = [getattr(exact_peers, method)(problem, start)]
        while len(runs) < 5 and sum(run["seconds"] for run in runs) < REPEAT_SECONDS:
            runs.append(getattr(exact_peers, method)(problem, start))
        return facts | runs[0] | {"seconds": statistics.median(run["seconds"] for run in runs)}
    if method in ("lbfgs", "ott"):
        limits = {"seconds": request["allowed"], "target": request["target"]}
        return getattr(smooth_peers, method)(problem, start, **limits) | facts
    if method == "direct_gradient":
        return smooth_peers.direct_gradient(problem, start) | facts
    ours = {
        "stjax": lambda: solve(problem, tolerance),
        "sweep": lambda: sweep(problem, tolerance, np.linspace(*SWEEPS[request["kind"]], 100)),
        "welfare": lambda: gradient(problem, tolerance, None),
        "gradient_reward_capacity": lambda: gradient(
            problem, tolerance, lambda p: (p.reward, p.capacity)
        ),
        "gradient_positions": lambda: gradient(
            problem, tolerance, lambda p: p.spatial_cost.stations
        ),
    }
    started.touch()
    return facts | ours[method]()


def peak_bytes() -> int:
    """The peak on the accelerator if there is one; otherwise of the whole process."""
    if memory := jax.devices()[0].memory_stats():
        return memory["peak_bytes_in_use"]
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage counts the parent's memory before the fork too
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    folder = Path(sys.argv[2])
    result = measure(json.loads(sys.argv[1]), folder / "started")
    result = {"peak_bytes": peak_bytes(), "device": jax.devices()[0].device_kind} | result
    (folder / "result.json").write_text(json.dumps(result))
