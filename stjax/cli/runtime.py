"""Process-wide set-up for the commands: precision, cache, devices and other processes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import jax
import numpy as np
import platformdirs
from cyclopts import Parameter
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from stjax.io.errors import InputError

Tree = TypeVar("Tree")
_LOOPBACK = ("localhost", "127.0.0.1", "[::1]")


@Parameter(name="*", group="Devices", negative=())
@dataclass(frozen=True, kw_only=True)
class Hardware:
    """Where a command runs."""

    device: Literal["auto", "cpu", "gpu"] = "auto"
    """The kind of device; auto takes a GPU if JAX finds one."""
    shard: bool = False
    """Use every device of that kind on this machine, not just the first."""
    distributed: bool = False
    """Join the other tasks of a Slurm job and use all their devices."""
    coordinator: Annotated[str | None, Parameter(metavar="HOST:PORT")] = None
    """Without Slurm: the address at which process 0 listens."""
    processes: int | None = None
    """With --coordinator: how many processes take part."""
    process_id: int | None = None
    """With --coordinator: this one's number, from 0."""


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
            "processes": jax.process_count(),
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

    def part(self) -> None:
        """Leave the other processes, once all have come here. Local devices stay usable."""
        if jax.distributed.is_initialized():
            jax.distributed.shutdown()


@contextmanager
def start(hardware: Hardware, *, precision: str = "float64") -> Iterator[Runtime]:
    """Set JAX up for a command. Enter this before the first array is made."""
    jax.config.update("jax_enable_x64", precision == "float64")
    _use_compilation_cache()
    joined = _join_processes(hardware)
    try:
        devices = _find_devices(hardware.device)
        local = [device for device in devices if device.process_index == jax.process_index()]
        with jax.default_device(local[0]):
            yield Runtime(tuple(devices if hardware.shard or joined else local[:1]))
    finally:
        if joined:
            jax.distributed.shutdown()


def _use_compilation_cache() -> None:
    """Keep every compiled program, however small, so that a second run compiles none."""
    if not jax.config.jax_compilation_cache_dir:  # pyright: ignore[reportAttributeAccessIssue]
        folder = Path(platformdirs.user_cache_dir("stjax")) / "compiled"
        try:
            # Cached programs are executed, so nobody else may write them.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return  # a read-only home costs time, not the run
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)


def _join_processes(hardware: Hardware) -> bool:
    address, count, number = hardware.coordinator, hardware.processes, hardware.process_id
    if address is None and count is None and number is None:
        if not hardware.distributed:
            return False
        if "SLURM_STEP_NODELIST" not in os.environ:
            raise InputError(
                "--distributed found no Slurm step. Start the command with srun, "
                "or give --coordinator, --processes and --process-id."
            )
        options = {"cluster_detection_method": "slurm"}
    else:
        if address is None or count is None or number is None:
            raise InputError("--coordinator, --processes and --process-id go together.")
        host, _, port = address.rpartition(":")
        if not (host and port.isdecimal() and 0 < int(port) < 2**16):
            raise InputError(f"--coordinator must be HOST:PORT, not {address!r}.")
        if not 0 <= number < count:
            raise InputError(f"--process-id must be from 0 to --processes minus 1, not {number}.")
        options = {
            "coordinator_address": address,
            "num_processes": count,
            "process_id": number,
            "cluster_detection_method": "deactivate",
            # JAX would listen on every interface, which a run on one machine has no need of.
            "coordinator_bind_address": address if host in _LOOPBACK else None,
        }
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(**options)  # pyright: ignore[reportArgumentType]
    return True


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
