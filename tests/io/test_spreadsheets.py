import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest

from stjax.io.spreadsheets import Worksheet, read_csv, write_csv, write_workbook

FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "  =1+1", "\t=1", "\r=1", "-1+2"]
OTHERS = [
    "007",
    "1e3",
    "-5",
    "NA",
    "nan",
    "",
    " ",
    "#N/A",
    "'s-Gravenhage",
    "'=1",
    'a,"b"\nc',
    "東京",
]


@pytest.fixture
def table():
    names = FORMULAS + OTHERS
    values = np.linspace(-1, 1, len(names)) / 3
    values[0] = np.nan
    return pd.DataFrame({"name": names, "value": values})


def test_csv_holds_no_formula_and_loads_back_unchanged(table, tmp_path):
    write_csv(table, tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(encoding="utf-8", newline="") as file:
        stored = [row["name"] for row in csv.DictReader(file)]
    # A tab or a line end may start another cell, so what follows it is guarded as well.
    guarded = [f"'{name}".replace("\t=", "\t'=").replace("\r=", "\r'=") for name in FORMULAS]
    assert stored[: len(FORMULAS)] == guarded
    assert {"007", "-5", "'s-Gravenhage"} <= set(stored)
    pd.testing.assert_frame_equal(read_csv(tmp_path / "t.csv", text=["name"]), table)


def test_random_text_loads_back_unchanged(tmp_path):
    rng = np.random.default_rng(0)
    names = [
        "".join(rng.choice(list("'=+-@ \t\r\n\",;1a＝"), rng.integers(8))) for _ in range(3000)
    ]
    write_csv(pd.DataFrame({"name": names, "n": 1}), tmp_path / "t.csv")
    assert read_csv(tmp_path / "t.csv", text=["name"])["name"].tolist() == names


def test_workbook_cells_are_text(tmp_path):
    names = ["=1+1", "007", "#N/A", "2025-01-02", "bell\x07"]
    sheet = Worksheet(pd.DataFrame({"name": names, "value": np.nan}))
    write_workbook({"sheet": sheet}, tmp_path / "t.xlsx")
    rows = list(openpyxl.load_workbook(tmp_path / "t.xlsx")["sheet"].iter_rows(min_row=2))
    assert [(row[0].value, row[0].data_type) for row in rows] == [
        (name.replace("\x07", " "), "s") for name in names
    ]
    assert all(row[1].value is None for row in rows)


@pytest.mark.parametrize("separator", ",;\t")
def test_no_cell_is_a_formula_whichever_separator_the_reader_assumes(tmp_path, separator):
    names = ["A;=1+1;", 'A;"=1+1"', "A\t@B", "A\n=1", "＝1+1", "＋A1", "－A1", "＠SUM(A1)", "A; -B"]
    table = pd.DataFrame({"n": 1, "name": names, "share_x;=1": 2})
    write_csv(table, tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(encoding="utf-8", newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.lstrip('" ').startswith(tuple("=+-@＝＋－＠"))]
    pd.testing.assert_frame_equal(read_csv(tmp_path / "t.csv", text=["name"]), table)
