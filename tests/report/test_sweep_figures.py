"""A sweep's figures and printed tables show the table's numbers in the right places."""

import html
import io
import re
from unittest import mock

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from scipy import stats

from stjax.plot.style import house_style
from stjax.report.sweeps import page
from stjax.report.sweeps.figures import topic_figure
from stjax.report.sweeps.tables import latex, printed
from stjax.report.sweeps.topics import Caption, topics_of
from stjax.sweeps.points import list_points
from stjax.sweeps.table import NUMBERS, columns_by, tabulate

HOSTILE = r"[$\frac{ <b>&_%#~^"


def made_up(values, *, mode="grid", failed=(), over=None, ids=()):
    """A table whose welfare has the swept numbers as its digits. A word counts as its length."""
    points, rows = list_points(values, mode), {}
    for index, point in enumerate(points):
        digits = (len(x) if isinstance(x, str) else x for x in point.values())
        welfare = float(sum(10**k * digit for k, digit in enumerate(digits)))
        rows[index] = dict.fromkeys(NUMBERS, 1.0) | {"welfare": welfare}
        rows[index] |= {"status": "max_steps" if index in failed else "converged"}
        rows[index] |= columns_by("station", ids, {"served": welfare + np.arange(len(ids)) / 10})
    caption = Caption(HOSTILE, list(values), side_by_side=mode == "list", over=over)
    return tabulate(points, rows, derivatives=True), caption


def draw(values, *, topic=0, render=False, **options):
    """The figure of a topic's first quantity."""
    table, caption = made_up(values, **options)
    chosen = list(topics_of(table, caption))[topic]
    chosen = chosen._replace(only_tabled=[*chosen.figures][1:])
    with house_style():
        figure = topic_figure(chosen, caption, page.figure_notes(table, caption))
        if render:
            figure.savefig(io.BytesIO(), dpi=30)
    return figure


def panels(figure):
    return {part.get_suptitle(): part.axes[0] for part in figure.subfigs}


def test_a_short_second_axis_gives_lines_with_gaps_at_failures():
    figure = draw({"a": [1, 2], "b": [3, 1, 2]}, failed=[2])
    first, second, crosses = figure.axes[0].lines
    np.testing.assert_array_equal(first.get_xydata(), [[1, 11], [2, np.nan], [3, 31]])
    np.testing.assert_array_equal(second.get_ydata(), [12, 22, 32])
    assert list(crosses.get_xdata()) == [2]
    assert "1 of 6 points failed" in figure.get_suptitle()


def test_two_long_axes_give_a_heat_map_for_each_value_of_a_third():
    drawn = panels(draw({"a": list(range(9)), "b": list(range(8))[::-1], "c": [1, 2, 3]}))
    assert list(drawn) == ["c = 1", "c = 2", "c = 3"]
    for c, ax in enumerate(drawn.values(), 1):
        expected = 100 * c + 10 * np.arange(8)[:, None] + np.arange(9)
        np.testing.assert_array_equal(ax.images[0].get_array(), expected)


def test_of_many_keys_each_gets_a_panel_along_its_values():
    drawn = panels(draw({key: [1, 2, 3] for key in "abcd"}))
    assert [ax.get_xlabel() for ax in drawn.values()] == ["a", "c", "d"]
    assert drawn["a = 2, c = 2"].lines[2].get_ydata().tolist() == [1232, 2232, 3232]


@pytest.mark.parametrize(
    ("first", "second", "label"),
    [([1, 2], [5, 6], "a"), ([1, 1], [5, 6], "b"), ([1, 1, 2], [5, 6, 6], "a, b")],
)
def test_a_list_is_drawn_along_the_first_key_that_tells_its_points_apart(first, second, label):
    ax = draw({"a": first, "b": second}, mode="list").axes[0]
    assert label in (ax.get_xlabel(), ax.get_ylabel())


def test_a_sweep_of_one_failed_point_has_a_figure_but_no_derivatives():
    assert "1 of 1 points failed" in draw({"a": [0]}, failed=[0], render=True).get_suptitle()
    assert [topic.name for topic in topics_of(*made_up({"a": [0]}, failed=[0]))] == ["sweep"]


def test_means_are_drawn_in_their_bands_for_each_member():
    ax = draw({"seed": [1, 2, 6], "a": [1, 2]}, over="seed", ids=["N", "S"], topic=1).axes[0]
    half = stats.t.ppf(0.975, 2) * stats.sem([1, 2, 6])
    assert ax.lines[1].get_label() == "S"
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[1, 13.1], [2, 23.1]])
    corners = np.unique(ax.collections[1].get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(corners, np.sort(np.add.outer([13.1, 23.1], [-half, half]).ravel()))


@pytest.mark.parametrize("ids", [(), [f"{HOSTILE}{k}" for k in range(8)]], ids=["dots", "heat"])
def test_words_are_drawn_as_text_in_the_order_given(ids):
    ax = draw({"a": [HOSTILE, "ab"]}, ids=ids, topic=-1, render=True).axes[0]
    labels = ax.get_xticklabels() if ids else ax.get_yticklabels()
    assert [label.get_text() for label in labels] == [HOSTILE.replace("$", r"\$"), "ab"]
    values = ax.images[0].get_array()[0] if ids else ax.lines[0].get_xdata()
    assert values.tolist() == [len(HOSTILE), 2]


def test_a_sweep_of_seeds_alone_lists_them_and_then_their_mean():
    cells = printed(next(topics_of(*made_up({"seed": [1, 2, 6, 7]}, over="seed", failed=[3]))))
    assert [row[:2] for row in cells.rows[2:]] == [
        ("6", "6.000"),
        ("7", "–"),
        ("Mean", "3.000 ± 6.572"),
    ]
    assert r"Mean & $3.000 \pm 6.572$ & $100.00 \pm 0.00$" in latex(cells, "")


def test_text_stays_text_in_latex_and_on_the_page(tmp_path):
    def publish(name, write):
        write(tmp_path / name)
        return tmp_path / name

    def save(_, path, **options):
        Image.new("RGB", (1, 1)).save(path)

    table, caption = made_up({"a_b": [HOSTILE + "\n*", "x"], "c": [1e-12]}, failed=[1], over="c")
    with mock.patch.object(Figure, "savefig", save):
        page.write_page(table, caption, publish, HOSTILE, [HOSTILE], [HOSTILE])
    text = (tmp_path / "sweep.html").read_text("utf-8")
    assert "<b>" not in text and text.count(html.escape(HOSTILE)) == 6 and "max_steps" in text
    assert "points_averaged" in (tmp_path / "means.csv").read_text("utf-8")
    lines = (tmp_path / "sweep.tex").read_text("utf-8").splitlines()
    expected = (
        r"{[}\$\textbackslash{}frac\{ \textless{}b\textgreater{}\&\_\%\#\textasciitilde{}"
        r"\textasciicircum{} {*} & $"
    )
    assert lines[6].startswith(expected) and lines[4].startswith(r"a\_b & ")
    assert {len(re.findall(r"(?<!\\)&", line)) for line in (lines[4], *lines[6:8])} == {4}
