"""Pass rows, arrays and failures between `jax.distributed` processes."""

import contextlib
import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from stjax.sweeps.table import Row

Tree = TypeVar("Tree")


class ProcessFailed(RuntimeError):
    """Another process stopped."""


def spans_processes(devices: Sequence[Any]) -> bool:
    """Whether the devices belong to several processes, which must then be all of them."""
    processes = {device.process_index for device in devices}
    if processes not in ({jax.process_index()}, set(range(jax.process_count()))):
        raise ValueError(
            "devices must be one or more of this process's, or some of every process's."
        )
    return len(processes) > 1


@contextlib.contextmanager
def together(shared: bool) -> Iterator[None]:
    """If `shared`, a block that fails in all processes if it fails in one, so that none waits."""
    try:
        yield
    except Exception:
        if shared:
            gather(True)
        raise
    if shared and True in (failed := gather(False)):
        raise ProcessFailed(f"Process {failed.index(True)} failed; its output says why.")


def whole(tree: Tree) -> Tree:
    """`tree` with every array whole in this process. Every process must make this call."""

    def local(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            return jax.device_put(multihost_utils.process_allgather(leaf, tiled=True))
        return leaf

    return jax.tree.map(local, tree)


def exchange_rows(
    rounds: Iterator[list[tuple[int, Row]]], record: Callable[[int, Row], None]
) -> None:
    """After each round, record the rows of every process. One that fails sends None instead."""
    arrived: list[tuple[int, Row]] = []
    while True:
        try:
            for index, row in arrived:
                record(index, row)
            mine = next(rounds, None)
        except BaseException:
            gather(None)
            raise
        by_process = gather(mine or [])
        if None in by_process:
            raise ProcessFailed(f"Process {by_process.index(None)} failed; its output says why.")
        if mine is None:
            return
        arrived = [row for rows in by_process for row in rows]


def gather(value: Any) -> list[Any]:
    """Each process's `value`, which must fit in JSON. Every process must make this call."""
    text = json.dumps(value).encode()
    longest = int(np.max(multihost_utils.process_allgather(np.int32(len(text)))))
    padded = text.ljust(max(4096, 1 << longest.bit_length()))  # each new length compiles
    texts = multihost_utils.process_allgather(np.frombuffer(padded, np.uint8))
    return [json.loads(np.asarray(each).tobytes()) for each in texts]
