"""`stjax sweep`: its table, and what becomes of it when things go wrong."""

import errno
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

import filelock
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stjax
from stjax.cli import main
from stjax.io import load_config, load_study, with_values
from stjax.study import checkpoint as sweep_files
from stjax.study.checkpoint import Checkpoint
from stjax.sweeps.points import list_points
from tests.oracles import primal_lp
from tests.release import STORED

STUDY = STORED / "sweep"
CONFIGS = Path(__file__).parents[2] / "configs"
POINTS = [{"reward": r, "capacity.scale": s} for r in (3, 6, 9) for s in (0.6, 1.1)]


def lp_welfare(point):
    return primal_lp(
        load_study(with_values(load_config(STUDY / "config.toml"), point)).problem
    ).welfare


@pytest.fixture(scope="module")
def optima():
    return [lp_welfare(point) for point in POINTS]


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Drawing is most of a small sweep's time, so a test that wants figures must undo this."""
    monkeypatch.setattr("stjax.study.sweeping._draw", lambda *_: None)
    return shutil.copytree(STUDY, tmp_path / "study")


@pytest.fixture
def paused(study):
    """The folder of a sweep that the first format's code wrote, killed within its fourth line."""
    return shutil.copytree(study / "format_1", study / "out")


def arguments(study, *more):
    return ["sweep", str(study / "config.toml"), "--out", str(study / "out"), *more]


def journal(study):
    return [json.loads(line)[1] for line in (study / "out/journal.jsonl").read_text().splitlines()]


def contents(folder):
    return {p.name: p.read_bytes() for p in folder.iterdir() if p.name != ".lock"}


def assert_whole(study, optima):
    assert sorted(row["point"] for row in journal(study)) == list(range(6))
    table = pd.read_csv(study / "out/sweep.csv")
    assert table[["reward", "capacity.scale"]].to_dict("records") == POINTS
    np.testing.assert_allclose(table["welfare"], optima, rtol=1e-6)
    return table


def launch(study, *more, prelude="", **environment):
    no_page = "from stjax.study import sweeping\nsweeping._draw = lambda *_: None"
    code = f"import os, sys\nfrom stjax.cli import main\n{no_page}\n{prelude}\nsys.exit(main())"
    environment |= {
        "JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir,
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    }
    command = [sys.executable, "-c", code, *arguments(study, *more)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, env=os.environ | environment, **pipes)


def finish(*processes):
    try:
        return [(process.communicate(timeout=600)[0], process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_a_sweep_writes_the_lp_optima_their_derivatives_and_figures(
    study, optima, capsys, monkeypatch
):
    monkeypatch.undo()
    assert main(arguments(study, "--set", "solver.tolerance=1e-9")) == 0
    table = assert_whole(study, optima)
    for key in POINTS[0]:
        nearby = [[lp_welfare(p | {key: p[key] + h}) for p in POINTS] for h in (-1e-5, 1e-5)]
        expected = np.diff(nearby, axis=0)[0] / 2e-5
        np.testing.assert_allclose(table[f"d_welfare/d_{key}"], expected, rtol=1e-4)
    assert "6 of 6 converged" in capsys.readouterr().out
    page = (study / "out/sweep.html").read_text("utf-8")
    for name in ("sweep", "derivatives", "by_type", "by_station"):
        assert (study / f"out/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (study / f"out/{name}.pdf").read_bytes().startswith(b"%PDF")
        assert f'href="{name}.tex"' in page and (study / f"out/{name}.tex").exists()
    assert all(f"<td>{welfare:,.0f}</td>" in page for welfare in optima if welfare > 1000)
    assert page.count("data:image/png") == 4
    assert load_config(study / "out/config.toml").solver.tolerance == 1e-9


def test_a_failed_point_marks_its_row_and_the_exit_code(study, optima, capsys):
    assert main(arguments(study, "--set", "sweep.values.capacity.scale=[-1, 1.1]")) == 1
    table = pd.read_csv(study / "out/sweep.csv")
    assert list(table["status"]) == ["invalid_input", "converged"] * 3
    assert table["message"][::2].str.contains("capacity.scale").all()
    np.testing.assert_allclose(table["welfare"][1::2], optima[1::2], rtol=1e-6)
    assert "3 of 6 converged" in capsys.readouterr().out


def test_a_checkpoint_of_the_first_format_resumes_wherever_it_is_moved(study, paused, optima):
    kept = (paused / "journal.jsonl").read_bytes().rpartition(b"\n")[0]
    assert main(arguments(study, "--set", "name=Renamed")) == 0
    assert_whole(study, optima)
    assert (paused / "journal.jsonl").read_bytes().startswith(kept)
    before = contents(paused)
    assert main(arguments(study)) == 0
    assert contents(paused) == before


def test_added_values_are_the_only_points_that_are_solved(study, paused, optima, capsys):
    """The first three rows are of the first format, which knew a point only by its number."""
    assert main(arguments(study)) == 0
    before, lines = pd.read_csv(paused / "sweep.csv"), len(journal(study))
    assert "An earlier release solved 3 of the points" in capsys.readouterr().out
    assert before["served[type=soon]"].isna().sum() == 3

    assert main(arguments(study, "--set", "sweep.values.reward=[1.5, 9, 3.0, 6]")) == 0
    table = pd.read_csv(paused / "sweep.csv")
    assert len(journal(study)) == lines + 2
    added = [lp_welfare({"reward": 1.5, "capacity.scale": scale}) for scale in (0.6, 1.1)]
    np.testing.assert_allclose(table["welfare"], added + optima[4:] + optima[:4], rtol=1e-6)
    assert load_config(paused / "config.toml").sweep.values["reward"] == [1.5, 9, 3, 6]

    assert main(arguments(study, "--set", "sweep.values.reward=[6]")) == 0
    assert main(arguments(study)) == 0  # values that were left out lose no row
    assert len(journal(study)) == lines + 2
    pd.testing.assert_frame_equal(pd.read_csv(paused / "sweep.csv"), before)


def test_files_and_words_are_values_and_a_changed_file_is_solved_again(study, optima, capsys):
    (study / "data").mkdir()
    people = pd.read_csv(study / "demand.csv")

    def sweep(factor):
        more = people.assign(routine=factor * people["routine"])
        more.to_csv(study / "data/more.csv", index=False)
        files = "'demand.file'=['demand.csv', 'data/more.csv', 'gone.csv']"
        assert (
            main(arguments(study, "--set", f"sweep.values={{{files}, reward=[6, 'serve_all']}}"))
            == 1
        )
        table = pd.read_csv(study / "out/sweep.csv")
        expected = lp_welfare({"demand.file": study / "data/more.csv", "reward": 6})
        assert table["welfare"][2] == pytest.approx(expected, rel=1e-6)
        return table

    table = sweep(2)
    assert list(table["demand.file"][::2]) == ["demand.csv", "data/more.csv", "gone.csv"]
    assert list(table["reward"][:2]) == ["6", "serve_all"] and "no such file" in table["message"][4]
    assert "d_welfare/d_demand.file" not in table
    assert table["d_welfare/d_reward"].notna().tolist() == [True, False] * 2 + [False] * 2
    assert "demand.file = gone.csv, reward = 6" in capsys.readouterr().out
    sweep(3)
    assert len(journal(study)) == 6 + 2


def test_only_its_own_outdated_files_are_removed(tmp_path):
    (tmp_path / "mine.png").touch()
    for names in (["a.png", "b.png"], ["b.png"]):
        with Checkpoint(tmp_path, POINTS).replacing_outputs() as publish:
            for name in names:
                publish(name, Path.touch)
        assert sorted(path.name for path in tmp_path.glob("*.png")) == [*names, "mine.png"]


def test_a_journal_cut_at_any_byte_keeps_its_whole_lines(tmp_path):
    rows = {
        0: {"status": "converged", "welfare": 0.1},
        1: {"status": "error", "message": 'é\n", ]'},
    }
    checkpoint, path = Checkpoint(tmp_path, POINTS), tmp_path / "journal.jsonl"
    for index, row in rows.items():
        checkpoint.record(index, row)
    whole = path.read_bytes()
    for length in range(len(whole) + 1):
        path.write_bytes(whole[:length])
        Checkpoint(tmp_path, POINTS).record(2, rows[0])
        kept = {index: rows[index] for index in range(whole[:length].count(b"\n"))}
        assert Checkpoint(tmp_path, POINTS).rows == kept | {2: rows[0]}


def test_a_damaged_line_is_solved_again(study, paused, optima, capsys):
    path = paused / "journal.jsonl"
    path.write_bytes(path.read_bytes().replace(b'"welfare": ', b'"welfare": 1', 1))
    assert main(arguments(study)) == 0
    np.testing.assert_allclose(pd.read_csv(paused / "sweep.csv")["welfare"], optima, rtol=1e-6)
    assert "damaged" in capsys.readouterr().out


def test_a_sweep_killed_at_several_moments_loses_and_repeats_no_row(study, optima):
    def kill_at(flush):
        prelude = (
            "import itertools\ncount = itertools.count(1)\n"
            f"os.fsync = lambda _: next(count) == {flush} and os.kill(os.getpid(), 9)"
        )
        [(output, code)] = finish(launch(study, prelude=prelude))
        assert code == -signal.SIGKILL, output

    kill_at(1)  # while the manifest is a draft
    assert not (study / "out/sweep.json").exists()
    kill_at(4)  # the manifest, the config and two rows
    first = journal(study)
    assert len(first) == 2
    kill_at(5)  # four rows, then the draft of the table
    assert not (study / "out/sweep.csv").exists()
    assert main(arguments(study)) == 0
    assert_whole(study, optima)
    assert journal(study)[:2] == first


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("types.soon.sensitivity=0.7", "types.soon.sensitivity was 0.6 and is now 0.7"),
        ("solver.tolerance=1e-3", "solver.tolerance was the default"),
        ("sweep.values.demand.scale=[1, 2]", "the order of sweep.values was"),
        ("sweep.values={'capacity.scale'=[0.6, 1.1], reward={start=3, stop=9, count=3}}", "order"),
    ],
)
def test_a_changed_config_is_refused(study, paused, capsys, setting, message):
    before = contents(paused)
    assert main(arguments(study, "--set", setting)) == 2
    assert message in capsys.readouterr().err
    assert contents(paused) == before


def test_a_changed_input_is_refused_unless_overwriting(study, paused, optima, capsys):
    demand = study / "demand.csv"
    demand.write_text(demand.read_text().replace("a1,", "first,"))
    assert main(arguments(study)) == 2
    assert "demand.csv has changed" in capsys.readouterr().err
    assert main(arguments(study, "--overwrite")) == 0
    assert "earlier run" not in capsys.readouterr().out
    assert_whole(study, optima)


def after_each_row(monkeypatch, action):
    record = Checkpoint.record
    monkeypatch.setattr(Checkpoint, "record", lambda *args: (record(*args), action()))


@pytest.mark.parametrize(
    "change", [Path.unlink, lambda p: p.write_text(p.read_text() + "z,1,1,1,1,1")]
)
def test_an_input_that_changes_meanwhile_stops_the_sweep(study, paused, optima, capsys, change):
    with pytest.MonkeyPatch.context() as patch:
        after_each_row(patch, lambda: change(study / "demand.csv"))
        assert main(arguments(study)) == 2
    assert "demand.csv" in capsys.readouterr().err
    assert list(pd.read_csv(paused / "sweep.csv")["status"]) == ["converged"] * 4
    shutil.copy(STUDY / "demand.csv", study)
    assert main(arguments(study)) == 0
    assert_whole(study, optima)


@pytest.mark.parametrize("room", range(4))  # three rows, then the table
def test_a_full_disk_is_reported_and_the_sweep_resumes(study, paused, optima, capsys, room):
    flushes = iter(range(room))

    def flush(_):
        if next(flushes, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweep_files.os, "fsync", flush)
        assert main(arguments(study)) == 3
    assert f"{paused}: cannot write: No space left" in capsys.readouterr().err
    assert main(arguments(study)) == 0
    assert_whole(study, optima)


@pytest.mark.parametrize(
    "error", [MemoryError(), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 8 GiB")]
)
def test_a_point_that_ran_out_of_memory_is_solved_on_resuming(study, paused, optima, error):
    with mock.patch("stjax.sweeps.decisions.solve", side_effect=error):
        assert main(arguments(study)) == 3
    assert [row["status"] for row in journal(study)] == ["converged"] * 3
    assert main(arguments(study)) == 0
    assert_whole(study, optima)


def test_an_interrupted_sweep_leaves_a_table_of_its_finished_points(study, paused, monkeypatch):
    after_each_row(monkeypatch, lambda: signal.default_int_handler(signal.SIGINT, None))
    assert main(arguments(study)) == 130
    assert len(pd.read_csv(paused / "sweep.csv")) == 4


def test_a_folder_in_use_or_of_a_newer_format_is_refused(study, paused, capsys):
    with filelock.FileLock(paused / ".lock"):
        assert main(arguments(study, "--overwrite")) == 2
    assert "Another stjax sweep" in capsys.readouterr().err
    manifest = paused / "sweep.json"
    manifest.write_text(manifest.read_text().replace('"format_version": 1', '"format_version": 2'))
    assert main(arguments(study)) == 2
    assert "Upgrade stjax" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["sweep.csv", "sweep.json"])
def test_someone_elses_files_are_never_touched(study, name):
    (study / "out").mkdir()
    (study / "out" / name).write_text("mine")
    assert main(arguments(study, "--overwrite")) == 2
    assert {p.name: p.read_text() for p in (study / "out").iterdir()} == {name: "mine"}


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("sweep=", "sweeps nothing"),
        ("sweep.values.rewad=[1, 2]", "nearest valid key is 'reward'"),
        ("sweep.values.reward=[1, nan]", "sweep.values.reward"),
        ("sweep.values.reward=5", "sweep.values.reward"),
        ("sweep.values.reward={start=0, stop=1, count=3, spacing='log'}", "above zero"),
        ("sweep.values.reward={start=0, stop=1, count=1000000}", "2,000,000 points"),
        ("sweep.mode=list", "equally many"),
        ("sweep.values.reward=[[1], [2]]", "a number, a word, a date"),
        ("sweep.values.solver.precision=['double']", "'float64' or 'float32'"),
        ("sweep.average_over=seed", "average_over must be one of the swept names"),
    ],
)
def test_a_mistake_in_the_sweep_section_is_named_before_anything_is_written(
    study, capsys, setting, message
):
    assert main(arguments(study, "--set", setting)) == 2
    assert message in capsys.readouterr().err
    assert not (study / "out").exists()


def launch_two(study, prelude="", **environment):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        flags = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", "2"]
    flags += ["--device", "cpu", "--process-id"]
    return finish(*(launch(study, *flags, n, prelude=prelude, **environment) for n in "01"))


def test_two_processes_of_two_devices_share_the_remaining_points(study, paused, optima):
    prelude = (
        "from stjax.sweeps import rows\nrow = rows.result_row\n"
        "rows.result_row = lambda p, t: row(p, t) | {'message': str(t['welfare'].device.id)}"
    )
    results = launch_two(study, prelude, JAX_NUM_CPU_DEVICES="2")
    assert [code for _, code in results] == [0, 0], results
    assert assert_whole(study, optima)["message"].nunique() == 3
    assert ["6 of 6 converged" in output for output, _ in results] == [True, False]


@pytest.mark.stress
def test_a_full_disk_in_the_writing_process_stops_the_other(study, paused):
    prelude = (
        "from stjax.study import checkpoint\nfrom stjax.sweeps.rows import RowSolver\n"
        "RowSolver._alone = lambda *_: {'status': 'converged'}\n"
        "def full(*_): raise OSError(28, 'No space left on device')\n"
        "checkpoint.Checkpoint.record = full"
    )
    (first, first_code), (second, second_code) = launch_two(study, prelude)
    assert (first_code, second_code) == (3, 2), (first, second)
    assert "Process 0 failed" in second


@pytest.mark.parametrize(
    ("shipped", "base", "own"),
    [
        ("hotelling_reward", "hotelling", {}),
        ("hotelling_waiting", "hotelling", {}),
        (
            "toronto_budget",
            "toronto",
            {
                "budget": None,
                "reward": "serve_all",
                "compare_policies": True,
                "demand.spacing": 0.4,
            },
        ),
    ],
)
def test_shipped_sweeps_vary_the_shipped_studies(shipped, base, own):
    config, study = (load_config(CONFIGS / f"{name}.toml") for name in (shipped, base))
    for point in list_points(config.sweep.axes(), config.sweep.mode):
        assert with_values(config, point).sweep == config.sweep
    assert with_values(config, own | {"sweep": None, "name": study.name}) == study


@pytest.mark.stress
def test_the_shipped_table_of_policies_is_that_of_five_runs(tmp_path):
    config, coarse = CONFIGS / "city_policies.toml", {"demand.spacing": 1.5}
    assert main(["sweep", str(config), "--out", str(tmp_path), "--set", "demand.spacing=1.5"]) == 0
    runs = [stjax.run(config, coarse | {"dataset.seed": seed}) for seed in range(5)]
    (_, means), table = (
        next(pd.read_csv(tmp_path / "means.csv").iterrows()),
        pd.concat(run.tables["policies"] for run in runs),
    )
    for policy, rows in table.groupby("policy"):
        for name in ("spatial_cost", "temporal_cost", "total_cost", "uncovered_share"):
            half = stats.t.ppf(0.975, 4) * stats.sem(rows[name])
            found = [means[f"{name}[policy={policy}]_{part}"] for part in ("low", "mean", "high")]
            np.testing.assert_allclose(found, rows[name].mean() + np.r_[-half, 0, half], atol=1e-3)
    assert (tmp_path / "by_policy.tex").read_text("utf-8").count(r"\pm") == 5 * 6


@pytest.mark.stress
def test_the_hotelling_reward_sweep_follows_the_closed_form(study):
    coarse = ["time.periods=50", "time.step=0.01", "demand.spacing=0.01"]
    coarse += ["stations.rows.0.capacity=0.03", "stations.rows.1.capacity=0.01"]
    flags = [part for setting in coarse for part in ("--set", setting)]
    config = str(CONFIGS / "hotelling_reward.toml")
    assert main(["sweep", config, "--out", str(study / "out"), *flags]) == 0
    table = pd.read_csv(study / "out/sweep.csv")
    coverage = np.minimum(table["reward"] * (3 / 13 + 1 / 11), 1)
    np.testing.assert_allclose(table["coverage"], coverage, atol=0.02)
    np.testing.assert_allclose(table["d_welfare/d_reward"], coverage, atol=0.02)
