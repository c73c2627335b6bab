"""What shortens a first call: shared programs, stored programs and the compiler's options."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax
from stjax.runtime import compiling
from stjax.runtime.batching import ladder_size
from stjax.solvers import loop, program
from tests.certificates import assert_certified
from tests.oracles import primal_lp, random_problem


@pytest.fixture
def cache(tmp_path):
    earlier = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", earlier)


def test_the_ladder_is_short_and_wastes_under_a_quarter():
    points = np.arange(32, 5000)
    sizes = np.array([ladder_size(int(count)) for count in points])
    assert np.all((points <= sizes) & (sizes < 1.25 * points))
    assert len(set(sizes[(points >= 2000) & (points <= 4000)])) == 5


def test_nearby_sizes_and_later_processes_are_not_traced_again(cache, monkeypatch):
    traced, turn = [], loop.turn
    monkeypatch.setattr(loop, "turn", lambda *args: traced.append(1) or turn(*args))

    def solve_as_a_new_process(*counts):
        fresh = compiling.jit(lambda *args: original(*args))
        monkeypatch.setattr(program, "_solve", fresh)
        for points in counts:
            problem = random_problem(points, shape=(points, 1, 2, 7))
            solution = stjax.solve(problem)
            assert_certified(solution, 1e-6)
            assert_allclose(solution.welfare, primal_lp(problem).welfare, rtol=1e-6)

    original = program._solve.__wrapped__
    solve_as_a_new_process(81, 90, 96)
    solve_as_a_new_process(85)
    assert len(traced) == 1
    (stored,) = cache.glob("stjax-*")
    whole = stored.read_bytes()
    stored.write_bytes(whole[: len(whole) // 2])
    solve_as_a_new_process(85)
    assert len(traced) == 2 and stored.stat().st_size > 0.9 * len(whole)


def test_a_program_with_a_users_function_is_not_stored(cache):
    @compiling.jit
    def cost_of(cost):
        return cost.between(cost.points[0], cost.stations[0])

    for factor in 2.0, 3.0:
        assert cost_of(stjax.PairCost(lambda x, y, k=factor: k * x[0], [1.0], [0.0])) == factor
    assert not list(cache.glob("stjax-*"))


def test_an_unknown_compiler_option_is_dropped_alone(monkeypatch):
    options = {"xla_cpu_no_such_option": True, "xla_llvm_disable_expensive_passes": True}
    monkeypatch.setattr(compiling, "_cpu_options", options)
    assert compiling.jit(lambda x: 2 * x)(jax.numpy.ones(())) == 2
    assert list(options) == ["xla_llvm_disable_expensive_passes"]
