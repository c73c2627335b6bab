"""Measurements of what a planner waits for: the commands, and reading a large table."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from experiments.benchmarks.jobs import LISTED_PAIRS, Size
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


def run_listed(size: Size, folder: Path) -> dict[str, Any]:
    """`stjax run` on a country whose travel table lists each area's nearest stations."""
    write_country(size, folder)
    out = folder / "out"
    command = [sys.executable, "-P", "-m", "stjax.cli", "run", str(folder / "config.toml")]
    environment = os.environ | {"XDG_CACHE_HOME": str(folder / "cache")}
    began, peak = time.perf_counter(), 0
    with psutil.Popen([*command, "--out", str(out)], env=environment) as process:
        while process.poll() is None:  # the processes that draw the figures count too
            with contextlib.suppress(psutil.Error):
                family = (process, *process.children(recursive=True))
                peak = max(peak, sum(each.memory_info().rss for each in family))
            time.sleep(0.05)
    if process.returncode:
        return {"status": f"failed: exit code {process.returncode}"}
    return {
        "seconds": time.perf_counter() - began,
        "peak_bytes": peak,
        "gap": json.loads((out / "summary.json").read_text())["gap"],
        "report_bytes": (out / "report.html").stat().st_size,
    }


def write_country(size: Size, folder: Path) -> None:
    """Areas around towns, stations of unequal size among them, and 10% more places than people."""
    import pandas as pd
    from scipy.spatial import KDTree

    areas, types, stations, periods = size
    random, side = np.random.default_rng(0), 8 * stations**0.5
    towns = random.uniform(0, side, (stations // 25 + 1, 2))
    homes = towns[random.integers(len(towns), size=areas)] + random.normal(0, 12, (areas, 2))
    sites = homes[random.choice(areas, stations, replace=False)]
    sites += random.normal(0, 1, sites.shape)
    people = {f"type{j}": random.poisson(20, areas) for j in range(types)}
    places = random.lognormal(0, 0.5, stations)
    places *= 1.1 * sum(map(np.sum, people.values())) / periods / places.sum()
    km, nearest = KDTree(sites).query(homes, LISTED_PAIRS)
    area_ids = np.array([f"A{x:06}" for x in range(areas)], object)
    station_ids = np.array([f"S{i}" for i in range(stations)], object)
    tables = {
        "demand": {"id": area_ids, "x": homes[:, 0], "y": homes[:, 1], **people},
        "stations": {"id": station_ids, "x": sites[:, 0], "y": sites[:, 1]}
        | {"capacity": np.ceil(places).astype(int)},
        "travel": {
            "area": area_ids.repeat(LISTED_PAIRS),
            "station": station_ids[nearest.ravel()],
            "minutes": 2 + 1.5 * km.ravel(),
        },
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).round(2).to_csv(folder / f"{name}.csv", index=False)
    kinds = "".join(f"types.type{j}.sensitivity = {2 / (1 + 3 * j)}\n" for j in range(types))
    config = _CONFIG.format(periods=periods).replace("types.people = {}\n", kinds)
    plane = 'demand.crs = "plane"\nstations.crs = "plane"\n'
    (folder / "config.toml").write_text(f"synthetic = true\nreward = 120\n{config}{plane}")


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
