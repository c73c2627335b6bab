"""Share a sweep's points among devices and `jax.distributed` processes."""

import json
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from stjax.analysis.sweep_points import Point
from stjax.analysis.sweep_rows import Row


class ProcessFailed(RuntimeError):
    """Another process of the sweep stopped."""


def spread(
    path: Sequence[tuple[int, Point]],
    walker: Callable[[Any], Callable[[Point], Row]],
    *,
    record: Callable[[int, Row], None],
    devices: Sequence[Any] | None,
) -> None:
    """Solve numbered points, and call `record` with each row, in every process, as it arrives.

    Each device walks its own stretch of the path, so that it keeps its warm starts. The devices
    advance a point at a time, and their processes then swap rows. If one process raises, all do.
    """
    if devices is None:
        solve = walker(None)
        for index, point in path:
            record(index, solve(point))
        return
    shared = _spans_processes(devices)
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    stretches = np.array_split(np.arange(len(path)), len(devices))
    mine = [
        (device, walker(device), stretch)
        for device, stretch in zip(devices, stretches, strict=True)
        if device.process_index == jax.process_index()
    ]

    def advance(device: Any, solve: Callable[[Point], Row], place: int) -> tuple[int, Row]:
        index, point = path[place]
        with jax.default_device(device), jax.enable_x64(x64):  # a thread inherits neither
            return index, solve(point)

    def swap(rows: list[tuple[int, Row]] | None) -> list[tuple[int, Row]]:
        """Everyone's rows. None tells the others that this process has failed."""
        batches = gather(rows) if shared else [rows]
        if rows is not None and None in batches:
            raise ProcessFailed(f"Process {batches.index(None)} failed; its output says why.")
        return [row for batch in batches for row in batch or ()]

    rows = []
    with ThreadPoolExecutor(len(mine)) as pool:
        for turn in range(len(stretches[0]) + 1):  # the last turn only records
            try:
                for index, row in rows:
                    record(index, row)
                jobs = [pool.submit(advance, d, s, at[turn]) for d, s, at in mine if turn < len(at)]
                rows = [job.result() for job in jobs]
            except BaseException:
                swap(None)
                raise
            rows = swap(rows)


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
