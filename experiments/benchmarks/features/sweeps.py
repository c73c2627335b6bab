"""`stjax sweep` on the synthetic city, with all its columns and files, beside the release's."""

import contextlib
import io
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.benchmarks.jobs import RELEASE, ROOT, environment_for, unpack_release

TITLE = "A sweep of the city's capacity, with its derivative"


def measure(quick: bool) -> list[dict[str, str | float]]:
    """The release ignores `compare_policies` in a sweep. Now they take a second solve a point."""
    few, many, spacing = (2, 12, 2.0) if quick else (6, 46, 0.25)
    sweeps = {"By type, station and access": "false"} | ({} if quick else {"With policies": "true"})
    with tempfile.TemporaryDirectory() as folder:
        if (release := unpack_release(Path(folder))) is None:
            return [{"Sweep": f"Not measured: git does not have the release, {RELEASE}."}]
        (before,) = _in_new_process(release, quick, few, many, spacing, ["false"])
        now = _in_new_process(ROOT, quick, few, many, spacing, list(sweeps.values()))

    def row(sweep: str, timed: str, own: float, release: float) -> dict[str, str | float]:
        times = {"Now (s)": own, "Release (s)": release, "Ratio": own / release}
        return {"Sweep": sweep, "Timed": timed, **times}

    rows = [row(next(iter(sweeps)), f"First call, {few} points", now[0][0], before[0])]
    for sweep, times in zip(sweeps, now, strict=True):
        each = ((t[2] - t[1]) / (many - few) for t in (times, before))
        rows.append(row(sweep, f"Compiled, {many} points and all files", times[2], before[2]))
        rows.append(row(sweep, "Each further point", *each))
    return rows


def _in_new_process(source: Path, quick: bool, *arguments: object) -> list[list[float]]:
    script = f"from {__name__} import time_sweeps; time_sweeps({str(source)!r}, *{arguments!r})"
    with tempfile.TemporaryDirectory() as cache:
        environment = environment_for(source, "cpu") | {"XDG_CACHE_HOME": cache}
        environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(quick)
        command = [sys.executable, "-P", "-c", script]
        done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def time_sweeps(source: str, few: int, many: int, spacing: float, policies: list[str]) -> None:
    """Print the seconds of a first short sweep, of the same again, and of a long one."""
    from stjax.cli import main

    def seconds(count: int, compared: str) -> float:
        settings = [f"demand.spacing={spacing}", f"compare_policies={compared}"]
        settings.append(f"sweep.values.capacity.scale={{start=0.6, stop=1.4, count={count}}}")
        with (
            tempfile.TemporaryDirectory() as out,
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()) as messages,
        ):
            began, flags = time.perf_counter(), (f"--set={setting}" for setting in settings)
            if main(["sweep", f"{source}/configs/city.toml", "--out", out, *flags]):
                raise RuntimeError(messages.getvalue())
            return time.perf_counter() - began

    print(json.dumps([[seconds(count, each) for count in (few, few, many)] for each in policies]))
