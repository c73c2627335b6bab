"""The size check reads the memory that a solve could really use."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import stjax
from stjax.kernels.devices import Devices
from stjax.model.problem import Shape, demand_side_of
from stjax.runtime import memory
from stjax.runtime.memory import Workload
from tests.awkward import listed
from tests.oracles import random_problem

GIB = 2**30


@pytest.mark.parametrize(
    ("own", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_containers_limit_is_seen(own, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(f"{GIB}\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(f"{own}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUP", tmp_path / "own")
    monkeypatch.setattr(memory, "_host_memory", memory._host_memory.__wrapped__)
    with pytest.raises(ValueError, match=r"but there are 1\.0 GiB"):
        memory.check_size(Workload(Shape(10**7, 10, 5, 5)))


def test_the_chosen_device_counts_and_not_the_default_backends(monkeypatch):
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 7 * GIB})
    cpu, devices = jax.devices("cpu")[0], Devices.for_platform("cpu")
    monkeypatch.setattr(memory, "_host_memory", lambda: 64 * GIB)
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [gpu])
    with jax.default_device(None):
        assert memory.memory_available(devices) == 7 * GIB
    with jax.default_device(cpu):
        assert memory.memory_available(devices) == 64 * GIB


def test_processes_on_one_host_share_its_memory(monkeypatch):
    cpus = [SimpleNamespace(platform="cpu", process_index=index) for index in range(4)]
    mesh = SimpleNamespace(devices=SimpleNamespace(flat=cpus))
    monkeypatch.setattr(jax, "process_count", lambda: 4)
    monkeypatch.setattr(memory, "_host_memory", lambda: 8 * GIB)
    monkeypatch.setattr(memory, "_hosts", lambda: 2)
    assert memory.memory_available(Devices.for_platform("cpu", mesh)) == 16 * GIB


@pytest.mark.parametrize("platform", [pytest.param("cpu", marks=pytest.mark.stress), "gpu"])
@pytest.mark.parametrize(
    "shape",
    [
        Shape(100_000, 2, 2_000, 14),
        pytest.param(Shape(1_000_000, 2, 10_000, 14), marks=pytest.mark.stress),
        pytest.param(Shape(1_000_000, 20, 100, 50), marks=pytest.mark.stress),
        pytest.param(Shape(2, 50, 40_000, 1), marks=pytest.mark.stress),
    ],
    ids=str,
)
def test_the_estimate_is_close_above_what_xla_plans(shape, platform, monkeypatch):
    points, types, stations, periods = shape
    devices = Devices.for_platform(platform)
    monkeypatch.setattr(Devices, "of", staticmethod(lambda mesh=None: devices))

    def solve(demand, capacity, places, sites, temporal_cost):
        cost = stjax.Distance(places, sites)
        return stjax.solve(stjax.Problem(demand, capacity, cost, temporal_cost, 9.0)).schedule

    shapes = (points, types), (stations, periods), (points, 2), (stations, 2), (types, periods)
    arguments = (jax.ShapeDtypeStruct(each, float) for each in shapes)
    plan = jax.jit(solve).lower(*arguments).compile().memory_analysis()
    planned = plan.argument_size_in_bytes + plan.temp_size_in_bytes + plan.output_size_in_bytes
    assert planned <= memory.memory_needed(Workload(shape), devices) - memory.RUNTIME <= 3 * planned


def test_the_stored_bounds_of_a_cost_function_are_counted(monkeypatch):
    monkeypatch.setattr(memory, "memory_available", lambda devices: 2 * GIB)
    points, stations = 500_000, 20_000

    def solve():
        cost = stjax.PairCost(
            lambda x, y: abs(x - y).sum(), np.zeros((points, 2)), np.zeros((stations, 2))
        )
        problem = stjax.Problem(np.ones((points, 1)), np.ones((stations, 1)), cost, [[0.0]], 1.0)
        return stjax.solve(problem)

    memory.check_size(Workload(Shape(points, 1, stations, 1)))
    with pytest.raises(ValueError, match=r"but there are 2\.0 GiB"):
        jax.eval_shape(solve)


def test_a_problem_past_the_limits_is_refused_at_once():
    with pytest.raises(ValueError, match="past the limits"):
        memory.check_size(Workload(Shape(10, 1, memory.MAX_STATIONS + 1, 1)))


def test_a_problem_and_its_demand_side_have_one_estimate():
    problem = random_problem(0, shape=(30, 1, 20, 2))
    places = np.zeros((30, 2)), np.zeros((20, 2))
    function = problem.replace(spatial_cost=stjax.PairCost(lambda x, y: abs(x - y).sum(), *places))
    for each in (problem, function, listed(problem, 3)):
        assert Workload.of(each) == Workload.of(demand_side_of(each), periods=2)
    assert not Workload.of(function).analytic
    assert Workload.of(listed(problem, 3)).listed == 3


def test_scenarios_and_locate_are_refused_by_the_estimate_from_sizes_alone(monkeypatch):
    problem = random_problem(0, shape=(30, 2, 1000, 2))
    futures = stjax.Scenarios(np.ones((500, 30, 2)))
    needed = memory.memory_needed(Workload(problem.shape, scenarios=500, budget=True))
    assert needed > 500 * 2 * 1000**2 * 8  # the blocks of the Hessian alone
    monkeypatch.setattr(memory, "memory_available", lambda devices: 2 * GIB)
    with pytest.raises(ValueError, match=f"500 scenarios need about {needed / GIB:.1f} GiB"):
        stjax.allocate(problem, budget=1.0, scenarios=futures)
    monkeypatch.setattr(memory, "memory_available", lambda devices: memory.RUNTIME)
    with pytest.raises(ValueError, match="1,000 stations and 2 periods needs about"):
        stjax.locate(problem, count=3)
