"""The process that takes one measurement: `worker REQUEST_JSON FOLDER`."""

import json
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import stjax
from experiments.benchmarks import commands, library
from experiments.benchmarks.cities import city, nearest_only
from experiments.benchmarks.suites import ANYTIME, DECISIONS, PEERS, SWEEPS
from experiments.benchmarks.timing import MOST_REPEATS, REPEAT_SECONDS, peak_bytes

TOLERANCE = {"float64": 1e-6, "float32": 1e-4}
DIFFERENTIATED = {
    "welfare": None,
    "gradient_reward_capacity": lambda problem: (problem.reward, problem.capacity),
    "gradient_positions": lambda problem: problem.spatial_cost.stations,
}


def measure(request: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Take the measurement. The file `started` in `folder` starts the clock of its cap."""
    method, source = request["method"], Path(request["source"])
    if Path(stjax.__file__).parents[1] != source:
        raise RuntimeError(f"stjax was imported from {stjax.__file__}, and not from {source}.")
    if method in PEERS or method == "direct_gradient":
        return _peer(request, _input(request), (folder / "started").touch)
    if method in DECISIONS:
        from experiments.benchmarks import decisions

        return decisions.measure(
            method, request["size"], request["kind"], (folder / "started").touch
        )
    (folder / "started").touch()
    match method:
        case "help":
            return commands.repeat_command(["--help"], folder, repeats=3)
        case "second_run":
            config, out = source / "configs/city.toml", folder / "out"
            arguments = ["run", str(config), "--out", str(out), "--overwrite"]
            return commands.repeat_command(arguments, folder, repeats=2)
        case "table":
            return commands.read_table(request["size"], folder)
        case "listed":
            return commands.run_listed(request["size"], folder)
    problem, tolerance = _input(request), TOLERANCE[request["precision"]]
    match method:
        case "batch":
            return library.batch(problem, tolerance)
        case "batch_mesh":
            return library.batch(problem, tolerance, jax.sharding.Mesh(jax.devices(), ("rows",)))
        case "own_simplex":
            return library.solve(problem, tolerance, again=False, solver=stjax.Simplex())
        case "nearby":
            return library.one_by_one(problem, tolerance)
        case "sweep":
            return library.sweep(problem, tolerance, np.linspace(*SWEEPS[request["kind"]], 100))
        case "stjax" | "cached":
            facts = library.solve(problem, tolerance, again=method == "stjax")
            return facts | {"shape": list(problem.shape)}
    return library.gradient(problem, tolerance, DIFFERENTIATED[method])


def _input(request: dict[str, Any]) -> Any:
    """The problem, or a list of problems for the methods that solve many."""
    (points, *others), count = request["size"], request.get("count", 0)
    if request["method"] in ("batch", "batch_mesh", "lemon_loop"):
        made = [city(points, *others, seed=seed) for seed in range(count)]
    elif request["method"] == "nearby":
        made = [city(int(n), *others) for n in np.linspace(points, 2 * points, count)]
    elif request["kind"] == "toronto":
        from stjax.io import load_config, load_study

        made = load_study(load_config(Path(request["source"], "configs/toronto.toml"))).problem
    elif request["kind"].endswith(" listed"):
        kind, count = request["kind"].removesuffix(" listed").split(", ")
        made = nearest_only(city(points, *others, kind=kind), int(count))
    else:
        made = city(points, *others, kind=request["kind"])
    return jax.block_until_ready(made)


def _peer(request: dict[str, Any], problem: Any, start_cap: Callable[[], None]) -> dict[str, Any]:
    # Imported here, so that their libraries do not count in the memory of stjax.
    from experiments.benchmarks import exact_peers, simplex, smooth_peers

    method, began, facts = request["method"], time.perf_counter(), {}

    def start() -> None:
        facts.setdefault("build_seconds", time.perf_counter() - began)
        start_cap()

    if method == "direct_gradient":
        return smooth_peers.direct_gradient(problem, start) | facts
    if method in ANYTIME:
        limits = {"seconds": request["allowed"], "target": request["target"]}
        return getattr(smooth_peers, method)(problem, start, **limits) | facts
    lemon = {"simplex": simplex.pruned, "lemon_loop": simplex.lemon_loop}
    lemon["lemon"] = lambda problem, start: simplex.lemon_loop([problem], start)
    call = partial(lemon.get(method) or getattr(exact_peers, method), problem, start)
    runs, first_ended = [call()], time.perf_counter()
    while len(runs) < MOST_REPEATS and (
        runs[0]["seconds"] + time.perf_counter() - first_ended < REPEAT_SECONDS
    ):
        runs.append(call())
    return facts | runs[0] | {"seconds": statistics.median(run["seconds"] for run in runs)}


if __name__ == "__main__":
    folder = Path(sys.argv[2])
    result = measure(json.loads(sys.argv[1]), folder)
    result = {"peak_bytes": peak_bytes(), "device": jax.devices()[0].device_kind} | result
    (folder / "result.json").write_text(json.dumps(result))
