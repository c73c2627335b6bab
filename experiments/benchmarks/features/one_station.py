"""One station for each area: the loss against the bound, and the time against a plain run."""

import time

import jax
import numpy as np

import stjax
from stjax.io import Config

TITLE = "One station for each area"


def town(areas: int, stations: int, types: int, spare: float) -> Config:
    """Areas of about 170 people, and stations of uneven size at random places, for 14 hours."""
    rng = np.random.default_rng(0)
    counts = np.rint(rng.lognormal(5, 0.5, (areas, 1)) * rng.dirichlet([4] * types, areas))
    sizes = rng.uniform(0.6, 1.4, stations)
    sizes = np.ceil(sizes * spare * counts.sum() / sizes.sum() / 14)
    names = [f"type{j}" for j in range(types)]

    def table(columns: list[str], values: np.ndarray) -> dict:
        cells = np.c_[np.arange(len(values)), rng.uniform(0, 20, (len(values), 2)), values]
        rows = [dict(zip(["id", "x", "y", *columns], row, strict=True)) for row in cells.tolist()]
        return {"crs": "plane", "rows": rows}

    preferred = zip(names, np.linspace(2, 11, types).tolist(), strict=True)
    return Config.model_validate(
        {
            "time": {"periods": 14, "unit": "hour"},
            "demand": table(names, counts),
            "types": {name: {"sensitivity": 0.3, "preferred": hour} for name, hour in preferred},
            "stations": table(["capacity"], sizes),
        }
    )


def measure(quick: bool) -> list[dict[str, str | float]]:
    areas, stations = (200, 4) if quick else (2000, 40)
    rows = []
    for spare in (1.2,) if quick else (1.2, 1.05, 0.9):
        config = town(areas, stations, 3, spare)
        # Only the first row pays for compilation, and each of its two runs pays for all of its own.
        calls = ("first", "compiled") if not rows else ("compiled",)
        seconds, summaries = {}, {}
        for name, values in {"plain": {}, "one": {"bookings.one_station": "area"}}.items():
            if not rows:
                jax.clear_caches()
            elif name == "plain":
                stjax.run(config)
            for call in calls:
                began = time.perf_counter()
                summaries[name] = stjax.run(config, values).summary
                seconds[name, call] = time.perf_counter() - began
        plain, one = summaries.values()
        rows += [
            {
                "Areas × stations": f"{areas:,} × {stations}",
                "Capacity over demand": spare,
                "Call": call,
                "Plain run (s)": seconds["plain", call],
                "One station (s)": seconds["one", call],
                "Ratio": seconds["one", call] / seconds["plain", call],
                "Loss over cost (%)": 100
                * one["one_station"]["loss"]
                / (plain["spatial_cost"] + plain["temporal_cost"]),
                "Further people left out": abs(round(plain["served"] - one["served"])),
            }
            for call in calls
        ]
    return rows
