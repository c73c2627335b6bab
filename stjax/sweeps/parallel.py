"""Share a sweep's points among cores, devices and `jax.distributed` processes."""

import contextlib
import itertools
import json
import math
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import psutil
from jax.experimental import multihost_utils

from stjax.model.problem import Problem
from stjax.solvers.limits import memory_needed
from stjax.sweeps.points import Point
from stjax.sweeps.rows import Row, Walker

Path: TypeAlias = Sequence[tuple[int, Point]]
Numbered: TypeAlias = tuple[int, Row]
Rows: TypeAlias = Generator[Numbered, None, None]

_SHORTEST_STRETCH = 8  # points; each stretch begins with two or three cold starts
_MOST_THREADS = 8  # beyond this they queue for Python's lock


class ProcessFailed(RuntimeError):
    """Another process of the sweep stopped."""


class _Lane(NamedTuple):
    """A stretch of the path, walked in order so that it keeps its warm starts."""

    device: Any
    walker: Walker
    points: Iterator[tuple[int, Point]]


def spread(
    path: Path,
    walker: Callable[[Any], Walker],
    *,
    record: Callable[[int, Row], None],
    devices: Sequence[Any] | None,
) -> None:
    """Solve numbered points, and call `record` with each row, in every process, as it arrives.

    `walker` makes a walker for a device. If one process raises, all do.
    """
    shared = devices is not None and _spans_processes(devices)
    if devices is None:
        rows = _on_default_device(path, walker)
    else:
        stretches = zip(devices, _split(path, len(devices)), strict=True)
        here = jax.process_index()
        rows = _walk(
            [_Lane(d, walker(d), part) for d, part in stretches if d.process_index == here]
        )
    with contextlib.closing(rows):
        if devices is not None and shared:
            turns = math.ceil(len(path) / len(devices))
            each = sum(device.process_index == jax.process_index() for device in devices)
            _swap_in_turns((list(itertools.islice(rows, each)) for _ in range(turns)), record)
        else:
            for index, row in rows:
                record(index, row)


def _on_default_device(path: Path, walker: Callable[[Any], Walker]) -> Rows:
    """One solve seldom fills a processor, so on a CPU several stretches run side by side."""
    first = walker(None)
    # The first point goes alone: it compiles for all, and shows how large the problems are.
    yield from _walk([_Lane(None, first, iter(path[:1]))])
    threads = max(1, _room_for(first.latest))
    # Stretches differ in difficulty. With some to spare, no thread is left idle for long.
    count = max(1, min(1 if threads == 1 else 2 * threads, len(path) // _SHORTEST_STRETCH))
    walkers = [first, *(walker(None) for _ in range(count - 1))]
    stretches = zip(walkers, _split(path[1:], count), strict=True)
    yield from _walk([_Lane(None, *stretch) for stretch in stretches], threads)


def _room_for(problem: Problem | None) -> int:
    """How many solves like this one to run at once."""
    if problem is None or any(device.platform != "cpu" for device in problem.demand.devices()):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    each = memory_needed(problem.shape, matrix=isinstance(problem.spatial_cost, jax.Array))
    return min(cores or 1, psutil.virtual_memory().available // (2 * each), _MOST_THREADS)


def _split(path: Path, count: int) -> list[Iterator[tuple[int, Point]]]:
    return [map(path.__getitem__, part) for part in np.array_split(range(len(path)), count)]


def _walk(lanes: Sequence[_Lane], threads: int | None = None) -> Rows:
    """Rows as they finish. Builders need not be safe in threads: they run in the caller's."""
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    default = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    running: dict[Future[Row], tuple[int, _Lane]] = {}

    def solve(device: Any, row: Callable[[], Row]) -> Row:
        with jax.default_device(device or default), jax.enable_x64(x64):  # threads inherit neither
            return row()

    with ThreadPoolExecutor(threads or len(lanes)) as pool:

        def advance(lane: _Lane) -> None:
            for index, point in itertools.islice(lane.points, 1):
                running[pool.submit(solve, lane.device, lane.walker.prepare(point))] = index, lane

        for lane in lanes:
            advance(lane)
        while running:
            for job in wait(running, return_when=FIRST_COMPLETED).done:
                index, lane = running.pop(job)
                yield index, job.result()
                advance(lane)


def _swap_in_turns(turns: Iterator[list[Numbered]], record: Callable[[int, Row], None]) -> None:
    """Give every process each turn's rows. Sending None says that this process has failed."""
    arrived: list[Numbered] = []
    while True:
        try:
            for index, row in arrived:
                record(index, row)
            mine = next(turns, None)
        except BaseException:
            gather(None)
            raise
        batches = gather(mine or [])
        if None in batches:
            raise ProcessFailed(f"Process {batches.index(None)} failed; its output says why.")
        if mine is None:
            return
        arrived = [row for batch in batches for row in batch]


def gather(value: Any) -> list[Any]:
    """Each process's `value`, which must fit in JSON. Every process must make this call."""
    text = json.dumps(value).encode()
    longest = int(np.max(multihost_utils.process_allgather(np.int32(len(text)))))
    padded = text.ljust(max(4096, 1 << longest.bit_length()))  # each new length compiles
    texts = multihost_utils.process_allgather(np.frombuffer(padded, np.uint8))
    return [json.loads(np.asarray(each).tobytes()) for each in texts]


def _spans_processes(devices: Sequence[Any]) -> bool:
    processes = {device.process_index for device in devices}
    if processes not in ({jax.process_index()}, set(range(jax.process_count()))):
        raise ValueError(
            "devices must be one or more of this process's, or some of every process's."
        )
    return len(processes) > 1
