"""Logit choice with hard capacities, against the smoothed solve at the same scale."""

import time

import jax
import numpy as np

import stjax

TITLE = "Noise against smoothing"


def city(points: int, types: int, stations: int, periods: int) -> stjax.Problem:
    """Random homes and stations on 20 × 20 km, with a fifth more capacity than demand."""
    rng = np.random.default_rng(0)
    demand = rng.uniform(0.5, 1.5, (points, types))
    capacity = rng.uniform(0.5, 1.5, (stations, 1)) * np.ones(periods)
    cost = stjax.Distance(rng.uniform(0, 20, (points, 2)), rng.uniform(0, 20, (stations, 2)))
    waiting = np.outer(np.linspace(2, 8, types), np.linspace(0, 1, periods))
    return stjax.Problem(demand, 1.2 * capacity * demand.sum() / capacity.sum(), cost, waiting, 12)


def measure(quick: bool) -> list[dict[str, str | float]]:
    shapes = [(1000, 3, 10, 14), (20_000, 3, 20, 30), (160_000, 4, 21, 300)]
    rows = []
    for shape in shapes[:1] if quick else shapes:
        problem, row = city(*shape), {}
        for name in ("smoothing", "noise"):
            seconds, steps = [], 0
            for _ in range(4):
                start = time.perf_counter()
                steps = jax.block_until_ready(stjax.solve(problem, **{name: 1.0})).steps
                seconds.append(time.perf_counter() - start)
            row[name] = seconds[0], min(seconds[1:]), int(steps)
        rows.append(
            {"Points × types × stations × periods": " × ".join(f"{size:,}" for size in shape)}
            | {
                f"{what}, {name}": values[k]
                for k, what in enumerate(["First call (s)", "Compiled (s)", "Steps"])
                for name, values in row.items()
            }
            | {"Ratio, compiled": row["noise"][1] / row["smoothing"][1]}
        )
    return rows
