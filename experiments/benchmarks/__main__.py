"""Time stjax beside other solvers and its own latest release, each in a process of its own."""

import argparse
import json
import platform
import sys
import tempfile
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import psutil

from experiments.benchmarks import features, report, suites
from experiments.benchmarks.jobs import Job, unpack_release

FORMAT_VERSION = 3


def main(arguments: list[str] | None = None) -> int:
    """Run the suites; return 1 if a measurement failed, or if stjax ran into a cap."""
    parser = argparse.ArgumentParser("python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="folder for the results")
    parser.add_argument("--quick", action="store_true", help="small sizes and short caps")
    names = (*suites.SUITES, *features.NAMES, *suites.ON_REQUEST)
    parser.add_argument(
        "--only",
        metavar="NAME[,NAME]",
        action="extend",
        type=lambda text: text.split(","),
        help=f"take only these of {', '.join(names)}, and keep the other results in --out. "
        f"{', '.join(suites.ON_REQUEST)} run only when named",
    )
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu", help="for JAX solvers")
    parser.add_argument("--resume", action="store_true", help="take only what --out lacks")
    options = parser.parse_args(arguments)
    chosen = options.only or [*suites.SUITES, *features.NAMES]
    if unknown := sorted(set(chosen) - set(names)):
        parser.error(f"unknown suite {unknown[0]!r}; choose from {', '.join(names)}")

    options.out.mkdir(parents=True, exist_ok=True)
    timed = [name for name in chosen if name not in features.NAMES]
    failed = bool(timed) and _take_suites(timed, options, parser)
    for name in chosen:
        if name in features.NAMES and not (
            options.resume and (options.out / f"{name}.md").exists()
        ):
            failed |= not features.run(name, options.quick, options.device, options.out)
    return int(failed)


def _take_suites(
    chosen: list[str], options: argparse.Namespace, parser: argparse.ArgumentParser
) -> bool:
    """Measure, print the tables and draw the plot. Whether any measurement failed."""
    plan = suites.QUICK if options.quick else suites.FULL
    machine = _machine(options.device)
    record = {"format_version": FORMAT_VERSION, "quick": options.quick, "machine": machine}
    path, results = options.out / "results.json", {}
    if (options.resume or options.only) and path.exists():
        earlier = json.loads(path.read_text())
        results = earlier.pop("results")
        if earlier != record:
            parser.error(f"{path} is from another machine, version or plan; use another --out")
    wanted = {job for suite in chosen for job in plan.jobs(suite)}
    for key in {job.key for job in wanted} & results.keys():
        if not options.resume or results[key]["status"].startswith(("failed", "not ")):
            del results[key]

    def save() -> str:
        draft = path.with_suffix(".part")
        draft.write_text(json.dumps(record | {"results": results}, indent=1))
        draft.replace(path)
        tables = report.markdown(plan, results, machine)
        path.with_suffix(".md").write_text(tables, encoding="utf-8")
        return tables

    def measured(job: Job) -> None:
        result = results[job.key]
        seconds = f", {result['seconds']:.3g} s" if "seconds" in result else ""
        print(f"{job.key}: {result['status']}{seconds}", file=sys.stderr, flush=True)
        save()

    memory = 0.6 * psutil.virtual_memory().total
    with tempfile.TemporaryDirectory() as folder:
        release = unpack_release(Path(folder))
        suites.Run(plan, results, options.device, memory, release).take(chosen, measured)
    print(save())
    report.plot_scaling(plan, results, options.out / "scaling.png")
    return any(_failed(job, results[job.key]["status"]) for job in wanted)


def _failed(job: Job, status: str) -> bool:
    if job.release or job.method in (*suites.PEERS, "extensive"):
        return status.startswith("failed")
    return status != "ok" and not status.startswith(("refused", "not run"))


def _machine(device: str) -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    process = psutil.Process()
    facts = {
        "processor": models[0] if models else platform.machine(),
        "cores": len(process.cpu_affinity()) if lines else psutil.cpu_count(),
        "memory": f"{psutil.virtual_memory().total / 2**30:.0f} GiB",
        "device": device,
        "Python": platform.python_version(),
    }
    for package in (
        "stjax",
        "jax",
        "pylmcf",
        "ortools",
        "pot",
        "scipy",
        "optax",
        "ott-jax",
        "pandas",
    ):
        try:
            facts[package] = version(package)
        except PackageNotFoundError:
            sys.exit(f"The benchmark needs {package}: install stjax with its `bench` extra.")
    return facts


if __name__ == "__main__":
    sys.exit(main())
