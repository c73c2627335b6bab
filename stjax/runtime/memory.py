"""How large a problem can be, and the memory that it needs."""

import functools
import socket
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import psutil
from jax.errors import JaxRuntimeError

from stjax.kernels.bounds import is_analytic
from stjax.kernels.curvature import is_sparse
from stjax.kernels.devices import Devices, default_device
from stjax.kernels.heavy import heavy_points
from stjax.kernels.neighbours import SLOTS
from stjax.kernels.tiles import tile_size
from stjax.model import spatial
from stjax.model.demand import DemandSide
from stjax.model.layout import FEWEST_STATIONS, longest_block
from stjax.model.problem import Problem, Shape
from stjax.model.sharing import SharedSize
from stjax.model.sparse import NEARLY_FULL, Lists, SparseCost

MAX_POINTS = 2**31 - 2**20  # points are numbered in 32 bits, padding included
MAX_STATIONS = 2**17  # a sampled share keeps its station's number in its lowest bits
MAX_COUPLINGS = 2**31  # entries of the Hessian's blocks or of its sample, also numbered in 32 bits

RUNTIME = 600 * 2**20  # bytes for JAX itself and one compilation
_SITING_COPIES = 64  # of the demand's size, for the nodes of a search that are in work at once
_BYTES_OF_AN_ARC = 220  # in LEMON, and in the arrays that state and check its network

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUP = Path("/proc/self/cgroup")


class Workload(NamedTuple):
    """All that decides the size of a job. It can be stated before any array exists."""

    shape: Shape
    itemsize: int = 8
    matrix: bool = False  # whether all spatial costs are stored
    analytic: bool = True  # whether a tile's bounds have a formula, so that they need not be stored
    listed: int | None = None  # the longest list of a `SparseCost`
    scenarios: int = 0
    budget: bool = False  # with it, scenarios are solved as one problem; without it, one by one
    siting: int | None = None  # the most stations that `locate` may open
    simplex: bool = False  # whether a network simplex solves it, with an arc for every trip
    shared: SharedSize | None = None  # if there are resources or later visits

    @staticmethod
    def of(problem: Problem | DemandSide, periods: int = 1) -> "Workload":
        """A plain solve of a problem, or of a demand side over that many `periods`."""
        cost, (points, types) = problem.spatial_cost, problem.demand.shape[-2:]
        shared = None
        if isinstance(problem, Problem):
            periods = problem.shape.periods
            if problem.resources or problem.visits:
                counts = [resource.amount.shape[-1] for resource in problem.resources or ()]
                shared = SharedSize.of(counts, problem.visits, periods)
        return Workload(
            Shape(points, types, cost.shape[1], periods),
            problem.demand.dtype.itemsize,
            matrix=isinstance(cost, jax.Array),
            analytic=is_analytic(cost),
            listed=spatial.options(cost) if isinstance(cost, Lists | SparseCost) else None,
            shared=shared,
        )

    @property
    def solved(self) -> Shape:
        """The size of one solve. Those of `locate` hold the open stations, and room for as many."""
        stations = self.shape.stations
        return self.shape._replace(stations=min(2 * (self.siting or stations), stations))


def memory_needed(work: Workload, devices: Devices | None = None) -> int:
    """An estimate of the peak memory in bytes, the problem's own arrays included."""
    points, types, stations, periods = work.shape
    devices, matrix, listed = devices or Devices.of(), work.matrix, work.listed
    if listed is not None and stations <= NEARLY_FULL * listed:
        matrix, listed = True, None
    if work.simplex:
        return RUNTIME + _BYTES_OF_AN_ARC * types * (
            points * (listed or stations) + stations * periods
        )
    if listed is None:
        bounds = points * stations / tile_size(points, stations)
        costs = 4 * points * (stations if matrix else 2)
        stored = matrix or not work.analytic or bounds <= devices.tuning.stored_bounds
        costs += 6 * bounds if stored else 0
    else:
        costs = 10 * points * listed
    # The temporaries of one chunk of a pass, and of the bounds that are screened at once.
    terms = points * types * (listed or stations)
    tiled = listed is None and terms > devices.dense_terms
    chunk = 4 * devices.chunk_terms if tiled else devices.dense_terms
    solved = work.solved.stations
    if is_sparse(points, solved):
        hessian = (16 * SLOTS + 4 * heavy_points(points, solved)) * solved * types
    else:
        hessian = 8 * types * solved**2
        chunk = max(chunk, 2**22) if solved > 256 else chunk
    workspace = 8 * min(terms, chunk) + 3 * min(terms, devices.slab_terms)
    if listed is not None and solved >= FEWEST_STATIONS:  # the groups, the band and its factor
        band = stations * longest_block(stations, listed, types) * types * (6 + 2 * types)
        hessian = max(hessian, band + 8 * points * listed)
    in_time = 8 * stations * types**2 + 10 * stations * types * periods + _shared_numbers(work)
    # The demand is held as given and in tiles, and is sorted and coarsened in between.
    numbers = 5 * points * types + costs + hessian + in_time + workspace
    if work.siting is not None:  # the multipliers of the search's nodes
        numbers += _SITING_COPIES * (points + stations) * types
    scenarios = work.scenarios * _bytes_of_a_scenario(work)
    return int(RUNTIME + work.itemsize * numbers + 24 * points + scenarios)


def _shared_numbers(work: Workload) -> int:
    """The blocks of the Hessian in the shared prices, with their factors."""
    if work.shared is None:
        return 0
    (_, types, stations, periods), (resources, lots, lags, stride) = work.shape, work.shared
    kept, tied, pairs = int(lags > 1), -(-periods // stride), stations * types
    needs = (resources + kept) * lags
    covariances = stations * periods * needs * (types + needs)
    blocks = periods * tied * (stations * kept * (1 + resources) + resources**2)
    dense = (resources * periods + lots) * (pairs + lots)
    if work.budget:  # a right side for each station, and a factor over all pairs
        dense += stations * (pairs + (resources + kept * stations) * periods) + pairs**2
    return 3 * covariances + 6 * (blocks + dense)


def _bytes_of_a_scenario(work: Workload) -> int:
    points, types, stations, periods = work.shape
    pairs = stations * types
    if not work.budget:  # only its demand and its flows are kept, in float64
        return 4 * 8 * (points * types + pairs)
    hessian = 30 * points * types + 400 * pairs if is_sparse(points, stations) else pairs * stations
    chunk = 256 * types * (work.listed or stations)  # the shortest one of a pass over all types
    in_time = 16 * pairs * periods + 8 * pairs * types + _shared_numbers(work)
    return work.itemsize * (10 * points * types + 6 * hessian + in_time + chunk)


def check_size(work: Workload, devices: Devices | None = None) -> None:
    """Refuse a job that cannot fit, before any work is done on it.

    Without `devices`, it is refused only if all the devices of all processes could not hold it.
    """
    (points, types, stations, periods), solved = work.shape, work.solved.stations
    needed, one = (memory_needed(each, devices) for each in (work, work._replace(scenarios=0)))
    problem = (
        f"A problem of {points:,} points, {types:,} types, {stations:,} stations and {periods:,} "
        f"periods needs about {one / 2**30:,.1f} GiB"
    )
    couplings = types * solved * (SLOTS if is_sparse(points, solved) else solved)
    if points > MAX_POINTS or stations > MAX_STATIONS or couplings > MAX_COUPLINGS:
        raise ValueError(
            f"{problem} and is past the limits of {MAX_POINTS:,} points, {MAX_STATIONS:,} stations "
            f"and {MAX_COUPLINGS:,} entries of the Hessian, of which it has {couplings:,}."
        )
    available = memory_available(devices)
    if one > available:
        raise ValueError(
            f"{problem}, but there are {available / 2**30:,.1f} GiB. Use fewer points or types, "
            "float32, coordinates in place of a cost matrix, or more devices."
        )
    if needed > available:
        raise ValueError(
            f"{work.scenarios:,} scenarios need about {needed / 2**30:,.1f} GiB, but there are "
            f"{available / 2**30:,.1f} GiB, which hold about "
            f"{int((available - one) // _bytes_of_a_scenario(work)):,}. Use fewer scenarios, "
            "fewer points or types, float32, or more devices."
        )


def memory_available(devices: Devices | None) -> float:
    """The bytes on the devices that will do the work. Each host's memory counts once."""
    if devices is None:
        used = jax.devices(default_device().platform)
    else:
        used = [default_device()] if devices.mesh is None else list(devices.mesh.devices.flat)
    if used[0].platform != "cpu":
        local = [device for device in used if device in jax.local_devices()]
        statistics = local[0].memory_stats() if local else None
        return (statistics or {}).get("bytes_limit", np.inf) * len(used)
    processes = len({device.process_index for device in used})
    together = devices is not None and processes == jax.process_count() > 1
    return _host_memory() * (_hosts() if together else processes)


@functools.cache
def _host_memory() -> int:
    """The machine's memory, or the limit of a container or batch job if that is lower."""
    limits = [psutil.virtual_memory().total]
    lines = _OWN_CGROUP.read_text().splitlines() if _OWN_CGROUP.exists() else []
    for _, controllers, own in (line.split(":", 2) for line in lines):
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # in versions 1 and 2
        for group in [Path(own), *Path(own).parents]:
            try:
                limits.append(
                    int((_CGROUPS / controllers / str(group).lstrip("/") / name).read_text())
                )
            except (OSError, ValueError):  # not a memory controller, or no limit
                continue
    return min(limits)


@functools.cache
def _hosts() -> int:
    """How many machines the processes run on. Every process must ask at the same point."""
    from jax.experimental import multihost_utils

    name = np.uint32(zlib.crc32(socket.gethostname().encode()))
    with ThreadPoolExecutor(1) as pool:  # a new thread is outside any transform that is tracing
        return len(np.unique(pool.submit(multihost_utils.process_allgather, name).result()))


def ran_out_of_memory(error: BaseException | None) -> bool:
    """Whether `error`, or what caused it, is a failed allocation on the host or a device."""
    if error is None:
        return False
    # XLA's status reaches Python as text, and from some of JAX's paths in a plain ValueError.
    from_xla = isinstance(error, JaxRuntimeError) or type(error) is ValueError
    text = str(error)
    return (
        isinstance(error, MemoryError)
        or (from_xla and ("RESOURCE_EXHAUSTED" in text or "Out of memory" in text))
        or ran_out_of_memory(error.__cause__)
    )
