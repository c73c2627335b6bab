"""The release's exit codes for an interruption, and for a sweep with a failed point."""

from unittest import mock

import pandas as pd
import pytest

from stjax.cli import main
from tests.release import STORED

SWEEP = str(STORED / "sweep" / "config.toml")


@pytest.mark.parametrize("command", ["run", "sweep"])
def test_an_interruption_is_exit_code_130(command, tmp_path):
    with mock.patch("tomllib.loads", side_effect=KeyboardInterrupt):
        try:
            code = main([command, SWEEP, "--out", str(tmp_path / "out")])
        except SystemExit as stop:
            code = stop.code
    assert code == 130
    assert not list(tmp_path.iterdir())


def test_a_sweep_with_failed_points_is_exit_code_1_and_keeps_their_rows(tmp_path):
    assert main(["sweep", SWEEP, "--out", str(tmp_path / "o"), "--set", "solver.max_steps=1"]) == 1
    table = pd.read_csv(tmp_path / "o" / "sweep.csv")
    assert len(table) == 6
    assert "max_steps" in set(table["status"])
