"""Joining the other processes of a command, through Slurm or at a given address."""

import os
import re
from collections.abc import Mapping
from typing import Any

import jax

from stjax.cli.options import Hardware
from stjax.io import InputError

_LOOPBACK = ("localhost", "127.0.0.1", "[::1]")
_SLURM_STEP = (
    "SLURM_JOB_ID",
    "SLURM_STEP_NODELIST",
    "SLURM_NTASKS",
    "SLURM_PROCID",
    "SLURM_LOCALID",
)


def join_processes(hardware: Hardware) -> bool:
    """Connect to the other processes if `hardware` names any, and say whether it did."""
    if (hardware.coordinator, hardware.processes, hardware.process_id) != (None, None, None):
        options = _given_cluster(hardware)
    elif hardware.distributed:
        options = _slurm_cluster(os.environ)
    else:
        return False
    if hardware.device == "cpu":  # or JAX would use a GPU for the processes' messages
        jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    # The preemption service catches SIGTERM, and scancel or a time limit would not stop the run.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(**options)
    return True


def _given_cluster(hardware: Hardware) -> dict[str, Any]:
    address, count, number = hardware.coordinator, hardware.processes, hardware.process_id
    if address is None or count is None or number is None:
        raise InputError("--coordinator, --processes and --process-id go together.")
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"--coordinator must be HOST:PORT, not {address!r}.")
    if not 0 <= number < count:
        raise InputError(f"--process-id must be from 0 to --processes minus 1, not {number}.")
    return {
        "coordinator_address": address,
        "num_processes": count,
        "process_id": number,
        "cluster_detection_method": "deactivate",
        # JAX would listen on every interface, which a run on one machine has no need of.
        "coordinator_bind_address": address if host in _LOOPBACK else None,
    }


def _slurm_cluster(environment: Mapping[str, str]) -> dict[str, Any]:
    if not all(name in environment for name in _SLURM_STEP):
        raise InputError(
            "--distributed found no Slurm step. Start the command with srun, "
            "or give --coordinator, --processes and --process-id."
        )
    return {"cluster_detection_method": "slurm", "local_device_ids": _slurm_gpus(environment)}


def _slurm_gpus(environment: Mapping[str, str]) -> list[int] | None:
    """The GPUs of this task, numbered among those that it sees. None leaves the choice to JAX.

    JAX takes the one GPU numbered SLURM_LOCALID. That GPU does not exist if Slurm shows each task
    only its own, and the others stay idle if a node has more GPUs than tasks.
    """
    on_node = int(environment.get("SLURM_GPUS_ON_NODE", 0))
    listed = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    visible = len(listed.split(",")) if listed else on_node
    if not visible or environment.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    bindings = f"{environment.get('SLURM_GPU_BIND')} {environment.get('SLURM_TRES_BIND')}"
    per_task = "SLURM_GPUS_PER_TASK" in environment or re.search("per_task|single", bindings)
    if (per_task and "none" not in bindings) or visible < on_node:
        return list(range(visible))
    task = int(environment["SLURM_LOCALID"])
    tasks = _tasks_on_this_node(environment) or visible
    share = max(1, visible // tasks)  # equal shares, since JAX expects them of its processes
    return [(task * share + offset) % visible for offset in range(share)]


def _tasks_on_this_node(environment: Mapping[str, str]) -> int | None:
    """Slurm writes "2(x3),1" for three nodes of two tasks followed by a node of one."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    node = int(environment.get("SLURM_NODEID", 0))
    return counts[node] if node < len(counts) else None
