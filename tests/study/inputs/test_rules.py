"""The planner's rules in a config."""

from unittest import mock

import numpy as np
import pytest

import stjax
from stjax.runtime.memory import Workload
from tests.io.small_study import load, refusal

INF = np.inf
SITES = "id,lon,lat,capacity,lift,slow\n01,-79.39,43.69,1500,{},1\n02,-79.32,43.68,500,{},3\n"
WAITING = np.array([[1, 3, 5, 7], [0.5, 1.5, 2.5, 3.5]])


def test_a_table_that_omits_pairs_is_never_a_matrix(tmp_path):
    table = "area,station,minutes\n007,02,4\n103,01,6\n012,01,\n"
    overrides = "spatial_cost.table.file=t.csv", "spatial_cost.scale=2"
    problem = load(tmp_path, *overrides, t_csv=table).problem
    assert isinstance(problem.spatial_cost, stjax.SparseCost)
    assert problem.spatial_rows(slice(None)).tolist() == [[INF, 8], [INF, INF], [12, INF]]


def test_a_row_for_every_pair_with_few_routes_is_no_matrix_and_is_sized_as_lists(
    tmp_path, monkeypatch
):
    sites = "id,capacity\n" + "".join(f"s{i},9\n" for i in range(9))
    table = "area,station,minutes\n" + "".join(
        f"{area},s{i},{i + 1 if i in (x, 8) else ''}\n"
        for x, area in enumerate(["007", "012", "103"])
        for i in range(9)
    )
    check_size = mock.Mock()
    monkeypatch.setattr("stjax.study.inputs.parts.check_size", check_size)
    study = load(tmp_path, "spatial_cost.table.file=t.csv", t_csv=table, stations_csv=sites)
    assert study.problem.spatial_cost.costs.tolist() == [1, 9, 2, 9, 3, 9]
    assert check_size.call_args.args[0].listed == Workload.of(study.problem).listed == 2
    assert not check_size.call_args.args[0].matrix


def test_a_rule_of_one_type_leaves_the_others_at_the_default(tmp_path):
    plain = load(tmp_path).problem
    assert (plain.travel_weight, plain.travel_limit, plain.duration) == (None, None, None)
    rules = "older.travel_weight=2", "older.travel_limit=5", "younger.duration=0.5"
    problem = load(tmp_path, *(f"types.{rule}" for rule in rules)).problem
    assert problem.travel_weight.tolist() == [2, 1]
    assert problem.travel_limit.tolist() == [5, INF]
    assert problem.duration.tolist() == [1, 0.5]


@pytest.mark.parametrize("words", [("no", "Yes"), ("FALSE", "TRUE"), ("0", "1"), ("", "x")])
def test_stations_serve_some_types_and_have_their_own_waiting(tmp_path, words):
    overrides = "types.older.stations=lift", "temporal_cost.station_factor=slow"
    cost = load(tmp_path, *overrides, stations_csv=SITES.format(*words)).problem.temporal_cost
    np.testing.assert_allclose(cost, [[[INF] * 4, WAITING[1]], 3 * WAITING])


def test_a_table_of_waiting_costs_by_station(tmp_path):
    rows = [
        f"0{i + 1},{kind},{t + 1},{100 * i + 10 * j + t}\n"
        for t in range(4)
        for j, kind in enumerate(["older", "younger"])
        for i in range(2)
    ]
    keys = "temporal_cost.table.file=w.csv", "temporal_cost.table.station=site"
    head = "site,type,period,cost\n"
    cost = load(tmp_path, *keys, w_csv=head + "".join(rows)).problem.temporal_cost
    i, j, t = np.indices((2, 2, 4))
    np.testing.assert_allclose(cost, (100 * i + 10 * j + t) * (2 - j))
    message = refusal(tmp_path, *keys, w_csv=head + "".join(rows[:-1]))
    assert "0 costs for type 'younger' at station '02' in period 2027-03-04" in message


@pytest.mark.parametrize(
    ("setting", "words", "expected"),
    [
        ("travel_limit=-1", "yy", "'types.older.travel_limit'"),
        ("travel_weight=inf", "yy", "'types.older.travel_weight'"),
        ("duration=0", "yy", "'types.older.duration'"),
        ("stations=lifts", "yy", "Did you mean 'lift'? The key 'types.older.stations'"),
        ("stations=lift", "nn", "no station serves type 'older'"),
        ("stations=lift", ("yes", "maybe"), "row 3, column 'lift': 'maybe' is neither yes nor no"),
        ("stations=lift", ("", "no"), "row 2, column 'lift'"),
    ],
)
def test_a_bad_rule_is_named(tmp_path, setting, words, expected):
    sites = SITES.format(*words)
    assert expected in refusal(tmp_path, f"types.older.{setting}", stations_csv=sites)
