"""Travel tables, temporal costs and rewards from a config."""

import numpy as np
import pytest

from tests.io.small_study import load, notes, refusal

INF = np.inf
TRAVEL = "spatial_cost.table.file=t.csv"
MINUTES = np.array([[4, 9.5], [INF, 6], [12, 0]])
LONG = "from_id,to_id,travel_time\n103,02,0\n007,01,4\n007,02,9.5\n012,02,6\n103,01,12\n"


@pytest.mark.parametrize(
    "table",
    [
        LONG,
        LONG + "012,01,NA\n",
        "Origin;Destination;Minutes;Mode\n7;1;4;car\n7;2;9,5;car\n12;2;6;car\n103;1;12;car\n"
        "103.0;2;0;car\n",
        "area,02,01\n012,6,\n007,9.5,4\n103,0,12\n",
        ",North,East\nCafé Quarter,4,9.5\nHill,inf,6\nRivière,12,0\n",
        "id,7,12,103\n1,4,-,12\n2,9.5,6,0\n",
    ],
)
def test_travel_tables_are_joined_by_id_and_missing_pairs_counted(tmp_path, table):
    study = load(tmp_path, TRAVEL, t_csv=table)
    np.testing.assert_array_equal(study.problem.spatial_rows(slice(None)), MINUTES)
    assert "1 of 6 pairs of area and station are missing" in notes(study)


def test_a_travel_table_needs_no_coordinates(tmp_path):
    bare = {
        "demand_csv": "id,older,younger\n007,1,2\n012,3,4\n103,5,6\n",
        "stations_csv": "id,capacity\n01,5\n02,5\n",
        "t_csv": LONG.replace("from_id,to_id", "tract,depot"),
    }
    assert "spatial_cost.table.area and" in refusal(tmp_path, TRAVEL, **bare)
    named = ("spatial_cost.table.area=tract", "spatial_cost.table.station=depot")
    study = load(tmp_path, TRAVEL, *named, "spatial_cost.power=2", "spatial_cost.scale=3", **bare)
    np.testing.assert_array_equal(study.problem.spatial_rows(slice(None)), 3 * MINUTES**2)
    assert study.point_xy is None


def test_a_forbidden_pair_survives_a_scale_of_zero(tmp_path):
    study = load(tmp_path, TRAVEL, "spatial_cost.scale=0", t_csv=LONG.replace("012,02,6\n", ""))
    np.testing.assert_array_equal(
        study.problem.spatial_rows(slice(None)), [[0, 0], [INF, INF], [0, 0]]
    )
    assert "joins no station to area '012'" in notes(study)


def test_a_travel_table_with_no_values_is_refused(tmp_path):
    blank = "from_id,to_id,minutes\n007,01,\n012,02,n/a\n"
    assert "t.csv gives no value for any pair" in refusal(tmp_path, TRAVEL, t_csv=blank)


def test_ids_that_differ_only_in_zeros_are_not_confused(tmp_path):
    twins = {"stations_csv": "id,capacity\n01,5\n1,5\n"}
    study = load(tmp_path, TRAVEL, t_csv="area,1,01\n007,9.5,4\n012,6,\n103,0,12\n", **twins)
    np.testing.assert_array_equal(study.problem.spatial_rows(slice(None)), MINUTES)
    message = refusal(tmp_path, TRAVEL, t_csv="area,01,001\n007,1,2\n", **twins)
    assert "there is no station '001'" in message


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("012,01,-3", "row 7, column 'travel_time': '-3' is negative"),
        ("7,1,5", "row 7, column 'to_id': duplicate entry for '7', '1', also on row 3"),
        ("012,01,far", "'far' is not a number. If it means no route, list it in"),
    ],
)
def test_faults_in_a_travel_table(tmp_path, row, message):
    assert message in refusal(tmp_path, TRAVEL, t_csv=f"{LONG}{row}\n")


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ([], [[1, 3, 5, 7], [0.5, 1.5, 2.5, 3.5]]),
        (["time.start=8", "time.step=2"], [[2, 6, 10, 14], [1, 3, 5, 7]]),
        (
            ["types.older.preferred=2027-03-03", "temporal_cost.early=3", "temporal_cost.scale=2"],
            [[18, 6, 2, 6], [1, 3, 5, 7]],
        ),
        (
            ["types.older.preferred=1.5", "types.younger.preferred=4", "temporal_cost.power=2"],
            [[2, 0, 2, 8], [12.25, 6.25, 2.25, 0.25]],
        ),
        (
            ["types.older.preferred=2", "temporal_cost.early=inf", "temporal_cost.scale=0"],
            [[INF, INF, 0, 0], [0, 0, 0, 0]],
        ),
    ],
)
def test_delay_is_costed_at_the_middle_of_each_period(tmp_path, overrides, expected):
    np.testing.assert_allclose(load(tmp_path, *overrides).problem.temporal_cost, expected)


def test_a_table_of_temporal_costs(tmp_path):
    key, table = "temporal_cost.table.file=w.csv", "period,Younger,Older\n1,0,1\n2,1,2\n3,2,inf\n"
    assert "0 costs for type 'older' in period 2027-03-04" in refusal(tmp_path, key, w_csv=table)
    study = load(tmp_path, key, w_csv=table + "4,3,5\n")
    np.testing.assert_array_equal(study.problem.temporal_cost, [[2, 4, INF, 10], [0, 1, 2, 3]])
    assert "gives the whole cost" in refusal(tmp_path, key, "temporal_cost.late=2")


def test_rewards(tmp_path):
    np.testing.assert_array_equal(load(tmp_path, "types.younger.reward=5").problem.reward, [60, 5])
    problem = load(tmp_path, "reward=serve_all").problem
    dearest = np.max(problem.spatial_rows(slice(None))) + np.max(problem.temporal_cost)
    assert dearest < problem.reward < 2 * dearest


def test_single_precision(tmp_path):
    problem = load(tmp_path, "solver.precision=float32").problem
    arrays = (problem.demand, problem.capacity, problem.spatial_cost.points, problem.temporal_cost)
    assert {array.dtype for array in arrays} == {np.dtype("float32")}
