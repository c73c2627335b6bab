"""Figures come out the same whether a worker or the command itself draws them."""

import numpy as np
import pytest

from stjax.report import figures
from stjax.report.scene import Scene
from stjax.report.workers import FigureWorkers

SCENE = Scene(
    synthetic=True,
    mass_unit="people",
    cost_unit="km",
    period_unit="day",
    time_label="Time (days)",
    edges=np.arange(3.0),
    type_ids=("all",),
    type_names=("All",),
    station_ids=("a", "b"),
    station_labels=("1. A", "2. B"),
    basemap=None,
    station_of_point=np.zeros((1, 1), int),
    demand=np.array([6.0]),
    unserved=np.zeros(1),
    schedule=np.array([[[3.0, 1.0]], [[0.0, 2.0]]]),
    capacity=np.full((2, 2), 3.0),
    value=np.eye(2),
    value_by_station=np.ones(2),
    value_by_period=np.ones(2),
    policy_names=(),
    policy_costs=np.zeros((0, 2)),
    policy_unserved=np.zeros((0, 1)),
)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    figures.save_figures(SCENE, SCENE.pictures(), folder)
    return contents(folder)


def test_the_command_draws_only_the_share_of_a_worker_that_died(expected, tmp_path, monkeypatch):
    drawn_here, save = [], figures.save_figures
    monkeypatch.setattr(
        figures, "save_figures", lambda *job: (drawn_here.extend(job[1]), save(*job))
    )
    with FigureWorkers(2) as workers:
        processes = list(workers._processes)
        processes[0].kill()
        with workers.drawing(SCENE, tmp_path / "figures"):
            pass
    assert [picture.kind for picture in drawn_here] == ["overview"]
    assert len(expected) == 4
    assert contents(tmp_path / "figures") == expected
    assert processes[1].returncode == 0


def test_no_worker_outlives_a_failed_command():
    with pytest.raises(KeyboardInterrupt), FigureWorkers(1) as workers:
        [process] = workers._processes
        raise KeyboardInterrupt
    assert process.returncode is not None
