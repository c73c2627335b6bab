"""The files that `stjax init` writes: a commented config and two small synthetic tables."""

import contextlib
import os
from importlib import resources
from pathlib import Path

import numpy as np

from stjax.io.atomic import staged_file
from stjax.io.errors import InputError, listing
from stjax.io.text import csv_text

_STATIONS = (
    ("N", "North clinic", 10.045, 50.058, 90, ""),
    ("C", "Central clinic", 10.072, 50.034, 200, ""),
    ("W", "West clinic", 10.021, 50.019, 110, "Saturday"),
    ("E", "East clinic", 10.118, 50.027, 80, "2027-03-10; 2027-03-11"),
)


def starter_files() -> dict[str, str]:
    """The text of each file of the starter study, by name."""
    return {
        "config.toml": (resources.files("stjax.study.inputs") / "starter.toml").read_text("utf-8"),
        "demand.csv": _demand(),
        "stations.csv": csv_text(("id", "name", "lon", "lat", "capacity", "closed"), _STATIONS),
    }


def write_new_files(folder: Path, files: dict[str, str]) -> None:
    """Write texts into `folder` by name. None appears until all are written, and none may exist."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder.")
    if taken := [name for name in files if os.path.lexists(folder / name)]:
        raise InputError(f"{folder} already has {listing(taken)}. Name another folder.")
    with contextlib.ExitStack() as stack:
        for name, text in files.items():
            stack.enter_context(staged_file(folder / name)).write_text(text, "utf-8")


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
