"""What the plots draw, read back from their artists and compared with a plan worked out by hand."""

import datetime
import subprocess
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.dates import date2num
from matplotlib.figure import Figure

import stjax
from stjax import plot
from stjax.plot.solution import _grid_spacing
from stjax.plot.style import UNSERVED, type_colours

# At station 0 the urgent unit and one routine unit go first, and two routine units wait.
LINE = stjax.Distance([0.0, 2.0], [0.0, 2.0])
PROBLEM = stjax.Problem([[1, 3], [1, 0]], [[2, 3], [3, 3]], LINE, [[0, 3], [0, 1]], 5)


@pytest.fixture(scope="module")
def solution():
    return stjax.solve(PROBLEM)


@pytest.fixture
def ax():
    return Figure().subplots()


def colours_along_the_line(ax):
    """The colours of the image at the two points, as #rrggbbaa."""
    row = np.asarray(ax.images[0].get_array())[0] / 255
    return [to_hex(row[k * len(row) // 4], keep_alpha=True) for k in (1, 3)]


def test_cells_have_the_colour_of_their_station(solution, ax):
    assert plot.cells(solution, 0, ax=ax) is ax
    stations = [to_hex(colour, keep_alpha=True) for colour in ax.collections[0].get_facecolor()]
    assert colours_along_the_line(ax) == stations
    assert [text.get_text() for text in ax.texts] == ["0", "1"]


def test_unserved_points_are_grey_and_empty_ones_blank(ax):
    too_late = PROBLEM.replace(temporal_cost=[[0, 3], [6, 7]])
    plot.cells(stjax.solve(too_late), 1, ax=ax)
    assert colours_along_the_line(ax) == [f"{UNSERVED}ff", "#00000000"]


def test_a_cost_matrix_is_mapped_at_the_given_coordinates(ax):
    solution = stjax.solve(PROBLEM.replace(spatial_cost=[[0, 2], [2, 0]]))
    with pytest.raises(ValueError, match="Pass points and stations"):
        plot.cells(solution, ax=ax)
    points, stations = [[0, 0], [3, 1]], [[1, 1], [2, 2]]
    plot.cells(solution, points=points, stations=stations, ax=ax)
    assert [dots.get_offsets().tolist() for dots in ax.collections] == [points, stations]


def test_only_a_full_even_grid_is_filled():
    grid = np.asarray(stjax.build.box([0, 0], [4, 3], [8, 3]).points)
    assert _grid_spacing(grid) == pytest.approx(1)
    assert [_grid_spacing(other) for other in (grid[1:], grid**2, grid[:1])] == [None] * 3


@pytest.mark.parametrize(
    ("station", "urgent", "capacity"), [(None, 2, [5, 6]), (0, 1, [2, 3]), (1, 1, [3, 3])]
)
def test_the_schedule_stacks_types_under_the_capacity(solution, ax, station, urgent, capacity):
    plot.schedule(solution, station, ax=ax)
    assert to_hex(ax.collections[0].get_facecolor()[0]) == type_colours(2)[0]
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(urgent, abs=1e-4)
    assert list(ax.lines[0].get_ydata()[:2]) == capacity


def test_prices_leave_out_closed_periods_and_take_dates(ax):
    days = [datetime.date(2027, 3, day) for day in (1, 2, 4)]
    solution = stjax.solve(PROBLEM.replace(capacity=[[2, 3], [3, 0]]))
    plot.prices(solution, edges=days, names=["_a", "$5 $6"], ax=ax)
    drawn = [patch.get_data() for patch in ax.patches]
    np.testing.assert_allclose([each.values for each in drawn], [[1, 0], [0, np.nan]], atol=1e-3)
    np.testing.assert_allclose(drawn[0].edges, date2num(days))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [" _a", r"\$5 \$6"]


def test_the_prices_of_many_stations_are_a_heat_map(solution, ax, monkeypatch):
    monkeypatch.setattr("stjax.plot.solution._MOST_LINES", 1)
    plot.prices(solution, ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_array(), [[1, 0], [0, 0]], atol=1e-3)


def test_convergence_ends_at_the_certificate(solution, ax):
    smoothing, gap = plot.convergence(solution, ax=ax).lines
    assert smoothing.get_ydata()[0] > smoothing.get_ydata()[-1]
    assert (np.diff(gap.get_xdata()) > 0).all()
    assert gap.get_xdata()[-1] == solution.steps
    assert gap.get_ydata()[-1] == pytest.approx(float(solution.gap), rel=1e-3)


def test_convergence_draws_a_solve_that_failed(ax):
    failed = stjax.solve(PROBLEM, max_steps=3, throw=False)
    assert not failed.converged
    assert plot.convergence(failed, ax=ax).lines[0].get_xdata()[-1] == 3


def test_without_axes_a_figure_is_opened(solution):
    figure = plot.schedule(solution).figure
    assert plt.fignum_exists(figure.number)
    plt.close(figure)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (plot.cells, {"type": 2}, "type must be from 0 to 1, not 2"),
        (plot.cells, {"points": np.zeros((2, 3))}, r"one or two finite .* \(2, 3\)"),
        (plot.cells, {"stations": [0, np.nan]}, "Pass stations as 2 rows"),
        (plot.schedule, {"station": -1}, "station must be from 0 to 1"),
        (plot.schedule, {"names": ["one"]}, "names must have 2 entries"),
        (plot.prices, {"edges": [0, 1]}, "edges must be 3 increasing times"),
        (plot.prices, {"edges": [0, 2, 1]}, "edges must be 3 increasing times"),
    ],
)
def test_mistakes_are_named_before_a_figure_opens(solution, function, options, message):
    before = plt.get_fignums()
    with pytest.raises(ValueError, match=message):
        function(solution, **options)
    assert plt.get_fignums() == before


def test_only_a_single_solution_is_taken(solution):
    with pytest.raises(TypeError, match="not Problem"):
        plot.prices(PROBLEM)
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), solution)
    with pytest.raises(ValueError, match="a batch of solutions"):
        plot.prices(batch)


def test_importing_loads_neither_matplotlib_nor_jax():
    script = "import sys, stjax.plot; assert not {'matplotlib', 'jax'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", script], check=True)
