"""Process-wide set-up for the commands: precision, cache, devices and other processes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from stjax.cli.cache import compilation_cache
from stjax.cli.cluster import join_processes
from stjax.cli.options import Hardware
from stjax.io import InputError

Tree = TypeVar("Tree")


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

    @property
    def description(self) -> dict[str, str | int]:
        """What a summary records about the hardware."""
        return {
            "device": self.devices[0].platform,
            "device_kind": self.devices[0].device_kind,
            "devices": len(self.devices),
            "processes": len({device.process_index for device in self.devices}),
        }

    @contextmanager
    def together(self) -> Iterator[None]:
        """A block that fails in every process if it fails in one, so that none is left waiting."""
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        failed = np.array([failure is not None])
        if jax.process_count() > 1:
            failed = np.asarray(multihost_utils.process_allgather(failed))
        if failure is not None:
            raise failure
        if failed.any():
            raise InputError(f"Process {int(failed.argmax())} failed; its output says why.")

    def gather(self, tree: Tree) -> Tree:
        """`tree` with every array whole in this process. All processes must call this."""

        def local(leaf: Any) -> Any:
            if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
                return jax.device_put(multihost_utils.process_allgather(leaf, tiled=True))
            return leaf

        return jax.tree.map(local, tree)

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
def start(hardware: Hardware, *, precision: str = "float64") -> Iterator[Runtime]:
    """Set JAX up for a command. Enter this before the first array is made."""
    jax.config.update("jax_enable_x64", precision == "float64")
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
