"""The command that redraws the paper, at draft size, and the pages that describe it."""

import importlib
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from experiments.paper import hotelling, illustration, pricing
from experiments.paper.__main__ import main

ROOT = Path(__file__).parents[2]
PAPER_TOTALS = [24.46, 25.28, 34.27, 27.78, 33.27]


@pytest.fixture
def figures(monkeypatch):
    """The figures that are saved, by name."""
    saved, savefig = {}, Figure.savefig

    def keep(figure, path, **options):
        saved[path.stem] = figure
        savefig(figure, path, **options)

    monkeypatch.setattr(Figure, "savefig", keep)
    return saved


def test_without_the_toronto_data_the_rest_is_drawn(tmp_path, figures, monkeypatch, capsys):
    monkeypatch.setenv("STJAX_DATA", str(tmp_path))
    assert main(["--out", str(tmp_path / "out"), "--quick"]) == 1
    assert "neighbourhood-boundaries.geojson" in capsys.readouterr().err
    written = sorted(path.name for path in (tmp_path / "out").iterdir())
    assert written == ["hotelling.png", "illustration.png", "pricing.png"]

    prices = [text.get_text() for text in figures["pricing"].axes[0].texts]
    assert prices == ["0.396", "1.229", "2.167", "1.229", "0.396"]

    assert [len(ax.lines) for ax in figures["hotelling"].axes] == [4, 4, 4, 10]
    for ax in figures["hotelling"].axes:
        for exact, solved in zip(ax.lines[::2], ax.lines[1::2], strict=True):
            on_curve = np.interp(solved.get_ydata(), exact.get_ydata(), exact.get_xdata())
            assert_allclose(solved.get_xdata(), on_curve, atol=0.02)

    titles = [ax.get_title("left") for ax in figures["illustration"].axes]
    assert sorted(title[1] for title in titles if title) == list("abcdefghi")


def test_toronto_is_within_four_percent_of_the_paper(toronto_data, tmp_path, figures, monkeypatch):
    for module in (pricing, hotelling, illustration):
        monkeypatch.setattr(module, "draw", lambda **_: Figure())
    assert main(["--out", str(tmp_path), "--quick"]) == 0
    assert len(figures["toronto_maps"].axes) == len(figures["toronto_schedules"].axes) == 4

    table = pd.read_csv(tmp_path / "toronto.csv", index_col="policy")
    assert_allclose(table["total_cost"], PAPER_TOTALS, rtol=0.04)
    assert np.argsort(table["total_cost"].values).tolist() == np.argsort(PAPER_TOTALS).tolist()

    page = (ROOT / "docs" / "toronto.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(\w+)` \|((?: [\d.]+ \|){6}) \+", page, re.MULTILINE)
    assert [policy for policy, _ in rows] == list(table.index)
    quoted = np.array([cells.split("|")[:-1] for _, cells in rows], float)
    costs = ("spatial_cost", "temporal_cost", "total_cost")
    assert_allclose(quoted, table[[s + c for c in costs for s in ("", "paper_")]], atol=0.006)


def test_a_folder_that_cannot_be_written_is_named(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["--out", str(tmp_path / "file")]) == 1
    assert "Could not write to" in capsys.readouterr().err


def test_the_map_of_results_names_real_functions_and_tests():
    page = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")
    tests = re.findall(r"`(\w+/\w+\.py)::(\w+)`", page)
    functions = re.findall(r"`(theory|analysis)\.(\w+)`", page)
    assert len(tests) > 25 and len(functions) > 20
    for file, name in tests:
        assert f"def {name}(" in (ROOT / "tests" / file).read_text(encoding="utf-8"), name
    for module, name in functions:
        assert name in importlib.import_module(f"stjax.{module}").__all__
