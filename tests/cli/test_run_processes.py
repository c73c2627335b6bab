"""What can only be seen from fresh processes: the compilation cache and several devices."""

import ipaddress
import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from stjax.io import load_result
from tests.cli.studies import write_study


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    write_study(folder)
    return folder


def launch(home, *arguments, **variables):
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("JAX_", "XLA_")) and not name.lower().endswith("_proxy")
    }
    settings = {
        "XDG_CACHE_HOME": str(home / "cache"),
        "JAX_PLATFORMS": "cpu",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    }
    return subprocess.Popen(
        [sys.executable, "-m", "stjax.cli", "run", "config.toml", *map(str, arguments)],
        cwd=home,
        env=inherited | settings | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(*processes, codes=None):
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == (codes or [0] * len(processes)), outputs
    return outputs


def pair(home, *outs):
    """Two processes of two devices each. Gloo listens at the address of the host's name."""
    try:
        local = ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback
    except OSError:
        local = True
    if not local:
        pytest.skip("this host's name is not a loopback address, so gloo would open a public port")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    common = ("--coordinator", address, "--processes", 2, "--set", "compare_policies=false")
    return [
        launch(home, "--out", out, "--process-id", number, *common, JAX_NUM_CPU_DEVICES="2")
        for number, out in enumerate(outs)
    ]


@pytest.fixture(scope="module")
def single(home):
    (log,) = finish(launch(home, "--out", "single", JAX_LOG_COMPILES="1"))
    return log, load_result(home / "single")


def assert_same_plan(result, expected):
    assert result.summary["shape"]["points"] % result.summary["devices"]
    assert result.summary["welfare"] == pytest.approx(expected.summary["welfare"], rel=1e-6)
    assert result.summary["bookings"]["booked"] == expected.summary["bookings"]["booked"]
    np.testing.assert_allclose(result.arrays["schedule"], expected.arrays["schedule"], atol=0.01)


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is a Linux convention")
def test_a_second_run_compiles_nothing(home, single):
    (log,) = finish(launch(home, "--out", "second", JAX_LOG_COMPILES="1"))
    needed, found = "Finished XLA compilation", "compilation cache hit"
    assert single[0].count(needed) > single[0].count(found)
    assert log.count(needed) == log.count(found) > 0
    assert (home / "cache" / "stjax" / "compiled").stat().st_mode & 0o077 == 0


def test_sharding_over_local_devices(home, single):
    arguments = ("--out", "sharded", "--shard", "--set", "compare_policies=false")
    finish(launch(home, *arguments, JAX_NUM_CPU_DEVICES="4"))
    result = load_result(home / "sharded")
    assert (result.summary["devices"], result.summary["processes"]) == (4, 1)
    assert_same_plan(result, single[1])


def test_two_processes_give_the_same_plan_and_only_the_first_writes(home, single):
    logs = finish(*pair(home, "zero", "one"))
    result = load_result(home / "zero")
    assert (result.summary["devices"], result.summary["processes"]) == (4, 2)
    assert_same_plan(result, single[1])
    assert not (home / "one").exists()
    assert ["Welfare" in log for log in logs] == [True, False]


def test_a_mistake_in_one_process_stops_both(home, single):
    logs = finish(*pair(home, "single", "single"), codes=[2, 2])
    assert "--overwrite" in logs[0]
    assert "Process 0 failed" in logs[1]
    assert "Traceback" not in "".join(logs)
