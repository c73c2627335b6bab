"""Sweep figures show the table's numbers in the right places."""

import io

import numpy as np
import pytest

from stjax.plot.style import house_style
from stjax.report.sweeps import Caption, derivatives_figure, sweep_figure
from stjax.sweeps.points import list_points
from stjax.sweeps.table import NUMBERS, tabulate


def draw(values, *, mode="grid", failed=(), figure=sweep_figure):
    """A figure of a made-up table, whose welfare has the swept values as its digits."""
    caption = Caption(r"$\frac{ town$", list(values), side_by_side=mode == "list")
    points = list_points(values, mode)
    rows = {
        index: dict.fromkeys(NUMBERS, 1.0)
        | {"status": "max_steps" if index in failed else "converged"}
        | {"welfare": sum(10**k * value for k, value in enumerate(point.values()))}
        for index, point in enumerate(points)
    }
    with house_style():
        drawn = figure(tabulate(points, rows, derivatives=True), caption)
        if drawn:
            drawn.savefig(io.BytesIO(), dpi=30)
    return drawn


def test_a_short_second_axis_gives_lines_with_gaps_at_failures():
    figure = draw({"a": [1, 2], "b": [3, 1, 2]}, failed=[2])
    first, second, crosses = figure.axes[0].lines
    np.testing.assert_array_equal(first.get_xydata(), [[1, 11], [2, np.nan], [3, 31]])
    np.testing.assert_array_equal(second.get_ydata(), [12, 22, 32])
    assert list(crosses.get_xdata()) == [2]
    assert "1 of 6 points failed" in figure.get_suptitle()


def test_two_long_axes_give_a_heat_map_at_the_middle_of_a_third():
    figure = draw({"a": list(range(7)), "b": list(range(6))[::-1], "c": [1, 2, 3]})
    expected = 200 + 10 * np.arange(6)[:, None] + np.arange(7)
    np.testing.assert_array_equal(figure.axes[0].images[0].get_array(), expected)
    assert "c = 2" in figure.get_suptitle()


@pytest.mark.parametrize(("first", "label"), [([1, 2], "a"), ([1, 1], "b")])
def test_a_list_is_drawn_along_the_first_key_that_varies(first, label):
    assert draw({"a": first, "b": [5, 6]}, mode="list").axes[0].get_xlabel() == label


def test_a_sweep_of_one_failed_point_has_a_figure_but_no_derivatives():
    assert "1 of 1 points failed" in draw({"a": [0]}, failed=[0]).get_suptitle()
    assert draw({"a": [0]}, failed=[0], figure=derivatives_figure) is None
