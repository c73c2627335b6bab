"""The files that `stjax init` writes: a commented config and two small synthetic tables."""

from importlib import resources
from pathlib import Path

import numpy as np

from stjax.io.datasets.store import csv_text
from stjax.io.errors import InputError, listing

_STATIONS = (
    ("N", "North clinic", 10.045, 50.058, 90, ""),
    ("C", "Central clinic", 10.072, 50.034, 200, ""),
    ("W", "West clinic", 10.021, 50.019, 110, "Saturday"),
    ("E", "East clinic", 10.118, 50.027, 80, "2027-03-10; 2027-03-11"),
)


def write_starter(folder: Path) -> list[Path]:
    """Write the files into `folder`, all or none, and never over an existing one."""
    files = {
        "config.toml": resources.files("stjax.io.study")
        .joinpath("starter.toml")
        .read_text("utf-8"),
        "demand.csv": _demand(),
        "stations.csv": csv_text(("id", "name", "lon", "lat", "capacity", "closed"), _STATIONS),
    }
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder.")
    if taken := [name for name in files if (folder / name).exists()]:
        raise InputError(f"{folder} already has {listing(taken)}. Name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    written = []
    try:
        for name, text in files.items():
            with (folder / name).open("x", encoding="utf-8") as file:
                written.append(folder / name)
                file.write(text)
    except BaseException:
        for path in written:
            path.unlink()
        raise
    return written


def _demand() -> str:
    """Blocks about a kilometre apart, crowded in the middle and older towards the east."""
    rng = np.random.default_rng(0)
    east, north = (axis.ravel() for axis in np.meshgrid(np.arange(10), np.arange(8)))
    people = 30 + 150 * np.exp(-((east - 4.5) ** 2 + (north - 3.5) ** 2) / 10)
    counts = rng.poisson(
        people[:, None] * np.column_stack([0.1 + 0.02 * east, 0.3 + 0 * east, 0.6 - 0.02 * east])
    )
    lon = 10.005 + 0.014 * (east + rng.uniform(-0.25, 0.25, east.size))
    lat = 50.003 + 0.009 * (north + rng.uniform(-0.25, 0.25, east.size))
    rows = (
        (f"B{k + 1:02}", f"Block {k + 1}", f"{lon[k]:.5f}", f"{lat[k]:.5f}", *counts[k])
        for k in range(east.size)
    )
    return csv_text(("id", "name", "lon", "lat", "urgent", "priority", "routine"), rows)
