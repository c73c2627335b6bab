"""Process-wide set-up for the commands: cache, devices and other processes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from stjax.cli.cache import compilation_cache
from stjax.cli.cluster import join_processes
from stjax.cli.options import Hardware
from stjax.io import InputError


@dataclass(frozen=True)
class Runtime:
    """The devices a command uses, over all of its processes."""

    devices: tuple[jax.Device, ...]  # pyright: ignore[reportInvalidTypeForm]

    @property
    def mesh(self) -> Mesh | None:
        """A mesh over the devices, or None for a single one."""
        return Mesh(np.array(self.devices), ("points",)) if len(self.devices) > 1 else None

    @property
    def writes(self) -> bool:
        """Whether this process is the one that prints and writes results."""
        return jax.process_index() == 0

    def alone(self) -> "Runtime":
        """Leave the other processes, and go on with one device. A single process keeps all."""
        if jax.process_count() == 1:
            return self
        own = next(d for d in self.devices if d.process_index == jax.process_index())
        self.part()
        return Runtime((own,))

    def part(self) -> None:
        """Leave the other processes, once all have come here. Local devices stay usable."""
        if jax.distributed.is_initialized():
            jax.distributed.shutdown()


@contextmanager
def start(hardware: Hardware) -> Iterator[Runtime]:
    """Set JAX up for a command. Enter this before the first array is made."""
    with compilation_cache():
        joined = join_processes(hardware)
        try:
            devices = _find_devices(hardware.device)
            local = [device for device in devices if device.process_index == jax.process_index()]
            if joined:
                # CPU processes connect at their first exchange, and wait only 30 s for each other.
                # Later exchanges wait far longer, so the first comes before any reads its input.
                multihost_utils.process_allgather(np.array([False]))
            with jax.default_device(local[0]):
                yield Runtime(tuple(devices if hardware.shard or joined else local[:1]))
        finally:
            if joined:
                jax.distributed.shutdown()


def _find_devices(kind: str) -> list[jax.Device]:  # pyright: ignore[reportInvalidTypeForm]
    try:
        return jax.devices(None if kind == "auto" else kind)
    except RuntimeError as error:
        if kind != "gpu":
            raise InputError(f"--device {kind}: {error}") from None
        raise InputError(
            "--device gpu: JAX finds no GPU. Check the driver and install stjax with its "
            "cuda12 or cuda13 extra, or use --device cpu."
        ) from None
