"""What can only be seen from fresh processes: the compilation cache and several devices."""

import ipaddress
import os
import socket
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from stjax.io import load_result
from tests.cli.studies import write_study
from tests.release import STORED

# Figures and policies are tested in this process, and would double the time of each run here.
COMMAND = """
import sys
from stjax.cli import main
from stjax.report.scene import Scene
Scene.pictures = lambda scene: []
sys.exit(main(["run", "config.toml", "--set", "compare_policies=false", *sys.argv[1:]]))
"""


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
        [sys.executable, "-c", COMMAND, *map(str, arguments)],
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


def pair(home, *outs, flags=()):
    """Two processes of two devices each. Gloo listens at the address of the host's name."""
    try:
        local = ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback
    except OSError:
        local = True
    if not local:
        pytest.skip("this host's name is not a loopback address, so gloo would open a public port")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    common = ("--coordinator", address, "--processes", 2, *flags)
    return [
        launch(home, "--out", out, "--process-id", number, *common, JAX_NUM_CPU_DEVICES="2")
        for number, out in enumerate(outs)
    ]


def sharded_run(home, out):
    variables = {"JAX_NUM_CPU_DEVICES": "4", "JAX_LOG_COMPILES": "1"}
    return finish(launch(home, "--out", out, "--shard", **variables))[0]


@pytest.fixture(scope="module")
def first_log(home):
    return sharded_run(home, "first")


def assert_same_plan_as_on_one_device(result):
    expected = load_result(STORED / "result")
    assert expected.summary["devices"] == 1
    assert result.summary["shape"]["points"] % result.summary["devices"]
    assert result.summary["welfare"] == pytest.approx(expected.summary["welfare"], rel=1e-6)
    assert result.summary["bookings"]["booked"] == expected.summary["bookings"]["booked"]
    np.testing.assert_allclose(result.arrays["schedule"], expected.arrays["schedule"], atol=0.01)


@pytest.mark.usefixtures("first_log")
def test_sharding_over_local_devices(home):
    result = load_result(home / "first")
    assert (result.summary["devices"], result.summary["processes"]) == (4, 1)
    assert_same_plan_as_on_one_device(result)


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is a Linux convention")
def test_a_second_run_compiles_nothing(home, first_log):
    log = sharded_run(home, "second")
    needed, found = "Finished XLA compilation", "compilation cache hit"
    assert first_log.count(needed) > first_log.count(found)
    assert log.count(needed) == log.count(found) > 0
    assert (home / "cache" / "stjax" / "compiled").stat().st_mode & 0o077 == 0


def test_two_processes_give_the_same_plan_and_only_the_first_writes(home):
    logs = finish(*pair(home, "zero", "one"))
    result = load_result(home / "zero")
    assert (result.summary["devices"], result.summary["processes"]) == (4, 2)
    assert_same_plan_as_on_one_device(result)
    assert not (home / "one").exists()
    assert ["Welfare" in log for log in logs] == [True, False]


def test_a_mistake_in_one_process_stops_both(home):
    logs = finish(*pair(home, "config.toml", "config.toml"), codes=[2, 2])
    assert "is a file" in logs[0]
    assert "Process 0 failed" in logs[1]
    assert "Traceback" not in "".join(logs)


@pytest.mark.stress
@pytest.mark.parametrize(
    ("section", "settings"),
    [
        ("scenarios", "scenarios={draws=5, spread=0.5, correlation_length=1, fresh_draws=6}"),
        ("siting", "siting.count=2"),
    ],
)
def test_two_processes_decide_as_one_does(home, section, settings):
    flags = ["--set", settings, *(["--set", "budget.total=3"] if section == "scenarios" else [])]
    finish(launch(home, "--out", f"{section}-alone", *flags))
    finish(*pair(home, section, f"{section}-unused", flags=flags))
    alone, shared = (load_result(home / name) for name in (f"{section}-alone", section))
    assert shared.summary["devices"] == (4 if section == "scenarios" else 1)
    assert not (home / f"{section}-unused").exists()
    table = "scenarios" if section == "scenarios" else "candidates"
    pd.testing.assert_frame_equal(shared.tables[table], alone.tables[table], atol=0.5)
    if fresh := alone.summary[section].get("fresh"):
        assert shared.summary[section]["fresh"]["welfare"] == pytest.approx(
            fresh["welfare"], abs=0.5
        )
