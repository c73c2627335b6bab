"""One measurement in a process of its own, under a cap on time and memory."""

import contextlib
import dataclasses
import json
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).parents[2]
# Allowed for imports, building the input and compiling, which no peer is charged for.
SETUP_SECONDS = 120.0

Size = tuple[int, int, int, int]


@dataclasses.dataclass(frozen=True)
class Job:
    """A method on a city of some size (points, types, stations, periods)."""

    method: str
    size: Size
    kind: str = "grid"
    precision: str = "float64"

    @property
    def key(self) -> str:
        return f"{self.method} {self.kind} {'x'.join(map(str, self.size))} {self.precision}"


def run_isolated(job: Job, *, seconds: float, memory: float, **options: Any) -> dict[str, Any]:
    """The job's measurements, with a `status` of "ok" or the reason that there are none.

    The cap of `seconds` starts when the job says that its timed part begins.
    """
    request = json.dumps(dataclasses.asdict(job) | options)
    environment = os.environ | {
        "JAX_ENABLE_X64": str(job.precision == "float64"),
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "JAX_PLATFORMS": "cuda" if options.get("device") == "gpu" else "cpu",
    }
    with tempfile.TemporaryDirectory() as name, tempfile.TemporaryFile("w+") as log:
        folder = Path(name)
        command = [sys.executable, "-m", "experiments.benchmarks.worker", request, name]
        with psutil.Popen(command, cwd=ROOT, env=environment, stdout=log, stderr=log) as process:
            try:
                breach = _watch(process, folder / "started", seconds, memory)
            finally:
                if process.poll() is None:
                    process.kill()
        if breach:
            return {"status": breach}
        if process.returncode == 0:
            return {"status": "ok"} | json.loads((folder / "result.json").read_text())
        log.seek(0)
        output = log.read().strip() or f"exit code {process.returncode}"
        return {"status": f"failed: {output.splitlines()[-1][:200]}", "log": output[-4000:]}


def _watch(process: psutil.Popen, started: Path, seconds: float, memory: float) -> str | None:
    deadline, timing = time.monotonic() + SETUP_SECONDS, False
    while process.poll() is None:
        if not timing and started.exists():
            deadline, timing = time.monotonic() + seconds, True
        if time.monotonic() > deadline:
            return f"over {seconds:g} s" if timing else f"not set up in {SETUP_SECONDS:g} s"
        with contextlib.suppress(psutil.NoSuchProcess):
            if process.memory_info().rss > memory:
                return f"over {memory / 2**30:.3g} GiB"
        time.sleep(0.1)
    return None
