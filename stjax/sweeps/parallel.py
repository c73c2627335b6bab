"""Share a sweep's points among threads, devices and `jax.distributed` processes.

The points lie along one path on which each is next to the one before. The path is cut into
segments, and each segment is solved in order so that it keeps its warm starts.
"""

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import psutil

from stjax.runtime.memory import memory_needed
from stjax.sweeps.cases import BATCH, Case
from stjax.sweeps.points import Mode, Point, SweptValues, list_points, solving_order
from stjax.sweeps.processes import exchange_rows, spans_processes
from stjax.sweeps.rows import Job, RowSolver
from stjax.sweeps.table import Row

Path: TypeAlias = Sequence[tuple[int, Point]]
Rows: TypeAlias = Generator[tuple[int, Row], None, None]

_SHORTEST_SEGMENT = 8  # points, since each segment begins with two or three cold starts
_FEWEST_FOR_BATCHES = 300  # points, which repay the longer compilation of a batch
_MOST_THREADS = 8  # more would only wait for Python's interpreter lock


class _Segment(NamedTuple):
    solver: RowSolver
    points: Iterator[tuple[int, Point]]


def solve_points(
    build: Callable[[Point], Case],
    axes: SweptValues,
    mode: Mode,
    *,
    derivatives: bool,
    record: Callable[[int, Row], None],
    devices: Sequence[Any] | None = None,
    skip: Collection[int] = (),
) -> None:
    """Solve the points whose numbers are not in `skip`, and call `record` with each row.

    Every process records every row as it arrives. If one process raises an error, all do.
    """
    points = list_points(axes, mode)
    path = [(index, points[index]) for index in solving_order(axes, mode) if index not in skip]
    batches = len(path) >= _FEWEST_FOR_BATCHES
    moving = axes if derivatives else {}
    new_solver = functools.partial(RowSolver, build, moving, batches=batches)
    shared = devices is not None and spans_processes(devices)
    if devices is None:
        rows, local = _on_default_device(path, new_solver), []
    else:
        parts = zip(devices, _split(path, len(devices)), strict=True)
        here = jax.process_index()
        local = [_Segment(new_solver(d), part) for d, part in parts if d.process_index == here]
        rows = _solve_segments(local, threads=len(local))
    with contextlib.closing(rows):
        if devices is not None and shared:
            rounds = range(math.ceil(len(path) / len(devices)))
            exchange_rows((list(itertools.islice(rows, len(local))) for _ in rounds), record)
        else:
            for index, row in rows:
                record(index, row)


def _on_default_device(path: Path, new_solver: Callable[..., RowSolver]) -> Rows:
    """One solve seldom fills a processor, so on a CPU several segments run side by side."""
    first, remaining = new_solver(), iter(path)
    # The first job goes alone: it compiles for all, and shows how large the problems are.
    yield from _solve_segments([_Segment(first, remaining)], threads=1, once=True)
    threads = max(1, _threads_for(first.last_case))
    # Segments differ in difficulty. With two for each thread, none is left idle for long.
    shortest = 2 * BATCH if first.batches else _SHORTEST_SEGMENT
    count = max(1, min(1 if threads == 1 else 2 * threads, len(path) // shortest))
    solvers = [first, *(new_solver(batches=first.batches) for _ in range(count - 1))]
    yield from _solve_segments(list(map(_Segment, solvers, _split([*remaining], count))), threads)


def _threads_for(case: Case | None) -> int:
    """How many solves like this one the cores and the free memory allow at once."""
    if case is None or any(device.platform != "cpu" for device in case.problem.demand.devices()):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    each = memory_needed(case.decision.workload(case.problem))
    return min(cores or 1, psutil.virtual_memory().available // (2 * each), _MOST_THREADS)


def _split(path: Path, count: int) -> list[Iterator[tuple[int, Point]]]:
    return [map(path.__getitem__, part) for part in np.array_split(range(len(path)), count)]


def _solve_segments(segments: Sequence[_Segment], threads: int, *, once: bool = False) -> Rows:
    """Yield rows as they finish, to the end of each segment or, with `once`, of its first job.

    Builders run in the calling thread, so they need no locks.
    """
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    default = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    running: dict[Future[list[tuple[int, Row]]], _Segment] = {}

    def in_thread(device: Any, job: Job) -> list[tuple[int, Row]]:
        with jax.default_device(device or default), jax.enable_x64(x64):  # threads inherit neither
            return job()

    def stop_running() -> None:
        for segment in running.values():
            segment.solver.stopped.set()

    with ThreadPoolExecutor(threads) as pool, contextlib.ExitStack() as on_exit:
        on_exit.callback(stop_running)  # or the pool would wait for whole searches

        def submit_next(segment: _Segment) -> None:
            solver, points = segment
            if job := solver.prepare(points):
                running[pool.submit(in_thread, solver.device, job)] = segment

        for segment in segments:
            submit_next(segment)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                segment = running.pop(future)
                yield from future.result()
                if not once:
                    submit_next(segment)
