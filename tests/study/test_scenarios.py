"""`[scenarios]`, from a table or from draws to the demands."""

import numpy as np
import pytest
from scipy import stats

from stjax.io import load_config
from stjax.study.config_file import dump_config
from tests.io.small_study import MASS, load, notes, refusal, write

TABLE = "scenarios.file=factors.csv"
DRAWS = "scenarios.draws=4", "scenarios.spread=0.3"


def factors(study):
    """By scenario, area and type, where there is demand."""
    return np.asarray(study.uncertainty.scenarios.demand) / np.where(MASS, MASS, np.nan)


@pytest.mark.parametrize(
    "table",
    [
        "scenario,type,factor,weight\nlow,older,0.5,3\nlow,younger,0.8,3\n01,older,1.5,1\n",
        "Case;Type;Turnout;Probability\nlow;older;0,5;\n01;older;1,5;0,25\nlow;younger;0,8;0,75\n",
        "scenario,weight,younger,older\nlow,75,0.8,0.5\n01,25,1,1.5\n",
    ],
    ids=["long", "weights once", "wide"],
)
def test_factors_by_type(tmp_path, table):
    study = load(tmp_path, TABLE, factors_csv=table)
    assert study.uncertainty.names == ("low", "01") and "factors.csv" in study.inputs
    np.testing.assert_allclose(study.uncertainty.scenarios.weights, [0.75, 0.25])
    np.testing.assert_allclose(factors(study)[:, 0], [[0.5, 0.8], [1.5, 1]])
    np.testing.assert_array_equal(study.problem.demand, MASS)


def test_rows_that_overlap_multiply_and_other_areas_are_left_out(tmp_path):
    rows = "a,,,2\na,Hill,all,3\na,,older,5\na,007,older,0\nb,103,younger,7\n"
    table = "scenario,area,type,factor\n" + rows
    study = load(tmp_path, TABLE, factors_csv=table)
    expected = [[[0, 2], [30, 6], [np.nan, 2]], [[1, 1], [1, 1], [np.nan, 7]]]
    np.testing.assert_allclose(factors(study), expected)
    study = load(tmp_path, TABLE, "demand.where.id=['007','012']", factors_csv=table)
    np.testing.assert_array_equal(study.uncertainty.scenarios.demand[1], MASS[:2])


def test_what_may_be_a_slip_is_noted(tmp_path):
    table = "scenario,older,yunger,weight\na,80,1,0.5\nb,1,1,0.4\n"
    said = notes(load(tmp_path, TABLE, factors_csv=table))
    assert "left out column 'yunger'" in said and "no column for type 'younger'" in said
    assert "row 2, column 'older': this multiplies the demand by 80" in said
    assert "the weights add up to 0.9" in said


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("b,,older,-1,1", "row 3, column 'factor': '-1' is negative"),
        ("b,,older,high,1", "row 3, column 'factor': 'high' is not a number"),
        ("b,,older,inf,1", "row 3, column 'factor'"),
        ("b,,older,,1", "row 3, column 'factor': the cell is empty"),
        ("b,,older,1,-2", "row 3, column 'weight': '-2' is negative"),
        ("b,,older,1,", "row 3, column 'weight': scenario 'b' has no weight"),
        ("b,,older,1,0", "row 2, column 'weight': every weight is 0"),
        ("a,,younger,1,2", "row 3, column 'weight': scenario 'a' has the weight '0' on row 2"),
        ("b,,oldr,1,1", "row 3, column 'type': there is no type 'oldr'"),
        ("b,999,older,1,1", "row 3, column 'area': there is no area '999'"),
        (",,older,1,1", "row 3, column 'scenario': the cell is empty"),
        ("A,,younger,1,1", "row 3, column 'scenario': 'A' is also written 'a'"),
        ("ａ.,,younger,1,1", "row 3, column 'scenario': 'ａ.' is also written 'a'"),
        ("a,,older,2,\nb,,older,1,1", "row 3, column 'type': duplicate entry"),
    ],
)
def test_a_fault_is_named_by_file_and_row(tmp_path, row, expected):
    table = f"scenario,area,type,factor,weight\na,,older,1,0\n{row}\n"
    assert f"factors.csv, {expected}" in refusal(tmp_path, TABLE, factors_csv=table)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (["scenarios.seed=1"], "Give either a table of factors"),
        ([TABLE, *DRAWS], "Give either a table of factors"),
        ([TABLE, "scenarios.seed=1"], "'seed' goes with 'draws'"),
        ([TABLE], "has no column 'factor'"),
        ([*DRAWS, "scenarios.weight=w"], "'weight' goes with a table"),
        (["scenarios.draws=4"], "needs a 'spread'"),
        (["scenarios.draws=4", "scenarios.spread=20"], "'scenarios.spread'"),
        (["scenarios.draws=4", "scenarios.spread.oldr=0.1"], "Did you mean 'older'?"),
        ([*DRAWS, "scenarios.fresh_draws=1"], "at least 2"),
        (
            [*DRAWS, "scenarios.draws=1000000", "time.periods=10000", "budget.total=1"],
            "1,000,000 scenarios need about",
        ),
    ],
)
def test_a_senseless_request_is_refused(tmp_path, settings, expected):
    assert expected in refusal(tmp_path, *settings, factors_csv="scenario,size\na,1\n")


@pytest.mark.parametrize("length", [0, 6, np.inf])
def test_draws_have_the_stated_mean_spread_and_correlations(tmp_path, length):
    settings = "draws=4000", "spread={older=0.5, younger=0.2}", "type_correlation=0.4"
    settings += (f"correlation_length={length}",)
    study = load(tmp_path, *(f"scenarios.{setting}" for setting in settings))
    drawn = factors(study)
    np.testing.assert_allclose(drawn[:, 0].mean(0), 1, atol=0.03)
    np.testing.assert_allclose(drawn[:, 0].std(0), [0.5, 0.2], rtol=0.06)
    assert stats.normaltest(np.log(drawn[:, 0, 0])).pvalue > 1e-3
    distance = np.linalg.norm(study.point_xy - study.point_xy[0], axis=1)
    by_area = np.exp(-distance / length) if length else np.array([1, 0, 0])
    found = np.corrcoef(np.log([drawn[:, 0, 0], *drawn[:, :, 1].T]))
    np.testing.assert_allclose(found[1, 1:], by_area, atol=0.05)
    np.testing.assert_allclose(found[0, 1:], 0.4 * by_area, atol=0.05)


def test_draws_follow_the_seed_alone(tmp_path):
    few, more, other = (
        load(tmp_path, *DRAWS, "scenarios.correlation_length=5", f"scenarios.{setting}")
        for setting in ("seed=0", "draws=6", "seed=1")
    )
    np.testing.assert_array_equal(factors(few), factors(more)[:4])
    fresh = few.uncertainty.turnout.draw(0, fresh=True)
    assert not np.isin([factors(other)[0, 0], fresh[0]], factors(more)).any()


@pytest.mark.parametrize("settings", [[TABLE], DRAWS])
def test_a_result_s_config_loads_again(tmp_path, settings):
    config = load_config(write(tmp_path), settings)
    assert load_config(write(tmp_path, config_toml=dump_config(config))) == config
