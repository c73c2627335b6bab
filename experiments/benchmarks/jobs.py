"""One measurement in a process of its own, under a cap on time and memory."""

import compileall
import contextlib
import dataclasses
import io
import json
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).parents[2]
RELEASE = "71e40b0"  # the commit of the latest release
TOLERANCE = 1e-6
LISTED_PAIRS = 20  # for each area, in a travel table of nearby stations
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
    release: bool = False
    """Whether `stjax` is that of the release, and not of this checkout."""

    @property
    def key(self) -> str:
        size, suffix = "x".join(map(str, self.size)), " release" * self.release
        return f"{self.method} {self.kind} {size} {self.precision}{suffix}"

    @property
    def released(self) -> "Job":
        """The same job, done by the release."""
        return dataclasses.replace(self, release=True)


def unpack_release(folder: Path) -> Path | None:
    """Put the release's source in `folder`. None if git or that commit is missing."""
    command = ["git", "archive", "--format=zip", RELEASE, "stjax", "configs"]
    try:
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    compileall.compile_dir(folder, quiet=1)  # as the Makefile does for this checkout
    return folder


def environment_for(source: Path, device: str, precision: str = "float64") -> dict[str, str]:
    """For a process that imports stjax from `source`, with none of our own settings of JAX."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    return inherited | {
        "PYTHONPATH": os.pathsep.join(map(str, (source, ROOT))),
        "JAX_ENABLE_X64": str(precision == "float64"),
        "JAX_PLATFORMS": "cuda" if device == "gpu" else "cpu",
    }


def run_isolated(
    job: Job,
    *,
    seconds: float,
    memory: float,
    source: Path = ROOT,
    cache: Path | None = None,
    **options: Any,
) -> dict[str, Any]:
    """The job's measurements, with a `status` of "ok" or the reason that there are none.

    The cap of `seconds` starts when the job says that its timed part begins. The job imports
    stjax from the folder `source`, and has a compilation cache only if `cache` names a folder.
    """
    request = json.dumps(dataclasses.asdict(job) | options | {"source": str(source)})
    environment = environment_for(source, options.get("device", "cpu"), job.precision) | {
        **({"JAX_NUM_CPU_DEVICES": str(os.cpu_count())} if job.method == "batch_mesh" else {}),
        **({"JAX_COMPILATION_CACHE_DIR": str(cache)} if cache else {}),
    }
    with tempfile.TemporaryDirectory() as name, tempfile.TemporaryFile("w+") as log:
        folder = Path(name)
        command = [sys.executable, "-P", "-m", "experiments.benchmarks.worker", request, name]
        with psutil.Popen(command, env=environment, stdout=log, stderr=log) as process:
            try:
                breach = _watch(process, folder / "started", seconds, memory)
            finally:
                if process.poll() is None:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        for each in (*process.children(recursive=True), process):
                            each.kill()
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
