"""Figures come out the same whether a worker or the command itself draws them."""

import sys
from unittest import mock

import numpy as np
import pytest

from stjax.report import figures
from stjax.report.scene import Scene
from stjax.report.worker import drawing, figure_worker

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
)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    figures.save_figures(SCENE, SCENE.pictures(), folder)
    return contents(folder)


@pytest.fixture
def worker():
    with pytest.MonkeyPatch.context() as patch:
        patch.delitem(sys.modules, "jax")  # as when a command starts
        with figure_worker() as started:
            patch.undo()
            yield started


@pytest.mark.parametrize("dies", [False, True])
def test_the_command_draws_only_if_its_worker_died(worker, expected, tmp_path, dies):
    if dies:
        worker.kill()
    with (
        mock.patch.object(figures, "save_figures", wraps=figures.save_figures) as drawn_here,
        drawing(SCENE, tmp_path / "figures"),
    ):
        pass
    assert drawn_here.called == dies
    assert len(expected) == 5
    assert contents(tmp_path / "figures") == expected


def test_a_figure_that_cannot_be_saved_is_an_error(worker, tmp_path):
    last = tmp_path / "figures" / SCENE.pictures()[-1].file
    with pytest.raises(IsADirectoryError), drawing(SCENE, last.parent):
        last.mkdir()  # the worker is still loading matplotlib


def test_the_worker_is_stopped_before_a_failed_command_cleans_up(worker, tmp_path):
    with pytest.raises(KeyboardInterrupt), drawing(SCENE, tmp_path / "figures"):
        raise KeyboardInterrupt
    assert worker.returncode
