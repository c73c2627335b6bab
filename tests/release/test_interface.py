"""The release's Python names, with their arguments and members."""

import dataclasses
import importlib
import inspect
import json
import pkgutil
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import stjax
import stjax.io

INTERFACE = json.loads(Path(__file__).with_name("interface.json").read_text())
MODULES = ["stjax", "stjax.build", "stjax.analysis", "stjax.theory", "stjax.io"]


def having(key):
    return [name for name, entry in INTERFACE.items() if key in entry]


def find(name):
    module = max((module for module in MODULES if name.startswith(f"{module}.")), key=len)
    return pkgutil.resolve_name(f"{module}:{name.removeprefix(f'{module}.')}")


@pytest.fixture(scope="module")
def problem():
    """Two units are served at once, one waits: 3 × 5 − (2 × 0.25 + 0.75) − 1 = 12.75."""
    return stjax.Problem(
        [[2.0], [1.0]], [[2.0, 2.0]], stjax.Distance([0.0, 1.0], [0.25]), [[0.0, 1.0]], 5.0
    )


@pytest.mark.parametrize("name", MODULES)
def test_a_module_exports_its_names(name):
    module = importlib.import_module(name)
    released = {key.rpartition(".")[2] for key in INTERFACE if key.rpartition(".")[0] == name}
    assert released
    assert released <= set(module.__all__) & set(dir(module))
    assert all(getattr(module, key) is not None for key in released)


@pytest.mark.parametrize("name", having("positional"))
def test_every_released_call_still_binds(name):
    entry, signature = INTERFACE[name], inspect.signature(find(name))
    positional, keyword, defaults = entry["positional"], entry["keyword"], entry["defaults"]
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **dict.fromkeys(keyword))
    signature.bind(**dict.fromkeys(positional + keyword))
    signature.bind(**{key: None for key in positional + keyword if key not in defaults})
    for key, default in defaults.items():
        if default is not None:  # None: a function, or an option that the release passed on
            assert repr(signature.parameters[key].default) == default, key


@pytest.mark.parametrize("name", having("members"))
def test_a_class_keeps_its_members(name):
    kind = find(name)
    members = {*dir(kind), *getattr(kind, "model_fields", ())}
    if dataclasses.is_dataclass(kind):
        members |= {field.name for field in dataclasses.fields(kind)}
    assert inspect.isclass(kind)
    assert set(INTERFACE[name]["members"]) <= members


@pytest.mark.parametrize("name", having("tuple"))
def test_a_named_tuple_unpacks_as_it_did(name):
    assert list(find(name)._fields) == INTERFACE[name]["tuple"]


def test_statuses_and_errors_keep_their_values_and_bases():
    names = INTERFACE["stjax.Status"]["members"]
    assert [stjax.Status[name] for name in names] == [0, 1, 2, 3, 4]
    assert issubclass(stjax.SolveError, RuntimeError)
    assert issubclass(stjax.io.InputError, ValueError)


@pytest.mark.parametrize(
    ("cost", "leaves"),
    [
        (lambda: [[0.25], [0.75]], [""]),
        (lambda: stjax.Distance([0, 1], [0.25]), [".points", ".stations", ".scale"]),
        (
            lambda: stjax.Distance([0, 1], [0.25], power=jax.numpy.array(2.0)),
            [".points", ".stations", ".scale", ".power"],
        ),
        (lambda: stjax.PairCost(lambda x, y: x @ y, [0, 1], [0.25]), [".points", ".stations"]),
    ],
)
def test_a_problem_keeps_its_leaves(problem, cost, leaves):
    paths = jax.tree.leaves_with_path(problem.replace(spatial_cost=cost()))
    assert [jax.tree_util.keystr(path) for path, _ in paths] == [
        ".demand",
        ".capacity",
        *(f".spatial_cost{leaf}" for leaf in leaves),
        ".temporal_cost",
        ".reward",
    ]
    assert problem.shape._asdict() == {"points": 2, "types": 1, "stations": 1, "periods": 2}


def test_a_solution_keeps_its_shapes_and_meanings(problem):
    solution = stjax.solve(problem)
    expected = {
        "welfare": 12.75,
        "upper_bound": 12.75,
        "gap": 0,
        "served": 3,
        "spatial_cost": 1.25,
        "temporal_cost": 1,
        "eta": [[1]],
        "flow": [[3]],
        "schedule": [[[2, 1]]],
        "prices": [[1, 0]],
        "assignment": [[[2]], [[1]]],
        "surplus": [[3.75], [3.25]],
        "cells": [[0], [0]],
        "status": 0,
    }
    for name, value in expected.items():
        member = getattr(solution, name)
        found = np.asarray(member() if callable(member) else member)
        assert found.shape == np.shape(value), name
        np.testing.assert_allclose(found, value, atol=1e-3, err_msg=name)
    assert solution.converged and solution.smoothing is None and solution.message
    assert solution.time_cells().shape == (1, 2)
    assert solution.problem.shape == problem.shape
    assert stjax.objective(problem, solution.eta) == pytest.approx(float(solution.upper_bound))
    assert stjax.sensitivities(solution).reward == pytest.approx(3, abs=1e-3)


def test_the_options_of_a_solve_keep_their_meanings(problem):
    seen = []
    solution = stjax.solve(
        problem,
        tolerance=1e-8,
        solver=stjax.Newton(),
        init=np.array([[3.0]]),
        mesh=None,
        progress=lambda state: seen.append((int(state.steps), state.smoothing, state.gap)),
    )
    assert seen and solution.gap <= 1e-8
    assert stjax.solve(problem, init=solution).converged
    assert stjax.solve(problem, max_steps=1, throw=False).status == stjax.Status.MAX_STEPS
    with pytest.raises(stjax.SolveError) as raised:
        stjax.solve(problem, max_steps=1)
    assert raised.value.solution.welfare <= 12.75 <= raised.value.solution.upper_bound
    with pytest.raises(ValueError, match="demand"):
        problem.replace(demand=[[-1.0], [1.0]])


def test_smoothing_and_an_optax_solver_are_accepted(problem):
    solution = stjax.solve(problem, smoothing=0.1, solver=optax.adam(0.1), tolerance=1e-3)
    assert solution.smoothing == pytest.approx(0.1)
    assert solution.served == pytest.approx(3, abs=0.01)
