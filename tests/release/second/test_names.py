"""The Python names that the release added, with their arguments, defaults and members."""

import dataclasses
import importlib
import inspect
import json
import pkgutil
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import stjax
import stjax.io
from tests.release.test_stored_files import keys_of

INTERFACE = json.loads(Path(__file__).with_name("interface.json").read_text())
MODULES = ["stjax", "stjax.build", "stjax.plot", "stjax.analysis", "stjax.theory", "stjax.io"]


def having(key):
    return [name for name, entry in INTERFACE.items() if key in entry]


def find(name):
    module = max((module for module in MODULES if name.startswith(f"{module}.")), key=len)
    return pkgutil.resolve_name(f"{module}:{name.removeprefix(f'{module}.')}")


@pytest.fixture(scope="module")
def problem():
    """Two of five points have demand, and two of three stations have two places in two periods."""
    demand, capacity = np.zeros((5, 2)), np.zeros((3, 4))
    demand[:2], capacity[:2, :2] = [[3, 0], [0, 1]], 2
    cost = np.full((5, 3), 9.0)
    cost[:2, :2] = [[1, 4], [3, 1]]
    return stjax.Problem(demand, capacity, cost, [[0, 1, 2, 3], [0, 2, 4, 6]], [10.0, 10.0])


@pytest.fixture(scope="module")
def solution(problem):
    return stjax.solve(problem)


def test_the_modules_export_the_new_names():
    for name in INTERFACE:
        module, _, key = name.rpartition(".")
        if module in MODULES:
            assert key in importlib.import_module(module).__all__, name
            assert find(name) is not None


def test_no_new_config_key_has_gone():
    released = Path(__file__).with_name("config_keys.txt").read_text().split()
    assert set(released) <= set(keys_of(stjax.io.Config))


@pytest.mark.parametrize("name", having("positional"))
def test_every_released_call_still_binds(name):
    entry, signature = INTERFACE[name], inspect.signature(find(name))
    positional, keyword, defaults = entry["positional"], entry["keyword"], entry["defaults"]
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **dict.fromkeys(keyword))
    signature.bind(**dict.fromkeys(positional + keyword))
    signature.bind(**{key: None for key in positional + keyword if key not in defaults})
    for key, default in defaults.items():
        assert repr(signature.parameters[key].default) == default, key


@pytest.mark.parametrize("name", having("members"))
def test_a_class_keeps_its_members(name):
    kind = find(name)
    members = {*dir(kind), *getattr(kind, "model_fields", ())}
    if dataclasses.is_dataclass(kind):
        members |= {field.name for field in dataclasses.fields(kind)}
    assert set(INTERFACE[name]["members"]) <= members


def test_the_rules_default_to_none_and_keep_their_leaves(problem):
    def leaves(problem):
        return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(problem)]

    assert problem.travel_weight is problem.travel_limit is problem.duration is None
    ruled = problem.replace(travel_weight=2, travel_limit=3, duration=[1, 2])
    assert leaves(ruled) == [*leaves(problem), ".travel_weight", ".travel_limit", ".duration"]


def test_listed_costs_keep_their_meanings(problem):
    cost = stjax.SparseCost([0, 0, 1], [0, 1, 0], [1.0, 4.0, 3.0], shape=(5, 3))
    assert (cost.points.tolist(), cost.stations.tolist()) == ([0, 0, 1], [0, 1, 0])
    assert cost.costs.tolist() == [1, 4, 3] and cost.shape == (5, 3)
    rows = problem.replace(spatial_cost=cost).spatial_rows(slice(2))
    assert rows.tolist() == [[1, 4, np.inf], [3, np.inf, np.inf]]


def test_a_solution_has_a_history(solution):
    steps, smoothing, gap = map(np.asarray, solution.history)
    assert solution.history._fields[:3] == ("steps", "smoothing", "gap")
    assert steps.max() == solution.steps and smoothing[0] > 0
    assert gap[steps.argmax()] <= 1e-6


def test_access_keeps_its_columns(solution):
    found = stjax.analysis.access(solution)
    assert_allclose(found.demand, solution.problem.demand)
    table = found.table(travel_within=[2], waiting_within=[0])
    expected = {
        **dict.fromkeys(["demand", "served"], (3, 1)),
        **dict.fromkeys(["travel_mean", "travel_median", "travel_p90", "travel_within_2"], (1, 1)),
        "waiting_mean": [1 / 3, 0],
        "waiting_median": [0, 0],
        "waiting_p90": [1, 0],
        "waiting_within_0": [2 / 3, 1],
    }
    for name, values in expected.items():
        assert_allclose(table[name], values, atol=1e-3, err_msg=name)


def test_each_plot_draws_on_the_axes_that_it_is_given(solution):
    places = {"points": np.arange(10.0).reshape(5, 2) ** 2, "stations": np.ones((3, 2))}
    for name in ("cells", "schedule", "prices", "convergence"):
        ax = Figure().subplots()
        assert getattr(stjax.plot, name)(solution, ax=ax, **places if name == "cells" else {}) is ax
        assert ax.has_data()


def test_scenarios_keep_their_meanings(problem):
    demand = np.array([0.5, 1, 1.5])[:, None, None] * np.asarray(problem.demand)
    futures = stjax.Scenarios(demand, weights=[1, 2, 1])
    assert len(futures) == 3 and futures.capacity is None
    assert_allclose(futures.weights, [0.25, 0.5, 0.25])
    assert_allclose(stjax.Scenarios(demand).weights, 1 / 3)
    assert_allclose(futures.mean(problem).demand, demand[1])
    assert_allclose(futures.map(lambda each: each.demand.sum(), problem), [2, 4, 6])


def test_an_input_error_lists_its_faults():
    assert stjax.io.InputError("one", "two").faults == ("one", "two")
