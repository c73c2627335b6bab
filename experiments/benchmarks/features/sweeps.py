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

TITLE = (
    "A sweep of the city's capacity, with its derivative (target: at most 1.5 times the release)"
)


def measure(quick: bool) -> list[dict[str, str | float]]:
    """The release ignores `compare_policies` in a sweep, so it is timed only without them."""
    few, many, spacing = (2, 4, 2.0) if quick else (6, 46, 0.25)
    with tempfile.TemporaryDirectory() as folder:
        if (release := unpack_release(Path(folder))) is None:
            return [{"Sweep": f"Not measured: git does not have the release, {RELEASE}."}]
        (before,) = _in_new_process(release, few, many, spacing, ["false"])
        plain, policies = _in_new_process(ROOT, few, many, spacing, ["false", "true"])

    def row(sweep: str, timed: str, now: float, then: float) -> dict[str, str | float]:
        times = {"Now (s)": now, "Release (s)": then, "Ratio": now / then}
        return {"Sweep": sweep, "Timed": timed, **times}

    rows = [row("By type, station and access", f"First call, {few} points", plain[0], before[0])]
    for sweep, times in {"By type, station and access": plain, "With policies": policies}.items():
        each = ((t[2] - t[1]) / (many - few) for t in (times, before))
        rows.append(row(sweep, f"Compiled, {many} points and all files", times[2], before[2]))
        rows.append(row(sweep, "Each further point", *each))
    return rows


def _in_new_process(source: Path, *arguments: object) -> list[list[float]]:
    script = f"from {__name__} import time_sweeps; time_sweeps({str(source)!r}, *{arguments!r})"
    with tempfile.TemporaryDirectory() as cache:
        environment = environment_for(source, "cpu") | {"XDG_CACHE_HOME": cache}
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
