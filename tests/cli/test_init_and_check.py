"""`stjax init` and `stjax check`."""

import errno
import re
from pathlib import Path

import pytest

from stjax.cli import main
from stjax.io import load_config, load_study
from tests.cli.studies import stjax_command, write_study
from tests.io.small_study import DEMAND, STATIONS, write


def test_the_starter_is_valid_as_written(tmp_path, capsys):
    assert main(["init", str(tmp_path / "new" / "s")]) == 0
    assert main(["check", str(tmp_path / "new" / "s" / "config.toml")]) == 0
    shown = capsys.readouterr().out
    assert "Starter study (synthetic data)" in shown and "Note" not in shown


def test_the_starter_s_suggestions_work_once_uncommented(tmp_path):
    main(["init", str(tmp_path)])
    config = tmp_path / "config.toml"
    config.write_text(re.sub(r"# (?=total|preferred|basis|\[budget)", "", config.read_text()))
    study = load_study(load_config(config))
    assert study.problem.demand.sum() == pytest.approx(5000) and study.allocation["budget"] == 8000


def test_init_replaces_nothing(tmp_path, capsys):
    (tmp_path / "stations.csv").write_text("mine")
    assert main(["init", str(tmp_path)]) == main(["init", str(tmp_path / "stations.csv")]) == 2
    assert "already has 'stations.csv'" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_init_on_a_full_disk_leaves_no_half_study(tmp_path, monkeypatch):
    real = Path.open

    def fill_up(path, *arguments, **options):
        if path.name == "stations.csv":
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", fill_up)
    assert main(["init", str(tmp_path)]) == 3
    assert not list(tmp_path.iterdir())


def test_check_shows_demand_against_capacity_and_memory(tmp_path, capsys):
    config = write(tmp_path, stations_csv=STATIONS.replace("North", "[/red]North\x1b"))
    assert main(["check", str(config), "--set", "types.older.reward=0.5"]) == 0
    shown = capsys.readouterr().out
    for fact in ("18,831 people", "8,000 people, 42.5% of demand", "at least 10,831", "GiB"):
        assert fact in shown
    assert "from 2027-03-01 to 2027-03-04" in shown and "'older' goes unserved" in shown
    assert "[/red]North" in shown and "\x1b" not in shown


def test_check_reports_a_fault_without_a_traceback(tmp_path, capsys):
    assert main(["check", str(write(tmp_path, demand_csv=DEMAND.replace("950", "-950")))]) == 2
    message = "Error: demand.csv, row 3, column 'older': '-950' is negative.\n"
    assert capsys.readouterr().err == message


def test_check_places_a_region_over_the_date_line(tmp_path, capsys):
    demand = "id,lon,lat,older,younger\na,179.8,-17,1,1\nb,-179.9,-17,1,1\n"
    stations = "id,lon,lat,capacity\ns,179.9,-17,5\n"
    assert main(["check", str(write(tmp_path, demand_csv=demand, stations_csv=stations))]) == 0
    assert "latitude -17.000, longitude 179.950" in capsys.readouterr().out


def test_check_lists_all_faults_at_once(tmp_path, capsys):
    files = {
        "demand_csv": DEMAND.replace("950", "x"),
        "stations_csv": STATIONS.replace(",500", ","),
    }
    assert main(["check", str(write(tmp_path, **files))]) == 2
    _, demand, stations = capsys.readouterr().err.splitlines()
    assert "demand.zero" in demand and "stations.incomplete" in stations


def test_check_warns_of_serving_all_in_float32_with_short_capacity(tmp_path):
    config = write_study(tmp_path)
    settings = "--set=reward=serve_all", "--set=solver.precision=float32"
    assert "can stall" in stjax_command("check", config, *settings).out
    assert "can stall" not in stjax_command("check", config, settings[0]).out
