"""How large a problem can be, and the memory that it needs."""

import jax
import psutil

from stjax.kernels.tiles import tile_size
from stjax.model.problem import Shape

MAX_POINTS = 2**31 - 2**20  # points are numbered in 32 bits, padding included
MAX_COUPLINGS = 2**31  # types × stations²: so are the entries of the Hessian

_RUNTIME = 600 * 2**20  # JAX itself and one compilation


def memory_needed(shape: Shape, *, itemsize: int = 8, matrix: bool = False) -> int:
    """An estimate of a solve's peak memory in bytes, the problem's own arrays included."""
    points, types, stations, periods = shape
    by_point = (
        4 * types + 4 * (stations if matrix else 2) + 6 * stations / tile_size(points, stations)
    )
    blocks = types * stations**2 + stations * types**2
    numbers = points * by_point + 8 * blocks + 10 * stations * types * periods
    return int(_RUNTIME + itemsize * numbers + 24 * points)


def check_size(shape: Shape, *, itemsize: int = 8, matrix: bool = False, devices: int = 1) -> None:
    """Refuse a problem that cannot fit, before any work is done on it."""
    points, types, stations, periods = shape
    needed = memory_needed(shape, itemsize=itemsize, matrix=matrix)
    problem = (
        f"A problem of {points:,} points, {types:,} types, {stations:,} stations and {periods:,} "
        f"periods needs about {needed / 2**30:,.1f} GiB"
    )
    if points > MAX_POINTS or types * stations**2 > MAX_COUPLINGS:
        raise ValueError(
            f"{problem} and is past the limits of {MAX_POINTS:,} points and of {MAX_COUPLINGS:,} "
            "for types × stations²."
        )
    available = _memory(devices)
    if needed > available:
        raise ValueError(
            f"{problem}, but there are {available / 2**30:,.1f} GiB. Use fewer points or types, "
            "float32, coordinates in place of a cost matrix, or more devices."
        )


def _memory(devices: int) -> int:
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"] * devices
    return psutil.virtual_memory().total * min(devices, jax.process_count())
