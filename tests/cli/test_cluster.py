"""What JAX is told under Slurm, with a stand-in for its distributed runtime."""

import os
from unittest import mock

import jax
import pytest

from stjax.cli import cluster, runtime
from stjax.cli.options import Hardware

STEP = {
    "SLURM_JOB_ID": "1",
    "SLURM_STEP_NODELIST": "localhost",
    "SLURM_NTASKS": "4",
    "SLURM_PROCID": "1",
    "SLURM_LOCALID": "1",
}
FOUR = {"SLURM_GPUS_ON_NODE": "4", "CUDA_VISIBLE_DEVICES": "0,1,2,3"}


@pytest.fixture
def stand_in(monkeypatch):
    """Records the calls that would change JAX's settings or open a connection."""
    calls = mock.Mock()
    monkeypatch.setattr(cluster, "jax", calls)
    return calls


@pytest.mark.parametrize(
    ("variables", "gpus"),
    [
        pytest.param({}, None, id="no GPU"),
        pytest.param(FOUR | {"SLURM_STEP_TASKS_PER_NODE": "4(x2)"}, [1], id="a task for each"),
        pytest.param(FOUR | {"SLURM_STEP_TASKS_PER_NODE": "2(x2)"}, [2, 3], id="a task for two"),
        pytest.param(
            FOUR | {"SLURM_STEP_TASKS_PER_NODE": "1(x4)", "SLURM_LOCALID": "0"},
            [0, 1, 2, 3],
            id="one task a node",
        ),
        pytest.param(
            FOUR | {"SLURM_STEP_TASKS_PER_NODE": "4(x2),2", "SLURM_NODEID": "2"},
            [2, 3],
            id="unequal nodes",
        ),
        pytest.param(
            {"SLURM_GPUS_PER_TASK": "1", "SLURM_GPUS_ON_NODE": "4", "CUDA_VISIBLE_DEVICES": "3"},
            [0],
            id="--gpus-per-task=1",
        ),
        pytest.param(
            {"SLURM_GPUS_PER_TASK": "2", "CUDA_VISIBLE_DEVICES": "0,1"},
            [0, 1],
            id="--gpus-per-task=2",
        ),
        pytest.param(
            FOUR | {"SLURM_GPUS_PER_TASK": "1", "SLURM_GPU_BIND": "none"},
            [1],
            id="--gpu-bind=none",
        ),
        pytest.param(FOUR | {"JAX_LOCAL_DEVICE_IDS": "3"}, None, id="the user's own choice"),
    ],
)
def test_a_slurm_task_takes_its_share_of_the_gpus(stand_in, variables, gpus):
    with mock.patch.dict(os.environ, STEP | variables, clear=True):
        assert cluster.join_processes(Hardware(distributed=True))
    stand_in.distributed.initialize.assert_called_once_with(
        cluster_detection_method="slurm", local_device_ids=gpus
    )


@pytest.mark.core
def test_sigterm_is_left_to_stop_the_process(stand_in):
    cluster.join_processes(Hardware(coordinator="localhost:7700", processes=2, process_id=0))
    *settings, connect = stand_in.mock_calls
    assert mock.call.config.update("jax_enable_preemption_service", False) in settings
    assert all(hasattr(jax.config, call.args[0]) for call in settings)
    assert connect.kwargs["coordinator_bind_address"] == "localhost:7700"


def test_processes_first_meet_before_any_reads_its_input(monkeypatch):
    exchange = mock.Mock()
    monkeypatch.setattr(runtime, "join_processes", lambda hardware: True)
    monkeypatch.setattr(runtime.multihost_utils, "process_allgather", exchange)
    with runtime.start(Hardware(distributed=True)):
        exchange.assert_called_once()
