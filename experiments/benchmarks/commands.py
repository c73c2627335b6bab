"""Measurements of what a planner waits for: the commands, and reading a large table."""

import os
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks.jobs import Size
from experiments.benchmarks.timing import peak_bytes, repeated, timed

_CONFIG = """
time.periods = {periods}
demand.file = "demand.csv"
types.people = {{}}
stations.file = "stations.csv"
spatial_cost.table.file = "travel.csv"
"""


def repeat_command(arguments: list[str], folder: Path, *, repeats: int) -> dict[str, float]:
    """A `stjax` command with an empty cache in `folder`, and then again with that cache."""
    command = [sys.executable, "-P", "-m", "stjax.cli", *arguments]
    # Where XDG_CACHE_HOME means nothing, the first run may find the user's own cache.
    environment = os.environ | {"XDG_CACHE_HOME": str(folder / "cache")}

    def run() -> None:
        subprocess.run(command, env=environment, check=True)

    first, *later = (timed(run)[1] for _ in range(1 + repeats))
    return {"first_seconds": first, "seconds": statistics.median(later)}


def read_table(size: Size, folder: Path) -> dict[str, Any]:
    """Loading a study whose long travel table has every pair, and `read_csv` on that table."""
    import pandas as pd

    from stjax.io import load_config, load_study

    total = _write_study(size, folder)
    study, seconds = timed(lambda: load_study(load_config(folder / "config.toml")))
    peak = peak_bytes()
    same = np.isclose(np.sum(study.problem.spatial_cost), total, rtol=1e-12)
    return {
        "status": "ok" if same else "failed: the costs were misread",
        "seconds": seconds,
        "peak_bytes": peak,
        "pandas_seconds": repeated(lambda: pd.read_csv(folder / "travel.csv").shape)[1],
    }


def _write_study(size: Size, folder: Path) -> float:
    """Write the files a line at a time, which takes no memory, and return the sum of the costs."""
    areas, _, stations, periods = size
    area_ids, station_ids = [f"A{x:06}" for x in range(areas)], [f"S{i}" for i in range(stations)]
    (folder / "config.toml").write_text(_CONFIG.format(periods=periods))
    (folder / "demand.csv").write_text("id,people\n" + "".join(f"{x},10\n" for x in area_ids))
    capacities = "".join(f"{i},1000\n" for i in station_ids)
    (folder / "stations.csv").write_text(f"id,capacity\n{capacities}")
    random, total = np.random.default_rng(0), 0.0
    with (folder / "travel.csv").open("w") as file:
        file.write("area,station,minutes\n")
        for area in area_ids:
            minutes = random.uniform(1, 90, stations).round(2)
            pairs = zip(station_ids, minutes.tolist(), strict=True)
            file.writelines(f"{area},{station},{cost}\n" for station, cost in pairs)
            total += minutes.sum()
    return total
